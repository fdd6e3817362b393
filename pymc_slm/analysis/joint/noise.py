"""A field with the draws of its parameters: its variances, innovations and conditionals."""

import operator
from collections.abc import Callable
from functools import cached_property

import numpy as np

from pymc_slm.analysis.joint.interpolant import TOLERANCE, InterpolationAxis, interpolate
from pymc_slm.analysis.joint.scattered import among_draws
from pymc_slm.analysis.joint.sums import EVERY, Some
from pymc_slm.model.distributions.generic import Part
from pymc_slm.numerics.fields.precision import Polynomial, Precision


class Noise:
    """Arrays are (draws, values of the field)."""

    nu: np.ndarray | None = None  # the draws of it, if the innovations are Student t

    def __init__(self, part: Part) -> None:
        self.field, self.sigma, self._shape, self.suffix = part[:4]

    def shape(self, draws: np.ndarray) -> list[np.ndarray]:
        return [values[draws] for values in self._shape]

    @cached_property
    def precision(self) -> Precision:
        return self.field.precision()

    @cached_property
    def _unit_variances(self) -> Callable[[np.ndarray], np.ndarray]:
        field, precision = self.field, self.precision
        if not self._shape:
            variances = field.variances(precision, ())
            return lambda draws: variances

        def exact(*at: float) -> np.ndarray:
            return np.log(field.variances(precision, at))[None]

        if (coordinates := field.coordinates(self._shape)) is not None:
            table = np.column_stack(self._shape)
            logs = among_draws(lambda draw: exact(*table[draw]), coordinates, True, TOLERANCE)
        else:
            pairs = zip(field.parameters, self._shape, strict=True)
            axes = [InterpolationAxis(own, *field.poles(name, own)) for name, own in pairs]
            logs = interpolate(exact, axes, True)
        return lambda draws: np.exp(logs.at(draws)[:, 0])

    def variances(self, draws: np.ndarray) -> np.ndarray:
        return self._unit_variances(draws) * self.sigma[draws, None] ** 2

    def residual(self, draws: np.ndarray, x: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return self.field.residual(x.T, mu.T, self.shape(draws), operator.matmul).T

    @cached_property
    def unit_residual_sd(self) -> np.ndarray:
        """At sigma = 1, for a field whose residuals are independent."""
        return self.field.structures[0].diagonal() ** -0.5

    def residual_sd(self, draws: np.ndarray, areas: Some = EVERY) -> np.ndarray:
        return self.sigma[draws, None] * self.unit_residual_sd[areas]

    def in_powers(self, x: Polynomial, mu: Polynomial) -> dict:
        """The residual's coefficient of each product of the shape parameters."""
        shape = [Polynomial([((k,), 1.0)]) for k in range(len(self._shape))]
        return self.field.residual(x, mu, shape, lambda matrix, v: v.after(matrix)).terms

    def fresh_innovations(self, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        sd = self.residual_sd(draws)
        return sd * rng.standard_normal(sd.shape)

    def pull(self, draws: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Q (x - E[x]) at sigma = 1."""
        return self.precision.pull(self.shape(draws), residual.T).T

    def given_the_rest(
        self, draws: np.ndarray, x: np.ndarray, residual: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of each value, given all the others."""
        diagonal = self.precision.diagonal(self.shape(draws)).T
        return x - self.pull(draws, residual) / diagonal, self.sigma[draws, None] / diagonal**0.5
