"""The response, with the per-row values that its family needs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_slm.common import ReadOnly, show
from pymc_slm.numerics.hazards import FollowUp

PER_ROW = ("offset", "trials", "case_weights")
SIDES = ("zero", "variance")


class Side(NamedTuple):
    """The columns of a regression beside the main one."""

    X: np.ndarray
    names: tuple[str, ...]
    rows: np.ndarray  # their positions in the design


@dataclass(frozen=True, eq=False)
class Response(ReadOnly):
    name: str  # the formula's left side
    labels: pd.Index  # of the table's rows, for messages
    y: np.ndarray  # NaN where missing or censored
    offset: np.ndarray | None = None
    trials: np.ndarray | None = None
    case_weights: np.ndarray | None = None
    censoring: tuple[np.ndarray, np.ndarray] | None = None  # limits; both y where y is known
    known_sd: np.ndarray | None = None  # of each response's sampling error
    levels: tuple = ()  # of an ordinal response, whose y is a position among them
    zero: Side | None = None
    variance: Side | None = None  # less their fitted means
    follow_up: FollowUp | None = None  # of a Cox model

    @property
    def known(self) -> np.ndarray:
        return ~np.isnan(self.y)

    @property
    def limited(self) -> np.ndarray:
        """Where it is unknown, but has a limit."""
        has_limit = self.censoring is not None and np.isfinite(self.censoring).any(axis=0)
        return ~self.known & has_limit

    @property
    def open_sides(self) -> np.ndarray:
        """1 where it has only a lower limit, -1 where it has only an upper one, and else 0."""
        if self.censoring is None:
            return np.zeros(len(self.y))
        return 1.0 * np.isinf(self.censoring[1]) - np.isinf(self.censoring[0])

    @property
    def shift(self) -> np.ndarray:
        """The offset, or zeros."""
        return np.zeros(len(self.y)) if self.offset is None else self.offset

    @property
    def totals(self) -> np.ndarray:
        """The trials, or ones."""
        return np.ones(len(self.y)) if self.trials is None else self.trials

    @property
    def stand_in(self) -> np.ndarray:
        """The response, with a censored value at its limit, or midway between two."""
        if self.censoring is None:
            return self.y
        lower, upper = (np.where(np.isfinite(limit), limit, np.nan) for limit in self.censoring)
        return (np.fmin(lower, upper) + np.fmax(lower, upper)) / 2

    @property
    def filled(self) -> np.ndarray:
        """The response less its offset, with its mean where it is unknown."""
        values = self.y - self.shift
        return np.where(self.known, values, np.nanmean(values))

    def take(self, rows: np.ndarray) -> Response:
        arrays = {name: getattr(self, name) for name in ("labels", "y", "known_sd", *PER_ROW)}
        taken = {name: values[rows] for name, values in arrays.items() if values is not None}
        if self.censoring is not None:
            taken["censoring"] = tuple(limit[rows] for limit in self.censoring)
        if self.follow_up is not None:
            taken["follow_up"] = self.follow_up.take(rows)
        for name in SIDES:
            if (side := getattr(self, name)) is not None:
                taken[name] = side._replace(X=side.X[rows], rows=side.rows[rows])
        return replace(self, **taken)

    def refuse(self, bad: np.ndarray, fault: str, remedy: str) -> None:
        """Raise if any row is `bad`, and name those rows."""
        if bad.any():
            raise ValueError(f"{fault} in {rows_of(self.labels, bad)}. {remedy}")


def rows_of(labels: pd.Index | np.ndarray, mask: np.ndarray) -> str:
    count = int(mask.sum())
    return f"{count} row{'s' * (count != 1)} ({show(np.asarray(labels)[mask])})"
