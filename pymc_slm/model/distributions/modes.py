"""The smooth patterns of a field, along which its precision is far from its diagonal."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_slm.numerics.fields import Field, Structured
from pymc_slm.numerics.fields.staged import Staged

# Up to these sizes a field gets all its modes, at the cost of dense products.
ALL_STIFF, ALL_PROPER = 400, 200
# Larger ones get the smoothest few, as many as keep a product to this many multiplications.
BUDGET = 16_000
LARGEST_DECOMPOSED = 2000
# Beyond that, so many are found by so many sparse solves.
_FEWEST, _POWERS, _MOST_PLANES = 24, 8, 200


class Modes:
    """Orthonormal columns `basis`, and the field's prior precision along each."""

    def __init__(self, field: Field, hinted: bool) -> None:
        self.field, self.basis = field.simplified, _basis(field.simplified, hinted)
        self.complete = self.basis.shape[1] == field.n

    def precision(self, sigma: Any, shape: Sequence[Any]) -> Any:
        """u' Q u for each column u. Parameters end in an axis of length one."""
        field, basis = self.field, self.basis
        precision = field.precision()
        pairs = zip(precision.factors(shape), precision.along(basis), strict=True)
        total = sum((factor * form for factor, form in pairs), pt.zeros(()))
        total = pt.abs(total) / sigma**2  # rounding can leave a null direction below zero
        return total if field.fixed is None else total + (basis * (field.fixed @ basis)).sum(axis=0)


def _basis(field: Field, hinted: bool) -> np.ndarray:
    n, matrix = field.n, _roughness(field)
    complete = n <= (ALL_STIFF if isinstance(field, Structured) else ALL_PROPER)
    # Without a hint, the data are taken to decide a large field's smooth part.
    if matrix.nnz == np.count_nonzero(matrix.diagonal()) or not (complete or hinted):
        return np.zeros((n, 0))
    if n > LARGEST_DECOMPOSED:
        return _smoothest(field, matrix)
    if field.constraints is not None:
        # Lift the constrained directions, so that they do not mix with a trend.
        lift = field.constraints.T @ field.constraints
        matrix = matrix + lift * (matrix.trace() / n / lift.max())
    count = n if complete else BUDGET // n
    return scipy.linalg.eigh(matrix.toarray(), subset_by_index=(0, count - 1))[1]


def _smoothest(field: Field, matrix: sparse.csr_array) -> np.ndarray:
    """Of a large field: its level or, if constraints remove that, the next few modes."""
    if (planes := field.constraints) is None:
        return np.full((field.n, 1), field.n**-0.5)
    if not isinstance(field, Structured) or planes.shape[0] > _MOST_PLANES:
        return np.zeros((field.n, 0))
    lu = splu(sparse.csc_array(matrix + 1e-6 * sparse.diags_array(matrix.diagonal() + 1e-6)))
    fixed = np.linalg.qr(planes.T.toarray())[0]
    basis = np.random.default_rng(0).standard_normal((field.n, _FEWEST))
    for _ in range(_POWERS):  # any orthonormal basis is valid, so rough modes will do
        basis = lu.solve(basis - fixed @ (fixed.T @ basis))
        basis = np.linalg.qr(basis - fixed @ (fixed.T @ basis))[0]
    return basis @ np.linalg.eigh(basis.T @ (matrix @ basis))[1]


def _roughness(field: Field) -> sparse.csr_array:
    """The precision where the field is at its smoothest, or a matrix with the same modes."""
    if isinstance(field, Staged):
        jacobian = field.precision().slope(field.smoothest)
        return sparse.csr_array(jacobian.T @ jacobian)
    if field.has_poles:
        first, *others = [float(curve.radius) for curve in field.curves]
        shape = [1 / first if first else 0.0] + [0.0] * len(others)
        jacobian = field.precision().slope(shape)
        return sparse.csr_array(jacobian.T @ jacobian)
    if len(field.structures) == 1:
        return field.structures[0]
    diagonal, links = field.structures[:2]
    return links if links.diagonal().any() else diagonal - links
