"""How a replicate would have been recorded, had it been censored as the data were."""

import numpy as np

from pymc_slm.model.families import Response


class Recording:
    """A censored value stands at its limit, or midway between two, as in `Response.stand_in`."""

    def __init__(self, response: Response) -> None:
        """For rows that are all known or limited."""
        assert response.censoring is not None
        self._values, self._sides = response.stand_in, response.open_sides * response.limited
        closed = response.limited & (self._sides == 0)
        self._bands = np.unique(np.array(response.censoring).T[closed], axis=0)
        lower, upper = self._bands.T
        if (lower[1:] < upper[:-1]).any() or self._band_of(response.y[response.known], True)[
            1
        ].any():
            raise ValueError(
                "The ranges of the censored responses overlap each other or known values, so there "
                "is no telling how a replicate would have been recorded. Use fit(criteria=True)."
            )

    def _band_of(self, y: np.ndarray, strictly: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The middle of the last band that starts below each value, and whether it holds it."""
        bands = np.vstack([[-np.inf, -np.inf], self._bands])
        band = np.searchsorted(bands[:, 0], y, "left" if strictly else "right") - 1
        return bands.mean(axis=1)[band], y < bands[band, 1] if strictly else y <= bands[band, 1]

    def __call__(self, y: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The recorded values of replicates (draws, rows), and which of them are censored."""
        middle, censored = self._band_of(y)
        recorded = np.where(censored, middle, y)
        for side in (side for side in (1, -1) if (self._sides == side).any()):
            limits = side * _limits(side * self._values, self._sides == side, len(y), rng)
            beyond = side * y >= side * limits
            recorded, censored = np.where(beyond, limits, recorded), censored | beyond
        return recorded, censored


def _limits(
    y: np.ndarray, censored: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Where each row would be cut off on the right: (count, rows).

    A row that was not cut off had a limit beyond its value. That is drawn from the Kaplan-Meier
    estimate of the limits' distribution, which takes them to be unrelated to the covariates.
    """
    limits, ended = np.unique(y[censored], return_counts=True)
    at_risk = len(y) - np.searchsorted(np.sort(y), limits)
    survival = np.cumprod(np.append(1.0, 1 - ended / at_risk))
    level = survival[np.searchsorted(limits, y, "right")] * (1 - rng.random((count, len(y))))
    drawn = np.append(limits, np.inf)[np.searchsorted(-survival[1:], -level, "right")]
    return np.where(censored, y, drawn)
