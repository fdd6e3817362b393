"""The Japanese pines by dense algebra, where a sampler moves too slowly to be the judge.

On a grid of the range and sigma, the cells' predictors have a dense prior covariance. Importance
sampling about its Laplace approximation gives the evidence and the intercept's moments.
"""

from argparse import Namespace

import numpy as np
import pymc as pm
from scipy import linalg, special

import pymc_slm as slm
from pymc_slm.model.design import design_of
from pymc_slm.numerics.fields import MeshField
from validation import pages
from validation.points.nuts import pines

RANGE, SIGMA = "range_matern_x_y", "sigma_matern_x_y"
LEVEL_SD, DRAWS = 5.0, 400  # the default prior of the intercept


def given_theta(
    covariance: np.ndarray, level: float, y: np.ndarray, offset: np.ndarray, z: np.ndarray
) -> tuple[float, float, float]:
    """The log evidence, and the intercept's first two moments."""
    values, vectors = linalg.eigh(covariance)
    kept = values > 1e-10 * values[-1]
    A = np.column_stack([np.full(len(y), LEVEL_SD), vectors[:, kept] * np.sqrt(values[kept])])
    u = np.zeros(A.shape[1])
    for _ in range(50):
        mean = np.exp(offset + level + A @ u)
        root = linalg.cholesky(np.eye(len(u)) + A.T * mean @ A)
        step = linalg.cho_solve((root, False), A.T @ (y - mean) - u)
        u += step / max(1, np.abs(A @ step).max())
        if np.abs(step).max() < 1e-4:
            break
    z = np.hstack([z[: len(u)], -z[: len(u)]])
    draws = u[:, None] + linalg.solve_triangular(root, z)
    eta = (offset + level)[:, None] + A @ draws
    logs = y @ eta - np.exp(eta).sum(axis=0) + ((z**2).sum(axis=0) - (draws**2).sum(axis=0)) / 2
    weights, intercept = special.softmax(logs), level + LEVEL_SD * draws[0]
    evidence = special.logsumexp(logs) - np.log(np.diag(root)).sum()
    return evidence, weights @ intercept, weights @ intercept**2


def main(options: Namespace) -> None:
    model = pines(options.data)
    design = design_of(model)
    term, response = design.effects[0], design.response
    field, A = term.field, term.projector.toarray()
    assert isinstance(field, MeshField)
    level = design.family.centre_and_unit(response)[0]
    z = np.random.default_rng(0).standard_normal((len(A) + 1, DRAWS))
    logs = {RANGE: np.linspace(-4.5, 10.5, 26), SIGMA: np.linspace(-9.2, 2.4, 30)}
    found = []
    for range_ in np.exp(logs[RANGE]):
        # In factors, since the precision itself is nearly singular at a long range.
        kappa2 = 8 / range_**2
        root = linalg.solve(kappa2 * np.diag(field.mass) + field.stiffness.toarray(), A.T).T
        unit = 4 * np.pi * kappa2 * (root * field.noise) @ root.T
        given = level, response.y, response.shift, z
        found.append([given_theta(np.exp(2 * t) * unit, *given) for t in logs[SIGMA]])
    evidence, first, second = np.moveaxis(found, 2, 0)
    priors = [pm.logp(model[name], np.exp(t)).eval() + t for name, t in logs.items()]
    weights = special.softmax(evidence + np.add.outer(*priors))

    result = slm.fit(model, random_seed=0, progressbar=False)
    mean = (weights * first).sum()
    ours = slm.summary(result).loc["beta[Intercept]"]
    rows = {"intercept": (mean, np.sqrt((weights * second).sum() - mean**2), *ours[:2])}
    for (name, t), own in zip(
        logs.items(), (weights.sum(axis=1), weights.sum(axis=0)), strict=True
    ):
        draws = np.log(result["posterior"][name].values)
        rows[f"log {name}"] = (
            t @ own,
            np.sqrt(t**2 @ own - (t @ own) ** 2),
            draws.mean(),
            draws.std(),
        )
    columns = ["Parameter", "Dense mean", "Dense sd", "INLA's mean", "INLA's sd"]
    cells = ([name, *map("{:.3f}".format, row)] for name, row in rows.items())
    pages.write("points.md", columns, cells)
