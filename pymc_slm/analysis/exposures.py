"""What a term dlag(x) says: the risk of an exposure, its course over delays, and its cases."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pymc_slm.analysis.joint import Joint
from pymc_slm.analysis.joint.carried import with_model
from pymc_slm.analysis.joint.dynamics import scenario_of
from pymc_slm.analysis.summaries.grouping import groups_of
from pymc_slm.analysis.summaries.statistics import completed, frame, statistics, thinned
from pymc_slm.common import PerRow, show
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.model.design import Design
from pymc_slm.model.terms import DistributedLag
from pymc_slm.model.terms.rows import indicator
from pymc_slm.results import interval_probs

# By link, what exp(eta) is a factor of.
_RATIOS = {"log": "Relative risk", "logit": "Odds ratio", "ordinal_logit": "Odds ratio"}
_GRID, _EXTREMES = 101, (0.05, 0.95)


@with_model
def cumulative_risk(
    result: xr.DataTree,
    model: pm.Model | None = None,
    exposure: str | None = None,
    *,
    at: ArrayLike | None = None,
    reference: float | None = None,
    ci_prob: float = 0.95,
) -> pd.DataFrame:
    """The risk of an exposure over all its delays, against a reference: exp Σ [f(x, l) − f(x₀, l)].

    It is the effect of one period at x on all that follow, and so that of staying at x. Under a
    logit it is an odds ratio, for durations a hazard ratio, and under other links a difference in
    η. Under a spatial lag it is the mean total impact of that change in every area.

    Parameters
    ----------
    result, model : as in `predict`, for a formula with `dlag`
    exposure : str, optional
        The column, if the formula has several such terms.
    at : number or list of numbers, optional
        The exposures x. By default they span those of the data.
    reference : float, optional
        x₀, by default the median exposure.
    ci_prob : float

    Returns
    -------
    DataFrame by exposure, with the columns of `summary`. Its `attrs` hold the `reference`.

    Examples
    --------
    >>> formula = "cases ~ dlag(x, lags=2)"
    >>> heat = slm.build_model(formula, panel, family="poisson", id="id", time="year")
    >>> slm.cumulative_risk(slm.fit(heat), at=[-2, 2], reference=0)
    """
    joint = Joint.of(result, model)
    term = _term(joint.design, exposure)
    grid = np.linspace(term.basis.knots[0][0], term.basis.knots[0][-1], _GRID)
    x, origin = _exposures(term, grid if at is None else at, "at"), _reference(term, reference)
    columns = sum(_contrast(term, x, origin, delay) for delay in range(len(term.history)))
    return _risks(joint, term, np.asarray(columns), pd.Index(x, name=term.column), origin, ci_prob)


@with_model
def risk_by_lag(
    result: xr.DataTree,
    model: pm.Model | None = None,
    exposure: str | None = None,
    *,
    at: ArrayLike | None = None,
    reference: float | None = None,
    ci_prob: float = 0.95,
) -> pd.DataFrame:
    """The risk at each delay l after one period at the exposure x: exp[f(x, l) − f(x₀, l)].

    The arguments are those of `cumulative_risk`, which is the product of these. By default `at` is
    the 5% and the 95% quantile of the exposure.

    Returns
    -------
    DataFrame by exposure and lag, with the columns of `summary`.

    Examples
    --------
    >>> formula = "cases ~ dlag(x, lags=2)"
    >>> heat = slm.build_model(formula, panel, family="poisson", id="id", time="year")
    >>> slm.risk_by_lag(slm.fit(heat), at=2, reference=0)
    """
    joint = Joint.of(result, model)
    term = _term(joint.design, exposure)
    x = _exposures(
        term, np.unique(np.quantile(term.history, _EXTREMES)) if at is None else at, "at"
    )
    origin, delays = _reference(term, reference), range(len(term.history))
    columns = np.stack([_contrast(term, x, origin, delay) for delay in delays], axis=1)
    index = pd.MultiIndex.from_product([x, delays], names=[term.column, "lag"])
    return _risks(joint, term, columns.reshape(len(index), -1), index, origin, ci_prob)


@with_model
def attributable_cases(
    result: xr.DataTree,
    model: pm.Model | None = None,
    exposure: str | None = None,
    *,
    reference: float | None = None,
    within: tuple[float | None, float | None] = (None, None),
    by: str | Sequence[str] | PerRow = None,
    fraction: bool = False,
    ci_prob: float = 0.95,
    draws: int | None = None,
) -> pd.DataFrame:
    """The cases that would not have come, had the exposure stayed at the reference: Σ (μ − μ₀).

    μ is a fitted row's mean, and μ₀ is that with its present and earlier exposures at x₀. So a case
    counts in the period in which it came (Gasparrini and Leone, 2014).

    Parameters
    ----------
    result, model, exposure, reference : as in `cumulative_risk`
    within : (lower, upper), optional
        Change only these exposures, with None for no limit: (25, None) counts the heat alone.
    by : column, list of columns, or a label for each fitted row, optional
        By default all rows are one group.
    fraction : bool
        Divide by the group's Σ μ.
    ci_prob : float
    draws : int, optional
        How many draws to use. By default all, as far as 400 MB hold them.

    Returns
    -------
    DataFrame by group, with the columns of `summary`.

    Examples
    --------
    >>> formula = "cases ~ dlag(x, lags=2)"
    >>> heat = slm.build_model(formula, panel, family="poisson", id="id", time="year")
    >>> slm.attributable_cases(slm.fit(heat), reference=0, within=(0, None), by="year")
    """
    probs, joint = interval_probs(ci_prob), Joint.of(result, model)
    design, family = joint.design, joint.design.family
    term = _term(design, exposure)
    if (
        family.is_linear
        or family.has_cutpoints
        or family.is_quasi
        or design.sees_field
        or "event" in family.takes
    ):
        raise ValueError(
            f"attributable_cases is for counts, successes and amounts, not family={family.name!r}."
            ' For the effect of other exposures, use totals(what="change") or predict.'
        )
    origin = _reference(term, reference)
    changed = replace(term, history=np.where(_inside(term, within), origin, term.history))
    group, index = groups_of(design.table, by)
    members, rows = indicator(group, len(index)), np.arange(len(group))
    response = design.response.take(rows)
    with single_threaded_blas():
        joint = completed(joint, model, draws, np.random.default_rng(0))
        other = scenario_of(joint, design.with_effects(lambda t: changed if t is term else t), 0)
        found = []
        for block in joint.blocks(thinned(len(joint.draws), len(index), draws)):
            now, then = (
                joint.outcome(block, response, own.eta(block)[:, rows]).mean @ members
                for own in (joint, other)
            )
            found.append((now - then) / (now if fraction else 1))
    table = frame(statistics(np.vstack(found), probs), index, probs)
    measure = f"Attributable {'fraction' if fraction else 'cases'}"
    table.attrs.update(reference=origin, exposure=term.column, measure=measure)
    return table


def _term(design: Design, exposure: str | None) -> DistributedLag:
    terms = {term.column: term for term in design.effects if isinstance(term, DistributedLag)}
    if not terms:
        raise ValueError("This needs a formula with a term such as dlag(x, lags=8).")
    if exposure is None and len(terms) == 1:
        return next(iter(terms.values()))
    if exposure not in terms:
        raise ValueError(f"exposure= must name the column of a term dlag(): {show(list(terms))}.")
    return terms[exposure]


def _exposures(term: DistributedLag, given: ArrayLike, argument: str) -> np.ndarray:
    x, (low, high) = np.ravel(given), term.basis.knots[0][[0, -1]]
    slack = 1e-9 * (high - low)
    if x.dtype.kind not in "iuf" or not (
        x.size and ((low - slack <= x) & (x <= high + slack)).all()
    ):
        raise ValueError(
            f"{argument}= must lie among the fitted values of {term.column}, from {low:.6g} to "
            f"{high:.6g}, and is {given!r:.60}."
        )
    return x.astype(float)


def _reference(term: DistributedLag, given: float | None) -> float:
    if given is None:
        return float(np.median(term.history))
    if np.ndim(given):
        raise TypeError(f"reference must be one number, not {given!r:.60}.")
    return float(_exposures(term, given, "reference")[0])


def _inside(term: DistributedLag, within: tuple[float | None, float | None]) -> np.ndarray:
    is_pair = isinstance(within, tuple | list) and len(within) == 2
    if not (is_pair and all(isinstance(limit, Real | None) for limit in within)):
        raise TypeError("within must be a pair (lower, upper), with None for no limit.")
    low, high = (
        end * np.inf if own is None else own for own, end in zip(within, (-1, 1), strict=True)
    )
    if not (inside := (low <= term.history) & (term.history <= high)).any():
        raise ValueError(f"No value of {term.column} is within {within}.")
    return inside


def _contrast(term: DistributedLag, x: np.ndarray, origin: float, delay: int) -> np.ndarray:
    return term.basis.at(x, delay) - term.basis.at(np.array([origin]), delay)


def _risks(
    joint: Joint,
    term: DistributedLag,
    columns: np.ndarray,
    index: pd.Index,
    origin: float,
    ci_prob: float,
) -> pd.DataFrame:
    family, probs = joint.design.family, interval_probs(ci_prob)
    if joint.design.dynamic is not None:
        raise ValueError(
            "Under dynamic= an exposure also acts through earlier responses. Compare predictions "
            'for a changed table, with predict(what="change").'
        )
    effects = joint.values_of(term, joint.draws) @ columns.T
    if joint.multiplier.spreads:
        effects *= joint.multiplier.means()[:, 1, :1]
    measure = _RATIOS.get(family.link, "Difference")
    if "event" in family.takes:
        values = {name: own[:, None] for name, own in joint.values.items()}
        effects, measure = family.log_hazard_ratio(effects, values), "Hazard ratio"
    is_ratio = measure != "Difference"
    table = frame(statistics(np.exp(effects) if is_ratio else effects, probs), index, probs)
    table.attrs.update(reference=origin, exposure=term.column, measure=measure, is_ratio=is_ratio)
    return table
