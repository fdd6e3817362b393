"""Proper conditional autoregressions, each with one shape parameter."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

from pymc_slm.linalg import LogDet
from pymc_slm.numerics.fields.base import Field, Math, Operand, poles_of
from pymc_slm.numerics.fields.structured import Matrix, laplacian, symmetric_matrix


class LerouxField(Field):
    """Precision ((1 - lam) I + lam R) / sigma**2, with R = D - W."""

    name = "Leroux"
    parameters = ("lam",)
    pole_order = 1

    def __init__(self, links: sparse.csr_array) -> None:
        self.n = links.shape[0]
        identity, structure = sparse.eye_array(self.n, format="csr"), laplacian(links)
        self.structures = (identity, structure)
        # The eigenvalues of R lie in [0, 2 max(D)], so these bounds need no eigensolver.
        lower = -1 / max(2 * structure.diagonal().max(), 1)
        self.curves = (LogDet(sparse.csr_array(identity - structure), bounds=(lower, 1.0)),)

    def weights(self, shape: Sequence[Operand]) -> Sequence[Operand]:
        return (1 - shape[0], shape[0])

    def log_determinant(self, shape: Sequence[Operand], math: Math) -> Operand:
        return math.logdet(self.curves[0], shape[0])

    def bounds(self, parameter: str) -> tuple[float, float]:
        return (0.0, 1.0)

    def poles(self, parameter: str, values: np.ndarray) -> tuple[float, float]:
        return 1 / self.curves[0].bounds[0], 1.0


class BesagProperField(LerouxField):
    """Precision (d I + R) / sigma**2: a Leroux field with lam = 1 / (1 + d), times 1 + d."""

    name = "BesagProper"
    parameters = ("d",)

    def weights(self, shape: Sequence[Operand]) -> Sequence[Operand]:
        return (shape[0], 1.0)

    def log_determinant(self, shape: Sequence[Operand], math: Math) -> Operand:
        return self.n * math.xp.log1p(shape[0]) + math.logdet(self.curves[0], 1 / (1 + shape[0]))

    def bounds(self, parameter: str) -> tuple[float, float]:
        return (0.0, np.inf)

    poles = Field.poles


class CARField(Field):
    """Precision (D - alpha W) / sigma**2. An island has D = 1."""

    name = "CAR"
    parameters = ("alpha",)
    pole_order = 1

    def __init__(self, links: sparse.csr_array, diagonal: np.ndarray | None = None) -> None:
        self.n = links.shape[0]
        if diagonal is None:
            degree = links.sum(axis=1)
            diagonal = np.where(degree > 0, degree, 1.0)
        self.structures = (sparse.diags_array(diagonal, format="csr"), links)
        self.curves = (LogDet(sparse.csr_array(sparse.diags_array(1 / diagonal) @ links)),)
        self._log_diagonal = float(np.log(diagonal).sum())

    def weights(self, shape: Sequence[Operand]) -> Sequence[Operand]:
        return (1.0, -shape[0])

    def log_determinant(self, shape: Sequence[Operand], math: Math) -> Operand:
        return self._log_diagonal + math.logdet(self.curves[0], shape[0])

    def bounds(self, parameter: str) -> tuple[float, float]:
        return self.curves[0].bounds

    def allows(self, parameter: str, lower: float, upper: float) -> bool:
        return bool(self.curves[0].contains(lower, upper))

    def poles(self, parameter: str, values: np.ndarray) -> tuple[float, float]:
        return poles_of(self.curves[0], values)


class Generic1Field(CARField):
    """Precision (I - beta C / largest eigenvalue of C) / sigma**2."""

    name = "Generic1"
    parameters = ("beta",)

    def __init__(self, matrix: Matrix) -> None:
        matrix = symmetric_matrix(matrix, "C")
        n = matrix.shape[0]
        if n <= 500:
            largest = np.linalg.eigvalsh(matrix.toarray())[-1]
        else:
            start = np.random.default_rng(0).random(n)
            largest = eigsh(matrix, k=1, which="LA", v0=start, return_eigenvectors=False)[0]
        if largest <= 0:
            raise ValueError("C has no positive eigenvalue, so Generic1 is not defined for it.")
        super().__init__(matrix / largest, np.ones(n))
