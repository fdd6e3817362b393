"""The variable of a field that is already built, alone or in a sum."""

from collections.abc import Sequence
from typing import NamedTuple

import pymc as pm

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model.distributions.base import FieldDistribution, field_variable
from pymc_slm.model.distributions.separable import Separable
from pymc_slm.model.distributions.stand_in import stand_in
from pymc_slm.model.distributions.variable import FieldRV
from pymc_slm.model.distributions.varied import shift_name
from pymc_slm.model.distributions.whitening import Whitening
from pymc_slm.numerics.fields import Field

type Hint = tuple[Value, Value]


class FieldVariable(FieldDistribution):
    @classmethod
    def dist(cls, *, field: Field, parameters: Sequence[Value] = (), **common: Value) -> Tensor:
        return field_variable(field, tuple(parameters), **common)


class Part(NamedTuple):
    """A field with its parameters, as variables of a model or as their draws."""

    field: Field
    sigma: Value
    shape: tuple[Value, ...] = ()
    suffix: str = ""  # of its variable's name, where it is one of several
    nu: Value = None  # the degrees of freedom of Student t innovations
    shift: Value = None  # the mean of its residual, given the fields of other responses

    def dist(self, mu: Value) -> Tensor:
        return FieldVariable.dist(**self._arguments(mu))

    def _arguments(self, mu: Value) -> dict[str, Value]:
        common = {"field": self.field, "parameters": self.shape, "sigma": self.sigma}
        if self.shift is None or "lam" in self.field.filters:
            return common | {"nu": self.nu, "mu": mu, "shift": self.shift}
        return common | {"mu": mu + self.shift}

    def shifted(self, name: str, values: Values) -> "Part":
        """With any shift that `values` hold for it, as a field of the variable `name`."""
        return self._replace(shift=values.get(shift_name(name + self.suffix)))

    def add(self, name: str, **common: Value) -> Tensor:
        """Add the variable to the model in context."""
        own = self._arguments(common.pop("mu", 0.0))
        if self.field.is_explicit and not isinstance(mu := own["mu"], float):
            # INLA takes such a precision only of a variable itself, and not of a difference.
            hint = (hint := common.pop("hint", None)) and (hint[0] - mu, hint[1])
            rest = self._replace(suffix=f"{self.suffix}_rest_raw", shift=None)
            rest = rest.add(name, hint=hint, **common)
            return pm.Deterministic(name + self.suffix, mu + rest, dims=common.get("dims"))
        variable = FieldVariable(name + self.suffix, **own, **common)
        if self.field.is_explicit:
            op, transforms = variable.owner.op, pm.modelcontext(None).rvs_to_transforms
            transforms[variable] = (
                Separable(variable)
                if Separable.suits(op)
                else Whitening(FieldRV(stand_in(self.field), op.hinted))
            )
        return variable


def add_sum(name: str, parts: Sequence[Part], mu: Value, hint: Hint | None, dims: str) -> Tensor:
    """mu plus these fields, of which the last is the least structured. The hint is of the sum.

    It steers the last given the others, and those with the last integrated out. The shares of the
    variance are then nearly independent of what the sampler sees of the fields.
    """
    if len(parts) == 1:
        return parts[0].add(name, mu=mu, hint=hint, dims=dims)
    total, last = mu, parts[-1]
    for part in parts[:-1]:
        known = total if last.shift is None else total + last.shift
        own = hint and (hint[0] - known, hint[1] / (1 + hint[1] * last.sigma**2))
        total = total + part.add(name, hint=own, dims=dims)
    rest = hint and (hint[0] - total, hint[1])
    return pm.Deterministic(name, total + last.add(name, hint=rest, dims=dims), dims=dims)
