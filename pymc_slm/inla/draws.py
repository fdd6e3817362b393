"""Draws of the latent vector about its mean, at one theta."""

import numpy as np
from scipy.special import ndtri

from pymc_slm.inla.system import Gaussian

# Numbers in one batch of draws: few enough to stay in the cache.
_NUMBERS_AT_ONCE = 250_000


def balanced_normals(
    t: np.ndarray, count: int, rng: np.random.Generator, spread: bool = False
) -> np.ndarray:
    """Normals with exactly zero mean, unit covariance, and no correlation with t.

    This removes most of the Monte Carlo error from whatever is computed from the draws. `spread`
    evens out their higher moments too, on which whatever passes through a link depends.
    """
    if count == 0 or len(t) < 10 * (count + t.shape[1]):
        return rng.standard_normal((len(t), count))
    z = _spread_normals(len(t), count, rng) if spread else rng.standard_normal((len(t), count))
    known = np.column_stack([np.ones(len(t)), t - t.mean(axis=0)])
    z -= known @ (np.linalg.pinv(known.T @ known, hermitian=True) @ (known.T @ z))
    return z @ np.linalg.inv(np.linalg.cholesky(z.T @ z / len(t))).T


def _spread_normals(draws: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Scrambled Sobol points, so ordered that every run of them is itself evenly spread."""
    from scipy.stats import qmc  # slow to import, and a Gaussian fit does without

    points = qmc.Sobol(count + 1, rng=rng).random_base2((draws - 1).bit_length())[:draws]
    return ndtri(points[np.argsort(points[:, 0]), 1:].clip(2.0**-31))


def fill_draws(
    out: np.ndarray,
    gaussian: Gaussian,
    third: np.ndarray | None,
    drawn: np.ndarray,
    leading: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Fill `out` with centred draws of the unknowns `drawn`. `leading` has the border's normals."""
    layout = gaussian.problem.system.layout
    if not out.size:
        return
    if layout.inner > 2000 and len(drawn) < min(200, len(out) // 2 + 20):
        out[:] = _from_covariance(gaussian, drawn, leading, rng)
        return
    step = max(16, _NUMBERS_AT_ONCE // layout.size)
    for start in range(0, len(out), step):
        some = leading[start : start + step]
        u = gaussian.factor.draw(
            np.vstack([rng.standard_normal((layout.inner, len(some))), some.T])
        )
        if third is not None:
            u += _skewing(gaussian, third, u)
        out[start : start + step] = u[drawn].T


def _from_covariance(
    gaussian: Gaussian, drawn: np.ndarray, leading: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For a few values of a large system, their covariance is cheaper than whole draws."""
    layout = gaussian.problem.system.layout
    inner = drawn < layout.inner
    wanted = np.concatenate([np.arange(layout.inner, layout.size), drawn[inner]])
    unit = np.zeros((layout.size, len(wanted)))
    unit[wanted, np.arange(len(wanted))] = 1
    covariance = gaussian.factor.solve(unit)[wanted]
    # Constraints can make it singular, hence the slightly raised diagonal.
    root = np.linalg.cholesky(covariance + np.diag(1e-11 * np.diag(covariance)))
    draws = np.hstack([leading, rng.standard_normal((len(leading), inner.sum()))]) @ root.T
    return draws[:, np.where(inner, layout.border + np.cumsum(inner) - 1, drawn - layout.inner)]


def _skewing(gaussian: Gaussian, third: np.ndarray, u: np.ndarray) -> np.ndarray:
    """A quadratic term that gives Gaussian draws the sites' third cumulants.

    It is the Cornish-Fisher term of each site, spread through the covariance, so it keeps the
    means and the constraints. Its linear part takes back the variance that it adds.
    """
    sd = np.sqrt(gaussian.eta_variance)[:, None]
    skew = np.clip(third[:, None] * sd**3, -1.5, 1.5)
    z = gaussian.problem.predictor.times(u) / sd
    push = ((z - skew / 6) * z - 1) * (skew / 6 / sd)
    return gaussian.factor.solve(gaussian.problem.pull(push))
