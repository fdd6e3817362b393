"""Impacts as dots and intervals."""

from collections.abc import Iterable, Mapping

import numpy as np

from pymc_slm.analysis.comparing.meanings import impact_scales
from pymc_slm.output.labels import SCALE_WORDS, UserLabels, readable
from pymc_slm.output.plots.densities import Reference, Rows, marks_of, overlay, rows_of
from pymc_slm.output.plots.style import (
    COLOURS,
    Figure,
    Fits,
    Results,
    Size,
    Style,
    add_legend,
    literal,
    named,
    panels,
)
from pymc_slm.results import FLOW_EFFECTS, IMPACTS, interval_probs
from pymc_slm.results.reading import names_term, quantities
from pymc_slm.results.responses import side_by_side

_MARKERS = dict(zip(IMPACTS + FLOW_EFFECTS, "osD><osD", strict=True))
_REFERENCE: Style = {"color": "0.1", "marker": "|", "markersize": 9, "linestyle": "none"}
# In inches: a line of a label, an interval, and the tallest figure.
_LINE, _INTERVAL, _TALLEST = 0.15, 0.11, 100


@side_by_side
def plot_impacts(
    results: Results,
    terms: str | Iterable[str] | None = None,
    *,
    impacts: str | Iterable[str] | None = None,
    ci_prob: float = 0.95,
    labels: Mapping[str, str] | None = None,
    style: str = "intervals",
    reference: Reference = None,
    figsize: Size | None = None,
) -> Figure:
    """The median and interval of each impact, on one axis with a line at zero.

    Parameters
    ----------
    results : result or {name: result}
    terms : str or list of str, optional
        Only these, in this order. A factor's name stands for all its levels.
    impacts : str or list of str, optional
        Of "direct", "indirect" and "total", or in a dynamic model "long_total" and its like. By
        default the first three, or the total alone where nothing spills over. Flows have five.
    ci_prob : float
    labels : dict, optional
        What to print for a term, as in `regression_table`.
    style : "intervals" or "densities"
        The latter overlays the results' densities, with a panel for each term and impact.
    reference : {row: value} or Series, optional
        Values to mark, with keys such as "total[crime]".
    figsize : (width, height) in inches, optional

    Examples
    --------
    >>> durbin = slm.fit(slm.build_model("log(CMEDV) ~ CRIM + RM", data, W, "sdm"))
    >>> slm.plot_impacts({"lag": result, "durbin": durbin}, ["CRIM"])
    """
    if style not in ("intervals", "densities"):
        raise ValueError(f'style must be "intervals" or "densities", not {style!r}.')
    fits, probs, given = named(results), interval_probs(ci_prob), UserLabels(labels)
    held = [[q for q in quantities(fit) if q.group == "impacts"] for fit in fits.values()]
    parts = [part for own in held for part in own]
    known = list(dict.fromkeys(term for part in parts for term in part.elements))
    if not known:
        raise ValueError(
            "These results have no impacts. Plot what slm.add_impacts(result, model) returns."
        )
    chosen, scale = _chosen(terms, known), _scale(fits)
    names = list(dict.fromkeys(part.name for part in parts))
    if impacts is None:
        spills = any(p.name == "indirect" and p.statistics(probs)[:, 2:].any() for p in parts)
        impacts = [name for name in IMPACTS if name in names]
        impacts = impacts if spills or style == "densities" else impacts[-1:]
        impacts = FLOW_EFFECTS if "network" in names else impacts
    impacts = [impacts] if isinstance(impacts, str) else list(impacts)
    if not impacts or set(impacts) - set(names):
        raise ValueError(f"impacts must be among {names}, not {impacts}.")
    found, wanted = rows_of(held), (f"{name}[{term}]" for term in chosen for name in impacts)
    rows = {row: found[row] for row in wanted if row in found}
    if style == "densities":
        figure = overlay(fits, rows, reference, len(impacts), figsize, given)
    else:
        ticks, marks = readable(chosen, fits.values(), given), marks_of(reference, rows, fits)
        figure = _intervals(fits, rows, ticks, impacts, probs, marks, figsize)
        what = "impacts" if len(impacts) > 1 else f"{_words(impacts[0])} impacts"
        figure.axes[0].set_xlabel(
            f"{what} {SCALE_WORDS[scale]}\n(median and {100 * ci_prob:g}% interval)", fontsize=9
        )
    given.report_unused("plot")
    return figure


def _chosen(terms: str | Iterable[str] | None, known: list[str]) -> list[str]:
    if terms is None:
        return known
    wanted = [terms] if isinstance(terms, str) else list(terms)
    found = {term: [own for own in known if names_term(str(term), own)] for term in wanted}
    if not wanted or not all(found.values()):
        unknown = [term for term, own in found.items() if not own]
        raise ValueError(f"There are no impacts of {unknown}. The terms are {known}.")
    return list(dict.fromkeys(term for own in found.values() for term in own))


def _scale(fits: Fits) -> str:
    scales = [impact_scales(fit) for fit in fits.values() if "impacts" in fit.children]
    if not (shared := [scale for scale in scales[0] if all(scale in own for own in scales)]):
        first, second = sorted({own[0] for own in scales})[:2]
        raise ValueError(
            f"Some impacts are {SCALE_WORDS[first]} and some {SCALE_WORDS[second]}. Give them one "
            "scale with add_impacts(result, model, scale=), or plot them apart."
        )
    return shared[0]


def _words(impact: str) -> str:
    return impact.replace("long_", "long-run ")


def _look(impact: str, colour: str) -> Style:
    fill = "white" if impact.startswith("long_") else colour
    marker = _MARKERS[impact.removeprefix("long_")]
    return {"color": colour, "marker": marker, "markerfacecolor": fill, "markersize": 4}


def _intervals(
    fits: Fits,
    rows: Rows,
    ticks: dict[str, str],
    impacts: list[str],
    probs: list[float],
    marks: dict[str, float],
    figsize: Size | None,
) -> Figure:
    """A band for each term. Colours tell the results apart, or the impacts of a lone one."""
    shown = sorted({index for found in rows.values() for index in found})
    texts, count = [literal(text, 34) for text in ticks.values()], len(shown) * len(impacts)
    lines = max(text.count("\n") + 1 for text in texts)
    band = max(_INTERVAL * (count + 1), _LINE * (lines + 0.5))
    figure, (panel,) = panels(1, 1, (6.5, min(band * len(ticks), _TALLEST) + 0.8), figsize)
    slots = (np.arange(count).reshape(len(impacts), -1) + 1) / (count + 1) - 0.5
    entries: dict[object, Style] = {}
    for number, impact in enumerate(impacts):
        places = {f"{impact}[{term}]": place for place, term in enumerate(ticks)}
        for index, slot in zip(shown, slots[number], strict=True):
            own = {at: rows[row][index] for row, at in places.items() if index in rows.get(row, ())}
            colour = COLOURS[(index if len(shown) > 1 else number) % len(COLOURS)]
            if own:
                part, y = next(iter(own.values()))[0], np.array([*own]) + slot
                table = part.take([row for _, row in own.values()]).statistics(probs)
                panel.hlines(y, table[:, 2], table[:, 4], color=colour, linewidth=1.4)
                panel.plot(table[:, 3], y, linestyle="none", **_look(impact, colour))
            if len(shown) > 1:
                entries[list(fits)[index]] = {"color": colour, "linewidth": 2}
        marked = [
            (marks[row], at + slots[number].mean()) for row, at in places.items() if row in marks
        ]
        if marked:
            panel.plot(*np.transpose(marked), **_REFERENCE)
    legend = list(entries.items())
    for number, impact in enumerate(impacts * (len(impacts) > 1)):
        colour = "0.3" if len(shown) > 1 else COLOURS[number % len(COLOURS)]
        legend.append((_words(impact), _look(impact, colour) | {"linestyle": "none"}))
    add_legend(figure, legend + [("reference", _REFERENCE)] * bool(marks))  # type: ignore[arg-type]
    panel.axvline(0, color="0.3", linewidth=0.8, zorder=1)
    between = np.arange(1, len(ticks)) - 0.5
    panel.hlines(between, 0, 1, "0.9", linewidth=0.6, transform=panel.get_yaxis_transform())
    # Labels that would overlap are thinned out.
    step = int(np.ceil(0.12 * lines * len(ticks) / max(figure.get_figheight() - 0.8, 0.2)))
    panel.set_yticks(range(0, len(ticks), step), texts[::step])
    panel.set_ylim(len(ticks) - 0.5, -0.5)
    panel.tick_params(axis="y", length=0)
    panel.spines["left"].set_visible(False)
    return figure
