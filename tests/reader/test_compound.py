"""Ordered, two-part, ranged and other likelihoods by hand, against PyMC's own log density."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions.transforms import ordered
from scipy import stats

import pymc_slm as slm
from pymc_slm.inference.lgm import Point
from pymc_slm.inference.reader import read_model
from tests.graphs import PYTHON
from tests.reader.test_spellings import (
    COUNTS,
    EXPOSURE,
    GROUP,
    N,
    W,
    X,
    assert_same_density,
    beta,
    build,
    field,
    rho,
)

LEVELS, ZEROS = np.minimum(COUNTS // 2, 3), COUNTS * (GROUP > 0)
LOWER = np.where(GROUP == 0, 0, COUNTS + (GROUP == 1))
UPPER = np.choose(GROUP, [COUNTS + 2, np.full(N, np.inf), COUNTS + 20, COUNTS])
LONG = np.random.default_rng(1).normal(size=(3 * N, 2))


def eta():
    return field(X @ beta(), sigma=0.7)


def cutpoints():
    return pm.Normal("c", [-1, 0, 1], 2, transform=ordered)


def psi():
    return pm.math.invlogit(X @ pm.Normal("g", shape=3))


def between_cutpoints():
    limits = pt.concatenate([[-np.inf], cutpoints(), [np.inf]])
    dist = slm.SpatialLag.dist(mu=X @ beta(), rho=rho(), W=W)
    slm.IntervalObserved("y", dist, limits[LEVELS], limits[LEVELS + 1])


def many_rows():
    """More distinct values of psi than the reader holds as scalars, and no field to tell it by."""
    a, b = (pm.Normal(name, shape=2) for name in "ab")
    y = np.tile(ZEROS, 3)
    pm.ZeroInflatedPoisson("y", pt.sigmoid(LONG @ a), pt.exp(LONG @ b), observed=y)


def positive(name):
    return pm.LogNormal(name, 1, 0.3)


MODELS = {
    "logistic": (lambda: pm.OrderedLogistic("y", eta(), cutpoints(), observed=LEVELS), "Logistic"),
    "known_cutpoints": (
        lambda: pm.OrderedLogistic("y", eta(), [-1.0, 0, 2], observed=LEVELS),
        "Logistic",
    ),
    "probit": (lambda: pm.OrderedProbit("y", eta(), cutpoints(), observed=LEVELS), "Noisy"),
    "probit_sigma": (
        lambda: pm.OrderedProbit("y", eta(), cutpoints(), positive("s"), observed=LEVELS),
        "Noisy",
    ),
    "probit_number": (
        lambda: pm.OrderedProbit("y", eta(), cutpoints(), 1.7, observed=LEVELS),
        "Noisy",
    ),
    "threshold": (between_cutpoints, "Interval"),
    "two_predictors": (
        lambda: pm.ZeroInflatedPoisson("y", psi(), EXPOSURE * pt.exp(eta()), observed=ZEROS),
        "ZeroInflated",
    ),
    "many_rows": (many_rows, "ZeroInflated"),
    "inflated_binomial": (
        lambda: pm.ZeroInflatedNegativeBinomial(
            "y", psi(), pt.exp(eta()), positive("a"), observed=ZEROS
        ),
        "ZeroInflated",
    ),
    "hurdle": (lambda: pm.HurdlePoisson("y", psi(), pt.exp(eta()), observed=ZEROS), "Hurdle"),
    "hurdle_binomial": (
        lambda: pm.HurdleNegativeBinomial("y", 0.6, pt.exp(eta()), positive("a"), observed=ZEROS),
        "Hurdle",
    ),
    "beta": (
        lambda: pm.Beta("y", mu=pm.math.invlogit(eta()), nu=positive("a"), observed=EXPOSURE / 4),
        "Beta",
    ),
    "weibull": (lambda: pm.Weibull("y", positive("a"), pt.exp(eta()), observed=EXPOSURE), "Weib"),
    "tweedie": (
        lambda: slm.Tweedie(
            "y", pt.exp(eta()), positive("d"), pm.Uniform("p", 1.1, 1.9), observed=ZEROS * EXPOSURE
        ),
        "Tweedie",
    ),
    "suppressed": (
        lambda: slm.IntervalObserved("y", pm.Poisson.dist(3 * pt.exp(eta())), LOWER, UPPER),
        "Ranged",
    ),
    "suppressed_hurdle": (
        lambda: slm.IntervalObserved(
            "y", pm.HurdlePoisson.dist(psi(), 3 * pt.exp(eta())), LOWER, UPPER
        ),
        "Ranged",
    ),
    "durations": (
        lambda: slm.IntervalObserved(
            "y", pm.Weibull.dist(positive("a"), 5 * pt.exp(eta())), LOWER + (GROUP > 1), UPPER + 1
        ),
        "Ranged",
    ),
    "gamma_ranges": (
        lambda: slm.IntervalObserved(
            "y", pm.Gamma.dist(2, pt.exp(eta()) / 4), LOWER + (GROUP > 1), UPPER + 1
        ),
        "Automatic",
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_they_are_read_as_pymc_defines_them(name):
    write, likelihood = MODELS[name]
    with np.errstate(all="ignore"):
        latent = assert_same_density(build(write))
        (sites,) = latent.sites
        found = sites.likelihood(Point(np.full((1, latent.dimension), 0.5)))
    assert type(found).__name__.startswith(likelihood) and sites.eta.blocks


def test_a_field_in_psi_is_refused():
    model = build(
        lambda: pm.ZeroInflatedPoisson("y", pt.sigmoid(x := eta()), pt.exp(x), observed=ZEROS)
    )
    with pytest.raises(slm.UnreadableModel, match="psi depends on 'x'.*nuts"):
        read_model(model)


def test_a_look_alike_of_the_ordered_logit_is_not_taken_for_it():
    def write():
        p = pm.OrderedLogistic.compute_p(eta(), cutpoints())
        pm.Categorical("y", p[:, ::-1], observed=LEVELS)

    with pytest.raises(slm.UnreadableModel, match="'y'"):
        read_model(build(write))


def test_ordered_variables_are_integrated_over_their_order():
    with pm.Model():
        pm.Normal("c", shape=3, transform=ordered)
        result = slm.fit(random_seed=0)
    table, top = slm.summary(result), 3 / (2 * np.sqrt(np.pi))  # the largest of three normals
    np.testing.assert_allclose(table["mean"], [-top, 0, top], atol=0.03)
    assert (np.diff(result["posterior"]["c"]) > 0).all()
    assert result.attrs["log_marginal_likelihood"] == pytest.approx(-np.log(6), abs=0.03)


def test_ranges_have_the_probabilities_that_scipy_gives():
    with pm.Model() as model:
        slm.IntervalObserved("y", pm.Poisson.dist(EXPOSURE * 2), LOWER, UPPER)
    peer = stats.poisson(EXPOSURE * 2)
    expected = np.log(peer.sf(LOWER - 1) - peer.sf(UPPER)).sum()
    assert model.logp().eval(mode=PYTHON) == pytest.approx(expected, rel=1e-6)
