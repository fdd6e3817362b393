"""Columns and labels as people really name them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pymc_slm.model.building import build_model
from pymc_slm.model.changes.new_data import for_data
from pymc_slm.model.design import design_of
from tests.formula.helpers import N, read, ring, table

DATA = table()


def columns(formula, data, **options):
    return read(build_model(formula, data, ring(), "sem", **options))


@pytest.mark.parametrize("call", ["scale({})", "center({})", "poly({}, 2)", "bs({}, df=4)"])
def test_columns_with_alike_names_keep_their_own_constants(call):
    data = DATA.assign(**{"age<18": DATA.x, "age>18": 50 + 9 * DATA.z})
    formula = "y ~ " + " + ".join([call] * 2)
    model = build_model(formula.format("`age<18`", "`age>18`"), data, ring(), "sem")
    expected = columns(formula.format("x", "old"), data.assign(old=data["age>18"])).X
    assert_allclose(read(model).X, expected)
    assert_allclose(read(for_data(design_of(model), data)).X, expected)
    assert read(model).terms[1].startswith(call.format("`age<18`"))


def test_a_response_and_an_offset_with_alike_names():
    data = DATA.assign(**{"a<1": DATA.y, "a>1": DATA.z})
    found = columns("center(`a<1`) ~ x", data, offset="center(`a>1`)")
    assert_allclose([found.y, found.offset], [v - v.mean() for v in (DATA.y, DATA.z)], atol=1e-12)


@pytest.mark.parametrize("name", ["área_m²", "class", "z", "1st", "it's", "a (b)", "a b", "ﬁn"])
def test_any_name_works_in_backticks(name):
    data = DATA.assign(**{name: DATA.z, "a b c": DATA.w})
    found = columns(f"y ~ exp(-`{name}`) + `{name}`:x + I(`{name}` * `a b c`)", data)
    assert_allclose(found.X[:, 1:].T, [np.exp(-DATA.z), DATA.z * DATA.w, DATA.z * DATA.x])
    assert found.terms[1:] == (f"exp(-`{name}`)", f"I(`{name}` * `a b c`)", f"{name}:x")


@pytest.mark.parametrize("twin", ["a ", " a", "a\u00a0", "a\u200b"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_labels_that_look_the_same_are_one_level(twin, dtype):
    untidy = DATA.g.mask((DATA.g == "a") & (DATA.index % 2 == 0), twin).astype(dtype)
    with pytest.warns(UserWarning, match="differ only in spaces"):
        found = columns("y ~ g + iid(h)", DATA.assign(g=untidy, h=np.roll(untidy, 1)))
    assert_allclose(found.X, columns("y ~ g", DATA).X)
    assert list(found.effects[0].levels) == ["a", "b", "c"]


def test_labels_that_differ_in_case_warn():
    with pytest.warns(UserWarning, match="differ only in case"):
        assert len(columns("y ~ g", DATA.assign(g=DATA.g.mask(DATA.index < 3, "A"))).terms) == 4


def test_very_wide_integers():
    pl = pytest.importorskip("polars")
    codes = [2**70 + i % 3 for i in range(N)]
    wide = {
        "k": pl.Series(DATA.k.tolist(), dtype=pl.Int128),
        "code": pl.Series(codes, dtype=pl.Int128),
    }
    found = columns("y ~ k + C(code)", pl.DataFrame({"y": DATA.y.to_numpy(), **wide}))
    dummies = pd.get_dummies(np.arange(N) % 3, drop_first=True)
    assert_allclose(found.X[:, 1:], np.column_stack([DATA.k, dummies]))


@pytest.mark.parametrize(
    "term", ["matern(x, z)", "fe(g)", "iid(g)", "x:rw1(k)", "me(z, 1)", "between(z)", "offset(o)"]
)
def test_a_function_with_a_term_s_name_is_an_error(term):
    name = term.removeprefix("x:").partition("(")[0]
    with pytest.raises(ValueError, match=f"you also have a function called {name}"):
        build_model(f"y ~ x + {term}", DATA, context={name: lambda *values: values[0]})


def test_a_column_or_a_value_with_a_term_s_name_is_no_error():
    data = DATA.assign(fe=DATA.z, iid=DATA.g)
    found = columns("y ~ log(fe) + iid(iid)", data, context={"fe": np.sin, "iid": 3})
    assert_allclose(found.X[:, 1], np.log(DATA.z))
    assert list(found.effects[0].levels) == ["a", "b", "c"]


@pytest.mark.parametrize("test", ["g != 3", "-1 == g", "g.isin([1, 2])", "k != '1993'"])
def test_labels_are_not_compared_with_numbers(test):
    with pytest.raises(ValueError, match="never equal"):
        columns(f"y ~ I(x * ({test}))", DATA)


def test_a_column_called_between_stands_beside_the_term():
    data = pd.concat([DATA.assign(t=1), table(seed=1).assign(t=2)], ignore_index=True)
    found = columns("y ~ between + between(x)", data.assign(between=data.z), id="tract", time="t")
    assert_allclose(found.X[:, 1:].T, [data.z, data.groupby("tract").x.transform("mean")])
