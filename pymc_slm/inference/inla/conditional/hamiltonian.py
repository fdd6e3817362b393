"""Markov steps that leave the exact posterior of the latent vector at one theta invariant.

That posterior is the Gaussian approximation times what the sites leave of the likelihood. Under
the Gaussian alone Hamiltonian motion is a rotation, so only the remainder needs an integrator
(Shahbaba et al., 2014). A quarter turn carries a draw to its velocity, which is a fresh Gaussian
draw, bent by the remainder. Arrays have a column for each draw, and all columns move together.
"""

from copy import copy
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.blas import drot
from scipy.special import ndtr, softmax

from pymc_slm.inference.inla.conditional.narrow import Narrow
from pymc_slm.inference.inla.conditional.sites import Approximation, Terms
from pymc_slm.numerics.likelihoods import Pooled

# A draw that starts far up a wall, such as a zero count's, would be thrown so hard that it was
# never let go. So a site may push by at most this many sds in a step. Any force is exact.
LARGEST_KICK = 2.5
# Where several turns are needed, draws start this much nearer to the mean, clear of any wall.
_SHRINKAGE = 0.7
# The share of a predictor's precision above which its site decides it, and the steps of the grid on
# which its shape is then tabulated, out to 12 sds.
_DECIDED, _STEPS = 0.5, np.linspace(-2.5, 2.5, 61)
_PUSHES, _PUSHED_SHARE = 5, 0.6


class Effort(NamedTuple):
    """Quarter turns, each followed by a Metropolis test, and the kicks in each.

    A turn with no kicks stands for draws that are only `placed`.
    """

    turns: int = 0
    steps: int = 0


@cache
def _schedule(steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The angles between kicks, and the kicks' sizes.

    At Gauss's points, a small remainder is integrated to high order (Laskar and Robutel, 2001).
    """
    places, weights = np.polynomial.legendre.leggauss(steps)
    return np.diff([-1, *places, 1]) * np.pi / 4, weights * np.pi / 4


def _rotated(x: np.ndarray, v: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """(x cos + v sin, v cos - x sin), in the place of both."""
    a, b = drot(x.ravel(), v.ravel(), np.cos(angle), np.sin(angle), overwrite_x=1, overwrite_y=1)
    return a.reshape(x.shape), b.reshape(x.shape)


class Remainder:
    """The log of the posterior over its approximation, at offsets x from the latter's mean."""

    placing_error = 0.0  # roughly, in sds, of draws that are only `placed`

    def __init__(self, found: Approximation) -> None:
        self.gaussian = gaussian = found.gaussian
        self._terms, self._rows = Terms(gaussian.problem), gaussian.problem.predictor
        self._narrow = Narrow(found, self._terms) if Narrow.suits(found, self._terms) else None
        wide = np.ones(len(gaussian.eta), dtype=bool)
        if self._narrow is not None:
            wide = ~self._narrow.rows
            self._terms, self._rows = self._terms.subset(wide), self._rows.take(wide)
        self._eta, self._precision = gaussian.eta[wide, None], found.sites[0][wide, None]
        self._slope = found.sites[1][wide, None] - self._precision * self._eta
        self._strongest = LARGEST_KICK / np.sqrt(gaussian.eta_variance)[wide, None]
        self._carry: np.ndarray | float = 0.0
        # The numbers that a step holds for each draw.
        self.width = max(len(gaussian.mean), len(self._eta))

    def carried(self, carry: np.ndarray) -> Self:
        """With the mean moved, for each draw, to where the draw's own theta puts it.

        The likelihood stays, so a value that it walls in does not follow the mean through the wall.
        """
        out = copy(self)
        out._carry = carry
        return out

    @property
    def log_concave(self) -> bool:
        return self._terms.log_concave

    def placed(self, x: np.ndarray) -> np.ndarray:
        """Gaussian draws, moved to where the posterior can be at all."""
        return x

    def start(self, x: np.ndarray, turns: int) -> np.ndarray:
        """From Gaussian draws, a start near the posterior: a few turns do not wholly forget it."""
        if self.log_concave:
            return x * _SHRINKAGE if turns > 1 else x
        # A draw takes dozens of turns to climb from a narrow peak into its heavy tail. So each
        # predictor that its own observation decides starts with that observation's shape.
        variance = self.gaussian.eta_variance
        rows = np.flatnonzero(np.abs(self._precision[:, 0] * variance) > _DECIDED)
        if not rows.size or any(isinstance(part, Pooled) for part in self._terms.parts):
            return x
        sd, gap = np.sqrt(variance), self._rows.times(x + self._carry)
        grid = 2 * np.sinh(_STEPS)[:, None] * sd
        log_density = self._terms.log_densities(self._eta.T + grid) - self._slope.T * grid
        log_density += (self._precision.T - 1 / variance) * grid * grid / 2
        mass = softmax(np.fmax(log_density[:, rows], -1e100), axis=0) * np.cosh(_STEPS)[:, None]
        cdf, apart = (mass.cumsum(axis=0) - mass / 2) / mass.sum(axis=0), 2 * np.arange(len(rows))
        levels = np.clip(ndtr(gap[rows] / sd[rows, None]), cdf[0, :, None], cdf[-1, :, None])
        moved = np.interp(levels + apart[:, None], (cdf + apart).T.ravel(), grid[:, rows].T.ravel())
        push = np.zeros_like(gap)
        # A push moves the neighbours too, and the next ones take that back.
        for _ in range(_PUSHES):
            push[rows] = _PUSHED_SHARE * (moved - gap[rows]) / variance[rows, None]
            x = x + self.gaussian.factor.solve(self._rows.pull(push))
            gap = self._rows.times(x + self._carry)
        return x

    def level(self, x: np.ndarray) -> np.ndarray:
        x = x + self._carry
        level = np.zeros(x.shape[1]) if self._narrow is None else self._narrow.level(x)
        if not self._terms.parts:
            return level
        gap = self._rows.times(x)
        of_sites = self._slope[:, 0] @ gap - self._precision[:, 0] @ (gap * gap) / 2
        return level + self._terms.log_densities((gap + self._eta).T).sum(axis=1) - of_sites

    def _impulse(self, x: np.ndarray, size: float) -> np.ndarray:
        x = x + self._carry
        if self._narrow is None:
            return self._of_wide(x, size)
        impulse = size * self._narrow.force(x)
        return impulse + self._of_wide(x, size) if self._terms.parts else impulse

    def _of_wide(self, x: np.ndarray, size: float) -> np.ndarray:
        gap = self._rows.times(x)
        force = self._terms.slopes((gap + self._eta).T).T - self._slope
        gap *= self._precision
        force += gap
        force *= size
        # Unlike `clip`, these also give a force where the likelihood has none.
        np.fmin(np.fmax(force, -self._strongest, out=force), self._strongest, out=force)
        return self._rows.pull(force)

    def turn(
        self,
        x: np.ndarray,
        level: np.ndarray,
        velocity: np.ndarray,
        steps: int,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The draws after one quarter turn, their `level`, and the chance that one moved."""
        angles, sizes = _schedule(steps)
        moved, velocity = _rotated(x.copy(), velocity.copy(), angles[0])
        kinetic = np.zeros(x.shape[1])
        for size, angle in zip(sizes, angles[1:], strict=True):
            impulse = self._impulse(moved, size)
            change = self.gaussian.factor.solve(impulse)
            # Rotations keep the Gaussian's energy, so only kicks change it.
            kinetic += np.einsum("ij,ij->j", impulse, velocity)
            kinetic += np.einsum("ij,ij->j", impulse, change) / 2
            velocity += change
            moved, velocity = _rotated(moved, velocity, angle)
        reached = self.level(moved)
        chance = np.exp(np.minimum(np.nan_to_num(reached - level - kinetic, nan=-np.inf), 0))
        stays = rng.random(len(chance)) >= chance
        moved[:, stays], reached[stays] = x[:, stays], level[stays]
        return moved, reached, float(chance.mean())
