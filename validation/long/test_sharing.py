"""Rows that share a latent value, against quadrature."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_slm as slm
from pymc_slm.results import marginal_of
from tests.inla.test_sharing import FAMILIES, GROUPS, QUIET, simulate, variance


@pytest.mark.parametrize(
    ("family", "rows", "mu", "sigma"),
    [
        ("poisson", 2, -1, 3.0),
        ("poisson", 4, -2, 2.2),
        ("poisson", 30, -4, 3.0),
        ("poisson", 4, -1, 0.6),
        ("logit", 2, 0, 3.0),
        ("logit", 10, -1, 1.5),
        ("logit", 30, -3, 3.0),
    ],
)
def test_sds_criteria_and_evidence_match_quadrature(family, rows, mu, sigma):
    data, (inverse, log_density) = simulate(family, rows, mu, sigma), FAMILIES[family]
    g, y = data["g"].to_numpy(), data["y"].to_numpy()
    with pm.Model():
        eta = pm.Normal("u", mu, sigma, shape=GROUPS)[g]
        if family == "poisson":
            pm.Poisson("y", pm.math.exp(eta), observed=y)
        else:
            pm.Bernoulli("y", logit_p=eta, observed=y)
        result = slm.fit(criteria=True, **QUIET)

    u, step = np.linspace(-20, 14, 681, retstep=True)
    u, terms = u[:, None], log_density(y, inverse(u[:, None]))
    joint = terms @ np.eye(GROUPS)[g] + stats.norm.logpdf(u, mu, sigma)
    weights, masses = special.softmax(joint, axis=0), special.logsumexp(joint, axis=0)
    fitted = inverse(marginal_of(result, "u").quantile((np.arange(20_000) + 0.5) / 20_000))
    np.testing.assert_allclose(fitted.std(axis=1), variance(inverse(u), weights) ** 0.5, rtol=0.02)
    density = np.log((weights[:, g] * np.exp(terms)).sum(axis=0))
    waic = -2 * (density - variance(terms, weights[:, g])).sum()
    assert result.attrs["waic"] == pytest.approx(waic, abs=0.2)
    log_cpo = masses[g] - special.logsumexp(joint[:, g] - terms, axis=0)
    np.testing.assert_allclose(result["criteria"]["y_log_cpo"], log_cpo, atol=0.05)
    evidence = (masses + np.log(step)).sum()
    assert result.attrs["log_marginal_likelihood"] == pytest.approx(evidence, abs=0.02)
    assert result.attrs["doubts"] == "[]"
