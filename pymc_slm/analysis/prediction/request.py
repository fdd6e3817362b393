"""What is asked of the posterior at the rows of a table."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_slm.common import PerRow, Seed, Table, WeightsLike
from pymc_slm.model.changes.new_data import REPLACEABLE
from pymc_slm.results import interval_probs

type Transform = Callable[[np.ndarray], np.ndarray]
type Tabled = Any  # a pandas summary, or with summary=False an xarray of draws
type Names = str | Sequence[str] | None
# Draws of a quantity, (draws, rows), alone or followed by its mean and variance given each
# posterior draw. Those give its moments with less noise.
type Simulated = tuple[np.ndarray, ...]

_MEANT = {
    "weights": "Weights are for sums and averages, in totals.",
    "by": "For groups use totals, whose draws (summary=False) give any probability.",
    "marginalize": "It is spelt marginalise.",
    "context": "Pass slm.model_of(result, context=...) as the model.",
    "missing": "Fill in the rows of data that have gaps, or leave them out of it.",
}


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `predict`, which the other reports share."""

    what: str  # "response", "mean", "change" or "risk"; or "fitted", "residual" or "pearson"
    data: Table = None
    W: WeightsLike = None
    per_row: Mapping[str, PerRow] = field(default_factory=dict)
    baseline: Table = None
    exclude: Names = None
    marginalise: Names = None
    transform: Transform | None = None
    part: object = None
    rows: str | None = "table"  # or "all", or None for those that are new or have no response
    by_category: bool = False  # whether an ordinal response is reported for each
    is_summed: bool = False
    needs_exposure: bool = False
    summary: bool = True
    ci_prob: float = 0.95
    draws: int | None = None
    seed: Seed = 0
    is_together: bool = False  # whether an event of many rows is asked for
    times: tuple[float, ...] = ()  # if there are any, the mean is that of surviving to each
    is_hazard_ratio: bool = False  # whether the risk is against a predictor of zero

    def __post_init__(self) -> None:
        if self.transform is not None and not callable(self.transform):
            raise TypeError(
                f"transform must be a function, such as np.exp, not {self.transform!r}."
            )
        for name in sorted(set(self.per_row) - {*REPLACEABLE, "places"}):
            raise TypeError(f"There is no argument {name!r}. {_MEANT.get(name, '')}".strip())
        is_new = self.data is not None or self.baseline is not None or "places" in self.per_row
        if not is_new and (self.W is not None or self.per_row):
            raise ValueError("W and per-row arguments need the new table, as data=.")
        if self.baseline is not None and self.what not in ("change", "risk"):
            raise ValueError('baseline= is what a change is from. Add what="change".')
        if self.is_summed and self.what == "response" and self.marginalised:
            raise ValueError(
                "A sum of responses depends on which rows share a level, so marginalise= cannot "
                'give it. Use what="mean", or give the table new levels, which are drawn anew.'
            )
        interval_probs(self.ci_prob)

    @property
    def probs(self) -> list[float]:
        return interval_probs(self.ci_prob)

    @property
    def excluded(self) -> list[str]:
        return _listed(self.exclude, "exclude")

    @property
    def marginalised(self) -> list[str]:
        return _listed(self.marginalise, "marginalise")

    @property
    def is_joint(self) -> bool:
        """Whether the rows' dependence on each other matters."""
        return self.is_summed or self.is_together or not self.summary

    @property
    def quantity(self) -> str:
        """What is found for each table. A transformed change needs the noise."""
        if self.what == "change":
            return "mean" if self.transform is None else "response"
        return self.what

    def transformed(self, values: np.ndarray) -> np.ndarray:
        if self.transform is None:
            return values
        with np.errstate(all="ignore"):
            out = np.asarray(self.transform(values.copy()), dtype=float)
        if out.shape != values.shape:
            raise ValueError("transform must act on each value of an array, as np.exp does.")
        if not np.isfinite(out).all():
            raise ValueError(
                f"transform is not finite at {values[~np.isfinite(out)][0]:.6g}, which the "
                "prediction can reach. Use a function that is defined there."
            )
        return out


def survival_times(what: str, times: ArrayLike | None) -> tuple[float, ...]:
    if (what == "survival") != (times is not None):
        raise ValueError('what="survival" and times= go together, as in times=[365, 730].')
    found = np.ravel([] if times is None else times)
    is_valid = found.dtype.kind in "iuf" and np.isfinite(found).all() and (found >= 0).all()
    if times is not None and not (is_valid and 0 < len(found) == len(set(found))):
        raise ValueError(f"times must be different numbers, none negative, not {times!r:.60}.")
    return tuple(found.tolist())


def _listed(names: Names, argument: str) -> list[str]:
    found = [names] if isinstance(names, str) else [] if names is None else names
    if not (isinstance(found, list | tuple | set) and all(isinstance(each, str) for each in found)):
        raise TypeError(f"{argument} must be a term such as 'iid(g)', or a list, not {names!r}.")
    return list(found)


class AtRows(ABC):
    """The posterior of a request's quantity in one table. `rows` are positions in `index`."""

    index: pd.Index
    table: pd.DataFrame  # with those rows
    exposure: np.ndarray  # that a risk has been divided by
    draws: np.ndarray
    chains: int
    is_discrete: bool
    couples = True  # whether a few rows cost as much as all
    added = 0  # how many values are drawn anew and held, for each draw
    pole = np.inf  # the tail index that a bound of rho gives

    @abstractmethod
    def simulate(self, draws: np.ndarray, rows: np.ndarray) -> Simulated:
        """Unless it `couples`, all rows are joint for as long as the same draws are asked for."""

    @abstractmethod
    def blocks(self, draws: np.ndarray) -> Iterator[np.ndarray]:
        """These draws a few at a time."""

    def exact(self, *baseline: "AtRows") -> np.ndarray | None:
        """Any statistics that need no simulation, with NaN in the other rows."""
        return None

    def above(self, threshold: float) -> np.ndarray | None:
        """Likewise, each row's probability of a larger value."""
        return None

    def checked(self, table: np.ndarray) -> np.ndarray:
        """The statistics, less any moments that do not exist."""
        return table


def refuse_transformed_mean() -> ValueError:
    return ValueError(
        "The transform of a mean is not the mean of the transform, which is computed only for a "
        'smooth transform of a formula\'s Gaussian response. Use what="response", whose column '
        '"mean" is that.'
    )


def require_latent_mean(request: Request, is_changed: bool) -> None:
    """For a field that is itself observed, and is not left out."""
    if request.what == "risk" or (request.what == "mean" and (is_changed or request.is_summed)):
        raise ValueError(
            f"This field is itself observed, so there is no {request.what} behind it. Use what="
            '"response" or "change" in predict or totals, or marginalise="field" for what the '
            "other terms predict."
        )
