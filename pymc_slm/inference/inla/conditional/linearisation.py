"""Expectation propagation for regions, whose predictor z = log sum exp(eta) is not linear.

Each z is replaced by its regression on the latent vector under the approximation itself, plus
noise with the covariance that the regression leaves: posterior linearisation
(García-Fernández et al., 2015). So z keeps the mean and the variance that the cells' spread within
its region gives it. The expectations are over pairs of opposite draws from fixed normals, which
makes them smooth in theta.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import sparse

from pymc_slm.inference.inla.conditional.draws import batches
from pymc_slm.inference.inla.conditional.propagation import propagate
from pymc_slm.inference.inla.conditional.rows import Evaluated
from pymc_slm.inference.inla.conditional.sites import Approximation, Terms
from pymc_slm.inference.inla.conditional.system import Gaussian, Problem, System
from pymc_slm.inference.lgm import Point

# Pairs of draws: within these limits, as many as keep the cells' values to so many numbers.
_PAIRS, _NUMBERS = (32, 128), 4_000_000
# The summed squared change of the regions' rows, in predictive sds, at which rounds end.
_CHANGE, _MOST_ROUNDS = 2e-4, 60
# The rounds that are extrapolated from (Anderson, 1965), and the draws that measure a change.
_MEMORY, _PROBES = 5, 16


def pair_count(system: System) -> int:
    return int(np.clip(_NUMBERS // max(system.cell_count, 1), *_PAIRS))


@lru_cache(1)
def _normals(size: int, count: int) -> np.ndarray:
    z = np.random.default_rng(0).standard_normal((size, count))
    return z / np.sqrt((z * z).mean(axis=1, keepdims=True))


class _Lines:
    """The regions' rows of the predictor as one vector, which can be averaged."""

    def __init__(self, problem: Problem) -> None:
        self._problem, system = problem, problem.system
        rows, width = system.is_region, system.layout.border
        self._own = np.concatenate([rows[system.predictor.row], rows.repeat(width), rows])

    def of(self, rows: Evaluated) -> np.ndarray:
        return _flat(rows)[self._own]

    def rows(self, lines: np.ndarray | float, others: bool = False) -> Evaluated:
        """The other rows are those of the predictor, or zeros."""
        like = self._problem.predictor
        flat = _flat(like) * others
        flat[self._own] = lines
        data, border, offset = np.split(flat, np.cumsum([like.inner.nnz, like.border.size]))
        inner = sparse.csr_array((data, like.inner.indices, like.inner.indptr), like.inner.shape)
        return Evaluated(inner, border.reshape(like.border.shape), offset)

    def problem(self, lines: np.ndarray) -> Problem:
        return self._problem.with_predictor(self.rows(lines, others=True))

    def regressed(self, mean: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Under the draws mean +- noise. The slope of a Gaussian regression is the mean slope."""
        out, count = self.rows(0.0), noise.shape[1]
        for each, cells in zip(self._problem.system.cells, self._problem.cells, strict=True):
            centre, slopes = cells.value(mean)[:, None], np.zeros(len(cells.offset))
            z = np.empty((2, len(out.offset[each.own]), count))
            for some in batches(len(centre), count):
                gap = cells.times(noise[:, some])
                for side, moved in zip(z, (np.add, np.subtract), strict=True):
                    side[:, some], pull = each.mixing.with_pull(moved(centre, gap))
                    slopes += pull(1.0) @ np.full(gap.shape[1], 0.5 / count)
            each.add(out, cells, slopes)
            own = out.take(np.arange(len(out.offset))[each.own])
            level, linear = z.mean(axis=(0, 2)), own.times(noise)
            out.offset[each.own] = level - own.times(mean)
            each.add_departures(out, np.hstack([z[0] - linear, z[1] + linear]) - level[:, None])
        if not np.isfinite(lines := self.of(out)).all():
            raise np.linalg.LinAlgError("The sum of a region's cells overflows.")
        return lines


def _flat(rows: Evaluated) -> np.ndarray:
    return np.concatenate([rows.inner.data, rows.border.ravel(), rows.offset])


def _noise(gaussian: Gaussian) -> np.ndarray:
    return gaussian.factor.draw(_normals(len(gaussian.mean), pair_count(gaussian.problem.system)))


def _gain(found: Approximation, change: Evaluated) -> float:
    """In log evidence, to first order, if the predictor changed by so much."""
    (precision, linear), gaussian = found.sites, found.gaussian
    along = (linear - precision * gaussian.eta) @ change.value(gaussian.mean)
    return float(along - precision @ gaussian.eta_covariance(change))


def propagate_any(
    problem: Problem,
    terms: Terms,
    start: np.ndarray | None,
    slack: float = 0.0,
    polish: bool = False,
) -> Approximation:
    """`propagate`, in turn with linearising any regions. A warm start then ends in their rows."""
    if not problem.system.cells:
        return propagate(problem, terms, start, slack, polish)
    space, size = _Lines(problem), problem.system.layout.size
    if start is None:
        sites, lines = None, space.regressed(np.zeros(size), np.zeros((size, 1)))
    else:
        sites, lines = np.split(start, [2 * problem.system.eta.size])
        sites = sites.reshape(2, -1)
    tolerance = max(_CHANGE * max(1.0, problem.system.is_region.sum() / 50), slack / 10)
    history: list[tuple[np.ndarray, np.ndarray]] = []
    damping, least = 1.0, np.inf
    for _ in range(_MOST_ROUNDS):
        found = propagate(space.problem(lines), terms, sites, slack, polish)
        gaussian, sites, precision = found.gaussian, found.next_sites, found.sites[0]
        wanted = space.regressed(gaussian.mean, noise := _noise(gaussian))
        history = [*history[1 - _MEMORY :], (lines, wanted - lines)]
        scale = np.sqrt(abs(precision * (1 - precision * gaussian.eta_variance)) / _PROBES)
        probes = gaussian.mean[:, None] + noise[:, :_PROBES]
        changes = [space.rows(step) for _, step in history]
        sizes = np.array([(scale * (c.times(probes).T + c.offset)).ravel() for c in changes])
        if (mismatch := sizes[-1] @ sizes[-1]) < tolerance:
            break
        if mismatch > 2 * least:
            history, sizes, damping = history[-1:], sizes[-1:], max(damping / 2, 0.2)
        least = mismatch if len(history) == 1 else min(least, mismatch)
        shares = np.linalg.lstsq((sizes[-1] - sizes[:-1]).T, sizes[-1], 1e-6)[0]
        lines = np.append(shares, 1 - shares.sum()) @ [x + damping * step for x, step in history]
    gain = _gain(found, changes[-1]) if mismatch < 1000 * tolerance else np.nan
    return found._replace(
        log_evidence=lambda: found.log_evidence() + gain,
        next_sites=np.append(found.next_sites, wanted),
        converged=found.converged and bool(mismatch < 10 * tolerance),
    )


def gain_of_lines(found: Approximation) -> Callable[[Point], float]:
    """The evidence is not stationary in the rows: what their move to a nearby theta adds to it."""
    problem = found.gaussian.problem
    lines, here = _Lines(problem).of(problem.predictor), found.next_sites[found.sites.size :]

    def gain(point: Point) -> float:
        space = _Lines(Problem(problem.system, point))
        gaussian = space.problem(lines).gaussian(found.sites)
        return _gain(found, space.rows(space.regressed(gaussian.mean, _noise(gaussian)) - here))

    return gain
