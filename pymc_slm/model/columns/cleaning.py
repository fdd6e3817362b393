"""Tables of any library as pandas, and their columns as plain numbers or labels."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_slm.common import PerRow, Table, show, warn
from pymc_slm.files.floats import as_typed, is_float32

# Floats, with NaN where missing, or labels: a `pd.Categorical` or an array of dates.
type Column = Any

_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_LOOKS_NUMERIC = re.compile(r"[-+−<>$€£(\s]*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?[%€)\s]*")
_INVISIBLE = re.compile("[\u200b\ufeff]")  # zero-width spaces, which spreadsheets keep
_MOST_LEVELS = 100  # of a text column that nobody declared a factor


def as_table(data: Table) -> pd.DataFrame:
    """A pandas table that later changes to `data` do not reach."""
    if isinstance(data, pd.DataFrame):
        # From pandas 3 on, a shallow copy is copied on write.
        table = pd.DataFrame(data).copy(deep=int(pd.__version__.split(".")[0]) < 3)
    elif type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        table = pd.DataFrame({s.name: _from_polars(s) for s in data.lazy().collect()})
    elif isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        table = pd.DataFrame(dict(data) if isinstance(data, Mapping) else data, copy=True)
    elif hasattr(data, "to_pandas") and isinstance(converted := data.to_pandas(), pd.DataFrame):
        table = converted
    else:
        raise TypeError(
            "data must be a pandas, polars, GeoPandas or Arrow table, or a dict of columns, "
            f"not {type(data).__name__}."
        )
    if len(table) == 0:
        raise ValueError("The table has no rows.")
    if table.columns.inferred_type != "string":
        table.columns = pd.Index([str(name) for name in table.columns])
    return table


def _from_polars(series: Column) -> Column:
    # Column by column, because polars' own conversion needs pyarrow.
    kind = type(series.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(series.to_list(), series.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(series.to_list())
    if kind in ("Int128", "UInt128"):  # NumPy has no such types
        return np.array(series.to_list(), dtype=object)
    values = series.to_numpy()
    if zone := getattr(series.dtype, "time_zone", None):  # which NumPy has turned into UTC
        return pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(zone).array
    return values if values.ndim == 1 else list(values)


def read_column(table: pd.DataFrame, name: str, as_labels: bool = False) -> Column:
    """A column as floats (NaN where missing) or as a `pd.Categorical`.

    `as_labels` says that the formula only ever treats its values as names, as in `C(zip)`.
    """
    column = table[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The table has several columns called {name!r}. Rename all but one.")
    return clean(column, name, as_labels)


def clean(column: pd.Series, name: str, as_labels: bool = False) -> Column:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _declared_factor(column.array, name, as_labels)
    if hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type"):  # an Arrow dictionary
        factor = column.array.__arrow_array__().to_pandas()
        return _declared_factor(factor.array, name, as_labels)
    if dtype.kind in "iu" and as_labels and not column.hasnans:
        codes = column.to_numpy()
        if np.abs(codes).max() > 2**53:  # distinct codes would merge as floats
            return pd.Categorical(codes)
    if is_float32(dtype):
        return as_typed(column.to_numpy(dtype=np.float32, na_value=np.nan))
    if dtype.kind in "fiub":  # floats, so that powers cannot overflow
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if (dtype.kind in "Mm" or dtype.name == "geometry") and as_labels:
        return column.array
    if not as_labels and (years := as_years(column)) is not None:
        return years
    if dtype.kind in "Mmc" or dtype.name == "geometry":
        raise _unusable(name, dtype)
    try:
        codes, levels = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise _unusable(name, dtype) from None
    levels = np.asarray(levels, dtype=object)
    content = pd.api.types.infer_dtype(levels, skipna=True)
    if content == "integer" and as_labels and np.abs(levels).max() > 2**53:
        return pd.Categorical.from_codes(codes, levels).reorder_categories(np.sort(levels))
    if content in _NUMERIC:
        return np.append(levels.astype(float), np.nan)[codes]
    if not as_labels:
        if content not in ("string", "mixed", "mixed-integer"):
            raise _unusable(name, content)
        _refuse_false_factor(name, levels, len(column))
    # Sorted as text, since a column may mix types; blank cells are missing.
    text = np.array([*_respelt(name, [str(level) for level in levels]), ""], dtype=object)
    named = np.array([bool(level.strip()) for level in text])
    kept, place = np.unique(text[named], return_inverse=True)
    recode = np.full(len(text), -1)
    recode[named] = place
    return pd.Categorical.from_codes(recode[codes], kept)


def as_years(column: pd.Series) -> np.ndarray | None:
    """Annual periods, and dates that are all the start of a year, as pandas reads Stata's years."""
    is_annual = column.dtype.name.startswith("period[Y")
    if not is_annual and column.dtype.kind != "M":
        return None
    known = pd.Index(column.dropna().unique().tolist())
    if not is_annual and not all(day.is_year_start and day == day.normalize() for day in known):
        return None
    return np.where(column.isna(), np.nan, column.dt.year.to_numpy(float, na_value=np.nan))


def _respelt(name: str, labels: list[str]) -> list[str]:
    """The labels, with one spelling for those that look the same, as "n" and "n " do."""

    def look(label: str) -> str:
        return " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFC", label)).split())

    looks = {label: look(label) for label in labels}
    counts = Counter(looks.values())
    if twins := sorted(
        (label for label, seen in looks.items() if seen and counts[seen] > 1), key=look
    ):
        warn(
            f"Column {name!r} has labels that differ only in spaces or invisible signs "
            f"({', '.join(map(repr, twins[:6]))}). Each such set is taken as one level. To say so "
            f"yourself, use data[{name!r}].str.strip()."
        )
    cases = Counter(seen.casefold() for seen in counts)
    if twins := sorted((seen for seen in counts if cases[seen.casefold()] > 1), key=str.casefold):
        warn(
            f"Column {name!r} has labels that differ only in case ({show(twins)}), and they stay "
            f"separate levels. If they are the same, use data[{name!r}].str.lower()."
        )
    return [looks[label] if counts[looks[label]] > 1 else label for label in labels]


def whole_as_integers(values: Column) -> Column:
    """Floats that are all whole as integers, so that a level reads 1993 and not 1993.0."""
    if getattr(values, "dtype", None) != np.float64:
        return values
    whole = (np.abs(values) < 2**62).all() and (values == np.round(values)).all()
    return values.astype(np.int64) if whole else values


def _unusable(name: str, content: object) -> TypeError:
    return TypeError(
        f"Column {name!r} holds {content} values, which are neither numbers nor labels. Make "
        f"numbers of them (such as days since a start), or write C({name}) for a factor."
    )


def _declared_factor(factor: pd.Categorical, name: str, as_labels: bool) -> pd.Categorical:
    factor = factor.remove_unused_categories()
    if factor.categories.inferred_type == "string":
        recode, merged = pd.factorize(
            np.array(_respelt(name, list(factor.categories)), dtype=object)
        )
        if len(merged) < len(recode):
            factor = pd.Categorical.from_codes(np.append(recode, -1)[factor.codes], merged)
    if not as_labels and len(factor.categories) > min(_MOST_LEVELS, max(20, len(factor) // 2)):
        _refuse_false_factor(name, np.asarray(factor.categories, dtype=object), len(factor))
    return factor


def _refuse_false_factor(name: str, levels: np.ndarray, rows: int) -> None:
    text = [str(level) for level in levels[:1000] if str(level).strip()]
    numbers = [level for level in text if _LOOKS_NUMERIC.fullmatch(level)]
    if numbers and 2 * len(numbers) >= len(text):
        others = [level for level in text if not _LOOKS_NUMERIC.fullmatch(level)]
        remedy = f"pd.to_numeric(data[{name!r}])"
        if any("," in level for level in numbers):
            remedy = "read_csv(..., decimal=',') for decimal commas, or thousands=','"
        raise ValueError(
            f"Column {name!r} holds numbers stored as text or as categories ({show(numbers, 3)})"
            + (f", beside other entries ({show(others, 3)})" if others else "")
            + f". If they are quantities, convert them: {remedy}. If they are codes, write "
            f"C({name}) in the formula."
        )
    if len(levels) > min(_MOST_LEVELS, max(20, rows // 2)):
        raise ValueError(
            f"Column {name!r} has {len(levels):,} different labels ({show(levels, 3)}), and each "
            f"would get a coefficient. Write C({name}) if you mean that, fe({name}) to absorb "
            f"them, or iid({name}) to pool them."
        )


def as_numbers(values: PerRow, table: pd.DataFrame, name: str) -> np.ndarray:
    """A per-row argument that is a number or an array, as one float for each row."""
    index = getattr(values, "index", None)
    if (
        isinstance(index, pd.Index)
        and len(index) == len(table)
        and not index.equals(table.index)
        and index.isin(table.index).all()
    ):
        raise ValueError(
            f"{name} is a Series whose index is the table's in another order. Put it in the "
            "table and pass the column's name, or pass .to_numpy() if its order is right."
        )
    if np.ndim(values) == 0:
        values = np.full(len(table), values)
    if np.shape(values) != (len(table),):
        raise ValueError(
            f"{name} has shape {np.shape(values)}, but the table has {len(table)} rows. Pass one "
            "value for each row, or a column's name."
        )
    if not isinstance(values, pd.Series | np.ndarray):
        values = np.asarray(values)
    numbers = clean(pd.Series(values), name, as_labels=False)
    if not isinstance(numbers, np.ndarray):
        raise TypeError(
            f"{name} must be numbers, not labels such as {show(numbers.categories, 3)}."
        )
    return numbers
