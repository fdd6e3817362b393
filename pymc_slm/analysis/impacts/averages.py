"""Direct, indirect and total impacts, averaged over the rows."""

import json
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_slm.analysis.impacts.channels import Channels, channels_of, mean_multipliers, reported
from pymc_slm.analysis.impacts.response import ImpactLink
from pymc_slm.analysis.impacts.surrogate import at_every_draw
from pymc_slm.analysis.impacts.varying import Slopes
from pymc_slm.analysis.tails import existing_moments, pole_index
from pymc_slm.common import warn
from pymc_slm.formula import Design, design_of
from pymc_slm.formula.causes import Causes, is_plain, regressors_of
from pymc_slm.joint import Joint, NoDraws, Regression, multiplier_of, sample_shape
from pymc_slm.joint.dynamics import long_run, long_run_multiplier
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.results import IMPACTS, Marginal, with_impacts

if TYPE_CHECKING:
    from pymc_slm.inla import Posterior

# With fewer rows than this the posterior is too wide for a polynomial to stand in.
_MANY_ROWS = 2000
LONG = "long_"


class ImpactRequest(NamedTuple):
    """Which impacts are wanted. Without a `link`, they are on the linear predictor."""

    regression: Regression
    channels: Channels
    link: ImpactLink | None = None
    long_run: Regression | None = None

    @classmethod
    def of(cls, joint: Joint, channels: Channels, scale: str = "response") -> "ImpactRequest":
        design, later = joint.design, None
        if design.dynamic is not None and (later := long_run(joint)) is None:
            warn(
                "Long-run impacts are left out, because the process is explosive in some draws. "
                "The default priors of rho_time and rho_space_time keep it stable."
            )
        link = None if scale == "link" or design.family.is_linear else ImpactLink(joint, channels)
        return cls(joint.regression, channels, link, later)

    @property
    def varying(self) -> dict[int, Slopes]:
        """By their position, the terms whose impacts are found draw by draw."""
        own, long = self.channels, self.regression is self.long_run
        names = {each.term for part in (own.varying, own.zeros, own.variances) for each in part}
        return {
            position: Slopes(self.regression, self.channels, self.link, term, long)
            for position, term in enumerate(self.channels.terms)
            if term in names
        }

    @property
    def categories(self) -> dict[object, "ImpactRequest"]:
        """A request for each category of an ordinal response, or else for None alone."""
        if self.link is None or not self.link.family.has_cutpoints:
            return {None: self}
        return {
            level: self._replace(
                channels=self.channels.of_category(level), link=self.link.seen_as(family)
            )
            for level, family in self.link.family.parts(self.link.joint.design.response).items()
        }

    @property
    def horizons(self) -> dict[str, "ImpactRequest"]:
        """By the prefix of its impacts' names, a request for each."""
        if self.long_run is None:
            return {"": self}
        return {"": self, LONG: self._replace(regression=self.long_run)}


def with_record(result: xr.DataTree, design: Design, causes: Causes) -> xr.DataTree:
    """Note which rows are not those of one regressor, for whatever reads them without the model."""
    rowless = {each.name for each in regressors_of(design)} - set(causes)
    result.children["impacts"].attrs.update(
        merged=json.dumps([name for name, moved in causes.items() if not is_plain(name, moved)]),
        rowless=json.dumps(sorted(rowless)),
    )
    return result


def fit_impacts(
    result: xr.DataTree, model: pm.Model, posterior: "Posterior | None" = None
) -> xr.DataTree:
    """The result of a formula model, with the impacts of its terms on the response scale.

    An INLA `posterior`, with beta and gamma as its joint variables, adds exact marginals wherever
    the impacts are linear in the coefficients.
    """
    joint = Joint(result, design_of(model))
    if not (causes := reported(joint.design)):
        return result
    channels = channels_of(joint, causes)
    with single_threaded_blas():
        try:
            request = ImpactRequest.of(joint, channels)
            is_exact = request.link is None and not channels.varying
            marginals = _marginals(joint, request, posterior) if posterior and is_exact else None
            return with_record(attach(request, marginals), joint.design, causes)
        except NoDraws as error:
            warn(f"Impacts are left out, and slm.impacts(result, model) computes them. {error}")
            return result


def attach(request: ImpactRequest, marginals: dict[str, Marginal] | None = None) -> xr.DataTree:
    """The regression's result, holding these impacts."""
    regression, channels = request[:2]
    draws: dict[str, np.ndarray] = {}
    moments: dict[str, np.ndarray] = {}
    for prefix, own in request.horizons.items():
        if marginals is None or prefix:
            parts = [averages(each) for each in own.categories.values()]
            found, existing = map(_interleaved, zip(*parts, strict=True))
            moments |= {prefix + name: count for name, count in existing.items()}
        else:  # they know which moments exist
            multipliers = mean_multipliers(regression.multiplier, channels)
            found = combine(multipliers, channels.strengths(regression))
        draws |= {prefix + name: values for name, values in found.items()}
    labels = [each.channels.terms for each in request.categories.values()]
    terms = [label for own in zip(*labels, strict=True) for label in own]
    shape = (*sample_shape(regression.result), len(terms))
    by_chain = {name: values.reshape(shape) for name, values in draws.items()}
    return with_impacts(regression.result, terms, by_chain, marginals, moments)


def _interleaved(parts: tuple[dict[str, np.ndarray], ...]) -> dict[str, np.ndarray]:
    """The categories' arrays as one, in which those of each term lie side by side."""
    stacked = {name: np.stack([part[name] for part in parts], axis=-1) for name in parts[0]}
    return {name: values.reshape(*values.shape[:-2], -1) for name, values in stacked.items()}


def averages(request: ImpactRequest) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The draws of each impact, and how many moments it has."""
    regression, channels, link, _ = request
    if link is not None:
        multipliers = _response_multipliers(channels, link)
    else:
        multipliers = mean_multipliers(regression.multiplier, channels)
    pole = pole_index(regression.multiplier, None if link is None else multipliers)
    if regression is request.long_run:  # 1 / (1 - rho_time) has a pole too
        pole = 0.0
    draws = combine(multipliers, channels.strengths(regression))
    for term, slopes in request.varying.items():
        add_means(draws, term, *slopes.added_means())
    return draws, {name: existing_moments(values, pole) for name, values in draws.items()}


def add_means(
    impacts: dict[str, np.ndarray], term: int, direct: np.ndarray, total: np.ndarray
) -> None:
    for name, part in zip(IMPACTS, (direct, total - direct, total), strict=True):
        impacts[name][:, term] += part


def combine(multipliers: np.ndarray, strengths: np.ndarray) -> dict[str, np.ndarray]:
    """Impacts (draws, terms), from direct then total multipliers and `Channels.strengths`."""
    direct, total = np.split(multipliers, 2, axis=1)
    parts = (direct, total - direct, total)
    return {
        name: np.einsum("sc,sc...->s...", part, strengths) + 0.0  # no negative zeros
        for name, part in zip(IMPACTS, parts, strict=True)
    }


def _response_multipliers(channels: Channels, link: ImpactLink) -> np.ndarray:
    """(draws, direct then total channels)."""
    joint, spread, n = link.joint, link.spread, len(link.joint.design.rows)
    values = spread.values.reshape(-1, n).T / n

    def exact(draws: np.ndarray) -> np.ndarray:
        out = np.empty((len(joint.draws), spread.values.shape[1]))
        for block, slopes in link.each(draws):
            at_nodes = (slopes @ values).reshape(len(block), -1, out.shape[1])
            out[block] = np.einsum("sk,skc->sc", spread.basis[block], at_nodes)
        return out[draws]

    if n < _MANY_ROWS:
        return exact(joint.draws)
    inputs = [joint.regression.coefficients, *joint.values.values(), *link.effects]
    multipliers = at_every_draw(exact, np.column_stack(inputs))
    if not joint.multiplier.spreads:  # no spillover must stay exactly none
        own = np.flatnonzero(~channels.lagged)
        multipliers[:, len(channels.lagged) + own] = multipliers[:, own]
    return multipliers


def _marginals(joint: Joint, request: ImpactRequest, posterior: "Posterior") -> dict[str, Marginal]:
    is_static = request.long_run is None
    filling = None if is_static and joint.design.lag is None else posterior.filling(is_static)
    theta = posterior.points(filling)
    design, channels, nodes = joint.design, request.channels, len(theta)
    values = {
        name: np.full(nodes, design.fixed[name])
        if name in design.fixed
        else posterior.at_nodes(name, theta)
        for name in joint.values
        if name.startswith("rho")
    }
    multipliers = {
        "": mean_multipliers(multiplier_of(design.rows, values.get("rho"), nodes), channels)
    }
    if request.long_run is not None and (later := long_run_multiplier(design, values)):
        multipliers[LONG] = mean_multipliers(later[0], channels) * later[1][:, None]
    loading = np.broadcast_to(channels.loading, (nodes, *channels.loading.shape))
    rows = {
        prefix + name: part
        for prefix, own in multipliers.items()
        for name, part in combine(own, loading).items()
    }
    table, k = (
        posterior.linear_marginal(np.concatenate([*rows.values()], 1), filling),
        len(channels.terms),
    )
    return {name: table.take(slice(i * k, (i + 1) * k)) for i, name in enumerate(rows)}
