"""Three Gaussian responses on one small map, and dense algebra for what ties them."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scipy.linalg import block_diag

import pymc_slm as slm
from tests.families.regions import DENSE, EYE, N, W

RNG = np.random.default_rng(1)
_COMMON = np.linalg.solve(EYE - 0.7 * DENSE, RNG.normal(size=N))
TABLES = {}
for _name, _loading in zip("abc", (1.0, -0.8, 0.5), strict=True):
    _x = RNG.normal(size=N)
    _y = 1 + _x + _loading * _COMMON + 0.7 * RNG.normal(size=N)
    TABLES[_name] = pd.DataFrame({"id": np.arange(N), "x": _x, "y": _y, "g": np.arange(N) % 5})
    TABLES[_name]["w"] = RNG.uniform(0.5, 2, N)
R = np.array([[1, -0.6, 0.3], [-0.6, 1, 0.2], [0.3, 0.2, 1]])
BETA_SD = 2.0
_LINKS = 1.0 * (DENSE > 0)
_ICAR = np.linalg.pinv(np.diag(_LINKS.sum(axis=1)) - _LINKS)
ICAR = _ICAR / stats.gmean(np.diag(_ICAR))


def build(name, formula="y ~ x", kind="none", priors=(), table=None, **arguments):
    """Each table is in an order of its own."""
    table = (TABLES[name] if table is None else table).sample(frac=1, random_state=ord(name))
    priors = {"beta": pm.Normal.dist(0, BETA_SD)} | dict(priors)
    if kind != "none":
        arguments.setdefault("id", "id")
    return slm.build_model(formula, table, W, kind, priors=priors, **arguments)


def columns(name):
    return np.column_stack([np.ones(N), TABLES[name].x])


def of_coefficients(names):
    return BETA_SD**2 * block_diag(*(columns(name) @ columns(name).T for name in names))


def stacked(names):
    return np.concatenate([TABLES[name].y for name in names])


def log_density(y, covariance):
    return stats.multivariate_normal(cov=covariance).logpdf(y)


def given(covariance, y, rows, known):
    """The mean and sd of these rows, given those."""
    slopes = np.linalg.solve(covariance[np.ix_(known, known)], covariance[np.ix_(known, rows)]).T
    left = covariance[np.ix_(rows, rows)] - slopes @ covariance[np.ix_(known, rows)]
    return slopes @ y[known], np.sqrt(np.diag(left))


def equations(kinds, **arguments):
    """Models with fixed parameters, and the covariance of y under the correlations R."""
    models, filters, means, sds = {}, [], [], []
    for k, (name, kind) in enumerate(zip("abc", kinds, strict=False)):
        rho, lam = (0.5 - 0.4 * k) * (kind in ("slm", "sdm", "sac")), 0.3 * (kind in ("sem", "sac"))
        priors = {n: v for n, v in {"rho": rho, "lam": lam, "sigma": 0.8 + 0.3 * k}.items() if v}
        X = columns(name)
        if kind == "sdm":
            priors["gamma"], X = pm.Normal.dist(0, BETA_SD), np.column_stack([X, DENSE @ X[:, 1]])
        models[name] = build(name, kind=kind, priors=priors, **arguments)
        lag = np.linalg.inv(EYE - rho * DENSE)
        weights = TABLES[name].w.to_numpy() if "case_weights" in arguments else 1
        filters.append(lag @ np.linalg.inv(EYE - lam * DENSE) / np.sqrt(weights))
        means.append(BETA_SD * lag @ X)
        sds.append(priors["sigma"])
    size, F, M = len(kinds), block_diag(*filters), block_diag(*means)
    return models, F @ np.kron(R[:size, :size] * np.outer(sds, sds), EYE) @ F.T + M @ M.T
