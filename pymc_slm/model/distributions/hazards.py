"""Durations under proportional hazards, with a baseline that has a level in each interval."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.random.op import RandomVariable

from pymc_slm.common import Tensor
from pymc_slm.model.distributions.algebra import sparse_dot
from pymc_slm.model.distributions.indexing import taken
from pymc_slm.model.distributions.internals import print_as, register_logp
from pymc_slm.numerics.hazards import FollowUp


class CoxRV(RandomVariable):
    """Of eta and the log baseline. Its density is that of `follow_up`. Draws are uncensored."""

    __props__ = (*RandomVariable.__props__, "follow_up")

    def __init__(self, follow_up: FollowUp, **props: object) -> None:
        self.follow_up = follow_up
        signature = f"(n),(k)->({len(follow_up.exit)})"
        super().__init__(**{"name": "cox", "signature": signature, "dtype": "float64"} | props)

    def of(self, eta: Tensor, baseline: Tensor) -> Tensor:
        return self(eta, baseline, rng=pt.random.shared_rng(seed=None), return_next_rng=True)[1]

    def rng_fn(
        self, rng: np.random.Generator, eta: np.ndarray, baseline: np.ndarray, size: object
    ) -> np.ndarray:
        own, total = self.follow_up, rng.standard_exponential(eta.shape) * np.exp(-eta)
        hazards = np.exp(np.atleast_2d(baseline))
        return own.intervals.time_of(own.stratum, own.entry, hazards, total).reshape(eta.shape)


print_as(CoxRV, "Cox")


@register_logp(CoxRV)
def _cox_logp(op: CoxRV, values: Sequence[Tensor], *inputs: Tensor, **kwargs: object) -> Tensor:
    own, (eta, baseline) = op.follow_up, inputs[-2:]
    log_hazard = eta + taken(baseline, own.last_interval) + own.log_pace
    at_exit = 1.0 * own.ended * log_hazard
    if (is_tied := own.window > 0).any():  # the mean density over a window, against its middle's
        log_x = 1.0 * is_tied * log_hazard + np.log(np.where(is_tied, own.window, 1))
        at_exit += 1.0 * is_tied * (pt.log1mexp(-pt.exp(log_x)) - log_x + pt.exp(log_x) / 2)
    return at_exit - pt.exp(eta) * sparse_dot(own.at_risk, pt.exp(baseline))
