"""A least-squares fit of a model's terms, which shows how much they leave for the noise."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pymc_slm.linalg.dummies import Matrix, split

# The iteration ends when the residual, or its correlation with the columns, is as small as this.
_TOLERANCE, _MOST_STEPS = 1e-10, 300


class RoughFit:
    """Of the regression X, and of as many effects as have at most `most` columns in all."""

    def __init__(self, X: Matrix, effects: Sequence[sparse.csr_array], most: float) -> None:
        used = [effect[:, np.flatnonzero(abs(effect).sum(axis=0))] for effect in effects]
        used.sort(key=lambda effect: effect.shape[1])
        count = int((X.shape[1] + np.cumsum([e.shape[1] for e in used]) <= most).sum())
        self._X, self._effects = X, used[:count]
        if sparse.issparse(X):
            self._X, dummies = split(X)
            self._effects.append(dummies)
        # Whether an effect is left out, which has so many values that it could pass for noise.
        self.has_rival = count < len(used)

    def residuals(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """NaN where the values are; and the rows for each degree of freedom that is left."""
        from scipy.sparse.linalg import LinearOperator, lsmr

        rows = np.flatnonzero(np.isfinite(values))
        basis = np.linalg.qr(np.column_stack([np.ones(len(rows)), self._X[rows]]))[0]

        def left(v: np.ndarray) -> np.ndarray:
            return v - basis @ (basis.T @ v)

        rest, columns = left(values[rows]), basis.shape[1]
        if self._effects:
            Z = sparse.hstack(self._effects, format="csr")[rows]
            lengths = np.sqrt((Z * Z).sum(axis=0))
            Z = Z[:, lengths > 0] / lengths[lengths > 0]
            within = LinearOperator(Z.shape, lambda b: left(Z @ b), lambda r: Z.T @ left(r))
            rest -= within @ lsmr(within, rest, 0, _TOLERANCE, _TOLERANCE, maxiter=_MOST_STEPS)[0]
            columns += Z.shape[1]
        out = np.full(len(values), np.nan)
        if columns >= len(rows):  # nothing is left to judge by, so the terms count for nothing
            out[rows] = values[rows] - values[rows].mean()
            return out, 1.0
        out[rows] = rest
        return out, len(rows) / (len(rows) - columns)

    def variance(self, values: np.ndarray) -> float:
        """Of what the terms leave of these values."""
        residuals, inflation = self.residuals(values)
        return inflation * float(np.nanmean(residuals**2))
