"""The default fit against the same fit with the exact, dense precision in the field's place."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from unittest import mock

import numpy as np
import xarray as xr
from scipy.linalg import cho_factor, lapack
from scipy.special import ndtr

import pymc_slm as slm
from pymc_slm.model.reading import meshes
from pymc_slm.numerics.fields import SiteField
from pymc_slm.results import marginal_of
from validation.fields.cases import NOISE, Case, fitted, form_of, simulated
from validation.points.dense import correlation


def _blocks(field: SiteField) -> list[np.ndarray]:
    return [np.flatnonzero(field.group == own) for own in np.unique(field.group)]


def _pattern(field: SiteField) -> tuple[np.ndarray, ...]:
    return tuple(np.hstack([own[np.array(np.tril_indices(len(own)))] for own in _blocks(field)]))


@lru_cache(64)
def _exact(field: SiteField, *shape: float) -> tuple[np.ndarray, np.ndarray]:
    points, entries, total = field.points * field.diagonal, [], np.zeros(1)
    if len(shape) > 1:
        c, (a, b) = np.hypot(1, np.hypot(*shape[1:])), shape[1:]
        points = points @ np.linalg.cholesky(np.linalg.inv([[c + a, b], [b, c - a]]))
    for own in _blocks(field):
        covariance = correlation(points[own], points[own], shape[0]) + 1e-8 * np.eye(len(own))
        root = cho_factor(covariance, lower=True)[0]
        entries.append(lapack.dpotri(root, lower=True)[0][np.tril_indices(len(own))])
        total -= 2 * np.log(root.diagonal()).sum()
    return np.concatenate(entries), total


@contextmanager
def exact_precision() -> Iterator[None]:
    methods = {
        "pattern": property(_pattern),
        "_entries": lambda *given: _exact(*given)[0],
        "_log_determinant": lambda *given: _exact(*given)[1],
    }
    with (
        mock.patch.multiple(SiteField, **methods),
        mock.patch.object(meshes, "_FEW_SITES", np.inf),
        mock.patch("pymc_slm.model.reading.forms.operations", return_value=0.0),
    ):
        yield
    _exact.cache_clear()


def _moments(result: xr.DataTree, names: list[str]) -> np.ndarray:
    """A positive parameter has the middle and half the width of its central 68%, in logs."""
    if names[0] in ("eta", "beta"):
        return np.array([(own := marginal_of(result, names[0])).mean, own.sd])
    ends = np.log([marginal_of(result, name).quantile(ndtr([-1, 1]))[0] for name in names])
    return np.array([ends.mean(axis=1), np.ptp(ends, axis=1) / 2])


def gaps(case: Case) -> dict:
    """Beyond 3,000 rows the hyperparameters are fixed at the truth, for the dense model's sake."""
    data, priors = simulated(case, 0)[0], {}
    if case.rows > 3000:
        priors = {"range_matern_x_y": case.range, "sigma_matern_x_y": 1.0}
        priors |= {"sigma_noise": NOISE} if case.family == "gaussian" else {}
    ours = fitted(case, data, priors=priors)
    with exact_precision():
        theirs = fitted(case, data, priors=priors)
    design = slm.model_of(ours).design
    names = [n for n in design.parameters if n not in design.fixed and not n.startswith("angle")]
    found = {"form": form_of(slm.model_of(ours))}
    for title, own in (("parameters", names), ("beta", ["beta"]), ("eta", ["eta"])):
        if own:
            (mean, sd), (exact, exact_sd) = _moments(ours, own), _moments(theirs, own)
            found[title] = [max(abs(mean - exact) / exact_sd), max(abs(sd / exact_sd - 1))]
    return found


DENSE = [
    Case("gaussian", 100, 0.05),
    Case("gaussian", 100, 1),
    Case("logit", 100, 0.3),
    Case("gaussian", 400, 0.05),
    Case("gaussian", 2000, 0.15, "yearly"),
    Case("gaussian", 250, 0.3, "stretched"),
    Case("logit", 400, 0.3),
    Case("logit", 3100, 1),
    Case("poisson", 400, 1),
    Case("poisson", 400, 0.3, "both"),
    Case("poisson", 300, 0.15, "globe"),
    Case("tweedie", 1000, 0.3, "yearly"),
]
