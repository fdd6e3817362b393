"""Evaluation of a formula's Python expressions on a table."""

import builtins
import copy
import difflib
import re
import sys
import unicodedata
from collections import ChainMap
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from types import FrameType

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, C
from formulaic.utils.stateful_transforms import stateful_eval

from pymc_slm.common import show
from pymc_slm.model.columns.cleaning import Column, as_years, read_column, whole_as_integers
from pymc_slm.model.columns.codes import VALUE_LABELS, Coded, as_levels
from pymc_slm.model.columns.ordering import Labelled
from pymc_slm.model.families.response import rows_of
from pymc_slm.model.formula.between import NAME as BETWEEN
from pymc_slm.model.formula.between import Between
from pymc_slm.model.formula.comparisons import check_comparison, constants_compared, values_compared
from pymc_slm.model.formula.shifts import on_columns, shift_of, shifted
from pymc_slm.model.formula.syntax import alias, names_in, with_aliases, with_backticks
from pymc_slm.model.terms import TERMS

# The functions and constants that a formula takes from its caller.
type Context = Mapping[str, object]
# Where a stored model's context holds its default meshes, and digests of the columns that it lacks.
CHOSEN_MESHES, OTHER_COLUMNS = "meshes=", "columns="


class NoSuchColumn(ValueError):
    """With its name, for a caller who knows of another table that has it."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


def _factor(values: Column, *args: object, **kwargs: object) -> Column:
    if isinstance(values, Coded):  # whose levels may be given by their codes
        names = values.level_names

        def named(option: Column) -> object:
            if hasattr(option, "base") and (option := copy.copy(option)).base in names:
                option.base = names[option.base]
            return [names.get(each, each) for each in option] if type(option) is list else option

        args, kwargs = tuple(map(named, args)), {key: named(own) for key, own in kwargs.items()}
    return C(whole_as_integers(as_levels(values)), *args, **kwargs)


FUNCTIONS = {
    **TRANSFORMS,
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "expm1", "sin", "cos", "pi")},
    "C": _factor,
    "factor": _factor,
}
_MISPLACED = {
    "since": "since() must be a term of its own, added with +.",
    "offset": "offset() must be a term of its own, added with +.",
}


def refuse_namesakes(formula: str, context: Context) -> None:
    """A term's name always means the term, so a function of the user's must not pass for it."""
    for name in re.findall(r"(?<![\w.])(\w+)\s*\(", with_aliases(formula)):
        own = (
            context.get(name) if name in (*TERMS, BETWEEN, "me", "offset", "lag", "since") else None
        )
        if callable(own) and not isinstance(own, Between):
            raise ValueError(
                f"{name}() is a term of the formula, and you also have a function called {name}. "
                "To use yours, rename it. To use the term, rename yours too, or pass context={} "
                "with whatever else the formula needs."
            )


def callers_names() -> Context:
    """The variables of the nearest caller outside this package."""
    frame: FrameType = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "pymc_slm":
        frame = frame.f_back
    return ChainMap(frame.f_locals, frame.f_globals)


def column_called(name: str, table: pd.DataFrame) -> str | None:
    if name in table.columns:
        return name
    # Python normalises identifiers, and an accent can be encoded in two ways.
    wanted = unicodedata.normalize("NFKC", name)
    alike = [c for c in table.columns if unicodedata.normalize("NFKC", c) == wanted]
    return alike[0] if len(alike) == 1 else None


def resolve(
    codes: Iterable[str], table: pd.DataFrame, context: Context
) -> tuple[dict[str, bool], dict[str, object]]:
    """The columns that `codes` use (and whether only as labels), and what they take from `context`.

    Per-row values never come from `context`: nothing would keep them in step with the rows.
    """
    columns: dict[str, bool] = {}
    labels = _value_labels(context)
    own = VALUE_LABELS, CHOSEN_MESHES, OTHER_COLUMNS
    borrowed = {name: context[name] for name in own if context.get(name)}
    for typed in codes:
        code = on_columns(typed, lambda name, _: column_called(name, table) is not None)
        for lagged, use in names_in(code):
            name = lagged if lagged in table.columns else shift_of(lagged)[0]
            bare = code == f"`{name}`"
            if use == "function" and name in _MISPLACED:
                raise ValueError(f"In {code}: {_MISPLACED[name]}")
            if use == "function" and name in TERMS:
                raise ValueError(
                    f"In {code}: {name}() must be a term of its own, or a factor of one: it cannot "
                    "be inside a function."
                )
            if use != "function" and column_called(name, table) is not None:
                for each in (name, lagged):
                    columns[each] = columns.get(each, True) and use == "labels"
            elif bare:
                raise _unknown(name, table)
            elif name in FUNCTIONS:
                continue
            elif name == BETWEEN and use != "function" and isinstance(context.get(name), Between):
                raise _unknown(name, table)
            elif name in context and not _has_rows(context[name], len(table)):
                borrowed[name] = context[name]
            elif use == "function" and not hasattr(builtins, name):
                if name == "me":
                    raise ValueError(f"In {code}: me() must be a term of its own.")
                raise ValueError(
                    f"The function {name} in {code} is not defined. NumPy's are there as "
                    "np.name, and your own can be passed in context=."
                )
            elif use != "function" and name not in ("float", "int", "str"):
                raise _unknown(name, table)
        for lagged, constant in constants_compared(code, borrowed):
            if (name := shift_of(lagged)[0]) not in table.columns or name in labels:
                continue
            column = read_column(table, name, as_labels=True)
            if not isinstance(constant, str) and as_years(table[name]) is not None:
                columns[name] = columns[lagged] = False
            else:
                check_comparison(code, name, column, constant)
    return columns, borrowed


def on_lagged_columns(code: str, columns: Collection[str]) -> str:
    """The code as it is evaluated, once these columns have been resolved."""
    return on_columns(code, lambda name, periods: shifted(name, periods) in columns)


def _value_labels(context: Context) -> Mapping[str, Mapping[int, str]]:
    return context.get(VALUE_LABELS, {})  # type: ignore[return-value]


def _series(name: str, values: Column, context: Context) -> pd.Series:
    labels = _value_labels(context).get(shift_of(name)[0])
    if labels:
        return Coded.of(values, labels)
    return (Labelled if isinstance(values, pd.Categorical) else pd.Series)(values, copy=False)


def _has_rows(value: Column, rows: int) -> bool:
    sized = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    return isinstance(value, pd.DataFrame) or (sized and len(value) == rows)


def _unknown(name: str, table: pd.DataFrame) -> ValueError:
    if name.startswith(("lag(", "since(")):
        return ValueError(
            f"{name} is for the formula of a panel. Pass id= and time=, and either no W or a "
            "kind such as 'iid', 'slx' or 'sdm'. Counts with fe() also need latent_noise=False. "
            "For spatial lags use kind='sdm', 'sdem' or 'slx'."
        )
    by_case = {column.lower(): column for column in table.columns}
    close = [by_case[c] for c in difflib.get_close_matches(name.lower(), by_case, 3)]
    advice = f"Did you mean {show(close)}?" if close else f"It has {show(table.columns, 12)}."
    return NoSuchColumn(f"The table has no column {name!r}. {advice}", name)


def read_columns(table: pd.DataFrame, columns: Mapping[str, bool]) -> dict[str, Column]:
    read = {}
    for name, as_labels in columns.items():
        column = column_called(name, table)
        if column is None:
            raise _unknown(name, table)
        read[name] = read_column(table, column, as_labels)
    return read


def take(columns: Mapping[str, Column], rows: np.ndarray) -> dict[str, Column]:
    """The given rows of each column, without the levels that only other rows had."""
    taken = {name: values[rows] for name, values in columns.items()}
    return {
        name: values.remove_unused_categories() if isinstance(values, pd.Categorical) else values
        for name, values in taken.items()
    }


def namespace(columns: Mapping[str, Column], context: Context) -> dict[str, Column]:
    """Everything that an expression can name."""
    series = {name: _series(name, values, context) for name, values in columns.items()}
    aliases = {alias(name): values for name, values in series.items()}
    terms = {name: own for name, own in context.items() if isinstance(own, Between)}
    return {**context, **FUNCTIONS, "Q": lambda name: series[name], **series, **aliases, **terms}


def evaluate(
    code: str, columns: Mapping[str, Column], context: Context, state: dict, rows: int
) -> pd.Series:
    """One value for each row. Stateful transforms record in, or read from, `state`."""
    code = on_lagged_columns(code, columns)
    if code[1:-1] in columns and code.startswith("`"):
        return _series(code[1:-1], columns[code[1:-1]].copy(), context)
    try:
        with np.errstate(all="ignore"):  # callers name the rows that are not finite
            values = stateful_eval(with_aliases(code), namespace(columns, context), {}, state, None)
    except Exception as error:
        cause = with_backticks(f"{type(error).__name__}: {error}")
        raise ValueError(f"Cannot evaluate {code}: {cause}") from error
    values = getattr(values, "__wrapped__", values)
    if np.shape(values) not in ((), (rows,)):
        raise ValueError(f"{code} must give one value for each row, not shape {np.shape(values)}.")
    return values if isinstance(values, pd.Series) else pd.Series(values, index=range(rows))


def undefined_in_comparisons(
    code: str, columns: Mapping[str, Column], context: Context, rows: int
) -> np.ndarray:
    """The rows in which `code` compares a value such as 0 / 0, and so takes it for False."""
    undefined = np.zeros(rows, dtype=bool)
    for side in values_compared(on_lagged_columns(code, columns)):
        with suppress(ValueError):  # it has no value for each row, as inside a lambda
            undefined |= evaluate(side, columns, context, {}, rows).isna().to_numpy()
    return undefined


def refuse_undefined(
    code: str,
    columns: Mapping[str, Column],
    context: Context,
    labels: pd.Index,
    counted: np.ndarray | bool = True,
) -> None:
    if (bad := counted & undefined_in_comparisons(code, columns, context, len(labels))).any():
        raise ValueError(
            f"{code} compares a value that is undefined in {rows_of(labels, bad)}, as 0 / 0 is. "
            "Change the expression, or set those cells to NaN to have them treated as missing."
        )
