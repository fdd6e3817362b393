"""matern(x, y) with a value at each distinct place, and no mesh."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from pymc_slm.model.terms.base import Call, Source
from pymc_slm.model.terms.effect import Effect
from pymc_slm.model.terms.group import Group
from pymc_slm.model.terms.matern import MaternTerm, with_places
from pymc_slm.model.terms.rows import first_levels, indicator
from pymc_slm.numerics.fields import SiteField, Surface


@dataclass(frozen=True, eq=False)
class SiteTerm(MaternTerm):
    """With `by` it stands for its product with that iid(), and has only the pairs that occur."""

    field: SiteField
    by: Group | None = None
    alone: Self | None = None  # the other factor of that product

    suffix = "site"

    @classmethod
    def of(
        cls, call: Call, field: Surface, points: np.ndarray, labels: pd.Index, is_given: bool
    ) -> Self:
        assert isinstance(field, SiteField)
        index = with_places(field.points, field.frame.inward(field.plane.space(points)))[1]
        return cls(call, np.arange(field.n), indicator(index, field.n), field, points, is_given)

    def pairs(self, by: Group) -> np.ndarray:
        """A number for each row's site and group."""
        return first_levels(by.matrix).astype(np.int64) * self.field.n + first_levels(self.matrix)

    def within(self, by: Group, others: Sequence[np.ndarray] = ()) -> Self:
        """It has the `pairs` of any other tables too."""
        keys = np.unique(np.concatenate([own := self.pairs(by), *others]))
        index = np.searchsorted(keys, own)
        group, site = np.divmod(keys, self.field.n)
        field, matrix = self.field.on(self.field.points[site], group), indicator(index, len(keys))
        return replace(
            self, levels=np.arange(len(keys)), matrix=matrix, field=field, by=by, alone=self
        )

    @property
    def dim(self) -> str:
        return super().dim if self.by is None else f"{self.name}_{self.by.name}_{self.suffix}"

    def for_rows(self, source: Source) -> Self:
        points, labels = self._located(source)
        self._check_distance(points, labels, self.field.typical)
        by = self.by and self.by.for_rows(source)
        return self.at_places(points, first_levels(by.matrix) if by else np.zeros(len(points)))

    def at_places(self, points: np.ndarray, group: np.ndarray) -> Self:
        """For rows at these points of the plane, and at these positions among the groups."""
        field = self.field
        rows = np.column_stack([group, field.frame.inward(field.plane.space(points))])
        sites, index = with_places(np.column_stack([field.group, field.points]), rows)
        term = replace(self.on(np.arange(len(sites)), index, self.levels), points=points)
        if len(sites) == field.n:
            return term
        return replace(term, field=field.on(sites[:, 1:], sites[:, 0].astype(np.int64)))

    @property
    def settings(self) -> np.ndarray:
        # Scaled so that one step of the sites' rounding does not make another model.
        return self.field.diagonal * (1 + self.field.points.ravel() / 1000)


def nested(factors: Sequence[Effect], *others: Sequence[Effect]) -> Sequence[Effect]:
    """The factors of a product, where independent fields need only their own sites.

    `others` are the same factors on other tables, whose sites it must have too.
    """
    for at, (own, other) in enumerate(zip(factors, factors[::-1], strict=True)):
        if isinstance(own, SiteTerm) and type(other) is Group:
            return [own.within(other, [each[at].pairs(each[1 - at]) for each in others])]  # type: ignore[attr-defined]
    return factors
