"""A baseline hazard with a level in each of a few intervals, and the time at risk in each.

Were it flat within them, coefficients would be off by up to 1%, which is several standard errors in
a large cohort. So it rises or falls across each, by a tilt that a pilot fit fixes. That is the same
as a flat hazard on a clock which agrees with the real one at the edges.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import exprel

from pymc_slm.numerics.fields import Structured, random_walk
from pymc_slm.numerics.fields.walks import end_to_end

FEWEST_INTERVALS, USUAL_INTERVALS = 3, 16
_EVENTS_IN_EACH = 4  # on average, at the least
_STEEPEST, _MOST_STEPS = 3.0, 50
_JUMP = 30.0  # the sd of a jump, in those of the walk's bends


def earliest_times(
    stratum: np.ndarray, entry: np.ndarray, exit: np.ndarray, ended: np.ndarray
) -> np.ndarray:
    """The start of the window, up to its recorded exit, in which each row's event fell.

    k events that share a time fell since the time before, so their window is (k - 1) / k of that
    gap. Narrow windows give the rule of Efron (1977), and wide ones the likelihood of grouped times
    (Prentice and Gloeckler, 1978). Other strata's events show the rounding where its own are few.
    """
    rows, earliest = np.flatnonzero(ended), exit.copy()
    for group in (stratum[rows], 0 * rows):
        pairs = np.column_stack([group, exit[rows]])
        times, own, counts = np.unique(pairs, axis=0, return_inverse=True, return_counts=True)
        before = np.where(np.diff(times[:, 0], prepend=-1), -np.inf, np.roll(times[:, 1], 1))
        gap = exit[rows] - np.maximum(before[own], entry[rows])
        earliest[rows] = np.minimum(earliest[rows], exit[rows] - gap * (1 - 1 / counts[own]))
    return earliest


def edges_of(
    events: np.ndarray,
    earliest: np.ndarray,
    span: tuple[float, float],
    shifts: np.ndarray,
    most: int,
) -> tuple[np.ndarray, np.ndarray]:
    """At quantiles of the events, closer at both ends, where hazard and risk set change fastest.

    None falls in the window of an event. Each of `shifts` takes the place of the nearest, and
    with the edges come the numbers of the intervals that start there.
    """
    count = int(np.clip(len(events) // _EVENTS_IN_EACH, FEWEST_INTERVALS, most))
    even = np.arange(1, count) / count
    levels = (even + np.sin(np.pi * even / 2) ** 2) / 2
    times = np.unique(events)
    shifts = shifts[shifts < events.max(initial=-np.inf)][: count // 2]
    if len(times) > count:  # otherwise each has an interval of its own
        times = np.quantile(events, levels, method="inverted_cdf")
        for shift in shifts:
            nearest = np.nanargmin(abs(levels - (events <= shift).mean()))
            times[nearest], levels[nearest] = min(shift, earliest[events > shift].min()), np.nan
    edges = np.unique([*span, *times])
    lacking = max(FEWEST_INTERVALS + 1 - len(edges), 0)
    first = earliest.min(initial=span[1])
    edges = np.union1d(edges, np.linspace(span[0], first, lacking + 2)[1:-1])
    return edges, np.searchsorted(edges, shifts, "right") - 1


def _walk(n: int, jumps: tuple[int, ...], trend_sd: float) -> sparse.csr_array:
    """The structure of a second-order walk, whose level may jump just before some values."""
    plain, bends = (
        random_walk(2, np.arange(n), True, trend_sd).structures[0],
        np.diff(np.eye(n), 2).T,
    )
    if not jumps:
        return plain
    steps = _JUMP * bends @ (np.arange(n)[:, None] >= jumps)
    loosened = bends.T @ np.linalg.solve(np.eye(n - 2) + steps @ steps.T, bends)
    return sparse.csr_array(plain[0, 0] * (loosened + loosened.T) / 2)


@dataclass(frozen=True, eq=False)
class Intervals:
    """Those of every stratum, end to end. Each holds its upper edge, and not its lower."""

    edges: np.ndarray  # (strata, most intervals + 1), where a shorter row repeats its last
    strata: pd.Index
    tilts: np.ndarray  # (strata, most intervals): the rise of the log hazard across each
    jumps: np.ndarray  # likewise: whether the hazard is free to jump as each starts

    @classmethod
    def of(cls, rows: list[tuple[np.ndarray, np.ndarray]], strata: pd.Index) -> Self:
        """From what `edges_of` gives for each stratum."""
        width = max(len(own) for own, _ in rows)
        edges = np.array([np.pad(own, (0, width - len(own)), "edge") for own, _ in rows])
        jumps = np.array([np.isin(np.arange(width - 1), own) for _, own in rows])
        return cls(edges, strata, np.zeros(jumps.shape), jumps)

    @cached_property
    def exists(self) -> np.ndarray:
        return np.diff(self.edges) > 0

    @cached_property
    def place(self) -> np.ndarray:
        """Of each stratum's intervals among them all. Padding has that of the last."""
        return self.exists.cumsum().reshape(self.exists.shape) - 1

    def __len__(self) -> int:
        return int(self.exists.sum())

    @property
    def labels(self) -> list[str]:
        names = [f"{name}, " * (len(self.strata) > 1) for name in self.strata]
        # Enough digits to tell the edges apart.
        digits = 2 + int(np.log10(abs(self.edges).max() / np.diff(self.edges)[self.exists].min()))
        return [
            "{}({:.{n}g}, {:.{n}g}]".format(names[s], *self.edges[s, k : k + 2], n=max(digits, 6))
            for s, k in np.argwhere(self.exists)
        ]

    def _around(self, stratum: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, ...]:
        """Of each time's interval: its width, its tilt, and the share of it that has passed."""
        edges = self.edges[stratum]
        k = sum((time > np.where(edge < edges[:, -1], edge, np.inf) for edge in edges.T[1:]), 0)
        low, high = self.edges[stratum, k], self.edges[stratum, k + 1]
        return high - low, self.tilts[stratum, k], ((time - low) / (high - low)).clip(0, 1)

    def clock(self, stratum: np.ndarray, time: np.ndarray) -> np.ndarray:
        """The time on which the hazard is flat. Rows are on the last axis."""
        width, tilt, share = self._around(stratum, time)
        return time + width * share * (exprel(tilt * share) / exprel(tilt) - 1)

    def log_pace(self, stratum: np.ndarray, time: np.ndarray, window: np.ndarray) -> np.ndarray:
        """Of that clock, on average over a window that ends at each time."""
        width, tilt, share = self._around(stratum, time)
        return tilt * share + np.log(exprel(-tilt * window / width) / exprel(tilt))

    def at_risk(self, stratum: np.ndarray, entry: np.ndarray, exit: np.ndarray) -> sparse.csr_array:
        """(rows, intervals): the clock's time from entry to exit that lies in each."""
        entry, exit = self.clock(stratum, entry), self.clock(stratum, exit)
        times = np.diff(self.edges[stratum].clip(entry[:, None], exit[:, None]))
        row, k = np.nonzero(times > 0)
        return sparse.csr_array(
            (times[row, k], (row, self.place[stratum[row], k])), (len(times), len(self))
        )

    def time_of(
        self, stratum: np.ndarray, entry: np.ndarray, hazards: np.ndarray, total: np.ndarray
    ) -> np.ndarray:
        """When (draws, intervals) hazards have added up to (draws, rows) totals since entry.

        The last interval's hazard goes on for ever.
        """
        time = self.clock(stratum, entry)
        widths = np.diff(np.maximum(self.edges[stratum], time[:, None]))
        widths[:, -1] = np.inf
        for width, place in zip(widths.T, self.place[stratum].T, strict=True):
            spent = (total / hazards[:, place]).clip(0, width)
            time, total = time + spent, total - spent * hazards[:, place]
        width, tilt, share = self._around(stratum, time)
        real = np.log1p(share * np.expm1(tilt)) / np.where(tilt, tilt, 1)
        return time + width * (real - share) * (tilt != 0)

    def field(self, level_sd: float, trend_sd: float) -> Structured:
        """Of the log hazards: in each stratum a second-order walk, with a level and a trend."""
        counts = self.exists.sum(axis=1)
        jumps = (tuple(np.flatnonzero(own).tolist()) for own in self.jumps)
        kinds = list(zip(counts.tolist(), jumps, strict=True))
        walks = {kind: _walk(*kind, trend_sd) for kind in set(kinds)}
        structure = sparse.block_diag([walks[kind] for kind in kinds])
        trends = sparse.block_diag([end_to_end(np.arange(n), trend_sd) for n in counts])
        middles = sparse.eye_array(len(self), format="csr")[self.place[:, 0] + counts // 2]
        others = np.delete(np.arange(len(counts)), first := counts.argmax())
        levels = (middles[others] - middles[np.full(len(others), first)]) / level_sd
        total, pins = sparse.csr_array(np.ones((1, len(self)))), self.place[:, [0, -1]].ravel()
        return Structured("RW2", structure, total, pins, sparse.vstack([trends, levels], "csr"))


@dataclass(frozen=True, eq=False)
class FollowUp:
    """When each row was at risk. A subject has one row, or several that do not overlap."""

    intervals: Intervals
    stratum: np.ndarray  # -1 where a new table does not say
    entry: np.ndarray
    exit: np.ndarray  # NaN in a row that is only predicted
    earliest: np.ndarray  # a tied event fell between this and the exit; otherwise they are equal
    ended: np.ndarray  # whether in an event
    subject: np.ndarray

    def take(self, rows: np.ndarray) -> Self:
        own = {each.name: getattr(self, each.name)[rows] for each in fields(self)[1:]}
        return replace(self, **own)

    @cached_property
    def order(self) -> np.ndarray:
        """The rows that have an exit: subjects as they first appear, and each one's in time."""
        rows = np.flatnonzero(~np.isnan(self.exit))
        return rows[np.lexsort((self.entry[rows], pd.factorize(self.subject[rows])[0]))]

    @property
    def last_rows(self) -> np.ndarray:
        """One for each subject."""
        return self.order[np.diff(self.subject[self.order], append=-1) != 0]

    @property
    def window(self) -> np.ndarray:
        """How long the time is in which each tied event fell, and otherwise zero."""
        return np.nan_to_num(self.exit - self.earliest)

    @cached_property
    def at_risk(self) -> sparse.csr_array:
        """Up to the middle of any window."""
        times = self.intervals.at_risk(self.stratum, self.entry, np.fmax(self.exit, self.entry))
        tied = np.flatnonzero(self.window)
        times.data[times.indptr[tied + 1] - 1] -= (self.window * np.exp(self.log_pace))[tied] / 2
        return times

    @property
    def last_interval(self) -> np.ndarray:
        return self.at_risk.indices[self.at_risk.indptr[1:] - 1]

    @property
    def events(self) -> np.ndarray:
        """How many each interval has."""
        return np.bincount(self.last_interval[self.ended], minlength=len(self.intervals))

    def rough(self, offset: np.ndarray | float = 0.0) -> np.ndarray:
        """The log hazard in each interval, were all rows alike but for their offsets."""
        exposure = self.at_risk.T @ np.exp(offset + np.zeros(len(self.entry)))
        overall = self.ended.sum() / exposure.sum()
        return np.log(
            np.where(self.events > 0, self.events, 0.5)
            / np.where(self.events > 0, exposure, exposure + 0.5 / overall)
        )

    @cached_property
    def log_pace(self) -> np.ndarray:
        """What the tilt adds to the log hazard at each event."""
        return np.where(
            self.ended, self.intervals.log_pace(self.stratum, self.exit, self.window), 0
        )

    def tilted(self, X: np.ndarray, offset: np.ndarray) -> Self:
        """With the tilts that neighbouring intervals suggest, in a regression on X."""
        own, levels = self.intervals, self.rough(self._pilot(X, offset))[self.intervals.place]
        events = pd.DataFrame({"middle": self.exit - self.window / 2, "exit": self.exit})
        found = events[self.ended].groupby(self.last_interval[self.ended])
        found = found.agg({"middle": "mean", "exit": "nunique"})
        centres, times = found.reindex(range(len(own))).to_numpy().T
        tilts = np.zeros(levels.shape)
        for row, places in enumerate(own.place):
            known = np.flatnonzero(own.exists[row] & (times[places] > 0))
            for seen in np.split(known, np.searchsorted(known, np.flatnonzero(own.jumps[row]))):
                if seen.size > 1:
                    tilts[row, seen] = np.gradient(levels[row, seen], centres[places[seen]])
        # Events at a single time say nothing of the rest of their interval.
        tilts *= np.diff(own.edges) * (times[own.place] > 1)
        # Rounded, so that a saved model is rebuilt the same on any machine.
        tilts = tilts.clip(-_STEEPEST, _STEEPEST).round(2)
        return replace(self, intervals=replace(own, tilts=tilts))

    def _pilot(self, X: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """The predictor, by Newton's method with the levels profiled out, and a slight ridge."""
        X = X[:, np.ptp(X, axis=0) > 0]
        X, b = (X - X.mean(axis=0)) / X.std(axis=0), np.zeros(X.shape[1])
        at_risk, events, offset = self.at_risk, self.events, offset - offset.mean()
        for _ in range(_MOST_STEPS):
            risk = np.exp(X @ b + offset)
            totals = at_risk.T @ risk + 1e-300
            means, run = (
                at_risk.T @ (X * risk[:, None]) / totals[:, None],
                risk * (at_risk @ (events / totals)),
            )
            curvature = (X.T * run) @ X - (means.T * events) @ means + np.eye(len(b))
            step = np.linalg.solve(curvature, X.T @ (self.ended - run) - b)
            b += step / max(longest := abs(X @ step).max() / 3, 1)
            if longest < 1e-8:
                break
        return X @ b + offset
