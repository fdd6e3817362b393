"""since(start): a dummy for each cohort in each period, as in Sun and Abraham (2021)."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from pymc_slm.model.formula import syntax
from pymc_slm.model.terms import Call

NAME = "since"
_USAGE = "since(start), since(start, base=-2) or since(start, never=0), where start is a column"


@dataclass(frozen=True, eq=False)
class Cells:
    """The cohorts (rows) and periods (columns) of the fitted table."""

    starts: np.ndarray  # of the cohorts, with inf for those never treated
    periods: list
    codes: np.ndarray  # each cell's dummy, or -1 for none
    counts: np.ndarray  # of each cell's rows
    is_treated: np.ndarray
    is_compared: np.ndarray  # whether its effect is known, from controls and an earlier period
    # For each dummy: its label, and the periods since adoption.
    labels: list[str]
    elapsed: np.ndarray
    never: tuple[float, ...]  # the numbers that were taken for "never"

    @property
    def is_reported(self) -> np.ndarray:
        """For each dummy. The others only keep their rows from serving as controls."""
        return self.is_compared[self.codes >= 0]


@dataclass(frozen=True, eq=False)
class Event:
    column: str
    base: tuple[int, ...]  # the periods since adoption that effects are relative to
    never: tuple | None
    cells: Cells | None = None

    @classmethod
    def of(cls, call: Call) -> "Event":
        options = call.options(_USAGE, base=-1, never=None)
        base, never = (
            tuple(own) if isinstance(own, list | tuple) else (own,) for own in options.values()
        )
        column = call.arguments[0].strip("`")
        if call.arguments[0] != f"`{column}`" and not call.arguments[0].isidentifier():
            raise ValueError(f"Cannot read {call.text}. Write {_USAGE}.")
        if not base or not all(isinstance(each, Integral) and each < 0 for each in base):
            raise ValueError(f"In {call.text}: base is a period before adoption, such as -1.")
        given = None if options["never"] is None else never
        return cls(column, tuple(sorted(set(base), reverse=True)), given)

    @property
    def name(self) -> str:
        """That of its impacts, and of the column that is added to hold each row's dummy."""
        return f"{NAME}({self.column})"

    def dummies(self, codes: np.ndarray) -> dict[str, np.ndarray]:
        assert self.cells is not None
        return {label: codes == j for j, label in enumerate(self.cells.labels)}


def event_of(code: str) -> Event | None:
    call = syntax.as_call(code) if code.startswith(f"{NAME}(") else None
    return Event.of(call) if call is not None and call.function == NAME else None
