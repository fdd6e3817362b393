"""The coefficients and the multiplier of a fit, which are all that linear impacts need."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from pymc_slm.analysis.joint.multiplier import Multiplier
from pymc_slm.model.terms import Rows


@dataclass(frozen=True, eq=False)
class Regression:
    """m = multiplier(X beta + WX gamma + ...). Draws run along the first axis."""

    result: xr.DataTree
    names: tuple[str, ...]  # of the columns of X
    lag_names: tuple[str, ...]
    coefficients: np.ndarray  # beta, then gamma
    multiplier: Multiplier

    @property
    def rows(self) -> Rows:
        return self.multiplier.rows

    @property
    def draws(self) -> np.ndarray:
        return np.arange(len(self.coefficients))

    def lag(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The lag of each row of `values`, (k, rows)."""
        return self.rows.lag(values.T, transposed).T
