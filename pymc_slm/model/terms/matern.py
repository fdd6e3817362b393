"""matern(x, y): a Matérn field at each row's place, whether it is kept on a mesh or at sites."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_slm.common import Tensor, Value, Values, warn
from pymc_slm.model.distributions.generic import Part
from pymc_slm.model.priors import PCRange, PCSigma
from pymc_slm.model.priors.parameters import Parameter, Unbounded
from pymc_slm.model.terms.base import Call, Source
from pymc_slm.model.terms.effect import Effect, argument
from pymc_slm.numerics.fields import Surface
from pymc_slm.numerics.fields.surface import stretch
from pymc_slm.numerics.mesh import Plane
from pymc_slm.numerics.mesh.coordinates import CRS, extent, read_points, refuse_outside
from pymc_slm.numerics.mesh.lattices import Frame

MEDIAN_RANGE = 0.1  # of its default prior, in diagonals of the data
_FAR = 3.0  # in diagonals: a table that lies wholly beyond this is probably in other units
_FARTHEST = 1e6  # in edges: beyond this, rounding would spoil a triangulation
_STRETCH_SD = 0.7  # of each coordinate of the log ratio, which then passes 5 with probability 0.07


class _Ratio(Parameter):
    def fault(self, lower: float, upper: float) -> str | None:
        why = "but it is the longer range over the shorter. Stay at 1 or more, as pm.Pareto does"
        return why if lower < 1 else None


class Angle(Unbounded):
    """Of an axis, in degrees, so that adding 180 changes nothing."""

    role = "angle"


@dataclass(frozen=True, eq=False)
class MaternTerm(Effect):
    field: Surface
    points: np.ndarray  # of the rows, on the field's plane
    is_given: bool  # whether the user made a mesh for it

    takes_labels, is_spatial = True, True

    @classmethod
    def read(cls, call: Call, source: Source) -> "MaternTerm":
        assert source.field_of is not None
        field, is_given = source.field_of(call)
        return cls.of(call, field, *located(call, source, field.plane), is_given)

    @classmethod
    @abstractmethod
    def of(
        cls, call: Call, field: Surface, points: np.ndarray, labels: pd.Index, is_given: bool
    ) -> "MaternTerm":
        """For rows at these points, with these labels."""

    @property
    def plane(self) -> Plane:
        return self.field.plane

    @property
    def is_default(self) -> bool:
        """Whether the user has said nothing of how fine it is."""
        return not self.is_given and "max_edge" not in self.call.keywords

    @property
    def shape_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("range", "ratio", "angle") if self.field.is_stretched else ("range",)

    def _located(self, source: Source) -> tuple[np.ndarray, pd.Index]:
        return located(self.call, source, self.plane)

    def _check_distance(self, points: np.ndarray, labels: pd.Index, edge: float) -> None:
        distances = np.hypot(*(points - self.points.mean(axis=0)).T)
        beyond = distances > _FARTHEST * edge
        refuse_outside(points, labels, beyond, "the fitted region", self.points)
        if distances.min() > _FAR * self.field.diagonal:
            warn(
                f"Every new row ({extent(points)}) is far from those that {self.text} was fitted "
                f"to ({extent(self.points)}), so the field is at its prior there. Check that both "
                "are in the same units: kilometres mixed with metres are the usual cause."
            )

    @staticmethod
    def scale_parameter(name: str, width: float) -> Parameter:
        return Parameter(name, partial(PCSigma, upper=3 * width, alpha=0.05))

    def shape_parameters(self, names: Sequence[str]) -> tuple[Parameter, ...]:
        """The prior follows the data and not the mesh, so that a finer mesh is the same model."""
        median = MEDIAN_RANGE * Frame.of(self.plane.space((self.fitted or self).points)).diagonal
        found = (Parameter(names[0], partial(PCRange, lower=median, alpha=0.5)),)
        if len(names) == 1:
            return found
        angle = Angle(names[2], partial(pm.Uniform, lower=0.0, upper=180.0))
        return (*found, _Ratio(names[1], _ratio_alone), angle)

    def shape_prior(self, given: Values, names: Sequence[str]) -> dict[str, Value]:
        """The same priors in coordinates that have no seam at 180 degrees and no pole at 1."""
        if len(names) < 3 or {*names[1:]} & {*given}:
            return {}
        both = pm.Normal(f"{names[1]}_raw", 0, _STRETCH_SD, shape=2)
        return {
            names[1]: pm.Deterministic(names[1], pt.exp(pt.sqrt(both[0] ** 2 + both[1] ** 2))),
            names[2]: pm.Deterministic(names[2], 90 + pt.arctan2(-both[1], -both[0]) * 90 / np.pi),
        }

    def unit_parts(self, shape: Sequence[Value]) -> Sequence[Part]:
        if len(shape) > 1:
            xp = pt if any(isinstance(each, pt.TensorVariable) for each in shape) else np
            shape = shape[0], *stretch(shape[1], shape[2], xp)
        return [Part(self.field, 1.0, tuple(shape))]


def _ratio_alone(name: str) -> Tensor:
    return pm.Deterministic(name, pt.exp(pm.Weibull(f"{name}_raw", 2, np.sqrt(2) * _STRETCH_SD)))


def is_stretched(call: Call) -> bool:
    if (code := call.keywords.get("anisotropy", "False")) not in ("True", "False"):
        raise ValueError(f"In {call.text}, anisotropy must be True or False.")
    return code == "True"


def with_places(known: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct places that are known, then any others of the rows; and each row's position."""
    table = pd.DataFrame(both := np.vstack([known, rows]) + 0.0)
    index = table.groupby(list(table), sort=False).ngroup().to_numpy()
    return both[np.unique(index, return_index=True)[1]], index[len(known) :]


def located(call: Call, source: Source, plane: Plane) -> tuple[np.ndarray, pd.Index]:
    """Each row's place on the plane, and its label."""
    return plane.flat(*coordinates(call, source)), pd.Index(source.rows.ids, tupleize_cols=False)


def coordinates(call: Call, source: Source) -> tuple[np.ndarray, CRS]:
    """Each row's place as it is given, and its CRS if the column has one."""
    if len(call.arguments) == 1:
        if (column := source.values(call.arguments[0])).dtype.name == "geometry":
            points, _, crs = read_points(column.set_axis(source.rows.ids), call.arguments[0])
            return points, crs
    elif len(call.arguments) == 2:
        if call.arguments[0] == call.arguments[1]:
            raise ValueError(f"{call.text} has the same column twice. Give both coordinates.")
        both = [argument(call, source, position) for position in (0, 1)]
        for code, values in zip(call.arguments, both, strict=True):
            if not isinstance(values, np.ndarray):
                raise TypeError(
                    f"In {call.text}, {code} does not hold numbers. Convert it with pd.to_numeric."
                )
        return np.column_stack(both), None
    raise ValueError(
        f"Cannot read {call.text}. Write matern(x, y), or for GeoPandas points matern(geometry)."
    )
