"""a:b of two random terms, and x:a, a coefficient of x that varies as a does."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from math import prod
from typing import NamedTuple, Self

import numpy as np
import pymc as pm
from scipy import sparse

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model.columns.cleaning import clean
from pymc_slm.model.columns.codes import Coded
from pymc_slm.model.distributions.generic import Hint, Part, add_sum
from pymc_slm.model.distributions.indexing import projected
from pymc_slm.model.distributions.spacetime import add_cells, require_room
from pymc_slm.model.families import Family, Response
from pymc_slm.model.priors.parameters import Parameter
from pymc_slm.model.terms.at_sites import SiteTerm, nested
from pymc_slm.model.terms.base import Building, Call, Source, word
from pymc_slm.model.terms.effect import Effect
from pymc_slm.model.terms.random import Component, Random
from pymc_slm.numerics.fields import KroneckerField, Structured
from pymc_slm.numerics.fields.kronecker import numbered

_SWEEPS = 5  # of removing the margins' means from a guess for NUTS, which need only be rough


class Cross(NamedTuple):
    """A product as it was typed. Its pieces are calls, and the code of numeric covariates."""

    text: str
    pieces: tuple[Call | str, ...]
    suffix: str = ""  # as of a call

    @property
    def name(self) -> str:
        words = (word(p) if isinstance(p, str) else p.name for p in self.pieces)
        return "_".join(words) + self.suffix

    @property
    def calls(self) -> tuple[Call, ...]:
        return tuple(piece for piece in self.pieces if isinstance(piece, Call))

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(piece for piece in self.pieces if isinstance(piece, str))


@dataclass(frozen=True, eq=False)
class Product(Random):
    """x times a field with covariance sigma**2 K_a (x) K_b. It may lack x, or b."""

    cross: Cross
    factors: tuple[Effect, ...]
    dims: tuple[str, ...]
    x: np.ndarray  # the product of its covariates in each row
    fitted: Self | None = field(default=None, kw_only=True)

    @classmethod
    def read(
        cls,
        cross: Cross,
        factors: Sequence[Effect],
        source: Source,
        taken: Mapping[str, Sequence | np.ndarray],
    ) -> Self:
        """It shares the dimensions that are `taken`, where they have the same labels."""
        if len(factors := nested(factors)) == 2:
            require_room(cross.text, *(len(factor.levels) for factor in factors))
        if not (x := covariate(cross, source)).any():
            raise ValueError(f"The covariate of {cross.text} is zero in every row. Remove it.")
        dims = tuple(
            f.dim
            if np.array_equal(taken.get(f.dim, f.labels), f.labels)
            else f"{cross.name}_{f.dim}"
            for f in factors
        )
        return cls(cross, tuple(factors), dims, x)

    @property
    def text(self) -> str:  # type: ignore[override]
        return self.cross.text

    @property
    def name(self) -> str:
        return self.cross.name

    @property
    def pieces(self) -> Sequence[Effect]:
        return self.factors

    @property
    def typed(self) -> Sequence[Effect]:
        """A factor for each of its calls, even where one stands for both."""
        first = self.factors[0]
        if not (isinstance(first, SiteTerm) and first.alone and first.by):
            return self.factors
        is_first = first.call.function == self.cross.calls[0].function
        return (first.alone, first.by)[:: 1 if is_first else -1]

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(len(factor.levels) for factor in self.factors)

    @property
    def kept(self) -> tuple[np.ndarray, ...]:
        return tuple(factor.kept[0] for factor in self.factors)

    @property
    def sources(self) -> tuple[np.ndarray | None, ...]:
        return tuple(factor.retained for factor in self.factors)

    @property
    def cells(self) -> sparse.csr_array:
        """The projector without x: it gives each row's coefficient."""
        rows = len(self.x)
        index, weights = np.zeros((rows, 1, 1), dtype=np.int64), np.ones((rows, 1, 1))
        for matrix in (factor.matrix for factor in self.factors):  # whose rows are equally long
            index = index.reshape(rows, -1, 1) * matrix.shape[1] + matrix.indices.reshape(
                rows, 1, -1
            )
            weights = weights.reshape(rows, -1, 1) * matrix.data.reshape(rows, 1, -1)
        starts = np.arange(rows + 1) * index[0].size
        return sparse.csr_array((weights.ravel(), index.ravel(), starts), (rows, prod(self.sizes)))

    @property
    def projector(self) -> sparse.csr_array:
        matrix = self.cells
        matrix.data *= np.repeat(self.x, np.diff(matrix.indptr))
        return matrix

    @property
    def coords(self) -> dict[str, Sequence | np.ndarray]:
        return {dim: factor.labels for dim, factor in zip(self.dims, self.factors, strict=True)}

    @property
    def codes(self) -> dict[str, tuple[str, ...]]:
        return {self.name: (*self.cross.covariates, *self.level_codes)}

    @property
    def level_codes(self) -> tuple[str, ...]:
        return tuple(code for call in self.cross.calls for code in call.arguments)

    @property
    def settings(self) -> np.ndarray:
        return np.concatenate([factor.settings for factor in self.factors])

    @property
    def _shape_names(self) -> list[list[str]]:
        both = [name for factor in self.factors for name in factor.shape_names]
        return [
            [f"{name}_{self.name}" for name in numbered(factor.shape_names, both, number)]
            for number, factor in enumerate(self.factors, 1)
        ]

    def parameters(self, family: Family, response: Response) -> tuple[Parameter, ...]:
        size = np.sqrt(np.mean(self.x**2)) * prod(factor.typical_sd for factor in self.factors)
        pairs = zip(self.factors, self._shape_names, strict=True)
        shapes = (each for factor, names in pairs for each in factor.shape_parameters(names))
        scale = max(self.factors, key=lambda factor: factor.is_spatial).scale_parameter
        return (scale(f"sigma_{self.name}", family.centre_and_unit(response)[1] / size), *shapes)

    def joint_prior(self, given: Values, names: Sequence[str]) -> dict[str, Value]:
        found: dict[str, Value] = {}
        for factor, own in zip(self.factors, self._shape_names, strict=True):
            found |= factor.shape_prior(given, [name for name in own if name in names])
        return found

    def components(self, values: Values) -> list[Component]:
        pairs = zip(self.factors, self._shape_names, strict=True)
        sums = [factor.unit_parts([values[name] for name in names]) for factor, names in pairs]
        return [Component.of(values[f"sigma_{self.name}"], parts) for parts in product(*sums)]

    def for_rows(self, source: Source) -> Self:
        factors = tuple(factor.for_rows(source) for factor in self.factors)
        grown = any(factor.fitted is not None for factor in factors)
        x = covariate(self.cross, source)
        return replace(self, factors=factors, x=x, fitted=self if grown else None)

    def at(self, rows: slice) -> Self:
        return replace(self, factors=tuple(f.at(rows) for f in self.factors), x=self.x[rows])

    def projected_like(self, other: Self) -> Self:
        pairs = zip(self.factors, other.factors, strict=True)
        return replace(self, factors=tuple(own.projected_like(new) for own, new in pairs))

    def add(self, mean: Tensor, building: Building) -> Tensor:
        components, hint = self.components(building.values), self._hint(building, mean)
        if len(self.factors) == 1:
            parts = [_single(each).shifted(self.name, building.values) for each in components]
            values = add_sum(self.name, parts, 0.0, hint, self.dims[0])
            return mean + projected(self.projector, values)
        total: Tensor = None
        for component in components:
            a, b = component.margins
            part = Part(KroneckerField(a.field, b.field), component.sigma, (*a.shape, *b.shape))
            # As in any sum, the hint steers the last field given the others.
            rest = hint if total is None else (hint[0] - total, hint[1])
            name = self.name + component.suffix
            part = part.shifted(name, building.values)
            cells = add_cells(name, part, rest if component is components[-1] else None)
            if component.suffix:
                pm.Deterministic(name, cells.reshape(self.sizes), dims=self.dims)
            total = cells if total is None else total + cells
        pm.Deterministic(self.name, total.reshape(self.sizes), dims=self.dims)
        return mean + projected(self.projector, total)

    def _hint(self, building: Building, mean: Tensor) -> Hint:
        """The guess leaves out what other terms are likely to explain."""
        if len(self.factors) == 1 and not self.cross.covariates:  # fields at their own sites
            return building.hint(self.projector, mean)
        guess, precision = building.hint(self.projector, None)
        if self.cross.covariates:
            return np.zeros(len(guess)), precision
        seen = building.response.known  # which under aggregate= is by region, and stands for all
        seen = seen if len(seen) == len(building.rows) else np.ones(len(building.rows))
        known = (self.cells.T @ seen).reshape(self.sizes)
        weights = precision.reshape(self.sizes) if isinstance(precision, np.ndarray) else known
        table = guess.reshape(self.sizes)
        for axis in (0, 1) * _SWEEPS:
            total = np.maximum(weights.sum(axis, keepdims=True), np.finfo(float).tiny)
            table = table - (weights * table).sum(axis, keepdims=True) / total
        return table.ravel(), precision


def _single(component: Component) -> Part:
    (part,) = component.margins
    own = part.field
    if own.fixed is not None:  # sigma scales the straight line too, as in any product
        own = Structured(own.name, own.structures[0] + own.fixed, own.constraints, own.pins)
    return Part(own, component.sigma, part.shape, component.suffix)


def covariate(cross: Cross, source: Source) -> np.ndarray:
    """The product of the numeric pieces in each row."""
    x = np.ones(len(source.rows))
    for code in cross.covariates:
        column = clean(values := source.values(code), code, as_labels=True)
        is_factor = isinstance(values, Coded) and values.is_factor and code.startswith("`")
        if is_factor or not isinstance(column, np.ndarray) or re.match(r"(C|factor)\(", code):
            name = re.sub(r"^(?:C|factor)\(([^,]*).*\)$", r"\1", code).strip("`")
            raise ValueError(
                f"In {cross.text}, {name} holds labels, and a varying coefficient needs numbers. "
                f"For a field for each level, write iid({name}) in its place."
            )
        if not np.isfinite(column).all():
            raise ValueError(f"In {cross.text}, {code} is not finite in every row.")
        x = x * column
    return x
