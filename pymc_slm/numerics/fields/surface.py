"""What the Matérn field is, wherever its values are kept."""

from collections.abc import Sequence

import numpy as np
from scipy.special import k1

from pymc_slm.numerics.fields.base import Field, Operand
from pymc_slm.numerics.mesh import Plane


class Surface(Field):
    """Correlation h K_1(h), with h = sqrt(8 d' H^-1 d) / range between places that differ by d.

    H is the identity unless the field is stretched. Then it is [[c + a, b], [b, c - a]], with a
    determinant of one, and a and b are parameters: `stretch` gives them.
    """

    name = "Matern"

    def __init__(self, plane: Plane, diagonal: float, is_stretched: bool) -> None:
        self.plane, self.diagonal, self.typical = plane, diagonal, diagonal / 10
        self.is_stretched = is_stretched
        self.parameters = ("range", "axial", "oblique") if is_stretched else ("range",)

    def bounds(self, parameter: str) -> tuple[float, float]:
        return (0.0 if parameter == "range" else -np.inf, np.inf)


def correlation(h: np.ndarray) -> np.ndarray:
    h = np.maximum(h, 1e-300)
    return h * k1(h)


def metric(shape: Sequence[Operand]) -> list[Operand]:
    """c, a and b."""
    return [(1 + shape[1] ** 2 + shape[2] ** 2) ** 0.5, shape[1], shape[2]]


def stretch(ratio: Operand, angle: Operand, xp: Operand) -> tuple[Operand, Operand]:
    """a and b, where the range is `ratio` times as long towards `angle` degrees as across."""
    size, turn = (ratio - 1 / ratio) / 2, angle * (np.pi / 90)
    return size * xp.cos(turn), size * xp.sin(turn)
