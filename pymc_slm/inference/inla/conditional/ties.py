"""Solve with tied values eliminated, and answer as if they were ordinary unknowns.

Tied values and their sources lie in the dense border b, and b = T(theta) [b, 1], where T has zero
columns at the tied places. The system that is factored is T'QT, with ones on the diagonal there.
"""

import numpy as np

from pymc_slm import linalg
from pymc_slm.inference.inla.conditional.rows import Layout, ObservedRows
from pymc_slm.inference.lgm import Point, Tie


class Ties:
    def __init__(self, ties: list[Tie], layout: Layout) -> None:
        self.layout, places = layout, np.arange(layout.size) - layout.inner
        self._parts = [(tie, ObservedRows(tie.source, layout)) for tie in ties]
        self.tied = np.concatenate([places[layout.span(tie.block)] for tie in ties])
        self.axes = frozenset().union(*(tie.axes | tie.source.axes for tie in ties))

    def rows(self, theta: np.ndarray) -> np.ndarray:
        """The rows of T at the tied places."""
        point, found = Point(theta[None]), []
        for tie, source in self._parts:
            own = source.at(point)
            columns = np.column_stack([own.border, own.offset])
            used, out = columns.any(axis=0), np.zeros((tie.block.size, columns.shape[1]))
            out[:, used] = tie.apply(theta, columns[:, used])
            found.append(out)
        return np.vstack(found)


class TiedFactor:
    """Has the methods of a Cholesky factor. `mean` solves for the given `right` side."""

    def __init__(
        self,
        ties: Ties,
        rows: np.ndarray,
        symbolic: linalg.Symbolic,
        matrix: tuple[np.ndarray, np.ndarray, np.ndarray],
        right: np.ndarray,
    ) -> None:
        inner, border, corner = matrix
        self._ties, self._rows, self._entries = ties, rows[:, :-1], len(inner)
        self._split, self._right = ties.layout.inner, right[ties.layout.inner + ties.tied]
        self._lower = np.tril_indices(len(corner))
        # Q's columns at the tied places.
        self._columns = np.vstack([border[:, ties.tied], corner[:, ties.tied]])
        corner = self._gather(self._gather(corner).T)
        corner[ties.tied, ties.tied] = 1
        values = [inner, self._gather(border.T).T.ravel(), corner[self._lower]]
        self._factor = symbolic.factor(np.concatenate(values))
        self.logdet = self._factor.logdet
        self.mean = self.solve(right - self._columns @ rows[:, -1])
        self.mean[self._split + ties.tied] += rows[:, -1]

    def _gather(self, b: np.ndarray) -> np.ndarray:
        """T' b."""
        out = b + self._rows.T @ b[self._ties.tied]
        out[self._ties.tied] = 0
        return out

    def _spread(self, b: np.ndarray) -> np.ndarray:
        """T b, in place."""
        b[self._ties.tied] = self._rows @ b
        return b

    def solve(self, b: np.ndarray) -> np.ndarray:
        x = self._factor.solve(np.concatenate([b[: self._split], self._gather(b[self._split :])]))
        self._spread(x[self._split :])
        return x

    def draw(self, z: np.ndarray) -> np.ndarray:
        x = self._factor.draw(z)
        self._spread(x[self._split :])
        return x

    def selected_inverse(self) -> np.ndarray:
        width = self._ties.layout.border
        ends = [self._entries, self._entries + self._split * width]
        inner, border, lower = np.split(self._factor.selected_inverse(), ends)
        corner = np.zeros((width, width))
        corner[self._lower] = corner.T[self._lower] = lower
        border = self._spread(border.reshape(-1, width).T).T
        corner = self._spread(self._spread(corner).T)
        return np.concatenate([inner, border.ravel(), corner[self._lower]])

    def partials(self, covariance: np.ndarray, push: np.ndarray | None = None) -> np.ndarray:
        """The derivatives of the log evidence in `Ties.rows`, given the border's columns of K^-1.

        `push` is the slope of Laplace's log-determinant term in the latent vector.
        """
        slope = self._right - self.mean @ self._columns
        out = np.zeros((len(slope), covariance.shape[1] + 1))
        out[:, :-1] = -self._columns.T @ covariance
        if push is not None:
            shift = self.solve(push)
            out[:, :-1] += np.outer(slope, shift[self._split :])
            slope = slope + push[self._split + self._ties.tied] - shift @ self._columns
        return out + np.outer(slope, np.append(self.mean[self._split :], 1))
