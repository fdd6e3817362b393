"""`hypothesis`: functions of the rows of a summary, and joint tests."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtrc, fdtrc, stdtr, stdtrit

from pymc_slm.analysis.expressions import Expression, parse
from pymc_slm.analysis.sandwich import Spread
from pymc_slm.analysis.summaries.statistics import frame, statistics
from pymc_slm.analysis.summaries.tails import existing_moments
from pymc_slm.common import show
from pymc_slm.results import Quantity, interval_probs, matching, quantities, variable_names
from pymc_slm.results.estimates import Estimated, as_result, is_classical
from pymc_slm.results.responses import by_response

# Equalities whose correlations leave a direction less than this say the same thing twice.
_REDUNDANT = 1e-7


@by_response
def hypothesis(
    result: xr.DataTree | Estimated, hypotheses: str | Sequence[str], *, ci_prob: float = 0.95
) -> pd.DataFrame:
    """Estimate and test sums, differences, ratios and other functions of the rows of a summary.

    A posterior gives each function at its joint draws, and maximum likelihood the delta method.
    Several equalities are also tested at once, by d' V^-1 d for their means d and covariance V.
    That is chi-squared, or a multiple of F under clustering and for least squares.

    Parameters
    ----------
    result : from `fit`, `maximum_likelihood`, `average` or `load`
    hypotheses : str or list of str
        Such as "direct[a] = 2 * direct[b]", "rho > 0.5" or "indirect[a] / total[a]". They may hold
        numbers, `+ - * / **`, exp, log, sqrt and abs, and are never run as code.
    ci_prob : float

    Returns
    -------
    DataFrame with the columns of `summary` for each left side less its right, and `p_value`: twice
    the smaller probability on either side of zero, or for an inequality that on the wrong side.
    The row `joint` has only that, and its statistic and degrees of freedom are in `attrs["joint"]`.

    Examples
    --------
    >>> slm.hypothesis(result, ["direct[RM] = 0", "indirect[RM] = 0"])
    """
    probs, result = interval_probs(ci_prob), as_result(result)
    texts = [hypotheses] if isinstance(hypotheses, str) else hypotheses
    texts = list(texts) if np.iterable(texts) else []
    if not texts or not all(isinstance(text, str) for text in texts):
        raise TypeError('hypotheses must be text such as "beta[a] = beta[b]", or a list of them.')
    words = set(re.findall(r"(?:\w+::)?\w+", " ".join(texts)))
    known = [*quantities(result), *quantities(result, [*words & {*variable_names(result)}])]
    places = {label: (part, j) for part in known for j, label in enumerate(part.labels)}
    expressions = [parse(text, places) for text in texts]
    named = dict.fromkeys(row for each in expressions for row in each.rows.values())
    rows = {row: places[row][0].take([places[row][1]]) for row in named}
    if lacking := [row for row, own in rows.items() if own.draws is None]:
        raise ValueError(f"The result keeps no draws of {show(lacking)}. Fit with criteria=True.")

    if is_classical(result):
        table, below, covariance, df = _by_delta_method(result, expressions, rows, probs)
    else:
        table, below, covariance, df = _by_draws(result, expressions, rows, probs)
    if (undefined := ~np.isfinite(table[:, 2:]).all(axis=1)).any():
        raise ValueError(f"{texts[undefined.argmax()]!r} is undefined at some values of its rows.")
    out, relations = (
        frame(table, pd.Index(texts), probs),
        np.array([e.relation for e in expressions]),
    )
    if is_classical(result):
        out["z"] = out["mean"] / out["sd"].where(out["sd"] > 0)
    sides = [relations == ">", relations == "<"]
    p = np.select(sides, [below, 1 - below], 2 * np.minimum(below, 1 - below))
    out["p_value"] = np.where(table[:, 2] < table[:, -1], p, np.nan)
    if (equal := np.flatnonzero(relations == "=")).size > 1:
        if np.isnan(table[equal, 1]).any():
            raise ValueError("A joint test needs variances. Write a / b = 1 as a = b.")
        test = _joint(result, table[equal, 0], covariance[np.ix_(equal, equal)], df[equal])
        out.loc["joint", "p_value"], out.attrs["joint"] = test.pop("p_value"), test
    return out


type _Found = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def _flat(row: Quantity) -> np.ndarray:
    return np.ravel(np.asarray(row.draws, dtype=float))


def _by_draws(
    result: xr.DataTree, expressions: list[Expression], rows: dict[str, Quantity], probs: list
) -> _Found:
    """The summary's columns, the probability below zero, the covariance, and degrees of freedom."""
    draws = {row: _flat(own) for row, own in rows.items()}
    values = np.column_stack([each(draws) for each in expressions])
    table = statistics(values, probs)
    below = ((values < 0).sum(axis=0) + (values == 0).sum(axis=0) / 2 + 0.5) / (len(values) + 1)
    for j, each in enumerate(expressions):
        own = [rows[row] for row in each.rows.values()]
        moments = min(int(row.moments[0]) for row in own)
        if each.has_pole and np.isfinite(values[:, j]).all():
            moments = min(moments, int(existing_moments(values[:, [j]], 0.0)[0]))
        if len(own) == 1 and (marginal := own[0].marginal) is not None and moments == 2:
            x = _flat(own[0])  # a line in one row has that row's marginal, with no sampling error
            slope, start = np.polyfit(x, values[:, j], 1) if np.ptp(x) else (0.0, 0.0)
            if slope and abs(start + slope * x - values[:, j]).max() < 1e-8 * table[j, 1]:
                ends = np.sort(start + slope * marginal.quantile(probs)[0])
                table[j] = start + slope * marginal.mean[0], abs(slope) * marginal.sd[0], *ends
                share = marginal.cdf_at(-start / slope)[0]
                below[j] = share if slope > 0 else 1 - share
        table[j, moments:2] = np.nan
    values = np.nan_to_num(values - values.mean(axis=0), posinf=0, neginf=0)
    return table, below, *_covariance(result, values)


def _by_delta_method(
    result: xr.DataTree, expressions: list[Expression], rows: dict[str, Quantity], probs: list
) -> _Found:
    """The draws come in mirrored pairs, whose differences give the rows' correlations."""
    mean, sd = np.array([own.statistics([0.5])[0, :2] for own in rows.values()]).T
    gaps = np.column_stack([(x[::2] - x[1::2]) / 2 for x in map(_flat, rows.values())])
    gaps *= sd / (np.sqrt(np.diag(_covariance(result, gaps)[0])) + 1e-300)
    steps = np.diag(np.where(sd, 1e-4 * sd, 1.0))
    points = dict(zip(rows, np.vstack([mean, mean + steps, mean - steps]).T, strict=True))
    values = np.column_stack([each(points) for each in expressions])
    slopes = np.subtract(*np.split(values[1:], 2)) / (2 * np.diag(steps)[:, None])
    covariance, df = _covariance(result, np.nan_to_num(gaps @ slopes, posinf=0, neginf=0))
    se = np.sqrt(np.diag(covariance))
    ends = values[0, :, None] + se[:, None] * stdtrit(df[:, None], probs)
    below = stdtr(df, -values[0] / np.where(se, se, np.nan))
    return np.column_stack([values[0], se, ends]), below, covariance, df


def _covariance(result: xr.DataTree, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of these gaps from their centres, less what a sandwich's t tails add; and their degrees."""
    if (spread := Spread.in_result(result)) is None:
        df = result.attrs.get("df", result.attrs.get("n_clusters", np.inf) - 1)
        return gaps.T @ gaps / len(gaps), np.full(gaps.shape[1], float(df))
    x = np.column_stack([_flat(matching(result, name)[0]) for name in spread.names])
    x = (x[::2] - x[1::2]) / 2 if is_classical(result) else x - x.mean(axis=0)
    sizes = x.std(axis=0) + 1e-300
    slopes = np.linalg.lstsq(x / sizes, gaps, 1e-10)[0] / sizes[:, None]
    root = np.vstack([spread.root @ slopes, (gaps - x @ slopes) / np.sqrt(len(gaps))])
    return root.T @ root, spread.degrees(slopes.T)


def _joint(result: xr.DataTree, means: np.ndarray, covariance: np.ndarray, df: np.ndarray) -> dict:
    if len(means) >= (count := result.attrs.get("n_clusters", np.inf)):
        raise ValueError(
            f"The sandwich of {count} clusters has a rank of {count - 1}, too low for a joint test "
            f"of {len(means)} equalities. Test fewer, or their sum."
        )
    sd = np.sqrt(np.diag(covariance)) + 1e-150
    values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    z, is_free = vectors.T @ (means / sd), values > _REDUNDANT
    if not is_free.any() or (abs(z[~is_free]) > 0.1).any():
        raise ValueError("These equalities contradict each other, or what the model fixes.")
    statistic, q, freedom = (z[is_free] ** 2 / values[is_free]).sum(), int(is_free.sum()), df.mean()
    if "n_clusters" in result.attrs:  # Hotelling's T squared, as in Pustejovsky and Tipton (2018)
        if round(freedom) < q:  # Satterthwaite's fall a little short even of equal clusters'
            raise ValueError(
                f"These rest on so few clusters that they have {freedom:.1f} degrees of freedom, "
                f"too few for a joint test of {q} equalities. Test fewer, or their sum."
            )
        whole, freedom = freedom, freedom - q + 1
        statistic *= freedom / whole
    p = chdtrc(q, statistic) if np.isinf(freedom) else fdtrc(q, freedom, statistic / q)
    return {"F": float(statistic / q), "df": (q, float(freedom)), "p_value": float(p)}
