"""fe(g): a flat effect for each level of g, which absorbs the intercept, and perhaps a slope."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from pymc_slm.common import Tensor, show
from pymc_slm.model.distributions.flat import FlatEffects
from pymc_slm.model.distributions.indexing import projected, taken
from pymc_slm.model.families import Family, Response
from pymc_slm.model.families.response import rows_of
from pymc_slm.model.terms.base import Building, Call, Source, Term
from pymc_slm.model.terms.clock import Clock, first_times, later_times
from pymc_slm.model.terms.effect import argument
from pymc_slm.model.terms.group import Group
from pymc_slm.numerics.panel import Absorption
from pymc_slm.numerics.panel.separation import vanishing

# On the log scale, this stands for minus infinity.
_VANISHED = 40.0


@dataclass(frozen=True, eq=False)
class Fixed(Group):
    """One factor. It is read as a group effect is, and then joins the others in `FixedEffects`.

    That of slope= is a second factor, whose matrix holds x less its mean in the row's level.
    """

    x: np.ndarray | None = field(default=None, kw_only=True)
    clock: Clock | None = field(default=None, kw_only=True)
    centres: np.ndarray | None = field(default=None, kw_only=True)

    absorbs_level = True

    @classmethod
    def read(cls, call: Call, source: Source) -> Self:
        has_slope = set(call.keywords) == {"slope"} and len(call.arguments) == 2
        if not has_slope and (call.keywords or len(call.arguments) != 1):
            raise ValueError(f"Cannot read {call.text}. Write fe(group) or fe(group, slope=x).")
        levels = super().read(call._replace(arguments=call.arguments[:1], keywords={}), source)
        if not has_slope:
            return levels
        x, clock, _ = first_times(call, argument(call, source, 1), True)
        return replace(levels, call=call, x=x, clock=clock)

    def for_rows(self, source: Source) -> Self:
        levels = super().for_rows(source)
        if self.centres is None:
            return levels
        x = later_times(self.call, argument(self.call, source, 1), self.clock)
        return levels._times(x, self.centres)

    def _times(self, x: np.ndarray, centres: np.ndarray) -> Self:
        level, matrix = self.matrix.indices, self.matrix
        values = np.where(abs(x - centres[level]) > 1e-13 * abs(x), x - centres[level], 0.0)
        scaled = sparse.csr_array((values, level, matrix.indptr), matrix.shape)
        return replace(self, matrix=scaled, x=None, centres=centres)

    def _factors(self, weights: np.ndarray | None) -> list[Self]:
        if (x := self.x) is None:
            return [self]
        weights, members = np.ones(len(x)) if weights is None else weights, self.matrix.T
        sizes = (members @ weights).clip(1e-300)
        centres = members @ (weights * x) / sizes
        slopes = self._times(x, centres)
        if not slopes.matrix.data[weights > 0].any():
            raise ValueError(f"In {self.text}: the slope's column is constant in each level.")
        call = self.call._replace(arguments=self.call.arguments[:1])
        return [replace(self, call=call, x=None), slopes]

    @classmethod
    def joined(cls, terms: Sequence[Self], family: Family, response: Response) -> list[Term]:
        first = terms[0]
        if not family.takes_fixed_effects:
            raise ValueError(
                f"{first.text} needs family='gaussian' or 'poisson'. Under {family.name!r}, an "
                f"effect for each level biases every other estimate. Write "
                f"iid({first.call.arguments[0]}), with between(x) for covariates that may be "
                "correlated with it."
            )
        if not family.is_linear:
            if response.censoring is not None or any(term.x is not None for term in terms):
                raise ValueError(
                    "For counts, fe() takes no slope= and no censoring=, which would bias other "
                    "estimates. Write iid(g), or x:iid(g) for a slope in each level."
                )
            steps = vanishing([term.matrix for term in terms], response.y > 0, response.y == 0)
            return [FixedEffects(tuple(terms), None, steps)]
        factors = {own.name: own for term in terms for own in term._factors(response.case_weights)}
        return [FixedEffects(tuple(factors.values()), response.case_weights)]


@dataclass(frozen=True, eq=False)
class FixedEffects(Term):
    factors: tuple[Fixed, ...]
    weights: np.ndarray | None
    # For counts: a step of the effects that lowers only zeros, and as many of them as can be.
    vanishing: np.ndarray | None = None

    @property
    def text(self) -> str:  # type: ignore[override]
        return " + ".join(dict.fromkeys(factor.text for factor in self.factors))

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(factor.name for factor in self.factors)

    @property
    def codes(self) -> dict[str, tuple[str, ...]]:
        return {factor.name: factor.call.arguments for factor in self.factors}

    @property
    def projector(self) -> sparse.csr_array:
        return sparse.hstack([factor.matrix for factor in self.factors], format="csr")

    @property
    def coords(self) -> dict[str, Sequence | np.ndarray]:
        return {factor.dim: factor.levels for factor in self.factors}

    @cached_property
    def absorption(self) -> Absorption:
        return Absorption([factor.matrix for factor in self.factors], self.weights)

    @property
    def is_live(self) -> np.ndarray:
        """The rows whose means the effects leave above zero."""
        steps = np.zeros(self.absorption.levels) if self.vanishing is None else self.vanishing
        return self.projector @ steps == 0

    def for_rows(self, source: Source) -> Self:
        new = replace(self, factors=tuple(factor.for_rows(source) for factor in self.factors))
        if len(self.factors) > 1:
            # What least squares cannot recover of random effects, no fitted row depends on.
            lost = np.random.default_rng(0).standard_normal((self.absorption.levels, 1))
            lost[self.absorption.kept] -= self.absorption.effects(self.projector @ lost)
            if (unknown := abs(new.projector @ lost)[:, 0] > 1e-4 * abs(new.projector).max()).any():
                raise ValueError(
                    f"The data do not determine {self.text} in "
                    f"{rows_of(source.rows.index, unknown)}: no chain of fitted rows links those "
                    "levels. Leave those rows out, or write iid()."
                )
        return new

    def check(self, response: Response) -> None:
        """Raise unless the known responses determine every effect."""
        known = response.known
        for factor in self.factors:
            if factor.centres is None and (empty := factor.matrix.T @ known == 0).any():
                raise ValueError(
                    f"{factor.text} has levels with no response ({show(factor.levels[empty])}), so "
                    "nothing determines their effects. Leave those rows out, or write "
                    f"iid({factor.call.arguments[0]})."
                )
        if not known.all():
            seen = Absorption([factor.matrix[known] for factor in self.factors], None)
            if seen.rank < self.absorption.rank:
                raise ValueError(
                    f"The rows with a response fall into separate sets of {self.text}, so nothing "
                    "determines the missing ones. Leave those rows out, or write iid()."
                )

    def add(self, mean: Tensor, building: Building) -> Tensor:
        """The variable is what least squares leaves of the effects, so NUTS sees it as independent.

        The dense terms have added only their part within the effects, and the rest is put here.
        """
        absorption, values, response = self.absorption, building.values, building.response
        rho, ends = values.get("rho"), np.cumsum([len(factor.levels) for factor in self.factors])
        if self.vanishing is not None:
            return self._add_to_counts(mean, building, ends, self.vanishing)
        if corrections := building.corrections:
            raw = FlatEffects(
                "fe_raw", count=absorption.rank, corrections=corrections, values=values
            )
        else:
            raw = pm.Flat("fe_raw", shape=absorption.rank)

        y = response.filled[:, None]
        own = raw + absorption.effects(y)[:, 0]
        if rho is not None:
            own = own - rho * absorption.effects(building.rows.lag(y))[:, 0]
        whole = own
        for term in building.dense:
            whole = whole - pt.dot(absorption.effects(term.projector), term.tensor(values))

        place = np.full(absorption.levels, -1)
        place[absorption.kept] = np.arange(absorption.rank)
        for factor, places in zip(self.factors, np.split(place, ends), strict=False):
            pm.Deterministic(factor.name, _picked(whole, places), dims=factor.dim)
            mean = mean + projected(factor.matrix, _picked(own, places))
        return mean

    def _add_to_counts(
        self, mean: Tensor, building: Building, ends: np.ndarray, steps: np.ndarray
    ) -> Tensor:
        """Only the effects that the live rows determine are variables."""
        absorption, is_live = self.absorption, self.is_live & building.response.known
        live = absorption if is_live.all() else Absorption(absorption.factors, 1.0 * is_live)
        kept = live.kept[live.D.T @ is_live > 0]
        place, start = np.full(absorption.levels, -1), _VANISHED * steps
        place[kept] = np.arange(len(kept))
        rough = building.family.rough_predictor(building.response)
        start[absorption.kept] += absorption.effects(rough[:, None])[:, 0]
        own = whole = start + _picked(pm.Flat("fe_raw", shape=len(kept)), place)
        for term in building.dense:
            means = np.zeros((absorption.levels, term.projector.shape[1]))
            means[absorption.kept] = absorption.effects(term.projector)
            whole = whole - pt.dot(means, term.tensor(building.values))
        for factor, end in zip(self.factors, ends, strict=True):
            levels = slice(end - len(factor.levels), end)
            pm.Deterministic(factor.name, whole[levels], dims=factor.dim)
            mean = mean + projected(factor.matrix, own[levels])
        return mean


def _picked(values: Tensor, places: np.ndarray) -> Tensor:
    """values[places], with zeros for the baselines, whose place is -1."""
    picked = taken(values, places.clip(0))
    return picked if (places >= 0).all() else picked * (places >= 0)
