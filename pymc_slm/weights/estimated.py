"""Weights that depend on parameters of the model, which are their settings."""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_slm.common import Value
from pymc_slm.linalg import LogDet
from pymc_slm.linalg.refilled import Refilled, SharedPattern
from pymc_slm.weights.core import Weights
from pymc_slm.weights.ids import Labels
from pymc_slm.weights.links import freeze
from pymc_slm.weights.schemes import Coefficients, Scheme
from pymc_slm.weights.stacked import Stacked

_MOST_KEPT = 50_000  # log-determinants


def refuse_estimated(what: str = "This") -> NoReturn:
    raise ValueError(
        f"{what} needs one fixed matrix, and a Blend or a Decay is estimated. Pass the weights at "
        "settings of your choice, as in blend.at([0.7, 0.3]) or decay.at(2.0)."
    )


class _Unsettled:
    """What holds of log|I - rho W| whatever the settings, since no row sums to more than one."""

    radius, bounds, is_costly = 1.0, (-1.0, 1.0), False

    def contains(self, low: float, high: float) -> bool:
        return max(abs(low), abs(high)) <= 1 + 1e-9

    def __call__(self, *arguments: object) -> NoReturn:
        refuse_estimated()

    slope = total = rough = expression = __call__
    filter = property(__call__)


class Estimated(Weights):
    """`sparse` is the matrix at typical settings, and serves only to scale priors and to start.

    Whatever would take it for the matrix itself is refused.
    """

    scheme: Scheme

    def _begin(self, scheme: Scheme, pattern: sparse.csr_array, ids: pd.Index) -> None:
        vars(self).update(scheme=scheme, _shared=SharedPattern(freeze(pattern)), _known={})
        self._fill(self._pattern.matrix(self.entries(scheme.typical)), ids, "raw")
        vars(self).update(_style="row")

    @property
    def _pattern(self) -> SharedPattern:
        return vars(self)["_shared"]

    def entries(self, settings: np.ndarray) -> np.ndarray:
        """On the pattern of `sparse`."""
        raise NotImplementedError

    def at(self, value: Any) -> "Weights | Bound":
        """The weights at these shares, or at this decay.

        Numbers give plain `Weights`. A variable of a model gives what `SpatialLag` takes as `W`.
        """
        if hasattr(value, "owner"):
            return Bound(self, value)
        if isinstance(value, dict | pd.Series):
            value = [value[label] for label in getattr(self.scheme, "labels", value.keys())]
        self.scheme.check(settings := np.asarray(value, dtype=float))
        return Weights(self._pattern.matrix(self.entries(settings.ravel())), self.ids, "row")

    def settled(self, settings: Sequence[float] | np.ndarray) -> Weights:
        """As `at`, but with no checks, and with no new analysis of the pattern."""
        filter = Refilled(self._pattern, self.entries(np.asarray(settings, dtype=float)))
        weights = self._like(filter.matrix)
        vars(weights).update(_style="row", curve=LogDet(filter))
        return weights

    def _like(self, matrix: sparse.csr_array) -> Weights:
        weights = Weights.__new__(Weights)
        vars(weights).update(_links=matrix, _sparse=matrix, _ids=self._ids, _style="raw")
        return weights

    @cached_property
    def _expansion(self) -> tuple[Coefficients, tuple[Weights, ...]]:
        coefficients, table = self.scheme.expand(self.entries)
        return coefficients, tuple(self._like(self._pattern.matrix(row)) for row in table)

    @property
    def changes(self) -> tuple[Weights, ...]:
        """The matrix is `sparse`, plus these times their `coefficients`."""
        return self._expansion[1]

    def coefficients(self, settings: Sequence[Value]) -> list[Value]:
        """For numbers, for draws, or for variables of a model."""
        return self._expansion[0](settings)

    @property
    def has_steady_sums(self) -> bool:
        """False if an area is an island in only some of a blend's matrices."""
        return all(abs(change.sparse.sum(axis=1)).max() < 1e-9 for change in self.changes)

    def log_determinant(self, rho: float, settings: Sequence[float]) -> float:
        """Exactly. A grid asks for the same one at each sigma, so they are kept."""
        if not (abs(rho) < 1 and np.isfinite(settings).all()):
            return -np.inf
        known, key = vars(self)["_known"], (rho, *settings)
        if (found := known.get(key)) is None:
            if len(known) > _MOST_KEPT:
                known.clear()
            try:
                found = self._pattern.logdet(self.entries(np.array(settings)), rho)
            except np.linalg.LinAlgError:  # on a pole, to rounding
                found = -np.inf
            known[key] = found
        return found

    @property
    def seconds(self) -> float:
        """Of one log-determinant, roughly."""
        return self._pattern.seconds + 2e-8 * self._sparse.nnz

    @cached_property
    def digest(self) -> str:
        parts = super().digest, self.scheme, self.entries(self.scheme.unusual).tobytes().hex()
        return hashlib.sha256(str(parts).encode()).hexdigest()

    @cached_property
    def curve(self) -> LogDet:
        return _Unsettled()  # type: ignore[return-value]

    @property
    def links(self) -> sparse.csr_array:
        refuse_estimated()

    def symmetric_links(self) -> sparse.csr_array:
        refuse_estimated("A CAR field")

    def _refuse(self, *arguments: object, **named: object) -> NoReturn:
        refuse_estimated()

    fixed = lag = logdet = higher_order = symmetrize = write = _refuse


class Bound(NamedTuple):
    """Estimated weights, at a variable of a model."""

    weights: Estimated
    value: Value

    def lag(self, x: Value, id: Labels | bool | None = None) -> Value:
        """W x as a tensor, for an array or a tensor whose rows are in the order of W."""
        W, x = self.weights, x if hasattr(x, "owner") else np.asarray(x, dtype=float)
        settings = [*W.scheme.split("", self.value).values()]
        pairs = zip(W.coefficients(settings), W.changes, strict=True)
        usual: Value = Weights.lag(W, x, id)
        return sum((each * change.lag(x, id) for each, change in pairs), usual)


class StackedEstimated(Estimated, Stacked):
    """A panel's, whose periods share their settings."""

    def __init__(self, blocks: Sequence[tuple[Weights, np.ndarray]]) -> None:
        Stacked.__init__(self, blocks)
        scheme = self._parts[0][0].scheme
        vars(self).update(scheme=scheme, _shared=SharedPattern(self._sparse))

    @property
    def _parts(self) -> list[tuple[Estimated, np.ndarray]]:
        return self.distinct  # type: ignore[return-value]

    def entries(self, settings: np.ndarray) -> np.ndarray:
        return self.settled(settings).sparse.data

    def settled(self, settings: Sequence[float] | np.ndarray) -> Stacked:
        parts = ((W.settled(settings), places) for W, places in self._parts)
        return Stacked([(W, own) for W, places in parts for own in places.T])

    def log_determinant(self, rho: float, settings: Sequence[float]) -> float:
        return sum(len(own.T) * W.log_determinant(rho, settings) for W, own in self._parts)

    @property
    def seconds(self) -> float:
        return sum(W.seconds for W, _ in self._parts)

    def __reduce__(self) -> tuple:
        return StackedEstimated, (self.blocks,)


def stacked(blocks: Sequence[tuple[Weights, np.ndarray]]) -> Stacked:
    """The weights of a panel, whether they are estimated or not."""
    schemes = {W.scheme if isinstance(W, Estimated) else None for W, _ in blocks}
    if len(schemes) > 1:
        raise ValueError(
            "The periods share the settings of estimated weights. Give every period a Blend with "
            "the same names, or a Decay with the same function and upper=."
        )
    return Stacked(blocks) if None in schemes else StackedEstimated(blocks)
