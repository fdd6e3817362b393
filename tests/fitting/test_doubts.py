"""Fits that would mislead must warn or refuse, and sound ones must not."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_slm as slm
from pymc_slm.fitting import bounds as checks
from pymc_slm.inference.nuts import pilot
from pymc_slm.inference.nuts import sampling as by_nuts
from pymc_slm.model.distributions.graphs import Interpreter
from tests.graphs import contiguity

W = slm.Weights(contiguity(60))
rng = np.random.default_rng(0)
X, NOISE = rng.normal(size=(2, W.n))
COUNTS = rng.poisson(np.exp(1 + X))


def lagged(rho):
    y = np.linalg.solve(np.eye(W.n) - rho * W.sparse, 1 + X + 0.5 * NOISE)
    return pd.DataFrame({"x": X, "y": y})


def test_an_explosive_process_warns_and_a_strong_one_does_not():
    with pytest.warns(UserWarning, match="rho is pressed against its bound of 1"):
        result = slm.fit(slm.build_model("y ~ x", lagged(1.02), W), draws=5)
    assert "pressed" in result.attrs["doubts"]
    assert "pressed" not in slm.fit(slm.build_model("y ~ x", lagged(0.9), W)).attrs["doubts"]


def test_draws_of_a_derived_rho_show_that_it_is_pressed_too():
    with pm.Model() as model, pytest.warns(UserWarning, match="rho of SpatialLag is pressed"):
        rho, mean = 2 * pm.Beta("r", 1, 1) - 1, pm.Normal("a", 0, 10) + pm.Normal("b") * X
        y = lagged(1.02)["y"].to_numpy()
        slm.SpatialLag("y", mu=mean, rho=rho, sigma=pm.HalfNormal("s", 5), W=W, observed=y)
        result = slm.fit()
    del result["marginals"]  # as in a result of NUTS
    assert checks.pressed_against_bounds(result, model)


@pytest.mark.filterwarnings("ignore:The posterior has 2 modes")
def test_draws_that_miss_a_mode_warn():
    def check(draws):
        run = xr.DataTree.from_dict({"posterior": draws, "sample_stats": None})
        by_nuts._warn_of_missed_modes(run, model, lambda: pilot.survey(model))

    filtered = np.linalg.solve(np.eye(W.n) - 0.9 * W.sparse, NOISE)
    table = pd.DataFrame({"y": np.linalg.solve(np.eye(W.n) + 1.2 * W.sparse, filtered)})
    model = slm.build_model("y ~ 1", table, W, "sac")
    draws = slm.fit(model, random_seed=0)["posterior"].to_dataset()[["rho", "lam"]]
    with warnings.catch_warnings(action="error"):
        check(draws)
    stuck = draws.isel(chain=[0]).where(lambda d: d["rho"] < -0.3, drop=True)
    with pytest.warns(UserWarning, match="another mode.*no chain visited"):
        check(stuck)


@pytest.mark.parametrize("strategy", ["ep", "gaussian"])
def test_only_a_likelihood_that_is_not_log_concave_warns(strategy):
    def doubts(observe):
        with pm.Model(), warnings.catch_warnings(action="ignore"):
            observe(pm.Normal("a", 0, 2) + pm.Normal("b", 0, 2) * X)
            return slm.fit(strategy=strategy, draws=5).attrs["doubts"]

    def floored(eta):
        pm.Bernoulli("y", 0.25 + 0.75 * pt.sigmoid(eta), observed=COUNTS > 2)

    assert "not log-concave" in doubts(floored)
    assert doubts(lambda eta: pm.Logistic("y", eta, 1, observed=X + NOISE)) == "[]"


@pytest.mark.parametrize(
    ("field", "name", "value"),
    [
        (slm.CAR, "alpha", 1.0),
        (slm.CAR, "alpha", -1.0),
        (slm.Leroux, "lam", 1.0),
        (slm.BesagProper, "d", 0.0),
        (slm.SpatialLag, "rho", 1.0),
    ],
)
def test_a_singular_field_has_no_density(field, name, value):
    path = slm.Weights(np.eye(6, k=1) + np.eye(6, k=-1))

    def logp(value):
        return Interpreter([], [pm.logp(field.dist(W=path, **{name: value}), X[:6])])()[0]

    assert logp(value) == -np.inf and np.isfinite(logp(0.999 * value or 1e-3))
    with pm.Model(), pytest.raises(ValueError, match="singular"):
        field("y", W=path, sigma=pm.HalfNormal("sigma"), observed=X[:6], **{name: value})
        slm.fit()


def by_hand(observe):
    with pm.Model():
        observe(pm.Normal("a"))
        return slm.fit(draws=5)


@pytest.mark.parametrize("function", [slm.compare, slm.average])
def test_masses_and_densities_written_by_hand_do_not_compare(function):
    results = {
        "poisson": by_hand(lambda a: pm.Poisson("y", pt.exp(a), observed=COUNTS.astype(float))),
        "normal": by_hand(lambda a: pm.Normal("y", a, 3, observed=COUNTS)),
    }
    censored = by_hand(lambda a: pm.Censored("y", pm.Normal.dist(a, 3), 0, None, observed=COUNTS))
    averaged = slm.average({"one": results["poisson"], "two": results["poisson"]})
    for other in (results["poisson"], censored, averaged):
        with pytest.raises(ValueError, match="density"):
            function({"other": other, "normal": results["normal"]})
    for result in results.values():
        del result.attrs["measure"]  # as in a result that an earlier version saved
    with pytest.raises(ValueError, match="density"):
        function(results)


def test_a_bare_logp_of_whole_numbers_may_be_either():
    def logp(y, a):
        return pm.logp(pm.Poisson.dist(pt.exp(a)), y)

    results = {
        "custom": by_hand(lambda a: pm.CustomDist("y", a + 0 * X, logp=logp, observed=COUNTS)),
        "poisson": by_hand(lambda a: pm.Poisson("y", pt.exp(a), observed=COUNTS)),
    }
    with pytest.warns(UserWarning, match="no telling"):
        np.testing.assert_allclose(slm.compare(results)["probability"], 0.5, atol=1e-3)


@pytest.mark.filterwarnings("ignore:The posterior has no")
@pytest.mark.parametrize("level", [22, 26])
def test_huge_counts_give_the_fit_of_their_logarithms(level):
    table = lagged(0.4)
    table["count"] = rng.poisson(np.exp(level + table["y"]))
    priors = {"beta": pm.Normal.dist(0, 30), "sigma": pm.HalfNormal.dist(1)}
    model = slm.build_model("count ~ x", table, W, "sem", "poisson", priors=priors)
    logs = slm.build_model("log(count) ~ x", table, W, "sem", priors=priors)
    found, expected = (slm.fit(each, criteria=True, draws=50) for each in (model, logs))
    np.testing.assert_array_equal(found["observed_data"]["y"], table["count"])
    np.testing.assert_allclose(slm.summary(found)[:4], slm.summary(expected)[:4], atol=0.005)
    log_cpo = found["criteria"]["y_log_cpo"] + np.log(table["count"].to_numpy())
    np.testing.assert_allclose(log_cpo, expected["criteria"]["y_log_cpo"], atol=0.02)
    np.testing.assert_allclose(slm.fitted(found, model)["mean"], table["count"], rtol=1e-4)


@pytest.mark.parametrize("wrap", [np.array, pd.Series, lambda y: pm.Data("data", np.array(y))])
def test_huge_counts_written_as_floats_do_not_wrap_around(wrap):
    y = [4_400_000_000.0, 4_400_050_000.0]
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(pm.Normal("a", 20, 5)), observed=wrap(y))
        result = slm.fit(draws=5)
    assert slm.summary(result).loc["a", "mean"] == pytest.approx(np.log(np.mean(y)), abs=1e-7)
    # NUTS sees the model through its logp.
    logp = Interpreter(model.value_vars, [model.observedlogp])(np.log(4.4e9))[0]
    assert logp == pytest.approx(stats.poisson.logpmf(y, 4.4e9).sum(), abs=1e-3)
