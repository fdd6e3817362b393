"""Moran's I of the residuals, as a posterior predictive check."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import ndtri

from pymc_slm.analysis.joint import Joint, blocks, innovation_factors
from pymc_slm.analysis.joint.carried import with_model
from pymc_slm.analysis.prediction.pearson import (
    checked_places,
    checked_rows,
    residual_pairs,
    with_draws,
)
from pymc_slm.analysis.summaries.statistics import thinned
from pymc_slm.common import PerRow, Seed, Table, WeightsLike
from pymc_slm.model.terms.rows import indicator
from pymc_slm.numerics.mesh.lattices import Frame
from pymc_slm.results import interval_probs, quantile_labels
from pymc_slm.weights import as_weights, match_ids

_NEIGHBOURS = 8  # of each site
# Below this skewness, a normal gives the ends of an interval as well as 4,000 replicates do.
_LARGEST_SKEW = 0.1


@with_model
def moran(
    result: xr.DataTree,
    model: pm.Model | None = None,
    W: WeightsLike = None,
    *,
    coords: Sequence[str] | Table = None,
    by: str | Sequence[str] | PerRow = None,
    ci_prob: float = 0.95,
    draws: int | None = None,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """Check whether the model has left spatial correlation in its residuals.

    At each draw, I = (n / ΣW) e′We / e′e is computed for the centred, standardised residuals e,
    and for those of data replicated from the same draw. To test a column with no model, use
    `moran_test`.

    Parameters
    ----------
    result, model : as in `predict`, for a formula model
    W : weights, optional
        Other weights on the same areas, to look for correlation that the model's own would miss.
    coords, by : optional
        As in `variogram`. With them, or with no map, each site is linked to its eight nearest.
    ci_prob : float
    draws : int, optional
        How many draws to use. By default all, or 1,000 where a large field's must be drawn anew.
    random_seed : int, Generator or None

    Returns
    -------
    DataFrame with a row for the field's `innovations`, unless it is a CAR field, and one for the
    `pearson` residuals, unless the field is itself observed. The columns are the mean of `I`, the
    mean and the interval of the `replicated` I, and `p` = P(replicated I ≥ I). A small `p` means
    that positive correlation remains.

    Examples
    --------
    >>> slm.moran(result)
    """
    probs, joint = interval_probs(ci_prob)[::2], Joint.of(result, model)
    design, rng = joint.design, np.random.default_rng(random_seed)
    if coords is not None or by is not None or not design.rows.has_map:
        if W is not None:
            raise ValueError("W= is for a model's areas. Points are linked to their nearest sites.")
        rows = checked_rows(joint)
        site, matrix = _nearest(*(each[rows] for each in checked_places(model, coords, by)))
        joint = with_draws(joint, model, draws, rng)
        chosen = thinned(len(joint.draws), 0, draws)
        return _table({"pearson": _of_residuals(joint, site, matrix, chosen, rng)}, probs)
    if design.regions is not None:
        raise ValueError("moran cannot go with aggregate=, whose cells have no residuals.")
    matrix = design.rows.W.sparse
    if W is not None:
        other = as_weights(W)
        order = (
            match_ids(design.rows.W.ids, other.ids)
            if other.has_ids or other.n != design.rows.W.n
            else range(other.n)
        )
        matrix = other.sparse[np.asarray(order)][:, np.asarray(order)]
    joint = with_draws(joint, model, draws, rng)
    return _table(moran_draws(joint, matrix, thinned(len(joint.draws), 0, draws), rng), probs)


def _table(checks: dict[str, np.ndarray], probs: Sequence[float]) -> pd.DataFrame:
    table = {
        name: [seen.mean(), replica.mean(), *np.quantile(replica, probs), (replica >= seen).mean()]
        for name, (seen, replica) in checks.items()
    }
    columns = ["I", "replicated", *quantile_labels(probs), "p"]
    return pd.DataFrame.from_dict(table, orient="index", columns=columns)


def moran_draws(
    joint: Joint, matrix: sparse.csr_array, chosen: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """For each kind of residual, I and its replicate at these draws."""
    design, checks = joint.design, {}
    if design.noise.has_innovations:
        links = _linked(matrix)
        checks["innovations"] = np.array(
            [_of_innovations(joint, chosen, links), _of_white_noise(links, len(chosen), rng)]
        )
    if not design.sees_field:
        area = design.rows.area[checked_rows(joint)]
        checks["pearson"] = _of_residuals(joint, area, matrix, chosen, rng)
    return checks


def _nearest(points: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
    """Each row's site, and the links from each site to the nearest of its group."""
    reach = 2 * Frame.of(points).diagonal
    sites, site = np.unique(
        np.column_stack([points, 2 * reach * group]), axis=0, return_inverse=True
    )
    found = KDTree(sites).query(sites, range(2, _NEIGHBOURS + 2), distance_upper_bound=reach)[1]
    row, rank = np.nonzero(found < len(sites))
    return site, sparse.csr_array((np.ones(len(row)), (row, found[row, rank])), (len(sites),) * 2)


def _of_residuals(
    joint: Joint, area: np.ndarray, W: sparse.csr_array, draws: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The rows of an area are pooled so that every area has the same variance."""
    used, index, counts = np.unique(area, return_inverse=True, return_counts=True)
    pool, links = indicator(index, len(used)) * counts**-0.5, _linked(W[used][:, used])
    pairs = residual_pairs(joint, checked_rows(joint), draws, rng)
    return np.concatenate([[_statistic(e @ pool, links) for e in both] for both in pairs], axis=1)


def _linked(W: sparse.csr_array) -> sparse.csr_array:
    if W.sum() == 0:
        raise ValueError("Moran's I needs links between the areas that have a response.")
    return W


def _statistic(values: np.ndarray, W: sparse.csr_array) -> np.ndarray:
    e = np.ascontiguousarray((values - values.mean(axis=1, keepdims=True)).T)
    lagged, squares = (np.einsum("ij,ij->j", e, other) for other in (W @ e, e))
    return len(e) / W.data.sum() * lagged / np.maximum(squares, 1e-300)


def _of_innovations(joint: Joint, draws: np.ndarray, W: sparse.csr_array) -> np.ndarray:
    unit = joint.noise[0].unit_residual_sd
    if (factors := innovation_factors(joint)) is None:
        scale = joint.noise[0].residual_sd
        parts = [_statistic(joint.innovations(b) / scale(b), W) for b in joint.blocks(draws)]
        return np.concatenate(parts)
    left, right = factors[0][draws], factors[1] / unit
    right -= right.mean(axis=1, keepdims=True)
    forms = right @ (W @ right.T), right @ right.T
    lagged, squares = (((left @ form) * left).sum(axis=1) for form in forms)
    return W.shape[0] / W.sum() * lagged / np.maximum(squares, 1e-300)


def _of_white_noise(W: sparse.csr_array, count: int, rng: np.random.Generator) -> np.ndarray:
    """Replicates of I. On a large map it is normal, with the moments of Cliff and Ord (1981)."""
    n, total, both = W.shape[0], W.sum(), W + W.T
    squares = both.multiply(both).sum()
    # The largest row sum bounds the eigenvalues, and so the skewness of a quadratic form.
    if abs(both).sum(axis=1).max() * (8 / squares) ** 0.5 > _LARGEST_SKEW:
        sizes = map(len, blocks(np.arange(count), n))
        return np.concatenate([_statistic(rng.standard_normal((size, n)), W) for size in sizes])
    mean = -1 / (n - 1)
    second = n**2 * squares / 2 - n * (both.sum(axis=1) ** 2).sum() + 3 * total**2
    sd = np.sqrt(second / (total**2 * (n**2 - 1)) - mean**2)
    return mean + sd * ndtri((rng.permutation(count) + 0.5) / count)
