"""Maps of a field or a spillover, on polygons, points or a lattice."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_slm.analysis.comparing.meanings import has_link
from pymc_slm.analysis.prediction.numbering import refuse_numbered
from pymc_slm.analysis.prediction.risks import CENTRE
from pymc_slm.output.labels import readable
from pymc_slm.output.plots.placing import Geometry, ShapeIds, place_values
from pymc_slm.output.plots.source_effects import spillover
from pymc_slm.output.plots.style import Axes, Colours, Figure, Results, Size, literal, named, panels
from pymc_slm.results import Quantity, quantities, variable_names
from pymc_slm.results.responses import side_by_side
from pymc_slm.weights import Weights, as_weights, match_ids
from pymc_slm.weights.estimated import Estimated
from pymc_slm.weights.geometry import Shapes
from pymc_slm.weights.sources import Source

STATISTICS = ("mean", "sd", "median", "exceedance")
_NEAR_ONE = 2.0  # risks that all lie beyond this factor from 1 are rates, and not ratios
_SPATIAL_TERMS = ("icar_", "bym2_", "leroux_")
# By the title of each panel: its values, and the ids or rows that they belong to.
type Layers = Mapping[Any, tuple[np.ndarray, Any]]


class Statistic:
    """What a map shows of each posterior."""

    def __init__(self, name: str, threshold: float | None) -> None:
        if name not in STATISTICS:
            raise ValueError(f"statistic must be one of {STATISTICS}, not {name!r}.")
        if threshold is not None and name != "exceedance":
            raise ValueError('threshold applies only with statistic="exceedance".')
        self.name, self.threshold = name, threshold or 0.0

    def of(self, part: Quantity) -> np.ndarray:
        if self.name == "exceedance":
            if part.marginal is not None:
                return 1 - part.marginal.cdf_at(self.threshold)
            assert part.draws is not None
            return (part.draws > self.threshold).mean(axis=(0, 1))
        column = STATISTICS.index(self.name)
        if self.name != "median" and (part.moments <= column).any():
            raise ValueError(f"This posterior has no {self.name}. Map statistic='median' instead.")
        return part.statistics([0.5])[:, column]

    def of_draws(self, draws: np.ndarray) -> np.ndarray:
        """The same of each column."""
        if self.name == "exceedance":
            return (draws > self.threshold).mean(axis=0)
        return getattr(np, self.name.replace("sd", "std"))(draws, axis=0)

    def title(self, what: str) -> str:
        is_share = self.name == "exceedance"
        return f"P({what} > {self.threshold:.3g})" if is_share else f"{what}: {self.name}"


@side_by_side
def plot_map(
    results: Results | pd.Series | Mapping[Any, pd.Series],
    geometry: Geometry = None,
    var_name: str = "field",
    *,
    statistic: str = "mean",
    threshold: float | None = None,
    source: Hashable = None,
    term: str | None = None,
    W: Source | None = None,
    id: ShapeIds = None,
    cmap: str | None = None,
    figsize: Size | None = None,
) -> Figure:
    """Map a field, or the spillover from one area. Panels share one colour scale.

    Parameters
    ----------
    results : result, Series by area id, or a dict of either
    geometry : GeoDataFrame or (rows, columns)
        Shapes, or a lattice whose cells run row by row from the top left. A variable with two
        dimensions needs neither. Shapes that have no value are grey.
    var_name : str
        The variable to map.
    statistic : "mean", "sd", "median" or "exceedance"
        The last is P(value > `threshold`), by default 0. A field is on the scale of the link.
    source, term, W : area id, str, weights
        Map instead the effect everywhere of a unit rise of `term` in the area `source`: that
        column of (I − ρW)⁻¹(β I + γ W), on the scale of the linear predictor. The source is black.
    id : str, array or False, optional
        The shapes' ids. By default, the column or index that holds the areas' ids. With False,
        the shapes are in the order of the values.
    cmap : str, optional
    figsize : (width, height) in inches, optional

    Examples
    --------
    >>> tracts = slm.datasets.boston_tracts()
    >>> slm.plot_map(result, tracts, source=120, term="CRIM", W=W)
    """
    shown = Statistic(statistic, threshold)
    if isinstance(results, pd.DataFrame | np.ndarray):
        raise TypeError('Pass one Series, indexed by area id, such as table["mean"].')
    if isinstance(W, Estimated):
        raise ValueError(
            "A Blend or a Decay differs in each draw, so its spillover needs the model. Map "
            "slm.spillover(result, source=..., term=...)['mean']."
        )
    given = [value is not None for value in (source, term, W)]
    if any(given) and not all(given):
        raise ValueError("A spillover needs all of source (an area's id), term and W.")
    inputs: Any = results
    if isinstance(results, xr.DataTree) or not isinstance(results, Mapping):
        inputs = {"": results}
    origin, is_ratio = None, False
    if inputs and all(isinstance(values, pd.Series) for values in inputs.values()):
        if statistic != "mean" or any(given):
            raise ValueError(
                "A Series is mapped as it is. Statistics and spillovers need a result."
            )
        if id is not False and not isinstance(geometry, tuple | list):
            for series in inputs.values():
                refuse_numbered(series)
        layers = {name: (s.to_numpy(float, na_value=np.nan), s.index) for name, s in inputs.items()}
        title = next(iter(inputs.values())).name or ""
        is_ratio = all(map(holds_ratios, inputs.values()))
    else:
        fits, what, layers = named(inputs), var_name, {}
        if all(given):
            (label,) = readable([str(term)], fits.values()).values()
            weights, what = as_weights(W), f"effect of {label} in {source}"
            origin = _position(source, weights)
            if any(map(has_link, fits.values())):
                what += ", on the link scale"
        for name, fit in fits.items():
            if origin is None:
                layers[name] = _field(fit, var_name, shown)
            else:
                values = np.hstack([*map(shown.of, spillover(fit, weights, origin, str(term)))])
                values[origin] = np.nan  # its own effect would flatten the colours of the rest
                layers[name] = values, weights.ids
        title = shown.title(what)
    colours = colour_scale(layers, statistic, cmap, origin is not None, is_ratio)
    return draw_maps(layers, geometry, id, colours, title, figsize, origin)


def draw_maps(
    layers: Layers,
    geometry: Geometry,
    id: ShapeIds,
    colours: Colours,
    title: str,
    figsize: Size | None,
    origin: int | None = None,
) -> Figure:
    """A panel for each layer's values and ids. The area at `origin` is black."""
    places = [place_values(values, ids, geometry, id) for values, ids in layers.values()]
    figure, axes = panels(len(layers), 2 if len(layers) == 4 else 3, (5.2, 4.2), figsize)
    for panel, (name, (values, _)), place in zip(axes, layers.items(), places, strict=True):
        if place.ndim == 2:
            _draw_lattice(panel, values.ravel()[place], origin, colours)
        else:
            _draw_shapes(panel, geometry, values, place, origin, colours)
        panel.set_title(literal(name, 40))
        panel.set_axis_off()
    figure.colorbar(colours, ax=axes, shrink=0.75, label=literal(title, 45))
    return figure


def _position(source: Hashable, W: Weights) -> int:
    if not np.isscalar(source):
        raise TypeError("source is one area's id. For several, map slm.spillover(...)['mean'].")
    try:
        return int(match_ids([source], W.ids)[0])
    except ValueError:
        examples = ", ".join(map(str, W.ids[:3]))
        raise ValueError(f"source={source!r} is not one of W's ids ({examples}, ...).") from None


def _field(result: xr.DataTree, name: str, shown: Statistic) -> tuple[np.ndarray, pd.Index | None]:
    if name == "field" and "kind" in result.attrs and name not in variable_names(result):
        terms = [own for own in variable_names(result) if own.startswith(_SPATIAL_TERMS)]
        terms = [own for own in terms if not own.endswith("_raw")]
        example = f", such as {min(terms, key=len)!r}" if terms else ""
        raise ValueError(
            f"This model's kind has no latent field. Name a term's variable with var_name={example}"
            ". Or map a column of slm.relative_risk, slm.fitted or slm.residuals, or a spillover "
            "with source=."
        )
    part = quantities(result, name)[0]
    axes = list(part.coords.values())
    if len(axes) not in (1, 2) or part.name != name:
        raise ValueError(f"{name!r} is neither a vector by area nor a lattice.")
    values = shown.of(part).reshape([len(labels) for labels in axes])
    return values, pd.Index(axes[0]) if len(axes) == 1 else None


def holds_ratios(values: pd.Series) -> bool:
    """Whether it is a column of `relative_risk` whose neutral value is 1."""
    return values.attrs.get(CENTRE) == 1 and values.name != "sd"


def colour_scale(
    layers: Layers, statistic: str, cmap: str | None, centred: bool = False, is_ratio: bool = False
) -> Colours:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import FuncNorm, Normalize

    values = np.concatenate([own[np.isfinite(own)] for own, _ in layers.values()])
    if not len(values):
        raise ValueError("There are no finite values to map.")
    low, high = (0, 1) if statistic == "exceedance" else (values.min(), values.max())
    if is_ratio and 0 < low < _NEAR_ONE and high > 1 / _NEAR_ONE:
        # Twice the risk is as far from 1 as half of it.
        most, scale = max(high, 1 / low, 1.001), (lambda x: np.log(np.maximum(x, 1e-300)), np.exp)
        return ScalarMappable(FuncNorm(scale, 1 / most, most), cmap or "RdBu_r")
    # A field around zero shows its sign; anything else runs from dark to light.
    signed = min(-low, high) > 0.1 * (high - low)
    signed |= centred and statistic in ("mean", "median")
    if signed:
        low, high = -max(-low, high), max(-low, high)
    if low == high:
        low, high = low - 1, high + 1
    return ScalarMappable(Normalize(low, high), cmap or ("RdBu_r" if signed else "viridis"))


def _draw_lattice(panel: Axes, values: np.ndarray, origin: int | None, colours: Colours) -> None:
    from matplotlib.patches import Rectangle

    panel.imshow(values, colours.cmap, norm=colours.norm, interpolation="nearest", origin="upper")  # type: ignore[arg-type]
    if origin is not None:
        row, column = divmod(origin, values.shape[1])
        panel.add_patch(Rectangle((column - 0.5, row - 0.5), 1, 1, color="black"))


def _draw_shapes(
    panel: Axes,
    geometry: Shapes,
    values: np.ndarray,
    place: np.ndarray,
    origin: int | None,
    colours: Colours,
) -> None:
    faces = np.tile([0.8, 0.8, 0.8, 1.0], (len(geometry), 1))
    known = np.isfinite(values) & (place >= 0)
    faces[place[known]] = colours.to_rgba(values[known])
    if origin is not None and place[origin] >= 0:
        faces[place[origin]] = 0, 0, 0, 1
    outline = 0.15 if len(geometry) < 3000 else 0
    geometry.geometry.plot(ax=panel, color=faces, edgecolor="0.5", linewidth=outline)
