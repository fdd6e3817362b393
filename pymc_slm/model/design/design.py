"""What a model made from a formula carries: the objects that built it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import pymc as pm
from scipy import sparse

from pymc_slm.common import Values
from pymc_slm.linalg.dummies import Matrix, unexplained
from pymc_slm.model.design.predictor import Predictor
from pymc_slm.model.design.specification import Specification
from pymc_slm.model.families import FAMILIES, Family, Response
from pymc_slm.model.priors.parameters import Parameter
from pymc_slm.model.priors.rough import RoughFit
from pymc_slm.model.priors.settings import settings_parameter
from pymc_slm.model.terms import Areal, FreeRows, Linear, Product, Rows, Term
from pymc_slm.model.terms.flows import FlowLag
from pymc_slm.model.terms.linear import dense_columns
from pymc_slm.model.terms.reweighting import Reweighting
from pymc_slm.numerics.fields.flows import Flows
from pymc_slm.numerics.mesh.cells import Cells
from pymc_slm.numerics.mixing import Mixing
from pymc_slm.numerics.panel import Absorption
from pymc_slm.weights import Weights
from pymc_slm.weights.estimated import Estimated

_MOST_DRAWN_EFFECTS = 500
ZEROS = "y_zero"  # the observed variable that says which rows are zero, if the model factorises
EVENTS, AREA = "events", "cell_area"  # the columns that a point pattern gives its cells
# The share of a vector's length that other columns may leave of it, by rounding.
_SPANNED = 1e-8


class Regions(NamedTuple):
    """Under aggregate=, the response, and how the rows make up its regions."""

    response: Response
    mixing: Mixing
    averaging: sparse.csr_array  # each cell's share in its region, by weight and exposure


@dataclass(frozen=True, eq=False, repr=False)
class Design(Predictor):
    """A response: its rows, its family, the predictor of its mean, and any `sides`.

    eta = (I - rho W)^-1 (the sum of the terms + noise), and y depends on eta + offset.
    Every per-row array is in the table's order.
    """

    rows: Rows
    response: Response
    family: Family
    noise: Areal
    sides: dict[str, Predictor]  # by their arguments' names
    arguments: Specification  # for the rows that are in the model
    given: Specification  # before any row was dropped
    # Parameters that are numbers and not variables: {"sigma": 1.0, "beta[x]": 0.0}.
    fixed: dict[str, float] = field(default_factory=dict)
    # The indicators of factors whose dummies are regressors, and are corrected as fe() is.
    dummies: tuple[sparse.csr_array, ...] = ()
    regions: Regions | None = None  # if there are any, the rows are cells and have no response

    def __repr__(self) -> str:
        return (
            f"Design({self.arguments.formula!r}, kind={self.kind!r}, family={self.family.name!r}, "
            f"{len(self.rows)} rows, {self.rows.n_areas} areas)"
        )

    @property
    def kind(self) -> str:
        return self.arguments.kind

    @property
    def table(self) -> pd.DataFrame:
        """The rows that the user gave and the model kept."""
        return self.arguments.data.iloc[: self.rows.n_present]

    @property
    def row_area(self) -> float:
        """A point pattern's mean cell, whose size is arbitrary. For other models it is 1."""
        is_pattern = self.response.name == EVENTS and str(self.arguments.offset) == f"log({AREA})"
        return float(self.table[AREA].mean()) if is_pattern else 1.0

    @property
    def zero_effects(self) -> tuple[Term, ...]:
        """The random terms of zero=."""
        return self.sides["zero"].effects if "zero" in self.sides else ()

    @property
    def all_effects(self) -> tuple[Term, ...]:
        return (*self.effects, *self.zero_effects)

    def with_effects(self, changed: Callable[[Term], Term]) -> Design:
        """With this function of each of `all_effects` in its place."""
        sides = {
            name: replace(side, effects=tuple(map(changed, side.effects)))
            for name, side in self.sides.items()
        }
        return replace(self, effects=tuple(map(changed, self.effects)), sides=sides)

    @property
    def varying(self) -> list[tuple[str, Product]]:
        return super().varying + (self.sides["zero"].varying if "zero" in self.sides else [])

    @property
    def factorises(self) -> bool:
        """Whether the zeros and the positive values are observed as two responses."""
        return self.family.repeats_formula or bool(self.zero_effects)

    @cached_property
    def zeros(self) -> Design:
        """Whether y is zero, as a binary response whose predictor is just the `zero_effects`."""
        own, rows = self.response, self.rows
        return replace(
            self,
            recipe=self.sides["zero"].recipe,
            linear=Linear.of(np.zeros((len(rows), 0)), (), (), (), rows),
            effects=self.zero_effects,
            response=Response(own.name, own.labels, np.where(own.known, own.y == 0, np.nan)),
            family=FAMILIES["logit"],
            noise=Areal(rows),
            sides={},
            dummies=(),
        )

    @property
    def observed(self) -> Design:
        """The design whose rows have the response: itself, or that of its regions."""
        return self if self.regions is None else self._of_regions

    @cached_property
    def _of_regions(self) -> Design:
        """With the means of the regressors, and no other terms."""
        assert self.regions is not None and self.arguments.aggregate is not None
        (response, _, averaging), table = self.regions, self.arguments.aggregate.table
        rows = FreeRows.on(np.array(table.index.to_flat_index()))

        def means(columns: Matrix) -> np.ndarray:
            """Rounding leaves a one as one, and a zero as zero."""
            found, size = (dense_columns(averaging @ own) for own in (columns, abs(columns)))
            return found * (abs(found) > 1e-12 * size) / (averaging @ np.ones((len(self.rows), 1)))

        arguments = self.arguments.but(data=table, kind="none", aggregate=None)
        linear = replace(self.linear, stored=means(self.linear.stored), WX=means(self.linear.WX))
        changes = {"linear": linear, "rows": rows, "response": response, "noise": Areal(rows)}
        return replace(self, effects=(), arguments=arguments, regions=None, **changes)  # type: ignore[arg-type]

    @property
    def observations(self) -> tuple[np.ndarray, pd.Index]:
        """What criteria count: a row of each, which is a subject's last, and their labels."""
        response, subject = self.response, self.arguments.subject
        rows = np.flatnonzero(response.known | response.limited)
        if response.follow_up is None or subject is None:
            return rows, self.rows.index[rows]
        rows = response.follow_up.last_rows
        return rows, pd.Index(self.arguments.data[subject].iloc[rows])

    @property
    def widths(self) -> np.ndarray:
        """Times each row's likelihood, a probability: 1 if it is one, 0 at an exact value."""
        response, family = self.response, self.family
        has_mass = family.discrete | response.limited | ((response.y == 0) & (not family.is_linear))
        return has_mass + (0.0 if response.follow_up is None else response.follow_up.window)

    @property
    def is_free(self) -> np.ndarray:
        """Which coefficients of the regression are estimated, and not fixed by a number."""
        return np.array([name not in self.fixed for name in self.linear.coefficients], dtype=bool)

    @property
    def row_weights(self) -> np.ndarray:
        """The case weights, and zero for absent rows."""
        weights = self.response.case_weights
        return ~self.rows.absent * (1.0 if weights is None else weights)

    @cached_property
    def absorption(self) -> Absorption | None:
        """Of all the effects that have no prior to speak of: those of fe(), and the dummies."""
        fixed = self.fixed_effects
        if not self.dummies:
            return None if fixed is None else fixed.absorption
        own = () if fixed is None else fixed.absorption.factors
        return Absorption([*own, *self.dummies], self.row_weights)

    @property
    def corrects_dummies(self) -> bool:
        """Whether they change the posterior, which is so only under a lag of the response."""
        dynamic = self.dynamic is not None and any(m is self.rows.by_area for m in self.dummies)
        return dynamic or (bool(self.dummies) and self.lag is not None and "rho" not in self.fixed)

    @property
    def nuisance(self) -> tuple[str, ...]:
        """Variables whose draws would be most of a fit's work, and are seldom looked at."""
        return ("fe_raw",) if self.absorbed > _MOST_DRAWN_EFFECTS else ()

    def within(self, columns: np.ndarray) -> np.ndarray:
        """What any fixed effects or cutpoints leave of these columns."""
        if self.family.has_cutpoints:
            centred = columns - columns.mean(axis=0)
            return centred * (np.ptp(columns, axis=0) > 1e-13 * np.abs(columns).max(axis=0))
        return (
            columns if self.fixed_effects is None else self.fixed_effects.absorption.within(columns)
        )

    @property
    def lag(self) -> Weights | None:
        return self.noise.matrices.get("rho")

    @property
    def flow_lag(self) -> Flows | None:
        """The filter of the response, if that is flows and they are lagged."""
        return self.noise.stage if type(self.noise) is FlowLag else None

    @cached_property
    def reweighting(self) -> Reweighting | None:
        W = self.rows.weights
        return (
            Reweighting(self.linear, W) if self.linear.lagged and isinstance(W, Estimated) else None
        )

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self.linear, *filter(None, [self.reweighting]), *self.effects)

    @property
    def estimated(self) -> dict[str, Estimated]:
        """The estimated weights that it uses, by the variable that holds their settings."""
        used = [*([self.rows.W] if self.reweighting else []), *self.noise.matrices.values()]
        return {self.rows.key_of(W): W for W in used if isinstance(W, Estimated)}

    @property
    def lag_settings(self) -> str | None:
        """That variable for W, if W is estimated and lags the response or covariates."""
        is_used = self.reweighting or isinstance(self.lag, Estimated)
        return self.rows.key_of(self.rows.W) if is_used else None

    def settled(self, values: Values) -> Design:
        """With the fixed weights that these values of their settings give."""

        def at(W: Weights | None) -> Weights | None:
            key = W and self.rows.key_of(W)
            return W.settled(np.ravel(values[key])) if key in self.estimated else W  # type: ignore[index, union-attr]

        rows, linear = (
            replace(self.rows, weights=at(self.rows.weights), M=at(self.rows.M)),
            self.linear,
        )
        lags = Linear.of(linear.stored, linear.names, linear.factors, linear.lagged, rows).WX
        linear, noise = replace(linear, WX=lags, rows=rows), replace(self.noise, rows=rows)
        return replace(self, rows=rows, linear=linear, noise=noise)

    @property
    def sees_field(self) -> bool:
        """Whether the field is itself the response, or has the response as its sign."""
        return self.family.sees_field and self.noise.is_row_noise and not self.given.aggregate

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The scalar parameters. Each is a variable of the model, or is in `fixed`."""
        family, response = self.family, self.observed.response
        found = [*self.noise.parameters(family, response)]
        found += [settings_parameter(key, W.scheme) for key, W in self.estimated.items()]
        found += () if self.sees_field and family.is_linear else family.parameters(response)
        found += [each for term in self.terms for each in term.parameters(family, response)]
        found += self.zeros.parameters.values() if self.zero_effects else ()
        return {parameter.name: parameter for parameter in found}

    def spans(self, projector: sparse.csr_array) -> bool:
        """Whether the covariates and fixed effects already give each column a coefficient."""
        X, used = self.linear.stored, np.count_nonzero(abs(projector).sum(axis=0))
        if used > X.shape[1] + bool(self.absorbed) * len(self.rows):
            return False
        values = projector @ np.random.default_rng(0).standard_normal((projector.shape[1], 1))
        if sparse.issparse(X) and self.fixed_effects is None and self.linear.level.any():
            left = unexplained(X, values[:, 0], np.ones(len(values)))
        else:
            left, columns = self.within(values), self.within(self.linear.X)
            left = left - columns @ np.linalg.lstsq(columns, left)[0]
        return bool(np.linalg.norm(left) < _SPANNED * np.linalg.norm(values))

    def rough_fit(self, most: float) -> RoughFit:
        """Least squares on the terms and the field, as far as they have `most` values in all."""
        projectors = [sparse.csr_array(term.projector) for term in self.effects]
        projectors += [self.noise.projector] if self.noise.names else []
        if self.regions is not None:
            projectors = [self.regions.averaging @ each for each in projectors]
        return RoughFit(self.observed.linear.compact, projectors, most)


class RecordedModel(pm.Model):
    """A model with the record of what wrote it, which its copies keep."""

    written: frozenset[str]  # the variables' names, before the user added any
    record: tuple[str, ...]  # the names of its attributes

    def copy(self) -> Self:
        clone = super().copy()
        clone.__class__ = type(self)
        vars(clone).update({name: getattr(self, name) for name in self.record})
        # PyMC orders them by the graph, and a summary should keep its rows in order.
        place = {name: i for i, name in enumerate(self.named_vars)}
        for variables in (clone.free_RVs, clone.observed_RVs, clone.deterministics):
            variables.sort(key=lambda variable: place[variable.name])
        for name in place:
            clone.named_vars[name] = clone.named_vars.pop(name)
        return clone


class FormulaModel(RecordedModel):
    design: Design
    cells: Cells | None = None  # of a point pattern
    record: tuple[str, ...] = ("design", "written", "cells")


def find_design(model: pm.Model | None) -> Design | None:
    return model.design if isinstance(model, FormulaModel) else None


def design_of(model: pm.Model) -> Design:
    """The `Design` of a model that `build_model` returned."""
    design = find_design(model)
    if design is None and isinstance(model, RecordedModel):
        raise ValueError(
            "This needs the model of one response, and not a joined one. Pass response= if it is "
            "taken, or else one of the models that were joined."
        )
    if design is None:
        raise ValueError(
            "This needs a model from build_model. One that was written by hand, or made by pm.do "
            "or pm.observe, has no record of a formula, data and weights."
        )
    return design
