"""Moran's I of the residuals, as a posterior predictive check."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse
from scipy.special import ndtri

from pymc_slm.analysis.joint import Joint, blocks, innovation_factors
from pymc_slm.analysis.joint.carried import with_model
from pymc_slm.analysis.summaries.statistics import MOST_HELD, completed, thinned
from pymc_slm.common import Seed, WeightsLike
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.results import interval_probs, quantile_labels
from pymc_slm.weights import as_weights, match_ids

# The fewest and the most draws that are made anew. The most leave an error of 0.016 in p.
_REDRAWN = 200, 1000
# Below this skewness, a normal gives the ends of an interval as well as 4,000 replicates do.
_LARGEST_SKEW = 0.1


@with_model
def moran(
    result: xr.DataTree,
    model: pm.Model | None = None,
    W: WeightsLike = None,
    *,
    ci_prob: float = 0.95,
    draws: int | None = None,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """Check whether the model has left spatial correlation in its residuals.

    At each draw, I = (n / ΣW) e′We / e′e is computed for the centred, standardised residuals e,
    and for those of data replicated from the same draw.

    Parameters
    ----------
    result, model : as in `predict`, for a formula model
    W : weights, optional
        Other weights on the same areas, to look for correlation that the model's own would miss.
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
    >>> slm.moran(result)  # doctest: +SKIP
    """
    probs, joint = interval_probs(ci_prob)[::2], Joint.of(result, model)
    design, rng = joint.design, np.random.default_rng(random_seed)
    matrix = design.rows.W.sparse
    if W is not None:
        other = as_weights(W)
        order = (
            match_ids(design.rows.W.ids, other.ids)
            if other.has_ids or other.n != design.rows.W.n
            else range(other.n)
        )
        matrix = other.sparse[np.asarray(order)][:, np.asarray(order)]
    if width := joint.lacking():
        usual = int(np.clip(MOST_HELD // width, *_REDRAWN))
        with single_threaded_blas():
            joint = completed(joint, model, usual if draws is None else draws, rng)
    chosen = thinned(len(joint.draws), 0, draws)
    checks = moran_draws(joint, matrix, chosen, rng)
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
    design = joint.design
    rows = np.flatnonzero(design.response.known | design.response.limited | joint.imputes)
    counts = np.bincount(design.rows.area[rows], minlength=design.rows.W.n)
    # The rows of an area are pooled so that every area has the same variance.
    pool = sparse.csr_array(
        (counts[design.rows.area[rows]] ** -0.5, (design.rows.area[rows], np.arange(len(rows)))),
        shape=(design.rows.W.n, len(rows)),
    )

    def pearson(links: sparse.csr_array) -> np.ndarray:
        pairs, response, pooling = [], design.response.take(rows), pool[counts > 0]
        for block in joint.blocks(chosen):
            outcome = joint.outcome(block, response, joint.eta(block, rows))
            both = joint.completed_y(block, rows, rng), outcome.draw(rng)
            pairs.append([_statistic(outcome.standardised(y) @ pooling.T, links) for y in both])
        return np.concatenate(pairs, axis=1)

    checks = {}
    if design.noise.has_innovations:
        links = _linked(matrix)
        checks["innovations"] = np.array(
            [_of_innovations(joint, chosen, links), _of_white_noise(links, len(chosen), rng)]
        )
    if not design.sees_field:
        checks["pearson"] = pearson(_linked(matrix[counts > 0][:, counts > 0]))
    return checks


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
