"""Triangulations, their finite-element matrices and their projectors. It knows no statistics."""

from pymc_slm.mesh.coordinates import Plane
from pymc_slm.mesh.core import Mesh
