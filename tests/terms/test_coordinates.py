"""The sampler's view of a product: the same posterior, in coordinates that are nearly white."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_slm as slm
from tests.formula.helpers import PYTHON
from tests.terms import covariances as dense
from tests.terms.covariances import YEARS, W


def integral(function, size):
    """The log integral, the mode and the curvature of a quadratic, given its value and slope."""
    height, slope = function(np.zeros(size))
    curvature = np.array([slope - function(unit)[1] for unit in np.eye(size)])
    mode = np.linalg.solve(curvature, slope)
    volume = np.linalg.slogdet(curvature / (2 * np.pi))[1]
    return height + (slope @ mode - volume) / 2, mode, curvature


@pytest.mark.parametrize(("time", "sigma"), [("rw2", 0.01), ("ar1", 3.0)])
def test_the_density_integrates_to_the_evidence_and_is_white(time, sigma):
    precision = np.outer(np.geomspace(1, 50, 8), [1, 1, 1, 1, 1]).ravel()
    y = np.random.default_rng(0).normal(size=40) / np.sqrt(precision)
    second, covariance = {
        "rw2": (slm.RW2.dist(locations=YEARS, scale=True, trend_sigma=1), dense.walk(2)),
        "ar1": (slm.AR1.dist(rho=0.6, locations=YEARS), dense.ar1(0.6)),
    }[time]
    with pm.Model() as model:
        space = slm.ICAR.dist(W=W, scale=True)
        u = slm.Kronecker("u", space, second, sigma=sigma, hint=(y, precision))
        pm.Normal("y", u, precision**-0.5, observed=y)
    (z,), logp = model.value_vars, model.logp()
    function = pytensor.function([z], [logp, pytensor.grad(logp, z)], mode=PYTHON)
    evidence, mode, curvature = integral(function, z.type.shape[0])
    total = sigma**2 * np.kron(dense.icar(), covariance) + np.diag(1 / precision)
    assert evidence == pytest.approx(stats.multivariate_normal(cov=total).logpdf(y), abs=1e-6)
    assert np.linalg.cond(curvature) < 3 and abs(mode).max() < 0.5

    transform, raw = model.rvs_to_transforms[model["u_raw"]], model["u_raw"]
    there = transform.backward(z, *raw.owner.inputs)
    again = transform.backward(transform.forward(there, *raw.owner.inputs), *raw.owner.inputs)
    np.testing.assert_allclose(
        *pytensor.function([z], [there, again], mode=PYTHON)(mode + 1), atol=1e-9
    )


def test_prior_draws_have_the_covariance():
    with pm.Model():
        u = slm.Kronecker(
            "u", slm.ICAR.dist(W=W, scale=True), slm.AR1.dist(rho=0.6, locations=YEARS)
        )
    draws = pm.draw(u, 100, random_seed=0, mode=PYTHON)
    precision = np.linalg.pinv(np.kron(dense.icar(), dense.ar1(0.6)), 1e-10)
    # A chi-squared on 30 degrees of freedom, to within four standard errors.
    assert np.einsum("si,ij,sj->s", draws, precision, draws).mean() == pytest.approx(30, abs=3.1)


def test_a_formula_has_the_same_evidence_in_the_samplers_coordinates():
    data, name = dense.table(), "sigma_bym2_id_rw1_year"
    priors = {"sigma_noise": 0.5, "sigma_iid_g": 1, "phi_bym2_id_rw1_year": 0.4}
    priors |= {"beta": pm.Normal.dist(0, 1), name: pm.LogNormal.dist(0, 1)}
    model = slm.build_model("y ~ 1 + iid(g) + bym2(id):rw1(year)", data, W, priors=priors)
    scale, *latent = model.value_vars
    logp, sizes = model.logp(), [z.type.shape[0] for z in latent]
    function = pytensor.function(
        model.value_vars, [logp, *pytensor.grad(logp, latent)], mode=PYTHON
    )

    def at(log_sigma, z):
        height, *slopes = function(log_sigma, *np.split(z, np.cumsum(sizes)[:-1]))
        return height, np.concatenate(slopes)

    assert scale.name.startswith(name)
    cells = dense.by_row(data, "id", dense.bym2(0.4)) * dense.by_row(data, "year", dense.walk(1))
    rest = 1 + dense.by_row(data, "g", np.eye(3)) + 0.25 * np.eye(len(data))
    for log_sigma in (-2.0, 0.5):
        wanted = dense.log_density(data.y, np.exp(2 * log_sigma) * cells + rest)
        found = integral(partial(at, log_sigma), sum(sizes))[0]
        assert found == pytest.approx(wanted + stats.norm.logpdf(log_sigma), abs=1e-6)
