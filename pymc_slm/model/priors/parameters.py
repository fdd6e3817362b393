"""The scalar parameters that families and terms bring: a name, a range and a default prior."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import pymc as pm

from pymc_slm.common import Tensor
from pymc_slm.model.priors.given import Prior
from pymc_slm.weights import Weights


@dataclass(frozen=True)
class Parameter:
    """A positive number. `default(name)` adds it to the model in context, with its prior."""

    name: str
    default: Callable[..., Tensor]

    role = "other"  # which a result records

    def fault(self, lower: float, upper: float) -> str | None:
        """Why it cannot range from `lower` to `upper`, which are equal for a fixed value."""
        if lower < 0 or upper <= 0:
            return (
                "but it must be positive. Use a prior that does not reach below zero, such as "
                "pm.HalfNormal.dist(1) or pm.Gamma.dist(2, 1)"
            )
        return None


class Unbounded(Parameter):
    """Any real number."""

    def fault(self, lower: float, upper: float) -> str | None:
        return None


class Dispersion(Parameter):
    """A family's own noise. Its default, `default(name, rough, earlier)`, follows a `RoughFit`."""

    role = "dispersion"


@dataclass(frozen=True)
class Vector(Parameter):
    """Several real numbers. `under(prior)` adds them with the user's prior."""

    under: Callable[[Prior], Tensor]

    def fault(self, lower: float, upper: float) -> str | None:
        return "but it is several numbers. Give a prior, such as pm.Normal.dist(0, 10)"


@dataclass(frozen=True)
class Between(Parameter):
    """A number strictly between two others."""

    lower: float
    upper: float

    def fault(self, lower: float, upper: float) -> str | None:
        if lower < self.lower or upper > self.upper or lower == self.upper or upper == self.lower:
            return f"but it must lie strictly between {self.lower:g} and {self.upper:g}"
        return None


class Scale(Parameter):
    """An sd."""

    role = "scale"


def scale(name: str, width: float) -> Parameter:
    """Half-normal by default."""
    return Scale(name, partial(pm.HalfNormal, sigma=width))


@dataclass(frozen=True)
class Share(Parameter):
    """The spatial share of a CAR field, uniform by default."""

    default: Callable[[str], Tensor] = partial(pm.Uniform, lower=0.0, upper=1.0)
    # Whether it divides the variance between two fields, of which neither may then vanish.
    splits_variance: bool = False
    role = "dependence"

    def fault(self, lower: float, upper: float) -> str | None:
        if lower < 0 or upper > 1 or lower == 1 or (upper == 0 and self.splits_variance):
            return (
                "but it is a share, with bounds 0 and 1. Stay inside them, for example with "
                "pm.Beta.dist(2, 2). For 1 itself, use kind='icar'"
            )
        return None


@dataclass(frozen=True)
class Correlation(Parameter):
    """The rho of a stationary autoregression in time."""

    allows_negative: bool  # only where every gap is a whole number of steps
    role = "dependence"

    def fault(self, lower: float, upper: float) -> str | None:
        if lower < -1 or upper > 1 or lower == 1 or upper == -1:
            return "but it is a correlation. Stay inside (-1, 1). For 1 itself, use rw1"
        if lower < 0 and not self.allows_negative:
            return (
                "but some gaps in time are not whole steps, so it must be positive. Use a prior "
                "such as pm.Beta.dist(1, 1)"
            )
        return None


@dataclass(frozen=True)
class Dependence(Parameter):
    """The rho of a filter I - rho W."""

    W: Weights
    role = "dependence"

    @classmethod
    def of(cls, name: str, W: Weights) -> "Dependence":
        return cls(name, partial(_uniform_dependence, W=W), W)

    def fault(self, lower: float, upper: float) -> str | None:
        # A prior may touch a bound, where the density vanishes, but a fixed value may not.
        stretch = 1 + 1e-7 * (lower == upper)
        if self.W.curve.contains(min(lower * stretch, 0), max(upper * stretch, 0)):
            return None
        low, high = self.W.rho_bounds
        return (
            f"which reaches past its bounds ({low:.10g}, {high:.10g}) for these weights: beyond "
            "them the spatial filter cannot be inverted. Stay inside them, for example with "
            "pm.Uniform.dist(*W.rho_bounds) or slm.ScaledBeta.dist(...)"
        )


def _uniform_dependence(name: str, W: Weights) -> Tensor:
    # Links that never return, as to earlier sales, set no bound. A shock then fades along every
    # chain of them if no row passes on more than it gets.
    radius = W.curve.radius or float(abs(W.sparse).sum(axis=1).max())
    if radius == 0:
        raise ValueError(f"The weights have no links, so the data say nothing of {name}.")
    return pm.Uniform(name, -1 / radius, 1 / radius)
