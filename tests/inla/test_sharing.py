"""Rows that share a latent value, against quadrature over that value."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_slm as slm

GROUPS = 60
QUIET = {"draws": 25, "random_seed": 0, "progressbar": False}
# The mean given eta, and the log probability of y given that mean.
FAMILIES = {
    "poisson": (np.exp, stats.poisson.logpmf),
    "logit": (special.expit, stats.bernoulli.logpmf),
}


def simulate(family, rows, mu, sigma, slope=0.0):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(GROUPS), rows)
    x = rng.normal(size=len(g))
    mean = FAMILIES[family][0](rng.normal(mu, sigma, GROUPS)[g] + slope * x)
    y = rng.poisson(mean) if family == "poisson" else rng.binomial(1, mean)
    return pd.DataFrame({"g": g, "x": x, "y": y}).sample(frac=1, random_state=0)


def variance(values, weights):
    return (weights * (values - (weights * values).sum(axis=0)) ** 2).sum(axis=0)


@pytest.mark.parametrize(("family", "rows", "mu"), [("poisson", 4, -2), ("logit", 6, -1)])
def test_rows_may_differ_by_a_covariate_and_sigma_may_be_unknown(family, rows, mu):
    data, (inverse, log_density) = simulate(family, rows, mu, 2.5, 0.7), FAMILIES[family]
    priors = {"beta[Intercept]": float(mu), "beta[x]": pm.Normal.dist(0, 2)}
    priors["sigma_iid_g"] = pm.HalfNormal.dist(3)
    model = slm.build_model("y ~ x + iid(g)", data, family=family, priors=priors)
    result = slm.fit(model, criteria=True, **QUIET)

    g, x, y = data.to_numpy().T
    g = g.astype(int)
    slope = np.linspace(*slm.summary(result).loc["beta[x]", ["mean", "sd"]] @ [[1, 1], [-6, 6]], 17)
    sigma, u = np.linspace(1, 6, 51), np.linspace(-22, 12, 851)
    means = inverse(mu + u[:, None, None] + slope[:, None] * x)  # (u, slope, row)
    terms = np.fmax(log_density(y, means), -700)
    likelihood, prior = np.exp(terms @ np.eye(GROUPS)[g]), stats.norm.pdf(u, 0, sigma[:, None])
    mass = np.einsum("su,ubg->sbg", prior, likelihood)
    outer = special.softmax(np.log(mass).sum(2) - (slope / 2) ** 2 / 2 - sigma[:, None] ** 2 / 18)
    weights = (np.einsum("sbg,su->ubg", outer[..., None] / mass, prior) * likelihood)[..., g]
    weights, means, terms = (each.reshape(-1, len(y)) for each in (weights, means, terms))

    for name, values, own in (
        ("beta[x]", slope, outer.sum(0)),
        ("sigma_iid_g", sigma, outer.sum(1)),
    ):
        found, sd = slm.summary(result).loc[name], variance(values, own) ** 0.5
        assert found["mean"] == pytest.approx(values @ own, abs=0.05 * sd)
        assert found["sd"] == pytest.approx(sd, rel=0.03)
    sds = slm.fitted(result, model)["sd"]
    np.testing.assert_allclose(sds, variance(means, weights) ** 0.5, rtol=0.05)
    density = np.log((weights * np.exp(terms)).sum(axis=0))
    waic = -2 * (density - variance(terms, weights)).sum()
    assert result.attrs["waic"] == pytest.approx(waic, abs=1)


def test_a_row_for_each_child_gives_the_fit_of_a_row_for_each_village():
    rng = np.random.default_rng(0)
    villages = pd.DataFrame(rng.uniform(0, 1000, (40, 2)), columns=["east", "north"])
    risk = special.expit(-4 + 2.5 * np.sin(villages.east / 150) + rng.normal(0, 0.5, 40))
    villages = villages.assign(n=15, y=rng.binomial(15, risk))
    children = villages.loc[villages.index.repeat(15)].reset_index(drop=True)
    children["y"] = (children.index % 15 < children["y"]).astype(int)
    shared = {"family": "logit", "mesh": slm.Mesh(villages[["east", "north"]], max_edge=120)}
    shared["priors"] = {"sigma_matern_east_north": 2.5, "range_matern_east_north": 500.0}
    tables = []
    for data, more in ((villages, {"trials": "n"}), (children, {})):
        model = slm.build_model("y ~ matern(east, north)", data, **shared, **more)
        tables.append(slm.fitted(slm.fit(model, **QUIET), model)[["mean", "sd"]].to_numpy())
    np.testing.assert_allclose(tables[1][::15], tables[0] / 15, rtol=0.03)


def test_a_negligible_effect_for_each_row_changes_nothing():
    data = simulate("poisson", 6, -3, 2.5, 0.5).assign(row=range(6 * GROUPS))
    plain, more = (
        slm.fit(slm.build_model(formula, data, family="poisson", priors=p), criteria=True, **QUIET)
        for formula, p in (
            ("y ~ x + iid(g)", {"sigma_iid_g": 2.5}),
            ("y ~ x + iid(g) + iid(row)", {"sigma_iid_g": 2.5, "sigma_iid_row": 0.005}),
        )
    )
    for key in ("log_marginal_likelihood", "waic", "log_cpo"):
        assert more.attrs[key] == pytest.approx(plain.attrs[key], abs=0.05), key


def test_pairs_with_outliers_and_groups_with_extra_zeros_match_quadrature():
    """Neither likelihood is log-concave, and without one row a group can lie anywhere."""
    rng, g, u = np.random.default_rng(0), np.arange(40) // 2, np.linspace(-14, 14, 1401)[:, None]
    amounts = rng.normal(0, 2, 20)[g] + rng.standard_t(3, 40) + 7 * (np.arange(40) % 13 == 0)
    counts = rng.poisson(np.exp(rng.normal(0, 2, 20)[g])) * (rng.random(40) < 0.6)
    inflated = 0.6 * stats.poisson.pmf(counts, np.exp(u)) + 0.4 * (counts == 0)
    for observe, density in (
        (lambda m: pm.StudentT("y", 3, mu=m, observed=amounts), stats.t.pdf(amounts - u, 3)),
        (lambda m: pm.ZeroInflatedPoisson("y", 0.6, pm.math.exp(m), observed=counts), inflated),
    ):
        with pm.Model():
            observe(pm.Normal("u", 0, 2, shape=20)[g])
            result = slm.fit(criteria=True, **QUIET)
        others = stats.norm.pdf(u, 0, 2) * density[:, np.arange(40) ^ 1]
        expected = np.log((others * density).sum(axis=0) / others.sum(axis=0))
        np.testing.assert_allclose(result["criteria"]["y_log_cpo"], expected, atol=0.03)
        assert result.attrs["doubts"] == "[]"
