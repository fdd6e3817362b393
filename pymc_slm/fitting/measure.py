"""Whether a model gives its observations probabilities or densities."""

import numpy as np
import pymc as pm
from pymc.distributions.censored import CensoredRV
from pymc.distributions.custom import CustomDistRV
from pymc.distributions.distribution import PartialObservedRV
from pytensor.tensor import TensorVariable

from pymc_slm.inference.reader.model import is_covariate
from pymc_slm.model.distributions.graphs import fixed_value
from pymc_slm.model.distributions.hazards import CoxRV
from pymc_slm.model.distributions.internals import HurdleRV
from pymc_slm.model.distributions.ranges import RangedRV
from pymc_slm.model.distributions.tweedie import TweedieRV


def measure_of(model: pm.Model, observed: dict[str, np.ndarray]) -> str:
    """One of "mass", "density" and "unknown", or else how many observations have a mass.

    Values that are known only within limits are in the digest of the response, and not counted.
    """
    masses = total = 0
    for rv in (model[name] for name in observed if not is_covariate(model[name])):
        y = observed[rv.name]
        if isinstance(op := rv.owner.op, CoxRV) and op.follow_up.entry.any():
            return f"density given entries that sum to {op.follow_up.entry.sum():.9g}"
        if isinstance(rv.owner.op, RangedRV) and rv.dtype.startswith("float"):
            y = y[y == fixed_value(rv.owner.inputs[2])]
        if getattr(rv.tag, "is_gate", False):  # the other rows are counted with their amounts
            y = y[y == 1]
        source = rv.owner.inputs[0] if isinstance(rv.owner.op, PartialObservedRV) else rv
        if not rv.dtype.startswith("float"):
            masses += y.size
        elif isinstance(source.owner.op, CustomDistRV) and (y % 1 == 0).all():
            return "unknown"  # a bare logp is taken to be continuous unless it is told otherwise
        else:
            masses += _at_atoms(source, y)
        total += y.size
    return "mass" if masses == total else "density" if masses == 0 else f"{masses} masses"


def _at_atoms(rv: TensorVariable, y: np.ndarray) -> int:
    """How many values lie where a continuous distribution has a point mass."""
    if isinstance(rv.owner.op, HurdleRV | TweedieRV):
        return int((y == 0).sum())
    if not isinstance(rv.owner.op, CensoredRV):
        return 0
    limits = [fixed_value(limit) for limit in rv.owner.inputs[1:3]]
    usable = [limit for limit in limits if limit is not None and limit.size in (1, y.size)]
    return sum(int((y.ravel() == limit.ravel()).sum()) for limit in usable)
