"""Moran's I of the residuals, as a posterior predictive check."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse

from pymc_slm.analysis.tables import thinned
from pymc_slm.common import Seed, WeightsLike
from pymc_slm.joint import Joint
from pymc_slm.results import interval_probs, quantile_labels
from pymc_slm.weights import as_weights, match_ids


def moran(
    result: xr.DataTree,
    model: pm.Model,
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
    result, model : a result, and the model from `build_model` that it is the fit of
    W : weights, optional
        Other weights on the same areas, to look for correlation that the model's own would miss.
    ci_prob : float
    draws : int, optional
        How many draws to use. By default all.
    random_seed : int, Generator or None

    Returns
    -------
    DataFrame with a row for the field's `innovations`, unless it is a CAR field, and one for the
    `pearson` residuals, unless the field is itself observed. The columns are the mean of `I`, the
    mean and the interval of the `replicated` I, and `p` = P(replicated I ≥ I). A small `p` means
    that positive correlation remains.

    Examples
    --------
    >>> slm.moran(result, model)  # doctest: +SKIP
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
    chosen = thinned(len(joint.draws), 0, draws)

    def innovations(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = joint.innovations(block) / joint.noise[0].residual_sd(block)
        return values, rng.standard_normal(values.shape)

    rows = np.flatnonzero(design.response.known | joint.imputes)
    counts = np.bincount(design.rows.area[rows], minlength=design.rows.W.n)
    # The rows of an area are pooled so that every area has the same variance.
    pool = sparse.csr_array(
        (counts[design.rows.area[rows]] ** -0.5, (design.rows.area[rows], np.arange(len(rows)))),
        shape=(design.rows.W.n, len(rows)),
    )

    def pearson(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        outcome = joint.outcome(block, design.response.take(rows), joint.eta(block)[:, rows])
        seen, replica = joint.y(block)[:, rows], outcome.draw(rng)
        return outcome.standardised(seen) @ pool.T, outcome.standardised(replica) @ pool.T

    checks = {}
    if design.noise.has_innovations:
        checks["innovations"] = innovations
    if not design.sees_field:
        checks["pearson"] = pearson
    table = {}
    for name, check in checks.items():
        areas = np.flatnonzero(counts > 0) if name == "pearson" else np.arange(design.rows.W.n)
        links = matrix[areas][:, areas]
        if links.sum() == 0:
            raise ValueError("Moran's I needs links between the areas that have a response.")
        pairs = [
            [_statistic(values[:, areas], links) for values in check(block)]
            for block in joint.blocks(chosen)
        ]
        seen, replica = np.concatenate(pairs, axis=1)
        interval = np.quantile(replica, probs)
        table[name] = [seen.mean(), replica.mean(), *interval, (replica >= seen).mean()]
    columns = ["I", "replicated", *quantile_labels(probs), "p"]
    return pd.DataFrame.from_dict(table, orient="index", columns=columns)


def _statistic(values: np.ndarray, W: sparse.csr_array) -> np.ndarray:
    e = (values - values.mean(axis=1, keepdims=True)).T
    return len(e) / W.sum() * (e * (W @ e)).sum(axis=0) / np.maximum((e * e).sum(axis=0), 1e-300)
