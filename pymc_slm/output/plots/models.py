"""Posterior model probabilities."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_slm.analysis.comparing.comparison import ModelPrior, compare
from pymc_slm.output.plots.style import (
    COLOURS,
    Figure,
    Results,
    Size,
    Style,
    add_legend,
    literal,
    panels,
)
from pymc_slm.results import check_result
from pymc_slm.results.responses import by_response

_PRIOR: Style = {"marker": "o", "color": "black", "mfc": "white", "ms": 4, "ls": ""}


@by_response
def plot_compare(
    results: Results | pd.DataFrame,
    model_prior: ModelPrior = None,
    *,
    column: str | None = None,
    label: str = "",
    figsize: Size | None = None,
) -> Figure:
    """Posterior and prior model probabilities, or another column of `compare`.

    Models named by numbers, such as a count of neighbours, lie along a numeric axis.

    Parameters
    ----------
    results : {name: result}, a table from `compare`, or a result of `average`
    model_prior : dict or sequence, optional
        As in `compare`, for a dict of results.
    column : str, optional
        Such as "dic". The default is "probability", or "waic" where there are no probabilities.
    label : str
        What the models' names stand for, such as "k".
    figsize : (width, height) in inches, optional

    Examples
    --------
    >>> maps = {k: W.higher_order(k) for k in (1, 2, 3)}
    >>> by_k = {k: slm.fit(slm.build_model("log(CMEDV) ~ RM", data, maps[k])) for k in maps}
    >>> slm.plot_compare(by_k, {k: k**-2.0 for k in by_k}, label="order")
    """
    table = _table(results, model_prior)
    known = [name for name in table.columns if table[name].notna().any()]
    usual = (name for name in ("probability", "waic", "dic", "aic") if name in known)
    column = column or next(usual, "probability")
    if column not in known:
        raise ValueError(f"The comparison has no values of {column!r}. It has {known}.")
    numeric = table.index.dtype.kind in "iuf"
    size = (6.5, 3.2 if numeric else 0.8 + 0.32 * min(len(table), 200))
    figure, (panel,) = panels(1, 1, size, figsize)
    values = table[column].to_numpy(dtype=float)
    places = table.index.to_numpy() if numeric else np.arange(len(table))

    def mark(values: np.ndarray, **style: Any) -> None:
        panel.plot(*((places, values) if numeric else (values, places)), **style)

    if column != "probability":
        mark(values, marker="o", linestyle="", color=COLOURS[0])
        panel.grid(axis="x" if numeric else "y", color="0.9")
    else:
        if numeric:
            spacing = np.diff(np.unique(places)).min() if len(places) > 1 else 1
            panel.bar(places, values, 0.8 * spacing, color=COLOURS[5])
        else:
            panel.barh(places, values, 0.7, color=COLOURS[5])
            shown = panel.secondary_yaxis("right")
            shown.set_yticks(places, [f"{value:.3g}" for value in values], fontsize=8)
            shown.tick_params(length=0)
            shown.spines["right"].set_visible(False)
        if "prior" in table:
            mark(table["prior"].to_numpy(), **_PRIOR)
            bar = {"color": COLOURS[5], "linewidth": 7}
            add_legend(figure, [("posterior", bar), ("prior", _PRIOR)])
    is_criterion = column in ("dic", "waic", "aic", "bic")
    title = f"{column} (lower is better)" if is_criterion else literal(column)
    if numeric:
        panel.set(xlabel=literal(label, 60), ylabel=title)
        panel.locator_params(axis="x", integer=table.index.dtype.kind != "f")
    else:
        panel.set_yticks(places, [literal(name, 36) for name in table.index])
        panel.set(xlabel=title, ylabel=literal(label), ylim=(len(table) - 0.4, -0.6))
    return figure


def _table(results: Results | pd.DataFrame, model_prior: ModelPrior) -> pd.DataFrame:
    if not isinstance(results, pd.DataFrame | xr.DataTree):
        return compare(results, model_prior)
    if model_prior is not None:
        raise ValueError("A table or an average has its prior already. Pass the dict of results.")
    if isinstance(results, pd.DataFrame):
        return results
    check_result(results)
    if "models" not in results.children:
        raise ValueError("One result is no comparison. Pass a dict of results, or their average.")
    return results.children["models"].to_dataset().drop_dims(["chain", "draw"]).to_dataframe()
