"""The sampler's view of a product: the same posterior, in coordinates that are nearly white."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_slm as slm
from tests.formula.helpers import PYTHON
from tests.terms import covariances as dense
from tests.terms.covariances import YEARS, W


@pytest.mark.parametrize("time", ["rw2", "ar1"])
@pytest.mark.parametrize("sigma", [0.01, 3.0])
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
    size = z.type.shape[0]
    height, slope = function(np.zeros(size))
    curvature = np.array([slope - function(unit)[1] for unit in np.eye(size)])
    mode = np.linalg.solve(curvature, slope)
    evidence = height + (slope @ mode - np.linalg.slogdet(curvature / (2 * np.pi))[1]) / 2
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
