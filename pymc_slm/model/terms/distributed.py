"""dlag(x, lags=8): the effect of an exposure now and in earlier periods, smooth in both."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pymc_slm.common import Tensor
from pymc_slm.model.distributions.generic import Part
from pymc_slm.model.families import Family, Response
from pymc_slm.model.priors.parameters import Parameter, scale
from pymc_slm.model.terms.base import Building, Call, Source, Term
from pymc_slm.model.terms.effect import argument, require_levels
from pymc_slm.model.terms.rows import Rows
from pymc_slm.numerics import fields
from pymc_slm.numerics.cross_basis import CrossBasis

_MOST_LAGS, _FEWEST_VALUES = 120, 5
_USAGE = "dlag(x, lags=8), where x is a column"


@dataclass(frozen=True, eq=False)
class DistributedLag(Term):
    """Σ f(x of l periods before, l), after Gasparrini, Armstrong and Kenward (2010)."""

    call: Call
    basis: CrossBasis
    history: np.ndarray  # (delays, rows)
    centre: np.ndarray | float = 0.0  # the fitted rows' mean of each column

    takes_labels = absorbs_level = is_spatial = False

    @staticmethod
    def with_lags(call: Call) -> Call:
        """The call, which then reads its column in each earlier period too."""
        lags, (x, *_) = call.options(_USAGE, lags=None)["lags"], call.arguments
        if not (x.isidentifier() or x == f"`{x[1:-1].replace('`', '')}`"):
            raise ValueError(f"Cannot read {call.text}. Write {_USAGE}: compute it in the table.")
        if type(lags) is not int or not 0 < lags <= _MOST_LAGS:
            raise ValueError(
                f"{call.text} needs the longest delay, from 1 to {_MOST_LAGS} periods: {_USAGE}."
            )
        return call._replace(earlier=tuple(f"lag({x}, {k})" for k in range(1, lags + 1)))

    @classmethod
    def read(cls, call: Call, source: Source) -> Self:
        history = _history(call, source)
        own = history[:, : source.rows.n_present]
        require_levels(call, np.unique(own), _FEWEST_VALUES)
        basis = CrossBasis.of(own.ravel(), len(call.earlier))
        return cls(call, basis, history, basis.summed(own).mean(axis=0))

    @classmethod
    def clash(cls, call: Call, straight: Collection[str]) -> str | None:
        x = call.arguments[0]
        return (
            f"{call.text} includes the effect of {x} itself. Remove that term."
            if straight
            else None
        )

    @classmethod
    def joined(cls, terms: Sequence[Self], family: Family, response: Response) -> list[Term]:
        return list(terms)

    @property
    def text(self) -> str:  # type: ignore[override]
        return self.call.text

    @property
    def column(self) -> str:
        return self.call.arguments[0].strip("`")

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(f"{self.call.name}_{part}" for part in ("line", "bends", "delays"))

    @cached_property
    def projector(self) -> np.ndarray:  # type: ignore[override]
        return self.basis.summed(self.history) - self.centre

    @property
    def coords(self) -> dict[str, Sequence | np.ndarray]:
        pairs = zip(self.variables, self.basis.sizes, strict=True)
        return {f"{name}_wave": np.arange(size) for name, size in pairs}

    @property
    def codes(self) -> dict[str, tuple[str, ...]]:
        return {self.call.name: self.call.arguments}

    def parameters(self, family: Family, response: Response) -> tuple[Parameter, ...]:
        unit, name = family.centre_and_unit(response)[1], self.call.name
        return scale(f"sigma_{name}", unit), scale(f"sigma_delays_{name}", unit)

    def for_rows(self, source: Source) -> Self:
        return replace(self, history=_history(self.call, source))

    def add(self, mean: Tensor, building: Building) -> Tensor:
        family, response = building.family, building.response
        sds = [family.widths.slope * family.centre_and_unit(response)[1]]
        sds += [building.values[own.name] for own in self.parameters(family, response)]
        parts = np.split(self.projector, np.cumsum(self.basis.sizes)[:-1], axis=1)
        for name, sd, columns in zip(self.variables, sds, parts, strict=True):
            size = columns.shape[1]
            hint = np.zeros(size), building.hint(sparse.csr_array(columns), None)[1]
            values = Part(fields.independent(size), sd).add(name, hint=hint, dims=f"{name}_wave")
            mean = mean + pt.dot(np.ascontiguousarray(columns), values)
        return mean

    def restored(self, fitted: Self, places: np.ndarray, rows: Rows) -> np.ndarray:
        columns = self.projector.copy()
        columns[places] = fitted.projector
        return columns


def _history(call: Call, source: Source) -> np.ndarray:
    every = call._replace(arguments=(*call.arguments, *call.earlier))
    columns = [argument(every, source, delay) for delay in range(len(every.arguments))]
    if not all(isinstance(own, np.ndarray) for own in columns):
        raise TypeError(f"The exposure of {call.text} must be numbers.")
    return np.array(columns, dtype=float)
