"""DIC, WAIC and leave-one-out measures, by quadrature and without draws."""

from pymc_slm.inference.inla.criteria.assessment import Assessment, assess
from pymc_slm.inference.inla.criteria.leave_one_out import LeftOut
