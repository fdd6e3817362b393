"""Dates from the ways in which tables hold them: periods, text, and numbers such as 202012."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

_YEARS = (1800, 2200)  # outside which a number is no date
_FISCAL = r"^(?:FY ?)?(\d{4})[-/–](\d\d|\d{4})$"
_WITH_OFFSET = r"\d{4}-\d\d-\d\d[ T][\d:.]+(Z|[-+]\d\d:?\d\d)"

_OF_STATA = r"\d{4}([mM]\d\d?|[hH][12]|w(0?[1-9]|[1-4]\d|5[0-2]))"


class Dates(NamedTuple):
    starts: pd.DatetimeIndex
    form: str = "dates"  # or "fiscal years", or the digits of numbers: "yyyymm" or "yyyymmdd"


def read_dates(values: pd.Index, form: str | None = None) -> Dates | None:
    """Of distinct values, or None if they are no dates. A `form` is that of the fitted table."""
    values = pd.Index(values.tolist())
    if values.dtype.kind == "M":
        return Dates(values)
    if isinstance(values, pd.PeriodIndex):
        return Dates(values.start_time)
    if values.dtype.kind in "iuf":
        return None if form == "dates" else _from_numbers(values.to_numpy(float), form)
    return _from_text(values.astype(str), form)


def _from_text(text: pd.Index, form: str | None) -> Dates | None:
    first, second = (part.astype(float) for _, part in text.str.extract(_FISCAL).items())
    # One such text alone could be a month. Several would be months that are always 13 apart.
    are_fiscal = ((first + 1 - second) % 100 == 0).all()
    if are_fiscal and (form == "fiscal years" or (form is None and len(text) > 1)):
        return Dates(pd.to_datetime(pd.Index(first).astype(int).astype(str)), "fiscal years")
    if text.str.fullmatch(r"FY ?\d{4}").all():
        text = text.str[-4:]
    with suppress(ValueError):
        if text.str.fullmatch(_OF_STATA).all():
            return Dates(pd.DatetimeIndex([*map(_start_of, text)]))
        if text.str.fullmatch(_WITH_OFFSET).all():
            instants = pd.to_datetime(text, format="ISO8601", utc=True)
            return Dates(instants.tz_convert(pd.Timestamp(text[instants.argmin()]).tz))
        if text.str.match(r"\d{4}($|-\d\d|[Qq]\d)").all():  # as pandas' periods are written too
            return Dates(pd.DatetimeIndex([pd.Period(t.split("/")[0]).start_time for t in text]))
    return None


def _start_of(text: str) -> pd.Timestamp:
    """Of a month, a half-year or one of Stata's weeks: 1981m8, 1981h2, 1981w32."""
    year, unit, count = int(text[:4]), text[4].lower(), int(text[5:])
    if unit == "w":
        return pd.Timestamp(year, 1, 1) + pd.Timedelta(weeks=count - 1)
    return pd.Timestamp(year, count if unit == "m" else 6 * count - 5, 1)


def _from_numbers(numbers: np.ndarray, form: str | None) -> Dates | None:
    def split(size: int) -> tuple[np.ndarray, np.ndarray] | None:
        year, rest = np.divmod(numbers, size)
        fits = (year >= _YEARS[0]) & (year <= _YEARS[1]) & (rest >= 1) & (rest % 1 == 0)
        return (year, rest) if fits.all() else None

    def text(pattern: str) -> pd.Index:
        return pd.Index([f"{number:.0f}" for number in numbers]).str.replace(
            r"^(\d{4})(\d\d)", pattern, regex=True
        )

    if split(10000) is not None:
        days = pd.to_datetime(text(r"\1-\2-"), format="%Y-%m-%d", errors="coerce")
        return None if days.hasnans else Dates(days, "yyyymmdd")
    if (parts := split(100)) is not None:
        year, rest = parts
        if (dates := _from_text(text(r"\1-\2"), form)) is not None and dates.form != "dates":
            return dates
        is_doubtful = form is None and np.ptp(year) > 0
        if is_doubtful and rest.max() <= 4:
            raise _doubt(numbers, "quarters, or the first months of each year")
        if rest.max() <= 12:
            return None if dates is None else Dates(dates.starts, "yyyymm")
        if is_doubtful and rest.max() <= 53 and _runs_on(numbers):
            raise _doubt(numbers, "weeks, which ISO and the CDC count differently")
    year, rest = split(10) or (numbers, numbers)
    if (
        form is None
        and rest.max() == 4
        and 0 < np.ptp(year) < np.ptp(numbers)
        and _runs_on(numbers)
    ):
        raise _doubt(numbers, "quarters")
    return None


def _runs_on(numbers: np.ndarray) -> bool:
    return bool(np.median(np.diff(np.sort(numbers))) == 1)


def _doubt(numbers: np.ndarray, what: str) -> ValueError:
    return ValueError(
        f"The times {numbers.min():.0f} to {numbers.max():.0f} look like years with {what}. As "
        f'numbers they jump at each new year. Give dates, or text such as "2020Q1". In ar1 and '
        "the walks, calendar=False takes the numbers as they are."
    )
