"""Rows that are flows between places, and their field."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from pymc_slm.common import Value, Values
from pymc_slm.model.distributions.support import support
from pymc_slm.model.priors.parameters import Between, Parameter
from pymc_slm.model.terms import areal
from pymc_slm.model.terms.rows import Rows, indicator
from pymc_slm.numerics.fields.autoregressive import Filtered
from pymc_slm.numerics.fields.flows import Flows
from pymc_slm.numerics.fields.staged import Staged
from pymc_slm.weights import Weights
from pymc_slm.weights.pairs import CORNERS, Pairs, dependence_names, nearest_root


@dataclass(frozen=True, eq=False)
class FlowRows(Rows):
    weights: Pairs

    field_dim = "row"

    @property
    def index(self) -> pd.MultiIndex:
        return self.weights.index

    @property
    def ends(self) -> list[sparse.csr_array]:
        """The indicators of each flow's origin and of its destination."""
        W = self.weights
        return [*map(indicator, W.ends, (W.origins.n, W.destinations.n))]

    def lag(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The mean of the lags, which serves to centre priors and samplers."""
        assert not transposed
        lags = self.weights.lags.values()
        return sum((lag @ values for lag in lags), 0 * values) / max(len(lags), 1)

    @property
    def lag_of_one(self) -> np.ndarray:
        return self.lag(np.ones(len(self)))


class _Strength(Between):
    role = "dependence"


class FlowLag(areal.Lag):
    rows: FlowRows
    prefix, title = "rho", "FlowLag"

    @cached_property
    def stage(self) -> Flows:
        return Flows(self.prefix, self.rows.weights)

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self.stage.lags, "sigma")

    @property
    def matrices(self) -> dict[str, Weights]:
        return {}

    @cached_property
    def _field(self) -> Filtered:
        lag, error = (self.stage, None) if self.prefix == "rho" else (None, self.stage)
        return Staged(self.title, lag, error, self._precisions)

    def _parameter(self, name: str, width: float) -> Parameter:
        if name not in self.stage.lags:
            return super()._parameter(name, width)
        return _Strength(name, partial(pm.Uniform, lower=-1.0, upper=1.0), -1.0, 1.0)

    def joint_prior(self, given: Values, names: Sequence[str]) -> dict[str, Value]:
        """Uniform where the filter is stable: on a square for two, and a tetrahedron for three."""
        own = [*self.stage.lags]
        if any(name in given for name in own):
            self._check(given)
            return {}
        if len(own) == 1:
            return {}
        if len(own) == 2:
            first, second = (pm.Uniform(f"{side}_root_raw", -1, 1) for side in ("upper", "lower"))
            found = [(first + second) / 2, (first - second) / 2]
        else:  # the four extreme roots are positive, and sum to four
            roots = pm.Dirichlet("roots_raw", np.ones(len(CORNERS)))
            found = [pt.dot(roots, -1.0 * signs) for signs in CORNERS.T]
        return {name: pm.Deterministic(name, each) for name, each in zip(own, found, strict=True)}

    def _check(self, given: Values) -> None:
        own = [*self.stage.lags]
        if lacking := [name for name in own if name not in given]:
            raise ValueError(
                f"The default prior of {', '.join(own)} is joint, so give a prior or a number for "
                f"{' and '.join(lacking)} too. To leave one out, pass dependence=."
            )
        ranges = ([v] if isinstance(v := given[name], float) else support(v) for name in own)
        least = 1e-9 if all(isinstance(given[name], float) for name in own) else -1e-9
        for corner in (dict(zip(own, each, strict=True)) for each in product(*ranges)):
            if nearest_root(*self.stage.strengths(corner)) < least:
                a, b, c = dependence_names(self.prefix)
                raise ValueError(
                    f"The priors reach {corner}, where flows are not stable. Keep them where "
                    f"|{a} + {b}| < 1 - {c} and |{a} - {b}| < 1 + {c}."
                )


class FlowError(FlowLag):
    prefix, title = "lam", "FlowError"


def field_on(rows: Rows, field: type[areal.Areal]) -> type[areal.Areal]:
    """That of a kind, as it is on these rows."""
    own: dict[type, type[areal.Areal]] = {areal.Lag: FlowLag, areal.Error: FlowError}
    return own.get(field, field) if isinstance(rows, FlowRows) else field
