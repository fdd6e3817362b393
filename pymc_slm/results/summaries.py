"""The table of posterior means, sds and quantiles."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from pymc_slm.common import warn
from pymc_slm.results.estimates import Estimated, as_result, degrees_of, is_classical, wald_columns
from pymc_slm.results.reading import quantities
from pymc_slm.results.responses import by_response


@by_response
def summary(
    result: xr.DataTree | Estimated,
    ci_prob: float = 0.95,
    var_names: str | Iterable[str] | None = None,
) -> pd.DataFrame:
    """Summarise the parameters and impacts of a result, unrounded.

    Numbers come from a variable's marginals where it has them (INLA), and else from its draws.
    A moment that does not exist is NaN; a warning and `.attrs["notes"]` name those rows.

    Parameters
    ----------
    result : DataTree
        From `fit`, `maximum_likelihood`, `average` or `pm.sample`, or reopened from a file.
    ci_prob : float
        The probability inside the equal-tailed interval.
    var_names : str or list of str, optional
        Variables ("beta", "field", "total"), rows ("beta[crime]") or terms, such as a factor
        ("region", "beta[region]"). The default is everything but latent fields and names that
        end in "_raw".

    Returns
    -------
    DataFrame with columns `mean`, `sd`, `2.5%`, `50%` and `97.5%`. For maximum likelihood the
    first two are the estimate and its standard error, and `z` and `p_value` follow.

    Examples
    --------
    >>> slm.summary(result).loc["rho", "mean"]
    """
    if isinstance(ci_prob, str | list | tuple):
        raise ValueError(f"The second argument is ci_prob. For rows, pass var_names={ci_prob!r}.")
    probs, result = interval_probs(ci_prob), as_result(result)
    chosen = quantities(result, var_names)
    labels = [label for part in chosen for label in part.labels]
    table = pd.DataFrame(
        np.concatenate([np.empty((0, 5)), *(part.statistics(probs) for part in chosen)]),
        index=labels,
        columns=["mean", "sd", *quantile_labels(probs)],
    )
    if is_classical(result) and labels:
        df = degrees_of(result, table.index)
        table = table.assign(**wald_columns(table["mean"], table["sd"], df))
    moments = np.concatenate([np.empty(0), *(part.moments for part in chosen)])
    notes = [
        f"The posterior has no {lacking} for {_listing(table.index[moments == count])}: "
        "its tails are too heavy. Report the median and the interval."
        for count, lacking in enumerate(["mean or sd", "sd"])
        if (moments == count).any()
    ]
    table.attrs["notes"] = notes
    if notes:
        warn(" ".join(notes))
    if "cluster" in result.attrs:
        table.attrs["cluster"] = result.attrs["cluster"]
        table.columns.name = f"cluster: {result.attrs['cluster']}"
    return table


def cluster_note(attrs: Mapping) -> str:
    return f"Clustered by {attrs['cluster']} ({attrs['n_clusters']:,} clusters)."


def quantile_labels(probs: Iterable[float]) -> list[str]:
    return [f"{100 * prob:.10g}%" for prob in probs]


def interval_probs(ci_prob: float) -> list[float]:
    """The probabilities of an equal-tailed interval's ends and of the median, in order."""
    if not isinstance(ci_prob, float | int | np.number) or not 0 < ci_prob < 1:
        raise ValueError(f"ci_prob must be a number between 0 and 1, such as 0.95: {ci_prob!r}.")
    return [(1 - float(ci_prob)) / 2, 0.5, (1 + float(ci_prob)) / 2]


def _listing(labels: pd.Index) -> str:
    more = f" and {len(labels) - 4} more rows" if len(labels) > 4 else ""
    return ", ".join(labels[:4]) + more
