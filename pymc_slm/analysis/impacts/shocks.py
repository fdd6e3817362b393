"""`impulse_response`: how a shock spreads over space and time in a dynamic panel."""

from numbers import Integral

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_slm.analysis.impacts.channels import mean_channels
from pymc_slm.analysis.impacts.request import positions
from pymc_slm.analysis.joint import Joint, blocks
from pymc_slm.analysis.joint.carried import with_model
from pymc_slm.analysis.joint.dynamics import Steps
from pymc_slm.analysis.summaries.statistics import frame, statistics, thinned
from pymc_slm.common import PerRow
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.model.changes.causes import is_plain, merged
from pymc_slm.numerics.panel import Traces
from pymc_slm.results import IMPACTS, interval_probs
from pymc_slm.weights import match_ids

# Up to 2,000 areas this makes the traces exact. Beyond, direct effects are good to four digits.
_PROBED_NUMBERS = 4_000_000


@with_model
def impulse_response(
    result: xr.DataTree,
    model: pm.Model | None = None,
    term: str | None = None,
    *,
    periods: int = 10,
    source: PerRow = None,
    lasting: bool = False,
    ci_prob: float = 0.95,
    draws: int | None = None,
) -> pd.DataFrame:
    """The effect of a unit rise of a covariate in one period, in that period and in later ones.

    After h periods the matrix of effects is Cʰ (I − ρW)⁻¹ (β I + γ W), where
    C = (I − ρW)⁻¹ (rho_time I + rho_space_time W).

    Parameters
    ----------
    result, model : a result, and the dynamic model from `build_model` that it is the fit of
    term : str
    periods : int
        The last h.
    source : an area's id, or a list of them, optional
        Where the covariate rises. The table then has the effect in each area, by `period` and `id`.
        By default it has the direct, indirect and total impacts, by `impact` and `period`.
    lasting : bool
        Keep the covariate raised, so that the effects add up to the long-run impacts.
    ci_prob, draws
        As in `impacts`.

    Examples
    --------
    >>> dynamic = slm.build_model("y ~ x + fe(id)", panel, W, id="id", time="year", dynamic=True)
    >>> slm.impulse_response(slm.fit(dynamic), term="x").loc["total"]
    """
    probs, joint = interval_probs(ci_prob), Joint.of(result, model)
    if term is None:
        raise TypeError("Name the covariate that rises, as term=.")
    if joint.design.dynamic is None:
        raise ValueError(
            "Only a dynamic model carries a shock forward. Build it with dynamic=True."
        )
    if not isinstance(periods, Integral) or periods < 1:
        raise ValueError(f"periods must be a whole number from 1 up, not {periods!r}.")
    for name, product in joint.design.varying:
        if "".join(term.split()) == "".join(name.split()):
            raise ValueError(
                f"impulse_response needs one coefficient of {name}, and {product.text} makes it "
                'vary. Use predict(..., what="change") on a table with the shock in it.'
            )
    causes, steps, horizons = merged(joint.design), Steps(joint), range(periods + 1)
    name = list(causes)[positions(term, list(causes))[0]]
    if not is_plain(name, causes[name]):
        raise ValueError(
            f"impulse_response needs one coefficient of {name}, which is in several terms. Use "
            'predict(..., what="change") on a table with the shock in it.'
        )
    strengths = mean_channels(joint.design, {name: causes[name]}).strengths(joint.regression)[
        ..., 0
    ]
    beta, gamma = strengths[:, 0], strengths[:, 1:].sum(axis=1)
    ids = steps.multiplier.rows.W.ids
    chosen = thinned(len(beta), 0 if source is None else len(horizons) * len(ids), draws)
    with single_threaded_blas():
        if source is None:
            effects = _averages(joint, steps, beta, gamma, periods)[chosen]
            index = pd.MultiIndex.from_product([horizons, IMPACTS], names=["period", "impact"])
        else:
            raised = np.isin(
                np.arange(len(ids)), match_ids(source if np.ndim(source) else [source], ids)
            )
            effects = _from_source(steps, raised * 1.0, beta, gamma, chosen, periods)
            index = pd.MultiIndex.from_product([horizons, ids], names=["period", "id"])
    effects = effects.cumsum(axis=1) if lasting else effects
    table = frame(statistics(effects.reshape(len(chosen), -1), probs), index, probs)
    return table.swaplevel().sort_index() if source is None else table


def _averages(
    joint: Joint, steps: Steps, beta: np.ndarray, gamma: np.ndarray, periods: int
) -> np.ndarray:
    """(draws, periods, the three impacts)."""
    W, names = steps.multiplier.rows.W, ("rho", "rho_time", "rho_space_time")
    rho, time, space_time = (joint.values.get(name, 0 * beta)[:, None] for name in names)
    diagonal, total = Traces.diagonal(W, _PROBED_NUMBERS), Traces.total(W)
    x, weights = total.points, np.column_stack([diagonal.weights / W.n, total.weights])
    effect, found = (beta[:, None] + gamma[:, None] * x) / (1 - rho * x), []
    for _ in range(periods + 1):
        found.append((effect @ weights).real @ [[1, -1, 0], [0, 1, 1]])
        effect = effect * (time + space_time * x) / (1 - rho * x)
    return np.stack(found, axis=1)


def _from_source(
    steps: Steps,
    raised: np.ndarray,
    beta: np.ndarray,
    gamma: np.ndarray,
    draws: np.ndarray,
    periods: int,
) -> np.ndarray:
    """(draws, periods, areas)."""
    out, lagged = (
        np.empty((len(draws), periods + 1, len(raised))),
        steps.multiplier.rows.lag(raised),
    )
    for block in blocks(draws, len(raised), steps.multiplier.rho):
        push = np.outer(beta[block], raised) + np.outer(gamma[block], lagged)
        effect = steps.multiplier.solve(block, push)
        for period in range(periods + 1):
            out[np.searchsorted(draws, block), period] = effect
            effect = steps(block, effect, 0.0)
    return out
