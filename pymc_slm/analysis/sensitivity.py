"""`sensitivity`: what rests on each prior, by scaling its power and reweighting the draws."""

from collections.abc import Iterable
from numbers import Real

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import softmax

from pymc_slm.analysis.joint import check_fit_of, check_single_model
from pymc_slm.analysis.joint.carried import with_model
from pymc_slm.analysis.joint.priors import log_priors
from pymc_slm.common import show, warn
from pymc_slm.model.design import find_design
from pymc_slm.results import interval_probs, quantities
from pymc_slm.results.estimates import refuse_classical

# A fifth of an sd is a small effect. An sd changes so much where prior and data weigh the same.
_LARGE_SHIFT, _LARGE_STRETCH = 0.2, 0.15
# An interval's end that crosses zero by a smaller move, in sds, was within Monte Carlo error of it.
_LEAST_CROSSING = 0.05
_WORST_PARETO_K = 0.7
_FEWEST_DRAWS = 400
_QUARTILES_IN_SDS = 1.349


@with_model
def sensitivity(
    result: xr.DataTree,
    model: pm.Model | None = None,
    *,
    power: float = 2.0,
    var_names: str | Iterable[str] | None = None,
    ci_prob: float = 0.95,
) -> pd.DataFrame:
    """How far each summary row moves when each prior is weakened or strengthened, without a refit.

    A prior p is replaced by p**(1 / power) and by p**power, which for a normal multiplies and
    divides its variance by `power`. The draws are reweighted to match (Kallioinen et al., 2024).
    No power changes a uniform or flat prior, so those are left out, and listed in `attrs["flat"]`.

    Parameters
    ----------
    result, model : a result of either back-end, and its model, from a formula or by hand
    power : float, above 1
    var_names : as in `summary`
    ci_prob : float
        Of the intervals whose exclusion of zero counts as a conclusion.

    Returns
    -------
    DataFrame by `prior` and `row`. `weaker` and `stronger` are the shifts of the mean in posterior
    sds, and `sd_weaker` and `sd_stronger` the ratios of the sds; medians and quartiles stand in
    where there is no sd. `pareto_k` above 0.7 says that only a refit can tell. `verdict` is "sign"
    if the prior decides whether the interval holds zero, "moves" for a shift above 0.2 or an sd
    that changes by 15%, and otherwise "refit" or "". A warning names the rows with a verdict.

    Examples
    --------
    >>> slm.sensitivity(result).query("verdict != ''")
    """
    refuse_classical(result, "sensitivity")
    if not isinstance(power, Real) or not 1 < power < np.inf:
        raise ValueError(f"power must be a number above 1, such as 2, not {power!r}.")
    check_single_model(result)
    if (design := find_design(model)) is not None:
        check_fit_of(result, design)
    rows = _Rows(result, var_names, interval_probs(ci_prob)[::2])
    tables, flat = {}, []
    for name, log_prior in log_priors(result, model).items():
        if np.ptp(log_prior) < 1e-9:
            flat.append(name)
        else:
            tables[name] = rows.under([(scale - 1) * log_prior for scale in (1 / power, power)])
    if not tables:
        raise ValueError(
            "Every prior of this model is uniform or flat, and no power changes those."
        )
    table = pd.concat(tables, names=["prior", "row"])
    table.attrs = {"flat": flat, "notes": _notes(table)}
    for note in table.attrs["notes"]:
        warn(note)
    return table


class _Rows:
    """The draws of the summary's rows, and what other weights make of them."""

    def __init__(
        self, result: xr.DataTree, var_names: str | Iterable[str] | None, ends: Iterable[float]
    ) -> None:
        found = quantities(result, var_names)
        if lacking := [each.name for each in found if each.draws is None]:
            raise ValueError(f"The result has no draws of {show(lacking)}. Fit with fewer `draws`.")
        values = np.concatenate([np.asarray(each.draws) for each in found], axis=-1)
        values = values.reshape(-1, values.shape[-1]).astype(float)
        if len(values) < _FEWEST_DRAWS:
            raise ValueError(f"Reweighting needs {_FEWEST_DRAWS} draws or more. Raise `draws`.")
        varies = np.ptp(values, axis=0) > 1e-12 * np.abs(values).max(axis=0)
        self._labels = np.array([label for each in found for label in each.labels])[varies]
        self._has_sd = np.concatenate([each.moments == 2 for each in found])[varies]
        self._values, self._probs = values[:, varies], [0.25, 0.5, 0.75, *ends]
        self._order = np.argsort(self._values, axis=0)
        self._sorted = np.take_along_axis(self._values, self._order, axis=0)
        self._base = self._summary(np.full(len(values), 1 / len(values)))

    def _summary(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's centre, spread and interval."""
        mean = weights @ self._values
        sd = np.sqrt(weights @ (self._values - mean) ** 2)
        own = weights[self._order]
        levels = (own.cumsum(axis=0) - own / 2).T
        pairs = zip(levels, self._sorted.T, strict=True)
        low, median, high, *ends = np.array([np.interp(self._probs, *pair) for pair in pairs]).T
        spread = np.where(self._has_sd, sd, (high - low) / _QUARTILES_IN_SDS)
        return np.where(self._has_sd, mean, median), spread, np.array(ends)

    def under(self, log_weights: list[np.ndarray]) -> pd.DataFrame:
        from arviz_stats.base import array_stats

        # ArviZ takes the log-likelihoods that are to be divided out.
        smoothed, pareto_k = array_stats.psislw(-np.array(log_weights), axis=-1)
        (centre, spread, ends), k = self._base, float(np.max(pareto_k))
        centres, spreads, moved = map(
            np.array, zip(*map(self._summary, softmax(smoothed, axis=-1)), strict=True)
        )
        shifts, ratios = (centres - centre) / spread, spreads / spread
        crosses = ((moved > 0) != (ends > 0)) & (abs(moved - ends) > _LEAST_CROSSING * spread)
        moves = (abs(shifts) > _LARGE_SHIFT) | (abs(ratios - 1) > _LARGE_STRETCH)
        otherwise = "refit" if k > _WORST_PARETO_K else ""
        verdict = np.select(
            [crosses.any(axis=(0, 1)), moves.any(axis=0)], ["sign", "moves"], otherwise
        )
        columns = dict(
            zip(("weaker", "stronger", "sd_weaker", "sd_stronger"), [*shifts, *ratios], strict=True)
        )
        return pd.DataFrame(columns | {"pareto_k": k, "verdict": verdict}, self._labels)


def _notes(table: pd.DataFrame) -> list[str]:
    sentences = {
        "sign": "Whether zero is in the interval of {rows} rests on the prior of {prior}.",
        "moves": "The estimates of {rows} move with the prior of {prior}.",
        "refit": "Reweighting cannot tell what rests on the prior of {prior}. Refit with another.",
    }
    return [
        sentence.format(rows=show(own.index.get_level_values("row").tolist(), 6), prior=prior)
        for verdict, sentence in sentences.items()
        for prior, own in table[table["verdict"] == verdict].groupby("prior", sort=False)
    ]
