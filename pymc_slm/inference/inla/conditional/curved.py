"""The remainder of a model with regions, in which their predictors are the exact sums.

A large count holds a region's cells to a thin curved sheet, which Gaussian draws miss. So they are
first placed on it, and Hamiltonian steps go on from there. The departures are integrated out of
the sites, and only move along.
"""

from dataclasses import replace

import numpy as np

from pymc_slm.inference.inla.conditional.hamiltonian import LARGEST_KICK, Remainder
from pymc_slm.inference.inla.conditional.sites import Approximation, Terms
from pymc_slm.numerics.mixing import Pull

# Placing ends when no region moves by more than this many sds of its own data, in the mean square.
_SETTLED, _MOST_MOVES = 0.4, 12


def remainder_of(found: Approximation) -> Remainder:
    return Curved(found) if found.gaussian.problem.system.cells else Remainder(found)


class Curved(Remainder):
    def __init__(self, found: Approximation) -> None:
        self.gaussian = gaussian = found.gaussian
        problem, system = gaussian.problem, gaussian.problem.system
        self._terms, self._carry = Terms(problem), 0.0
        self._cells = list(zip(system.cells, problem.cells, strict=True))
        self._centres = [cells.value(gaussian.mean)[:, None] for cells in problem.cells]
        self._is_region = system.is_region[:, None]
        inner, sd = problem.predictor.inner.copy(), np.zeros(len(gaussian.eta))
        for each in system.cells:
            sd[each.own], inner.data[each.departures] = inner.data[each.departures], 0
        self._rows = replace(problem.predictor, inner=inner)
        self._eta = self._rows.value(gaussian.mean)[:, None]
        self._precision, linear = (found.sites / (1 + found.sites[0] * sd**2))[:, :, None]
        self._slope = linear - self._precision * self._eta
        self._strongest = LARGEST_KICK / np.sqrt(gaussian.eta_variance)[:, None]
        self._tightness = found.sites[0][:, None] * self._is_region
        self._tight = problem.with_predictor(self._rows).gaussian(found.sites).factor
        self.width = max(len(gaussian.mean), len(sd), system.cell_count)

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
        x = x + self._carry
        gap, eta, pulls = self._exact(x)
        whole = self.gaussian.problem.predictor.times(x) + self.gaussian.eta[:, None]
        allowed, push = whole - gap - self._eta, self._curvature(pulls, self._slope) / 2
        step, last = np.ones(x.shape[1]), np.full(x.shape[1], np.inf)
        for move in range(_MOST_MOVES):
            excess = np.nan_to_num(eta - gap - self._eta - allowed, posinf=0, neginf=0)
            squares = abs(self._tightness) * excess**2
            step[squares.sum(axis=0) > last] /= 2
            allowed, last = allowed + step * excess, squares.sum(axis=0)
            x += self._tight.solve(push - self._rows.pull(self._tightness * step * excess))
            if squares.mean(axis=1).max() < _SETTLED**2 or move == _MOST_MOVES - 1:
                break
            (gap, eta, _), push = self._exact(x), 0 * push
        return x - self._carry

    def start(self, x: np.ndarray, turns: int) -> np.ndarray:
        return self.placed(x)

    def level(self, x: np.ndarray) -> np.ndarray:
        gap, eta, _ = self._exact(x + self._carry)
        of_sites = self._slope[:, 0] @ gap - self._precision[:, 0] @ (gap * gap) / 2
        return self._terms.log_densities(eta.T).sum(axis=1) - of_sites

    def _impulse(self, x: np.ndarray, size: float) -> np.ndarray:
        gap, eta, pulls = self._exact(x + self._carry)
        # A region's site and its likelihood pull in different directions, so only one is limited.
        of_sites = size * (self._slope - self._precision * gap)
        usual = np.where(self._is_region, size * self._slope, of_sites)
        force = size * self._terms.slopes(eta.T).T - usual
        force = usual + np.fmin(np.fmax(force, -self._strongest), self._strongest)
        return self._rows.pull(force - of_sites) + self._curvature(pulls, force)
