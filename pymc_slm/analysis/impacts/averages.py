"""Direct, indirect and total impacts, averaged over the rows."""

import json
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_slm.analysis.impacts.channels import (
    Channels,
    channels_of,
    combine,
    loadings,
    mean_multipliers,
    reported,
)
from pymc_slm.analysis.impacts.effects import impacts_of
from pymc_slm.analysis.impacts.response import ImpactLink
from pymc_slm.analysis.impacts.surrogate import at_every_draw
from pymc_slm.analysis.impacts.varying import Slopes
from pymc_slm.analysis.joint import Joint, Regression, multiplier_of
from pymc_slm.analysis.joint.dynamics import long_run, long_run_multiplier
from pymc_slm.analysis.summaries.statistics import MOST_HELD
from pymc_slm.analysis.summaries.tails import existing_moments, pole_index
from pymc_slm.common import warn
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.model.changes.causes import Causes, is_plain, regressors_of
from pymc_slm.model.design import Design, design_of
from pymc_slm.results import IMPACTS, Marginal, with_impacts

if TYPE_CHECKING:
    from pymc_slm.inference.inla import Posterior

# With fewer rows than this the posterior is too wide for a polynomial to stand in.
_MANY_ROWS = 2000
_REDRAWN = 200, 400  # the fewest and the most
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
        links = {} if self.link is None else self.link.by_category()
        return {
            level: self._replace(channels=self.channels.of_category(level), link=link)
            for level, link in links.items()
        } or {None: self}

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
    with single_threaded_blas():
        fresh = stand_in(joint, model) if lacks_effects(joint, "response") else joint
        request = ImpactRequest.of(fresh, channels_of(fresh, causes))
        is_exact = request.link is None and not request.channels.varying
        marginals = _marginals(joint, request, posterior) if posterior and is_exact else None
        return with_record(attach(request, marginals, joint), joint.design, causes)


def lacks_effects(joint: Joint, scale: str) -> bool:
    """Whether impacts need the draws of a term that was too large to keep them."""
    design = joint.design
    is_needed = design.varying or (scale == "response" and not design.family.is_linear)
    return bool(is_needed and joint.lacking([n for term in design.effects for n in term.variables]))


def stand_in(joint: Joint, model: pm.Model) -> Joint:
    """Enough new draws for `attach` to give each of the fit's own its average impacts."""
    count = max(np.clip(MOST_HELD // joint.lacking(), *_REDRAWN), 4 * _known(joint).shape[1])
    return joint.redrawn(model, int(count), np.random.default_rng(0))


def _known(joint: Joint) -> np.ndarray:
    return np.column_stack([joint.regression.coefficients, *joint.values.values()])


def _carried(values: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Draws beside the parameters `target`, by the regression of these on the parameters `source`.

    A term of thousands of values averages out, and leaves a residual that is small and like noise.
    """
    centre, unit = source.mean(axis=0), np.where(np.ptp(source, axis=0), source.std(axis=0), np.inf)
    source, target = (source - centre) / unit, (target - centre) / unit
    slopes = np.linalg.lstsq(source, values - values.mean(axis=0))[0]
    others = np.random.default_rng(0).permutation(len(target)) % len(source)
    return values[others] + (target - source[others]) @ slopes


def attach(
    request: ImpactRequest, marginals: dict[str, Marginal] | None = None, fit: Joint | None = None
) -> xr.DataTree:
    """The regression's result, or that of the `fit` whose draws it stands for, with the impacts."""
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
    if fit is None or fit.result is regression.result:
        return with_impacts(regression.result, terms, draws, marginals, moments)
    known = _known(Joint(regression.result, fit.design)), _known(fit)
    draws = {name: _carried(values, *known) for name, values in draws.items()}
    return with_impacts(fit.result, terms, draws, marginals, moments)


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
    for name, part in impacts_of(direct, total).items():
        impacts[name][:, term] += part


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
    rows = [loadings(multiplier_of(design.rows, values.get("rho"), nodes), channels)]
    if request.long_run is not None and (later := long_run_multiplier(design, values)):
        rows.append(loadings(later[0], channels) * later[1][:, None, None, None])
    names = [prefix + name for prefix in ("", LONG)[: len(rows)] for name in IMPACTS]
    k = len(channels.terms)
    table = posterior.linear_marginal(np.hstack(rows).reshape(nodes, k * len(names), -1), filling)
    return {name: table.take(slice(i * k, (i + 1) * k)) for i, name in enumerate(names)}
