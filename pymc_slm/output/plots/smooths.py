"""Smooth terms, with credible bands."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pymc_slm.output.plots.style import (
    Figure,
    Results,
    Size,
    add_legend,
    line_style,
    literal,
    named,
    panels,
)
from pymc_slm.results import Quantity, interval_probs, quantity, variable_names
from pymc_slm.results.responses import side_by_side

_WALKS = ("rw1_", "rw2_", "ar1_")


@side_by_side
def plot_smooth(
    results: Results,
    var_names: str | Iterable[str] | None = None,
    *,
    ci_prob: float = 0.95,
    figsize: Size | None = None,
) -> Figure:
    """Each smooth's posterior median and pointwise interval, against its covariate.

    Parameters
    ----------
    results : result or {name: result}
    var_names : str or list of str, optional
        Vectors with numeric coordinates, such as "rw2_age". The default is every `rw1`, `rw2`
        and `ar1` term of the formula.
    ci_prob : float
        The probability inside the band at each location.
    figsize : (width, height) in inches, optional

    Examples
    --------
    >>> slm.plot_smooth(slm.fit(slm.build_model("log(CMEDV) ~ rw2(LSTAT)", data)))
    """
    fits, probs = named(results), interval_probs(ci_prob)
    owned = [(fit, variable_names(fit)) for fit in fits.values()]
    known = list(dict.fromkeys(name for _, names in owned for name in names))

    def parts(name: str) -> dict[int, Quantity]:
        return {i: quantity(fit, name) for i, (fit, names) in enumerate(owned) if name in names}

    if var_names is None:
        walks = [n for n in known if n.startswith(_WALKS) and not n.endswith("_raw")]
        # A product that begins with a walk has two dimensions, and is no smooth.
        var_names = [n for n in walks if all(len(p.coords) == 1 for p in parts(n).values())]
    chosen = [var_names] if isinstance(var_names, str) else list(var_names)
    if not chosen:
        raise ValueError(
            "There is no smooth. Add rw1(x) or rw2(x) to the formula, or give var_names."
        )
    if not set(chosen) <= set(known):
        raise ValueError(f"Found no such smooth. Name one of these in var_names: {known}.")
    curves = [{i: _along_numbers(part) for i, part in parts(name).items()} for name in chosen]
    figure, axes = panels(len(chosen), 2, (5.5, 3.3), figsize)
    for panel, name, found in zip(axes, chosen, curves, strict=True):
        panel.axhline(0, color="0.8", linewidth=0.8)
        for index, part in found.items():
            ((dim, labels),) = part.coords.items()
            x, style = labels[part.rows], line_style(index)
            low, median, high = part.statistics(probs)[:, 2:].T
            panel.plot(x, median, **style)
            panel.fill_between(x, low, high, color=style["color"], alpha=0.13, linewidth=0)
            style["linewidth"] = 0.6
            panel.plot(x, np.column_stack([low, high]), **style)
            covariate = name[4:] if dim == f"{name}_location" else dim
            panel.set(xlabel=literal(covariate, 60), ylabel=literal(name, 36))
    shown = sorted({index for found in curves for index in found})
    add_legend(figure, [(list(fits)[index], line_style(index)) for index in shown])
    return figure


def _along_numbers(part: Quantity) -> Quantity:
    for dim, labels in part.coords.items():
        if dim.endswith("_location") and labels.dtype.kind in "OUT":  # dates are stored as text
            part = replace(part, coords=part.coords | {dim: labels.astype("datetime64[s]")})
    axes = list(part.coords.values())
    if len(axes) != 1 or axes[0].dtype.kind not in "iufM":
        raise ValueError(f"{part.name!r} is not a vector with numbers or dates as coordinates.")
    return part.take(np.argsort(axes[0]))
