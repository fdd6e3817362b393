"""Gaussian fields: the mathematics alone, one family to a file."""

from pymc_slm.fields.autoregressive import Autoregressive
from pymc_slm.fields.base import EXACT, ROUGH, Field, Math
from pymc_slm.fields.conditional import (
    BesagProperField,
    CARField,
    Generic1Field,
    LerouxField,
)
from pymc_slm.fields.constrained import ConstrainedGaussian
from pymc_slm.fields.kronecker import KroneckerField
from pymc_slm.fields.lattice import MaternField, thin_plate
from pymc_slm.fields.spde import MeshField
from pymc_slm.fields.structured import Structured, besag, generic, independent
from pymc_slm.fields.temporal import AR1Field
from pymc_slm.fields.walks import cyclic_walk, random_walk
