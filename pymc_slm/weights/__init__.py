"""Spatial weights: their sources and files, and the matching of rows to areas."""

from pymc_slm.weights.alignment import align
from pymc_slm.weights.blend import Blend
from pymc_slm.weights.core import Weights, as_weights
from pymc_slm.weights.decay import Decay
from pymc_slm.weights.ids import match_ids
from pymc_slm.weights.reading import read_weights
