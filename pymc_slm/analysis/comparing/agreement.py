"""Whether two fits of one model describe the same posterior."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from pymc_slm.common import warn
from pymc_slm.results import Marginal, Quantity, check_result, nearest_modes, quantities
from pymc_slm.results.responses import by_response

_PROBS = ndtr(np.array([-1.0, 0.0, 1.0]))  # one sd either side, for a Gaussian
_MIN_DRAWS = 20
_MIN_ESS = 100
_MIN_VISITS = 10  # of each chain to each mode, before its weighing of the modes is trusted
_MAX_KURTOSIS = 30  # beyond this, a few draws decide an sd, and its error cannot be estimated
# Likewise if more of the variance lies in the outer 0.3% of the mass. A Gaussian has 3% there.
_MAX_TAIL_SHARE = 0.15
_INNER_EDGES = np.linspace(-3, 3, 61)  # normal scores


class _Estimate(NamedTuple):
    centre: np.ndarray
    spread: np.ndarray
    centre_error: np.ndarray
    spread_error: np.ndarray
    ess: np.ndarray


@by_response
def agreement(
    inla: xr.DataTree,
    nuts: xr.DataTree,
    var_names: str | Iterable[str] | None = None,
    *,
    tolerance: float = 0.05,
) -> pd.DataFrame:
    """Compare two fits of one model, for each row of the summary. For two models, see `compare`.

    gap = (INLA's mean − NUTS's mean) / INLA's sd, and sd_ratio = INLA's sd / NUTS's sd. Where an
    sd does not exist, or a few draws would decide it, the median and half the width of the
    central 68% interval stand in (`basis` is "quantiles").

    The verdict is "differs" if gap or log sd_ratio is beyond ± `tolerance` plus three Monte Carlo
    errors. It is "inconclusive" with fewer than 100 effective draws, or if the ratio of sds is
    uncertain by over 10%, and else "agrees".

    If the chains do not move freely between the posterior's modes, the fits are compared within
    each mode that the chains reached, and a column `mode` says which.

    Parameters
    ----------
    inla, nuts : DataTree
        Results of `fit`, `average` or `pm.sample`.
    var_names : str or list of str, optional
        As in `summary`.
    tolerance : float
        The difference, in posterior sds, that is too small to matter.

    Returns
    -------
    DataFrame with columns `inla`, `nuts`, `gap`, `gap_mcse`, `sd_ratio`, `sd_ratio_mcse`, `ess`,
    `basis` and `verdict`. Warnings are repeated in `.attrs["notes"]`.

    Examples
    --------
    >>> slm.agreement(result, slm.fit(model, method="nuts"))
    """
    check_result(inla)
    check_result(nuts)
    if not 0 <= tolerance < np.inf:
        raise ValueError(f"tolerance must be a non-negative number of sds, not {tolerance}.")
    if len({result.attrs.get("response_digest") for result in (inla, nuts)} - {None}) > 1:
        raise ValueError("These results have different responses or rows. Fit one model twice.")
    pairs, notes = _paired(inla, nuts, var_names)
    regions, mode_notes = _regions(inla, nuts)
    notes += mode_notes
    for result in (inla, nuts):
        stats = result.children.get("sample_stats")
        if stats is not None and "diverging" in stats and (count := int(stats["diverging"].sum())):
            notes.append(f"NUTS had {count} divergences, so its draws may be biased.")

    tables = []
    for mode, masks in regions.items():
        table = pd.concat([_compare(*pair, *masks, tolerance) for pair in pairs])
        if mode is not None:
            table.insert(0, "mode", mode)
        tables.append(table)
    table = pd.concat(tables)
    table.attrs["notes"] = notes
    if notes:
        warn(" ".join(notes))
    return table


def _paired(
    inla: xr.DataTree, nuts: xr.DataTree, var_names: str | Iterable[str] | None
) -> tuple[list[tuple[Quantity, Quantity]], list[str]]:
    """The rows that both results have, matched by label."""
    if var_names is not None and not isinstance(var_names, str):
        var_names = list(var_names)
    others = quantities(nuts, var_names)
    pairs, unmatched = [], []
    for ours in quantities(inla, var_names):
        labels = ours.labels
        left = dict.fromkeys(labels)
        for theirs in others:
            if (theirs.name, theirs.group) != (ours.name, ours.group) or not left:
                continue
            if labels == (their_labels := theirs.labels):
                pairs.append((ours, theirs))
                left.clear()
                continue
            position = {label: row for row, label in enumerate(their_labels)}
            if rows := [row for row, label in enumerate(labels) if label in position]:
                pairs.append((ours.take(rows), theirs.take([position[labels[r]] for r in rows])))
                left = {label: None for label in left if label not in position}
        unmatched += [ours.name] if len(left) == len(labels) > 0 else list(left)
    if not pairs:
        raise ValueError("The two results have no rows in common. Fit one model twice.")
    missing = ", ".join(unmatched[:6]) + (", ..." if len(unmatched) > 6 else "")
    return pairs, [f"Not compared, as the second result lacks them: {missing}."] if missing else []


def _regions(
    inla: xr.DataTree, nuts: xr.DataTree
) -> tuple[dict[int | None, tuple[np.ndarray | None, np.ndarray | None]], list[str]]:
    """The draws of each result to compare: all of them, or those of each mode in turn."""
    groups = [result["modes"] for result in (inla, nuts) if "modes" in result.children]
    modes = max(groups, key=lambda group: group.sizes["mode"], default=None)
    if not isinstance(modes, xr.DataTree) or modes.sizes["mode"] < 2:
        return {None: (None, None)}, []
    nearest = nearest_modes(modes, inla, nuts)
    masks = {m: (nearest[0] == m, nearest[1] == m) for m in range(modes.sizes["mode"])}
    visits = [(mask[:, 1:] & ~mask[:, :-1]).sum(axis=1).min() for _, mask in masks.values()]
    if min(visits) >= _MIN_VISITS:
        return {None: (None, None)}, []
    reached = [mode for mode, (_, mask) in masks.items() if mask.sum() >= _MIN_DRAWS]
    notes = [
        f"The posterior has {len(masks)} modes and the chains do not move freely between them, "
        "so the fits are compared within modes. The modes' weights are not checked."
    ]
    for mode in sorted(masks.keys() - set(reached)):
        mass = float(modes.variables["mass"].values[mode])
        notes.append(f"No chain explored mode {mode}, which holds {100 * mass:.2g}% of the mass.")
    return {mode: masks[mode] for mode in reached or masks}, notes


def _compare(
    ours: Quantity,
    theirs: Quantity,
    our_mask: np.ndarray | None,
    their_mask: np.ndarray | None,
    tolerance: float,
) -> pd.DataFrame:
    with np.errstate(all="ignore"):
        robust = _needs_quantiles(ours, our_mask) | _needs_quantiles(theirs, their_mask)
        a, b = _estimate(ours, our_mask, robust), _estimate(theirs, their_mask, robust)
        gap, ratio = (a.centre - b.centre) / a.spread, a.spread / b.spread
        gap_error = np.hypot(a.centre_error, b.centre_error) / a.spread
        log_ratio_error = np.hypot(a.spread_error / a.spread, b.spread_error / b.spread)
        ess = np.minimum(a.ess, b.ess)
        # A constant, such as an indirect impact that is zero by construction, has no sd to use.
        rounding = 1e-12 * np.abs(a.centre)
        constant = a.spread <= rounding
        same = constant & (b.spread <= rounding) & (np.abs(a.centre - b.centre) <= 1e3 * rounding)
        gap, ratio = np.where(same, 0, gap), np.where(same, 1, ratio)
        gap_error = np.where(constant, 0, gap_error)
        log_ratio_error = np.where(constant, 0, log_ratio_error)
        close = (np.abs(gap) <= tolerance + 3 * gap_error) & (
            np.abs(np.log(ratio)) <= tolerance + 3 * log_ratio_error
        )
        ratio_error = ratio * log_ratio_error
    verdict = np.where(close, "agrees", "differs")
    vague = (verdict == "agrees") & (ratio_error > 0.1 * ratio)
    columns = {
        "inla": a.centre,
        "nuts": b.centre,
        "gap": gap,
        "gap_mcse": gap_error,
        "sd_ratio": ratio,
        "sd_ratio_mcse": ratio_error,
        "ess": ess,
        "basis": np.where(robust, "quantiles", "moments"),
        "verdict": np.where(constant | ((ess >= _MIN_ESS) & ~vague), verdict, "inconclusive"),
    }
    return pd.DataFrame(columns, index=ours.labels)


def _kept_draws(part: Quantity, mask: np.ndarray | None) -> tuple[np.ndarray, np.ndarray] | None:
    """The chains that have draws in the region, and which draws those are; None if too few."""
    if part.draws is None:
        return None
    mask = np.ones(part.draws.shape[:2], dtype=bool) if mask is None else mask
    chains = mask.any(axis=1)
    return (part.draws[chains].astype(float), mask[chains]) if mask.sum() >= _MIN_DRAWS else None


def _needs_quantiles(part: Quantity, mask: np.ndarray | None) -> np.ndarray:
    robust = part.moments < 2
    if part.marginal is not None and mask is None:
        robust = robust | _tails_decide_sd(part.marginal)
    if kept := _kept_draws(part, mask):
        values = kept[0][kept[1]]
        kurtosis = (((values - values.mean(axis=0)) / values.std(axis=0)) ** 4).mean(axis=0)
        low, high = np.quantile(values, _PROBS[::2], axis=0)
        robust = robust | ((kurtosis > _MAX_KURTOSIS) & (high > low))
    return robust


def _tails_decide_sd(marginal: Marginal) -> np.ndarray:
    """Draws can miss such tails altogether, and then their kurtosis does not show them."""
    weights = np.diff(ndtr(_INNER_EDGES))
    middles = marginal.quantile(ndtr((_INNER_EDGES[1:] + _INNER_EDGES[:-1]) / 2))
    inner_variance = (middles - marginal.mean[:, None]) ** 2 @ weights
    low, high = marginal.quantile(_PROBS[::2]).T
    return (inner_variance < (1 - _MAX_TAIL_SHARE) * marginal.sd**2) & (high > low)


def _estimate(part: Quantity, mask: np.ndarray | None, robust: np.ndarray) -> _Estimate:
    """Centres and spreads, with their Monte Carlo errors."""
    zeros = np.zeros(len(robust))
    if part.marginal is not None and mask is None:
        low, median, high = part.marginal.quantile(_PROBS).T
        centre = np.where(robust, median, part.marginal.mean)
        spread = np.where(robust, (high - low) / 2, part.marginal.sd)
        return _Estimate(centre, spread, zeros, zeros, zeros + np.inf)
    kept = _kept_draws(part, mask)
    if kept is None:
        return _Estimate(zeros + np.nan, zeros + np.nan, zeros + np.nan, zeros + np.nan, zeros)
    draws, mask = kept
    values = draws[mask]
    mean, sd = values.mean(axis=0), values.std(axis=0, ddof=1)
    quantiles = np.quantile(values, _PROBS, axis=0)
    stretch = np.quantile(values, _PROBS + 0.04, axis=0) - np.quantile(values, _PROBS - 0.04, 0)

    # To first order each estimate's error is the mean of an influence series, whose
    # autocorrelation and tails then give that error without assuming a Gaussian posterior.
    low, median, high = (
        (prob - (draws <= quantile)) * width / 0.08
        for prob, quantile, width in zip(_PROBS, quantiles, stretch, strict=True)
    )
    centre_series = np.where(robust, median, draws - mean)
    spread_series = np.where(robust, (high - low) / 2, ((draws - mean) ** 2 - sd**2) / (2 * sd))
    centre_error, centre_ess = _error_of_mean(centre_series, mask)
    spread_error, spread_ess = _error_of_mean(spread_series, mask)
    return _Estimate(
        np.where(robust, quantiles[1], mean),
        np.where(robust, (quantiles[2] - quantiles[0]) / 2, sd),
        centre_error,
        spread_error,
        np.minimum(centre_ess, spread_ess),
    )


def _error_of_mean(series: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The standard error of the mean of `series` over `mask`, and the effective sample size."""
    from arviz_stats.base import array_stats

    series = np.where(mask[..., None], series, 0) / mask.mean()
    sd = series.std(axis=(0, 1))
    # ArviZ takes a series in very small units for a constant.
    standard = np.nan_to_num(series / sd)
    ess = array_stats.ess(standard, chain_axis=0, draw_axis=1, method="mean")
    return sd / np.sqrt(ess), ess * mask.mean()
