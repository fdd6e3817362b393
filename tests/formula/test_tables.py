import decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymc_slm.model.building import build_model
from pymc_slm.weights import Weights
from tests.formula.helpers import N, read, ring, table

FORMULA = "y ~ x + g + C(k) + sick"


def design(data, formula=FORMULA, W=None, kind="sem", **options):
    return read(build_model(formula, data, ring() if W is None else W, kind, **options))


def as_geopandas(data):
    geopandas = pytest.importorskip("geopandas")
    return geopandas.GeoDataFrame(data, geometry=geopandas.points_from_xy(data.x, data.z))


def as_polars(data):
    polars = pytest.importorskip("polars")
    return polars.DataFrame(data.to_dict("list"), nan_to_null=True)


def as_arrow(data):
    return pytest.importorskip("pyarrow").Table.from_pandas(data)


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow columns": lambda d: as_arrow(d).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow dictionary": lambda d: as_arrow(d.astype({"g": "category"})).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "arrow table": as_arrow,
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(x=d.x.map(decimal.Decimal)),
    "unused level": lambda d: d.assign(g=pd.Categorical(d.g, ["0", "a", "b", "c"])),
    "booleans": lambda d: d.astype({"sick": bool}),
    "float codes": lambda d: d.astype({"k": float}),
    "text codes": lambda d: d.astype({"k": str}),
    "dict": lambda d: d.to_dict("list"),
    "geopandas": as_geopandas,
    "polars": as_polars,
    "lazy polars": lambda d: as_polars(d).lazy(),
    "polars categories": lambda d: as_polars(d).cast(
        {"g": pytest.importorskip("polars").Categorical}
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_reads_alike(form):
    data = table()
    data.loc[3, "y"] = np.nan
    found = design(FORMS[form](data))
    years = [f"C(k)[T.{year}]" for year in (1994, 1995, 1996)]
    assert found.terms == ("Intercept", "x", "g[T.b]", "g[T.c]", *years, "sick")
    expected = [np.ones(N), data.x, data.g == "b", data.g == "c"]
    expected += [data.k == year for year in (1994, 1995, 1996)] + [data.sick]
    assert_array_equal(found.X, np.column_stack(expected))
    assert_array_equal(found.y, data.y)


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda x: x.astype(str), "pd.to_numeric"),
        (lambda x: x.astype(str).str.replace(".", ","), "decimal=','"),
        (lambda x: x.astype(str).where(x.index > 2, "n/a"), "n/a"),
        (lambda x: x.astype(object).where(x.index > 0, "<0.5"), "stored as text"),
        (lambda x: x.astype(str).astype("category"), "as categories"),
        (lambda x: "name" + x.index.astype(str), r"30 different labels.*iid\(x\)"),
    ],
)
def test_text_does_not_become_dummies(spoil, message):
    data = table()
    with pytest.raises(ValueError, match=message):
        design(data.assign(x=spoil(data.x)))


def test_dates_and_geometry_are_refused():
    data = as_geopandas(table().assign(day=pd.date_range("2020-01-01", periods=N)))
    for column in ("day", "geometry"):
        with pytest.raises(TypeError, match=f"'{column}'.*neither numbers nor labels"):
            design(data, f"y ~ {column}")


def test_integer_powers_do_not_overflow():
    data = table().assign(big=np.arange(N, dtype=np.int32) * 100_000)
    assert_allclose(design(data, "y ~ I(big**4)").X[:, 1], (np.arange(N) * 1e5) ** 4)


def test_the_table_is_neither_changed_nor_followed():
    data, offset = table(), np.ones(N)
    found = design(data, offset=offset)
    pd.testing.assert_frame_equal(data, table())
    data.loc[0, "x"], offset[0] = 99.0, 99.0
    assert found.table.x[0] == found.X[0, 1] == table().x[0]
    assert found.offset[0] == found.arguments["offset"][0] == 1


@pytest.mark.parametrize("column, gap", [("x", np.nan), ("g", None), ("g", " "), ("w", np.nan)])
def test_missing_covariates_are_named_or_dropped(column, gap):
    data = table().set_index("tract")
    data.loc[[103, 110], column] = gap
    with pytest.raises(ValueError, match=r"in 2 rows \(103, 110\).*missing='drop'"):
        design(data, case_weights="w")
    formula = "y ~ center(x) + g"
    found = design(data, formula, kind="sdm", case_weights="w", missing="drop")
    rest = data.drop([103, 110])
    clean = design(rest, formula, ring().subset(rest.index), "sdm", case_weights="w")
    for name in ("X", "WX", "y", "ids", "case_weights"):
        assert_array_equal(getattr(found, name), getattr(clean, name))
    assert found.W == clean.W
    smaller = read(build_model(**found.arguments | {"formula": "y ~ z"}))
    assert_array_equal(smaller.ids, rest.index)


def test_dropping_warns_of_new_islands():
    data = table()
    data.loc[[3, 5], "x"] = np.nan
    with pytest.warns(UserWarning, match="no neighbour in W: 105"):
        found = design(data, W=ring(reach=[1]), missing="drop")
    assert list(found.W.islands) == [105]


@pytest.mark.parametrize("missing", ["error", "drop"])
@pytest.mark.parametrize("value", [0, -1, np.inf])
@pytest.mark.parametrize("formula", ["y ~ log(z)", "log(z) ~ x", "y ~ x + offset(log(z))"])
def test_infinite_and_undefined_values(formula, value, missing):
    data = table()
    data.loc[4, "z"] = value
    with pytest.raises(ValueError, match=r"infinite or undefined.* 1 row \(4\)"):
        design(data, formula, missing=missing)


def test_a_comparison_keeps_a_missing_response_missing():
    data = table()
    data.loc[2, "z"] = np.nan
    found = design(data, "I(z > 5) ~ x", family="logit")
    assert_array_equal(found.y, (data.z > 5).astype(float).where(data.z.notna()))


def test_shuffled_rows_need_ids_and_then_reorder_the_weights():
    order = np.random.default_rng(1).permutation(N)
    data, M = table().iloc[order], ring(reach=[3])
    with pytest.raises(ValueError, match="id="):
        design(data)
    plain = design(table(), kind="gns", M=M)
    for other in (M, M.subset(M.ids[::-1]), M.sparse):
        found = design(data, kind="gns", id="tract", M=other)
        assert_array_equal(found.ids, data.tract)
        assert_allclose(found.WX, plain.WX[order])
        assert_allclose(found.M.sparse.toarray(), M.sparse.toarray()[np.ix_(order, order)])
    with pytest.raises(ValueError, match="M's ids"):
        design(table(), kind="sac", M=Weights(M.sparse, ids=np.arange(501, 501 + N)))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"offset": np.ones(N - 1)}, "the table has 30 rows"),
        ({"offset": table().o[::-1]}, "in another order"),
        ({"offset": "oo"}, "no column 'oo'"),
        ({"case_weights": "o"}, "must be positive"),
        ({"M": ring(N + 1)}, "M has 31 areas"),
        ({"W": ring(N + 1)}, "31 areas"),
    ],
)
def test_bad_per_row_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        design(table(), **options)
