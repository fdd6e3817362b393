"""Labels in comparisons: text that spells times compares as those times."""

import operator
from collections.abc import Callable
from datetime import date
from functools import partialmethod
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_slm.common import show
from pymc_slm.model.columns.dates import read_dates

_OFFSET = r"(:\d\d(?:\.\d+)?)(?:Z|[-+]\d\d:?\d\d)$"


class Labelled(pd.Series):
    """A categorical column. Whatever is computed from it is a plain Series."""

    @property
    def dt(self) -> Any:
        """Of the local times, which one column of dates could not hold with several offsets."""
        dates = read_dates(_without_offsets(self.array.categories.astype(str)), "dates")
        if dates is None:
            return pd.Series(self.array).dt
        return pd.Series(dates.starts.take(self.array.codes, fill_value=pd.NaT), self.index).dt

    def _compare(self, holds: Callable, other: Any) -> pd.Series:
        plain, own = pd.Series(self.array, self.index), self.array.categories
        is_equality = holds in (operator.eq, operator.ne)
        is_listed = np.isscalar(other) and other in own
        if is_listed and (is_equality or self.array.ordered):
            return holds(plain, other)
        if own.dtype.kind in "iuf" and isinstance(other, Real):
            return holds(plain.astype(float), other)
        is_time = isinstance(other, str | date | Labelled)
        theirs = pd.Categorical(other if isinstance(other, Labelled) else [str(other)])
        if is_time and (times := _times(own, theirs.categories)) is not None:
            left, right = times[0][self.array.codes], times[1][theirs.codes]
            return pd.Series(holds(left, right), self.index)
        if is_equality or (self.array.ordered and not np.isscalar(other)):
            return holds(plain, other)
        raise ValueError(
            f"there is no telling whether the labels {show(own, 3)} come before or after "
            f"{show(theirs.categories, 3)}. Write times in one way on both sides, or list the "
            "labels that you mean, as in x.isin(['a', 'b'])"
        )

    __lt__, __le__ = partialmethod(_compare, operator.lt), partialmethod(_compare, operator.le)
    __gt__, __ge__ = partialmethod(_compare, operator.gt), partialmethod(_compare, operator.ge)
    __eq__ = partialmethod(_compare, operator.eq)  # type: ignore[assignment]
    __ne__ = partialmethod(_compare, operator.ne)  # type: ignore[assignment]


def _without_offsets(text: pd.Index) -> pd.Index:
    return text.str.replace(_OFFSET, r"\1", regex=True)


def _times(*sides: pd.Index) -> list[np.ndarray] | None:
    """Of each side's labels, read together. Unless all have offsets, they are local times."""
    texts = [side.astype(str) for side in sides]
    if not all(text.str.fullmatch(f".*{_OFFSET}").all() for text in texts):
        texts = [*map(_without_offsets, texts)]
    both = texts[0].append(texts[1]).unique()
    dates, alone = read_dates(both), read_dates(texts[0].unique())
    if dates is None or (alone and alone.form == "fiscal years" != dates.form):
        return None
    starts = dates.starts.tz_localize(None).to_numpy()
    return [starts[both.get_indexer(text)] for text in texts]
