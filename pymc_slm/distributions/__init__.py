"""The PyMC faces of the fields and likelihoods."""

from pymc_slm.distributions import whitening  # noqa: F401 (registers the default transform)
from pymc_slm.distributions.autoregressive import SAC, SpatialError, SpatialLag
from pymc_slm.distributions.conditional import (
    BYM,
    BYM2,
    CAR,
    GMRF,
    ICAR,
    BesagProper,
    Generic1,
    Leroux,
)
from pymc_slm.distributions.interval import IntervalObserved
from pymc_slm.distributions.matern import Matern
from pymc_slm.distributions.probit import Probit
from pymc_slm.distributions.smooths import RW1, RW2, RW2D, Matern2D
from pymc_slm.distributions.spacetime import AR1, Kronecker
from pymc_slm.distributions.tweedie import Tweedie
