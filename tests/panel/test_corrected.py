"""Dummies, the lag of the intercept and the classical tests are right without being asked."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_slm as slm
from pymc_slm.model.design import design_of
from tests.formula.helpers import evaluator, random_point
from tests.panel.panels import QUIET, build, dummies, fitted_in_format_1, simulate, weights

pytestmark = pytest.mark.filterwarnings("ignore:The posterior has no")
W = weights(n=30)
DATA = simulate(W, 3).assign(treated=lambda d: 1 * (d["z"] > 0.5))
FLAT = {"beta": pm.Flat.dist()}


def rows(model, names=("rho", "beta[x]")):
    return slm.summary(slm.fit(model, draws=10, **QUIET)).loc[list(names), ["mean", "sd"]]


@pytest.mark.parametrize(
    ("written", "absorbed", "count"),
    [
        ("C(id)", "fe(id)", 90),
        ("C(id) + C(year)", "fe(id) + fe(year)", 90),
        ("C(year) + fe(id)", "fe(id) + fe(year)", 90),
        (" + ".join(W.ids[1:]), "fe(id)", 90),
        ("C(id)", "fe(id)", 84),
    ],
)
def test_dummies_give_the_posterior_of_fixed_effects(written, absorbed, count):
    data = DATA.join(1 * pd.get_dummies(DATA["id"]))[:count]
    priors = FLAT | {"sigma": pm.HalfNormal.dist(2)}
    both = (build(f"x + treated + {each}", data, W, priors=priors) for each in (written, absorbed))
    assert_allclose(*map(rows, both), atol=1e-4)


@pytest.mark.filterwarnings("ignore:The posterior presses on the limit of stability")
def test_dummies_are_corrected_beside_a_lagged_response():
    data, names = simulate(weights(), 10, 0.3, 0.4), ["rho", "rho_time"]
    options = {"dynamic": True, "priors": FLAT | {"sigma": 0.5}}
    both = (build(f"x + {each}(id)", data, weights(), **options) for each in ("C", "fe"))
    assert_allclose(*(rows(model, names) for model in both), atol=1e-3)


def test_a_factor_is_corrected_in_a_table_stacked_by_hand():
    W = weights(n=60)
    data = simulate(W, 2).sort_values(["year", "id"]).assign(treated=lambda d: 1 * (d["z"] > 0))
    kronecker, priors = np.kron(np.eye(2), W.sparse.toarray()), FLAT | {"sigma": 0.7}
    by_hand = slm.build_model("y ~ x + treated + C(id)", data, kronecker, id=False, priors=priors)
    assert_allclose(
        rows(by_hand), rows(build("x + treated + fe(id)", data, W, priors=priors)), 1e-4
    )


def test_the_correction_of_dummies_is_in_the_density_that_nuts_sees():
    model, plain = (build("x + C(id)", DATA, W, allow_bias=asked) for asked in (False, True))
    point = random_point(plain)
    gap = evaluator(model)(point | {"correction_raw": np.ones(1)})["logp"] - stats.norm.logpdf(1)
    exact = -np.linalg.slogdet(np.eye(W.n) - point["rho"] * W.sparse.toarray())[1]
    assert gap - evaluator(plain)(point)["logp"] == pytest.approx(exact)
    assert pm.draw(model["correction_raw"], 3, mode="FAST_COMPILE").shape == (3, 1)
    with pytest.raises(ValueError, match="build the model with allow_bias=True"):
        slm.fitted(fitted_in_format_1(plain), model)


def test_selection_scores_models_with_their_dummies_corrected():
    found = slm.select_variables("y ~ w + C(id)", DATA, W, id="id", time="year", keep="C(id)")
    fits = (slm.fit(build(f"{w}C(id)", DATA, W), draws=10, **QUIET) for w in ("", "w + "))
    gain = np.diff([fit.attrs["log_marginal_likelihood"] for fit in fits]).item()
    assert special.logit(found.inclusion["w"]) == pytest.approx(gain, abs=1e-3)


def test_dummies_under_a_tight_prior_are_left_alone():
    assert not design_of(build("C(id)", DATA, W, priors={"beta": pm.Normal.dist(0, 0.1)})).dummies


def test_dummies_for_the_areas_of_a_probit_are_refused():
    with pytest.raises(ValueError, match=r"iid\(group\), or pass allow_bias=True"):
        build("x + C(id)", DATA.assign(y=DATA["treated"]), W, family="probit")


@pytest.mark.parametrize("kind", ["slm", "sem", "sac"])
def test_the_classical_results_of_dummies_are_those_of_fixed_effects(kind):
    written, absorbed = (build(f"x + z + {f}(id) + {f}(year)", DATA, W, kind) for f in ("C", "fe"))
    expected = slm.maximum_likelihood(absorbed, corrected=True).table
    assert_allclose(slm.maximum_likelihood(written).table.loc[expected.index], expected, 1e-3, 1e-5)
    assert_allclose(slm.lm_tests(written)[:6], slm.lm_tests(absorbed, corrected=True)[:6])


def test_least_squares_with_fixed_effects_has_its_exact_errors():
    found = slm.maximum_likelihood(build("x + fe(id)", DATA, W, "iid"))
    X = np.column_stack([DATA["x"], dummies(DATA, ["id"])])
    variance = np.linalg.lstsq(X, DATA["y"])[1][0] / (90 - 31) * np.linalg.inv(X.T @ X)[0, 0]
    assert (found.table["se"]["beta[x]"], found.df) == pytest.approx((np.sqrt(variance), 59))


@pytest.mark.parametrize("effects", ["fe(year)", "fe(id) + fe(year)"])
def test_an_error_model_is_nested_in_the_durbin_model(effects):
    error, durbin = (build(f"x + z + {effects}", DATA, W, kind) for kind in ("sem", "sdm"))
    small = slm.maximum_likelihood(error)
    lam, beta = small.table["estimate"]["lam"], small.table["estimate"].iloc[:2]
    tied = {f"gamma{name[4:]}": -lam * value for name, value in beta.items()} | {"rho": lam}
    tied |= dict(beta)
    same = slm.maximum_likelihood(build(f"x + z + {effects}", DATA, W, "sdm", priors=tied))
    gain = slm.maximum_likelihood(durbin).log_likelihood - same.log_likelihood
    test = slm.lr_test(error, durbin)
    assert (test.statistic, test.df) == pytest.approx((2 * gain, 2), abs=1e-5)


def test_effects_whose_lags_the_durbin_model_lacks_are_not_nested():
    with pytest.raises(ValueError, match="not nested"):
        slm.lr_test(*(build("x + fe(g)", DATA, W, kind) for kind in ("sem", "sdm")))


def test_a_few_effects_are_tested_as_coefficients_are():
    small, large = (build(f"x + fe(id){more}", DATA, W) for more in ("", " + fe(g)"))
    written = slm.lr_test(small, build("x + fe(id) + C(g)", DATA, W))
    assert slm.lr_test(small, large).statistic == pytest.approx(written.statistic, abs=1e-5)
    with pytest.raises(ValueError, match="corrected=False"):
        slm.lr_test(build("x", DATA, W), small)


@pytest.mark.parametrize(
    ("matrix", "right", "family", "is_lagged"),
    [
        ("island", "x", "gaussian", True),
        ("binary", "x + fe(year)", "gaussian", True),
        ("binary", "x", "poisson", True),
        ("row", "x", "gaussian", False),
        ("island", "x + fe(id)", "gaussian", False),
        ("island", "x + alone", "gaussian", False),
        ("island", "x", "probit", False),
    ],
)
def test_the_intercept_is_lagged_where_the_origin_would_matter(matrix, right, family, is_lagged):
    W = weights(matrix, 30)
    data = DATA.assign(alone=DATA["id"].isin(weights("island", 30).islands))
    data = data if family == "gaussian" else data.assign(y=data["treated"])
    assert design_of(build(right, data, W, family=family)).linear.lag_names[:1] == (
        ("Intercept",) * is_lagged
    )


@pytest.mark.parametrize("right", ["x", "x + fe(year)"])
def test_the_unit_of_a_logarithm_changes_nothing_on_a_map_with_an_island(right):
    W = weights("island", 30)
    small, large = (build(right, DATA.assign(y=DATA["y"] + c), W) for c in (0, 1000))
    assert_allclose(rows(small), rows(large), atol=1e-5)
    earlier = fitted_in_format_1(build(right, DATA, W, lag_intercept=False))
    with pytest.raises(ValueError, match="build the model with lag_intercept=False"):
        slm.fitted(earlier, small)


@pytest.mark.filterwarnings("error::pymc_slm.SlmWarning")
@pytest.mark.parametrize("family", ["probit", "logit", "threshold_probit"])
def test_one_island_does_not_separate_a_binary_response(family):
    W = weights("island", 150)
    data = simulate(W, 1).assign(y=lambda d: 1 * (d["y"] > d["y"].median()))
    found = [
        slm.fit(slm.build_model("y ~ z", table, W, "sdm", family, id="id"), draws=10, **QUIET)
        for table in (data, data.assign(z=data["z"] + 50))
    ]
    assert_allclose(*(slm.summary(result, var_names="rho") for result in found), atol=0.01)
