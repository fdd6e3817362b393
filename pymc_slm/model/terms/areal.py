"""The field of a model's kind: the noise of the predictor, with a value for each area."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pymc as pm
from scipy import sparse

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model.distributions.generic import Part, add_sum
from pymc_slm.model.families import Family, Response
from pymc_slm.model.families.response import Side
from pymc_slm.model.families.variance import NU, sd_ratios, variance_parameters
from pymc_slm.model.priors.parameters import Dependence, Parameter, Share, scale
from pymc_slm.model.terms.base import Building
from pymc_slm.model.terms.random import Component, Random
from pymc_slm.model.terms.rows import Rows, indicator
from pymc_slm.numerics import fields
from pymc_slm.numerics.fields.autoregressive import Filtered
from pymc_slm.numerics.fields.staged import Staged
from pymc_slm.numerics.fields.stages import stage_of
from pymc_slm.weights import Weights
from pymc_slm.weights.estimated import Estimated

FIELD = "field"
# Up to this spread of the rows on the link scale, the default of a field's sd hardly pulls it.
_USUAL_SPREAD = 1.5


@dataclass(frozen=True, eq=False)
class Areal(Random):
    """The absence of a field, as in a plain generalised linear model, and the base of the others.

    It is the last term of a predictor, and the only one that impacts integrate out of E[y].
    """

    rows: Rows
    case_weights: np.ndarray | None = None
    variance: Side | None = None  # the columns in which its innovations' log sd is linear
    is_robust: bool = False  # whether they are Student t
    fitted: Self | None = None
    places: np.ndarray | None = None  # of the fitted areas, on another table's map

    text = name = FIELD

    names: ClassVar[tuple[str, ...]] = ()  # of its parameters, in order
    has_innovations: ClassVar[bool] = False  # whether it is independent noise, filtered
    scale_name: ClassVar[str | None] = None  # the sd of what differs from each area to the next

    @property
    def is_row_noise(self) -> bool:
        """Whether its innovations are each row's own noise, as in a lag or error model."""
        return self.has_innovations and self.rows.are_areas

    @property
    def is_term(self) -> bool:
        """Whether it is added to the other terms, and does not filter them or their noise."""
        return bool(self.names) and not self.is_row_noise

    @property
    def is_unequal(self) -> bool:
        return self.is_robust or self.variance is not None

    @property
    def matrices(self) -> dict[str, Weights]:
        """The weights of rho, which lags the predictor, and of lam, which lags its errors."""
        both = {"rho": self.rows.weights, "lam": self.rows.M}
        return {n: W for n, W in both.items() if self.has_innovations and n in self.names and W}

    @property
    def projector(self) -> sparse.csr_array:
        is_reordered = self.places is not None and self.fitted is None
        area = np.argsort(self.kept[0])[self.rows.area] if is_reordered else self.rows.area
        return indicator(area, self.rows.n_areas)

    @property
    def coords(self) -> dict[str, Sequence | np.ndarray]:
        return {self.rows.field_dim: self.rows.W.ids}

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.rows.n_areas,)

    @property
    def kept(self) -> tuple[np.ndarray, ...]:
        return (np.arange(self.rows.n_areas) if self.places is None else self.places,)

    def after(self, fitted: Self, places: np.ndarray) -> Self:
        """With the values of the `fitted` field, whose areas are at these places on its map."""
        return replace(
            self, fitted=fitted if len(places) < self.rows.n_areas else None, places=places
        )

    def components(self, values: Values) -> list[Component]:
        return [Component.of(1.0, [part]) for part in self.parts(values)]

    def parts(self, values: Values) -> Sequence[Part]:
        """The fields whose sum it is, given its parameters."""
        return []

    def model_parts(self, values: Values) -> Sequence[Part]:
        """The same for the variables of a model, with any unequal variances."""
        parts = self.parts(values)
        if self.is_robust:
            return [Part(*parts[0][:4], values["nu"])]
        if self.variance is not None:
            sds = values["sigma"] * sd_ratios(self.variance, values["delta"])
            return [parts[0]._replace(sigma=sds)]
        return [part.shifted(FIELD, values) for part in parts]

    def parameters(self, family: Family, response: Response) -> tuple[Parameter, ...]:
        width = family.widths.field * family.centre_and_unit(response)[1]
        if self.is_row_noise and self.case_weights is not None:
            width *= np.sqrt(self.case_weights.mean())
        if self.rows.are_areas:  # the field is then the rows' dispersion, however large
            width *= max(1.0, family.spread(response) / _USUAL_SPREAD)
        own = tuple(self._parameter(name, width) for name in self.names)
        return own + variance_parameters(self.variance) + (NU,) * self.is_robust

    def _parameter(self, name: str, width: float) -> Parameter:
        if name in self.matrices:
            return Dependence.of(name, self.matrices[name])
        return (
            scale(name, width)
            if name.startswith("sigma")
            else Share(name, splits_variance=name == "phi")
        )

    def add(self, mean: Tensor, building: Building) -> Tensor:
        """Where each row is an area, its variable is the whole predictor."""
        parts, hint = self.model_parts(building.values), building.field_hint()
        if self.rows.are_areas:
            return add_sum(FIELD, parts, mean, hint, self.rows.field_dim)
        return mean + add_sum(FIELD, parts, 0.0, hint, "area")[self.rows.area]


class IndependentKind(Areal):
    names: ClassVar[tuple[str, ...]] = ("sigma",)
    has_innovations, scale_name = True, "sigma"

    @property
    def _precisions(self) -> np.ndarray | None:
        return self.case_weights if self.rows.are_areas else None

    @cached_property
    def _field(self) -> fields.Field:
        return fields.independent(self.rows.W.n, self._precisions)

    def parts(self, values: Values) -> Sequence[Part]:
        return [_NormalPart(self._field, values["sigma"])]


class _NormalPart(Part):
    """Where it is observed it is a `pm.Normal`, whose log-likelihood ArviZ can take row by row."""

    def _sd(self) -> Value:
        precisions = self.field.structures[0].diagonal()
        return self.sigma if (precisions == 1).all() else self.sigma * precisions**-0.5

    def dist(self, mu: Value) -> Tensor:
        return pm.Normal.dist(self._arguments(mu)["mu"], self._sd(), shape=self.field.n)

    def add(self, name: str, **common: Value) -> Tensor:
        if "observed" not in common:
            return super().add(name, **common)
        mu = self._arguments(common.pop("mu"))["mu"]
        return pm.Normal(name, mu, self._sd(), shape=self.field.n, **common)


class Lag(IndependentKind):
    names: ClassVar[tuple[str, ...]] = ("rho", "sigma")
    title: ClassVar[str] = "SpatialLag"

    @cached_property
    def _field(self) -> Filtered:
        lag, errors = self.matrices.get("rho"), self.matrices.get("lam")
        if not any(isinstance(W, Estimated) for W in (lag, errors)):
            return fields.Autoregressive(self.title, lag, errors, self._precisions)
        own = {name: stage_of(name, W, self.rows.key_of(W)) for name, W in self.matrices.items()}
        return Staged(self.title, own.get("rho"), own.get("lam"), self._precisions)

    def parts(self, values: Values) -> Sequence[Part]:
        return [Part(self._field, values["sigma"], self._field.shape_of(values))]


class Error(Lag):
    names, title = ("lam", "sigma"), "SpatialError"


class LagAndError(Lag):
    names, title = ("rho", "lam", "sigma"), "SAC"


class Intrinsic(Areal):
    names: ClassVar[tuple[str, ...]] = ("sigma",)
    scale_name: ClassVar[str | None] = "sigma"
    scaled: ClassVar[bool] = False

    @cached_property
    def _field(self) -> fields.Field:
        return fields.besag(self.rows.W.symmetric_links(), self.scaled)

    def parts(self, values: Values) -> Sequence[Part]:
        return [Part(self._field, values["sigma"])]


class LerouxKind(Areal):
    names, scale_name = ("lam", "sigma"), "sigma"

    @cached_property
    def _field(self) -> fields.Field:
        return fields.LerouxField(self.rows.W.symmetric_links())

    def parts(self, values: Values) -> Sequence[Part]:
        return [Part(self._field, values["sigma"], (values["lam"],))]


class BYM(Intrinsic):
    names: ClassVar[tuple[str, ...]] = ("sigma_spatial", "sigma_iid")
    scale_name: ClassVar[str | None] = "sigma_iid"

    def sds(self, values: Values) -> tuple[Value, Value]:
        return values["sigma_spatial"], values["sigma_iid"]

    def parts(self, values: Values) -> Sequence[Part]:
        spatial, rest = self.sds(values)
        return [
            Part(self._field, spatial, suffix="_spatial"),
            Part(fields.independent(self.rows.W.n), rest, suffix="_iid"),
        ]


class BYM2Kind(BYM):
    names, scale_name, scaled = ("sigma", "phi"), "sigma", True

    def sds(self, values: Values) -> tuple[Value, Value]:
        sigma, phi = values["sigma"], values["phi"]
        return sigma * phi**0.5, sigma * (1 - phi) ** 0.5
