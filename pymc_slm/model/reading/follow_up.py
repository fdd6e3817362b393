"""When each row of a Cox model was at risk, in which stratum, and as a part of which subject."""

from dataclasses import replace
from numbers import Integral

import numpy as np
import pandas as pd

from pymc_slm.common import show
from pymc_slm.linalg.dummies import Matrix, split
from pymc_slm.model.columns.cleaning import read_column, whole_as_integers
from pymc_slm.model.design.design import Design
from pymc_slm.model.design.specification import Specification
from pymc_slm.model.families import Response
from pymc_slm.numerics.hazards import (
    FEWEST_INTERVALS,
    USUAL_INTERVALS,
    FollowUp,
    Intervals,
    earliest_times,
    edges_of,
)
from pymc_slm.numerics.risk_sets import RiskSets

_MOST_INTERVALS = 200
# With fewer events to a stratum, estimating each one's baseline would bias the coefficients.
_FEWEST_EVENTS = 10


def with_follow_up(
    response: Response,
    arguments: Specification,
    entry: np.ndarray | None,
    X: Matrix,
    fitted: Design | None,
) -> Response:
    if fitted is not None:
        return replace(response, follow_up=_of_new_rows(response, arguments, fitted))
    exit, ended, name = response.stand_in, response.known, response.name
    is_seen, entry = ~np.isnan(exit), np.zeros(len(exit)) if entry is None else entry
    response.refuse(is_seen & ~np.isfinite(entry), "entry is missing or infinite", "Fill it in.")
    response.refuse(
        exit <= entry,
        f"{name} is not positive" if arguments.entry is None else f"{name} is not after entry",
        "Give the time of the event or of censoring, on the same clock as any entry=. An event on "
        "the first day took some time: half a day, say.",
    )
    if not ended.any():
        raise ValueError(f"No row of {name} ended in an event, so there is no hazard to estimate.")
    stratum, strata = np.zeros(len(exit), dtype=int), pd.Index([""])
    if arguments.strata is not None:
        stratum, strata = _labels(response, arguments, "strata").factorize(sort=True)
        strata = pd.Index(strata.tolist(), name=arguments.strata)
        _check_strata(strata, np.bincount(stratum, is_seen), ended.sum())
    subject = np.arange(len(exit))
    if arguments.subject is not None:
        subject = _labels(response, arguments, "subject").factorize()[0]
    start, most, edges = entry[is_seen].min(), _count(arguments.intervals), []
    entry, dense = np.where(is_seen, entry, start), X if isinstance(X, np.ndarray) else split(X)[0]
    earliest, seen = earliest_times(stratum, entry, exit, ended), np.flatnonzero(is_seen)
    for _, members in pd.Series(seen).groupby(stratum[seen]):
        rows = members.to_numpy()
        events, shifts = rows[ended[rows]], RiskSets(entry[rows], exit[rows]).shifts(dense[rows])
        span = start, exit[rows].max()
        edges.append(edges_of(exit[events], earliest[events], span, shifts, most))
    own = FollowUp(Intervals.of(edges, strata), stratum, entry, exit, earliest, ended, subject)
    _check_subjects(response, own)
    return replace(response, follow_up=own.tilted(dense, response.shift))


def _of_new_rows(response: Response, arguments: Specification, fitted: Design) -> FollowUp:
    """Only survival depends on their strata, so the table need not have those."""
    assert fitted.response.follow_up is not None
    intervals, n = fitted.response.follow_up.intervals, len(response.y)
    stratum = np.full(n, 0 if arguments.strata is None else -1)
    if arguments.strata in arguments.data.columns:
        stratum = intervals.strata.get_indexer(_labels(response, arguments, "strata").tolist())
        remedy = f"Only {show(intervals.strata, 12)} have a baseline hazard."
        response.refuse(stratum < 0, f"{arguments.strata} is none of the fitted strata", remedy)
    entry, exit = np.full(n, intervals.edges[0, 0]), np.full(n, np.nan)
    return FollowUp(intervals, stratum, entry, exit, exit, np.zeros(n, dtype=bool), np.arange(n))


def _count(given: int | None) -> int:
    if given is None:
        return USUAL_INTERVALS
    if not (isinstance(given, Integral) and FEWEST_INTERVALS <= given <= _MOST_INTERVALS):
        raise ValueError(
            f"intervals must be a whole number from {FEWEST_INTERVALS} to {_MOST_INTERVALS}, not "
            f"{given!r}."
        )
    return int(given)


def _labels(response: Response, arguments: Specification, argument: str) -> pd.Index:
    name, table = getattr(arguments, argument), arguments.data
    if not isinstance(name, str) or name not in table.columns:
        raise ValueError(f"{argument}= must name one of the columns: {show(table.columns, 12)}.")
    values = read_column(table, name, as_labels=True)
    response.refuse(pd.isna(values), f"{argument}={name!r} is missing", "Fill it in, or drop them.")
    return pd.Index(whole_as_integers(values))


def _check_strata(strata: pd.Index, rows: np.ndarray, events: int) -> None:
    if not rows.all():
        raise ValueError(f"Nobody was followed in the strata {show(strata[rows == 0])}. Drop them.")
    if len(strata) > 1 and events < _FEWEST_EVENTS * len(strata):
        raise ValueError(
            f"There are {events:,} events in {len(strata):,} strata, and a baseline hazard for "
            f"each needs {_FEWEST_EVENTS} on average. Merge strata, or write iid({strata.name})."
        )


def _check_subjects(response: Response, own: FollowUp) -> None:
    before, after = own.order[:-1], own.order[1:]
    is_same, rows = own.subject[before] == own.subject[after], np.arange(len(own.exit))
    response.refuse(
        np.isin(rows, after[is_same & (own.entry[after] < own.exit[before])]),
        "A subject is at risk twice at once",
        "Give each of its rows an entry= at or after the end of the one before.",
    )
    response.refuse(
        np.isin(rows, after[is_same & own.ended[before]]),
        "A subject is followed after its event",
        "Only its last row may have event=1. For events that recur, leave out subject= and add "
        "iid() of the subjects.",
    )
