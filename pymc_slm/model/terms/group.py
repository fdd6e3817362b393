"""iid(g): a Normal effect for each group."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd

from pymc_slm.common import Value, show
from pymc_slm.model.columns.cleaning import whole_as_integers
from pymc_slm.model.columns.codes import as_levels
from pymc_slm.model.distributions.generic import Part
from pymc_slm.model.terms.base import Call, Source
from pymc_slm.model.terms.effect import Effect, argument, require_levels
from pymc_slm.model.terms.rows import indicator
from pymc_slm.numerics import fields


class Group(Effect):
    takes_labels = True

    @classmethod
    def read(cls, call: Call, source: Source) -> Self:
        call.options(f"{call.function}(group)")
        groups = _groups(call, source)
        levels = require_levels(call, np.array(groups.categories), 2)
        return cls(call, levels, indicator(groups.codes.astype(np.intp), len(levels)))

    def for_rows(self, source: Source) -> Self:
        groups, known = pd.Index(np.asarray(_groups(self.call, source))), pd.Index(self.levels)
        new = groups[known.get_indexer(groups) < 0].unique()
        if len(new) and self.absorbs_level:
            raise ValueError(
                f"{self.text} was not fitted at {show(new)}, and a fixed effect says nothing of a "
                f"new level. For that, write iid({self.call.arguments[0]})."
            )
        if len(new) and _content(new) != _content(known):
            raise TypeError(
                f"{self.text} was fitted to {_content(known)} ({show(known, 3)}), and the new "
                f"table has {_content(new)} ({show(new, 3)}). Give the column the same type."
            )
        if len(new) and _content(known) == "text":
            fitted, own = (each.astype(str).str.strip().str.casefold() for each in (known, new))
            if fitted.is_unique and (twins := own.isin(fitted)).any():
                raise ValueError(
                    f"{self.text} was fitted at {show(known[fitted.isin(own)], 3)}, and the new "
                    f"table has {show(new[twins], 3)}, which differ only in case or spaces. Spell "
                    "them as in the fit, or if they are new groups give them other names."
                )
        levels = known.append(new) if len(new) else known
        return self.on(np.array(levels), levels.get_indexer(groups), np.arange(len(known)))

    def unit_parts(self, shape: Sequence[Value]) -> Sequence[Part]:
        return [Part(fields.independent(len(self.levels)), 1.0)]


def _content(labels: pd.Index) -> str:
    kind = pd.Index(labels.tolist()).dtype.kind
    return "numbers" if kind in "iufb" else "dates" if kind == "M" else "text"


def _groups(call: Call, source: Source) -> pd.Categorical:
    named = source._replace(values=lambda code: as_levels(source.values(code)))
    return pd.Categorical(whole_as_integers(argument(call, named)))
