"""Tables with the summary's columns, from draws that must fit in memory."""

from collections.abc import Iterator, Sequence
from numbers import Integral

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike

from pymc_slm.analysis.joint import Joint
from pymc_slm.analysis.summaries.quantiles import projected_quantiles
from pymc_slm.common import warn
from pymc_slm.common.memory import require_memory
from pymc_slm.results import quantile_labels

# Draws are thinned beyond this many numbers (400 MB), but not below the fewest.
MOST_HELD = 50_000_000
_FEWEST_DRAWS = 200


def thinned(count: int, width: int, asked: int | None) -> np.ndarray:
    """Evenly spaced draws out of `count`, when `width` numbers must be held for each."""
    if asked is not None and (not isinstance(asked, Integral) or asked < 2):
        raise ValueError(f"draws must be a whole number, at least 2, not {asked!r}.")
    kept = min(count, asked or max(MOST_HELD // max(width, 1), _FEWEST_DRAWS))
    require_memory(8 * kept * width, "draws", "Lower `draws`.")
    if asked is None and kept < count:
        warn(
            f"To save memory, {kept} of the {count} draws are used, which leaves an error of about "
            f"{2.7 / kept**0.5:.2f} sd in the ends of a 95% interval. draws={count} uses them all "
            f"and takes {8e-9 * count * width:.1f} GB.",
        )
    return np.arange(kept) * count // kept


def completed(joint: Joint, model: pm.Model, asked: int | None, rng: np.random.Generator) -> Joint:
    """The same, or new draws in its place if the result was too large to keep some variable's."""
    if not (width := joint.lacking()):
        return joint
    return joint.redrawn(model, len(thinned(len(joint.draws), width, asked)), rng)


def chunks(rows: int, draws: int) -> Iterator[slice]:
    """The rows a few at a time, so that (draws, rows) arrays stay small."""
    size = 1 + 2**19 // draws
    return (slice(start, start + size) for start in range(0, rows, size))


def statistics(
    values: np.ndarray, probs: Sequence[float], moments: ArrayLike = 2, whole: bool = False
) -> np.ndarray:
    """The mean, sd and quantiles of each column. With `whole`, quantiles are among the draws."""
    count, out = len(values), np.empty((values.shape[1], 2 + len(probs)))
    place = np.asarray(probs) * (count - 1)
    if whole:
        place = np.ceil(np.asarray(probs) * count - 1e-9).clip(1) - 1
    low, high = np.floor(place).astype(int), np.ceil(place).astype(int)
    for rows in chunks(len(out), count):
        part = np.array(values[:, rows].T, dtype=float, order="C")
        part.sort(axis=1)
        constant = part[:, 0] == part[:, -1]
        out[rows, 0] = np.where(constant, part[:, 0], part.mean(axis=1))
        out[rows, 1] = np.where(constant, 0, part.std(axis=1, ddof=1))
        out[rows, 2:] = part[:, low] + (place - low) * (part[:, high] - part[:, low])
    return _without_absent_moments(out, moments)


def product_statistics(
    left: np.ndarray, right: np.ndarray, probs: Sequence[float], moments: ArrayLike = 2
) -> np.ndarray:
    """`statistics` of left @ right, for (draws, k) and (k, rows) with a small k.

    The draws are never all held, so none need be left out.
    """
    count, centre = len(left), left.mean(axis=0)
    deviations = left - left[0]  # which keeps a constant exactly constant
    scores, root = np.linalg.qr(deviations - deviations.mean(axis=0))
    loadings = (root @ right).T
    lengths = np.linalg.norm(loadings, axis=1)
    out = np.empty((len(lengths), 2 + len(probs)))
    out[:] = (centre @ right)[:, None]
    out[:, 1] = lengths / np.sqrt(count - 1)
    varying = np.flatnonzero(lengths)
    directions = loadings[varying] / lengths[varying, None]
    out[varying, 2:] += lengths[varying, None] * projected_quantiles(scores, directions, probs)
    return _without_absent_moments(out, moments)


def _without_absent_moments(out: np.ndarray, moments: ArrayLike) -> np.ndarray:
    exists = (np.reshape(moments, (-1, 1)) > [0, 1]) | (out[:, 1:2] == 0)
    out[:, :2] = np.where(exists, out[:, :2], np.nan)
    return out


def frame(table: np.ndarray, index: pd.Index, probs: Sequence[float]) -> pd.DataFrame:
    """Label `statistics`, and warn of moments that do not exist."""
    columns = ["mean", "sd", *quantile_labels(probs)]
    out = pd.DataFrame(table, index=index, columns=columns)
    out.attrs["notes"] = []
    if lacking := np.isnan(table[:, 1]).sum():
        note = (
            f"The posterior has no sd, and perhaps no mean, in {lacking} rows: its tails are too "
            "heavy. Report the median and the interval."
        )
        out.attrs["notes"] = [note]
        warn(note)
    return out
