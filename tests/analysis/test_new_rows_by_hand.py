"""Responses written by hand on another number of rows, and what neither back-end can fit."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import gamma

import pymc_slm as slm

RNG = np.random.default_rng(0)
X, TIMES, COUNTS = RNG.normal(size=30), RNG.gamma(2, 1, 30), RNG.poisson(2, 30)
# How each is written, and its mean given its predictor.
RESPONSES = {
    "normal": (lambda m: pm.Normal("y", m, 1, observed=X), lambda m: m),
    "weibull": (
        lambda m: pm.Weibull("y", 2, pt.exp(m), observed=TIMES),
        lambda m: np.exp(m) * gamma(1.5),
    ),
    "ranges": (
        lambda m: slm.IntervalObserved("y", pm.Weibull.dist(2, pt.exp(m)), TIMES, TIMES + (X > 0)),
        lambda m: np.exp(m) * gamma(1.5),
    ),
    "inflated": (
        lambda m: pm.ZeroInflatedPoisson("y", 0.8, pt.exp(m), observed=COUNTS),
        lambda m: 0.8 * np.exp(m),
    ),
    "censored": (
        lambda m: pm.Censored("y", pm.Normal.dist(m, 1), 0, None, observed=X.clip(0)),
        lambda m: m * stats.norm.cdf(m) + stats.norm.pdf(m),
    ),
    "truncated": (
        lambda m: pm.Truncated("y", pm.Poisson.dist(pt.exp(m)), lower=1, observed=COUNTS + 1),
        lambda m: np.exp(m) / -np.expm1(-np.exp(m)),
    ),
}


def written(response):
    with pm.Model() as model:
        response(pm.Normal("a") + pm.Normal("b") * pm.Data("x", X))
    return model


@pytest.mark.parametrize("name", RESPONSES)
def test_there_is_one_prediction_for_each_new_row(name):
    response, mean = RESPONSES[name]
    result = slm.fit(model := written(response), draws=50, random_seed=0)
    a, b = (result.posterior[v].values.reshape(-1, 1) for v in "ab")
    for new in (X[:1], X[:3]):
        table, expected = slm.predict(result, model, {"x": new}), mean(a + b * new).mean(axis=0)
        assert len(table) == len(new)
        assert (abs(table["mean"] - expected) < 4 * table["sd"] / len(a) ** 0.5).all()
        if name not in ("censored", "truncated"):
            np.testing.assert_allclose(
                slm.predict(result, model, {"x": new}, what="mean")["mean"], expected
            )


def test_an_array_that_keeps_the_fitted_rows_is_refused():
    model = written(lambda m: pm.Binomial("y", COUNTS + 1, logit_p=m, observed=COUNTS))
    with pytest.raises(ValueError, match="must be pm.Data"):
        slm.predict(slm.fit(model, draws=5), model, {"x": X[:1]})


def test_ordered_categories_have_no_mean():
    model = written(lambda m: pm.OrderedLogistic("y", m, np.array([-1.0, 1]), observed=COUNTS % 3))
    with pytest.raises(ValueError, match="ordinal_logit"):
        slm.impacts(slm.fit(model, draws=5), model, wrt="x")


def test_an_observed_expression_is_refused_by_name():
    def clipped(noisy):
        model = written(lambda m: pm.Deterministic("y", pt.clip(noisy(m), -1, 1)))
        return pm.observe(model, {"y": X.clip(-1, 1)})

    with pytest.raises(slm.UnreadableModel, match="'y'.*expression"):
        slm.fit(model := clipped(pm.Normal.dist))
    assert "pm.Censored" in str(slm.explain(model))
    with pytest.raises(ValueError, match="no noise of its own"):
        slm.fit(clipped(lambda m: pm.Normal("latent", m, shape=30)), "nuts")


@pytest.mark.parametrize("method", ["inla", "nuts"])
@pytest.mark.parametrize("scale", [lambda: 1, lambda: pm.HalfNormal("s"), lambda: pm.HalfFlat("s")])
def test_a_chol_must_be_triangular(method, scale):
    with pm.Model(), pytest.raises(ValueError, match="not lower triangular"):
        u = pm.MvNormal("u", np.zeros(2), chol=scale() * np.array([[1, 0.8], [0, 1]]))
        pm.Normal("y", u, observed=[1, 2])
        slm.fit(method=method)
