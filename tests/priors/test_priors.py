import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_slm.model.distributions.support import support
from pymc_slm.model.priors import PCMixing, PCSigma, ScaledBeta
from tests.graphs import PYTHON, contiguity, evaluate


def test_scaled_beta_matches_scipy():
    dist, x = ScaledBeta.dist(2, 3, -1.5, 1), np.linspace(-1.4, 0.9, 5)
    np.testing.assert_allclose(evaluate(pm.logp(dist, x)), stats.beta(2, 3, -1.5, 2.5).logpdf(x))
    assert support(dist) == (-1.5, 1)


def test_pc_sigma_puts_alpha_above_upper():
    assert np.exp(evaluate(pm.logcdf(PCSigma.dist(2, 0.05), 2))) == pytest.approx(0.95)


def test_logit_normal_is_known_to_be_bounded():
    assert support(pm.LogitNormal.dist(0, 1)) == (0, 1)


def test_pc_mixing_is_exponential_in_the_distance_from_dense_eigenvalues():
    links = contiguity(150).toarray()
    covariance = np.linalg.pinv(np.diag(links.sum(axis=1)) - links, hermitian=True, rtol=1e-10)
    gamma = np.linalg.eigvalsh(covariance / stats.gmean(np.diag(covariance)))[1:]
    phi = np.linspace(0, 1, 2001)
    excess = np.outer(phi, gamma - 1)
    distance = np.sqrt((excess - np.log1p(excess)).sum(axis=1))
    logp = evaluate(pm.logp(PCMixing.dist(links, 0.5, 2 / 3), phi))
    rest = logp - np.log(np.gradient(distance, phi, edge_order=2))
    np.testing.assert_allclose(rest, np.polyval(np.polyfit(distance, rest, 1), distance), atol=2e-3)
    assert np.trapezoid(np.exp(logp), phi) == pytest.approx(1, abs=1e-4)
    assert np.trapezoid(np.exp(logp[:1001]), phi[:1001]) == pytest.approx(2 / 3, abs=1e-4)
    draws = pm.draw(PCMixing.dist(links, size=20_000), random_seed=0, mode=PYTHON)
    assert (draws < 0.5).mean() == pytest.approx(2 / 3, abs=0.015)
