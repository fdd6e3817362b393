import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymc_slm.model.building import build_model
from tests.formula.helpers import N, read, ring, table

DATA = table()


def design(formula, data=DATA, kind="sem", **options):
    return read(build_model(formula, data, ring(), kind, **options))


def test_a_caret_is_a_power_with_its_precedence():
    found = design("y ~ I(k^2) + I(2*x^2 + 1)")
    assert found.terms == ("Intercept", "I(k ** 2)", "I(2 * x ** 2 + 1)")
    assert_allclose(found.X[:, 1:].T, [DATA.k**2, 2 * DATA.x**2 + 1])
    assert design("y ~ (x + z)^2").terms == ("Intercept", "x", "z", "x:z")


def test_other_habits_from_r():
    data = DATA.rename(columns={"z": "med.inc"})
    found = design("y ~ as.factor(k) + sqrt(med.inc) + offset(log(w))", data, offset="o")
    assert_allclose(found.X, design("y ~ C(k) + np.sqrt(z)").X)
    assert_allclose(found.offset, np.log(DATA.w) + DATA.o)


def test_a_dot_leaves_out_columns_with_another_job():
    data = DATA[["tract", "y", "x", "z", "w", "o", "g"]]
    found = design("I(2*y) ~ . - z + iid(g)", data, id="tract", case_weights="w", offset="exp(o)")
    assert found.terms == ("Intercept", "x")


def test_awkward_column_names():
    names = {"y": "prix €", "x": "a^b ~ c", "z": "âge", "w": "µg", "g": "class"}
    found = design(
        "`prix €` ~ I(`a^b ~ c`^2) + log(âge) + log(µg) + class", DATA.rename(columns=names)
    )
    assert_array_equal(found.X, design("y ~ I(x**2) + log(z) + log(w) + g").X)
    assert found.name == "prix €"


def test_the_callers_functions_and_constants_are_used_but_not_its_vectors():
    def shrink(values):
        return values / 2

    power, outside = 3, np.ones(N)
    found = read(build_model("y ~ shrink(x) + I(z**power)", DATA, ring()))
    assert_allclose(found.X[:, 1:].T, [shrink(DATA.x), DATA.z**power])
    assert_array_equal(read(build_model(**found.arguments)).X, found.X)
    with pytest.raises(ValueError, match="no column 'outside'"):
        build_model("y ~ I(x * outside)", DATA, ring(), context={"outside": outside})


def test_durbin_subsets():
    found = design("y ~ x*g + I(z**2)", kind="sdm", durbin="~ g:x + I(z^2)")
    assert found.lag_terms == ("I(z ** 2)", "x:g[T.b]", "x:g[T.c]")
    assert found.lag_factors == ("I(z ** 2)", "x:g", "x:g")
    columns = np.column_stack([DATA.z**2, DATA.x * (DATA.g == "b"), DATA.x * (DATA.g == "c")])
    assert_allclose(found.WX, ring().sparse.toarray() @ columns)
    assert design("y ~ x + z", kind="slx", durbin=["z"]).lag_terms == ("z",)


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("y ~ x + x^2", {}, r"write I\(x\*\*2\)"),
        ("y ~ log(z)**2", {}, "crosses it with itself"),
        ("y ~ X", {}, "Did you mean 'x'"),
        ("y ~ nope(x)", {}, "function nope"),
        ("y ~ x z", {}, "backticks"),
        ("y ~ 2:x", {}, "multiplies by a number"),
        ("x + z", {}, "no response"),
        ("y/z ~ x", {}, r"I\(a / b\)"),
        ("y ~ x + (1 | g)", {}, r"iid\(group\)"),
        ("y ~ x | z", {}, "several parts"),
        ("y ~ lag(x)", {}, "spatial lags"),
        ("y ~ log(rw2(x))", {}, "term of its own"),
        ("y ~ x + rw2(x)", {}, "straight line"),
        ("y ~ rw1(x, knots=3)", {}, "Cannot read"),
        ("y ~ rw2(sick)", {}, "at least 3"),
        ("y ~ x + I(2*x + 1)", {}, r"beta\[I\(2 \* x \+ 1\)\] is collinear with 'beta\[x\]'"),
        ("y ~ sick + I(1 - sick)", {}, "collinear"),
        ("y ~ I(0*x + 0.1)", {}, "constant"),
        ("y ~ C(k > 0)", {}, "only the level"),
        ("y ~ 0 + g", {"kind": "slx"}, "durbin="),
        ("y ~ C(tract)", {}, "30 coefficients but only 30 rows"),
        ("I(0*y + 0.1) ~ x", {}, "is constant"),
        ("y ~ x + I(2*y)", {}, "reproduce the response"),
        ("y ~ x", {"kind": "sdm", "durbin": "z"}, r"not among.*'beta\[z\]': 0"),
        ("y ~ x", {"durbin": "x"}, "does not fit"),
        ("y ~ x", {"kind": "slm", "lag_intercept": True}, "same sum"),
        ("y ~ x", {"kind": "SLM"}, "Did you mean 'slm'"),
        ("y ~ x", {"family": "normal"}, "Choose from"),
        ("y ~ x", {"missing": "omit"}, "Choose from"),
        ("y ~ x", {"kind": "slm", "M": ring()}, "Remove M"),
        ("y ~ x", {"kind": "slm", "area": "tract"}, "one row for each area"),
        ("y ~ x", {"id": "tract", "area": "tract"}, "not both"),
        ("y ~ x", {"trials": "trials"}, "trials is for"),
        ("y ~ x", {"latent_noise": False}, "'iid' and 'slx'"),
        ("y ~ x", {"censoring": (None, 0)}, "Set the censored responses to NaN"),
        ("count ~ x", {"family": "logit", "censoring": (0, 1)}, "censoring is for"),
        ("count ~ x", {"kind": "icar", "family": "poisson", "case_weights": "w"}, "offset="),
        ("z ~ x", {"family": "poisson"}, "negative or fractional"),
        ("I(count - 4) ~ x", {"family": "negative_binomial"}, "negative or fractional"),
        ("count ~ x", {"family": "probit"}, "0 or 1"),
        ("hits ~ x", {"family": "logit", "trials": 2}, "from 0 to trials"),
        ("hits ~ x", {"family": "logit", "trials": "I(w + 20)"}, "whole numbers"),
        ("I(z > 0) ~ x", {"family": "logit"}, "is constant"),
    ],
)
def test_mistakes_are_named(formula, options, message):
    with pytest.raises(ValueError, match=message):
        design(formula, **options)


def test_a_response_of_labels_gets_a_remedy():
    with pytest.raises(TypeError, match=r"I\(g == 'c'\)"):
        design("g ~ x", family="logit")
    assert_array_equal(design("I(g == 'b') ~ x", family="logit").y, DATA.g == "b")


def test_a_lag_equal_to_its_covariate():
    from scipy.linalg import block_diag

    cliques = block_diag(*[1 - np.eye(5)] * 6)
    data = pd.DataFrame({"y": DATA.y, "x": DATA.x, "town": np.repeat(np.arange(6.0), 5)})
    with pytest.raises(ValueError, match=r"gamma\[town\] is collinear with 'beta\[town\]'"):
        build_model("y ~ x + town", data, cliques, "sdm")


def test_high_powers_of_a_year_are_not_mistaken_for_collinear():
    assert len(design("y ~ k + I(k**2)").terms) == 3


def test_a_level_seen_only_without_a_response_warns():
    with pytest.warns(UserWarning, match=r"g\[T.c\].*prior alone"):
        design("y ~ g", DATA.assign(y=DATA.y.where(DATA.g != "c")))


@pytest.mark.parametrize(
    "family, response, culprit",
    [
        ("probit", DATA.x > 3, "x"),
        ("threshold_probit", DATA.x + DATA.z > 8, "z"),
        ("logit", DATA.sick.where(DATA.g != "c", 0), r"g\[T.c"),
        ("poisson", DATA["count"].where(DATA.g != "b", 0), r"g\[T.b"),
    ],
)
def test_separation_warns(family, response, culprit):
    with pytest.warns(UserWarning, match=rf"separation.*beta\[{culprit}"):
        design("r ~ x + z + g", DATA.assign(r=response), family=family)


@pytest.mark.parametrize("seed", range(40))
def test_separation_agrees_with_a_linear_programme(seed):
    from scipy.optimize import linprog

    from pymc_slm.model.checks.identification import _separating_direction

    rng = np.random.default_rng(seed)
    Z = np.column_stack([np.ones(25), rng.normal(size=(25, 2)), np.arange(25) < 4])
    side = np.sign(Z[:, 1] + rng.normal(size=25) * rng.uniform(0.2, 1.5))
    signed = side[:, None] * Z
    best = linprog(-signed.sum(axis=0), -signed, np.zeros(25), bounds=(-1, 1))
    assert (_separating_direction(Z, side) is not None) == (best.fun < -1e-7)


def test_nearly_tied_locations_are_binned_with_a_warning():
    data = DATA.assign(z=np.append(DATA.z[:-1], DATA.z[0] + 1e-7))
    with pytest.warns(UserWarning, match="100 bins"):
        (effect,) = design("y ~ rw2(z)", data).effects
    assert_allclose(effect.projector @ effect.levels, data.z, atol=np.ptp(data.z) / 199)
