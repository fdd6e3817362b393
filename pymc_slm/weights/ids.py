"""Area ids, and matching them across the ways in which tables spell them."""

import re
from collections.abc import Collection, Hashable
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from pymc_slm.common import show

ABSENT = -1
AMBIGUOUS = -2

# A list, an array, an index or a column of any library.
type Labels = Collection[Hashable]


class IdTable(Protocol):
    """A pandas, polars or Arrow table, or a dict of columns."""

    def __getitem__(self, name: str, /) -> Labels: ...


# The names that columns of ids usually have.
ID_LIKE = re.compile(r"(?i)^(index|level_0|unnamed: 0|area|region)$|^id|id$|code|fips")


def as_labels(values: Any) -> pd.Index:
    """A flat index of the values, in which whole numbers are int64 whatever held them."""
    if isinstance(values, str | bytes | set | frozenset) or not hasattr(values, "__len__"):
        raise TypeError(f"Ids must be a sequence, one for each area, not {type(values).__name__}.")
    if getattr(values, "ndim", 1) != 1:
        raise ValueError(f"Ids must be one-dimensional, not of shape {values.shape}.")
    if isinstance(values, pd.MultiIndex):
        return values.to_flat_index()
    if not isinstance(values, pd.Index | pd.Series) and hasattr(values, "to_numpy"):
        values = values.to_numpy()
    labels = pd.Index(values, tupleize_cols=False)
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(np.asarray(labels), name=labels.name, tupleize_cols=False)
    if labels.dtype == object:
        labels = labels.infer_objects()
    if labels.dtype.kind in "iuf" and labels.dtype != np.int64 and not labels.hasnans:
        numbers = labels.to_numpy()
        if _are_whole(numbers):
            return pd.Index(numbers.astype(np.int64), name=labels.name)
    return labels


def _are_whole(numbers: np.ndarray) -> bool:
    if numbers.dtype.kind != "f":
        return bool(numbers.max(initial=0) < 2**63)
    return bool(np.all(_are_exact(numbers) & (numbers == np.rint(numbers))))


def _are_exact(floats: np.ndarray) -> np.ndarray:
    """A float past this size has lost the last digits of its code, and could name another area."""
    return np.abs(floats) < 2.0 ** (np.finfo(floats.dtype).nmant + 1)


def make_ids(values: Labels, n: int | None = None) -> pd.Index:
    """A private copy of the values, checked to be fit for naming `n` areas."""
    ids = as_labels(values)
    if n is not None and len(ids) != n:
        raise ValueError(f"There are {len(ids):,} ids for {n:,} areas. Give one for each area.")
    _refuse_missing(ids)
    if ids.dtype == np.int64:
        numbers = ids.to_numpy(copy=True)
        numbers.flags.writeable = False
        ids = pd.Index(numbers, name=ids.name, copy=False)
    else:
        ids = (ids.astype("str") if ids.inferred_type == "string" else ids).copy(deep=True)
    _refuse_repeats(ids)
    return ids


def _refuse_repeats(ids: pd.Index) -> None:
    if not ids.is_unique:
        repeated = ids[ids.duplicated()].unique()
        raise ValueError(f"Duplicate ids: {show(repeated)}. Each area needs an id of its own.")


def first_number(ids: pd.Index) -> int | None:
    """0 or 1 if these unique ids merely number the areas from there, in any order."""
    if ids.dtype != np.int64:
        return None
    low, high = int(ids.min()), int(ids.max())
    return low if low in (0, 1) and high - low == len(ids) - 1 else None


def _refuse_missing(labels: pd.Index) -> None:
    if labels.hasnans:
        rows = np.flatnonzero(labels.isna())
        raise ValueError(f"The id is missing at positions {show(rows)}. Fill in every id.")


def _plain_spelling(labels: pd.Index) -> pd.Index:
    """Text in which 1001, 1001.0, "1001" and " 01001" are the same."""
    text = labels.astype("str")
    if labels.dtype == np.int64:
        return text
    return text.str.strip().str.replace(r"^0*([0-9]+)(?:\.0*)?$", r"\1", regex=True)


class IdLookup:
    """Finds labels among unique ids."""

    def __init__(self, ids: pd.Index) -> None:
        self.ids = ids

    @cached_property
    def span(self) -> tuple[int, int] | None:
        """The least and the greatest id, if the ids are integers."""
        return (self.ids.min(), self.ids.max()) if self.ids.dtype == np.int64 else None

    @cached_property
    def _by_spelling(self) -> tuple[pd.Index, np.ndarray]:
        spelling = _plain_spelling(self.ids)
        positions = np.where(spelling.duplicated(keep=False), AMBIGUOUS, np.arange(len(spelling)))
        first = ~spelling.duplicated()
        return spelling[first], np.append(positions[first], ABSENT)

    def find(self, labels: pd.Index) -> np.ndarray:
        """The position of each label, or ABSENT, or AMBIGUOUS."""
        kinds = labels.dtype.kind + self.ids.dtype.kind
        if "f" in kinds and kinds != "ff":
            positions = self._find_spelling(labels)  # pandas would round integers to compare them
            if kinds[0] == "f":
                positions[~_are_exact(labels.to_numpy(na_value=np.nan))] = ABSENT
            return positions
        positions = self.ids.get_indexer(labels)
        rest = positions == ABSENT
        if kinds != "ii" and rest.any():
            positions[rest] = self._find_spelling(labels[rest])
        return positions

    def _find_spelling(self, labels: pd.Index) -> np.ndarray:
        spelling, positions = self._by_spelling
        return positions[spelling.get_indexer(_plain_spelling(labels))]


def match_ids(labels: Labels, ids: Labels) -> np.ndarray:
    """The position in `ids` of each label. Labels may repeat.

    1001, 1001.0, "1001" and "01001" match each other wherever that is unambiguous. A label that is
    missing, unknown or ambiguous is an error that names it.

    >>> match_ids(["01003", "01001"], [1001, 1003])
    array([1, 0])
    """
    sought, ids = as_labels(labels), as_labels(ids)
    _refuse_missing(sought)
    _refuse_repeats(ids)
    positions = IdLookup(ids).find(sought)
    if (positions == AMBIGUOUS).any():
        raise ValueError(
            f"The ids {show(sought[positions == AMBIGUOUS].unique())} are ambiguous: each fits "
            "several of W's ids, which differ only in padding. Give them as text, as W spells them."
        )
    if (positions == ABSENT).any():
        raise ValueError(_describe_absent(sought, ids, positions))
    if sought.dtype.kind not in "iuf":
        first = ~sought.duplicated()
        if (clash := pd.Index(positions[first]).duplicated(keep=False)).any():
            raise ValueError(
                f"The ids {show(sought[first][clash])} are ambiguous: different spellings fit the "
                "same area of W. Spell each area's id in one way."
            )
    return positions


def _describe_absent(labels: pd.Index, ids: pd.Index, positions: np.ndarray) -> str:
    message = f"These ids are not in W: {show(labels[positions == ABSENT].unique())}."
    if len(unused := ids.delete(positions[positions >= 0])):
        message += f" W's ids without a match are {show(unused)}."
    if labels.dtype.kind == "f":
        return f"{message} Floats lose the digits of long codes: read the ids as integers or text."
    if labels.is_unique and {first_number(labels), first_number(ids)} == {0, 1}:
        return f"{message} One counts from 0 and the other from 1: shift one of them."
    return f"{message} Correct or leave out those ids, or build W with ids= of all areas."
