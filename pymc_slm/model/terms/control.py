"""The control function of an endogenous regressor x = Z pi + v: delta v, and the lag of v.

The joint density of x and y is p(x | Z, pi) p(y | x, Z, pi). The first factor is conjugate, so it
is written as the distribution of pi given x. The posterior is then the joint model's, and y is the
only observed variable, so that criteria and marginal likelihoods compare with other models of y.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_slm.common import Tensor, Values
from pymc_slm.model.families import Family, Response
from pymc_slm.model.priors.parameters import Parameter, Unbounded
from pymc_slm.model.terms.base import Building, Source, Term

# Of the prior of delta: its degrees of freedom, and its scale in sds of y for each sd of v.
_TAILS, _WIDTH = 7.0, 2.5


@dataclass(frozen=True, eq=False)
class Control(Term):
    """v = columns @ [1, -a], where a is standard normal times the ratio of v's sd to `sd`."""

    name: str
    columns: Mapping[str, np.ndarray]  # for v and its lags, by the name of their coefficient
    regressors: tuple[str, ...]  # of the first stage
    estimate: np.ndarray  # of pi by least squares
    root: np.ndarray  # pi = estimate + root @ a
    sd: float
    df: int
    strength: float  # the F of the instruments
    rows: pd.Index

    text, is_dense = "endogenous=", True

    @property
    def variables(self) -> tuple[str, ...]:
        stage = f"first_stage_{self.name}"
        return (*self.columns, f"sigma_{stage}", f"{stage}_raw")

    def combined(self, draws: np.ndarray) -> np.ndarray:
        delta, sigma, raw = np.split(draws, len(self.columns) + np.arange(2), axis=1)
        weights = np.hstack([np.ones_like(sigma), -raw * sigma / self.sd])
        return (delta[:, :, None] * weights[:, None]).reshape(len(draws), -1)

    def tensor(self, values: Values) -> Tensor:
        sigma, raw = (pm.modelcontext(None)[name] for name in self.variables[-2:])
        weights = pt.concatenate([np.ones(1), -raw * sigma / self.sd])
        return pt.concatenate([values[name] * weights for name in self.columns])

    @property
    def projector(self) -> np.ndarray:
        return np.hstack(list(self.columns.values()))

    @property
    def coords(self) -> dict[str, Sequence | np.ndarray]:
        return {f"first_stage_{self.name}_term": self.regressors}

    def parameters(self, family: Family, response: Response) -> tuple[Parameter, ...]:
        scale = _WIDTH * family.centre_and_unit(response)[1] / self.sd
        return tuple(Unbounded(name, partial(_default, scale=scale)) for name in self.columns)

    def for_rows(self, source: Source) -> Self:
        """A changed x is an intervention, which leaves each row's v as it was."""
        new, old = source.rows.index, self.rows
        if new.equals(old):
            return self
        if not (old.is_unique and len(new) == len(old) and new.isin(old).all() and new.is_unique):
            raise ValueError(
                "A model with endogenous= predicts only the rows that it was fitted to, with "
                "changed covariates or not. For new rows, add them with a missing response and fit."
            )
        order = old.get_indexer(new)
        return replace(self, columns={n: c[order] for n, c in self.columns.items()}, rows=new)

    def add(self, mean: Tensor, building: Building) -> Tensor:
        stage = f"first_stage_{self.name}"
        # Under a flat prior on pi and on the log of v's sd.
        ratio = pm.Gamma(f"{stage}_precision_raw", self.df / 2, self.df / 2) ** -0.5
        a = ratio * pm.Normal(f"{stage}_raw", shape=len(self.regressors))
        pm.Deterministic(f"sigma_{stage}", self.sd * ratio)
        pm.Deterministic(stage, self.estimate + pt.dot(self.root, a), dims=f"{stage}_term")
        return mean + pt.dot(building.within(self.projector), self.tensor(building.values))

    def restored(self, fitted: Self, places: np.ndarray, rows: object) -> np.ndarray:
        return self.projector


def _default(name: str, scale: float) -> Tensor:
    return pm.Deterministic(name, scale * pm.StudentT(f"{name}_raw", nu=_TAILS, mu=0, sigma=1))
