"""Models that PyMC accepts as they are written, but that have no one density."""

from contextlib import suppress

import numpy as np
import pymc as pm
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_slm.model.distributions.graphs import Interpreter, is_random


def refuse_ambiguities(model: pm.Model) -> None:
    named = set(model.basic_RVs)
    for rv in model.basic_RVs:
        above = list(ancestors(rv.owner.inputs, named))
        if not (is_random(rv) or any(is_random(v) for v in above if v not in named)):
            raise ValueError(
                f"The observed {rv.name!r} is a function of other variables, with no noise of its "
                "own. Observe a distribution instead, such as pm.Censored for clipped values."
            )
        # PyMC draws from chol @ chol.T, but its compiled density may read one triangle alone.
        if any(getattr(v.tag, "lower_triangular", False) and _has_upper(v) for v in above):
            raise ValueError(
                f"The chol of {rv.name!r} is not lower triangular. Pass cov=chol @ chol.T, or for "
                "an upper triangle, as from scipy.linalg.cholesky, pass its transpose."
            )


def _has_upper(chol: Variable) -> bool:
    """At one draw from the prior."""
    flat = [v for v in ancestors([chol]) if v.owner and isinstance(v.owner.op, FlatRV | HalfFlatRV)]
    with suppress(Exception):  # not every prior can be drawn from without compiling
        (value,) = Interpreter(flat, [chol])(*(np.ones(v.type.shape) for v in flat))
        return bool((abs(np.triu(value, 1)) > 1e-12 * abs(value).max()).any())
    return False
