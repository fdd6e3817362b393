"""Elapsed time: numbers as they are, and dates in their usual step."""

from __future__ import annotations

from datetime import timezone, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_slm.model.columns.cleaning import Column
from pymc_slm.model.columns.dates import Dates, read_dates
from pymc_slm.model.terms.base import Call

_LAST_DAYS = 28  # from this day on, dates in different months are each month's end
_DAYS_A_MONTH = 365.25 / 12
_CLOSED_DAYS = 3  # a weekend and a holiday, which move a month's first or last business day
_HOUR, _DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)
_SHORT_STEPS = ("hours", "minutes", "seconds", "milliseconds")


class Clock(NamedTuple):
    """Counts steps from `origin`, which is a time of day in `zone` if there is one."""

    origin: pd.Timestamp
    form: str  # of the table's values, as `Dates` names it
    zone: tzinfo | None = None
    step: str = "days"  # or "weeks", "weeks of 52", "months", "years" or one of the short steps
    is_business: bool = False  # whether its months start or end on business days
    offset: timezone | None = None  # from UTC: where hours count, the clocks must not change
    shifts: bool = False  # whether it is daily in a zone whose summer time the table does not name
    is_daily: bool = False  # whether all are at one time of day, which summer time may yet move

    @classmethod
    def of(cls, dates: Dates, calendar: bool = True) -> Clock:
        """The longest step that fits these distinct dates."""
        instants, first = dates.starts, dates.starts.min()
        clock = cls(first.tz_localize(None), dates.form, instants.tz)
        if instants.tz is not None and _time_of_day(instants.tz_localize(None)).nunique() > 1:
            clock = clock._replace(offset=timezone(first.utcoffset()))
        if calendar and _is_shifted(clock.local(instants), clock.origin):
            clock = clock._replace(shifts=True)
        local, origin = clock.local(instants), clock.origin
        clock = clock._replace(is_daily=calendar and _time_of_day(local).nunique() == 1)
        months, days = _months(local, origin), clock.elapsed(instants)
        is_monthly = len(np.unique(months)) == len(local)
        monthly = clock._replace(step="months" if (months % 12).any() else "years")
        if is_monthly and _on_the_day(local, origin).all():
            return monthly
        if not (days % 7).any():
            # Weeks that start each year on 1 January may have been seen in only one year.
            is_stata = calendar and _are_weeks_of_52(local) and np.ptp(local.year) == 0
            return clock._replace(step="weeks of 52" if is_stata else "weeks")
        if calendar and is_monthly and _near_the_edge(local, origin).all():
            return monthly._replace(is_business=True) if local.day_of_week.max() < 5 else clock
        is_stata = clock.is_daily and _are_weeks_of_52(local)  # hours on such days are no weeks
        return clock._replace(step="weeks of 52") if is_stata else clock

    def refined(self, instants: pd.DatetimeIndex) -> Clock:
        """Where the usual gap is under a day, with the longest step that it holds."""
        gap = pd.Series(self.local(instants).sort_values()).diff().median()
        if self.step != "days" or not gap < _DAY:
            return self
        fitting = (step for step in _SHORT_STEPS if pd.Timedelta(1, step) <= gap)
        return self._replace(step=next(fitting, _SHORT_STEPS[-1]))

    @property
    def is_refined(self) -> bool:
        return self.step in _SHORT_STEPS

    def local(self, dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Without a zone, and so that the same instant is the same time whatever its own."""
        if self.offset is not None and dates.tz is None:
            dates = dates.tz_localize(self.zone)
        if dates.tz is not None:
            dates = dates.tz_convert(self.offset or self.zone).tz_localize(None)
        if not self.shifts:
            return dates
        drift = _drift(dates, self.origin)
        return dates.where(abs(drift) != _HOUR, dates - drift)

    def elapsed(self, instants: pd.DatetimeIndex) -> np.ndarray:
        dates, origin = self.local(instants), self.origin
        if self.step == "weeks of 52" and _are_weeks_of_52(dates):
            days = dates.day_of_year - origin.day_of_year
            days += (_time_of_day(dates) - (origin - origin.normalize())) / _DAY
            return np.asarray(52 * (dates.year - origin.year) + days / 7)
        if self.step.startswith("weeks"):
            return np.asarray((dates - origin) / _DAY) / 7
        if self.step == "days" or self.is_refined:
            return np.asarray((dates - origin) / pd.Timedelta(1, self.step))
        is_whole = _near_the_edge if self.is_business else _on_the_day
        off = np.where(is_whole(dates, origin), 0, dates.day - origin.day)
        return (_months(dates, origin) + off / _DAYS_A_MONTH) / (12 if self.step == "years" else 1)

    def labels(self, instants: pd.DatetimeIndex) -> pd.Index:
        """The text of each distinct time, in their order."""
        order, local = instants.argsort(), self.local(instants)
        if self.form == "fiscal years":
            return pd.Index([f"{year}-{(year + 1) % 100:02}" for year in local.year[order]])
        if self.is_business or self.form == "yyyymm":
            return local[order].strftime("%Y-%m")
        if self.step == "weeks of 52" and np.ptp(local.year) > 0:
            return pd.Index([f"{day.year}w{day.day_of_year // 7 + 1}" for day in local[order]])
        is_changed = (
            self.offset and not self.shifts and not local.equals(instants.tz_localize(None))
        )
        return (instants if is_changed else local)[order].astype(str)


def _time_of_day(dates: pd.DatetimeIndex) -> pd.TimedeltaIndex:
    return dates - dates.normalize()


def _drift(dates: pd.DatetimeIndex, origin: pd.Timestamp) -> pd.TimedeltaIndex:
    """From the nearest whole number of days."""
    return (dates - origin) - (dates - origin).round("D")


def _is_shifted(dates: pd.DatetimeIndex, origin: pd.Timestamp) -> bool:
    drift = _drift(dates, origin)
    return drift.nunique() == 2 and abs(drift).max() == _HOUR and (dates - drift).is_unique


def _months(dates: pd.DatetimeIndex, origin: pd.Timestamp) -> np.ndarray:
    return np.asarray(12 * (dates.year - origin.year) + dates.month - origin.month)


def _on_the_day(dates: pd.DatetimeIndex, origin: pd.Timestamp) -> np.ndarray:
    return np.minimum(dates.day, _LAST_DAYS) == min(origin.day, _LAST_DAYS)


def _near_the_edge(dates: pd.DatetimeIndex, origin: pd.Timestamp) -> np.ndarray:
    """Whether each could be its month's first business day, or the last if the origin is late."""
    return (dates.day - 1 if origin.day < 15 else dates.days_in_month - dates.day) <= _CLOSED_DAYS


def _are_weeks_of_52(dates: pd.DatetimeIndex) -> bool:
    """Stata's weeks start anew on 1 January, and the 52nd has the odd days."""
    return bool(((dates.day_of_year % 7 == 1) & (dates.day_of_year < 365)).all())


def first_times(
    call: Call, column: Column, calendar: object, refine: bool = False
) -> tuple[np.ndarray, Clock | None, pd.Index | None]:
    """The time of each row. For dates, also their clock and the text of each distinct one.

    With `refine`, the step may be shorter than a day.
    """
    if type(calendar) is not bool:
        raise ValueError(f"Cannot read {call.text}. calendar= is True or False.")
    codes, values = pd.factorize(pd.Index(column))
    if (dates := read_dates(values, None if calendar else "dates")) is None:
        return _numbers(call, values)[codes], None, None
    if not dates.starts.is_unique:  # one time in two spellings
        again, starts = pd.factorize(dates.starts)
        codes, dates = again[codes], dates._replace(starts=starts)
    clock = Clock.of(dates, calendar)
    if refine and calendar:
        clock = clock.refined(dates.starts)
    return clock.elapsed(dates.starts)[codes], clock, clock.labels(dates.starts)


def later_times(call: Call, column: Column, clock: Clock | None) -> np.ndarray:
    """The time of each row of another table."""
    codes, values = pd.factorize(pd.Index(column))
    dates = read_dates(values, "dates" if clock is None else clock.form)
    if clock is None and dates is None:
        return _numbers(call, values)[codes]
    if (
        clock is None
        or dates is None
        or (dates.form == "fiscal years") != (clock.form == "fiscal years")
    ):
        kind = "numbers" if clock is None else clock.form
        raise TypeError(f"{call.text} was fitted to {kind}. Give {kind} in the new table too.")
    if clock.zone is None and dates.starts.tz is not None:
        raise TypeError(
            f"{call.text} was fitted to times with no zone, and the new table's have one. Convert "
            "them to the fitted table's zone, and remove it with .dt.tz_localize(None)."
        )
    with_origin = clock.local(dates.starts).union(pd.DatetimeIndex([clock.origin])).unique()
    if clock.is_daily and _is_shifted(with_origin, clock.origin):
        clock = clock._replace(shifts=True)
    return clock.elapsed(dates.starts)[codes]


def _numbers(call: Call, values: pd.Index) -> np.ndarray:
    if (values := pd.Index(values.tolist())).dtype.kind not in "iuf":
        raise TypeError(
            f"{call.text} needs numbers or dates. Convert text to those, as in 2020-01-31. "
            f"For labels, write iid({call.arguments[0]})."
        )
    return values.to_numpy(float)
