"""The coordinates in which samplers see a latent field."""

from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Constant
from scipy import sparse

from pymc_slm.distributions.algebra import sparse_dot
from pymc_slm.distributions.variable import FieldRV
from pymc_slm.fields import Structured

# Up to this size a stiff field is sampled in its eigenbasis, at the cost of a dense product.
EIGENBASIS_SIZE = 400


class Whitening(Transform):
    """x = project(centre + scale * z), which leaves the posterior unchanged.

    Centre and scale are those of each value given its prior and the hint. Without a hint this
    is the non-centred form, which has no funnel as sigma nears zero; under a precise hint it
    becomes the centred form. The projection enforces the constraints, and the directions that
    it discards get a Gaussian density of their own.
    """

    name = "whitened"
    ndim_supp = 1

    def __init__(self, op: FieldRV) -> None:
        self.op = op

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
    def _basis(self) -> tuple[sparse.csr_array, list[np.ndarray], np.ndarray]:
        """An orthonormal basis, and the diagonals of the field's matrices in it."""
        field = self.op.field
        basis, matrices = sparse.eye_array(field.n, format="csr"), list(field.structures)
        if isinstance(field, Structured) and field.n <= EIGENBASIS_SIZE:
            if field.constraints is not None:
                # Lift the constrained directions, so that they do not mix with a trend.
                lift = field.constraints.T @ field.constraints
                matrices = [matrices[0] + lift * (matrices[0].trace() / field.n / lift.max())]
            basis = sparse.csr_array(np.linalg.eigh(matrices[0].toarray())[1])
        fixed = 0 * matrices[0] if field.fixed is None else field.fixed
        *diagonals, unscaled = [
            np.abs((basis * (matrix @ basis)).sum(axis=0)) for matrix in (*matrices, fixed)
        ]
        return basis, diagonals, unscaled

    def _centre_and_scale(self, inputs: Any) -> tuple[Any, Any]:
        field, (mu, sigma, shape, hint, _) = self.op.field, self.op.arguments(inputs[2:])
        basis, diagonals, unscaled = self._basis
        shape = [value[..., None] for value in shape]
        # The mean must be close only where sigma can shrink towards zero.
        centre = field.rough_mean(mu, shape, sparse_dot, 1 if isinstance(sigma, Constant) else 6)
        pairs = zip(field.weights(shape), diagonals, strict=True)
        precision = sum(w * diagonal for w, diagonal in pairs) / sigma[..., None] ** 2 + unscaled
        if hint:
            guess, information = hint
            precision = precision + sparse_dot((basis * basis).T, information)
            pull = sparse_dot(basis.T, information * (guess - centre)) / precision
            centre = centre + sparse_dot(basis, pull)
        return centre, precision**-0.5

    def _project(self, x: Any, inputs: Any) -> Any:
        if self._planes is None:
            return x
        field, (mu, _, _, _, total) = self.op.field, self.op.arguments(inputs[2:])
        gaps = [] if field.constraints is None else [sparse_dot(field.constraints, x - mu)]
        if self.op.benchmark:
            gaps.append(sparse_dot(self.op.benchmark.matrix, x) - total)
        planes, inverse_gram = self._planes
        return x - sparse_dot(planes.T, sparse_dot(inverse_gram, pt.concatenate(gaps, axis=-1)))

    def backward(self, value: Any, *inputs: Any) -> Any:
        centre, scale = self._centre_and_scale(inputs)
        return self._project(centre + sparse_dot(self._basis[0], scale * value), inputs)

    def forward(self, value: Any, *inputs: Any) -> Any:
        centre, scale = self._centre_and_scale(inputs)
        return sparse_dot(self._basis[0].T, value - centre) / scale

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        _, scale = self._centre_and_scale(inputs)
        total = (pt.log(scale) + 0 * value).sum(axis=-1)
        if self._planes is None:
            return total
        planes, inverse_gram = self._planes
        rotated = sparse.csr_array(planes @ self._basis[0])
        spread = pt.sqrt(sparse_dot(rotated * rotated, scale**2))
        discarded = sparse_dot(rotated, scale * value) / spread
        density = -(discarded**2) / 2 - pt.log(spread) - np.log(2 * np.pi) / 2
        # Exact for orthogonal constraints; otherwise off by a constant, which samplers ignore.
        return total + density.sum(axis=-1) - np.log(inverse_gram.diagonal()).sum() / 2


@_default_transform.register(FieldRV)
def _field_transform(op: FieldRV, rv: Any) -> Whitening:
    return Whitening(op)
