"""Direct, indirect and total impacts, averaged over the rows."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import TYPE_CHECKING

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
from pymc_slm.analysis.impacts.contrasts import Factor, States
from pymc_slm.analysis.impacts.effects import impacts_of
from pymc_slm.analysis.impacts.flows import flow_effects
from pymc_slm.analysis.impacts.levels import row_means
from pymc_slm.analysis.impacts.request import LONG, ImpactRequest
from pymc_slm.analysis.impacts.response import ImpactLink, Moments
from pymc_slm.analysis.impacts.scales import Scale, scale_of
from pymc_slm.analysis.joint import Joint
from pymc_slm.analysis.joint.dynamics import long_run_multiplier
from pymc_slm.analysis.joint.multiplier import multiplier_for
from pymc_slm.analysis.summaries.statistics import MOST_HELD
from pymc_slm.analysis.summaries.tails import existing_moments, pole_index
from pymc_slm.inference.inla.posterior.again import drawn_again
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.model.changes.causes import Causes, is_plain, regressors_of
from pymc_slm.model.changes.switches import switches_among
from pymc_slm.model.design import Design, design_of
from pymc_slm.model.terms.flows import FlowRows
from pymc_slm.results import IMPACTS, Marginal, build_result, with_impacts

if TYPE_CHECKING:
    from pymc_slm.inference.inla import Posterior

_REDRAWN = 200, 400  # the fewest and the most
# From so many rows each solve is slow, and the hyperparameters' posterior is nearly normal.
_COSTLY_ROWS = 100_000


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
    if isinstance(joint.design.rows, FlowRows):
        return flow_effects(joint, model, "response", posterior)
    if not (causes := reported(joint.design)):
        return result
    with single_threaded_blas():
        scale = scale_of(joint.design, "response")
        fresh = stand_in(joint, model, posterior) if lacks_effects(joint, scale) else joint
        switches = switches_among(joint.design, causes) if scale.family else []
        request = ImpactRequest.of(fresh, channels_of(fresh, causes), scale, switches)
        is_exact = joint.design.family.is_linear and not request.channels.varying
        marginals = _marginals(joint, request, posterior) if posterior and is_exact else None
        return with_record(attach(request, marginals, joint), joint.design, causes)


def lacks_effects(joint: Joint, scale: Scale) -> bool:
    """Whether impacts need the draws of a term that was too large to keep them."""
    design = joint.design
    is_needed = scale.family is not None or design.varying
    return bool(is_needed and joint.lacking([n for t in design.all_effects for n in t.variables]))


def stand_in(joint: Joint, model: pm.Model, posterior: "Posterior | None" = None) -> Joint:
    """Enough new draws for `attach` to give each of the fit's own its average impacts."""
    count = max(np.clip(MOST_HELD // joint.lacking(), *_REDRAWN), 4 * _known(joint).shape[1])
    rng = np.random.default_rng(0)
    if posterior and (found := drawn_again(posterior, int(count), joint.variables, rng)):
        drawn = {name: values[None] for name, values in found.items()}
        return joint.with_draws(build_result(drawn, dims={}, coords={}, attrs={"method": "inla"}))
    return joint.redrawn(model, int(count), rng, len(joint.design.rows) >= _COSTLY_ROWS)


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
    request: ImpactRequest,
    marginals: dict[str, Marginal] | None = None,
    fit: Joint | None = None,
    others: Iterable[ImpactRequest] = (),
) -> xr.DataTree:
    """The regression's result, or that of the `fit` whose draws it stands for, with the impacts.

    `others` are of the same terms, at other values of columns.
    """
    regression, labels, contrasts = request.regression, [], []
    parts: dict[str, list[tuple[dict, dict]]] = defaultdict(list)
    for setting in chain([request], others):
        for category in setting.categories.values():
            labels.append(terms := category.channels.terms)
            contrasts += [terms[position] for position in category.levels]
            for prefix, own in category.horizons.items():
                if marginals is None or prefix:
                    parts[prefix].append(averages(own))
                else:  # they know which moments exist
                    multipliers = mean_multipliers(regression.multiplier, own.channels)
                    parts[""].append((combine(multipliers, own.channels.strengths(regression)), {}))
    draws: dict[str, np.ndarray] = {}
    moments: dict[str, np.ndarray] = {}
    for prefix, found in parts.items():
        for whole, own in zip((draws, moments), zip(*found, strict=True), strict=True):
            whole |= {prefix + name: values for name, values in _interleaved(own).items()}
    terms = [label for own in zip(*labels, strict=True) for label in own]
    if fit is not None and fit.result is not regression.result:
        known = _known(Joint(regression.result, fit.design)), _known(fit)
        draws = {name: _carried(values, *known) for name, values in draws.items()}
    result = with_impacts((fit or regression).result, terms, draws, marginals, moments)
    result.children["impacts"].attrs["contrasts"] = json.dumps(contrasts)
    return result


def _interleaved(parts: tuple[dict[str, np.ndarray], ...]) -> dict[str, np.ndarray]:
    """The arrays of categories and settings as one, with those of each term side by side."""
    stacked = {name: np.stack([part[name] for part in parts], axis=-1) for name in parts[0]}
    return {name: values.reshape(*values.shape[:-2], -1) for name, values in stacked.items()}


def averages(request: ImpactRequest) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The draws of each impact, and how many moments it has."""
    regression, channels, link = request[:3]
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
    if link is not None and request.levels:
        terms, both = _contrast_means(request.levels, link, draws)
        for name, part in impacts_of(both[:, ::2], both[:, 1::2]).items():
            draws[name][:, terms] = part
    return draws, {name: existing_moments(values, pole) for name, values in draws.items()}


def _contrast_means(
    levels: Mapping[int, tuple[Factor, int]], link: ImpactLink, derivatives: dict[str, np.ndarray]
) -> tuple[list[int], np.ndarray]:
    """The terms' positions, and (draws, direct then total of each)."""
    wanted: dict[Factor, dict[int, int]] = defaultdict(dict)
    for position, (factor, level) in levels.items():
        wanted[factor][level] = position

    def states(draws: np.ndarray, now: Moments) -> Iterator[tuple[States, list[int]]]:
        return ((States(factor, link, draws, now), [*own]) for factor, own in wanted.items())

    def means(draws: np.ndarray, now: Moments) -> np.ndarray:
        return np.hstack([each.means(own) for each, own in states(draws, now)])

    def by_row(draws: np.ndarray, now: Moments) -> Iterator[np.ndarray]:
        return (rows for each, own in states(draws, now) for rows in each.changes(own))

    terms = [position for own in wanted.values() for position in own.values()]
    guess = np.stack([derivatives[name][:, terms] for name in ("direct", "total")], axis=2)
    both = row_means(link, means, by_row, guess.reshape(len(guess), -1))
    spills = [each.spills for each, own in wanted.items() for _ in own]
    both[:, 1::2] = np.where(spills, both[:, 1::2], both[:, ::2])  # none must stay exactly none
    return terms, both


def add_means(
    impacts: dict[str, np.ndarray], term: int, direct: np.ndarray, total: np.ndarray
) -> None:
    for name, part in impacts_of(direct, total).items():
        impacts[name][:, term] += part


def _response_multipliers(channels: Channels, link: ImpactLink) -> np.ndarray:
    """(draws, direct then total channels)."""
    joint, spread, n = link.joint, link.spread, len(link.joint.design.rows)
    values = spread.values.reshape(-1, n).T / n

    def means(draws: np.ndarray, now: Moments) -> np.ndarray:
        at_nodes = (link.slope(now) @ values).reshape(len(draws), -1, spread.values.shape[1])
        return np.einsum("sk,skc->sc", spread.basis[draws], at_nodes)

    def by_row(draws: np.ndarray, now: Moments) -> Iterable[np.ndarray]:
        return link.slope(now) * spread.values[0][:, None]

    multipliers = row_means(link, means, by_row)
    if not joint.multiplier.spreads:  # no spillover must stay exactly none
        own = np.flatnonzero(~channels.lagged)
        multipliers[:, len(channels.lagged) + own] = multipliers[:, own]
    return multipliers


def _marginals(joint: Joint, request: ImpactRequest, posterior: "Posterior") -> dict[str, Marginal]:
    is_static = request.long_run is None
    is_linear = is_static and joint.design.lag is None and not joint.multiplier.varies
    filling = None if is_linear else posterior.filling(is_static)
    theta = posterior.points(filling)
    design, channels, nodes = joint.design, request.channels, len(theta)
    values = {
        name: np.full(nodes, design.fixed[name])
        if name in design.fixed
        else posterior.at_nodes(name, theta)
        for name in joint.values
        if name.startswith("rho") or name == design.lag_settings
    }
    rows = [loadings(multiplier_for(design, values, nodes), channels)]
    if request.long_run is not None and (later := long_run_multiplier(design, values)):
        rows.append(loadings(later[0], channels) * later[1][:, None, None, None])
    names = [prefix + name for prefix in ("", LONG)[: len(rows)] for name in IMPACTS]
    k = len(channels.terms)
    table = posterior.linear_marginal(np.hstack(rows).reshape(nodes, k * len(names), -1), filling)
    return {name: table.take(slice(i * k, (i + 1) * k)) for i, name in enumerate(names)}
