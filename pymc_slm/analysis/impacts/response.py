"""From the link scale to the response scale, draw by draw."""

from collections.abc import Iterator
from copy import copy
from typing import Self

import numpy as np

from pymc_slm.analysis.impacts.channels import Channels, Spread
from pymc_slm.analysis.joint import Joint
from pymc_slm.common import Value, Values
from pymc_slm.linalg.dummies import uncentred

_STEP = 1e-4  # in the linear predictor


class ImpactLink:
    """The slope of each row's E[y] in its own linear predictor, and the `spread` behind it."""

    def __init__(self, joint: Joint, channels: Channels) -> None:
        design, regression = joint.design, joint.regression
        self.family = design.family
        self.joint, self._effects = joint, joint.sum_of(design.effects)
        self.effects = [joint.values_of(term, joint.draws) for term in design.effects]
        self._dummies = None if joint.multiplier.spreads else uncentred(design.linear.projector)
        if self._dummies is not None:
            self.spread = Spread(regression, channels)
            return
        # Whitening the draws spares the interpolation from covariates that nearly cancel.
        centre = regression.coefficients.mean(axis=0)
        scores, root = np.linalg.qr(regression.coefficients - centre)
        scale = np.sqrt(len(scores))
        self._scores = np.column_stack([np.ones(len(scores)), scores * scale])
        columns = np.vstack([centre, root / scale]) @ design.linear.projector.T
        self.spread = Spread(regression, channels, columns)
        self._solved = np.ascontiguousarray(self.spread.solved).reshape(-1, columns.size)

    def each(self, draws: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """These draws a few at a time, with their slopes (draws, rows)."""
        return ((block, self._slopes(block)) for block in self.joint.blocks(draws))

    def by_category(self) -> dict[object, Self]:
        """The same for each category of an ordinal response."""
        links = {}
        for level, family in self.family.categories(self.joint.design.response).items():
            links[level] = copy(self)
            links[level].family = family
        return links

    def _slopes(self, draws: np.ndarray) -> np.ndarray:
        return self.family.slope(*self._moments(draws))

    def zero_slopes(self, draws: np.ndarray) -> np.ndarray:
        """The slope of each row's E[y] in the predictor of its zeros."""
        return self.family.zero_slope(*self._moments(draws))

    def variance_slopes(self, draws: np.ndarray) -> np.ndarray:
        """The same in the variance of eta, which for a normal is half the second derivative."""
        mean, *rest = self._moments(draws)
        above, below = (self.family.slope(mean + step, *rest) for step in (_STEP, -_STEP))
        return (above - below) / (4 * _STEP)

    def _moments(self, draws: np.ndarray) -> tuple[np.ndarray, Value, Values]:
        """The mean and the variance of eta, and the parameters."""
        joint, design = self.joint, self.joint.design
        mean = self._of_regression(draws)
        if design.effects:
            mean += joint.multiplier.solve(draws, self._effects(draws))
        if design.response.offset is not None:
            mean += design.response.offset
        values = {name: values[draws, None] for name, values in joint.values.items()}
        return mean, joint.noise_variance(draws), design.family.by_row(values, design.response)

    def _of_regression(self, draws: np.ndarray) -> np.ndarray:
        if self._dummies is not None:
            (usual, rest), own = self._dummies, self.joint.regression.coefficients[draws]
            return own @ rest.T + (own @ usual)[:, None]
        basis, solved = self.spread.basis[draws], self._solved
        if len(draws) > 4 * basis.shape[1] > 20:
            # Draws come in the order of rho, so a few combinations of the nodes span a block.
            sizes, vectors = np.linalg.eigh(basis.T @ basis)
            vectors = vectors[:, sizes > 1e-14 * sizes[-1]]
            basis, solved = basis @ vectors, vectors.T @ solved
        weights = basis[:, :, None] * self._scores[draws, None, :]
        return weights.reshape(len(draws), -1) @ solved.reshape(-1, len(self.joint.design.rows))
