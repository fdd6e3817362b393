"""Triangulations, their finite-element matrices and their projectors. It knows no statistics."""

from pymc_slm.numerics.mesh.coordinates import Plane
from pymc_slm.numerics.mesh.core import Mesh
