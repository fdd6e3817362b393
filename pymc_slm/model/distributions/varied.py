"""A field with further inputs: an sd for each area, heavy tails, or limits that are variables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from pymc_slm.common import Tensor
from pymc_slm.model.distributions.algebra import sparse_dot
from pymc_slm.model.distributions.internals import register_logp
from pymc_slm.model.distributions.variable import Benchmark, FieldRV, field_logp
from pymc_slm.numerics.fields import Field

_SIGNATURES = {"sds": "(n)", "nu": "()", "shift": "(n)", "lower": "(n)", "upper": "(n)"}


class VariedFieldRV(FieldRV):
    """Its last inputs are those named in `extras`.

    With `sds`, the innovations have those scales, and `sigma` only steers the sampler. With `nu`
    too, they are Student t. `shift` is their mean. `lower` and `upper` are for its transform, and
    change no density.
    """

    __props__ = (*FieldRV.__props__, "extras")

    def __init__(
        self,
        field: Field,
        hinted: bool = False,
        benchmark: Benchmark | None = None,
        extras: tuple[str, ...] = (),
        **props: object,
    ) -> None:
        self.extras = extras
        own = "".join(f",{_SIGNATURES[name]}" for name in extras)
        signature = FieldRV(field, hinted).signature.replace("->", own + "->")
        super().__init__(field, hinted, benchmark, **{"signature": signature} | props)

    def named[T](self, params: Sequence[T]) -> dict[str, T]:
        return dict(zip(self.extras, params[-len(self.extras) :], strict=True))

    def rng_fn(self, rng: np.random.Generator, *inputs: Any) -> np.ndarray:
        *params, size = inputs
        if not {"sds", "shift"} & {*(extras := self.named(params))}:
            return super().rng_fn(rng, *inputs)
        field, (mu, sigma, shape, _, _) = self.field, self.arguments(params)
        nu, sds = np.asarray(extras.get("nu", np.inf)), extras.get("sds", sigma[..., None])
        batch = size or np.broadcast_shapes(
            mu.shape[:-1], sds.shape[:-1], nu.shape, *(value.shape for value in shape)
        )
        full = (*batch, field.n)
        noise = rng.standard_t(nu[..., None], full) if "nu" in extras else rng.standard_normal(full)
        out, mu = noise * sds * unit_sds(field), np.broadcast_to(mu, full)
        out += extras.get("shift", 0.0)
        for index in np.ndindex(*batch):
            values = [float(np.broadcast_to(value, batch)[index]) for value in shape]
            out[index] = field.from_innovations(mu[index], out[index], values)
        return out


def unit_sds(field: Field) -> np.ndarray:
    """Of the innovations at sigma = 1."""
    return field.structures[0].diagonal() ** -0.5


def shift_name(variable: str) -> str:
    """The key, among a model's values, of the mean of this field's innovations."""
    return f"shift of {variable}"


def with_extras(rv: Tensor, **extras: Tensor) -> Tensor:
    """The same field, with these inputs too."""
    op, (rng, size, *params) = rv.owner.op, rv.owner.inputs
    if op.benchmark:
        raise ValueError("constraint= needs one sigma, normal innovations and fixed limits.")
    varied = VariedFieldRV(op.field, op.hinted, None, (*getattr(op, "extras", ()), *extras))
    return varied(*params, *extras.values(), size=size, rng=rng, return_next_rng=True)[1]


@register_logp(VariedFieldRV)
def _varied_logp(
    op: VariedFieldRV, values: Sequence[Tensor], *inputs: Tensor, **kwargs: object
) -> Tensor:
    rng, size, mu, sigma, *rest = inputs
    if not {"sds", "shift"} & {*(extras := op.named(inputs))}:
        return field_logp(op, values, *inputs)
    field, (value,), shape = op.field, values, op.arguments(inputs[2:]).shape
    # At the mode of a standard field, its density is the Jacobian and a constant.
    zero = pt.zeros(field.n)
    peak = field_logp(op, [zero], rng, size, zero, pt.constant(1.0), *rest)
    residual = field.residual(value, mu, [each[..., None] for each in shape], sparse_dot)
    sds = extras.get("sds", sigma[..., None])
    z = (residual - extras.get("shift", 0.0)) / (sds * unit_sds(field))
    if "nu" in extras:
        tails = pm.StudentT.dist(extras["nu"][..., None], 0.0, sigma=1.0)
        terms = pm.logp(tails, z, warn_rvs=False) + np.log(2 * np.pi) / 2
    else:
        terms = -(z**2) / 2
    logp = peak + (terms - pt.log(sds)).sum(axis=-1)
    return check_parameters(logp, sds > 0, msg="sigma > 0")
