"""`relative_risk` and `exceedance`: each row's mean without its offset."""

from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_slm.analysis.prediction.cases import Cases, refuse_idle, require_latent_mean
from pymc_slm.analysis.prediction.large import LongTable, is_long
from pymc_slm.analysis.prediction.marginals import marginal_statistics
from pymc_slm.analysis.prediction.sample import summarise, within_range
from pymc_slm.analysis.tables import frame
from pymc_slm.common import PerRow, Seed, Table, WeightsLike
from pymc_slm.families.response import PER_ROW
from pymc_slm.joint import Joint
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.results import Marginal, interval_probs, marginal_of

_HALVINGS = 60  # of the range of eta, which leave only rounding


def relative_risk(
    result: xr.DataTree,
    model: pm.Model,
    data: Table = None,
    W: WeightsLike = None,
    *,
    ci_prob: float = 0.95,
    draws: int | None = None,
    random_seed: Seed = 0,
    **per_row: PerRow,
) -> pd.DataFrame:
    """Each row's mean without its offset: exp(η) for counts, and for binary data a probability.

    With the offset log(expected) it is the relative risk, and with log(population) the rate.
    For durations it is the hazard ratio exp(−α (η − mean η)), against the average fitted row.
    The arguments are those of `predict`, but `data` need not have the column of `offset=`.

    Returns
    -------
    DataFrame with a row for each of the table's, and the columns of `summary`.

    Examples
    --------
    >>> data.join(slm.relative_risk(result, model))  # doctest: +SKIP
    """
    probs = interval_probs(ci_prob)
    with single_threaded_blas():
        cases = _cases(result, model, data, W, random_seed, per_row, "relative_risk")
        if (marginal := _marginal(cases, data)) is not None:
            table = marginal_statistics(marginal, probs, lambda eta: _risk_at(cases, eta))
        else:
            table = _simulated(cases, cases.prepare(model, draws), probs, draws)
    table = within_range(table, cases.design.family)
    return frame(table, cases.design.rows.index, probs).iloc[cases.reported]


def _simulated(cases: Cases, joint: Joint, probs: Sequence[float], draws: int | None) -> np.ndarray:
    if joint.design.family.risk_is_mean and cases.scenario and is_long(joint, cases.scenario):
        long = LongTable(joint, cases.scenario, cases.unit_response, draws)
        return long.summarise(lambda outcome: (outcome.mean,), probs, "mean")
    width = len(cases.design.rows)
    return summarise(joint, lambda d: (cases.risk(d, cases.eta(d)),), width, probs, draws)


def exceedance(
    result: xr.DataTree,
    model: pm.Model,
    threshold: float,
    data: Table = None,
    W: WeightsLike = None,
    *,
    random_seed: Seed = 0,
    **per_row: PerRow,
) -> pd.Series:
    """Each row's probability that its `relative_risk` exceeds `threshold`.

    For counts with the offset log(expected), that is P(relative risk > threshold). The other
    arguments are those of `relative_risk`.

    Examples
    --------
    >>> data[slm.exceedance(result, model, 1.2) > 0.9]  # doctest: +SKIP
    """
    if isinstance(threshold, bool) or not isinstance(threshold, Real) or not np.isfinite(threshold):
        raise TypeError(f"threshold must be one finite number, such as 1.2, not {threshold!r}.")
    with single_threaded_blas():
        cases = _cases(result, model, data, W, random_seed, per_row, "exceedance")
        index = cases.design.rows.index
        if (marginal := _marginal(cases, data)) is not None:
            above = 1 - marginal.cdf_at(_crossing(cases, marginal, threshold))
        else:
            joint = cases.prepare(model, None)
            blocks = joint.blocks(joint.draws, len(index))
            counts = sum((cases.risk(d, cases.eta(d)) > threshold).sum(axis=0) for d in blocks)
            above = np.asarray(counts) / len(joint.draws)
    return pd.Series(above, index, name=f"P(risk > {threshold:g})").iloc[cases.reported]


def _cases(
    result: xr.DataTree,
    model: pm.Model,
    data: Table,
    W: WeightsLike,
    seed: Seed,
    per_row: dict[str, PerRow],
    what: str,
) -> Cases:
    require_latent_mean(joint := Joint.of(result, model), what)
    refuse_idle(joint, per_row, "risk")
    if data is not None:  # no risk depends on these, so the table need not have them
        given = [name for name in PER_ROW if getattr(joint.design.given, name) is not None]
        is_noise = joint.design.noise.is_row_noise  # case weights then scale a new row's field
        per_row = {n: 1.0 for n in given if not (n == "case_weights" and is_noise)} | per_row
    return Cases(joint, data, W, seed, per_row)


def _marginal(cases: Cases, data: Table) -> Marginal | None:
    """INLA's marginals of eta, which have no Monte Carlo error, if eta alone gives the risk."""
    if not cases.design.family.risk_is_mean:
        return None
    draws = cases.joint.draws
    risks = cases.risk(draws, np.ones((len(draws), 1)), np.zeros(1, dtype=int))
    has_more = cases.design.family.has_cutpoints or cases.design.response.zero is not None
    if data is not None or np.ptp(risks) or has_more:
        return None
    return marginal_of(cases.joint.result, "eta", "posterior")


def _risk_at(cases: Cases, eta: np.ndarray) -> np.ndarray:
    first = np.zeros(1, dtype=int)
    return cases.risk(first, np.reshape(eta, (-1, 1)), first).reshape(np.shape(eta))


def _crossing(cases: Cases, marginal: Marginal, threshold: float) -> float:
    """The eta at which the risk, which rises with it, passes the threshold."""
    low, high = marginal.x.min() - 1, marginal.x.max() + 1
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (low, middle) if _risk_at(cases, middle) > threshold else (middle, high)
    return float(high)
