"""From the link scale to the response scale, draw by draw."""

from functools import reduce
from typing import Any

import numpy as np

from pymc_slm.analysis.impacts.channels import Channels, Spread
from pymc_slm.analysis.impacts.links import SLOPES
from pymc_slm.analysis.impacts.noise import noise_of, variance_of
from pymc_slm.analysis.impacts.regression import Regression
from pymc_slm.analysis.impacts.solves import Filters


def has_link(regression: Regression) -> bool:
    return regression.design is not None and regression.design.family in SLOPES


class Response:
    """The slope of each row's E[y] in its own linear predictor, and the `spread` behind it."""

    def __init__(self, regression: Regression, channels: Channels) -> None:
        design = regression.design
        assert design is not None
        self._design, self._effects = design, regression.effects
        # Whitening the draws spares the interpolation from covariates that nearly cancel.
        centre = regression.coefficients.mean(axis=0)
        deviations = regression.coefficients - centre
        scores, root = np.linalg.qr(deviations)
        scale = np.sqrt(len(scores))
        self._scores = np.column_stack([np.ones(len(scores)), scores * scale])
        columns = np.vstack([centre, root / scale]) @ np.hstack([design.X, design.WX]).T
        self.spread = Spread(regression, channels, columns)
        self._solved = np.ascontiguousarray(self.spread.solved).reshape(-1, columns.size)
        self._variances = [variance_of(n) for n in noise_of(design, regression.hyperparameters)]
        self._filters = None
        if self._effects and regression.rho is not None:
            self._filters = Filters(regression.W, regression.rho)

    def slopes(self, draws: np.ndarray) -> np.ndarray:
        """(draws, rows)."""
        design = self._design
        basis, solved = self.spread.basis[draws], self._solved
        if len(draws) > 4 * basis.shape[1] > 20:
            # Draws come in the order of rho, so a few combinations of the nodes span a block.
            sizes, vectors = np.linalg.eigh(basis.T @ basis)
            vectors = vectors[:, sizes > 1e-14 * sizes[-1]]
            basis, solved = basis @ vectors, vectors.T @ solved
        weights = basis[:, :, None] * self._scores[draws, None, :]
        mean = weights.reshape(len(draws), -1) @ solved.reshape(-1, len(design.y))
        if self._effects:
            effects: Any = sum(values[draws][:, index] for values, index in self._effects)
            mean += effects if self._filters is None else self._filters.solve(draws, effects)
        if design.offset is not None:
            mean += design.offset
        parts = [part(draws) for part in self._variances]
        variance: Any = reduce(np.add, parts) if parts else 0.0
        if design.grouped and self._variances:
            variance = variance[:, design.area]
        return SLOPES[design.family](mean, variance)
