"""A prior that the user gave."""

from typing import NamedTuple

from pymc.distributions.continuous import FlatRV
from pymc.distributions.shape_utils import change_dist_size

from pymc_slm.common import Tensor


class Prior(NamedTuple):
    key: str  # as the user wrote it
    value: float | Tensor  # a number, or an unnamed PyMC distribution
    columns: tuple[int, ...] = ()  # for coefficients: all that the key names, in [X, WX]

    @property
    def is_fixed(self) -> bool:
        return isinstance(self.value, float)

    @property
    def is_flat(self) -> bool:
        return not isinstance(self.value, float) and isinstance(self.value.owner.op, FlatRV)

    def fresh(self, shape: tuple[int, ...]) -> Tensor:
        """The distribution with this shape. Registering the user's own object would rename it."""
        dist: Tensor = self.value
        joint = getattr(dist.owner.op, "ndim_supp", 0)
        if dist.ndim > len(shape) or (dist.ndim and dist.type.shape[0] not in (None, shape[0])):
            wanted = f"{shape[0]} coefficients" if shape else "one number"
            raise ValueError(
                f"priors[{self.key!r}] has shape {dist.type.shape}, but applies to {wanted}."
            )
        return change_dist_size(dist, () if joint else shape)
