"""The coordinates in which samplers see a latent field."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_slm.model.distributions.algebra import sparse_dot
from pymc_slm.model.distributions.internals import register_transform
from pymc_slm.model.distributions.modes import Modes
from pymc_slm.model.distributions.variable import FieldRV
from pymc_slm.numerics.fields import Autoregressive, Structured
from pymc_slm.numerics.fields.staged import Staged

# With no hint, the data are taken to hold this share of a proper field's pointwise precision.
ASSUMED_INFORMATION = 0.1


class Frame(NamedTuple):
    centre: TensorVariable
    scale: TensorVariable  # of each value
    stretch: TensorVariable  # of each mode, on top of that
    mode_variance: TensorVariable
    prior_share: TensorVariable  # of each value's precision


class Whitening(Transform):
    """x = project(centre + stretch(scale * z)), which leaves the posterior unchanged.

    Centre and scale are those of each value given its prior and the hint, and the stretch gives
    each smooth mode its own scale. Without a hint this is the non-centred form, which has no
    funnel as sigma nears zero; under a precise hint it becomes the centred form. The projection
    enforces the constraints, and the directions that it discards get a Gaussian density of their
    own. A `hint` serves a field that was given none.
    """

    name = "whitened"
    ndim_supp = 1

    def __init__(self, op: FieldRV, hint: tuple[np.ndarray, np.ndarray] | None = None) -> None:
        self.op, self.hint = op, hint
        self.hinted = op.hinted or hint is not None

    @cached_property
    def _planes(self) -> tuple[sparse.csr_array, sparse.csr_array] | None:
        """The constraints C, and the inverse of C C'."""
        benchmark = self.op.benchmark.matrix if self.op.benchmark else None
        parts = [part for part in (self.op.field.constraints, benchmark) if part is not None]
        if not parts:
            return None
        planes = sparse.vstack(parts, format="csr")
        gram = planes @ planes.T
        if gram.nnz == gram.shape[0]:
            return planes, sparse.diags_array(1 / gram.diagonal(), format="csr")
        return planes, sparse.csr_array(np.linalg.inv(gram.toarray()))

    @cached_property
    def _modes(self) -> Modes:
        return Modes(self.op.field, self.hinted)

    @property
    def _by_modes_alone(self) -> bool:
        """A stiff field's diagonal says little, so it is best sampled in its eigenbasis."""
        return self._modes.complete and (isinstance(self.op.field, Structured) or not self.hinted)

    def _frame(self, inputs: Sequence[TensorVariable]) -> Frame:
        field, (mu, sigma, shape, hint, _) = self.op.field, self.op.arguments(inputs[2:])
        # The mean must be close only where sigma can shrink towards zero.
        steps = 1 if isinstance(sigma, Constant) else 4
        sigma, shape = sigma[..., None], [value[..., None] for value in shape]
        hint = hint or [pt.constant(part) for part in self.hint or ()]
        basis, (guess, information) = self._modes.basis, hint or (None, None)
        centre = self._prior_mean(mu, shape, guess, steps)
        pairs = zip(field.weights(shape), field.structures, strict=True)
        precision = sum(weight * matrix.diagonal() for weight, matrix in pairs) / sigma**2
        if field.fixed is not None:
            precision = precision + field.fixed.diagonal()
        share = 1.0
        if hint and not self._by_modes_alone:
            share, precision = precision / (precision + information), precision + information
            root = pt.sqrt(precision)
            pull = information * (guess - centre) / root
            centre = centre + self._spread(pull, share, inputs) / root
        if not basis.size:
            return Frame(centre, 1 / pt.sqrt(precision), None, None, share)

        along = self._modes.precision(sigma, shape)
        if hint:
            along = along + pt.dot(information, basis**2)
            slope = information * (guess - centre)
            if not self._by_modes_alone:
                slope = slope - self._prior_pull(centre, mu, sigma, shape)
            centre = centre + pt.dot(pt.dot(slope, basis) / along, basis.T)
        elif not isinstance(field, Structured):
            along = along + ASSUMED_INFORMATION * precision.mean(axis=-1, keepdims=True)
        elif field.constraints is not None:
            along = along + ((field.constraints @ basis) ** 2).sum(axis=0) / sigma**2
        if self._by_modes_alone:
            return Frame(centre, 1 / pt.sqrt(along), None, 1 / along, share)
        stretch = (along * pt.dot(1 / precision, basis**2)) ** -0.5
        return Frame(centre, 1 / pt.sqrt(precision), stretch, 1 / along, share)

    def _spread(
        self, pull: TensorVariable, prior_share: TensorVariable, inputs: Sequence[TensorVariable]
    ) -> TensorVariable:
        """Roughly the correlation matrix times the data's pull on each value."""
        return pull

    def _prior_mean(
        self, mu: TensorVariable, shape: Sequence[TensorVariable], guess: TensorVariable, steps: int
    ) -> TensorVariable:
        """Roughly E[x]. Where the series is slow to converge, it stays near the guess."""
        field = self.op.field
        if isinstance(field, Staged):
            return field.towards_mean(mu if guess is None else guess, mu, shape, sparse_dot, steps)
        if not (isinstance(field, Autoregressive) and "rho" in field.filters):
            return mu
        lag, rho, mean = field.filters["rho"], shape[0], guess
        if guess is None:
            gain = rho * float(lag.curve.radius)
            mean = mu + mu.mean(axis=-1, keepdims=True) * gain / (1 - gain)
        for _ in range(steps):
            mean = mu + rho * sparse_dot(lag.sparse, mean)
        return mean

    def _prior_pull(
        self,
        x: TensorVariable,
        mu: TensorVariable,
        sigma: TensorVariable,
        shape: Sequence[TensorVariable],
    ) -> TensorVariable:
        """The gradient of minus the prior's log density."""
        field = self.op.field
        residual = field.residual(x, mu, shape, sparse_dot)
        pairs = zip(field.weights(shape), field.structures, strict=True)
        force = sum(weight * sparse_dot(matrix, residual) for weight, matrix in pairs) / sigma**2
        if field.fixed is not None:
            force = force + sparse_dot(field.fixed, residual)
        return pt.grad(None, x, known_grads={residual: force})

    def _deviation(self, value: TensorVariable, frame: Frame) -> TensorVariable:
        basis, scaled = self._modes.basis, frame.scale * value
        if self._by_modes_alone:
            return pt.dot(scaled, basis.T)
        if not basis.size:
            return scaled
        return scaled + pt.dot((frame.stretch - 1) * pt.dot(scaled, basis), basis.T)

    def _project(self, x: TensorVariable, inputs: Sequence[TensorVariable]) -> TensorVariable:
        if self._planes is None:
            return x
        field, (mu, _, _, _, total) = self.op.field, self.op.arguments(inputs[2:])
        gaps = [] if field.constraints is None else [sparse_dot(field.constraints, x - mu)]
        if self.op.benchmark:
            gaps.append(sparse_dot(self.op.benchmark.matrix, x) - total)
        planes, inverse_gram = self._planes
        return x - sparse_dot(planes.T, sparse_dot(inverse_gram, pt.concatenate(gaps, axis=-1)))

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        frame = self._frame(inputs)
        return self._project(frame.centre + self._deviation(value, frame), inputs)

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        model = pm.Model.get_context(error_if_none=False)
        if model is not None and value in model.free_RVs and value not in model.rvs_to_values:
            # PyMC is registering the field and wants only the type. INLA never needs more.
            return value
        frame, basis = self._frame(inputs), self._modes.basis
        scaled = value - frame.centre
        if self._by_modes_alone:
            scaled = pt.dot(scaled, basis)
        elif basis.size:
            scaled = scaled + pt.dot((1 / frame.stretch - 1) * pt.dot(scaled, basis), basis.T)
        return scaled / frame.scale

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        frame = self._frame(inputs)
        total = (pt.log(frame.scale) + 0 * value).sum(axis=-1)
        if frame.stretch is not None:
            total = total + pt.log(frame.stretch).sum(axis=-1)
        if self._planes is None:
            return total
        planes, inverse_gram = self._planes
        spread = pt.sqrt(self._discarded_variance(planes, frame))
        discarded = sparse_dot(planes, self._deviation(value, frame)) / spread
        density = -(discarded**2) / 2 - pt.log(spread) - np.log(2 * np.pi) / 2
        # Exact for orthogonal constraints; otherwise off by a constant, which samplers ignore.
        return total + density.sum(axis=-1) - np.log(inverse_gram.diagonal()).sum() / 2

    def _discarded_variance(self, planes: sparse.csr_array, frame: Frame) -> TensorVariable:
        """Roughly the variance of C @ deviation for a standard normal z. Any value is valid."""
        squares, overlap = planes * planes, (planes @ self._modes.basis) ** 2
        variance = pt.dot(frame.mode_variance, overlap.T) if overlap.size else 0.0
        if self._modes.complete:
            return variance
        beyond_modes = np.maximum(1 - overlap.sum(axis=1) / squares.sum(axis=1), 0)
        return variance + beyond_modes * sparse_dot(squares, frame.scale**2)


@register_transform(FieldRV)
def _field_transform(op: FieldRV, rv: TensorVariable) -> Whitening:
    return Whitening(op)
