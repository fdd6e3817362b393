"""Fields whose precision is one fixed matrix over sigma**2, with constraints."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_slm.linalg import NotPositiveDefinite
from pymc_slm.numerics.fields.base import Field, Math, Operand
from pymc_slm.numerics.fields.constrained import ConstrainedGaussian, log_gram
from pymc_slm.numerics.fields.precision import Precision, Shape

type Matrix = np.ndarray | sparse.sparray

# The largest structure matrix whose null space is found by a dense eigendecomposition.
DENSE_NULL_SPACE = 2000


class Structured(Field):
    """Precision R / sigma**2 + T' T on the plane C (x - mu) = 0.

    The rows of `trend` (T) give a proper prior to what remains of the null space of R.
    """

    def __init__(
        self,
        name: str,
        structure: sparse.sparray,
        constraints: sparse.sparray | None = None,
        pins: Sequence[int] | np.ndarray = (),
        trend: sparse.sparray | None = None,
    ) -> None:
        self.name = name
        self.n = structure.shape[0]
        self.structures = (sparse.csr_array(structure),)
        if constraints is not None and constraints.shape[0]:
            self.constraints = sparse.csr_array(constraints)
        self.pins = np.asarray(pins, dtype=int)
        self._trend = trend
        if trend is not None:
            self.fixed = sparse.csr_array(trend.T @ trend)

    @property
    def rank(self) -> int:
        return self.dimension - (0 if self._trend is None else self._trend.shape[0])

    def unit_gaussian(self) -> ConstrainedGaussian:
        """The field at sigma = 1, with any trend held at zero."""
        return ConstrainedGaussian(self.structures[0], self._planes, self.pins)

    @property
    def _planes(self) -> sparse.sparray | None:
        if self._trend is None:
            return self.constraints
        return sparse.vstack([self.constraints, self._trend])

    @cached_property
    def unit_log_determinant(self) -> float:
        # The trend's share is added apart, since a vague one would vanish in R + T' T.
        value = self.unit_gaussian().log_determinant
        if self._trend is not None:
            value += log_gram(self._planes) - log_gram(self.constraints)
        return value

    def log_determinant(self, shape: Sequence[Operand], math: Math) -> float:
        return self.unit_log_determinant

    def variances(self, precision: Precision, shape: Shape) -> np.ndarray:
        diagonal = self.structures[0].diagonal()
        if self.constraints is None and self.structures[0].nnz == self.n:
            return 1 / diagonal
        return self.unit_gaussian().variances()


def independent(n: int, precisions: np.ndarray | None = None) -> Structured:
    diagonal = np.ones(n) if precisions is None else precisions
    return Structured("IID", sparse.diags_array(diagonal, format="csr"))


def laplacian(links: sparse.sparray) -> sparse.csr_array:
    """R = D - W."""
    return sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)


def besag(links: sparse.sparray, scale: bool) -> Structured:
    """The intrinsic CAR: each component sums to zero, and islands are standard normal.

    With `scale`, the marginal variances of each component have geometric mean one.
    """
    _, component = connected_components(links, directed=False)
    sizes = np.bincount(component)
    island = sizes[component] == 1
    structure = laplacian(links) + sparse.diags_array(island.astype(float))
    constraints, pins = _sum_by_component(component, sizes > 1)
    field = Structured("ICAR", structure, constraints, pins)
    if not scale:
        return field
    log_variances = np.log(field.unit_gaussian().variances())
    factor = np.exp(np.bincount(component, log_variances) / sizes)
    return Structured("ICAR", sparse.diags_array(factor[component]) @ structure, constraints, pins)


def intrinsic(
    name: str,
    structure: sparse.sparray,
    null_space: np.ndarray,
    trend: sparse.sparray | None,
    scale: bool,
) -> Structured:
    """A connected intrinsic field that sums to zero, with a proper prior on its trends."""
    if scale:
        orthogonal = Structured(name, structure, sparse.csr_array(null_space.T), _pins(null_space))
        structure = structure * np.exp(np.log(orthogonal.unit_gaussian().variances()).mean())
    # Pinning the trends as well keeps the leading block well conditioned under a vague prior.
    total = sparse.csr_array(np.ones((1, structure.shape[0])))
    return Structured(name, structure, total, _pins(null_space), trend)


def generic(structure: sparse.sparray, constraints: sparse.sparray | None) -> Structured:
    """A user's structure matrix. Without `constraints`, its null space is constrained to zero."""
    structure = symmetric_matrix(structure, "structure")
    null_space, pins = _null_space(structure)
    if constraints is None:
        constraints = null_space
    else:
        constraints = sparse.csr_array(
            constraints if sparse.issparse(constraints) else np.atleast_2d(constraints), dtype=float
        )
        if constraints.shape[1] != structure.shape[0]:
            raise ValueError(
                f"constraints has {constraints.shape[1]} columns, "
                f"but the structure matrix has {structure.shape[0]}."
            )
        if np.linalg.matrix_rank((constraints @ constraints.T).toarray()) < constraints.shape[0]:
            raise ValueError("The constraints repeat each other. Drop the redundant rows.")
        overlap = (constraints @ null_space.T).toarray()
        if len(pins) and np.linalg.matrix_rank(overlap, tol=1e-8) < len(pins):
            raise ValueError(
                f"The structure matrix has a null space of dimension {len(pins)}, which the "
                "constraints do not remove. Add constraints, or omit them to constrain all of it."
            )
    field = Structured("GMRF", structure, constraints, pins)
    try:
        _ = field.unit_log_determinant
    except NotPositiveDefinite as error:
        raise ValueError(
            f"The structure matrix is not positive definite. Beyond {DENSE_NULL_SPACE} rows, the "
            "only null space that is found is a constant in each connected component."
        ) from error
    return field


def symmetric_matrix(given: Matrix, name: str) -> sparse.csr_array:
    matrix = sparse.csr_array(given, dtype=float, copy=True)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix; it has shape {matrix.shape}.")
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{name} holds NaN or infinite values.")
    if abs(matrix - matrix.T).max() > 1e-10 * abs(matrix).max():
        raise ValueError(f"{name} must be symmetric. To symmetrise it, pass (Q + Q.T) / 2.")
    matrix.eliminate_zeros()
    return matrix


def _sum_by_component(
    component: np.ndarray, chosen: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """One row of ones, and one pin, for each chosen component."""
    n = len(component)
    sums = sparse.csr_array((np.ones(n), (component, np.arange(n))))[np.flatnonzero(chosen)]
    return sums, sums.indices[sums.indptr[:-1]]


def _pins(null_space: np.ndarray) -> np.ndarray:
    return scipy.linalg.qr(null_space.T, mode="r", pivoting=True)[1][: null_space.shape[1]]


def _null_space(structure: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
    """Rows that span the null space, and as many pins."""
    if structure.shape[0] > DENSE_NULL_SPACE:
        _, component = connected_components(structure, directed=False)
        unbalanced = np.abs(structure.sum(axis=1)) > 1e-12 * structure.diagonal()
        return _sum_by_component(component, np.bincount(component, unbalanced) == 0)
    values, vectors = np.linalg.eigh(structure.toarray())
    rounding = 1e-14 * abs(values).max()
    if values[0] < -100 * rounding:
        raise ValueError(
            f"The structure matrix has a negative eigenvalue ({values[0]:.3g}), so it is not a "
            "precision. For a graph, pass D - W rather than W."
        )
    null_space = vectors[:, values < rounding]
    pins = _pins(null_space) if null_space.size else np.zeros(0, dtype=int)
    return sparse.csr_array(null_space.T), pins
