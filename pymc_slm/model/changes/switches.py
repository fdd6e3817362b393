"""Causes that are switched on and off: the levels of a factor, and 0/1 columns."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from pymc_slm.linalg.dummies import Matrix
from pymc_slm.model.changes.causes import Causes, Regressor, Slope, shared_parts
from pymc_slm.model.design.design import Design
from pymc_slm.model.terms.linear import dense_columns

# A level that stands for the rows as they are, where their lags in time may be at other levels.
OBSERVED = ""


class Switch(NamedTuple):
    levels: Causes  # how the regressors change from the reference level to each other one
    level: np.ndarray  # each row's position among those, or -1 at the reference


def is_binary(values: object) -> bool:
    """Whether it holds zeros and ones, and nothing else."""
    if not isinstance(values, np.ndarray):
        return False
    ones = np.count_nonzero(values == 1)
    return bool(0 < ones == np.count_nonzero(values) < len(values))


def _ones(X: Matrix, j: int) -> np.ndarray | None:
    if isinstance(X, np.ndarray):
        return np.flatnonzero(X[:, j]) if is_binary(X[:, j]) else None
    rows, values = (each[X.indptr[j] : X.indptr[j + 1]] for each in (X.indices, X.data))
    ones = rows[values == 1]
    return ones if 0 < len(ones) == np.count_nonzero(values) < X.shape[0] else None


def _lasts(name: str, moved: dict[Regressor, Slope]) -> bool:
    """Whether it is a dummy together with its lags in time."""
    is_sum = all(np.ndim(slope) == 0 for slope in moved.values())
    return is_sum and any(each.name != name and "lag(" in each.name for each in moved)


def switches_among(design: Design, causes: Causes) -> list[Switch]:
    """Those of the causes that are dummies. One term's make a switch if they exclude each other."""
    known = {
        name: (term, own.linear.stored, j)
        for own in (*design.sides.values(), design)
        for j, (name, term) in enumerate(zip(own.linear.names, own.linear.factors, strict=True))
    }

    @cache
    def others() -> dict[str, tuple[str, np.ndarray]]:
        columns = design.recipe.read(design.arguments.data)
        found = {name: (name, values) for name, values in columns.items()}
        found |= {name: (name, product.x) for name, product in design.varying}
        return found | {name: (p.code, p.values) for name, p in shared_parts(design).items()}

    def column(name: str) -> np.ndarray:
        _, X, j = known[name]
        return dense_columns(X[:, [j]])[:, 0]

    # By term and cause, the rows that hold a one, or None if it is no dummy.
    by_term: dict[str, dict[str, np.ndarray | None]] = defaultdict(dict)
    for name in causes:
        if name in known:
            by_term[known[name][0]][name] = _ones(*known[name][1:])
        else:
            term, values = others().get(name, (name, np.zeros(0)))
            by_term[term][name] = np.flatnonzero(values) if is_binary(values) else None
    found = [*_of_events(design, causes)]
    for own in by_term.values():
        level, ones = np.full(len(design.rows), -1), [r for r in own.values() if r is not None]
        for position, rows in enumerate(ones):
            level[rows] = position
        if len(ones) == len(own) and sum(map(len, ones)) == np.count_nonzero(level >= 0):
            levels = {name: causes[name] for name in own}
            if any(_lasts(name, moved) for name, moved in levels.items()):
                observed: dict[Regressor, Slope] = {
                    each: column(each.name) for moved in levels.values() for each in moved
                }
                levels, level = levels | {OBSERVED: observed}, np.full(len(level), len(levels))
            found.append(Switch(levels, level))
    return found


def _of_events(design: Design, causes: Causes) -> Iterator[Switch]:
    """Rows are observed at their cohorts' own dummies, and are switched to their averages."""
    linear = design.linear
    for text, event in design.recipe.events.items():
        own = np.flatnonzero(np.array(linear.factors) == text)
        levels: Causes = {linear.names[j]: {Regressor("mean", linear.names[j]): 1.0} for j in own}
        means = {n: c for n, c in causes.items() if n.startswith(event.name) and n not in levels}
        if means:
            dummies = linear.X[:, own]
            yield Switch(levels | means, np.where(dummies.any(axis=1), dummies.argmax(axis=1), -1))
