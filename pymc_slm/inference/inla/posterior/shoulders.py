"""Marginals from corrected draws, for a shape that no three moments can describe.

Under zero inflation a run of zeros may all be zeros of their own. The latent values then have a
far shoulder with a few per cent of the mass, which decides the upper end of their intervals.
"""

import numpy as np
from scipy.special import ndtr

from pymc_slm.results import Marginal, stack

_LEVELS = ndtr(np.linspace(-3, 3, 19))
# A marginal is replaced if a quantile is off by this many sds, beyond so many standard errors.
_TOLERATED, _CLEAR = 0.02, 3.5


def following(table: Marginal, draws: np.ndarray) -> Marginal:
    """The marginals, with those that these (count, k) draws contradict replaced by their own."""
    error = _CLEAR * np.sqrt(_LEVELS * (1 - _LEVELS) / len(draws))
    levels = np.clip([_LEVELS - error, _LEVELS, _LEVELS + error], 0, 1)
    low, knots, high = np.moveaxis(np.quantile(draws, levels, axis=0), -1, 1)
    stated = table.quantile(_LEVELS)
    gap = np.maximum(low - stated, stated - high).max(axis=1)
    # An sd that does not exist is NaN, and its marginal stays.
    is_off = gap > _TOLERATED * table.sd
    own = Marginal(draws.mean(axis=0), draws.std(axis=0), knots, np.tile(_LEVELS, (len(table), 1)))
    return stack([table, own]).take(np.arange(len(table)) + len(table) * is_off)
