"""Coordinates for cutpoints, which must rise."""

import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered

from pymc_slm.common import Tensor


class Rising(Ordered):
    """PyMC's ordered transform, but a start that does not rise is given steps of one."""

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        steps = pt.diff(value, axis=-1)
        return pt.concatenate([value[..., :1], pt.log(pt.switch(steps > 0, steps, 1.0))], axis=-1)
