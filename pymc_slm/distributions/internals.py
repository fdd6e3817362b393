"""All that this package takes from the insides of PyMC and PyTensor, and all that it changes there.

Check this file first after upgrading either.
"""

import warnings
from collections.abc import Callable

import numpy as np
import pymc as pm
from pymc import pytensorf
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import _support_point
from pymc.distributions.transforms import _default_transform, logodds
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.graph import Op
from pytensor.tensor import TensorVariable

# Decorators that give the Op of a new distribution its density, its start and its transform.
register_logp = _logprob.register
register_support_point = _support_point.register
register_transform = _default_transform.register


def default_transform(op: Op, rv: TensorVariable) -> Transform | None:
    return _default_transform(op, rv)


def is_custom(op: Op) -> bool:
    """Whether a distribution was made by `pm.CustomDist`."""
    return isinstance(op, CustomDistRV | CustomSymbolicDistRV)


def is_hurdle(op: Op) -> bool:
    return type(op).__name__ == "_HurdleRV"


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


def register_kernel(op: type[Op], kernel: Callable[..., np.ndarray]) -> None:
    """Have PyTensor compile `kernel` for this Op. Call it late, since it imports numba."""
    from pytensor.link.numba.dispatch import basic

    basic.register_funcify_default_op_cache_key(op)(lambda op, **_: basic.numba_njit(kernel))


_custom_transform = _default_transform.dispatch(CustomSymbolicDistRV)


@register_transform(CustomSymbolicDistRV)
def _logit_normal_transform(op: Op, rv: TensorVariable) -> Transform | None:
    # PyMC's LogitNormal has no default transform, and NUTS diverges at its edges without one.
    return logodds if type(op).__name__ == "LogitNormal" else _custom_transform(op, rv)


_narrow_integers = pytensorf.intX


def _narrow_integers_that_fit(values: np.ndarray | TensorVariable) -> np.ndarray | TensorVariable:
    """PyMC stores observed integers and `pm.Data` in 32 bits, so that larger ones wrap around.

    That happens as the model is written, and leaves no trace for a fit to find.
    """
    narrow = _narrow_integers(values)
    if isinstance(values, TensorVariable):
        return values if values.dtype == "int64" else narrow
    if isinstance(values, np.ndarray | np.integer) and values.dtype.kind == "i":
        return values if np.ma.filled(narrow != values, False).any() else narrow
    return narrow


pytensorf.intX = _narrow_integers_that_fit

# Draws call the sparse Cholesky from Python by design, and lose nothing by it.
warnings.filterwarnings(
    "ignore", "Numba will use object mode to run (FieldRV|PCMixingRV|probit_rv|scaled_beta_rv)"
)
warnings.filterwarnings("ignore", "Numba will use object mode to run (VariedFieldRV|tweedie_rv)")
