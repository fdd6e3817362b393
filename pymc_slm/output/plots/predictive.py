"""`plot_check`: the data beside their replicates."""

import numpy as np
import pymc as pm
import xarray as xr

from pymc_slm.analysis.joint.carried import with_model
from pymc_slm.analysis.prediction.replicates import LEVELS, Replicates, p_value, replicate
from pymc_slm.common import Seed
from pymc_slm.model.design import design_of
from pymc_slm.output.plots.style import COLOURS, Axes, Figure, Size, add_legend, literal, panels
from pymc_slm.results import interval_probs

_REPLICATED, _OBSERVED = COLOURS[:2]
_TITLES = {
    "zeros": "Share of zeros",
    "moran_innovations": "Moran's I of the innovations",
    "moran_pearson": "Moran's I of the residuals",
}


@with_model
def plot_check(
    result: xr.DataTree,
    model: pm.Model | None = None,
    *,
    new_field: bool = False,
    ci_prob: float = 0.95,
    draws: int = 1000,
    random_seed: Seed = 0,
    figsize: Size | None = None,
) -> Figure:
    """Plot the response's distribution, its zeros and its residual dependence, beside replicates.

    The arguments are those of `predictive_check`, whose `p` is in each title.

    Examples
    --------
    >>> slm.plot_check(result)
    """
    probs = interval_probs(ci_prob)
    found = replicate(result, model, new_field, draws, random_seed)
    shown = [name for name in _TITLES if name in found.statistics]
    columns = 2 if len(shown) == 3 else 3
    figure, (first, *others) = panels(1 + len(shown), columns, (3.4, 2.6), figsize)
    _profile(first, found, probs, literal(design_of(model).response.name))
    for panel, name in zip(others, shown, strict=True):
        _statistic(panel, _TITLES[name], *found.statistics[name])
    styles = {"observed": (_OBSERVED, 1.6), "replicated": (_REPLICATED, 5)}
    add_legend(figure, [(name, {"color": c, "linewidth": w}) for name, (c, w) in styles.items()])
    return figure


def _profile(panel: Axes, found: Replicates, probs: list[float], name: str) -> None:
    seen, (low, _, high) = found.profile[0].mean(axis=0), np.quantile(found.profile[1], probs, 0)
    if found.values is None:
        panel.fill_between(LEVELS, low, high, color=_REPLICATED, alpha=0.45, linewidth=0)
        panel.plot(LEVELS, seen, color=_OBSERVED, linewidth=1.6)
        panel.set_title(f"Quantiles of {name}", fontsize=10)
        return
    places = np.arange(len(seen))
    panel.bar(places, high - low, 0.6, bottom=low, color=_REPLICATED, alpha=0.45)
    panel.plot(places, seen, "o", color=_OBSERVED, markersize=4)
    step = 1 + len(places) // 12
    panel.set_xticks(places[::step], [literal(value, 10) for value in found.values[::step]])
    panel.set_title(f"Share at each value of {name}", fontsize=10)
    panel.use_sticky_edges = False


def _statistic(panel: Axes, title: str, seen: np.ndarray, new: np.ndarray) -> None:
    both = np.append(seen, new)
    edges = np.histogram_bin_edges(both, 30)
    steps = np.diff(np.unique(both))
    if len(steps) and np.ptp(both) < 200 * steps.min():  # shares of few rows lie on a lattice
        step = steps.min() * np.ceil(np.ptp(both) / steps.min() / 30)
        edges = np.arange(both.min() - steps.min() / 2, both.max() + step, step)
    panel.hist(new, edges.tolist(), color=_REPLICATED, alpha=0.45)
    if np.ptp(seen):
        panel.hist(seen, edges.tolist(), histtype="step", color=_OBSERVED, linewidth=1.6)
    else:
        panel.axvline(seen[0], color=_OBSERVED, linewidth=1.6)
    panel.set_yticks([])
    panel.set_title(f"{title}: p = {p_value(seen, new):.2f}", fontsize=10)
