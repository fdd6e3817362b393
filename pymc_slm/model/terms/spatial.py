"""icar(g), bym2(g) and leroux(g): a CAR field on a map, whose ids are in the column g."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from pymc_slm.common import Value
from pymc_slm.model.columns.cleaning import whole_as_integers
from pymc_slm.model.distributions.generic import Part
from pymc_slm.model.priors.parameters import Parameter, Share
from pymc_slm.model.terms import areal
from pymc_slm.model.terms.base import Call, Source
from pymc_slm.model.terms.effect import Effect, argument
from pymc_slm.model.terms.rows import Rows, indicator
from pymc_slm.weights import Weights, match_ids
from pymc_slm.weights.checksum import probe
from pymc_slm.weights.ids import as_labels


class _ScaledIntrinsic(areal.Intrinsic):
    scaled = True


@dataclass(frozen=True, eq=False)
class Spatial(Effect):
    """Every area of the map has a value, whether or not it has a row."""

    W: Weights

    takes_labels, is_spatial = True, True
    field_type: ClassVar[type[areal.Areal]] = _ScaledIntrinsic

    @classmethod
    def read(cls, call: Call, source: Source) -> Self:
        if len(call.arguments) != 1 or set(call.keywords) - {"W"}:
            raise ValueError(
                f"Cannot read {call.text}. Write {call.function}(id), or on another map "
                f"{call.function}(id, W=name)."
            )
        W = source.map_of(call)
        if not W.links.nnz:
            raise ValueError(
                f"The map of {call.text} has no links. Write iid({call.arguments[0]})."
            )
        return cls(call, np.array(W.ids), indicator(_areas(call, source, W), W.n), W)

    def for_rows(self, source: Source) -> Self:
        W = source.map_of(self.call)
        if W is not self.W:
            W = _extended(self.W, W, self.text)
        term = self.on(np.array(W.ids), _areas(self.call, source, W), np.arange(self.W.n))
        return replace(term, W=W)

    @cached_property
    def _areal(self) -> areal.Areal:
        return self.field_type(Rows.of(self.W))

    def shape_parameters(self, names: Sequence[str]) -> tuple[Parameter, ...]:
        return tuple(Share(name, splits_variance=self.shape_names == ("phi",)) for name in names)

    def unit_parts(self, shape: Sequence[Value]) -> Sequence[Part]:
        return self._areal.parts({"sigma": 1.0, **dict(zip(self.shape_names, shape, strict=True))})

    @property
    def settings(self) -> np.ndarray:
        return self.W.sparse @ probe(self.W.n)


class BYM2Term(Spatial):
    field_type, shape_names = areal.BYM2Kind, ("phi",)


class LerouxTerm(Spatial):
    field_type, shape_names = areal.LerouxKind, ("lam",)


def _areas(call: Call, source: Source, W: Weights) -> np.ndarray:
    labels = as_labels(np.asarray(whole_as_integers(argument(call, source))))
    try:
        return match_ids(labels, W.ids)
    except ValueError as error:
        raise ValueError(f"{call.text} has ids that are not on its map. {error}") from None


def _extended(old: Weights, new: Weights, text: str) -> Weights:
    """`new` with the fitted areas first, in their order."""
    try:
        places = match_ids(old.ids, new.ids)
    except ValueError as error:
        raise ValueError(f"W must hold every area that {text} was fitted on. {error}") from None
    if new.n == old.n:
        if abs(new.symmetric_links()[places][:, places] - old.symmetric_links()).max() > 1e-9:
            raise ValueError(f"W has other links than {text} was fitted with. Fit the model again.")
        return old
    return new.subset(new.ids[np.append(places, np.setdiff1d(np.arange(new.n), places))])
