"""Maximum likelihood for the Gaussian kinds, and the classical tests."""

from pymc_slm.classical.estimate import MaximumLikelihood, maximum_likelihood
from pymc_slm.classical.hypotheses import hausman_test, lr_test
from pymc_slm.classical.hypothesis import Hypothesis
from pymc_slm.classical.lagrange import lm_tests
from pymc_slm.classical.moran import moran_test
