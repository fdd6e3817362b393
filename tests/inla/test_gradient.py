"""Gradients of the log evidence, against differences of the evidence itself."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_slm as slm
from pymc_slm.inference.inla import Options
from pymc_slm.inference.inla.integration.target import Target
from pymc_slm.inference.inla.posterior.run import solver_for
from pymc_slm.inference.inla.solver import Request
from pymc_slm.inference.lgm import concatenate
from pymc_slm.inference.reader import read_model
from tests.graphs import contiguity

N = 60
RNG = np.random.default_rng(0)
LINKS, X = contiguity(N, islands=2), np.column_stack([np.ones(N), RNG.normal(size=N)])
REAL, COUNTS = X @ [1, 0.5] + RNG.normal(size=N), RNG.poisson(3, N)


def regression():
    return X @ pm.Normal("beta", 0, 2, shape=2)


def combined(name, **observed):
    rho, lam = pm.Uniform("rho", -1, 1), pm.Uniform("lam", -1, 1)
    sigma, W = pm.HalfNormal("sigma"), slm.Weights(LINKS)
    return slm.SAC(name, mu=regression(), rho=rho, lam=lam, sigma=sigma, W=W, **observed)


def everywhere():
    """Hyperparameters in a mean, in projectors and offsets, and in a constraint."""
    load, level = pm.LogNormal("load", 0, 0.3), pm.StudentT("level", nu=4, mu=0, sigma=1)
    smooth = slm.ICAR("smooth", tau=pm.Gamma("tau", 2, 1), W=LINKS)
    rest = load * regression() + smooth / load + level
    share = np.linspace(0.5, 1, N) / N
    own = slm.Leroux(
        "own", mu=level, lam=pm.Uniform("lam"), sigma=0.4, W=LINKS,
        constraint=(share, 1 - share @ rest),
    )  # fmt: skip
    return rest + load * own


def mixed():
    return regression() + slm.BYM2("x", sigma=pm.HalfNormal("s"), phi=pm.Uniform("phi"), W=LINKS)


def process(**options):
    """A dense matrix of hyperparameters, beside a field with constraints."""
    kernel = pm.HalfNormal("height") ** 2 * pm.gp.cov.Matern32(1, ls=pm.LogNormal("ell") / 3)
    return mixed() + pm.gp.Latent(cov_func=kernel).prior("f", X[:, 1:], jitter=1e-3, **options)


GAUSSIAN = {
    "centred process": lambda: pm.Normal("y", process(reparameterize=False), observed=REAL),
    "closed form": lambda: combined("y", observed=REAL),
    "noisy field": lambda: pm.Normal("y", combined("x"), pm.HalfNormal("noise"), observed=REAL),
    "everywhere": lambda: pm.Normal("y", everywhere(), pm.HalfNormal("noise"), observed=REAL),
}
POINTWISE = {
    "process": lambda: pm.Poisson("y", pt.exp(process()), observed=COUNTS),
    "poisson": lambda: pm.Poisson("y", pt.exp(mixed()), observed=COUNTS),
    "dispersion": lambda: pm.NegativeBinomial(
        "y", mu=pt.exp(everywhere()), alpha=pm.LogNormal("alpha"), observed=COUNTS
    ),
    "student": lambda: pm.StudentT(
        "y", nu=pm.Gamma("nu", 9, 1) + 3, mu=combined("x"), sigma=1 + pm.HalfNormal("noise"),
        observed=REAL,
    ),
    "automatic": lambda: pm.Logistic("y", mixed(), pm.LogNormal("width"), observed=COUNTS / 3),
    "inflated": lambda: pm.ZeroInflatedPoisson(
        "y", pm.Beta("psi", 2, 2), pt.exp(mixed()), observed=COUNTS
    ),
}  # fmt: skip


def at_the_fixed_point(solved, point, start, *_):
    """Differences need more digits than a fit does, so each answer is the start of another."""
    found = solved(point, start)
    for _ in range(200):
        last, found = found, solved(point, (found.sites + 3 * found.next_sites) / 4)
        if np.allclose(found.sites, last.sites, rtol=1e-6, atol=1e-6):
            return found
    raise AssertionError("The sites did not settle.")


def assert_matches_differences(write, strategy, tolerance):
    with pm.Model() as model:
        write()
    latent, nothing = read_model(model), concatenate([])
    options = Options(strategy)
    solver = solver_for(latent, Request(nothing, [], nothing, [], False), options)
    if not solver.exact:
        solver.solved = partial(at_the_fixed_point, solver.solved)
    target = Target(latent, solver, {}, options.progress)
    t, h = np.random.default_rng(1).normal(-0.3, 0.4, (2, latent.dimension)), 1e-3
    with np.errstate(all="ignore"):
        index = target.evaluate(t, gradient=True)
        moves = h * np.eye(latent.dimension)
        expected = [(target(point + moves) - target(point - moves)) / (2 * h) for point in t]
    assert np.abs(expected).max() > 1
    np.testing.assert_allclose(target.gradient[index], expected, atol=tolerance)


@pytest.mark.parametrize("name", GAUSSIAN)
def test_gaussian_data(name):
    assert_matches_differences(GAUSSIAN[name], "auto", 2e-4)


@pytest.mark.parametrize("strategy", ["ep", "gaussian"])
@pytest.mark.parametrize("name", POINTWISE)
def test_pointwise_likelihoods(name, strategy):
    assert_matches_differences(POINTWISE[name], strategy, 2e-3)


def test_values_known_within_limits():
    def write():
        rho, sigma = pm.Uniform("rho", -1, 1), pm.HalfNormal("sigma")
        field = slm.SpatialLag.dist(mu=regression(), rho=rho, sigma=sigma, W=LINKS)
        slm.IntervalObserved("x", field, np.floor(REAL), np.floor(REAL) + 1)

    assert_matches_differences(write, "ep", 2e-3)
