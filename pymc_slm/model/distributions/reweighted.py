"""The settings of estimated weights as variables of a model, and the fields that have them."""

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pymc_slm.common import Tensor, Value, Values
from pymc_slm.numerics.fields import Autoregressive, Field
from pymc_slm.numerics.fields.staged import Staged
from pymc_slm.numerics.fields.stages import stage_of
from pymc_slm.weights import as_weights
from pymc_slm.weights.estimated import Bound, Estimated
from pymc_slm.weights.schemes import Scheme, Shares


def dims_of(key: str, scheme: Scheme) -> str | None:
    """That of the shares, which is added to the model in context."""
    if not isinstance(scheme, Shares):
        return None
    pm.modelcontext(None).add_coord(dim := key.replace("share", "matrix"), scheme.labels)
    return dim


def default_settings(key: str, scheme: Scheme) -> Tensor:
    """Uniform."""
    if (dim := dims_of(key, scheme)) is None:
        variable = pm.Uniform(key, 0.0, scheme.upper)
    else:
        variable = pm.Dirichlet(key, np.ones(len(scheme.typical)), dims=dim)
    return variable


def _bound(W: Estimated) -> Bound:
    """To the default variable, which all the fields of a model that have these weights share."""
    if (model := pm.Model.get_context(error_if_none=False)) is None:
        raise ValueError("Outside a model, give a Blend or a Decay its settings, as in W.at(...).")
    for variable in model.free_RVs:
        if getattr(variable.tag, "settings_of", None) == W.digest:
            return Bound(W, variable)
    if model.name_for(key := W.scheme.name) in model.named_vars:
        raise ValueError(
            f"The model already has a variable {key!r}. Pass W.at({key}) to use it, or W.at of "
            "another variable."
        )
    (variable := default_settings(key, W.scheme)).tag.settings_of = W.digest
    return Bound(W, variable)


def autoregression(
    name: str, given: Values, sources: Values, case_weights: ArrayLike | None
) -> tuple[Field, tuple[Value, ...]]:
    """A field and its shape, from its "rho" and "lam" and the weights of each."""
    sources = {key: _bound(W) if isinstance(W, Estimated) else W for key, W in sources.items()}
    sources = {key: W if isinstance(W, Bound) else as_weights(W) for key, W in sources.items()}
    if not (bound := [W for W in sources.values() if isinstance(W, Bound)]):
        field = Autoregressive(name, sources.get("rho"), sources.get("lam"), case_weights)
        return field, field.shape_of(given)
    stages, values = {}, dict(given)
    for role, source in sources.items():
        W, key = source, ""
        if isinstance(source, Bound):
            W, value = source
            if value.ndim != isinstance(W.scheme, Shares) or value.type.shape[:1] not in (
                (),
                (None,),
                W.scheme.typical.shape,
            ):
                raise ValueError(f"{W!r} cannot take a variable of shape {value.type.shape}.")
            is_first = bound[0].weights == W and value is bound[0].value
            values[key := W.scheme.name + "_M" * (not is_first)] = value
        stages[role] = stage_of(role, W, key)
    staged = Staged(name, stages.get("rho"), stages.get("lam"), case_weights)
    return staged, staged.shape_of(values)
