"""A short sum of structures that resembles a field at sites, to choose a sampler's coordinates."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pymc_slm.numerics.fields import Field, KroneckerField, Surface
from pymc_slm.numerics.fields.base import Operand

_STEP, _BLUR = 0.7, 0.45  # in the log of the range
_KNOTS = _STEP * np.arange(-8, 5)  # about the diagonal


class _Blend(Surface):
    """A smooth mixture of the precisions at a few ranges, without any stretch."""

    def __init__(self, field: Surface) -> None:
        super().__init__(field.plane, field.diagonal, field.is_stretched)
        # The modes at a long range suit a short one too, whose precision is nearly diagonal.
        self.n, self._field, self.typical = field.n, field, field.diagonal

    @cached_property
    def structures(self) -> tuple[sparse.csr_array, ...]:  # type: ignore[override]
        rest = [0.0] * (len(self.parameters) - 1)
        return tuple(self._field.matrix([own, *rest]) for own in self.typical * np.exp(_KNOTS))

    def weights(self, shape: Sequence[Operand]) -> Sequence[Operand]:
        xp = np if isinstance(shape[0], float) else pt
        t = xp.clip(xp.log(shape[0] / self.typical), _KNOTS[0], _KNOTS[-1])
        shares = [xp.exp(-(((t - knot) / _BLUR) ** 2) / 2) for knot in _KNOTS]
        return [share / sum(shares) for share in shares]


def stand_in(field: Field) -> Field:
    if not field.is_explicit:
        return field
    if isinstance(field, KroneckerField):
        return KroneckerField(*(stand_in(margin.field) for margin in field.margins))
    assert isinstance(field, Surface)
    return _Blend(field)
