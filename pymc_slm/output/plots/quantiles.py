"""`plot_qq`: quantile residuals against the normal distribution."""

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import betainc, betaincinv, ndtri

from pymc_slm.analysis.joint.carried import with_model
from pymc_slm.common import Seed
from pymc_slm.fitting.residuals import quantile_residuals
from pymc_slm.output.plots.style import COLOURS, Figure, Size, add_legend, panels
from pymc_slm.results import interval_probs

_RANKS, _SAMPLES = 200, 4000


@with_model
def plot_qq(
    result: xr.DataTree,
    model: pm.Model | None = None,
    *,
    ci_prob: float = 0.95,
    random_seed: Seed = 0,
    figsize: Size | None = None,
) -> Figure:
    """Plot the sorted `quantile_residuals` against the quantiles of a standard normal.

    The band holds a whole sample of independent normals with the probability `ci_prob`. Points that
    leave it at both ends show tails that are too light, as of a Poisson on overdispersed counts.

    Examples
    --------
    >>> data, W = slm.datasets.boston()
    >>> slm.plot_qq(slm.fit(slm.build_model("log(CMEDV) ~ RM", data, W), criteria=True))
    """
    interval_probs(ci_prob)
    found = np.sort(quantile_residuals(result, model, random_seed=random_seed).to_numpy())
    expected = ndtri((np.arange(len(found)) + 0.5) / len(found))
    ranks, low, high = normal_band(len(found), ci_prob)
    figure, (panel,) = panels(1, 1, (4.2, 3.8), figsize)
    panel.fill_between(expected[ranks - 1], low, high, color=COLOURS[0], alpha=0.25, linewidth=0)
    panel.plot(expected[[0, -1]], expected[[0, -1]], color=COLOURS[0], linewidth=1)
    panel.plot(expected, found, "o", color=COLOURS[1], markersize=2.5, rasterized=len(found) > 5000)
    panel.set(xlabel="Standard normal quantile", ylabel="Quantile residual")
    band = {"color": COLOURS[0], "linewidth": 5, "alpha": 0.25}
    add_legend(figure, [(f"holds {ci_prob:.0%} of samples from the model, whole", band)])
    return figure


def normal_band(n: int, probability: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some ranks among n normals, and limits within which all those lie with this probability."""
    reach = -ndtri(0.5 / n)
    places = np.searchsorted(ndtri((np.arange(n) + 0.5) / n), np.linspace(-reach, reach, _RANKS))
    ranks = np.unique(places.clip(max=n - 1)) + 1
    gaps = np.random.default_rng(0).gamma(
        np.diff([0, *ranks, n + 1]), size=(_SAMPLES, len(ranks) + 1)
    )
    levels = betainc(ranks, n + 1 - ranks, gaps.cumsum(axis=1)[:, :-1] / gaps.sum(axis=1)[:, None])
    tail = np.quantile(np.minimum(levels, 1 - levels).min(axis=1), 1 - probability)
    return ranks, *ndtri(betaincinv(ranks, n + 1 - ranks, [[tail], [1 - tail]]))
