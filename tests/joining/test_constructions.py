"""With Gaussian responses and fixed hyperparameters, each tie is a dense covariance."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag

import pymc_slm as slm
from pymc_slm.inference.nuts.loadings import with_signed_loadings
from pymc_slm.inference.nuts.pilot import survey
from tests.families.regions import DENSE, EYE, N, fit
from tests.graphs import PYTHON
from tests.joining.responses import (
    BETA_SD,
    ICAR,
    TABLES,
    R,
    build,
    equations,
    log_density,
    of_coefficients,
    stacked,
)

GROUPS = np.equal.outer(*[np.arange(N) % 5] * 2) * 1.0
X = [TABLES[name].x.to_numpy() for name in "abc"]
TERMS = {
    "bym2(id)": ("bym2_id", {"phi_bym2_id": 0.6}, np.tile(0.6 * ICAR + 0.4 * EYE, (3, 3))),
    "x:icar(id)": ("x_icar_id", {}, np.tile(ICAR, (3, 3)) * np.outer(X, X)),
    "icar(id):iid(g)": ("icar_id_iid_g", {}, np.tile(ICAR * GROUPS, (3, 3))),
}


def evidence(model):
    return fit(model).attrs["log_marginal_likelihood"]


@pytest.mark.parametrize("tie", ["shared", "correlated"])
@pytest.mark.parametrize("term", TERMS)
def test_terms(term, tie):
    variable, shape, K = TERMS[term]
    sds, models = np.array([0.9, -0.5, 1.4]), {}
    for name, sd in zip("abc", sds, strict=True):
        own = {f"sigma_{variable}": abs(sd)} if tie == "correlated" or name == "a" else {}
        models[name] = build(name, f"y ~ x + {term}", priors={"sigma_noise": 0.7} | shape | own)
    priors = {f"{name}::loading_{variable}": sds[k] / sds[0] for k, name in ((1, "b"), (2, "c"))}
    between = np.outer(sds, sds)
    if tie == "correlated":
        priors, between = {f"corr_{variable}": R}, abs(between) * R
    covariance = np.kron(between, np.ones((N, N))) * K + 0.49 * np.eye(3 * N)
    exact = log_density(stacked("abc"), covariance + of_coefficients("abc"))
    assert_allclose(
        evidence(slm.join(models, priors=priors, **{tie: term})), exact, atol=1e-6, rtol=0
    )


@pytest.mark.parametrize(
    ("kinds", "arguments"),
    [(("sem", "sdm", "sac"), {}), (("sac", "iid", "slm"), {"case_weights": "w"})],
)
def test_innovations(kinds, arguments):
    models, covariance = equations(kinds, **arguments)
    joined = slm.join(models, correlated="innovations", priors={"corr": R})
    assert_allclose(evidence(joined), log_density(stacked("abc"), covariance), atol=1e-6, rtol=0)


def test_the_density_that_nuts_samples_is_the_same():
    models, covariance = equations(("sac", "iid", "sem"))
    joined = slm.join(models, correlated="innovations", priors={"corr": R})
    rows, posterior = [rv.name for rv in joined.free_RVs], fit(joined)
    logp = joined.compile_logp(mode=PYTHON)

    def at(u):
        return logp(dict(zip(rows, u[:, None], strict=True)))

    mode = np.concatenate([posterior["marginals"][f"{row}.mean"] for row in rows])
    top, steps = at(mode), np.eye(6)
    H = [[at(mode + a) + at(mode + b) - at(mode + a + b) - top for a in steps] for b in steps]
    exact = log_density(stacked("abc"), covariance)
    assert_allclose(top - np.linalg.slogdet(np.array(H) / (2 * np.pi))[1] / 2, exact, atol=1e-6)


def test_innovations_of_fields_that_are_latent():
    models = {
        name: build(
            name,
            kind="sem",
            area="id",
            id=None,
            priors=own | {"sigma_noise": 0.5},
            table=pd.concat([TABLES[name]] * 2, ignore_index=True),
        )
        for name, own in {"a": {"lam": 0.5, "sigma": 1.0}, "b": {"lam": -0.2, "sigma": 0.6}}.items()
    }
    F = block_diag(*(sd * np.linalg.inv(EYE - lam * DENSE) for lam, sd in ((0.5, 1), (-0.2, 0.6))))
    covariance = F @ np.kron(R[:2, :2], EYE) @ F.T + of_coefficients("ab")
    exact = log_density(np.tile(stacked("ab"), 2), np.tile(covariance, (2, 2)) + np.eye(4 * N) / 4)
    joined = slm.join(models, correlated="innovations", priors={"corr": -0.6})
    assert_allclose(evidence(joined), exact, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("term", "tie"),
    [
        ("matern(e, n)", "correlated"),
        ("matern(e, n):iid(g)", "shared"),
        ("matern(e, n):ar1(g)", "correlated"),
    ],
)
def test_fields_at_points_are_those_of_the_sum_and_the_difference(term, tie):
    """Two responses with the same rows and noise rotate into two that are independent."""
    places = TABLES["a"].assign(e=X[1] / 4, n=X[2] / 4)
    variable = "matern_e_n" + {"d": "_iid_g", "1": "_ar1_g"}.get(term[-4], "")

    def model(y, sd):
        priors = {"sigma_noise": 0.7, f"range_{variable}": 0.8, f"sigma_{variable}": sd}
        priors |= {f"rho_{variable}": 0.5} if "ar1" in term else {}
        return build(
            "a",
            f"y ~ x + {term}" if sd else "y ~ x",
            "none",
            priors if sd else {"sigma_noise": 0.7},
            places.assign(y=y),
        )

    a, b = TABLES["a"].y, TABLES["b"].y
    priors = {f"b::loading_{variable}": -1.0} if tie == "shared" else {f"corr_{variable}": -0.6}
    (corr,) = priors.values()
    exact = sum(evidence(model((a + s * b) / 2**0.5, (1 + s * corr) ** 0.5)) for s in (1, -1))
    joined = slm.join({"a": model(a, 1.0), "b": model(b, 1.0)}, priors=priors, **{tie: term})
    assert_allclose(evidence(joined), exact, atol=1e-6, rtol=0)


def test_shared_coefficients():
    models = {name: build(name, priors={"sigma_noise": 0.7}) for name in "ab"}
    Z = np.column_stack([np.kron(np.eye(2), np.ones((N, 1))), np.append(X[0], X[1])])
    exact = log_density(stacked("ab"), BETA_SD**2 * Z @ Z.T + 0.49 * np.eye(2 * N))
    result = fit(slm.join(models, shared="x"))
    assert_allclose(result.attrs["log_marginal_likelihood"], exact, atol=1e-6, rtol=0)
    table = slm.summary(result)
    assert_allclose(table.loc["a::beta[x]"], table.loc["b::beta[x]"])
    assert_allclose(table.loc["b::total[x]"], table.loc["b::beta[x]"], atol=1e-3)


def test_tables_with_other_levels():
    tables = {"a": TABLES["a"].query("g < 3"), "b": TABLES["b"].query("g > 1")}
    priors = {"sigma_noise": 0.7, "sigma_iid_g": 0.9}
    models = {n: build(n, "y ~ iid(g)", priors=priors, table=own) for n, own in tables.items()}
    both = pd.concat(tables, names=["response"]).reset_index()
    g, is_a = both.g.to_numpy(), (both.response == "a").to_numpy()
    same = np.equal.outer(is_a, is_a)
    covariance = 0.81 * np.equal.outer(g, g) * np.where(same, 1, 0.5) + BETA_SD**2 * same
    exact = log_density(both.y, covariance + 0.49 * np.eye(len(g)))
    joined = slm.join(models, correlated="iid(g)", priors={"corr_iid_g": 0.5})
    assert_allclose(evidence(joined), exact, atol=1e-6, rtol=0)


def test_a_loading_has_the_posterior_of_quadrature_on_both_sides_of_zero():
    """The first response says little of the field, and so little of the sign."""
    models = {
        "a": build("a", "y ~ x + icar(id)", priors={"sigma_noise": 12.0, "sigma_icar_id": 1.0}),
        "b": build("b", "y ~ x + icar(id)", priors={"sigma_noise": 0.4}),
    }
    prior = {"b::loading_icar_id": pm.Normal.dist(0, 2)}
    result = fit(slm.join(models, shared="icar(id)", priors=prior))
    rest = of_coefficients("ab") + np.kron(np.diag([144, 0.16]), EYE)
    grid = np.linspace(-5, 5, 201)
    heights = [
        log_density(stacked("ab"), rest + np.kron(np.outer([1, b], [1, b]), ICAR)) for b in grid
    ]
    mass = np.exp(heights + stats.norm.logpdf(grid, 0, 2)) * 0.05
    assert_allclose(result.attrs["log_marginal_likelihood"], np.log(mass.sum()), atol=0.01)
    assert 0.2 < (negative := mass[grid < 0].sum() / mass.sum()) < 0.8
    found = slm.hypothesis(result, "b::loading_icar_id > 0")["p_value"]
    assert_allclose(found, negative, atol=0.01)


@pytest.mark.parametrize(("noise", "is_held"), [(0.3, True), (12.0, False)])
def test_nuts_keeps_to_a_sign_only_if_it_is_certain(noise, is_held):
    priors = {"a": {"sigma_noise": noise, "sigma_icar_id": 1.0}, "b": {"sigma_noise": 0.3}}
    models = {name: build(name, "y ~ x + icar(id)", priors=own) for name, own in priors.items()}
    joined = slm.join(models, shared="icar(id)")
    view, loading = with_signed_loadings(joined, survey(joined)), joined["b::loading_icar_id"]
    assert (view.rvs_to_transforms[loading] is not None) == is_held
    assert not is_held or view.rvs_to_initial_values[loading] < 0
    assert joined.rvs_to_transforms[loading] is joined.rvs_to_initial_values[loading] is None


def test_correlations_have_the_lkj_prior():
    models = {name: build(name, kind="iid") for name in "abc"}
    joined = slm.join(models, correlated="innovations")
    for pair in pm.draw(joined["corr"], 2000, random_seed=0, mode=PYTHON).T:
        assert stats.kstest((pair + 1) / 2, stats.beta(2.5, 2.5).cdf).pvalue > 0.01
