"""The contract of a term of the predictor."""

from __future__ import annotations

import ast
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from pymc_slm.common import ReadOnly, Tensor, Value, Values
from pymc_slm.model.distributions.generic import Hint
from pymc_slm.model.families import Family, Response
from pymc_slm.model.priors.parameters import Parameter
from pymc_slm.model.terms.rows import Rows, with_rows
from pymc_slm.numerics.fields import Surface
from pymc_slm.numerics.panel import Absorption, Correction
from pymc_slm.weights import Weights


def word(code: str) -> str:
    """An expression as a part of a variable's name."""
    return re.sub(r"\W+", "_", code).strip("_")


class Call(NamedTuple):
    """A term as it was typed, such as rw2(x, bins=20). Arguments and options are Python code."""

    text: str
    function: str
    arguments: tuple[str, ...]
    keywords: Mapping[str, str]
    suffix: str = ""  # of its name: "_zero" in zero=
    earlier: tuple[str, ...] = ()  # the lags of its argument that it reads too

    @property
    def name(self) -> str:
        """Its words joined by underscores: rw2_x."""
        return "_".join([self.function, *map(word, self.arguments)]) + self.suffix

    def options(self, usage: str, count: int = 1, **defaults: object) -> dict:
        """The options, once the call is known to have `count` arguments and no other keywords."""
        try:
            given = {name: ast.literal_eval(value) for name, value in self.keywords.items()}
        except ValueError:
            raise ValueError(f"The options of {self.text} must be written out: {usage}.") from None
        if len(self.arguments) != count or set(given) - set(defaults):
            raise ValueError(f"Cannot read {self.text}. Write {usage}.")
        return defaults | given


class Source(NamedTuple):
    """A table, as a term reads it."""

    values: Callable[[str], pd.Series]  # of an expression, in each row
    rows: Rows
    map_of: Callable[[Call], Weights]  # the one that a spatial term names, or else the model's
    # The field of a Matérn term, and whether the user made its mesh. Only while fitting.
    field_of: Callable[[Call], tuple[Surface, bool]] | None = None


class Building(NamedTuple):
    """What a term knows while it adds itself to a model."""

    rows: Rows
    response: Response
    family: Family
    values: Values  # of every scalar parameter
    # Roughly what the data say of values with this projector, given any earlier terms, for NUTS.
    hint: Callable[[sparse.csr_array, Tensor], Hint]
    field_hint: Callable[[], Hint]  # the same of the kind's field
    absorption: Absorption | None  # of the fixed effects
    dense: Sequence[Term]  # the terms that add only what those leave of their columns
    corrections: Sequence[Correction] = ()  # of the bias that effects cause

    def within(self, columns: np.ndarray) -> np.ndarray:
        return columns if self.absorption is None else self.absorption.within(columns)


class Term(ReadOnly, ABC):
    """A part of the predictor: `projector @ values`, where the values are its `variables`."""

    text: str  # as in the formula
    is_dense: ClassVar[bool] = False  # whether its projector is a few full columns

    @property
    @abstractmethod
    def variables(self) -> tuple[str, ...]:
        """The model's variables that hold its values, end to end."""

    @property
    @abstractmethod
    def projector(self) -> np.ndarray | sparse.csr_array:
        """(rows, values)."""

    @property
    def compact(self) -> np.ndarray | sparse.sparray:
        """The projector, sparse wherever that is much the smaller."""
        return self.projector

    @property
    @abstractmethod
    def coords(self) -> dict[str, Sequence | np.ndarray]:
        """The labels of its variables' dimensions."""

    @property
    def pieces(self) -> Sequence[Term]:
        """Itself, or the factors of a product."""
        return (self,)

    def parameters(self, family: Family, response: Response) -> tuple[Parameter, ...]:
        """Its scalar parameters."""
        return ()

    def joint_prior(self, given: Values, names: Sequence[str]) -> dict[str, Value]:
        """Add those of the parameters `names` whose default prior is joint, unless `given`."""
        return {}

    @property
    def codes(self) -> dict[str, tuple[str, ...]]:
        """By variable, the expressions that it reads from the table."""
        return {}

    @property
    def level_codes(self) -> tuple[str, ...]:
        """Those that choose among its values, and in which it so has no slope."""
        return tuple(code for own in self.codes.values() for code in own)

    @property
    def settings(self) -> np.ndarray:
        """The numbers that give its values their meaning, apart from its projector."""
        return np.zeros(0)

    def for_rows(self, source: Source) -> Self:
        """The same values, projected on the rows of another table."""
        raise NotImplementedError

    def projected_like(self, other: Self) -> Self:
        """On the fitted rows, by the rule that `for_rows` used to make `other`."""
        return self

    def combined(self, draws: np.ndarray) -> np.ndarray:
        """Its values, from the draws of its variables side by side."""
        return draws

    def tensor(self, values: Values) -> Tensor:
        """Its values as one vector, once they are in the model in context."""
        model = pm.modelcontext(None)
        parts = [values[name] if name in values else model[name] for name in self.variables]
        return pt.concatenate(
            [pt.atleast_1d(pt.as_tensor(part, dtype="float64")) for part in parts]
        )

    @abstractmethod
    def add(self, mean: Tensor, building: Building) -> Tensor:
        """Add its variables to the model in context, and itself to the predictor so far."""

    def restored(self, fitted: Self, places: np.ndarray, rows: Rows) -> sparse.csr_array:
        """Its projector on `rows`, with the `fitted` term's own at these places among them."""
        return with_rows(self.projector, fitted.projector, places)
