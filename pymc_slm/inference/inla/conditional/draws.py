"""Draws of the latent vector about its mean, at one theta."""

import numpy as np
from scipy.special import ndtri

from pymc_slm.inference.inla.conditional.hamiltonian import Effort, Remainder
from pymc_slm.inference.inla.conditional.rows import Layout
from pymc_slm.inference.inla.conditional.system import Gaussian

# Numbers in one batch of draws: few enough to stay in the cache.
_NUMBERS_AT_ONCE = 250_000
# A batch that is accepted less often than this takes another turn, in shorter steps.
_LEAST_CHANCE = 0.7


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


def batches(width: int, count: int) -> list[slice]:
    """Of draws that each take `width` numbers."""
    step = max(16, _NUMBERS_AT_ONCE // width)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def gaussian_noise(gaussian: Gaussian, count: int, rng: np.random.Generator) -> np.ndarray:
    """Offsets from the mean, with a column for each draw."""
    return gaussian.factor.draw(rng.standard_normal((len(gaussian.mean), count)))


def chains(
    remainder: Remainder, count: int, effort: Effort, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws that need one more turn to be from the exact posterior, and their `level`."""
    x = remainder.start(gaussian_noise(remainder.gaussian, count, rng), effort.turns)
    level = remainder.level(x)
    for _ in range(effort.turns - 1):
        velocity = gaussian_noise(remainder.gaussian, count, rng)
        x, level, _ = remainder.turn(x, level, velocity, effort.steps, rng)
    return x, level


def corrected(
    remainder: Remainder, noise: np.ndarray, effort: Effort, rng: np.random.Generator
) -> np.ndarray:
    """Draws from the exact posterior, which end near the Gaussian `noise` and keep its balance."""
    if not effort.steps:
        return remainder.placed(noise)
    count = noise.shape[1]
    x, level = chains(remainder, count, effort, rng)
    x, level, chance = remainder.turn(x, level, noise, effort.steps, rng)
    if chance < _LEAST_CHANCE:  # this theta is harder than those that set the effort
        velocity = gaussian_noise(remainder.gaussian, count, rng)
        x = remainder.turn(x, level, velocity, 3 * effort.steps, rng)[0]
    return x


def balanced_noise(gaussian: Gaussian, leading: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """As `gaussian_noise`, given a row of the border's normals for each draw."""
    inner = rng.standard_normal((gaussian.problem.system.layout.inner, len(leading)))
    return gaussian.factor.draw(np.vstack([inner, leading.T]))


def are_few(layout: Layout, drawn: np.ndarray) -> bool:
    """Whether these are a few values of a large system, such as its coefficients."""
    return layout.inner > 2000 and len(drawn) < 200


def fill_draws(
    out: np.ndarray,
    gaussian: Gaussian,
    drawn: np.ndarray,
    leading: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Fill `out` with centred draws of the unknowns `drawn`. `leading` has the border's normals."""
    if not out.size:
        return
    if are_few(gaussian.problem.system.layout, drawn) and len(drawn) < len(out) // 2 + 20:
        out[:] = _from_covariance(gaussian, drawn, leading, rng)
        return
    for some in batches(len(gaussian.mean), len(out)):
        out[some] = balanced_noise(gaussian, leading[some], rng)[drawn].T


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
