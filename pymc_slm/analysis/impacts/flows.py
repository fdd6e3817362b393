"""The effects of a place's covariate on flows (LeSage and Thomas-Agnan, 2015).

A rise in one place moves its flows out, its flows in, its flow to itself, and through the
multiplier all the others. Each sum is taken over the places, and divided by the number of flows.
"""

import json
import re
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import xarray as xr

from pymc_slm.analysis.joint import Joint, Multiplier
from pymc_slm.analysis.joint.multiplier import LagFilter, multiplier_for
from pymc_slm.analysis.summaries.tails import existing_moments, pole_index
from pymc_slm.common import Values, show, warn
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.linalg.flows import SpectralSystem, Tables
from pymc_slm.model.design import Design
from pymc_slm.model.families.two_part import ZERO_EFFECTS
from pymc_slm.results import FLOW_EFFECTS, Marginal, with_impacts
from pymc_slm.weights.pairs import Pairs

if TYPE_CHECKING:
    from pymc_slm.inference.inla import Posterior

# From the sums over a place's row, its column, its own cell and the whole table.
_PARTS = np.array([[1, 0, -1, 0], [0, 1, -1, 0], [0, 0, 1, 0], [-1, -1, 1, 1], [0, 0, 0, 1]])
_TOLERANCE, _NUMBERS_AT_ONCE = 3e-6, 2_000_000


class FlowEffects:
    """A channel is an end of the flows, and whether the covariate is lagged there."""

    def __init__(self, design: Design) -> None:
        assert isinstance(W := design.rows.weights, Pairs)
        self._design, self._W, names = design, W, design.linear.names
        others = [*design.arguments.side_formulas.values(), str(design.arguments.offset)]
        others += [*design.recipe.offsets, *(term.text for term in design.all_effects)]
        found = [own for own in W.places.covariates if own.term != "1"]

        def is_mixed(column: str) -> bool:
            dummy = re.escape(column) + r"\[[^\]]*\]"
            holders = (name for name in names if name != column and not re.fullmatch(dummy, name))
            return any(column in text for text in (*holders, *others))

        plain = [own for own in found if own.column in names]
        self.mixed = [*dict.fromkeys(own.term for own in found if is_mixed(own.column))]
        plain = [own for own in plain if own.term not in self.mixed]
        self.terms = [*dict.fromkeys(own.term for own in plain)]
        self._channels = [*dict.fromkeys((own.end, own.is_lagged) for own in plain)]
        self._loading = np.zeros((len(self._channels), len(self.terms), len(names)))
        for own in plain:
            channel = self._channels.index((own.end, own.is_lagged))
            self._loading[channel, self.terms.index(own.term), names.index(own.column)] = 1

    @cached_property
    def _tables(self) -> tuple[list[Tables], list[Tables]]:
        """With a row for each place: the masks of the four sums, and the push of each channel."""
        maps = self._W.origins, self._W.destinations
        ids = maps[0].ids.append(maps[1].ids).unique()
        a, b = (1.0 * (ids.get_indexer(W.ids) == np.arange(len(ids))[:, None]) for W in maps)
        every = np.ones(a.shape), np.ones(b.shape)
        pushes = []
        for end, is_lagged in self._channels:
            p, q = (a @ maps[0].sparse.T, b @ maps[1].sparse.T) if is_lagged else (a, b)
            pushes.append({"origin": (p, every[1]), "destination": (every[0], q)}.get(end, (p, q)))
        return [(a, every[1]), (every[0], b), (a, b), every], pushes

    @cached_property
    def _in_eigenvectors(self) -> tuple[list[Tables], list[Tables]]:
        (_, V, Dv), (_, U, Du) = (side.parts for side in self._W.eigen)
        masks, pushes = self._tables
        return [(a @ V, b @ U) for a, b in masks], [(p @ Dv, q @ Du) for p, q in pushes]

    def _by_flow(self, at: LagFilter) -> np.ndarray:
        """What each flow adds to each sum, as (sums and channels, flows)."""
        (masks, pushes), (origin, destination) = self._tables, self._W.ends
        out, count = np.zeros((len(masks), len(pushes), len(origin))), len(masks[0][0])
        for some in np.array_split(range(count), 1 + count * len(origin) // _NUMBERS_AT_ONCE):
            own = [a[some][:, origin] * b[some][:, destination] for a, b in masks]
            for k, (p, q) in enumerate(pushes):
                moved = at.solve(p[some][:, origin] * q[some][:, destination])
                out[:, k] += [np.einsum("if,if->f", mask, moved) for mask in own]
        return out.reshape(-1, len(origin))

    def _sums(self, at: LagFilter) -> np.ndarray:
        if at.rho and isinstance(at.system, SpectralSystem):
            return at.system.sums(*self._in_eigenvectors).reshape(1, -1) / self._W.n
        if not at.rho and self._W.is_complete:
            masks, pushes = self._tables
            sums = [(a * p).sum(axis=1) @ (b * q).sum(axis=1) for a, b in masks for p, q in pushes]
            return np.array([sums]) / self._W.n
        return self._by_flow(at).mean(axis=1)[None]

    def _loadings(self, sums: np.ndarray) -> np.ndarray:
        parts = _PARTS @ sums.reshape(len(sums), _PARTS.shape[1], -1)
        parts *= abs(parts) > 1e-12 * abs(parts).max(axis=1, keepdims=True)  # none stays none
        return np.tensordot(parts, self._loading, 1)

    def loadings(self, multiplier: Multiplier) -> np.ndarray:
        """On the link scale, effects are linear in beta: (draws, effects, terms, coefficients)."""
        return self._loadings(multiplier.tabulate(self._sums, _TOLERANCE).at())

    def through_link(self, joint: Joint) -> np.ndarray:
        """The same for the mean of y, from which the latent noise is integrated out."""
        design, table = joint.design, joint.multiplier.tabulate(self._by_flow)
        sums, n = np.empty((len(joint.draws), table.values.shape[1])), self._W.n
        for draws in joint.blocks(joint.draws):
            values = {name: own[draws, None] for name, own in joint.values.items()}
            values[ZERO_EFFECTS] = joint.zeros.eta(draws) if joint.zeros else 0.0  # type: ignore[assignment]
            mean = joint.multiplier.solve(draws, joint.mean(draws)) + design.response.shift
            given = mean, joint.noise_variance(draws), design.family.by_row(values, design.response)
            sums[draws] = np.einsum("sf,scf->sc", design.family.slope(*given), table.at(draws)) / n
        return self._loadings(sums)


def flow_effects(
    joint: Joint, model: pm.Model, scale: str, posterior: "Posterior | None" = None
) -> xr.DataTree:
    """The result with its effects. An INLA `posterior` gives linear ones their exact marginals."""
    result, design = joint.result, joint.design
    effects, is_linear = FlowEffects(design), design.family.is_linear or scale == "link"
    if effects.mixed:
        warn(
            f"{show(effects.mixed)} has no effects, since it is also in a product, a function, an "
            "offset or zero=. Put a function inside, as in origin(log(x)), or compare predictions "
            "for changed places."
        )
    if not effects.terms:
        return result
    if not is_linear and joint.lacking([n for t in design.all_effects for n in t.variables]):
        warn("The effects are on the link scale, since a term is too large to keep its draws.")
        is_linear, scale = True, "link"
    with single_threaded_blas():
        rows = effects.loadings(joint.multiplier) if is_linear else effects.through_link(joint)
        marginals = _marginals(design, posterior, effects) if posterior and is_linear else None
    found = np.einsum("sekc,sc->esk", rows, joint.regression.coefficients) + 0.0
    draws, pole = dict(zip(FLOW_EFFECTS, found, strict=True)), pole_index(joint.multiplier)
    moments = {} if marginals else {name: existing_moments(v, pole) for name, v in draws.items()}
    result = with_impacts(result, effects.terms, draws, marginals, moments)
    result.children["impacts"].attrs.update(
        scale=scale, merged=json.dumps(effects.terms), rowless=json.dumps(effects.mixed)
    )
    return result


def _marginals(design: Design, posterior: "Posterior", effects: FlowEffects) -> dict[str, Marginal]:
    filling = posterior.filling(True) if design.flow_lag else None
    theta, k = posterior.points(filling), len(effects.terms)
    values: Values = {
        name: np.full(len(theta), design.fixed[name])
        if name in design.fixed
        else posterior.at_nodes(name, theta)
        for name in (design.flow_lag.lags if design.flow_lag else ())
    }
    rows = effects.loadings(multiplier_for(design, values, len(theta)))
    table = posterior.linear_marginal(rows.reshape(len(theta), k * len(FLOW_EFFECTS), -1), filling)
    return {name: table.take(slice(i * k, (i + 1) * k)) for i, name in enumerate(FLOW_EFFECTS)}
