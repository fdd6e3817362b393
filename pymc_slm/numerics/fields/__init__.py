"""Gaussian fields: the mathematics alone, one family to a file."""

from pymc_slm.numerics.fields.autoregressive import Autoregressive
from pymc_slm.numerics.fields.base import EXACT, ROUGH, Field, Math
from pymc_slm.numerics.fields.conditional import (
    BesagProperField,
    CARField,
    Generic1Field,
    LerouxField,
)
from pymc_slm.numerics.fields.constrained import ConstrainedGaussian
from pymc_slm.numerics.fields.kronecker import KroneckerField
from pymc_slm.numerics.fields.lattice import MaternField, thin_plate
from pymc_slm.numerics.fields.sites import SiteField
from pymc_slm.numerics.fields.spde import MeshField
from pymc_slm.numerics.fields.structured import Structured, besag, generic, independent
from pymc_slm.numerics.fields.surface import Surface
from pymc_slm.numerics.fields.temporal import AR1Field
from pymc_slm.numerics.fields.walks import cyclic_walk, random_walk
