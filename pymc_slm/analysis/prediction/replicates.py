"""`predictive_check`: the data beside replicates of them from the posterior."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_slm.analysis.joint import Joint
from pymc_slm.analysis.joint.carried import with_model
from pymc_slm.analysis.joint.regions import AtRegions
from pymc_slm.analysis.prediction.moran import moran_draws
from pymc_slm.analysis.prediction.recording import Recording
from pymc_slm.analysis.summaries.statistics import completed, thinned
from pymc_slm.common import Seed
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.results import interval_probs, quantile_labels

# Counts up to this have a frequency of their own, and continuous responses these quantiles.
_LARGEST_COUNT, LEVELS = 20, np.linspace(0.025, 0.975, 39)


class Replicates(NamedTuple):
    """Arrays are (2, draws, ...): of the data, and of a replicate."""

    statistics: dict[str, np.ndarray]
    profile: np.ndarray  # the share at each of `values`, or else the quantiles at `LEVELS`
    values: list | None


@with_model
def predictive_check(
    result: xr.DataTree,
    model: pm.Model | None = None,
    *,
    new_field: bool = False,
    ci_prob: float = 0.95,
    draws: int = 1000,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """Compare statistics of the data with those of data replicated from the posterior.

    Parameters
    ----------
    result, model : as in `predict`, for a formula model
    new_field : bool
        Draw the noise of an autoregressive or "iid" kind anew, and not from its posterior. That is
        a sterner test, as the fitted noise follows every row. An observed field is always new.
    ci_prob : float
    draws : int
        The most replicates that are made.
    random_seed : int, Generator or None

    Returns
    -------
    DataFrame with the `observed` value, the mean and interval of the `replicated` ones, and `p`,
    the chance that a replicate is larger, with half of any ties. A `p` near 0 or 1 shows a misfit.
    The rows are the share of `zeros` or of each category; the `mean`, `sd`, `skewness`, `min` and
    `max`; and on a map `moran_innovations` and `moran_pearson`, as in `moran`. Censored values
    stand at their limits, replicates are censored likewise, and `censored` is their share.

    Examples
    --------
    >>> slm.predictive_check(result)
    """
    probs = interval_probs(ci_prob)[::2]
    table = {
        name: [seen.mean(), new.mean(), *np.quantile(new, probs), p_value(seen, new)]
        for name, (seen, new) in replicate(result, model, new_field, draws, random_seed)[0].items()
    }
    columns = ["observed", "replicated", *quantile_labels(probs), "p"]
    return pd.DataFrame.from_dict(table, orient="index", columns=columns)


def p_value(seen: np.ndarray, new: np.ndarray) -> float:
    return float((new > seen).mean() + (new == seen).mean() / 2)


def replicate(
    result: xr.DataTree, model: pm.Model, new_field: bool, draws: int, seed: Seed
) -> Replicates:
    joint, rng = Joint.of(result, model), np.random.default_rng(seed)
    if joint.design.regions is not None:
        joint = AtRegions(completed(joint, model, draws, rng))
    design, response = joint.design, joint.design.response
    if design.arguments.entry is not None:
        raise ValueError(
            "With entry=, there is no telling when a replicate would have been censored. Use "
            "quantile_residuals or plot_qq."
        )
    if new_field and not design.noise.is_row_noise:
        raise ValueError(
            "new_field=True is for an autoregressive kind or 'iid', with one row to each area. "
            "To test other fields on data that they have not seen, use cross_validate."
        )
    rows = np.flatnonzero(response.known | response.limited)
    seen = response.take(rows)
    record = Recording(seen) if seen.limited.any() else None
    values = list(response.levels) or None
    if design.family.discrete and not values and np.nanmedian(response.stand_in) < _LARGEST_COUNT:
        values = list(range(int(min(np.nanmax(response.stand_in) + 1, _LARGEST_COUNT)) + 1))
    found, profiles = [], []
    with single_threaded_blas():
        joint = completed(joint, model, draws, rng)
        chosen, errors = thinned(len(joint.draws), 0, draws), joint.errors(design)
        for block in joint.blocks(chosen):
            if new_field or design.sees_field:  # a dynamic model keeps its lagged response
                noise = errors.solve(block, joint.noise[0].fresh_innovations(block, rng))
                eta = joint.multiplier.solve(block, joint.mean(block) + noise)
            else:
                eta = joint.eta(block)
            new, shares = joint.outcome(block, response, eta).draw(rng)[:, rows], {}
            if record is not None:
                new, censored = record(new, rng)
                means = seen.limited.mean(), censored.mean(axis=1)
                shares["censored"] = np.array(np.broadcast_arrays(*means))
            both = np.array(np.broadcast_arrays(seen.stand_in, new))
            found.append(shares | _statistics(both, joint))
            if values is None:
                profiles.append(np.moveaxis(np.quantile(both, LEVELS, axis=-1), 0, -1))
            else:
                profiles.append(
                    np.stack([(np.floor(both) == k).mean(-1) for k in range(len(values))], -1)
                )
        statistics = {name: np.hstack([each[name] for each in found]) for name in found[0]}
        if design.rows.has_map and design.rows.W.sparse.nnz:
            checks = moran_draws(joint, design.rows.W.sparse, chosen, rng)
            statistics |= {f"moran_{name}": pair for name, pair in checks.items()}
    return Replicates(statistics, np.concatenate(profiles, axis=1), values)


def _statistics(y: np.ndarray, joint: Joint) -> dict[str, np.ndarray]:
    family, response = joint.design.family, joint.design.response
    if family.has_cutpoints:
        return {f"share[{name}]": (y == k).mean(axis=-1) for k, name in enumerate(response.levels)}
    found = {}
    if family.discrete or (not family.is_linear and (response.y == 0).any()):
        found["zeros"] = (y == 0).mean(axis=-1)
    if family.discrete and family.bounded and response.trials is None:
        return found  # which says all there is of a binary response
    mean, sd = y.mean(axis=-1), y.std(axis=-1)
    skewness = (((y - mean[..., None]) / np.maximum(sd, 1e-300)[..., None]) ** 3).mean(axis=-1)
    return found | {
        "mean": mean,
        "sd": sd,
        "skewness": skewness,
        "min": y.min(-1),
        "max": y.max(-1),
    }
