"""The joint posterior of two hyperparameters."""

import numpy as np
import xarray as xr

from pymc_slm.output.labels import readable
from pymc_slm.output.plots.style import (
    COLOURS,
    Axes,
    Figure,
    Results,
    Size,
    Style,
    add_legend,
    literal,
    named,
    panels,
)
from pymc_slm.results import nearest_modes, quantities
from pymc_slm.results.responses import by_response

_REGIONS = {0.95: "#C6DBEF", 0.8: "#86B9DC", 0.5: "#3C8AC0"}
_GRID: Style = {"marker": ".", "markersize": 1.5, "color": "0.45", "linestyle": ""}
_MODE: Style = {"marker": "X", "color": COLOURS[1], "mec": "white", "ms": 9, "ls": ""}


@by_response
def plot_joint(
    results: Results,
    x: str = "rho",
    y: str = "lam",
    *,
    grid: bool = True,
    figsize: Size | None = None,
) -> Figure:
    """The joint posterior of two parameters, with a panel for each result.

    Shading marks the densest 50%, 80% and 95% of each mode, estimated from that mode's draws, so
    that a light mode stays visible. Each mode is labelled with its share of the mass, or with its
    share of the draws for NUTS, which cannot weigh modes. Dots are INLA's integration points.

    Parameters
    ----------
    results : result or {name: result}
    x, y : str
        Rows of the summary.
    grid : bool
        Whether to show the integration points.
    figsize : (width, height) in inches, optional

    Examples
    --------
    >>> slm.plot_joint(slm.fit(slm.build_model("log(CMEDV) ~ CRIM + RM", data, W, "sac")))
    """
    fits = named(results)
    draws = [np.column_stack([_draws(fit, r, name) for r in (x, y)]) for name, fit in fits.items()]
    figure, axes = panels(len(fits), 3, (4.6, 4.0), figsize)
    entries: dict[str, Style] = {
        f"{share:.0%}": {"color": colour, "linewidth": 7} for share, colour in _REGIONS.items()
    }
    for panel, (name, fit), points in zip(axes, fits.items(), draws, strict=True):
        if panel is not axes[0]:
            panel.sharex(axes[0])
            panel.sharey(axes[0])
        panel.use_sticky_edges = False
        if "modes" in fit.children and fit["modes"].sizes["mode"] > 1:
            mode = nearest_modes(fit.children["modes"], fit)[0].ravel()
        else:
            mode = _clusters(points)
        for index in np.unique(mode):
            _shade(panel, points[mode == index])
        if grid and (nodes := _places(fit, "grid", x, y)) is not None:
            nodes = np.unique(nodes, axis=0)
            # A fine grid is drawn faintly, or it would hide the shading.
            panel.plot(*nodes.T, alpha=np.clip(300 / len(nodes), 0.08, 0.6), **_GRID)
            entries["grid"] = _GRID | {"markersize": 4}
        if (peaks := _places(fit, "modes", x, y)) is not None:
            panel.plot(*peaks.T, **_MODE)
            entries["mode"] = _MODE
            unit = " of draws" if fit.attrs.get("method") == "nuts" else ""
            for peak, mass in zip(peaks, np.asarray(fit["modes"]["mass"]), strict=True):
                text = f"{100 * mass:.3g}%{unit}" if len(peaks) > 1 else ""
                box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
                panel.annotate(text, peak, (8, 8), textcoords="offset points", size=9, bbox=box)
        across, up = (literal(readable([x, y], fits.values())[row], 50) for row in (x, y))
        panel.set(xlabel=across, ylabel=up, title=literal(name, 40))
    add_legend(figure, list(entries.items()))
    return figure


def _draws(result: xr.DataTree, row: str, name: object) -> np.ndarray:
    try:
        part = quantities(result, row)[0]
    except ValueError as error:
        raise ValueError(f"{name}: {error}".removeprefix(": ")) from None
    if part.draws is None or len(part.rows) != 1 or not row.startswith(part.name):
        raise ValueError(f"{row!r} must be one scalar with draws, such as 'rho' or 'beta[x]'.")
    return part.draws.ravel().astype(float)


def _places(result: xr.DataTree, group: str, x: str, y: str) -> np.ndarray | None:
    node = result.children.get(group)
    if node is None or x not in node.data_vars or y not in node.data_vars:
        return None
    return np.column_stack([node.variables[x].values, node.variables[y].values])


def _clusters(points: np.ndarray) -> np.ndarray:
    """Two clouds that lie well apart, which one kernel estimate would smear together; or one."""
    spread = points.std(axis=0)
    standard = (points - points.mean(axis=0)) / np.where(spread > 0, spread, 1)
    along = standard @ np.linalg.eigh(standard.T @ standard)[1][:, -1]
    ordered, left = np.sort(along), np.arange(1, len(along))
    between = np.cumsum(ordered)[:-1] ** 2 / (left * (len(along) - left))
    # The best cut explains 64% of a Gaussian's variance, and 75% of a uniform's.
    cut = ordered[between.argmax()] if between.max(initial=0) > 0.85 * along.var() else np.inf
    return (along > cut).astype(int)


def _shade(panel: Axes, points: np.ndarray) -> None:
    """Highest-density regions of one mode, or its draws if they cannot make a surface."""
    from scipy.stats import gaussian_kde

    points = points[:: max(1, len(points) // 4000)]
    low, extent = points.min(axis=0), np.ptp(points, axis=0)
    unit = (points - low) / np.where(extent > 0, extent, 1)
    if len(points) < 20 or np.linalg.eigvalsh(np.cov(unit.T))[0] < 1e-8:
        panel.plot(*points.T, ".", color=_REGIONS[0.5], markersize=4)
        return
    # The mesh ends where the draws do, so no region crosses a parameter's bound.
    mesh = np.stack(np.meshgrid(*[np.linspace(0, 1, 70)] * 2))
    density = gaussian_kde(unit.T)(mesh.reshape(2, -1)).reshape(mesh.shape[1:])
    # Levels count draws, since smoothing spreads the estimate's own mass too widely.
    column, row = np.rint(unit * 69).astype(int).T
    levels = np.quantile(density[row, column], 1 - np.array(list(_REGIONS)))
    surface = (low[0] + extent[0] * mesh[0], low[1] + extent[1] * mesh[1], density)
    for level, colour in zip(levels, _REGIONS.values(), strict=True):
        panel.contourf(*surface, levels=[level, 2 * density.max()], colors=[colour])
