"""From the link scale to that of the impacts, draw by draw."""

from collections.abc import Iterator
from copy import copy
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from pymc_slm.analysis.impacts.channels import Channels, Spread
from pymc_slm.analysis.impacts.scales import Scale
from pymc_slm.analysis.joint import Joint
from pymc_slm.analysis.joint.unequal_noise import UnequalNoise
from pymc_slm.common import Value, Values
from pymc_slm.model.families.gaussian import noise_sd
from pymc_slm.model.families.two_part import ZERO_EFFECTS
from pymc_slm.model.terms import Rows

_STEP = 1e-4  # in the linear predictor
_TINY = 1e-300


class Moments(NamedTuple):
    """Those of eta, and the parameters. Arrays broadcast to (draws, rows)."""

    mean: np.ndarray
    variance: Value
    values: Values


class OwnNoise(NamedTuple):
    """Noise on top of eta, in the terms of `UnequalNoise`. It stays in its own row."""

    joint: Joint

    def residual_sd(self, draws: np.ndarray) -> np.ndarray:
        values = {name: values[draws, None] for name, values in self.joint.values.items()}
        return np.asarray(noise_sd(values, self.joint.design.response))

    def gains(self, draws: np.ndarray, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        return right

    def own_gains(self, draws: np.ndarray) -> np.ndarray:
        return np.ones((1, 1))


class ImpactLink:
    """Each row's E[y], or its log, as a function of its own predictor; and the `spread` behind."""

    def __init__(self, joint: Joint, channels: Channels, scale: Scale) -> None:
        design, regression = joint.design, joint.regression
        self.family, self._is_relative = scale.family or design.family, scale.is_relative
        self._adds_noise = scale.is_unlogged and "sigma_noise" in joint.values
        self._offset = design.response.shift - np.log(design.row_area)
        self.joint, self._effects = joint, joint.sum_of(design.effects)
        is_sparse = sparse.issparse(design.linear.stored) and not joint.multiplier.spreads
        is_sparse &= not joint.multiplier.varies
        self._dummies = sparse.csr_array(design.linear.compact) if is_sparse else None
        if self._dummies is not None:
            self.spread = Spread(regression, channels)
            return
        # Whitening the draws spares the interpolation from covariates that nearly cancel.
        centre = regression.coefficients.mean(axis=0)
        scores, root = np.linalg.qr(regression.coefficients - centre)
        size = np.sqrt(len(scores))
        self._scores = np.column_stack([np.ones(len(scores)), scores * size])
        mixed, linear = np.vstack([centre, root / size]), design.linear

        def columns(rows: Rows) -> np.ndarray:
            own = linear.with_columns(linear.X, rows) if design.reweighting else linear.projector
            return mixed @ own.T

        self.spread = Spread(regression, channels, columns)
        self._solved = np.ascontiguousarray(self.spread.solved).reshape(len(self.spread.solved), -1)

    def each(self, draws: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """These draws a few at a time, with their slopes (draws, rows)."""
        return ((block, self.slope(self.moments(block))) for block in self.joint.blocks(draws))

    def by_category(self) -> dict[object, Self]:
        """The same for each category of an ordinal response."""
        links = {}
        for level, family in self.family.categories(self.joint.design.response).items():
            links[level] = copy(self)
            links[level].family = family
        return links

    @property
    def unequal_noise(self) -> UnequalNoise | OwnNoise:
        """That on which `variance=` acts."""
        if self.joint.design.noise.variance is None:
            return OwnNoise(self.joint)
        (noise,) = self.joint.noise
        assert isinstance(noise, UnequalNoise)
        return noise

    def level(self, at: Moments) -> np.ndarray:
        """What the impacts are changes in."""
        return np.log(self._positive(at)) if self._is_relative else self.family.marginal_mean(*at)

    def slope(self, at: Moments) -> np.ndarray:
        return self._relative(self.family.slope(*at), at)

    def zero_slope(self, at: Moments) -> np.ndarray:
        """The slope of the level in the predictor of the zeros."""
        return self._relative(self.family.zero_slope(*at), at)

    def variance_slope(self, at: Moments) -> np.ndarray:
        """The same in the variance of eta, which for a normal is half the second derivative."""
        above, below = (self.family.slope(at.mean + step, *at[1:]) for step in (_STEP, -_STEP))
        return self._relative((above - below) / (4 * _STEP), at)

    def _relative(self, slope: np.ndarray, at: Moments) -> np.ndarray:
        return slope / self._positive(at) if self._is_relative else slope

    def _positive(self, at: Moments) -> np.ndarray:
        mean = self.family.marginal_mean(*at)
        if mean.min() < 0 and self.joint.design.family.is_linear:
            raise ValueError(
                "An elasticity is a change in log E[y], and in some rows and draws E[y] is "
                "negative. Put log() on the formula's left side, take a family with a log link, "
                "or choose values of the covariates with at=."
            )
        return np.maximum(mean, _TINY)

    def moments(self, draws: np.ndarray) -> Moments:
        joint, design = self.joint, self.joint.design
        mean, variance = self._of_regression(draws), joint.noise_variance(draws)
        if design.effects:
            mean += joint.multiplier.solve(draws, self._effects(draws))
        if design.response.offset is not None:
            mean += self._offset
        if self._adds_noise:
            variance = variance + OwnNoise(joint).residual_sd(draws) ** 2
        return Moments(mean, variance, self.parameters(draws))

    def parameters(self, draws: np.ndarray, shift: Value = 0.0) -> Values:
        """With this `shift` of the log odds of a zero."""
        joint, design = self.joint, self.joint.design
        values = {name: values[draws, None] for name, values in joint.values.items()}
        values[ZERO_EFFECTS] = shift + (joint.zeros.eta(draws) if joint.zeros else 0.0)
        return design.family.by_row(values, design.response)

    def _of_regression(self, draws: np.ndarray) -> np.ndarray:
        if self._dummies is not None:
            return np.ascontiguousarray(self.joint.regression.coefficients[draws] @ self._dummies.T)
        basis, solved = self.spread.basis[draws], self._solved
        if len(draws) > 4 * basis.shape[1] > 20:
            # Draws come in the order of rho, so a few combinations of the nodes span a block.
            sizes, vectors = np.linalg.eigh(basis.T @ basis)
            vectors = vectors[:, sizes > 1e-14 * sizes[-1]]
            basis, solved = basis @ vectors, vectors.T @ solved
        weights = basis[:, :, None] * self._scores[draws, None, :]
        return weights.reshape(len(draws), -1) @ solved.reshape(-1, len(self.joint.design.rows))
