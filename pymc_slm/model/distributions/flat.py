"""The prior of fixed effects: flat in them, at a height that depends on the spatial parameters."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor.random.op import RandomVariable

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.model.distributions.algebra import SYMBOLIC
from pymc_slm.model.distributions.internals import print_as, register_logp, register_support_point
from pymc_slm.numerics.fields import Math
from pymc_slm.numerics.panel import Correction


class FlatEffectsRV(RandomVariable):
    """Its inputs are the parameters `names`. The corrections are evaluated only when needed.

    With a count of zero it is one standard normal, which only carries them into the model.
    """

    __props__ = (*RandomVariable.__props__, "count", "corrections")

    def __init__(self, count: int, corrections: tuple[Correction, ...], **props: Value) -> None:
        self.count, self.corrections = count, corrections
        self.names = tuple(dict.fromkeys(name for c in corrections for name in c.parameters))
        print_as(self, "FlatEffects")
        signature = f"{','.join(['()'] * len(self.names))}->({count or 1})"
        super().__init__(**{"name": "flat", "signature": signature, "dtype": "float64"} | props)

    def log_height(self, inputs: Sequence[Value], math: Math) -> Value:
        values = dict(zip(self.names, inputs, strict=True))
        return sum(c({name: values[name] for name in c.parameters}, math) for c in self.corrections)

    def rng_fn(self, rng: np.random.Generator, *inputs: Value) -> np.ndarray:
        if not self.count:
            return rng.standard_normal((*(inputs[-1] or ()), 1))
        raise NotImplementedError("Fixed effects have a flat prior, which cannot be drawn from.")


class FlatEffects(Continuous):
    @classmethod
    def dist(
        cls, *, count: int, corrections: Sequence[Correction], values: Values, **common: Value
    ) -> Tensor:
        op = FlatEffectsRV(count, tuple(corrections))
        inputs = [pt.as_tensor_variable(values[name]).astype("float64") for name in op.names]
        rng = common.get("rng") or pt.random.shared_rng(seed=None)
        next_rng, rv = op(*inputs, rng=rng, return_next_rng=True)
        return (next_rng, rv) if common.get("return_next_rng") else rv


@register_logp(FlatEffectsRV)
def _logp(
    op: FlatEffectsRV, values: Tensor, rng: Tensor, size: Tensor, *inputs: Tensor, **_: Value
) -> Tensor:
    first = values[0][..., 0]
    own = pt.zeros_like(first) if op.count else -(first**2 + np.log(2 * np.pi)) / 2
    return op.log_height(inputs, SYMBOLIC) + own


@register_support_point(FlatEffectsRV)
def _support_point(op: FlatEffectsRV, rv: Tensor, *inputs: Tensor) -> Tensor:
    return pt.zeros(op.count or 1)
