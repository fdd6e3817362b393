"""The covariates of those who are at risk, from one time to the next."""

import numpy as np

# A mean shifts if it moves at once by this many of its column's sds, and of its standard errors.
_SMALLEST_SHIFT, _CLEAR = 0.2, 4.0
# A wave is this many rows that start together, and this share of those at risk.
_FEWEST_ROWS, _SMALLEST_SHARE, _MOST_WAVES = 16, 0.02, 4


class RiskSets:
    """Those of one stratum, just after each time at which a row enters or leaves."""

    def __init__(self, entry: np.ndarray, exit: np.ndarray) -> None:
        self.times, place = np.unique([entry, exit], return_inverse=True)
        self._enters, self._leaves = place.reshape(2, -1)
        self._counts = self._sums(np.ones(len(entry)))

    def _sums(self, values: np.ndarray) -> np.ndarray:
        leaving = np.bincount(self._leaves, values)
        return (np.bincount(self._enters, values, len(leaving)) - leaving).cumsum()

    def _means(self, values: np.ndarray) -> np.ndarray:
        return self._sums(values) / self._counts.clip(1)

    def shifts(self, X: np.ndarray) -> np.ndarray:
        """The times at which a column's mean jumps, the clearest first.

        A treatment that starts for many at once does that. Were the baseline smooth there, the
        treatment's coefficient would take up any jump in it. A few waves of rows count whatever
        their columns, so that models with and without the treatment have the same baseline.
        """
        counts, entering = self._counts, np.bincount(self._enters, minlength=len(self.times))
        scores, fewer = np.zeros(len(counts) - 1), np.minimum(counts[:-1], counts[1:])
        for x in map(_standardised, X.T):
            jump = abs(np.diff(self._means(x)))
            scores = np.maximum(scores, jump * np.sqrt(fewer) * (jump > _SMALLEST_SHIFT))
        is_wave = (entering >= np.maximum(_FEWEST_ROWS, _SMALLEST_SHARE * counts))[1:]
        if is_wave.sum() <= _MOST_WAVES:
            scores[is_wave] = np.inf
        found = np.flatnonzero(scores > _CLEAR)
        # Rounded, so that equals come in the same order on any machine.
        return self.times[1:][found[np.argsort(-scores[found].round(6), kind="stable")]]

    def differ(self, x: np.ndarray, ended: np.ndarray) -> bool:
        """Whether those at risk differ in x at the time of some event."""
        x = _standardised(x)
        variances = self._means(x**2) - self._means(x) ** 2
        return bool((variances[self._leaves[ended] - 1] > 1e-7).any())


def _standardised(x: np.ndarray) -> np.ndarray:
    return (x - x.mean()) / x.std() if np.ptp(x) else 0.0 * x
