"""Sampler's coordinates that also take the correlation out of an autoregressive field."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from pymc_slm.model.distributions.algebra import sparse_dot
from pymc_slm.model.distributions.graphs import fixed_value
from pymc_slm.model.distributions.modes import ALL_PROPER
from pymc_slm.model.distributions.sparse_ops import filter_solve
from pymc_slm.model.distributions.whitening import Frame, Whitening
from pymc_slm.numerics.fields import Autoregressive
from pymc_slm.weights import Weights

# Nearer to a pole the solve would be slow. The smooth modes have their own scales there.
LARGEST_GAIN = 0.85
# Below this share of the precision from the prior, the solves cost more time than they save.
LEAST_SHARE = 0.75
TYPICAL_SIGMA = 0.5  # on the scale of a link


def filtered(rv: TensorVariable, transform: Transform | None) -> Transform | None:
    """The filtered form of a variable's transform where that pays, or else the transform."""
    if not (isinstance(transform, Whitening) and transform.hinted and rv.ndim == 1):
        return transform
    field = transform.op.field
    suits = isinstance(field, Autoregressive) and field.n > ALL_PROPER
    if suits and all(curve.radius > 0 for curve in field.curves) and _is_weak(rv, transform):
        return FilteredWhitening(transform.op, transform.hint)
    return transform


def _is_weak(rv: TensorVariable, transform: Whitening) -> bool:
    arguments = transform.op.arguments(rv.owner.inputs[2:])
    information = transform.hint[1] if transform.hint else fixed_value(arguments.hint[1])
    if information is None:  # an estimated noise competes with the field, and may outweigh it
        return True
    sigma = fixed_value(arguments.sigma)
    variance = (TYPICAL_SIGMA if sigma is None else sigma) ** 2
    return bool(np.mean(1 / (1 + information * variance)) > LEAST_SHARE)


class FilteredWhitening(Whitening):
    """`Whitening` of (I - share * rho W)^-1 z, for each filter of a hinted field.

    Many correlated values would pin rho down far more tightly than weak data do, and NUTS would
    crawl along it. `share` is the prior's part of the precision, so precise data switch this off.
    """

    def _gains(
        self, prior_share: TensorVariable, inputs: Sequence[TensorVariable]
    ) -> list[tuple[Weights, TensorVariable]]:
        field, shape, gains = self.op.field, self.op.arguments(inputs[2:]).shape, []
        assert isinstance(field, Autoregressive)
        for W, rho in zip(field.filters.values(), shape, strict=True):
            limit = LARGEST_GAIN / float(W.curve.radius)
            gains.append((W, pt.clip(prior_share.mean() * rho, -limit, limit)))
        return gains

    def _frame(self, inputs: Sequence[TensorVariable]) -> Frame:
        frame, basis = super()._frame(inputs), self._modes.basis
        if frame.stretch is None:
            return frame
        stretch = frame.stretch
        for W, gain in self._gains(frame.prior_share, inputs):
            stretch = stretch * (1 - gain * (basis * (W.sparse @ basis)).sum(axis=0))
        return frame._replace(stretch=stretch)

    def _spread(
        self, pull: TensorVariable, prior_share: TensorVariable, inputs: Sequence[TensorVariable]
    ) -> TensorVariable:
        # A rough centre is valid too, so two terms of each series stand in for a solve.
        gains = self._gains(prior_share, inputs)
        transposed = [(W.sparse.T, gain) for W, gain in gains]
        for matrix, gain in transposed + [(W.sparse, gain) for W, gain in gains[::-1]]:
            source = pull
            for _ in range(2):
                pull = source + gain * sparse_dot(matrix, pull)
        return pull

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        gains = self._gains(self._frame(inputs).prior_share, inputs)
        return super().backward(_correlated(value, gains), *inputs)

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        value = super().forward(value, *inputs)
        for W, gain in self._gains(self._frame(inputs).prior_share, inputs):
            value = value - gain * sparse_dot(W.sparse, value)
        return value

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        gains = self._gains(self._frame(inputs).prior_share, inputs)
        filters = sum(W.curve.expression(gain, pt) for W, gain in gains)
        return super().log_jac_det(_correlated(value, gains), *inputs) - filters


def _correlated(
    value: TensorVariable, gains: list[tuple[Weights, TensorVariable]]
) -> TensorVariable:
    for W, gain in gains[::-1]:
        value = filter_solve(W.sparse, gain, value)
    return value
