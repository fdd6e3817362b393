"""Marginal densities of several results, overlaid."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from pymc_slm.common import warn
from pymc_slm.output.labels import UserLabels, readable
from pymc_slm.output.plots.style import (
    Axes,
    Figure,
    Fits,
    Results,
    Size,
    Style,
    add_legend,
    line_style,
    literal,
    named,
    panels,
)
from pymc_slm.results import Marginal, Quantity, discrete
from pymc_slm.results.reading import matching, quantities, selecting
from pymc_slm.results.responses import by_response

type Reference = Mapping[str, float] | pd.Series | None
# For each row of a summary, the results that have it, by their position.
Rows = dict[str, dict[int, tuple[Quantity, int]]]

_REFERENCE: Style = {"color": "0.25", "linestyle": (0, (1, 1.5)), "linewidth": 1.3}


@by_response
def plot_marginals(
    results: Results,
    var_names: str | Iterable[str] | None = None,
    *,
    reference: Reference = None,
    columns: int = 4,
    figsize: Size | None = None,
) -> Figure:
    """Overlay the posterior densities of several results, with a panel for each parameter.

    Curves are the stored marginals (INLA), or else a kernel estimate from the draws. A point mass,
    such as an absent term's zero in an average, is a stem marked with its probability.

    Parameters
    ----------
    results : result or {name: result}
    var_names : str or list of str, optional
        Variables or rows, as in `summary`. The default is its rows without the impacts.
    reference : {row: value} or Series, optional
        Values to mark, such as maximum likelihood estimates.
    columns : int
    figsize : (width, height) in inches, optional

    Examples
    --------
    >>> durbin = slm.fit(slm.build_model("log(CMEDV) ~ CRIM + RM", data, W, "sdm"))
    >>> slm.plot_marginals({"lag": result, "durbin": durbin}, ["beta", "rho"])
    """
    fits = named(results)
    if var_names is None:
        rows = rows_of(
            [[q for q in quantities(f) if q.group == "posterior"] for f in fits.values()]
        )
    else:
        rows = {}
        for wanted in [var_names] if isinstance(var_names, str) else var_names:
            found = rows_of([selecting(fit, wanted) for fit in fits.values()])
            if not found:
                quantities(next(iter(fits.values())), wanted)  # raises, listing what there is
            rows |= found
    return overlay(fits, rows, reference, columns, figsize, UserLabels(None))


def rows_of(parts_by_result: list[list[Quantity]]) -> Rows:
    by_variable: dict[str, Rows] = {}
    for index, parts in enumerate(parts_by_result):
        for part in parts:
            for row, label in enumerate(part.labels):
                by_variable.setdefault(part.name, {}).setdefault(label, {})[index] = part, row
    return {label: found for rows in by_variable.values() for label, found in rows.items()}


def overlay(
    fits: Fits,
    rows: Rows,
    reference: Reference,
    columns: int,
    figsize: Size | None,
    given: UserLabels,
) -> Figure:
    titles = readable(rows, fits.values(), given)
    names, marks = list(fits), marks_of(reference, rows, fits)
    figure, axes = panels(len(rows), columns, (2.7, 1.75), figsize)
    for panel, (label, found) in zip(axes, rows.items(), strict=True):
        stems = [_draw(panel, part.take([row]), line_style(i)) for i, (part, row) in found.items()]
        for place, (index, masses) in enumerate(zip(found, stems, strict=True)):
            height = 0.9 - 0.75 * place / max(len(found), 5)
            for value, mass in masses:
                _stem(panel, value, mass, height, line_style(index))
        if np.isfinite(marks.get(label, np.nan)):
            panel.axvline(marks[label], **_REFERENCE)
        panel.set_title(literal(titles[label]), fontsize=9)
        panel.set(yticks=[], ylim=(0, None))
        panel.spines["left"].set_visible(False)
        panel.locator_params(axis="x", nbins=4)
        panel.ticklabel_format(axis="x", scilimits=(-3, 4))
        panel.xaxis.get_offset_text().set_fontsize(8)
    shown = sorted({index for found in rows.values() for index in found})
    entries = [(names[index], line_style(index)) for index in shown]
    add_legend(figure, entries + [("reference", _REFERENCE)] * bool(marks))
    return figure


def marks_of(reference: Reference, rows: Rows, fits: Fits) -> dict[str, float]:
    if reference is None:
        return {}
    if not isinstance(reference, Mapping | pd.Series):
        raise TypeError(
            'reference must be a dict or a Series of values by row, such as ml.table["estimate"].'
        )
    marks = {str(row): float(value) for row, value in reference.items()}
    if marks and not marks.keys() & rows.keys():
        raise ValueError(
            f"No key of reference is a row of this plot. Rows are named like {list(rows)[:3]}."
        )
    unplotted = [row for row in marks if row not in rows]
    if unknown := [row for row in unplotted if not any(matching(f, row) for f in fits.values())]:
        warn(f"These keys of reference are in no result: {unknown}.")
    return marks


def _draw(panel: Axes, scalar: Quantity, style: Style) -> list[tuple[float, float]]:
    """Draw the density, and return the point masses that it leaves out."""
    marginal = scalar.marginal
    if marginal is None:
        assert scalar.draws is not None
        draws = scalar.draws.ravel().astype(float)
        draws = draws[np.isfinite(draws)]
        if not len(draws):
            return []
        if scalar.draws.dtype.kind == "f" and np.ptp(draws) > 0:
            panel.plot(*_kernel_density(draws, _span(scalar)), **style)
            return []
        marginal = discrete(draws, np.ones(len(draws)))
    masses = marginal.point_masses()[0]
    places, masses = marginal.x[0, masses > 0], masses[masses > 0]
    if masses.sum() < 1 - 1e-9:
        x, density = _stored_density(marginal, _span(scalar))
        # An average of models that know a quantity only by draws tabulates their noise too.
        turns = np.diff(np.sign(np.diff(density[density > 0.05 * density.max()]))) < 0
        if turns.sum() > 4 and scalar.draws is not None and not masses.size:
            x, density = _kernel_density(scalar.draws.ravel(), _span(scalar))
        panel.plot(x, density, **style)
    elif len(places) > 1:
        # Over the spacing of its values, a discrete posterior is on the scale of a density.
        visible = masses > 1e-4 * masses.max()
        heights = (masses / np.gradient(places))[visible]
        panel.vlines(places[visible], 0, heights, color=style["color"], linewidth=0.8)
        panel.plot(places[visible], heights, "o", color=style["color"], markersize=2.5)
        return []
    return [(place, mass) for place, mass in zip(places, masses, strict=True) if mass >= 0.005]


def _span(scalar: Quantity) -> tuple[float, float]:
    """A range that shows the body of a distribution, and any mode with 1% of its mass."""
    first, low, median, high, last = scalar.statistics([0.004, 0.1, 0.5, 0.9, 0.996])[0, 2:]
    if scalar.moments[0] < 2 and high > low:
        first = max(first, median - 5 * (median - low))
        last = min(last, median + 5 * (high - median))
    margin = 0.12 * (last - first)
    return first - margin, last + margin


def _stored_density(marginal: Marginal, span: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.clip(marginal.quantile([1e-4, 1 - 1e-4])[0], *span)
    # Quantiles put points in narrow peaks, which an even grid could step over.
    x = np.union1d(np.linspace(low, high, 200), marginal.quantile(np.linspace(0.01, 0.99, 99)))
    x = x[(x >= low) & (x <= high)]
    return x, marginal.density(x)[0]


def _kernel_density(draws: np.ndarray, span: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    from arviz_stats.base import array_stats

    inside = draws[(draws >= span[0]) & (draws <= span[1])] if span[1] > span[0] else draws
    centre, scale = inside.mean(), inside.std()
    x, density, _ = array_stats.kde((inside - centre) / scale)
    return centre + scale * x, density / scale * len(inside) / len(draws)


def _stem(panel: Axes, value: float, mass: float, height: float, style: Style) -> None:
    panel.axvline(value, 0, height, marker="^", markevery=[1], markersize=5, **style)
    if mass < 1 - 1e-9:
        text, place = f"{mass:.0%}" if mass < 0.995 else ">99%", (value, height)
        coords = panel.get_xaxis_transform(), "offset points"
        panel.annotate(text, place, (5, -3), *coords, color=style["color"], fontsize=8)
