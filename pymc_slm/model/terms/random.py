"""What all random terms share: they are sums of Gaussian fields, on one set of levels or two."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from pymc_slm.common import Value, Values
from pymc_slm.model.distributions.generic import Part
from pymc_slm.model.terms.base import Term
from pymc_slm.model.terms.rows import Rows, indicator, with_rows


class Component(NamedTuple):
    """One field of the sum: `sigma` times the product of its `margins`, whose own sigma is 1."""

    sigma: Value
    margins: tuple[Part, ...]
    suffix: str  # of its variable's name, where it is one of several

    @classmethod
    def of(cls, sigma: Value, parts: Sequence[Part]) -> Component:
        for part in parts:
            if not (isinstance(part.sigma, float) and part.sigma == 1):
                sigma = sigma * part.sigma
        margins = tuple(part._replace(sigma=1.0) for part in parts)
        return cls(sigma, margins, "".join(part.suffix for part in parts))


class Random(Term):
    """On the rows of another table it may have more levels, and `fitted` is then the original."""

    fitted: Self | None

    @property
    @abstractmethod
    def name(self) -> str:
        """That of its variable."""

    @property
    @abstractmethod
    def sizes(self) -> tuple[int, ...]:
        """The number of levels on each axis of its values."""

    @property
    @abstractmethod
    def kept(self) -> tuple[np.ndarray, ...]:
        """On each axis, where the fitted levels are among its own."""

    @property
    def sources(self) -> tuple[np.ndarray | None, ...]:
        """On each axis, which fitted levels those are. None stands for all."""
        return (None,)

    def at(self, rows: slice) -> Self:
        """For some of its rows, with all of its levels."""
        raise NotImplementedError

    @abstractmethod
    def components(self, values: Values) -> list[Component]:
        """Given its parameters."""

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.name,)

    def restored(self, fitted: Self, places: np.ndarray, rows: Rows) -> sparse.csr_array:
        if self.fitted is None:
            return super().restored(fitted, places, rows)
        cells = np.ravel_multi_index(np.ix_(*self.kept), self.sizes).ravel()
        pairs = zip(self.sources, fitted.sizes, strict=True)
        axes = [np.arange(size) if own is None else own for own, size in pairs]
        before = fitted.projector[:, np.ravel_multi_index(np.ix_(*axes), fitted.sizes).ravel()]
        widened = before @ indicator(cells, int(np.prod(self.sizes)))
        return with_rows(self.projector, widened, places)
