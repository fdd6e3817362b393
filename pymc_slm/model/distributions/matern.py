"""The Matérn field on a mesh."""

from typing import Unpack

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_slm.model.distributions.arguments import FieldKeywords, Parameter
from pymc_slm.model.distributions.base import FieldDistribution, field_variable
from pymc_slm.model.distributions.indexing import projected
from pymc_slm.numerics.fields import MeshField
from pymc_slm.numerics.fields.surface import stretch
from pymc_slm.numerics.mesh import Mesh
from pymc_slm.numerics.mesh.coordinates import Places


class Matern(FieldDistribution):
    """A Matérn field of smoothness 1, with a value at each vertex of a mesh.

    Its correlation is h K₁(h), with h = √8 · distance / range, which is 0.14 at the range. It is
    the sparse approximation of Lindgren, Rue and Lindström (2011). For a lattice, see `Matern2D`.

    Parameters
    ----------
    mesh : Mesh
    range : scalar
        In the units of the mesh.
    ratio, angle : scalars, optional
        Stretch it, so that the range is `ratio` times as long towards `angle`, in degrees
        anticlockwise from east, as across. `range` is then the geometric mean of the two.
    sigma, tau : scalar
        The marginal sd.

    Examples
    --------
    >>> points = np.random.default_rng(0).uniform(0, 1000, (50, 2))
    >>> mesh = slm.Mesh(points)
    >>> with pm.Model():
    ...     u = slm.Matern("u", mesh=mesh, range=slm.PCRange("range", 100), sigma=1.0)
    ...     pm.Normal("y", slm.Matern.at(u, mesh, points), 0.3, observed=np.sin(points[:, 0] / 200))
    """

    @classmethod
    def dist(
        cls,
        *,
        mesh: Mesh,
        range: Parameter,
        ratio: Parameter | None = None,
        angle: Parameter | None = None,
        **kwargs: Unpack[FieldKeywords],
    ) -> TensorVariable:
        if not isinstance(mesh, Mesh):
            raise TypeError(
                f"mesh must be made by slm.Mesh(points), not be a {type(mesh).__name__}."
            )
        mesh.plane.require_unit("the range, on this Mesh,")
        if (ratio is None) != (angle is None):
            raise ValueError("A stretched field needs both ratio and angle.")
        shape = () if ratio is None else stretch(ratio, angle, pt)
        return field_variable(MeshField(mesh, bool(shape)), (range, *shape), **kwargs)

    @staticmethod
    def at(values: TensorVariable, mesh: Mesh, points: Places) -> TensorVariable:
        """`mesh.projector(points) @ values`, for a variable with a value at each vertex."""
        if values.ndim != 1 or values.type.shape[0] not in (None, len(mesh.vertices)):
            raise ValueError(
                f"The mesh has {len(mesh.vertices)} vertices, and the variable has shape "
                f"{values.type.shape}. Pass the mesh that it was made on."
            )
        return projected(mesh.projector(points), values)
