"""The rows of a panel: each is an area in a period."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_slm.common import show
from pymc_slm.model.terms.rows import Rows, indicator
from pymc_slm.weights import Weights
from pymc_slm.weights.stacked import Stacked


@dataclass(frozen=True, eq=False)
class PanelRows(Rows):
    """W is on the rows, and links only those of one period. `ids` are text: "area, period"."""

    weights: Stacked
    units: pd.Index  # the areas' ids
    unit: np.ndarray  # each row's position among them
    periods: pd.Index  # in order of time
    period: np.ndarray
    # In a dynamic model, the time of each period, in which a step is one.
    steps: np.ndarray | None = None
    # How many unobserved rows were added at the end, or left off the map since nothing is lagged.
    added: int = 0
    unmapped: int = 0

    field_dim = "row"

    @property
    def n_present(self) -> int:
        return len(self) - self.added

    @property
    def index(self) -> pd.MultiIndex:
        return pd.MultiIndex(
            [self.units, self.periods], [self.unit, self.period], names=["id", "time"]
        )

    @property
    def map(self) -> tuple[pd.Index, np.ndarray]:
        return self.units, self.unit

    @cached_property
    def by_area(self) -> sparse.csr_array:
        return indicator(self.unit, len(self.units))

    @cached_property
    def by_period(self) -> sparse.csr_array:
        return indicator(self.period, len(self.periods))

    @property
    def one_matrix(self) -> Weights | None:
        """The weights of every period, if they are the same."""
        (W, _), *others = self.weights.distinct
        return None if others else W

    @property
    def has_gaps(self) -> bool:
        """Whether a dynamic model lacks any rows, or any period between its first and last."""
        return self.steps is not None and bool(self.added or (np.diff(self.steps) > 1).any())

    @cached_property
    def grid(self) -> np.ndarray:
        """The row of each (period, area), or -1."""
        grid = np.full((len(self.periods), len(self.units)), -1)
        grid[self.period, self.unit] = np.arange(len(self))
        return grid

    def areas_of(self, fitted: Rows) -> np.ndarray:
        places = self.index.get_indexer(fitted.index)
        if (places < 0).any():
            raise ValueError(
                f"The table lacks the fitted rows {show(fitted.ids[places < 0], 3)}. Predictions "
                "are conditional on them: pass all of them with any new rows, or new periods alone."
            )
        return places
