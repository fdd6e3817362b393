"""Causes that are switched on and off: the levels of a factor, and 0/1 columns."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from pymc_slm.model.changes.causes import Causes, Regressor, Slope, shared_parts
from pymc_slm.model.design.design import Design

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


def _lasts(name: str, moved: dict[Regressor, Slope]) -> bool:
    """Whether it is a dummy together with its lags in time."""
    is_sum = all(np.ndim(slope) == 0 for slope in moved.values())
    return is_sum and any(each.name != name and "lag(" in each.name for each in moved)


def switches_among(design: Design, causes: Causes) -> list[Switch]:
    """Those of the causes that are dummies. One term's make a switch if they exclude each other."""
    known = {
        name: (term, values)
        for own in (*design.sides.values(), design)
        for name, term, values in zip(
            own.linear.names, own.linear.factors, own.linear.X.T, strict=True
        )
    }

    @cache
    def others() -> dict[str, tuple[str, np.ndarray]]:
        columns = design.recipe.read(design.arguments.data)
        found = {name: (name, values) for name, values in columns.items()}
        found |= {name: (name, product.x) for name, product in design.varying}
        return found | {name: (p.code, p.values) for name, p in shared_parts(design).items()}

    by_term: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    for name in causes:
        term, values = known.get(name) or others().get(name, (name, np.zeros(0)))
        by_term[term][name] = values
    found = [*_of_events(design, causes)]
    for own in (own for own in by_term.values() if all(map(is_binary, own.values()))):
        level = np.full(len(design.rows), -1)
        for position, values in enumerate(own.values()):
            level[values == 1] = position
        if sum(map(np.count_nonzero, own.values())) == np.count_nonzero(level >= 0):
            levels = {name: causes[name] for name in own}
            if any(_lasts(name, moved) for name, moved in levels.items()):
                observed = {
                    each: known[each.name][1] for moved in levels.values() for each in moved
                }
                levels, level = levels | {OBSERVED: observed}, np.full(len(level), len(levels))  # type: ignore[dict-item]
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
