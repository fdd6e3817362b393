"""`totals`: sums over groups of rows, with their joint uncertainty."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse

from pymc_slm.analysis.groups import groups_of
from pymc_slm.analysis.prediction.cases import Cases, refuse_idle, require_latent_mean
from pymc_slm.analysis.prediction.parts import by_part
from pymc_slm.analysis.prediction.regions import are_regions, members_of
from pymc_slm.analysis.prediction.sample import Simulated, summarise, within_range
from pymc_slm.analysis.tables import frame
from pymc_slm.common import PerRow, Seed, Table, WeightsLike
from pymc_slm.families.poisson import draw_counts
from pymc_slm.joint import Joint
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.results import interval_probs
from pymc_slm.terms.rows import indicator


def totals(
    result: xr.DataTree,
    model: pm.Model,
    by: str | Sequence[str] | PerRow = None,
    data: Table = None,
    W: WeightsLike = None,
    *,
    what: str = "mean",
    part: object = None,
    ci_prob: float = 0.95,
    draws: int | None = None,
    random_seed: Seed = 0,
    **per_row: PerRow,
) -> pd.DataFrame:
    """Sum over each group of rows at every draw, so that intervals allow for their correlation.

    Parameters
    ----------
    result, model : a result, and the model from `build_model` that it is the fit of
    by : column, list of columns, a label for each row, or polygons, optional
        By default all rows are one group. Polygons are one shape, a dict of them or a GeoPandas
        table, and take the rows whose points are in them. For a point pattern they give the
        expected number of events, with cells split by area.
    what : "mean", "response" or "risk"
        The sum of the rows' means; the sum of new responses, with their noise; or the average of
        `relative_risk`, weighted by the exposure exp(offset) of counts or by the trials.
    data, W, part, ci_prob, draws, random_seed, **per_row
        As in `predict`.

    Returns
    -------
    DataFrame by group, with the columns of `summary`.

    Examples
    --------
    >>> slm.totals(result, model, "year", future, what="response")  # doctest: +SKIP
    """
    probs, joint = interval_probs(ci_prob), Joint.of(result, model)
    if what not in ("mean", "response", "risk"):
        raise ValueError(f'what must be "mean", "response" or "risk", not {what!r}.')
    refuse_idle(joint, per_row, "mean" if what == "risk" else what)  # offsets weight the risks
    if what != "response":
        require_latent_mean(joint, f"what={what!r}")

    def report(own: Joint, rng: np.random.Generator) -> pd.DataFrame:
        return _summed(Cases(own, data, W, rng, per_row), model, by, what, probs, draws)

    with single_threaded_blas():
        return by_part(joint, part, np.random.default_rng(random_seed), report)


def _summed(
    cases: Cases, model: pm.Model, by: PerRow, what: str, probs: Sequence[float], draws: int | None
) -> pd.DataFrame:
    family, response = cases.joint.design.family, cases.design.response
    if are_regions(by):
        is_fitted = cases.design is cases.joint.design
        members, index = members_of(model, by, None if is_fitted else cases.design.arguments.data)
        members = members[cases.reported]
    else:
        group, index = groups_of(cases.design.table.iloc[cases.reported], by)
        members = indicator(group, len(index))
    # The design's other rows are in no group.
    members = sparse.csr_array(indicator(cases.reported, len(cases.design.rows)).T @ members)
    joint, is_split = cases.prepare(model, draws), bool((members.data != 1).any())
    is_exposed = family.link.startswith("log") and not family.bounded
    weights = response.totals * (np.exp(response.shift) if is_exposed else 1)

    def simulate(block: np.ndarray) -> Simulated:
        if what == "risk":
            risks = cases.risk(block, cases.eta(block))
            return (risks * weights @ members / (weights @ members),)
        outcome = cases.outcome(block)
        if what == "response" and is_split:  # the events in parts of cells
            return (draw_counts(outcome.mean @ members, cases.rng),)
        return ((outcome.mean if what == "mean" else outcome.draw(cases.rng)) @ members,)

    whole = what == "response" and family.discrete
    table = summarise(joint, simulate, len(index), probs, draws, whole)
    if what == "response" and (moments := family.moments(joint.values, False)) is not None:
        table[:, moments:2] = np.nan
    return frame(within_range(table, family), index, probs)
