"""DIC, WAIC and leave-one-out measures, by quadrature and without draws."""

from pymc_slm.inference.inla.criteria.assessment import Assessment, Scores, assess
from pymc_slm.inference.inla.criteria.leave_one_out import LeftOut
