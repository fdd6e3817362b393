"""An area with very many neighbours changes the cost of nothing, and the value of nothing."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import sparse

import pymc_slm as slm
from pymc_slm.inference.inla.conditional.system import Problem, System
from pymc_slm.inference.lgm import Point
from pymc_slm.inference.reader import read_model
from pymc_slm.numerics.fields.autoregressive import Autoregressive
from tests.fitting.test_likelihood import assert_equals_dense_likelihood
from tests.graphs import contiguity


def with_hubs(n, neighbours, style="row"):
    """The first two areas have the very same neighbours, so their sums are equal."""
    links = contiguity(n).tolil()
    links[:2], links[:, :2] = 0, 0
    links[:2, n - neighbours :], links[n - neighbours :, :2] = 1, 1
    return slm.Weights(sparse.csr_array(links), style=style)


def table(n):
    rng = np.random.default_rng(1)
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": rng.poisson(np.exp(0.5 + 0.4 * x + rng.normal(size=n) / 2))})


def solved(model, values):
    latent = read_model(model)
    system = System(latent)
    system.analyse([])
    point = Point(np.array([[values[hyper.name] for hyper in latent.hypers]]))
    sites = np.random.default_rng(2).uniform(0.1, 2, (2, system.eta.size))
    return system, Problem(system, point).gaussian(sites), sites


@pytest.mark.parametrize("kind", ["slm", "sem", "sac"])
@pytest.mark.parametrize("rho", [0.0, 1e-8, -0.7, 0.98])
def test_the_conditional_gaussian_is_that_of_the_dense_product(kind, rho):
    data, W, priors = table(260), with_hubs(260, 200), {"beta": pm.Normal.dist(0, 2)}
    model = slm.build_model("y ~ x", data, W, kind, family="poisson", priors=priors)
    values = {"rho": rho * (kind != "sem"), "lam": {"slm": 0, "sem": rho, "sac": 0.4}[kind]}
    system, found, (precision, linear) = solved(model, values | {"sigma": 0.3})
    A, B = (np.eye(W.n) - value * W.sparse.toarray() for value in values.values())
    links = np.linalg.matrix_power(np.eye(W.n) + W.sparse.toarray(), 1 + (kind == "sac"))
    assert system.entries < np.count_nonzero(np.tril(links.T @ links)) / 3
    X = np.column_stack([np.ones(W.n), data["x"]])
    root = np.linalg.solve(A, np.hstack([2 * X, 0.3 * np.linalg.inv(B)]))
    inner = np.eye(W.n + 2) + root.T * precision @ root
    whitened = np.linalg.solve(inner, root.T @ linear)
    evidence = -(whitened @ whitened + np.linalg.slogdet(inner)[1]) / 2
    assert found.log_evidence() == pytest.approx(evidence, abs=1e-7)
    np.testing.assert_allclose(found.eta, root @ whitened, atol=1e-8)
    variance = (root * np.linalg.solve(inner, root.T).T).sum(axis=1)
    np.testing.assert_allclose(found.eta_variance, variance, rtol=1e-7)


def test_a_hub_adds_little_to_the_factor():
    values, flops = {"rho": 0.5, "sigma": 0.3}, []
    for W in (slm.Weights(contiguity(2000)), with_hubs(2000, 1500)):
        model = slm.build_model("y ~ x", table(2000), W, family="poisson")
        flops.append(solved(model, values)[0].symbolic.flops)
    assert flops[1] < 2 * flops[0]


@pytest.mark.parametrize("style", ["row", "binary"])
@pytest.mark.parametrize("shares", [(0.0, 0.0), (1e-9, 0.5), (0.95, -0.6)])
def test_variances_match_the_dense_inverse(style, shares):
    W = with_hubs(260, 200, style)
    weights = np.random.default_rng(0).uniform(0.5, 2, W.n)
    field, shape = Autoregressive("SAC", W, W, weights), np.array(shares) * W.rho_bounds[1]
    A, B = (np.eye(W.n) - value * W.sparse.toarray() for value in shape)
    precision = (B @ A).T @ np.diag(weights) @ B @ A
    found = field.variances(field.precision(), shape)
    np.testing.assert_allclose(found, np.diag(np.linalg.inv(precision)), rtol=1e-8)
    np.testing.assert_allclose(field.precision().diagonal(shape), np.diag(precision))


@pytest.mark.parametrize("kind", ["slm", "sac"])
def test_maximum_likelihood_has_the_errors_of_the_dense_product(kind):
    data, W = table(400).rename(columns={"x": "a"}).assign(w=1.0, o=0.0), with_hubs(400, 300)
    assert_equals_dense_likelihood(
        slm.build_model("y ~ a", data, W, kind, case_weights="w", offset="o")
    )
