"""Estimated weights: the shares of a blend, and a decay's weight against distance."""

import numpy as np
import pymc as pm
import xarray as xr

from pymc_slm.analysis.joint import draws_of
from pymc_slm.analysis.joint.carried import with_model
from pymc_slm.model.design import design_of
from pymc_slm.output.plots.style import COLOURS, Axes, Figure, Size, literal, panels
from pymc_slm.results import interval_probs, quantity
from pymc_slm.weights import Decay


@with_model
def plot_weights(
    result: xr.DataTree,
    model: pm.Model | None = None,
    *,
    ci_prob: float = 0.95,
    figsize: Size | None = None,
) -> Figure:
    """The shares of a `Blend`, or the weight of a `Decay` against distance, with their intervals.

    A weight is relative to that of a typical point's nearest neighbour.

    Parameters
    ----------
    result, model : as in `predict`, for a formula model
    ci_prob : float

    Examples
    --------
    >>> data, W = slm.datasets.boston()
    >>> blend = slm.Blend({"near": W, "far": W.higher_order(2)})
    >>> figure = slm.plot_weights(slm.fit(slm.build_model("log(CMEDV) ~ RM", data, blend)))
    """
    design, probs = design_of(model), interval_probs(ci_prob)
    if not (free := {key: W for key, W in design.estimated.items() if key not in design.fixed}):
        raise ValueError("This model estimates no weights. Build it with a Blend or a Decay.")
    figure, axes = panels(len(free), 2, (4.6, 2.8), figsize)
    for panel, (key, W) in zip(axes, free.items(), strict=True):
        draws_of(result, key)  # which refuses another model's result
        own = quantity(result, key)
        quantiles = own.statistics(probs)[:, 2:].clip(0, W.scheme.upper)
        one = W.blocks[0][0] if hasattr(W, "blocks") else W
        if isinstance(one, Decay):
            _curve(panel, one, quantiles[0])
        else:
            _shares(panel, own.elements, quantiles)
        panel.set_title(key, fontsize=10)
    return figure


def _shares(panel: Axes, names: list[str], quantiles: np.ndarray) -> None:
    places, (low, median, high) = -np.arange(len(names)), quantiles.T
    panel.barh(places, median, 0.6, color=COLOURS[5], alpha=0.6)
    panel.errorbar(median, places, xerr=[median - low, high - median], fmt="o", color=COLOURS[0])
    panel.set_yticks(places, [literal(name, 16) for name in names])
    panel.set(xlim=(0, 1), xlabel="share of the weights")


def _curve(panel: Axes, W: Decay, quantiles: np.ndarray) -> None:
    """The weight falls with the decay at every distance, so its quantiles are the decay's."""
    starts = W.sparse.indptr[:-1][np.diff(W.sparse.indptr) > 0]
    nearest = np.median(np.minimum.reduceat(W.distances, starts))
    x = np.linspace(nearest, max(np.quantile(W.distances, 0.9), 1.5 * nearest), 200)
    beyond = np.log(x / nearest) if W.scheme.function == "power" else x - nearest
    high, median, low = np.exp(-np.outer(quantiles, beyond))
    panel.fill_between(x, low, high, color=COLOURS[5], alpha=0.4, linewidth=0)
    panel.plot(x, median, color=COLOURS[0])
    panel.set(xlabel="distance", ylabel="relative weight", xlim=(0, x[-1]), ylim=(0, 1.02))
