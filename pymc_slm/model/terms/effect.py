"""A term whose values are a Gaussian field: the base of smooths, group effects and maps."""

from abc import abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model.columns.cleaning import Column, clean
from pymc_slm.model.distributions.generic import Part, add_sum
from pymc_slm.model.distributions.indexing import projected
from pymc_slm.model.families import Family, Response
from pymc_slm.model.priors.parameters import Parameter, scale
from pymc_slm.model.terms.base import Building, Call, Source, Term
from pymc_slm.model.terms.random import Component, Random
from pymc_slm.model.terms.rows import indicator


@dataclass(frozen=True, eq=False)
class Effect(Random):
    """A function of the formula that adds one variable, with a value for each of its `levels`."""

    call: Call
    levels: np.ndarray
    matrix: sparse.csr_array  # the projector
    fitted: Self | None = field(default=None, kw_only=True)
    places: np.ndarray | None = field(default=None, kw_only=True)  # of the `fitted` levels
    retained: np.ndarray | None = field(default=None, kw_only=True)  # which those are, if not all

    suffix: ClassVar[str] = "level"  # of its dimension's name
    takes_labels: ClassVar[bool] = False  # whether its arguments are only ever names
    absorbs_level: ClassVar[bool] = False  # whether it takes the place of the intercept
    is_spatial: ClassVar[bool] = False  # whether its levels are the areas of a map, or on a mesh
    shape_names: ClassVar[tuple[str, ...]] = ()  # of its parameters besides sigma

    @classmethod
    @abstractmethod
    def read(cls, call: Call, source: Source) -> Self:
        """The term for the table that is to be fitted."""

    @abstractmethod
    def unit_parts(self, shape: Sequence[Value]) -> Sequence[Part]:
        """The fields whose sum it is at sigma = 1, given its other parameters."""

    def shape_parameters(self, names: Sequence[str]) -> tuple[Parameter, ...]:
        """Those parameters, under these names."""
        return ()

    def shape_prior(self, given: Values, names: Sequence[str]) -> dict[str, Value]:
        """Add those whose default prior is joint, unless they are `given`."""
        return {}

    def joint_prior(self, given: Values, names: Sequence[str]) -> dict[str, Value]:
        return self.shape_prior(given, [name for name in self._own_names if name in names])

    def components(self, values: Values) -> list[Component]:
        parts = self.unit_parts([values[name] for name in self._own_names])
        return [Component.of(values[f"sigma_{self.name}"], [part]) for part in parts]

    def parts(self, values: Values, family: Family, response: Response) -> Sequence[Part]:
        """The fields whose sum it is as a term of its own."""
        return [c.margins[0]._replace(sigma=c.sigma) for c in self.components(values)]

    @classmethod
    def clash(cls, call: Call, straight: Collection[str]) -> str | None:
        """Why it cannot stand beside the linear terms `straight`, which are its arguments."""
        return None

    @classmethod
    def joined(cls, terms: Sequence[Self], family: Family, response: Response) -> list[Term]:
        """The terms of the predictor that all of a formula's calls of this class make."""
        return list(terms)

    @property
    def codes(self) -> dict[str, tuple[str, ...]]:
        return {self.name: self.call.arguments}

    @property
    def text(self) -> str:  # type: ignore[override]
        return self.call.text

    @property
    def name(self) -> str:
        return self.call.name

    @property
    def dim(self) -> str:
        return f"{self.name}_{self.suffix}"

    @property
    def labels(self) -> Sequence | np.ndarray:
        return self.levels

    @property
    def sizes(self) -> tuple[int, ...]:
        return (len(self.levels),)

    @property
    def kept(self) -> tuple[np.ndarray, ...]:
        return (np.arange(len(self.levels)) if self.places is None else self.places,)

    @property
    def sources(self) -> tuple[np.ndarray | None, ...]:
        return (self.retained,)

    @property
    def _own_names(self) -> list[str]:
        return [f"{name}_{self.name}" for name in self.shape_names]

    @property
    def projector(self) -> sparse.csr_array:
        return self.matrix

    @property
    def coords(self) -> dict[str, Sequence | np.ndarray]:
        return {self.dim: self.labels}

    def parameters(self, family: Family, response: Response) -> tuple[Parameter, ...]:
        unit = family.centre_and_unit(response)[1]
        sigma = self.scale_parameter(f"sigma_{self.name}", unit / self.typical_sd)
        return (sigma, *self.shape_parameters(self._own_names))

    @staticmethod
    def scale_parameter(name: str, width: float) -> Parameter:
        """Its sigma, or that of a product, which is expected to be about `width` or less."""
        return scale(name, width)

    @property
    def typical_sd(self) -> float:
        """Roughly the sd of its values when its sigma is 1."""
        return 1.0

    def on(self, levels: np.ndarray, index: np.ndarray, places: np.ndarray) -> Self:
        """For rows at `index` among these levels, which hold its own at `places`."""
        matrix = indicator(index, len(levels))
        if len(levels) == len(self.levels):
            return replace(self, matrix=matrix)
        return replace(self, levels=levels, matrix=matrix, fitted=self, places=places)

    def at(self, rows: slice) -> Self:
        return replace(self, matrix=self.matrix[rows])

    def add(self, mean: Tensor, building: Building) -> Tensor:
        parts = self.parts(building.values, building.family, building.response)
        parts = [part.shifted(self.name, building.values) for part in parts]
        values = add_sum(self.name, parts, 0.0, building.hint(self.matrix, mean), self.dim)
        return mean + projected(self.matrix, values)


def argument(call: Call, source: Source, position: int = 0) -> Column:
    """An argument of a term in each row, as numbers or labels."""
    code = call.arguments[position]
    column = clean(source.values(code), code, as_labels=True)
    if pd.isna(column).any() or (isinstance(column, np.ndarray) and np.isinf(column).any()):
        raise ValueError(f"The argument of {call.text} is not finite in every row.")
    return column


def require_levels(call: Call, levels: np.ndarray, fewest: int) -> np.ndarray:
    if len(levels) < fewest:
        raise ValueError(
            f"{call.text} needs at least {fewest} different values, and has {len(levels)}. Use an "
            "ordinary term."
        )
    return levels


def with_new_points(
    levels: np.ndarray, x: np.ndarray, resolution: float
) -> tuple[np.ndarray, np.ndarray]:
    """The sorted `levels` with the values of x, and each one's place among them.

    Values within `resolution` of each other, as a share of the levels' range, are one point.
    """
    width, distinct = resolution * np.ptp(levels), np.unique(x)
    kept: list[float] = []
    for value in distinct[abs(levels[_nearest(levels, distinct)] - distinct) > width]:
        if not kept or value - kept[-1] > width:
            kept.append(value)
    points = np.union1d(levels, kept)
    return points, _nearest(points, x)


def _nearest(points: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.searchsorted((points[1:] + points[:-1]) / 2, x)
