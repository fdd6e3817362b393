"""The coordinates in which samplers see a product of fields, or a field at sites: their modes."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy.linalg

from pymc_slm.common import Tensor
from pymc_slm.model.distributions.graphs import fixed_value
from pymc_slm.model.distributions.stand_in import stand_in
from pymc_slm.model.distributions.variable import FieldRV, arguments_of
from pymc_slm.model.distributions.whitening import Whitening
from pymc_slm.numerics.fields import independent
from pymc_slm.numerics.fields.kronecker import KroneckerField, Margin

# Beyond this many levels, a factor's modes cost more to find and to apply than they save.
MOST_MODES = 3500
# Modes are those of a shape parameter this far along its range, where dependence is strong.
_TYPICAL = 0.8
_LEAST_WEIGHT = 1e-3  # of the mean: levels with no data must keep a finite scale


class _Axis(NamedTuple):
    """Columns V on the plane of a factor, with V' diag(weights) V = I and V' Q V near diagonal."""

    modes: np.ndarray  # V, or its diagonal if that is all of it
    weights: np.ndarray
    forms: list[np.ndarray]  # v' S v for each of the factor's structures
    log_volume: float

    @classmethod
    def of(cls, margin: Margin, weights: np.ndarray) -> "_Axis":
        weights = np.maximum(weights / (weights.mean() or 1), _LEAST_WEIGHT)
        if _is_diagonal(margin):
            forms = [matrix.diagonal() / weights for matrix in margin.structures]
            return cls(weights**-0.5, weights, forms, -np.log(weights).sum() / 2)
        limits = [margin.field.bounds(name) for name in margin.parameters]
        shape = [
            low + _TYPICAL * (high - low) if high < np.inf else margin.field.typical * (low == 0)
            for low, high in limits
        ]
        plane = np.eye(margin.n)
        if margin.constraints is not None:
            plane = scipy.linalg.null_space(margin.constraints.toarray())
        prior, data = plane.T @ (margin.matrix(shape) @ plane), (plane.T * weights) @ plane
        modes = plane @ scipy.linalg.eigh(prior, data)[1]
        forms = [(modes * (matrix @ modes)).sum(axis=0) for matrix in margin.structures]
        return cls(modes, weights, forms, -np.linalg.slogdet(data)[1] / 2)


def _is_diagonal(margin: Margin) -> bool:
    matrices = margin.structures
    return (
        margin.constraints is None
        and not margin.is_explicit
        and all(matrix.nnz == np.count_nonzero(matrix.diagonal()) for matrix in matrices)
    )


def _between(left: np.ndarray, table: Tensor, right: np.ndarray) -> Tensor:
    """left @ table @ right', where a vector stands for a diagonal matrix."""
    table = left[:, None] * table if left.ndim == 1 else pt.dot(left, table)
    return table * right if right.ndim == 1 else pt.dot(table, right.T)


class Separable(Whitening):
    """x = mu + V_a (centre + scale * z) V_b', which leaves the posterior unchanged.

    What the data say of a cell is nearly a product, such as its area's population times its
    year's rate. Modes that are orthogonal under those weights make both the prior and the data
    diagonal, so each z is near standard normal whatever sigma is. The coordinates that constraints
    leave over are standard normal on their own.
    """

    @staticmethod
    def suits(op: FieldRV) -> bool:
        field = op.field
        if not isinstance(field, KroneckerField):
            return field.is_explicit and field.n <= MOST_MODES
        are_short = (m.n <= MOST_MODES or _is_diagonal(m) for m in field.margins)
        return op.benchmark is None and all(are_short)

    def __init__(self, rv: Tensor, hint: tuple[np.ndarray, np.ndarray] | None = None) -> None:
        super().__init__(rv.owner.op, hint)
        given = arguments_of(rv).hint or hint
        information = fixed_value(given[1]) if given else None
        self._information = np.ones(self.op.field.n) if information is None else information

    @cached_property
    def _field(self) -> KroneckerField:
        field = stand_in(self.op.field)
        return field if isinstance(field, KroneckerField) else KroneckerField(field, independent(1))

    @property
    def _grid(self) -> tuple[int, ...]:
        return tuple(margin.n for margin in self._field.margins)

    @property
    def _free(self) -> tuple[int, ...]:
        return tuple(margin.dimension for margin in self._field.margins)

    @cached_property
    def _axes(self) -> list[_Axis]:
        table = self._information.reshape(self._grid)
        return [_Axis.of(m, table.sum(axis=1 - k)) for k, m in enumerate(self._field.margins)]

    def _centre_and_scale(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        (mu, sigma, shape, hint, _), (a, b) = self.op.arguments(inputs[2:]), self._axes
        left, right = (
            sum(w * pt.as_tensor(form) for w, form in zip(m.weights(s), axis.forms, strict=True))
            for m, s, axis in zip(
                self._field.margins, self._field.split(shape), self._axes, strict=True
            )
        )
        precision = pt.outer(left, right) / sigma**2
        if not (hint := hint or [pt.constant(part) for part in self.hint or ()]):
            return 0.0, precision**-0.5
        guess, information = (part.reshape(self._grid) for part in (hint[0] - mu, hint[1]))
        precision = precision + _between(a.modes.T**2, information, b.modes.T**2)
        return _between(a.modes.T, information * guess, b.modes.T) / precision, precision**-0.5

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        (centre, scale), (a, b) = self._centre_and_scale(inputs), self._axes
        z = value.reshape(self._grid)[: self._free[0], : self._free[1]]
        cells = _between(a.modes, centre + scale * z, b.modes).ravel()
        return self.op.arguments(inputs[2:]).mu + pt.specify_shape(cells, self._field.n)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        (centre, scale), (a, b) = self._centre_and_scale(inputs), self._axes
        cells = (value - self.op.arguments(inputs[2:]).mu).reshape(self._grid)
        z = (_between(a.modes.T * a.weights, cells, b.modes.T * b.weights) - centre) / scale
        whole = pt.zeros(self._grid)[: self._free[0], : self._free[1]].set(z)
        return pt.specify_shape(whole.ravel(), self._field.n)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        (a, b), spare = self._axes, np.ones(self._grid)
        spare[: self._free[0], : self._free[1]] = 0
        volume = self._free[1] * a.log_volume + self._free[0] * b.log_volume
        density = -(spare.ravel() * (value**2 + np.log(2 * np.pi))).sum() / 2
        return pt.log(self._centre_and_scale(inputs)[1]).sum() + volume + density
