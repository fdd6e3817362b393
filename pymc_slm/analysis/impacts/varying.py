"""Impacts of a covariate whose coefficient varies from row to row, and so from draw to draw.

Those of a covariate of `zero=` are found likewise, since it adds to the diagonal of S. One of
`variance=` adds the slope of each row's mean in its variance times the slopes of that variance.
"""

from collections.abc import Iterator

import numpy as np

from pymc_slm.analysis.impacts.channels import Channels
from pymc_slm.analysis.impacts.effects import Effects, Rates
from pymc_slm.analysis.impacts.response import ImpactLink, OwnNoise
from pymc_slm.analysis.joint import Regression, blocks
from pymc_slm.analysis.joint.unequal_noise import UnequalNoise
from pymc_slm.common import Value


class Slopes:
    """Those of one term. Arrays are (draws, rows)."""

    def __init__(
        self,
        regression: Regression,
        channels: Channels,
        link: ImpactLink | None,
        term: str,
        long: bool,
    ) -> None:
        self._regression, self._channels, self._link = regression, channels, link
        self._own, self._long = [each for each in channels.varying if each.term == term], long
        self._zeros = [each for each in channels.zeros if each.term == term]
        self._variances = [each for each in channels.variances if link and each.term == term]
        self._strengths = channels.strengths(regression)[:, :, channels.terms.index(term)]
        self._S = Effects(regression.multiplier)

    def each(self, draws: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """These draws a few at a time, with the slopes d of the inverse link."""
        if self._link is not None:
            return self._link.each(draws)
        rows, rho = len(self._regression.rows), self._regression.multiplier.rho
        return ((block, np.ones((len(block), rows))) for block in blocks(draws, rows, rho))

    def deviations(self, draws: np.ndarray) -> np.ndarray:
        """The part of b that the random terms add."""
        none = np.zeros((len(draws), len(self._regression.rows)))
        return sum((each.at(draws, self._long) for each in self._own), none)

    def _through_zeros(self, draws: np.ndarray) -> np.ndarray:
        if self._link is None or not self._zeros:
            return np.zeros((len(draws), 1))
        return self._link.zero_slope(self._link.moments(draws)) * sum(
            z.at(draws) for z in self._zeros
        )

    def _added_by_zeros(self) -> np.ndarray:
        regression = self._regression
        out = np.empty(len(regression.draws))
        for draws in blocks(regression.draws, len(regression.rows), regression.multiplier.rho):
            out[draws] = self._through_zeros(draws).mean(axis=1)
        return out

    def _through_variances(
        self, draws: np.ndarray
    ) -> tuple[UnequalNoise | OwnNoise, np.ndarray, np.ndarray]:
        """The noise, and the left and right factors of diag(c) (B * B) diag(h), which S gains."""
        (own,) = self._variances
        assert self._link is not None
        noise = self._link.unequal_noise
        rises = 2 * own.at(draws) * noise.residual_sd(draws) ** 2
        return noise, self._link.variance_slope(self._link.moments(draws)), rises

    def _rates(self, draws: np.ndarray, d: np.ndarray) -> Rates:
        lagged, slopes, strengths = self._channels.lagged, self._channels.slopes, self._strengths
        b, g = (strengths[draws][:, side] @ slopes[side] for side in (~lagged, lagged))
        return Rates(draws, d, b + self.deviations(draws), g, self._through_zeros(draws))

    def added_means(self) -> np.ndarray:
        """What the deviations add to the average direct and total impacts: (2, draws)."""
        regression = self._regression
        out = np.zeros((2, len(regression.draws)))
        for draws, d in self.each(regression.draws) if self._own else ():
            at = Rates(draws, d, self.deviations(draws))
            out[:, draws] = np.mean([self._S.diagonal(at), self._S.row_sums(at)], axis=2)
        for draws, _ in self.each(regression.draws) if self._variances else ():
            noise, c, h = self._through_variances(draws)
            both = noise.own_gains(draws) * h, noise.gains(draws, h)
            out[:, draws] += [(c * part).mean(axis=1) for part in both]
        return out + self._added_by_zeros()

    def added_orders(self, diagonals: np.ndarray) -> np.ndarray:
        """The same for each power of W, given their diagonals: (powers, 2, draws)."""
        regression = self._regression
        out = np.empty((len(diagonals), 2, len(regression.draws)))
        for draws, d in self.each(regression.draws):
            b = spread = self.deviations(draws)
            for order, diagonal in enumerate(diagonals):
                means = [(d * part).mean(axis=1) for part in (diagonal * b, spread)]
                out[order][:, draws] = means * regression.multiplier.rho[draws] ** order
                spread = regression.lag(spread)
        out[0] += self._added_by_zeros()
        return out

    def by_row(self, draws: np.ndarray) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """A few draws at a time, each row's direct impact and what it receives and emits."""
        for block, d in self.each(draws):
            at = self._rates(block, d)
            direct, columns = self._S.diagonal(at), self._S.column_sums(at)
            if self._variances:
                noise, c, h = self._through_variances(block)
                direct = direct + c * noise.own_gains(block) * h
                columns = columns + noise.gains(block, c, transposed=True) * h
            yield block, [direct, self._row_sums(block, d, 1.0) - direct, columns - direct]

    def from_source(
        self, draws: np.ndarray, source: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return ((block, self._row_sums(block, d, source)) for block, d in self.each(draws))

    def _row_sums(self, draws: np.ndarray, d: np.ndarray, source: Value) -> np.ndarray:
        out = self._S.row_sums(self._rates(draws, d), source)
        if self._variances:
            noise, c, h = self._through_variances(draws)
            out += c * noise.gains(draws, h * source)
        return out
