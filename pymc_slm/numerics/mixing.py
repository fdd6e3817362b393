"""From the predictors of fine cells to those of the regions that they make up."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse, special


class _Link(NamedTuple):
    forward: Callable[[np.ndarray], np.ndarray]
    mean: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray, np.ndarray], np.ndarray]  # of the mean, given eta and that mean


_LINKS = {
    "identity": _Link(np.asarray, np.asarray, lambda eta, mean: np.ones_like(eta)),
    "log": _Link(np.log, np.exp, lambda eta, mean: mean),
    "logit": _Link(special.logit, lambda eta: 1 / (1 + np.exp(-eta)), lambda eta, p: p * (1 - p)),
    "probit": _Link(
        special.ndtri, special.ndtr, lambda eta, p: np.exp(-eta * eta / 2) / np.sqrt(2 * np.pi)
    ),
}

# From a derivative in each region's predictor to that in each cell's.
type Pull = Callable[[np.ndarray | float], np.ndarray]


@dataclass(frozen=True, eq=False)
class Mixing:
    """z = link(matrix @ mean(eta)). Arrays have a row for each cell or region."""

    matrix: sparse.csr_array  # (regions, cells)
    link: str

    def __call__(self, eta: np.ndarray) -> np.ndarray:
        return self.with_pull(eta)[0]

    def with_pull(self, eta: np.ndarray) -> tuple[np.ndarray, Pull]:
        link = _LINKS[self.link]
        each = link.mean(eta)
        z = link.forward(total := self.matrix @ each)

        def pull(force: np.ndarray | float) -> np.ndarray:
            out = self.matrix.T @ (force / link.slope(z, total))
            out *= link.slope(eta, each)
            return out

        return z, pull

    def averaging(self, offset: np.ndarray) -> sparse.csr_array:
        """Each cell's share in its region, if only these offsets told the cells apart."""
        shares = self.matrix * (np.exp(offset - offset.max()) if self.link == "log" else 1.0)
        return sparse.csr_array(sparse.diags_array(1 / shares.sum(axis=1)) @ shares)
