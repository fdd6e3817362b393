"""The coordinates in which samplers see a field on a mesh.

Its precision is of fourth order, so no scaling of single values makes it round. A fixed sparse
solve does, for the prior at one range. The few patterns that the data or the range change much then
get scales of their own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve_triangular

from pymc_slm.common import Tensor
from pymc_slm.model.distributions.algebra import sparse_dot
from pymc_slm.model.distributions.sparse_ops import KernelOp, csr_arrays
from pymc_slm.model.distributions.variable import FieldRV
from pymc_slm.model.distributions.whitening import Whitening
from pymc_slm.numerics.fields import MeshField

_MOST_ENTRIES = 2_000_000  # in the patterns, which every step of the sampler multiplies by
_SMOOTH_WEIGHT = 0.3  # what the smoothest pattern counts for, beside the data's information
_POWERS = 2


class Guide(NamedTuple):
    """A rough fit, in which the data add b'x - x'Hx / 2 to the log density."""

    range: float
    sigma: float
    H: sparse.csr_array
    b: np.ndarray
    hint: Sequence[np.ndarray] = ()  # the values there of the field's own, which b and H follow


class Meshed(Whitening):
    """x = mu + R (s z + U ((scale - s) U'z + centre)), which leaves the posterior unchanged."""

    def __init__(self, op: FieldRV, guide: Guide) -> None:
        super().__init__(op)
        field, self._guide = op.field, guide
        assert isinstance(field, MeshField)
        kappa2 = 8 / guide.range**2
        self._K = sparse.csr_array(sparse.diags_array(kappa2 * field.mass) + field.stiffness)
        self._root = np.sqrt(4 * np.pi * kappa2 * field.noise)
        self._lu = splu(self._K.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        smooth = sparse.diags_array(_SMOOTH_WEIGHT * kappa2 * field.mass / (4 * np.pi))
        self._U = self._patterns(guide.sigma**2 * guide.H + smooth)
        V = self._lu.solve(self._root[:, None] * self._U)
        self._forms = [(V * (matrix @ V)).sum(axis=0) for matrix in field.structures]
        self._informed = np.flatnonzero(guide.H.diagonal())
        pulls = guide.H @ V
        self._information, self._pull = (V * pulls).sum(axis=0), guide.b @ V
        self._pulls = pulls[self._informed]
        lower = sparse.csr_array(sparse.tril(self._lu.L, -1))
        self._factor = (*csr_arrays(lower), self._lu.U.diagonal(), self._lu.perm_c.astype("u4"))
        del self._lu  # it cannot be pickled

    def _patterns(self, weights: sparse.sparray) -> np.ndarray:
        """The leading eigenvectors of R' weights R, by subspace iteration."""
        n, root, solve = len(self._root), self._root[:, None], self._lu.solve

        def image(columns: np.ndarray) -> np.ndarray:
            return root * solve(weights @ solve(root * columns))

        basis = np.random.default_rng(0).standard_normal((n, min(n, _MOST_ENTRIES // n + 1)))
        for _ in range(_POWERS):
            basis = np.linalg.qr(image(basis))[0]
        # All are kept: where the range is uncertain, even rough patterns change with it.
        return basis @ np.linalg.eigh(basis.T @ image(basis))[1]

    def _scales(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """That of the rough patterns, and the scale and centre of each of the others."""
        (mu, sigma, shape, hint, _), guide = self.op.arguments(inputs[2:]), self._guide
        pairs = zip(self.op.field.weights(shape), self._forms, strict=True)
        precision = sum(weight * pt.as_tensor(form) for weight, form in pairs) / sigma**2
        ratio, shift = 1.0, -mu
        if hint and guide.hint and guide.hint[1].any():
            ratio, shift = hint[1].sum() / guide.hint[1].sum(), hint[0] - guide.hint[0] - mu
        precision = precision + ratio * pt.as_tensor(self._information)
        pull = pt.as_tensor(self._pull)
        if self._informed.size:
            pull = pull + pt.dot(shift[pt.constant(self._informed)], self._pulls)
        return sigma * guide.range / shape[0], precision**-0.5, ratio * pull / precision

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        rough, scale, centre = self._scales(inputs)
        y = rough * value + pt.dot(self._U, (scale - rough) * pt.dot(value, self._U) + centre)
        solved = FactorSolve()(*self._factor, pt.specify_shape(y * self._root, len(self._root)))
        return self.op.arguments(inputs[2:]).mu + solved

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        rough, scale, centre = self._scales(inputs)
        y = sparse_dot(self._K, value - self.op.arguments(inputs[2:]).mu) / self._root
        along = pt.dot(y, self._U)
        return y / rough + pt.dot(self._U, (along - centre) / scale - along / rough)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        (rough, scale, _), (n, count) = self._scales(inputs), self._U.shape
        constant = np.log(self._root).sum() - np.log(self._factor[3]).sum()
        return (n - count) * pt.log(rough) + pt.log(scale).sum() + constant


class FactorSolve(KernelOp):
    """(P' L D L' P)^-1 @ vector. Takes the CSR arrays of L less its unit diagonal, D, P and it."""

    def compute(self, lower: sparse.csr_array, *others: np.ndarray) -> np.ndarray:
        diagonal, places, vector = others
        x = spsolve_triangular(lower, vector[np.argsort(places)], unit_diagonal=True) / diagonal
        return spsolve_triangular(lower.T, x, lower=False, unit_diagonal=True)[places]

    @staticmethod
    def kernel(
        data: np.ndarray,
        indices: np.ndarray,
        starts: np.ndarray,
        diagonal: np.ndarray,
        places: np.ndarray,
        vector: np.ndarray,
    ) -> np.ndarray:
        x = np.empty(len(vector))
        for row in range(len(x)):
            x[places[row]] = vector[row]
        for row in range(len(x)):
            total = x[row]
            for entry in range(starts[row], starts[row + 1]):
                total -= data[entry] * x[indices[entry]]
            x[row] = total
        x /= diagonal
        for row in range(len(x) - 1, -1, -1):
            known = x[row]
            for entry in range(starts[row], starts[row + 1]):
                x[indices[entry]] -= data[entry] * known
        return x[places]

    def adjoint(self, inputs: Sequence[Tensor], output: Tensor, pull: Tensor) -> list[Tensor]:
        return [self(*inputs[:-1], pt.specify_shape(pull, inputs[-1].type.shape))]
