"""The PyMC faces of the fields and likelihoods."""

from pymc_slm.model.distributions import whitening
from pymc_slm.model.distributions.autoregressive import SAC, SpatialError, SpatialLag
from pymc_slm.model.distributions.conditional import (
    BYM,
    BYM2,
    CAR,
    GMRF,
    ICAR,
    BesagProper,
    Generic1,
    Leroux,
)
from pymc_slm.model.distributions.interval import IntervalObserved
from pymc_slm.model.distributions.matern import Matern
from pymc_slm.model.distributions.probit import Probit
from pymc_slm.model.distributions.smooths import RW1, RW2, RW2D, Matern2D
from pymc_slm.model.distributions.spacetime import AR1, Kronecker
from pymc_slm.model.distributions.tweedie import Tweedie
