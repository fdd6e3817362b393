"""Direct, indirect and total impacts, averaged over the rows."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import xarray as xr

from pymc_slm.analysis.impacts.channels import Channels, Spread, plain_channels
from pymc_slm.analysis.impacts.interpolant import Interpolant, axis_of
from pymc_slm.analysis.impacts.regression import NoDraws, Regression, regression_of, sample_shape
from pymc_slm.analysis.impacts.response import Response, has_link
from pymc_slm.analysis.impacts.solves import blocks
from pymc_slm.analysis.impacts.surrogate import at_every_draw
from pymc_slm.analysis.impacts.tails import existing_moments, pole_index
from pymc_slm.formula import design_of
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.results import IMPACTS, Marginal, with_impacts

if TYPE_CHECKING:
    from pymc_slm.inla import Posterior

# With fewer rows than this the posterior is too wide for a polynomial to stand in.
_MANY_ROWS = 2000


def fit_impacts(
    result: xr.DataTree, model: pm.Model, posterior: "Posterior | None" = None
) -> xr.DataTree:
    """The result of a formula model, with the impacts of its terms on the response scale.

    An INLA `posterior`, with beta and gamma as its joint variables, adds exact marginals wherever
    the impacts are linear in the coefficients.
    """
    regression = regression_of(result, design_of(model))
    channels = plain_channels(regression)
    if not channels.terms:
        return result
    with single_threaded_blas():
        try:
            response = Response(regression, channels) if has_link(regression) else None
        except NoDraws as error:
            warnings.warn(f"Impacts are left out. {error}", stacklevel=3)
            return result
        if posterior is None or response is not None:
            return attach(regression, channels, response)
        return attach(regression, channels, None, _marginals(regression, channels, posterior))


def attach(
    regression: Regression,
    channels: Channels,
    response: Response | None,
    marginals: dict[str, Marginal] | None = None,
) -> xr.DataTree:
    """The regression's result, holding these impacts."""
    if marginals is None:
        draws, moments = averages(regression, channels, response)
    else:  # they know which moments exist
        multipliers = link_multipliers(regression, channels)
        draws, moments = combine(multipliers, channels.strengths(regression)), {}
    shape = (*sample_shape(regression.result), len(channels.terms))
    by_chain = {name: values.reshape(shape) for name, values in draws.items()}
    return with_impacts(regression.result, channels.terms, by_chain, marginals, moments)


def averages(
    regression: Regression, channels: Channels, response: Response | None
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The draws of each impact, on the link scale if there is no `response`, and its moments."""
    if response is None:
        multipliers, pole = link_multipliers(regression, channels), pole_index(regression)
    else:
        multipliers = response_multipliers(regression, channels, response)
        pole = pole_index(regression, multipliers)
    draws = combine(multipliers, channels.strengths(regression))
    return draws, {name: existing_moments(values, pole) for name, values in draws.items()}


def combine(multipliers: np.ndarray, strengths: np.ndarray) -> dict[str, np.ndarray]:
    """Impacts (draws, terms), from direct then total multipliers and `Channels.strengths`."""
    direct, total = np.split(multipliers, 2, axis=1)
    parts = (direct, total - direct, total)
    return {
        name: np.einsum("sc,sc...->s...", part, strengths) + 0.0  # no negative zeros
        for name, part in zip(IMPACTS, parts, strict=True)
    }


def link_multipliers(regression: Regression, channels: Channels) -> np.ndarray:
    """(draws, direct then total channels)."""
    rho = regression.rho
    if rho is None or not (channels.slopes == 1).all():
        spread = Spread(regression, channels)
        return spread.basis @ spread.values.mean(axis=2)
    if regression.W.curve.is_costly:  # the curve has its own interpolation
        axis_of(rho, regression.W.curve)
        return _from_curve(regression, channels, rho)

    def exact(value: float) -> np.ndarray:
        return _from_curve(regression, channels, np.array([value])).T

    return Interpolant(exact, [axis_of(rho, regression.W.curve)]).at()[:, :, 0]


def _from_curve(regression: Regression, channels: Channels, rho: np.ndarray) -> np.ndarray:
    """The mean diagonal and row sum of A^-1 W give those of A^-1 = I + rho A^-1 W too."""
    curve, rho = regression.W.curve, rho[:, None]
    means = (-curve.slope(rho) / regression.n, curve.total(rho))
    return np.hstack([np.where(channels.lagged, mean, 1 + rho * mean) for mean in means])


def response_multipliers(
    regression: Regression, channels: Channels, response: Response
) -> np.ndarray:
    """(draws, direct then total channels)."""
    spread, n = response.spread, regression.n
    values = spread.values.reshape(-1, n).T / n

    def exact(draws: np.ndarray) -> np.ndarray:
        out = np.empty((len(regression.draws), spread.values.shape[1]))
        for block in blocks(draws, n, regression.rho):
            at_nodes = (response.slopes(block) @ values).reshape(len(block), -1, out.shape[1])
            out[block] = np.einsum("sk,skc->sc", spread.basis[block], at_nodes)
        return out[draws]

    if n < _MANY_ROWS:
        return exact(regression.draws)
    effects = [draws for draws, _ in regression.effects]
    inputs = [regression.coefficients, *regression.hyperparameters.values(), *effects]
    multipliers = at_every_draw(exact, np.column_stack(inputs))
    if regression.rho is None:  # no spillover must stay exactly none
        own = np.flatnonzero(~channels.lagged)
        multipliers[:, len(channels.lagged) + own] = multipliers[:, own]
    return multipliers


def _marginals(
    regression: Regression, channels: Channels, posterior: "Posterior"
) -> dict[str, Marginal]:
    assert regression.design is not None
    nodes = len(posterior.rule.weights)
    if regression.rho is None:
        multipliers = np.tile(Spread(regression, channels).values.mean(axis=2), (nodes, 1))
    else:
        fixed = "rho" in regression.design.fixed
        rho = np.full(nodes, regression.rho[0]) if fixed else posterior.at_nodes("rho")
        distinct, which = np.unique(rho, return_inverse=True)
        multipliers = _from_curve(regression, channels, distinct)[which]
    loading = np.broadcast_to(channels.loading, (nodes, *channels.loading.shape))
    table = posterior.linear_marginal(np.concatenate([*combine(multipliers, loading).values()], 1))
    k = len(channels.terms)
    return {name: table.take(slice(i * k, (i + 1) * k)) for i, name in enumerate(IMPACTS)}
