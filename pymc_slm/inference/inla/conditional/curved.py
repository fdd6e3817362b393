"""The remainder of a model with regions, in which their predictors are the exact sums.

A large count holds a region's cells to a thin curved sheet, which Gaussian draws miss. So they are
first placed on it, and Hamiltonian steps go on from there. The departures are integrated out of
the sites, and only move along.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pymc_slm.inference.inla.conditional.hamiltonian import LARGEST_KICK, Remainder
from pymc_slm.inference.inla.conditional.sites import Approximation, Terms
from pymc_slm.numerics.mixing import Pull

# A draw is placed after a move in which no region was off by more than so many sds of its own data.
_SETTLED, _MOST_MOVES, _SHARES = 1.0, 25, (1.0, 0.8, 0.6, 0.4, 0.2)
# The limits of a move: as a multiple of what is left to do, and on the scale of the link.
_STEPS, _LONGEST_MOVE = (0.25, 8.0), 2.0


def remainder_of(found: Approximation) -> Remainder:
    return Curved(found) if found.gaussian.problem.system.cells else Remainder(found)


class Curved(Remainder):
    def __init__(self, found: Approximation) -> None:
        from scipy.sparse.linalg import splu

        self.gaussian = gaussian = found.gaussian
        problem, system = gaussian.problem, gaussian.problem.system
        self._terms, self._carry = Terms(problem), 0.0
        self._cells = list(zip(system.cells, problem.cells, strict=True))
        self._centres = [cells.value(gaussian.mean)[:, None] for cells in problem.cells]
        self._is_region = system.is_region[:, None]
        whole, is_departure = problem.predictor, np.zeros(system.layout.inner, dtype=bool)
        for each in system.cells:
            is_departure[each.departures] = True
        inner = whole.inner.copy()
        inner.data[is_departure[inner.indices]] = 0
        self._rows = replace(whole, inner=inner)
        self._eta = self._rows.value(gaussian.mean)[:, None]
        self._precision, linear = found.sites[:, :, None]
        self._slope = linear - self._precision * gaussian.eta[:, None]
        root = whole.inner[:, np.flatnonzero(is_departure)]
        self._weighted = sparse.csr_array(root * self._precision)
        self._departures = splu(
            sparse.csc_array(sparse.eye_array(root.shape[1]) + root.T @ self._weighted)
        )
        self.placing_error = float(np.sqrt((root.data**2).sum() / root.shape[1]))  # as against NUTS
        self._strongest = LARGEST_KICK / np.sqrt(gaussian.eta_variance)[:, None]
        self._tightness = self._precision * self._is_region
        self._tight = problem.with_predictor(self._rows).gaussian(found.sites).factor
        self.width = max(len(gaussian.mean), len(self._eta), system.cell_count)

    def _exact(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[Pull]]:
        """The linear predictors' offsets from their means, and the true predictors."""
        gap, pulls = self._rows.times(x), []
        eta = gap + self._eta
        for (each, cells), centre in zip(self._cells, self._centres, strict=True):
            values = cells.times(x)
            values += centre
            eta[each.own], pull = each.mixing.with_pull(values)
            pulls.append(pull)
        return gap, eta, pulls

    def _restoring(self, gap: np.ndarray) -> np.ndarray:
        """The sites' precision, once the departures are integrated out, times these offsets."""
        return self._precision * gap - self._weighted @ self._departures.solve(
            self._weighted.T @ gap
        )

    def _curvature(self, pulls: list[Pull], force: np.ndarray) -> np.ndarray:
        """What forces on the true predictors do beyond the same on the linear ones."""
        pairs = zip(self._cells, pulls, strict=True)
        total = sum(cells.pull(pull(force[each.own])) for (each, cells), pull in pairs)
        return np.nan_to_num(total - self._rows.pull(force * self._is_region))

    def placed(self, x: np.ndarray) -> np.ndarray:
        """Draws of the Gaussian, moved until each region's true departure is the one drawn.

        The first move also has half the force of the sheet's curvature, which to first order
        gives the cells their spread within a region.
        """
        out, carry = x.copy(), np.broadcast_to(self._carry, x.shape)
        lost = np.arange(x.shape[1])
        # A far draw may have no such place along the sites' pull, and starts again from nearer.
        for share in _SHARES:
            moved, failed = self._settled(share * x[:, lost] + carry[:, lost])
            out[:, lost] = np.where(failed, share * x[:, lost], moved - carry[:, lost])
            if not (lost := lost[failed]).size:
                break
        return out

    def _settled(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The draws, moved in place, and which of them failed to settle."""
        gap, eta, pulls = self._exact(x)
        whole = self.gaussian.problem.predictor.times(x) + self.gaussian.eta[:, None]
        allowed, push = whole - gap - self._eta, self._curvature(pulls, self._slope) / 2
        excess, moving = eta - gap - self._eta - allowed, np.arange(x.shape[1])
        step = np.ones_like(excess)
        for _ in range(_MOST_MOVES):
            before = np.nan_to_num(excess, posinf=0, neginf=0)
            allowed += (move := (step * before).clip(-_LONGEST_MOVE, _LONGEST_MOVE))
            x[:, moving] += self._tight.solve(push - self._rows.pull(self._tightness * move))
            if not (left := (abs(self._tightness) * before**2).max(axis=0) > _SETTLED**2).any():
                return x, np.zeros(x.shape[1], dtype=bool)
            moving, allowed, before, move, step = (
                each[..., left] for each in (moving, allowed, before, move, step)
            )
            (gap, eta, _), push = self._exact(x[:, moving]), 0.0
            excess = eta - gap - self._eta - allowed
            # Each region answers mostly to its own move, so a secant gives its next step.
            secant = np.nan_to_num(move / (before - excess), nan=1.0)
            step = np.clip(secant, step / 2, 2 * step).clip(*_STEPS)
        return x, np.isin(np.arange(x.shape[1]), moving)

    def start(self, x: np.ndarray, turns: int) -> np.ndarray:
        return self.placed(x)

    def level(self, x: np.ndarray) -> np.ndarray:
        gap, eta, _ = self._exact(x + self._carry)
        of_sites = self._slope[:, 0] @ gap - (gap * self._restoring(gap)).sum(axis=0) / 2
        return self._terms.log_densities(eta.T).sum(axis=1) - of_sites

    def _impulse(self, x: np.ndarray, size: float) -> np.ndarray:
        gap, eta, pulls = self._exact(x + self._carry)
        # A region's site and its likelihood pull in different directions, so only one is limited.
        of_sites = size * (self._slope - self._restoring(gap))
        usual = np.where(self._is_region, size * self._slope, of_sites)
        force = size * self._terms.slopes(eta.T).T - usual
        force = usual + np.fmin(np.fmax(force, -self._strongest), self._strongest)
        return self._rows.pull(force - of_sites) + self._curvature(pulls, force)
