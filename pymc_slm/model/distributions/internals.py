"""All that this package takes from the insides of PyMC and PyTensor. It changes nothing there.

Check this file first after upgrading either.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import pymc as pm
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import _support_point
from pymc.distributions.mixture import _HurdleRV
from pymc.distributions.multivariate import _LKJCholeskyCovRV
from pymc.distributions.transforms import _default_transform, logodds
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.graph import Op
from pytensor.tensor import TensorVariable

# Decorators that give the Op of a new distribution its density, its start and its transform.
register_logp = _logprob.register
register_support_point = _support_point.register
register_transform = _default_transform.register
HurdleRV, LKJCholeskyCovRV = _HurdleRV, _LKJCholeskyCovRV


def default_transform(op: Op, rv: TensorVariable) -> Transform | None:
    return logodds if _is_logit_normal(op) else _default_transform(op, rv)


def _is_logit_normal(op: Op) -> bool:
    """PyMC gives it no transform, and NUTS diverges at its edges without one."""
    return type(op).__name__ == "LogitNormal"  # PyMC makes a new class for each one


def is_custom(op: Op) -> bool:
    """Whether a distribution was made by `pm.CustomDist`."""
    return isinstance(op, CustomDistRV | CustomSymbolicDistRV)


def print_as(op: Op | type[Op], name: str) -> None:
    """Show a distribution under this name in PyMC's text and LaTeX."""
    op._print_name = (name, rf"\operatorname{{{name}}}")


def view_of(model: pm.Model) -> pm.Model:
    """A model with the very same variables. PyMC's own copy clones them, and refuses initvals."""
    view = object.__new__(type(model))
    vars(view).update(vars(model))
    return view


def with_transforms(model: pm.Model, transforms: dict[TensorVariable, Transform]) -> pm.Model:
    """A view of the model in other coordinates. The user's model is left as it is."""
    if not transforms:
        return model
    view = view_of(model)
    for name in ("rvs_to_transforms", "rvs_to_values", "values_to_rvs"):
        setattr(view, name, dict(getattr(model, name)))
    for rv, transform in transforms.items():
        del view.values_to_rvs[view.rvs_to_values[rv]]
        view.create_value_var(rv, default_transform=None, transform=transform)
    return view


@cache
def register_kernel(op: Op) -> None:
    """Have PyTensor compile this Op's `kernel`. Call it late, since it imports numba."""
    from pytensor.link.numba.dispatch import basic

    register = basic.register_funcify_default_op_cache_key(type(op))
    register(lambda op, **_: basic.numba_njit(op.kernel))


@cache
def register_python(kind: type) -> None:
    """Have compiled graphs call this Op's `compute` on its first and last input, quietly."""
    import numba
    from pytensor.link.numba.dispatch import basic

    def compiled(op: Op, **_: object) -> object:
        compute = op.compute

        @numba.njit
        def call(*inputs: object) -> object:
            first, last = inputs[0], inputs[-1]
            with numba.objmode(out="float64[:]"):
                out = compute(first, last)
            return out.copy()

        return call

    basic.numba_funcify.register(kind)(compiled)


def with_safe_transforms(model: pm.Model) -> pm.Model:
    """A view in which each `pm.LogitNormal` has a transform."""
    bare = (rv for rv in model.free_RVs if model.rvs_to_transforms[rv] is None)
    return with_transforms(model, {rv: logodds for rv in bare if _is_logit_normal(rv.owner.op)})


@contextmanager
def quiet_draws() -> Iterator[None]:
    """Our draws call the sparse Cholesky from Python by design, and lose nothing by it."""
    names = "FieldRV|VariedFieldRV|PCMixingRV|probit_rv|scaled_beta_rv|tweedie_rv"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f"Numba will use object mode to run ({names})")
        yield
