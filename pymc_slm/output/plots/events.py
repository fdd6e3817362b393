"""The figure of an event study."""

from collections.abc import Sequence

import numpy as np

from pymc_slm.analysis.events import Periods, by_period, window
from pymc_slm.output.plots.style import Figure, Results, Size, add_legend, line_style, named, panels
from pymc_slm.results import IMPACTS
from pymc_slm.results.responses import side_by_side

_TITLES = {"direct": "in the area itself", "indirect": "in the others", "total": "in all areas"}
_LABELS = {"response": "effect on the response", "link": "effect on the linear predictor"}


@side_by_side
def plot_event(
    results: Results,
    impacts: str | Sequence[str] | None = None,
    *,
    start: str | None = None,
    periods: Periods = None,
    scale: str = "response",
    ci_prob: float = 0.95,
    figsize: Size | None = None,
) -> Figure:
    """The median and interval of the impacts of `since(start)`, by period since adoption.

    A hollow dot marks a base period, whose effect is zero by definition.

    Parameters
    ----------
    results : a result, or a dict of named ones
    impacts : "direct", "indirect", "total" or a list of them, optional
        By default all three, or the first alone if nothing spills over.
    start : str, optional
        The column, if the formula has several such terms.
    periods : (first, last) or int, optional
        Only these periods since adoption, or so many on either side.
    scale, ci_prob
        As in `impacts`.

    Examples
    --------
    >>> formula = "y ~ since(start) + fe(id) + fe(year)"
    >>> slm.plot_event(slm.fit(slm.build_model(formula, panel, W, id="id", time="year")))
    """
    from matplotlib.ticker import MaxNLocator

    fits = named(results)
    tables = [by_period(fit, start, scale=scale, ci_prob=ci_prob) for fit in fits.values()]
    spills = any(own[own["impact"] == "indirect"].iloc[:, 2:5].to_numpy().any() for own in tables)
    default = IMPACTS if spills else IMPACTS[:1]
    names = [impacts] if isinstance(impacts, str) else list(impacts or default)
    if not set(names) <= set(IMPACTS):
        raise ValueError(f'impacts takes "direct", "indirect" and "total", not {impacts!r}.')
    first, last = window(periods)
    if not any(own["period"].between(first, last).any() for own in tables):
        raise ValueError(f"There is no effect in periods={periods!r}. Give (first, last).")

    figure, axes = panels(len(names), len(names), (3.6, 3.0), figsize)
    offsets = np.linspace(-0.35, 0.35, len(tables) + 2)[1:-1]
    for panel, name in zip(axes, names, strict=True):
        panel.axhline(0, color="0.6", linewidth=0.8)
        panel.axvline(-0.5, color="0.6", linewidth=0.8, linestyle=":")
        for index, (table, offset) in enumerate(zip(tables, offsets, strict=True)):
            own = table[(table["impact"] == name) & table["period"].between(first, last)]
            x, colour = own["period"].to_numpy() + offset, line_style(index)["color"]
            low, median, high = own.iloc[:, 2:5].to_numpy().T
            panel.vlines(x, low, high, color=colour, linewidth=1.4)
            panel.plot(x, median, color=colour, **_dots(index))
            skipped = np.setdiff1d(np.arange(min(table["period"].min(), -1), 0), table["period"])
            for base in skipped[-1:][(skipped[-1:] >= first) & (skipped[-1:] <= last)]:
                panel.plot(base + offset, 0, color=colour, markerfacecolor="white", **_dots(index))
        panel.set(title=f"{name}: {_TITLES[name]}", xlabel="periods since adoption")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes[0].set_ylabel(_LABELS.get(scale, "effect"))
    add_legend(figure, [(name, line_style(i) | _dots(i)) for i, name in enumerate(fits)])
    return figure


def _dots(index: int) -> dict:
    return {"marker": "osD^v"[index % 5], "markersize": 4, "linestyle": "none"}
