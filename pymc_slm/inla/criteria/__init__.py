"""DIC, WAIC and leave-one-out measures, by quadrature and without draws."""

from pymc_slm.inla.criteria.assessment import Assessment, assess
from pymc_slm.inla.criteria.leave_one_out import LeftOut
