"""A model joined to its draws: the predictor, the spatial multiplier and the noise."""

from pymc_slm.analysis.joint.draws import blocks, draws_of, sample_shape
from pymc_slm.analysis.joint.innovations import innovation_factors
from pymc_slm.analysis.joint.interpolant import Tabulated
from pymc_slm.analysis.joint.matching import check_fit_of, check_single_model
from pymc_slm.analysis.joint.model import Joint
from pymc_slm.analysis.joint.multiplier import Multiplier, multiplier_of
from pymc_slm.analysis.joint.outcome import Outcome
from pymc_slm.analysis.joint.regression import Regression
from pymc_slm.analysis.joint.scenario import Scenario
