"""How far an INLA result's draws are from its own marginals, beyond Monte Carlo error."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import stats

from pymc_slm.results import marginal_of

LEVELS = np.array([0.01, 0.025, 0.16, 0.5, 0.84, 0.975, 0.99])
# The chance that independent draws from the very marginals would show any gap in a result.
FALSE_ALARM = 0.001


class Gap(NamedTuple):
    sds: float
    where: str


def worst_gap(result: xr.DataTree) -> Gap:
    """Over the means and these quantiles of every value."""
    posterior = result["posterior"]
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    pairs = {
        str(name): (np.sort(draws.values.reshape(count, -1).T.astype(float)), marginal)
        for name, draws in posterior.data_vars.items()
        if (marginal := marginal_of(result, str(name), "posterior")) is not None
    }
    chance = FALSE_ALARM / (2 * (len(LEVELS) + 1) * sum(len(m) for _, m in pairs.values()))
    # A true quantile lies between these order statistics.
    below = stats.binom.ppf(chance, count, LEVELS).astype(int) - 1
    above = stats.binom.isf(chance, count, LEVELS).astype(int)
    gaps = [Gap(0.0, "")]
    for name, (draws, marginal) in pairs.items():
        quantiles = marginal.quantile(LEVELS)
        sd = np.where(np.isnan(marginal.sd), (quantiles[:, 4] - quantiles[:, 2]) / 2, marginal.sd)
        ends = np.pad(draws, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        found = {
            "a quantile": np.maximum(
                ends[:, below + 1] - quantiles, quantiles - ends[:, above + 1]
            ),
            "the mean": np.abs(draws.mean(axis=1) - marginal.mean)[:, None]
            - stats.norm.isf(chance) * marginal.sd[:, None] / count**0.5,
        }
        for what, excess in found.items():
            excess = np.nan_to_num(excess.max(axis=1) / np.where(sd > 0, sd, np.inf))
            gaps.append(Gap(float(excess.max()), f"{what} of {name}[{excess.argmax()}]"))
    return max(gaps)
