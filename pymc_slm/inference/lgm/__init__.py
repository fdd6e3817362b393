"""A latent Gaussian model in NumPy: what the reader writes and what INLA solves."""

from pymc_slm.inference.lgm.affine import Affine, Block, TooDense, concatenate, dense
from pymc_slm.inference.lgm.aggregated import Aggregated
from pymc_slm.inference.lgm.followed import Followed
from pymc_slm.inference.lgm.model import (
    Derived,
    Factor,
    GaussianResponse,
    Hyper,
    Latent,
    LatentModel,
    Sites,
    Tie,
    UnequalResponse,
)
from pymc_slm.inference.lgm.scalars import Point, Scalar, Stencil
