"""Simulated data for every family, on 100 areas and on 1,000.

A case's seed is the checksum of its name, so none was chosen for its result.
"""

import zlib
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from scipy import sparse
from scipy.spatial import Delaunay, KDTree
from scipy.special import expit, ndtr

import pymc_slm as slm

SIZES = (100, 1000)


class Region:
    """Random points with Delaunay neighbours, two covariates, and fields drawn on them."""

    def __init__(self, name: str, n: int) -> None:
        self.n, self.rng = n, np.random.default_rng(zlib.crc32(name.encode()))
        self.points = self.rng.random((n, 2))
        starts, neighbours = Delaunay(self.points).vertex_neighbor_vertices
        self.links = sparse.csr_array((np.ones(len(neighbours)), neighbours, starts), (n, n))
        self.W = slm.Weights(self.links)
        self.a, self.b = self.rng.standard_normal(n), 1.0 * (self.rng.random(n) < 0.4)

    def nearest(self, k: int) -> slm.Weights:
        neighbours = KDTree(self.points).query(self.points, k + 1)[1][:, 1:]
        return slm.Weights(dict(enumerate(neighbours.tolist())))

    def mean(self, level: float, slope: float = 0.5) -> np.ndarray:
        return level + slope * (self.a - self.b)

    def noise(self, sd: float) -> np.ndarray:
        return self.rng.normal(0, sd, self.n)

    def spread(self, values: np.ndarray, rho: float, W: slm.Weights | None = None) -> np.ndarray:
        matrix = (self.W if W is None else W).sparse.toarray()
        return np.linalg.solve(np.eye(self.n) - rho * matrix, values)

    def leroux(self, lam: float, sd: float) -> np.ndarray:
        laplacian = np.diag(self.links.sum(axis=1)) - self.links.toarray()
        root = np.linalg.cholesky((1 - lam) * np.eye(self.n) + lam * laplacian)
        values = np.linalg.solve(root.T, self.noise(sd))
        return values - values.mean()

    def model(self, y: np.ndarray, kind: str, family: str, **options) -> pm.Model:
        table = pd.DataFrame({"y": y.astype(float), "a": self.a, "b": self.b})
        return slm.build_model("y ~ a + b", table, self.W, kind, family, **options)

    def regression(self):
        """X @ beta, for a model written by hand."""
        X = np.column_stack([np.ones(self.n), self.a, self.b])
        return X @ pm.Normal("beta", 0, 2.5, shape=3)


def gaussian_leroux(r: Region) -> pm.Model:
    return r.model(r.mean(1) + r.leroux(0.9, 1) + r.noise(0.5), "leroux", "gaussian")


def gaussian_known_noise_slm(r: Region) -> pm.Model:
    error = r.rng.uniform(0.2, 1.0, r.n)
    y = r.spread(r.mean(1) + r.noise(0.7), 0.5) + error * r.noise(1)
    with pm.Model() as model:
        rho, sigma = pm.Uniform("rho", -1, 1), pm.HalfNormal("sigma")
        x = slm.SpatialLag("field", mu=r.regression(), rho=rho, sigma=sigma, W=r.W)
        pm.Normal("y", x, error, observed=y)
    return model


def probit_slm(r: Region) -> pm.Model:
    eta = r.spread(r.mean(0.3, 1) + r.noise(1), 0.5)
    return r.model(r.rng.binomial(1, ndtr(eta)), "slm", "probit")


def logit_rare_sem(r: Region) -> pm.Model:
    eta = r.mean(-3, 0.8) + r.spread(r.noise(1), 0.5)
    return r.model(r.rng.binomial(1, expit(eta)), "sem", "logit")


def logit_trials_sac(r: Region) -> pm.Model:
    trials, M = r.rng.integers(2, 30, r.n), r.nearest(3)
    eta = r.spread(r.mean(-0.3) + r.spread(r.noise(0.6), 0.3, M), 0.4)
    return r.model(r.rng.binomial(trials, expit(eta)), "sac", "logit", trials=trials, M=M)


def cloglog_sem(r: Region) -> pm.Model:
    eta = r.mean(-1) + r.spread(r.noise(0.7), 0.6)
    y = r.rng.binomial(1, -np.expm1(-np.exp(eta)))
    with pm.Model() as model:
        lam = pm.Uniform("lam", -1, 1)
        x = slm.SpatialError("field", mu=r.regression(), lam=lam, sigma=0.7, W=r.W)
        pm.Bernoulli("y", 1 - pm.math.exp(-pm.math.exp(x)), observed=y)
    return model


def poisson_sdm(r: Region) -> pm.Model:
    eta = r.spread(r.mean(0.8, 0.4) + 0.3 * (r.W.sparse @ r.a) + r.noise(0.4), 0.5)
    return r.model(r.rng.poisson(np.exp(eta)), "sdm", "poisson")


def poisson_small_bym2(r: Region) -> pm.Model:
    offset = np.log(r.rng.gamma(3, 0.2, r.n))
    eta = r.mean(0, 0.3) + r.leroux(0.99, 0.8) + r.noise(0.3)
    return r.model(r.rng.poisson(np.exp(eta + offset)), "bym2", "poisson", offset=offset)


def negative_binomial_slm(r: Region) -> pm.Model:
    mean = np.exp(r.spread(r.mean(0.6, 0.4) + r.noise(0.4), 0.5))
    return r.model(r.rng.negative_binomial(4, 4 / (4 + mean)), "slm", "negative_binomial")


def student_t_sem(r: Region) -> pm.Model:
    y = r.mean(1) + r.spread(r.noise(0.5), 0.7) + 0.5 * r.rng.standard_t(4, r.n)
    return r.model(y, "sem", "student_t")


def threshold_probit_sdm(r: Region) -> pm.Model:
    eta = r.spread(r.mean(0.2, 0.8) + 0.4 * (r.W.sparse @ r.a) + r.noise(1), 0.4)
    return r.model(eta > 0, "sdm", "threshold_probit")


def censored_slm(r: Region) -> pm.Model:
    y = r.spread(r.mean(0.6, 1) + r.noise(1), 0.5)
    return r.model(np.where(y > 0, y, np.nan), "slm", "gaussian", censoring=(None, 0.0))


def gamma_leroux(r: Region) -> pm.Model:
    y = r.rng.gamma(3, np.exp(r.mean(1) + r.leroux(0.9, 0.8)) / 3)
    with pm.Model() as model:
        lam, sigma = pm.Uniform("lam", 0, 1), pm.HalfNormal("sigma")
        shape = pm.LogNormal("shape", 1, 0.5)
        x = slm.Leroux("field", mu=r.regression(), lam=lam, sigma=sigma, W=r.W)
        pm.Gamma("y", shape, shape / pm.math.exp(x), observed=y)
    return model


def zero_inflated_icar(r: Region) -> pm.Model:
    counts = r.rng.poisson(np.exp(r.mean(1.2, 0.4) + r.leroux(0.99, 0.6)))
    y = counts * (r.rng.random(r.n) < 0.75)
    with pm.Model() as model:
        psi, sigma = pm.Beta("psi", 2, 2), pm.HalfNormal("sigma")
        x = r.regression() + slm.ICAR("field", sigma=sigma, W=r.W)
        pm.ZeroInflatedPoisson("y", psi=psi, mu=pm.math.exp(x), observed=y)
    return model


RECIPES = (
    gaussian_leroux,
    gaussian_known_noise_slm,
    probit_slm,
    logit_rare_sem,
    logit_trials_sac,
    cloglog_sem,
    poisson_sdm,
    poisson_small_bym2,
    negative_binomial_slm,
    student_t_sem,
    threshold_probit_sdm,
    censored_slm,
    gamma_leroux,
    zero_inflated_icar,
)


def _build(recipe: Callable[[Region], pm.Model], name: str, n: int) -> pm.Model:
    return recipe(Region(name, n))


def simulated_cases() -> dict[str, Callable[[], pm.Model]]:
    named = [(recipe, f"{recipe.__name__}_{n}", n) for n in SIZES for recipe in RECIPES]
    return {name: partial(_build, recipe, name, n) for recipe, name, n in named}
