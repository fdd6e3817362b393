"""The contract of a term of the predictor."""

from __future__ import annotations

import ast
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_slm.common import ReadOnly, Tensor, Values
from pymc_slm.distributions.generic import Hint
from pymc_slm.families import Family, Response
from pymc_slm.priors.parameters import Parameter
from pymc_slm.terms.rows import Rows


class Call(NamedTuple):
    """A term as it was typed, such as rw2(x, bins=20). Arguments and options are Python code."""

    text: str
    function: str
    arguments: tuple[str, ...]
    keywords: Mapping[str, str]

    @property
    def name(self) -> str:
        """Its words joined by underscores: rw2_x."""
        words = (re.sub(r"\W+", "_", code).strip("_") for code in self.arguments)
        return "_".join([self.function, *words])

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


class Building(NamedTuple):
    """What a term knows while it adds itself to a model."""

    rows: Rows
    response: Response
    family: Family
    values: Values  # of every scalar parameter
    # Roughly what the data say of values with this projector, for NUTS's coordinates.
    hint: Callable[[sparse.csr_array], Hint]


class Term(ReadOnly, ABC):
    """A part of the predictor: `projector @ values`, where the values are its `variables`."""

    text: str  # as in the formula

    @property
    @abstractmethod
    def variables(self) -> tuple[str, ...]:
        """The model's variables that hold its values, end to end."""

    @property
    @abstractmethod
    def projector(self) -> np.ndarray | sparse.csr_array:
        """(rows, values)."""

    @property
    @abstractmethod
    def coords(self) -> dict[str, Sequence | np.ndarray]:
        """The labels of its variables' dimensions."""

    def parameters(self, family: Family, response: Response) -> tuple[Parameter, ...]:
        """Its scalar parameters."""
        return ()

    @abstractmethod
    def add(self, mean: Tensor, building: Building) -> Tensor:
        """Add its variables to the model in context, and itself to the predictor so far."""

    def restored(self, fitted: Self, places: np.ndarray, rows: Rows) -> sparse.csr_array:
        """Its projector on `rows`, with the `fitted` term's own at these places among them."""
        source = np.arange(len(rows))
        source[places] = len(rows) + np.arange(len(places))
        return sparse.vstack([self.projector, fitted.projector], format="csr")[source]
