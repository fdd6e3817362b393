"""A shock's spread over time in a dynamic panel."""

import pymc as pm
import xarray as xr

from pymc_slm.analysis.impacts import impulse_response
from pymc_slm.analysis.joint.carried import with_model
from pymc_slm.output.labels import readable
from pymc_slm.output.plots.style import Figure, Size, line_style, literal, panels

_TITLES = {"direct": "in the area itself", "indirect": "in the others", "total": "in all areas"}


@with_model
def plot_impulse_response(
    result: xr.DataTree,
    model: pm.Model | None = None,
    term: str | None = None,
    *,
    periods: int = 10,
    lasting: bool = False,
    ci_prob: float = 0.95,
    figsize: Size | None = None,
) -> Figure:
    """The median and interval of each impact, in the periods after a unit rise of `term`.

    The arguments are those of `impulse_response`, whose table by area `plot_map` draws.

    Examples
    --------
    >>> dynamic = slm.build_model("y ~ x + fe(id)", panel, W, id="id", time="year", dynamic=True)
    >>> slm.plot_impulse_response(slm.fit(dynamic), term="x", lasting=True)
    """
    from matplotlib.ticker import MaxNLocator

    if term is None:
        raise TypeError('plot_impulse_response needs the covariate that rises, as in term="price".')
    table = impulse_response(result, model, term, periods=periods, lasting=lasting, ci_prob=ci_prob)
    figure, axes = panels(len(_TITLES), len(_TITLES), (3.4, 2.7), figsize)
    for panel, (name, where) in zip(axes, _TITLES.items(), strict=True):
        own, style = table.loc[name], line_style(0)
        low, median, high = own.to_numpy()[:, 2:].T
        panel.axhline(0, color="0.8", linewidth=0.8)
        panel.fill_between(own.index, low, high, color=style["color"], alpha=0.15, linewidth=0)
        panel.plot(own.index, median, marker="o", markersize=3, **style)
        panel.set(title=f"{name}: {where}", xlabel="periods after the rise")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        if panel is not axes[0]:
            panel.sharey(axes[0])
    axes[0].autoscale()
    rise = "lasting" if lasting else "one-period"
    axes[0].set_ylabel(literal(f"effect of a {rise} rise in {readable([term], [result])[term]}"))
    return figure
