"""How far correlation reaches: a stretched field's ellipse, and the residuals' variogram."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_slm.analysis.joint import Joint
from pymc_slm.analysis.joint.carried import with_model
from pymc_slm.analysis.prediction.variogram import variogram
from pymc_slm.model.building.places import fields_in
from pymc_slm.output.plots.style import (
    COLOURS,
    Figure,
    Size,
    add_legend,
    line_style,
    literal,
    panels,
)

_SHOWN_DRAWS = 60


@with_model
def plot_anisotropy(
    result: xr.DataTree, model: pm.Model | None = None, *, figsize: Size | None = None
) -> Figure:
    """For each field with `anisotropy=True`, the ellipse on which its correlation is 0.14.

    The thick line has the median range, ratio and angle, and the thin ones are draws.

    Examples
    --------
    >>> formula = "log(CMEDV) ~ matern(LON, LAT, anisotropy=True)"
    >>> slm.plot_anisotropy(slm.fit(slm.build_model(formula, data.iloc[:60]), draws=100))
    """
    joint = Joint.of(result, model)
    fields = [own for own in fields_in(joint.design.all_effects) if own[1].field.is_stretched]
    if not fields:
        raise ValueError("The model has no stretched field. Write matern(x, y, anisotropy=True).")
    figure, axes = panels(len(fields), 3, (4.2, 4.0), figsize)
    for panel, (term, piece) in zip(axes, fields, strict=True):
        draws = np.column_stack([joint.values[f"{own}_{term.name}"] for own in piece.shape_names])
        outlines = [_ellipse(*own) for own in draws[:: -(-len(draws) // _SHOWN_DRAWS)]]
        for outline in outlines:
            panel.plot(outline.real, outline.imag, color=COLOURS[0], alpha=0.15, linewidth=0.7)
        middle = _ellipse(*np.median(draws, axis=0))
        panel.plot(middle.real, middle.imag, color="black", linewidth=2)
        reach = 1.1 * np.quantile(abs(np.array(outlines)).max(axis=1), 0.9)
        east, north = (name + piece.plane.unit.replace(" ", ", ") for name in ("east", "north"))
        panel.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect=1, xlabel=east, ylabel=north)
        panel.set_title(literal(term.name, 40))
    return figure


def _ellipse(range_: float, ratio: float, angle: float) -> np.ndarray:
    """As complex numbers."""
    turn = np.linspace(0, 2 * np.pi, 181)
    circle = np.cos(turn) * ratio**0.5 + 1j * np.sin(turn) / ratio**0.5
    return range_ * circle * np.exp(1j * np.radians(angle))


def plot_variogram(
    result: xr.DataTree | pd.DataFrame, *arguments: Any, figsize: Size | None = None, **options: Any
) -> Figure:
    """The residuals' `variogram`, in the band that data from the model would give.

    It takes that function's arguments, or its table.

    Examples
    --------
    >>> slm.plot_variogram(result, coords=("LON", "LAT"))
    """
    is_table = isinstance(result, pd.DataFrame)
    table = result if is_table else variogram(result, *arguments, **options)
    figure, (panel,) = panels(1, 1, (5.5, 3.6), figsize)
    low, high = table.to_numpy()[:, 3:5].T
    seen: dict[str, Any] = line_style(1) | {"marker": "o", "markersize": 4, "linestyle": "-"}
    panel.fill_between(table.index, low, high, color=COLOURS[0], alpha=0.2, linewidth=0)
    panel.plot(table.index, table["replicated"], **line_style(0))
    panel.plot(table.index, table["gamma"], **seen)
    panel.set(xlabel="distance", ylabel="semivariance of the residuals", xlim=(0, None))
    add_legend(figure, [("data", seen), ("replicated", line_style(0))])
    return figure
