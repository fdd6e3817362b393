"""Impacts of switching a factor from its reference level to another, where that is no derivative.

A row goes through four states: every row at the reference; the others as observed; itself switched
too; and every row switched. The middle step is its direct impact, and the three are its total.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from pymc_slm.analysis.impacts.channels import Spread, channels_of
from pymc_slm.analysis.impacts.effects import Effects, Rates
from pymc_slm.analysis.impacts.response import ImpactLink, Moments
from pymc_slm.analysis.joint import Joint
from pymc_slm.analysis.joint.interpolant import TOLERANCE
from pymc_slm.common import Value
from pymc_slm.model.changes.causes import times
from pymc_slm.model.changes.switches import Switch
from pymc_slm.model.terms import Rows

# Over a shorter step in eta or its variance, Simpson's rule on the slope beats a difference.
_SHORT_STEP = 0.3
_FROM_SOURCE = 1e-10


class Shift(NamedTuple):
    """From the reference to some levels. Arrays broadcast to (draws, rows)."""

    own: np.ndarray  # of each row's eta, if it alone is switched
    whole: np.ndarray  # if every row is
    log_sd: Value  # of its innovation
    zero: Value  # of the log odds of a zero


class Factor:
    """One switch of a model at its draws. A level of None stands for those that are observed."""

    def __init__(self, joint: Joint, switch: Switch, tolerance: float = TOLERANCE) -> None:
        self.joint, self.switch, self._tolerance = joint, switch, tolerance
        self.channels = channels = channels_of(joint, switch.levels)
        self._names = list(switch.levels)
        self._spreads = bool(joint.multiplier.spreads or channels.lagged.any())
        self.spills = self._spreads or bool(channels.variances and joint.noise)
        self._S = Effects(joint.multiplier)
        # The pairs of a channel and a level that a coefficient links.
        self._pairs = np.nonzero(channels.loading.any(axis=2))

    @cached_property
    def _strengths(self) -> np.ndarray:
        """(draws, channels, levels), with zeros for the reference at -1."""
        return np.pad(self.channels.strengths(self.joint.regression), ((0, 0), (0, 0), (0, 1)))

    @cached_property
    def _spread(self) -> Spread:
        """With what each pair adds to eta through the rows that are observed at its level."""
        channels = self.channels

        def others(rows: Rows) -> np.ndarray:
            observed = [
                channels._replace(slopes=channels.slopes * (self.switch.level == k)).pushes(rows)[c]
                for c, k in zip(*self._pairs, strict=True)
                if self._spreads
            ]
            return np.reshape(observed, (-1, len(rows)))

        return Spread(self.joint.regression, channels, others, tolerance=self._tolerance)

    def _weights(self, draws: np.ndarray, level: int | None) -> np.ndarray:
        return self._strengths[draws][:, :, self.switch.level if level is None else [level]]

    def _rows_at(self, name: str, level: int | None) -> Value:
        own = self._names.index(name)
        return self.switch.level == own if level is None else float(own == level)

    def _summed(self, parts: Sequence, level: int | None, *arguments: object) -> Value:
        pairs = ((each, self._rows_at(each.term, level)) for each in parts)
        return sum((each.at(*arguments) * rows for each, rows in pairs if np.any(rows)), 0.0)

    def multipliers(self, draws: np.ndarray) -> list[np.ndarray]:
        """Each channel's, of a row's own switch and of all: (draws or 1, channels, rows)."""
        basis, values = self._spread.basis, self._spread.values
        both = np.tensordot(basis[draws], values, 1) if len(values) > 1 else values
        return np.split(both, 2, axis=1)

    def shift(self, draws: np.ndarray, level: int | None, both: list[np.ndarray]) -> Shift:
        channels, weights = self.channels, self._weights(draws, level)
        own = whole = np.einsum("scn,scn->sn", both[0], weights)
        if self._spreads and level is not None:
            whole = np.einsum("scn,scn->sn", both[1], weights)
        elif self._spreads:
            spread, strengths = self._spread, self._strengths[draws][:, *self._pairs]
            left = (spread.basis[draws, :, None] * strengths[:, None]).reshape(len(draws), -1)
            whole = left @ spread.solved.reshape(left.shape[1], own.shape[1])
        if channels.varying:
            at = Rates(draws, 1.0, self._summed(channels.varying, level, draws, False))
            own, whole = own + self._S.diagonal(at), whole + self._S.row_sums(at)
        sides = (self._summed(side, level, draws) for side in (channels.variances, channels.zeros))
        return Shift(own, whole, *sides)

    def rates(self, draws: np.ndarray, level: int | None) -> np.ndarray:
        """b and g of that shift: (2, draws, rows)."""
        channels = self.channels
        pushes = self._weights(draws, level) * channels.slopes
        b, g = (pushes[:, side].sum(axis=1) for side in (~channels.lagged, channels.lagged))
        return np.array([b + self._summed(channels.varying, level, draws, False), g])

    def along_one_line(self, draws: np.ndarray) -> tuple[int, np.ndarray] | None:
        """The channel and the levels' strengths (draws, levels), if they differ in nothing else."""
        channels, used = self.channels, np.unique(self._pairs[0])
        if len(used) != 1 or channels.varying or channels.zeros or channels.variances:
            return None
        return used[0], self._strengths[draws, used[0], :-1]


class States:
    """A factor's rows at some draws, in the first two states and so on to any level."""

    def __init__(self, factor: Factor, link: ImpactLink, draws: np.ndarray, now: Moments) -> None:
        self.factor, self.link, self.draws, self._now = factor, link, draws, now
        self.spills = factor.spills
        self._both = factor.multipliers(draws)
        self._observed = factor.shift(draws, None, self._both)
        self.start = self._moved(Shift(np.zeros(()), np.zeros(()), 0.0, 0.0))

    def _moved(self, to: Shift) -> tuple[Moments, Moments]:
        """If a row alone takes this shift from the reference, and if all do."""
        (mean, variance, values), observed, draws = self._now, self._observed, self.draws
        channels, variances = self.factor.channels, (variance, variance)
        if channels.zeros:
            values = self.link.parameters(draws, to.zero - observed.zero)
        if channels.variances:
            noise, rises = self.link.unequal_noise, self._rises(to.log_sd)
            variances = variance + self.own_gains * rises, variance + noise.gains(draws, rises)
        alone = Moments(mean + (to.own - observed.own), variances[0], values)
        if not self.spills:
            return alone, alone
        return alone, Moments(mean + (to.whole - observed.whole), variances[1], values)

    @cached_property
    def own_gains(self) -> np.ndarray:
        return self.link.unequal_noise.own_gains(self.draws)

    def _rises(self, log_sd: Value) -> np.ndarray:
        """Of the innovations' variances, from those observed."""
        ratios = np.expm1(2 * (log_sd - self._observed.log_sd))
        return self.link.unequal_noise.residual_sd(self.draws) ** 2 * ratios

    def rises(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        """The same in the first step, and in the last."""
        to = self.factor.shift(self.draws, level, self._both)
        return -self._rises(0.0), self._rises(to.log_sd)

    def end(self, level: int) -> tuple[Moments, Moments]:
        return self._moved(self.factor.shift(self.draws, level, self._both))

    def steps(self, level: int) -> list[tuple[Moments, Moments]]:
        return [*pairwise([*self.start[::-1], *self.end(level)])]

    def changes(self, levels: Sequence[int]) -> Iterator[np.ndarray]:
        """Each row's direct and then total impact, of each level in turn."""
        before = [self.link.level(at) for at in self.start[: 1 + self.spills]]
        for level in levels:
            found = [self.link.level(b) - a for a, b in zip(before, self.end(level), strict=False)]
            yield from (found[0], found[-1])

    def means(self, levels: Sequence[int]) -> np.ndarray:
        """Their means over the rows, as (draws, direct then total of each level)."""
        if (line := self.factor.along_one_line(self.draws)) is not None:
            steps, found = line[1][:, levels], []
            for start, multipliers in zip(self.start[: 1 + self.spills], self._both, strict=False):
                found.append(_on_a_line(self.link, start, multipliers[:, line[0]], steps))
            if found[0] is not None and found[-1] is not None:
                return np.stack([found[0], found[-1]], axis=2).reshape(len(steps), -1)
        return np.column_stack([change.mean(axis=1) for change in self.changes(levels)])


def _on_a_line(
    link: ImpactLink, start: Moments, direction: np.ndarray, steps: np.ndarray
) -> np.ndarray | None:
    """The mean change at many `steps` (draws, levels) of eta, by interpolating among fewer.

    It works on the log of the mean, which under a log link is straight. None if that saves nothing.
    """
    known: dict[float, np.ndarray] = {}
    low, high = steps.min(axis=1).clip(max=0), steps.max(axis=1).clip(min=0)
    centre, half = (high + low)[:, None] / 2, (high - low)[:, None] / 2 + 1e-12
    for count in (count for count in (3, 5, 9, 17, 33) if 2 * count <= steps.shape[1]):
        nodes = np.cos(np.pi * (np.arange(count) / (count - 1)))
        for node in set(nodes) - set(known):
            at = start._replace(mean=start.mean + (centre + half * node) * direction)
            known[node] = link.level(at).mean(axis=1)
        values = np.array([known[node] for node in nodes])
        is_positive = bool((values > 0).all())
        series = chebyshev.chebfit(nodes, np.log(values) if is_positive else values, count - 1)
        # An odd or even function lacks every other coefficient, so two are looked at.
        if (abs(series[max(count - 2, 2) :]) <= TOLERANCE * abs(series[1]) + 1e-13).all():
            places = (np.pad(steps, ((0, 0), (1, 0))) - centre) / half
            fitted = chebyshev.chebval(places, series[:, :, None], tensor=False)
            fitted = np.exp(fitted) if is_positive else fitted
            return fitted[:, 1:] - fitted[:, :1]
    return None


def _secant(link: ImpactLink, start: Moments, end: Moments, of: str) -> np.ndarray:
    """The mean slope over a step in which only the "mean" or only the "variance" changes."""
    slope = link.slope if of == "mean" else link.variance_slope
    step = getattr(end, of) - getattr(start, of)
    middle = start._replace(**{of: getattr(start, of) + step / 2})
    simpson, is_short = (slope(start) + 4 * slope(middle) + slope(end)) / 6, abs(step) < _SHORT_STEP
    if np.all(is_short):
        return simpson
    difference = link.level(end) - link.level(start)
    return np.where(is_short, simpson, difference / np.where(is_short, 1, step))


class Step(NamedTuple):
    """The change in each row, and its mean slopes in eta and then in the variance of eta."""

    change: np.ndarray
    d: np.ndarray
    c: Value

    @classmethod
    def of(cls, link: ImpactLink, start: Moments, end: Moments) -> "Step":
        moved = start._replace(mean=end.mean)
        d, c = _secant(link, start, moved, "mean"), np.zeros(())
        change = d * (end.mean - start.mean)
        if end.variance is not start.variance:
            c = _secant(link, moved, moved := moved._replace(variance=end.variance), "variance")
            change += c * (end.variance - start.variance)
        if end.values is not start.values:
            change += link.level(end) - link.level(moved)
        return cls(change, d, c)


class Contrast(NamedTuple):
    """One level against the reference, with the methods of `Slopes`. Arrays are (draws, rows)."""

    factor: Factor
    level: int
    link: ImpactLink

    def _states(self, draws: np.ndarray, factor: Factor | None = None) -> Iterator[States]:
        for block in self.link.joint.blocks(draws):
            yield States(factor or self.factor, self.link, block, self.link.moments(block))

    def _outer_rates(self, states: States, steps: list[Step]) -> list[Rates]:
        """Of the two steps in which other rows change, with the mean slopes for d."""
        draws = states.draws
        observed, switched = (self.factor.rates(draws, level) for level in (None, self.level))
        return [Rates(draws, steps[0].d, *observed), Rates(draws, steps[2].d, *switched - observed)]

    def by_row(self, draws: np.ndarray) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """Each row's direct impact, what it receives, and its share of what the others do."""
        S = Effects(self.link.joint.multiplier)
        for states in self._states(draws):
            steps = [Step.of(self.link, *ends) for ends in states.steps(self.level)]
            emitted = sum(
                S.column_sums(at) - S.diagonal(at) for at in self._outer_rates(states, steps)
            )
            if self.factor.channels.variances:
                for (_, _, c), rises in zip(steps[::2], states.rises(self.level), strict=True):
                    gains = self.link.unequal_noise.gains(states.draws, np.asarray(c), True)
                    emitted = emitted + (gains - c * states.own_gains) * rises
            received = steps[0].change + steps[2].change
            yield states.draws, [steps[1].change, received, np.asarray(emitted) * states.spills]

    def from_source(
        self, draws: np.ndarray, source: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The change in each row as those of `source` are switched, with the rest as observed."""
        switch = self.factor.switch
        levels = {name: times(moved, 1.0 * source) for name, moved in switch.levels.items()}
        factor = Factor(self.factor.joint, switch._replace(levels=levels), _FROM_SOURCE)
        for states in self._states(draws, factor):
            ends = states.start[1], states.end(self.level)[1]
            yield states.draws, Step.of(self.link, *ends).change

    def orders(self, diagonals: np.ndarray) -> np.ndarray:
        """Each step is shared among the powers of W as its change in eta is: (powers, 2, draws)."""
        regression = self.link.joint.regression
        out = np.zeros((len(diagonals), 2, len(regression.draws)))
        for states in self._states(regression.draws):
            draws, rho = states.draws, regression.multiplier.rho[states.draws, None]
            steps = [Step.of(self.link, *ends) for ends in states.steps(self.level)]
            start, end = states.steps(self.level)[1]
            out[0][:, draws] = (steps[1].change - steps[1].d * (end.mean - start.mean)).mean(axis=1)
            for _, d, b, g, _ in self._outer_rates(states, steps):
                own = whole = np.asarray(b)
                for order, diagonal in enumerate(diagonals):
                    if order:
                        own, whole = rho * own + g, regression.lag(rho * whole + g)
                        g = 0.0
                    direct = (steps[1].d * diagonal * own).mean(axis=1)
                    out[order][:, draws] += direct, direct + (d * (whole - diagonal * own)).mean(1)
        return out
