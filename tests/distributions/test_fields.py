"""Every field against dense algebra from its definition."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components

from pymc_slm.model import distributions as d
from pymc_slm.weights import Weights
from tests.graphs import PYTHON, contiguity, evaluate, nearest, random_links

SIGMA = 0.7


def definitions(n, seed, density=0.25):
    """name -> (distribution, keywords, mean, covariance), from dense algebra alone."""
    rng = np.random.default_rng(seed)
    links, eye, mu = random_links(n, seed, density), np.eye(n), rng.normal(size=n)
    degree = links.sum(axis=1)
    W, R = links / np.maximum(degree, 1)[:, None], np.diag(degree) - links
    M = nearest(n, 2, seed).toarray() / 2
    weights, inv = rng.uniform(0.5, 2, n), np.linalg.inv
    A, B = inv(eye - 0.6 * W), inv(eye + 0.4 * M)
    icar = np.linalg.pinv(R, hermitian=True, rtol=1e-10) + np.diag(degree == 0)
    component = connected_components(links)[1]
    typical = np.exp(np.bincount(component, np.log(np.diag(icar))) / np.bincount(component))
    at = np.cumsum(rng.uniform(0.2, 2, n))
    gaps, centre, steps = np.diff(at), eye - 1 / n, np.diff(eye, axis=0)
    # Walks built forwards from their independent innovations.
    walk = centre @ np.vstack([np.zeros(n - 1), np.cumsum(np.diag(np.sqrt(gaps)), axis=0)])
    turns = np.diag(np.sqrt((gaps[1:] + gaps[:-1]) / 2))
    slopes = np.vstack([np.zeros(n - 2), np.cumsum(turns, axis=0)])
    smooth = np.vstack([np.zeros(n - 2), np.cumsum(slopes * gaps[:, None], axis=0)])
    smooth = centre @ (smooth - np.outer((at - at[0]) / (at[-1] - at[0]), smooth[-1]))
    line = centre @ at / at.std() * 3 / SIGMA
    plane = rng.normal(size=(2, n))
    Z, Q = null_space(plane), steps.T @ steps
    cases = {
        "lag": (d.SpatialLag, {"rho": 0.6, "W": links}, A @ mu, A @ A.T),
        "error": (
            d.SpatialError,
            {"lam": 0.6, "W": links, "case_weights": weights},
            mu,
            A / weights @ A.T,
        ),
        "sac": (d.SAC, {"rho": 0.6, "lam": -0.4, "W": links, "M": M}, A @ mu, A @ B @ B.T @ A.T),
        "icar": (d.ICAR, {"W": links}, mu, icar),
        "scaled": (d.ICAR, {"W": links, "scale": True}, mu, icar / typical[component]),
        "leroux": (d.Leroux, {"lam": 0.8, "W": links}, mu, inv(0.2 * eye + 0.8 * R)),
        "car": (
            d.CAR,
            {"alpha": 0.9, "W": links},
            mu,
            inv(np.diag(np.maximum(degree, 1)) - 0.9 * links),
        ),
        "proper": (d.BesagProper, {"d": 0.3, "W": links}, mu, inv(0.3 * eye + R)),
        "generic1": (
            d.Generic1,
            {"beta": 0.7, "C": links},
            mu,
            inv(eye - 0.7 * links / np.linalg.eigvalsh(links)[-1]),
        ),
        "gmrf": (d.GMRF, {"structure": Q, "constraints": plane}, mu, Z @ inv(Z.T @ Q @ Z) @ Z.T),
        "null": (d.GMRF, {"structure": R}, mu, np.linalg.pinv(R, hermitian=True, rtol=1e-10)),
        "rw1": (d.RW1, {"locations": at}, mu, walk @ walk.T),
        "rw2": (
            d.RW2,
            {"locations": at, "trend_sigma": 3},
            mu,
            smooth @ smooth.T + np.outer(line, line),
        ),
    }
    return {
        name: (dist, keywords | {"mu": mu, "sigma": SIGMA}, mean, SIGMA**2 * covariance)
        for name, (dist, keywords, mean, covariance) in cases.items()
    }


def check_density(dist, mean, covariance, seed):
    values, vectors = np.linalg.eigh(covariance)
    keep = values > 1e-10 * values.max()
    z = np.random.default_rng(seed).normal(size=(3, keep.sum()))
    x = mean + z * np.sqrt(values[keep]) @ vectors[:, keep].T
    expected = -((z**2).sum(axis=1) + np.log(2 * np.pi * values[keep]).sum()) / 2
    np.testing.assert_allclose(evaluate(pm.logp(dist, x)), expected, atol=1e-7)
    np.testing.assert_allclose(evaluate(pm.logp(dist, x[0])), expected[0], atol=1e-7)


def check_draws(dist, mean, covariance):
    x = pm.draw(dist, random_seed=1, mode=PYTHON)
    sd = np.sqrt(np.diag(covariance)) + 1e-6
    assert np.abs((x.mean(axis=0) - mean) / sd).max() < 5 / np.sqrt(len(x))
    assert np.abs((np.cov(x.T) - covariance) / np.outer(sd, sd)).max() < 7 / np.sqrt(len(x))


@pytest.mark.parametrize("name", definitions(5, 0))
@settings(max_examples=4)
@given(n=st.integers(5, 14), seed=st.integers(0, 10_000))
def test_density_and_draws_follow_the_definition(name, n, seed):
    dist, keywords, mean, covariance = definitions(n, seed)[name]
    check_density(dist.dist(**keywords), mean, covariance, seed)
    check_draws(dist.dist(**keywords, size=20_000), mean, covariance)


@pytest.mark.parametrize("nu", [1, 2])
def test_matern_follows_the_definition(nu):
    cells = np.indices((3, 4)).reshape(2, -1).T
    links = np.abs(cells[:, None] - cells).sum(axis=2) == 1
    kappa2 = 8 * nu / 2.5**2
    operator = kappa2 * np.eye(12) + np.diag(links.sum(axis=1)) - links
    covariance = 4 * np.pi * nu * kappa2**nu * np.linalg.matrix_power(operator, -nu - 1) / 4
    keywords = {"range": 2.5, "tau": 4, "nrow": 3, "ncol": 4, "nu": nu}
    check_density(d.Matern2D.dist(**keywords), 0, covariance, 0)
    check_draws(d.Matern2D.dist(**keywords, size=20_000), 0, covariance)


def test_thin_plate_follows_the_definition():
    unit = np.eye(20).reshape(4, 5, 20)
    rows = [
        np.diff(unit, 2, axis=0) / SIGMA,
        np.diff(unit, 2, axis=1) / SIGMA,
        np.sqrt(2) * np.diff(np.diff(unit, axis=0), axis=1) / SIGMA,
        (unit[-1] - unit[0])[[0, -1]].mean(axis=0) / 3 * np.arange(4).std() / 2,
        (unit[:, -1] - unit[:, 0])[[0, -1]].mean(axis=0) / 4 * np.arange(5).std() / 2,
    ]
    root, Z = np.vstack([row.reshape(-1, 20) for row in rows]), null_space(np.ones((1, 20)))
    covariance = Z @ np.linalg.inv(Z.T @ root.T @ root @ Z) @ Z.T
    keywords = {"sigma": SIGMA, "nrow": 4, "ncol": 5, "trend_sigma": 2}
    check_density(d.RW2D.dist(**keywords), 0, covariance, 0)
    check_draws(d.RW2D.dist(**keywords, size=20_000), 0, covariance)


@pytest.mark.parametrize("name", ["lag", "icar"])
def test_draws_respect_a_benchmark(name):
    dist, keywords, mean, covariance = definitions(8, 3)[name]
    a = np.arange(8.0)
    gain = covariance @ a / (a @ covariance @ a)
    check_draws(
        dist.dist(**keywords, constraint=(a, 5.0), size=20_000),
        mean + gain * (5 - a @ mean),
        covariance - np.outer(gain, a @ covariance),
    )


@pytest.mark.parametrize("hinted", [False, True])
@pytest.mark.parametrize("name", ["lag", "sac", "scaled", "leroux", "rw2"])
def test_the_sampler_sees_a_normalised_gaussian_with_the_same_law(name, hinted):
    dist, keywords, mean, covariance = definitions(7, 2)[name]
    with pm.Model() as model:
        x = dist("x", **keywords, hint=(np.arange(7.0), np.arange(7.0)) if hinted else None)
    (z,), logp = model.value_vars, model.logp()
    outputs = [logp, pt.grad(logp, z), *model.replace_rvs_by_values([x])]
    function = pytensor.function([z], outputs, mode=PYTHON)
    at_zero, gradient, origin = function(np.zeros(7))
    precision = np.array([gradient - function(e)[1] for e in np.eye(7)])
    jacobian = np.array([function(e)[2] - origin for e in np.eye(7)]).T
    mode = np.linalg.solve(precision, gradient)
    log_mass = at_zero + gradient @ mode / 2 - np.linalg.slogdet(precision / 2 / np.pi)[1] / 2
    assert log_mass == pytest.approx(0, abs=1e-7)
    np.testing.assert_allclose(origin + jacobian @ mode, mean, atol=1e-7)
    np.testing.assert_allclose(
        jacobian @ np.linalg.solve(precision, jacobian.T), covariance, atol=1e-7
    )


def test_constant_data_are_compressed_without_changing_the_density():
    rng, W = np.random.default_rng(0), Weights(contiguity(60))
    X, y, w = rng.normal(size=(60, 2)), rng.normal(size=60), rng.uniform(1, 2, 60)

    def build(wrap):
        with pm.Model() as model:
            mu = pm.Normal("a") + wrap("X", X) @ pm.Normal("b", shape=2)
            rho = pm.Uniform("rho", -1, 1)
            d.SAC("y", mu=mu, rho=rho, lam=0.3, W=W, case_weights=w, observed=wrap("data", y))
        return model

    plain, shared = build(lambda name, value: value), build(pm.Data)
    point = {"a": 0.3, "b": np.array([1.0, -2]), "rho_interval__": 0.8}
    copy = cloudpickle.loads(cloudpickle.dumps(plain))
    values = [model.compile_logp(mode=PYTHON)(point) for model in (plain, shared, copy)]
    np.testing.assert_allclose(values, values[0], rtol=1e-12)
    shapes = [v.type.shape for v in pytensor.graph.ancestors([plain.logp()]) if v.owner]
    assert (60, 1) not in shapes


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_predictive_sampling_follows_new_data():
    W = Weights(contiguity(12))
    with pm.Model(coords={"area": range(12)}):
        mu = pm.Data("mu", np.zeros(12), dims="area")
        rho = pm.Uniform("rho", 0.49, 0.51)
        d.SpatialLag("y", mu=mu, rho=rho, sigma=0.01, W=W, observed=np.zeros(12), dims="area")
        pm.set_data({"mu": np.full(12, 3.0)})
        prior = pm.sample_prior_predictive(20, random_seed=0)
    assert prior["prior_predictive"]["y"].dims[-1] == "area"
    np.testing.assert_allclose(prior["prior_predictive"]["y"], 6, atol=0.25)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (lambda: {"mu": np.zeros(11)}, "one value for each of the 12"),
        (lambda: {"observed": np.zeros(11)}, "length 11"),
        (lambda: {"observed": np.full(12, -np.inf)}, "infinities"),
        (lambda: {"rho": pm.Uniform("r", 0, 1.1)}, "past its bounds"),
        (lambda: {"rho": pm.Normal("r")}, "past its bounds"),
        (lambda: {"sigma": pm.Normal("s")}, "below zero"),
        (lambda: {"sigma": 1, "tau": 1}, "not both"),
        (lambda: {"rho": np.full(12, 0.5)}, "one number"),
        (lambda: {"rho": pm.Data("r", np.full(12, 0.5))}, "one number"),
        (lambda: {"case_weights": np.zeros(12)}, "positive"),
        (lambda: {"constraint": (np.ones((2, 12)), 0)}, "redundant"),
    ],
)
def test_bad_arguments_name_their_cause(keywords, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        d.SpatialLag("y", **{"rho": 0.5, "W": contiguity(12)} | keywords())


def test_asymmetric_weights_are_refused_by_car_fields():
    with pytest.raises(ValueError, match="symmetri[sz]e"):
        d.ICAR.dist(W=nearest(20))


def test_probit_is_accurate_in_the_tails():
    from scipy.special import log_ndtr
    from scipy.stats import binom, norm

    eta = pt.as_tensor(np.array([-40.0, -9, 0, 9, 40]))
    logp = pm.logp(d.Probit.dist(eta), 1)
    np.testing.assert_allclose(evaluate(logp), log_ndtr(eta.data), rtol=1e-10)
    slope = np.exp(norm.logpdf(eta.data) - log_ndtr(eta.data))
    np.testing.assert_allclose(evaluate(pt.grad(logp.sum(), eta)), slope, rtol=1e-8)
    expected = binom.logpmf(2, 5, norm.cdf(0.3))
    assert evaluate(pm.logp(d.Probit.dist(0.3, n=5), 2)) == pytest.approx(expected)
