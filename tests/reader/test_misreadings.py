"""Models that are easy to misread are read as PyMC defines them, or refused."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from scipy import special, stats

import pymc_slm as slm
from pymc_slm.inference.inla import Options, approximate
from pymc_slm.inference.inla.integration.mirrors import missed_mirror
from pymc_slm.inference.lgm import Point
from pymc_slm.inference.reader import read_model
from tests.graphs import PYTHON

rng = np.random.default_rng(0)
Y, COUNTS = 0.3 * rng.normal(size=20), rng.poisson(0.4, 20)


def assert_same_logp(model, theta):
    latent = read_model(model)
    u = {block: np.linspace(-0.4, 0.7, block.size)[None] for block in latent.blocks}
    logp = model.compile_logp(jacobian=False, mode=PYTHON)
    for value in theta:
        point = {"r": value} | {b.name: u[b].reshape(model[b.name].type.shape) for b in u}
        with np.errstate(all="ignore"):
            found = latent.log_joint(Point(np.array([[value]])), u.__getitem__)[0]
        assert np.nan_to_num(found, nan=-np.inf, neginf=-np.inf) == pytest.approx(logp(point))


def scalar():
    return pm.Uniform("r", -3, 3, default_transform=None)


@pytest.mark.parametrize(
    "rate",
    [
        lambda e, r: e * pt.expm1(r) / r,
        lambda e, r: e * r * r,
        lambda e, r: e * r,
        lambda e, r: -(e * r) * (r - 2),
        lambda e, r: pt.sqrt(e * r * r),
        lambda e, r: (e * r) ** 3 / r,
        lambda e, r: -2 * (-e) * pt.exp(r),
    ],
)
def test_factors_of_a_rate_may_be_negative(rate):
    with pm.Model() as model:
        pm.Poisson("y", rate(pt.exp(pm.Normal("u", shape=20)), scalar()), observed=COUNTS)
    assert_same_logp(model, [-1.3, 0.6, 2.5])


@pytest.mark.parametrize(
    "shift",
    [
        lambda r, u: (r > 0) | (r > 1),
        lambda r, u: (r > 0) & ~(r > 1),
        lambda r, u: (r > 0) ^ (r > 1),
        lambda r, u: (r > 0) | (Y > 0),
        lambda r, u: pt.stack([r > 0, r > 1]).sum(),
        lambda r, u: (r > 0).astype(float) + (r > 1),
        lambda r, u: ((u > 0) | (u > 0.3)) + 0 * r,
        lambda r, u: (u > 0).astype(float) + (u > 0.3).astype(float) + 0 * r,
    ],
)
def test_truth_values_combine_as_in_pytensor(shift):
    with pm.Model() as model:
        u = pm.Normal("u", shape=20)
        pm.Normal("y", u + shift(scalar(), u), observed=Y)
    assert_same_logp(model, [-1.3, 0.6, 2.5])


@pytest.mark.parametrize("total", [lambda a: a.cumsum(), lambda a: a + a[::-1]])
def test_a_sum_that_pytensor_holds_as_truth_values_is_refused(total):
    with pm.Model(), pytest.raises(slm.UnreadableModel, match="truth values"):
        pm.Normal("y", total(scalar() > np.arange(20)), observed=Y)
        slm.fit()


@pytest.mark.parametrize("index", [np.arange(20)[::-1], np.arange(20) // 2])
def test_increments_that_ignore_duplicates_are_read_only_without_any(index):
    with pm.Model() as model:
        base = scalar() + pt.zeros(20)
        mean = pt.inc_subtensor(base[index], pm.Normal("u", shape=20), ignore_duplicates=True)
        pm.Normal("y", mean, observed=Y)
    if len(set(index)) == 20:
        assert_same_logp(model, [0.6])
    else:
        with pytest.raises(slm.UnreadableModel, match="ignore_duplicates"):
            slm.fit(model)


CLOSURES = {
    "logp": lambda m, s: pm.CustomDist(
        "y", m, logp=lambda y, m: pm.logp(pm.Normal.dist(m, s), y), observed=Y
    ),
    "dist": lambda m, s: pm.CustomDist(
        "y", m, dist=lambda m, size: pm.Normal.dist(m, 2 * s, size=size), observed=Y
    ),
    "also an argument": lambda m, s: pm.CustomDist(
        "y", m, s, logp=lambda y, m, _: pm.logp(pm.Normal.dist(m, s), y), observed=Y
    ),
    "prior": lambda m, s: pm.Normal(
        "z", m + pm.CustomDist("y", logp=lambda y: -((y / s) ** 2)), observed=Y
    ),
    "wrapped": lambda m, s: pm.Censored(
        "y",
        pm.CustomDist.dist(m, dist=lambda m, size: pm.Normal.dist(m, s, size=size)),
        -5,
        5,
        observed=Y,
    ),
}


@pytest.mark.parametrize("name", CLOSURES)
def test_a_custom_distribution_may_not_close_over_a_model_variable(name):
    with pm.Model(), pytest.raises(slm.UnreadableModel, match=r"'y'.*\['s'\].*argument"):
        CLOSURES[name](pm.Normal("m"), pm.HalfNormal("s", 5))
        slm.fit()


def test_a_transform_holds_where_no_data_depend_on_its_variable():
    with pm.Model():
        pm.Normal("y", pm.Normal("m"), observed=Y)
        pm.Normal("positive", transform=transforms.log)
        pm.Exponential("plain", 1)
        table = slm.summary(slm.fit(random_seed=0))
        assert table.loc["positive", "mean"] == pytest.approx(np.sqrt(2 / np.pi), abs=0.01)
        assert table.loc["plain", "mean"] == pytest.approx(1, abs=0.05)
        pm.Normal("cuts", shape=3, transform=transforms.Ordered(ascending=False))
        with pytest.raises(slm.UnreadableModel, match="'cuts'"):
            slm.fit()


@pytest.mark.parametrize("factor", [lambda e, r: e * r * r, lambda e, r: e * abs(r)])
def test_neither_sign_of_a_squared_parameter_is_lost_in_silence(factor):
    def fit(lower):
        with pm.Model():
            rate = factor(pt.exp(pm.Normal("a", 0, 0.1)), pm.Uniform("r", lower, 4))
            pm.Poisson("y", rate, observed=COUNTS + 1)
            return slm.fit(draws=5)

    positive = fit(0).attrs["log_marginal_likelihood"]
    try:
        both = fit(-3).attrs["log_marginal_likelihood"]
    except slm.UnreadableModel as refusal:
        assert "'r'" in str(refusal) and "sign" in str(refusal)
    else:
        assert both == pytest.approx(positive + np.log(2 * 4 / 7), abs=0.02)


def test_a_rate_that_is_smooth_through_zero_keeps_both_sides():
    with pm.Model():
        r = pm.Uniform("r", -6, 4)
        pm.Poisson("y", pt.exp(pm.Normal("a", 0, 0.01)) * pt.expm1(r) / r, observed=COUNTS)
        found = slm.summary(slm.fit(draws=5)).loc["r", "mean"]
    r = np.linspace(-6, 4, 2000)
    weights = special.softmax(stats.poisson.logpmf(COUNTS[:, None], special.exprel(r)).sum(axis=0))
    assert found == pytest.approx(weights @ r, abs=0.02) and found < -1


def test_the_flank_of_a_mode_near_zero_is_no_mirror_image():
    with pm.Model() as model:
        pm.Normal("y", pm.Uniform("m", -1, 1), 0.1, observed=[0.1])
    options = Options(integration={"m": [0.02, 0.4]}, draws=5)  # the heaviest node is near zero
    posterior = approximate(read_model(model), options, np.random.default_rng(0))
    assert missed_mirror(posterior.rule) is None
