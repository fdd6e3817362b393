"""The record of data and choices that a model made from a formula carries."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_slm.formula.kinds import KINDS

if TYPE_CHECKING:
    import pandas as pd
    import pymc as pm

    from pymc_slm.weights import Weights

_ATTRIBUTE = "_pymc_slm_design"


class FrozenDict(dict):
    """A dict that cannot be changed and, unlike a mapping proxy, can be pickled."""

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("A design cannot be changed. Take a copy with dict(...).")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple:
        return FrozenDict, (dict(self),)


class _ReadOnly:
    """Locks the arrays and dicts of a frozen dataclass, after unpickling too."""

    def __post_init__(self) -> None:
        for field in fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if isinstance(value, dict):
                object.__setattr__(self, field.name, FrozenDict(value))
            for item in value if isinstance(value, tuple) else (value,):
                if isinstance(item, np.ndarray):
                    item.flags.writeable = False

    def __setstate__(self, state: dict) -> None:
        self.__dict__.update(state)
        self.__post_init__()


@dataclass(frozen=True, eq=False)
class Effect(_ReadOnly):
    """A smooth or group term, which adds `model[name][index]` to the regression mean."""

    term: str  # as in the formula: "rw2(x)"
    kind: str  # "rw1", "rw2" or "iid"
    name: str  # the model's variable: "rw2_x". Its sd is "sigma_rw2_x".
    dim: str
    levels: np.ndarray  # sorted locations, or group labels
    index: np.ndarray  # each row's position in `levels`
    scale: bool  # whether a smooth is scaled to a typical variance of sigma**2
    binned: bool = False  # whether `levels` are the centres of bins of equal width


class Derivative(NamedTuple):
    """Row by row, the slopes of `Design.X` and `Design.X_unlagged` in one variable."""

    X: np.ndarray
    X_unlagged: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Design(_ReadOnly):
    """What `build_model` read and chose. Every per-row array is in the table's order.

    The regression mean is `X @ beta + WX @ gamma`, plus the effects. It is inside the filter of
    a lag model; `offset` is outside.
    """

    formula: str
    kind: str
    family: str
    response: str  # the formula's left side
    ids: np.ndarray  # one per row: its id in W or, with `area=`, its label in the table
    W: Weights  # without `area=`, its areas are the rows, in their order
    M: Weights | None  # the matrix of `lam` in sem, sdem, sac and gns (W unless given), else None
    area: np.ndarray  # each row's position in W
    grouped: bool  # whether `area=` was given, so that rows and areas may differ
    y: np.ndarray  # NaN where missing or censored
    X: np.ndarray
    terms: tuple[str, ...]  # the names of X's columns
    factors: tuple[str, ...]  # the formula term of each column of X, "Intercept" included
    WX: np.ndarray  # has no columns if nothing is lagged; with `area=`, lags of area means
    X_unlagged: np.ndarray  # the columns that WX is the lag of
    lag_terms: tuple[str, ...]  # each is in `terms` too, but for "Intercept" if X has none
    lag_factors: tuple[str, ...]
    offset: np.ndarray | None
    trials: np.ndarray | None  # None unless given
    case_weights: np.ndarray | None
    censoring: tuple[np.ndarray, np.ndarray] | None  # limits of every row; both y where y is known
    latent_noise: bool  # False for a plain GLM, which has no field
    effects: tuple[Effect, ...]
    # Parameters that are numbers and not variables: {"sigma": 1.0, "beta[x]": 0.0}.
    fixed: dict[str, float]
    # Role -> name, for those that the model has; each name is a model variable or is in `fixed`.
    # Roles: "rho", "lam", "sigma" (of the field), "sigma_spatial" and "sigma_iid" (bym), "phi"
    # (bym2), "sigma_noise" (observation noise on top of a field or of a Student t), "nu",
    # "alpha" (negative binomial), and each effect's name for its sd.
    hyperparameters: dict[str, str]
    # `build_model(**arguments)` makes the model again, from a private copy of the table.
    arguments: dict[str, Any]
    table: pd.DataFrame  # the rows that are in the model
    recipe: Any  # how a table becomes columns: transform states and factor levels
    flat_priors: tuple[str, ...] = ()  # coefficients whose prior is improper: "beta[Intercept]"

    def __repr__(self) -> str:
        return (
            f"Design({self.formula!r}, kind={self.kind!r}, family={self.family!r}, "
            f"{len(self.y)} rows, {self.W.n} areas)"
        )

    @property
    def has_own_noise(self) -> bool:
        """Whether the field's innovations are each row's own noise, as in a lag or error model."""
        return not (KINDS[self.kind].conditional or self.grouped)

    def checksums(self) -> list[float]:
        """Numbers that tell these weights and covariates from others, up to rounding."""
        rows, areas = (np.sqrt(np.arange(1, n + 1) % 97 + 1) for n in (len(self.y), self.W.n))
        sums = [0.0 if w is None else areas @ (w.sparse @ areas**2) for w in (self.W, self.M)]
        return [float(value) for value in (*sums, np.log1p(rows @ np.abs(self.X)).sum())]

    def for_data(self, data: Any, W: Any = None, **per_row: Any) -> Design:
        """The design for changed covariates or, with an extended `W`, for added areas.

        Transforms keep their state (the mean of `center(x)`, the knots of `bs(x)`) and factors
        their levels. Rows are matched to areas as they were at first. The response may be absent.
        `per_row` replaces `id`, `area`, `offset`, `trials`, `case_weights` or `M`, which is needed
        for those that were given as arrays, once the rows differ.
        """
        from pymc_slm.formula.new_data import fields_for_data

        return replace(self, **fields_for_data(self, data, W, per_row))

    def derivative(self, wrt: str) -> Derivative:
        """The slope of each column in the table's column `wrt`, for impacts by the chain rule."""
        from pymc_slm.formula.new_data import slopes

        return Derivative(*slopes(self, wrt))


def attach(model: pm.Model, design: Design) -> None:
    setattr(model, _ATTRIBUTE, design)


def find_design(model: pm.Model | None) -> Design | None:
    return getattr(model, _ATTRIBUTE, None)


def design_of(model: pm.Model) -> Design:
    """The `Design` of a model that `build_model` returned."""
    design = find_design(model)
    if design is None:
        raise ValueError(
            "This model has no record of its formula, data and weights. Only the very model that "
            "build_model returned has one: copies (model.copy(), pm.do, pm.observe) lose it, and "
            "models written by hand never had it. Pass the original model."
        )
    return design
