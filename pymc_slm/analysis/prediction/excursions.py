"""The places that all exceed a threshold together (Bolin and Lindgren, 2015)."""

from collections.abc import Iterable

import numpy as np

# The lower quantile that stands for a row's spread. Far out, it would follow the draws' own luck.
_LOW = 0.1


def excursion_function(tiles: Iterable[np.ndarray], threshold: float) -> np.ndarray:
    """For each row, the share of draws in which it and all surer rows exceed the threshold.

    `tiles` are (draws, some rows). Rows are ordered by their distance from the threshold. Counting
    their exceedances would put the lucky first, and so overstate the probability of a large set.
    """
    bits, scores, count = [], [], 1
    for values in tiles:
        bits.append(np.packbits(threshold < values.T, axis=1))
        scores.append(_distance(values, threshold))
        count = len(values)
    order, out = np.argsort(-np.concatenate(scores), kind="stable"), np.empty(sum(map(len, scores)))
    together = np.bitwise_and.accumulate(np.vstack(bits)[order], axis=0)
    out[order] = np.bitwise_count(together).sum(axis=1) / count
    return out


def _distance(values: np.ndarray, threshold: float) -> np.ndarray:
    """Of the median above the threshold, in lower spreads: of the logs, if there are any."""
    low, median = np.quantile(values, [_LOW, 0.5], axis=0)
    with np.errstate(all="ignore"):
        plain = (median - threshold) / (median - low)
        logs = np.log(median / threshold) / np.log(median / low)
    return np.nan_to_num(np.where((low > 0) & (threshold > 0), logs, plain), nan=-np.inf)
