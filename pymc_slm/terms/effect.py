"""A term whose values are a Gaussian field: the base of smooths and group effects."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_slm.common import Tensor, Values
from pymc_slm.distributions.generic import Part, add_sum
from pymc_slm.families import Family, Response
from pymc_slm.priors.parameters import Parameter, scale
from pymc_slm.terms.base import Building, Call, Source, Term
from pymc_slm.terms.rows import indicator, taken
from pymc_slm.terms.tables import Column, clean
from pymc_slm.weights.ids import show


@dataclass(frozen=True, eq=False)
class Effect(Term):
    """A function of the formula that adds one variable, with a value for each of its `levels`."""

    call: Call
    levels: np.ndarray
    matrix: sparse.csr_array  # the projector

    suffix: ClassVar[str] = "level"  # of its dimension's name
    takes_labels: ClassVar[bool] = False  # whether its arguments are only ever names
    # Whether a user's own function of the same name is used in its place.
    yields_to_user: ClassVar[bool] = True
    absorbs_level: ClassVar[bool] = False  # whether it takes the place of the intercept

    @classmethod
    @abstractmethod
    def read(cls, call: Call, source: Source) -> Self:
        """The term for the table that is to be fitted."""

    @abstractmethod
    def project(self, source: Source) -> sparse.csr_array:
        """The projector of the same values on the rows of another table."""

    @abstractmethod
    def parts(self, values: Values, family: Family, response: Response) -> Sequence[Part]:
        """The fields whose sum it is, given its parameters."""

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
    def variables(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def projector(self) -> sparse.csr_array:
        return self.matrix

    @property
    def coords(self) -> dict[str, Sequence | np.ndarray]:
        return {self.dim: self.levels}

    def parameters(self, family: Family, response: Response) -> tuple[Parameter, ...]:
        unit = family.centre_and_unit(response)[1]
        return (scale(f"sigma_{self.name}", unit / self.typical_sd),)

    @property
    def typical_sd(self) -> float:
        """Roughly the sd of its values when its sigma is 1."""
        return 1.0

    def for_rows(self, source: Source) -> Self:
        return replace(self, matrix=self.project(source))

    def add(self, mean: Tensor, building: Building) -> Tensor:
        parts = self.parts(building.values, building.family, building.response)
        values = add_sum(self.name, parts, 0.0, building.hint(self.matrix), self.dim)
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


def at_levels(call: Call, column: np.ndarray, index: np.ndarray, size: int) -> sparse.csr_array:
    """The projector that gives each row the value at `index`, where -1 is a level not fitted."""
    if (index < 0).any():
        raise ValueError(
            f"{call.text} was not fitted at {show(pd.unique(column[index < 0]))}. Add those rows "
            "to the table with a missing response, and fit again."
        )
    return indicator(index, size)


def projected(matrix: sparse.csr_array, values: Tensor) -> Tensor:
    """matrix @ values by indexing, which both back-ends take without a sparse operation."""
    lengths = np.diff(matrix.indptr)
    if (lengths == 1).all():
        picked = taken(values, matrix.indices)
        return picked if (matrix.data == 1).all() else picked * matrix.data
    filled = np.arange(lengths.max()) < lengths[:, None]
    index, weights = np.zeros(filled.shape, dtype=int), np.zeros(filled.shape)
    index[filled], weights[filled] = matrix.indices, matrix.data
    return (taken(values, index) * weights).sum(axis=1)
