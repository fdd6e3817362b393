"""The variogram of the residuals, as a posterior predictive check."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree

from pymc_slm.analysis.joint import Joint, blocks
from pymc_slm.analysis.joint.carried import with_model
from pymc_slm.analysis.prediction.pearson import (
    checked_places,
    checked_rows,
    residual_pairs,
    with_draws,
)
from pymc_slm.analysis.summaries.statistics import thinned
from pymc_slm.common import PerRow, Seed, Table
from pymc_slm.numerics.mesh.core import length
from pymc_slm.numerics.mesh.lattices import Frame
from pymc_slm.results import interval_probs, quantile_labels

_DRAWS, _PAIRS, _MOST_BINS = 1000, 10_000, 200
_COUNTED_ROWS = 3000  # by which the pairs in each bin are estimated


@with_model
def variogram(
    result: xr.DataTree,
    model: pm.Model | None = None,
    coords: Sequence[str] | Table = None,
    *,
    by: str | Sequence[str] | PerRow = None,
    bins: int = 12,
    max_distance: float | None = None,
    ci_prob: float = 0.95,
    draws: int | None = None,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """Check at which distances the model has left spatial correlation in its residuals.

    At each draw, γ = mean (eᵢ − eⱼ)² / 2 over a bin's pairs of rows is computed for the Pearson
    residuals e, scaled to a variance of one, and for those of data replicated from the same draw.
    A bin with over 10,000 pairs takes about so many at random.

    Parameters
    ----------
    result, model : as in `predict`, for a formula model
    coords : two columns' names, or a place for each row, optional
        By default those of the model's `matern` term or point pattern.
    by : column, list of columns, or a label for each row, optional
        Pair only rows of one group, such as a year.
    bins : int
    max_distance : float, optional
        By default a third of the diagonal of the data's box.
    ci_prob : float
    draws : int, optional
        How many draws to use. By default 1,000.
    random_seed : int, Generator or None

    Returns
    -------
    DataFrame by the mean `distance` of each bin's `pairs`, with the mean of `gamma`, the mean and
    the interval of the `replicated` γ, and `p` = P(replicated γ ≤ γ). A small `p` at short
    distances means that positive correlation remains.

    Examples
    --------
    >>> slm.variogram(result, coords=("LON", "LAT"))
    """
    if isinstance(bins, bool) or not isinstance(bins, Integral) or not 0 < bins <= _MOST_BINS:
        raise ValueError(f"bins must be a whole number from 1 to {_MOST_BINS}, not {bins!r}.")
    probs, rng = interval_probs(ci_prob)[::2], np.random.default_rng(random_seed)
    if (joint := Joint.of(result, model)).design.regions is not None:
        raise ValueError("variogram cannot go with aggregate=, whose cells have no residuals.")
    rows = checked_rows(joint)
    points, group = (each[rows] for each in checked_places(model, coords, by))
    diagonal = Frame.of(points).diagonal
    reach = diagonal / 3 if max_distance is None else length(max_distance, "max_distance")
    apart = np.column_stack([points, 2 * (reach + diagonal) * group])
    found = _pairs(apart, np.linspace(0, reach, bins + 1), rng)
    if not (found := [own for own in found if len(own)]):
        raise ValueError(f"No two rows are within {reach:g} of each other. Raise max_distance.")
    counts, (left, right) = np.array([len(own) for own in found]), np.vstack(found).T
    bin_of = np.repeat(np.arange(len(counts)), counts)
    averaging = sparse.csr_array((1 / counts[bin_of], (bin_of, np.arange(len(bin_of)))))

    def gamma(e: np.ndarray) -> np.ndarray:
        e = np.ascontiguousarray((e / (e.std(axis=1, ddof=1, keepdims=True) + 1e-300)).T)
        some = (e[:, own] for own in blocks(np.arange(e.shape[1]), len(left)))
        return np.hstack([averaging @ (own[left] - own[right]) ** 2 / 2 for own in some])

    joint = with_draws(joint, model, draws, rng)
    chosen = thinned(len(joint.draws), 0, _DRAWS if draws is None else draws)
    both = [[*map(gamma, pair)] for pair in residual_pairs(joint, rows, chosen, rng)]
    seen, replica = np.concatenate(both, axis=2)
    columns = {"pairs": counts, "gamma": seen.mean(axis=1), "replicated": replica.mean(axis=1)}
    columns |= zip(quantile_labels(probs), np.quantile(replica, probs, axis=1), strict=True)
    distances = averaging @ np.linalg.norm(points[left] - points[right], axis=1)
    index = pd.Index(distances, name="distance")
    return pd.DataFrame(columns | {"p": (replica <= seen).mean(axis=1)}, index)


def _pairs(points: np.ndarray, edges: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """For each bin, the pairs among as many of the rows as give it enough."""
    n, found = len(points), []
    some = KDTree(points[rng.permutation(n)[:_COUNTED_ROWS]])
    counts = np.diff(some.count_neighbors(some, edges[1:]), prepend=some.n) / 2
    for number, count in enumerate(counts):
        size = int(some.n * np.sqrt(_PAIRS / max(count, 1)))
        rows = np.sort(rng.permutation(n)[:size])
        pairs = rows[KDTree(points[rows]).query_pairs(edges[number + 1], output_type="ndarray")]
        lengths = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
        found.append(pairs[lengths > edges[number]] if number else pairs)
    return found
