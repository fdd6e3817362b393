"""Fields on a regular lattice, whose cells are numbered row by row."""

from collections.abc import Sequence
from math import comb

import numpy as np
from scipy import sparse

from pymc_slm.numerics.fields.base import Field, Math, Operand
from pymc_slm.numerics.fields.structured import Structured, intrinsic
from pymc_slm.numerics.fields.walks import difference, end_to_end


def thin_plate(nrow: int, ncol: int, scale: bool, trend_sigma: float) -> Structured:
    """Energy x_rr**2 + 2 x_rc**2 + x_cc**2 in second differences, with free edges."""
    _check_size("RW2D", nrow, ncol, 3)
    down, across = difference(nrow), difference(ncol)
    bends = sparse.vstack(
        [
            sparse.kron(difference(nrow - 1) @ down, sparse.eye_array(ncol)),
            sparse.kron(sparse.eye_array(nrow), difference(ncol - 1) @ across),
            np.sqrt(2) * sparse.kron(down, across),
        ]
    )
    rows, cols = np.arange(nrow, dtype=float), np.arange(ncol, dtype=float)
    trend = sparse.vstack(
        [
            sparse.kron(end_to_end(rows, trend_sigma), _mean_of_ends(ncol)),
            sparse.kron(_mean_of_ends(nrow), end_to_end(cols, trend_sigma)),
        ]
    ).tocsr()
    trend.eliminate_zeros()
    null_space = np.column_stack(
        [
            np.ones(nrow * ncol),
            np.repeat(rows - rows.mean(), ncol),
            np.tile(cols - cols.mean(), nrow),
        ]
    )
    structure = sparse.csr_array(bends.T @ bends)
    structure.eliminate_zeros()
    return intrinsic("RW2D", structure, null_space, trend, scale)


class MaternField(Field):
    """Precision (k**2 I + R)**(nu + 1) / (4 pi nu k**(2 nu) sigma**2), with k = sqrt(8 nu) / range.

    R is the lattice's Laplacian. The constant makes sigma the marginal sd of the continuous
    Matérn field that this approximates.
    """

    name = "Matern2D"
    parameters = ("range",)

    def __init__(self, nrow: int, ncol: int, nu: int) -> None:
        _check_size(self.name, nrow, ncol, 2)
        if nu not in (1, 2, 3):
            raise ValueError(f"nu must be 1, 2 or 3; it is {nu}.")
        self.n, self.nu = nrow * ncol, int(nu)
        down, across = difference(nrow), difference(ncol)
        structure = sparse.csr_array(sparse.kronsum(across.T @ across, down.T @ down))
        structure.eliminate_zeros()
        powers = [sparse.eye_array(self.n, format="csr")]
        for _ in range(self.nu + 1):
            powers.append(powers[-1] @ structure)
        self.structures = tuple(powers)
        waves = [2 - 2 * np.cos(np.pi * np.arange(size) / size) for size in (nrow, ncol)]
        self._eigenvalues = np.add.outer(*waves).ravel()

    def _kappa2_and_scale(self, shape: Sequence[Operand]) -> tuple[Operand, Operand]:
        kappa2 = 8 * self.nu / shape[0] ** 2
        return kappa2, 1 / (4 * np.pi * self.nu * kappa2**self.nu)

    def weights(self, shape: Sequence[Operand]) -> Sequence[Operand]:
        kappa2, scale = self._kappa2_and_scale(shape)
        order = self.nu + 1
        return [scale * comb(order, k) * kappa2 ** (order - k) for k in range(order + 1)]

    def log_determinant(self, shape: Sequence[Operand], math: Math) -> Operand:
        kappa2, scale = self._kappa2_and_scale(shape)
        spectrum = math.xp.log(kappa2[..., None] + self._eigenvalues).sum(axis=-1)
        return self.n * math.xp.log(scale) + (self.nu + 1) * spectrum

    def bounds(self, parameter: str) -> tuple[float, float]:
        return (0.0, np.inf)


def _mean_of_ends(n: int) -> sparse.csr_array:
    return sparse.csr_array(([0.5, 0.5], ([0, 0], [0, n - 1])))


def _check_size(name: str, nrow: int, ncol: int, least: int) -> None:
    if not all(isinstance(size, int | np.integer) and size >= least for size in (nrow, ncol)):
        raise ValueError(f"{name} needs whole numbers nrow and ncol of at least {least}.")
