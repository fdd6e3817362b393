"""The gradient of the log evidence, from the factor and the selected inverse that are at hand.

With the sites held still, it is the expected slope of the log joint density. Theta enters that
through scalar coefficients of constant matrices, so each matrix costs one trace and one quadratic
form, whatever the dimension, and only the coefficients are differenced. Converged expectation
propagation is stationary in its sites. Laplace's sites follow the mode, which adds a term.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pymc_slm.inference.inla.conditional.laplace import mean_shift
from pymc_slm.inference.inla.conditional.linearisation import gain_of_lines
from pymc_slm.inference.inla.conditional.sites import Approximation, Terms, cavities
from pymc_slm.inference.inla.conditional.system import System
from pymc_slm.inference.inla.conditional.ties import TiedFactor
from pymc_slm.inference.lgm import Stencil
from pymc_slm.inference.lgm.scalars import Monomial

# Derivatives in the values of functions of theta. Those of the same function add up.
Partials = Iterator[tuple[Monomial, float]]


class Gradient:
    """For a batch of theta, the change in log evidence for one step of the stencil."""

    def __init__(self, system: System, stencil: Stencil) -> None:
        self._stencil = stencil
        self._constant = stencil.slopes(system.log_constant(stencil.moved))

    def at(self, row: int, found: Approximation, is_laplace: bool) -> np.ndarray:
        gaussian, stencil = found.gaussian, self._stencil
        partials: dict[Monomial, float] = defaultdict(float)
        parts = [(1.0, _at_value(found, gaussian.mean)), (-0.5, _of_determinant(found))]
        shift = mean_shift(found) if is_laplace else None
        if shift is not None:
            # The determinant feels the mode move, as the joint density feels a move by `shift`.
            # That density is quadratic, so the difference is exact.
            parts += [
                (side / 2, _at_value(found, gaussian.mean + side * shift)) for side in (1, -1)
            ]
            parts.append((1.0, _of_curvature(found)))
        for weight, part in parts:
            for monomial, partial in part:
                partials[monomial] += weight * partial
        slopes = self._constant[row] + self._of_likelihood(row, found, shift)
        for monomial, partial in partials.items():
            slopes += partial * stencil.slopes(stencil.moved.product(monomial))[row]
        if gaussian.problem.cells:
            gain = gain_of_lines(found)
            slopes += [gain(stencil.above(row, axis)) for axis in range(len(slopes))]
        return slopes + self._of_ties(row, found, is_laplace) + self._of_explicit(row, found, shift)

    def _of_explicit(self, row: int, found: Approximation, shift: np.ndarray | None) -> np.ndarray:
        """Through the precisions that are given entry by entry, which are differenced whole."""
        gaussian, slopes = found.gaussian, np.zeros(self._constant.shape[1])
        for own, span, position in gaussian.problem.system.explicit:
            u = gaussian.mean[span]
            moments = own.products(u, u if shift is None else u + 2 * shift[span])
            moments += own.multiplicity * gaussian.covariance[0][position]
            for axis in own.axes:
                above, below = map(own.entries, self._stencil.around(row)[:, axis])
                slopes[axis] -= moments @ (above - below) / 4
        return slopes

    def _of_ties(self, row: int, found: Approximation, is_laplace: bool) -> np.ndarray:
        gaussian, slopes = found.gaussian, np.zeros(self._constant.shape[1])
        if (ties := gaussian.problem.system.ties) and isinstance(gaussian.factor, TiedFactor):
            push = found.third * gaussian.eta_variance / 2 if is_laplace else None
            partials = gaussian.factor.partials(
                np.vstack(gaussian.covariance[1:]),
                None if push is None else gaussian.problem.predictor.pull(push),
            )
            above, below = self._stencil.around(row)
            for axis in ties.axes:
                slopes[axis] = (
                    np.vdot(partials, ties.rows(above[axis]) - ties.rows(below[axis])) / 2
                )
        return slopes

    def _of_likelihood(
        self, row: int, found: Approximation, shift: np.ndarray | None
    ) -> np.ndarray:
        """The slopes through the likelihood's own parameters, such as a dispersion."""
        gaussian, problem = found.gaussian, found.gaussian.problem
        slopes, eta = np.zeros(self._constant.shape[1]), gaussian.eta

        def height(terms: Terms) -> float:
            variance = gaussian.eta_variance
            if shift is None:
                cavity = cavities(gaussian, found.sites)
                return terms.tilted(*cavity, eta, np.sqrt(variance)).log_mass.sum()
            first, second, _ = terms.derivatives(eta)
            moved = first @ problem.predictor.times(shift) + second @ variance / 2
            return terms.log_density(eta) + moved

        parameters = [each for sites in problem.system.sites for each in sites.parameters]
        values = [parameter(problem.point) for parameter in parameters]
        level = found.tilted_mass if shift is None else height(Terms(problem))
        for axis in range(len(slopes)):
            # One side only, since each costs as much as a sweep's quadrature.
            above = self._stencil.above(row, axis)
            if any((p(above) != value).any() for p, value in zip(parameters, values, strict=True)):
                slopes[axis] = height(Terms(problem, above)) - level
        return slopes


def _at_value(found: Approximation, u: np.ndarray) -> Partials:
    """Of the log of the factors times the sites at u, less multipliers times constraints."""
    problem = found.gaussian.problem
    system, point, span = problem.system, problem.point, problem.system.layout.span
    for factor in system.model.factors:
        # From the residuals themselves, as the expanded form would cancel catastrophically.
        pieces = [
            (monomial, matrix[:, 0] if block is None else matrix @ u[span(block)])
            for (monomial, block), matrix in factor.residual.terms.items()
        ]
        residual = np.zeros(factor.residual.size)
        for monomial, piece in pieces:
            residual += point.product(monomial)[0] * piece
        for weight, structure in factor.structures:
            pull = structure @ residual
            yield (weight,), -(residual @ pull) / 2
            yield from ((key, -weight(point)[0] * (piece @ pull)) for key, piece in pieces if key)
    for monomial, planes in system.constraints.varying:
        yield monomial, -u[span(system.multipliers)] @ planes.value(u)
    for monomial, rows in system.predictor.varying:
        precision, linear = found.sites
        yield monomial, (linear - precision * problem.predictor.value(u)) @ rows.value(u)


def _of_determinant(found: Approximation) -> Partials:
    """Of the log-determinant of the system, with the sites held still."""
    gaussian, system = found.gaussian, found.gaussian.problem.system
    yield from system.traces(gaussian.covariance)
    for monomial, rows in system.predictor.varying:
        yield monomial, 2 * found.sites[0] @ gaussian.eta_covariance(rows)


def _of_curvature(found: Approximation) -> Partials:
    """Laplace's site precisions change with the linear predictor, even where u stays put."""
    gaussian = found.gaussian
    for monomial, rows in gaussian.problem.system.predictor.varying:
        yield monomial, (found.third * gaussian.eta_variance) @ rows.value(gaussian.mean) / 2
