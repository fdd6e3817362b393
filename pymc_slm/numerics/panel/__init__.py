"""The mathematics of fixed effects, and the two corrections that they need. It knows no PyMC."""

from pymc_slm.numerics.panel.absorption import Absorption
from pymc_slm.numerics.panel.corrections import Correction, jacobian_correction
from pymc_slm.numerics.panel.nickell import NickellCorrection
from pymc_slm.numerics.panel.traces import Traces
