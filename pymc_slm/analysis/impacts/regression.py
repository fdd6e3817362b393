"""A fitted regression as plain arrays of draws, whichever back-end made them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from pymc_slm.formula import Design
from pymc_slm.results import check_result, json_attr, response_digest
from pymc_slm.weights import Weights


class NoDraws(ValueError):
    """The result has only the marginals of a variable whose draws are needed."""


@dataclass(frozen=True, eq=False)
class Regression:
    """m = (I - rho W)^-1 (X beta + WX gamma + effects). Draws run along the first axis."""

    result: xr.DataTree
    terms: tuple[str, ...]
    lag_terms: tuple[str, ...]
    coefficients: np.ndarray  # beta, then gamma
    hyperparameters: dict[str, np.ndarray]  # by role, fixed ones included
    W: Weights
    design: Design | None = None  # None for a model written by hand

    @property
    def rho(self) -> np.ndarray | None:
        return self.hyperparameters.get("rho")

    @property
    def draws(self) -> np.ndarray:
        return np.arange(len(self.coefficients))

    @cached_property
    def area(self) -> np.ndarray:
        return np.arange(self.W.n) if self.design is None else self.design.area

    @property
    def n(self) -> int:
        return len(self.area)

    @property
    def ids(self) -> pd.Index:
        ids = self.W.ids if self.design is None else self.design.ids
        return pd.Index(ids, name="id", tupleize_cols=False)

    @property
    def grouped(self) -> bool:
        return self.design is not None and self.design.grouped

    @cached_property
    def effects(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The draws of each smooth or group effect, and each row's level."""
        effects = () if self.design is None else self.design.effects
        return [(draws_of(self.result, effect.name), effect.index) for effect in effects]

    @cached_property
    def _share(self) -> np.ndarray:
        """Each row's weight in the mean of its area."""
        return 1 / np.bincount(self.area)[self.area]

    def lag(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The lag of each row of `values`, (k, rows). Grouped rows get that of the areas' means."""
        W = self.W.sparse.T if transposed else self.W.sparse
        if not self.grouped:
            return (W @ values.T).T
        sums = np.zeros((self.W.n, len(values)))
        np.add.at(sums, self.area, (values if transposed else values * self._share).T)
        lagged = (W @ sums)[self.area].T
        return lagged * self._share if transposed else lagged

    @property
    def lag_diagonal(self) -> np.ndarray:
        return self.W.sparse.diagonal()[self.area] * self._share


def draws_of(result: xr.DataTree, name: str) -> np.ndarray:
    """The draws of a variable, with the chains end to end."""
    stored = result.children["posterior"].variables
    if name not in stored:
        marginals = result.children.get("marginals")
        if marginals is not None and f"{name}.mean" in marginals.variables:
            raise NoDraws(
                f"The result has no draws of {name!r}, which was too large. Fit with fewer `draws`."
            )
        raise ValueError(f"The result has no draws of {name!r}. Is it the fit of this model?")
    values = stored[name].transpose("chain", "draw", ...).values
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def sample_shape(result: xr.DataTree) -> tuple[int, int]:
    sizes = result.children["posterior"].sizes
    return sizes["chain"], sizes["draw"]


def regression_of(result: xr.DataTree, design: Design) -> Regression:
    count = int(np.prod(sample_shape(result)))
    names = [name for name, terms in (("beta", design.terms), ("gamma", design.lag_terms)) if terms]
    coefficients = np.hstack([np.empty((count, 0)), *(draws_of(result, name) for name in names)])
    hyperparameters = {
        role: np.full(count, design.fixed[name]) if name in design.fixed else draws_of(result, name)
        for role, name in design.hyperparameters.items()
    }
    return Regression(
        result, design.terms, design.lag_terms, coefficients, hyperparameters, design.W, design
    )


def check_single_model(result: xr.DataTree) -> None:
    check_result(result)
    if "models" in result.children:
        raise ValueError(
            "This result is an average of models, so no one model describes its draws. Work with "
            "each model's own result. To average other impacts, call add_impacts on each first."
        )


def check_fit_of(result: xr.DataTree, design: Design) -> None:
    """Refuse a result that visibly came from another model."""
    check_single_model(result)
    stored, attrs = result.children["posterior"].variables, result.attrs

    def labels(dim: str) -> tuple[str, ...]:
        return tuple(stored[dim].values.tolist()) if dim in stored else ()

    checksums = design.checksums()
    same = {
        "kind": attrs.get("kind", design.kind) == design.kind,
        "family": attrs.get("family", design.family) == design.family,
        "terms": (labels("term"), labels("lag_term")) == (design.terms, design.lag_terms),
        "spatial parameters": all(
            (name in stored) == (name in design.hyperparameters and name not in design.fixed)
            for name in ("rho", "lam")
        ),
        "weights, covariates or row order": np.allclose(
            json_attr(result, "design_checksums", checksums), checksums, rtol=1e-11, atol=0
        ),
        "response": design.censoring is not None
        or "kind" not in attrs
        or attrs.get("response_digest") in (None, response_digest(design.y, design.ids)),
    }
    if not all(same.values()):
        raise ValueError(
            "The result is not a fit of this model: they differ in their "
            f"{' and '.join(what for what, equal in same.items() if not equal)}."
        )
