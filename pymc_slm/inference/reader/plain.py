"""A model of `pymc.dims` variables, as the same model of plain tensors."""

import pymc as pm
from pymc.distributions import transforms
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import SpecifyShape
from pytensor.xtensor.basic import TensorFromXTensor, XTensorFromTensor

from pymc_slm.inference.reader.values import UnreadableModel
from pymc_slm.model.distributions.graphs import is_random, stored_value
from pymc_slm.model.distributions.internals import default_transform, with_safe_transforms


def has_named_axes(model: pm.Model) -> bool:
    return any(hasattr(variable.type, "dims") for variable in model.named_vars.values())


def plain_model(model: pm.Model) -> pm.Model:
    """With the transforms that both back-ends need. The user's model is left as it is."""
    if not has_named_axes(model):
        return with_safe_transforms(model)
    from pytensor.xtensor import as_xtensor  # loaded already, by whoever wrote the model

    out = pm.Model(coords={dim: c for dim, c in model.coords.items() if c is not None}, model=None)
    rvs = [*model.free_RVs, *model.observed_RVs]
    named = [*rvs, *model.deterministics, *model.potentials]
    data = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    graph = FunctionGraph(outputs=[getattr(v, "values", v) for v in (*named, *data)], clone=False)
    graph, copies = graph.clone_get_equiv()
    with out:
        for old in (v for v in model.data_vars if v in copies):
            dims = model.named_vars_to_dims.get(old.name)
            new = pm.Data(old.name, stored_value(old), dims=_known(dims, out))
            new = new.astype(old.type.dtype)
            if hasattr(old.type, "dims"):
                new = as_xtensor(new, dims=old.type.dims)
            graph.replace(copies[old], new, import_missing=True)
    lowered = rewrite_graph(graph, include=("lower_xtensor",)).outputs
    observed = dict(zip(model.observed_RVs, lowered[len(named) :], strict=True))
    for old, new in zip(named, lowered, strict=False):
        dims = model.named_vars_to_dims.get(old.name)
        if old not in rvs:
            new = new.copy(old.name)
            (out.potentials if old in model.potentials else out.deterministics).append(new)
            out.add_named_variable(new, _known(dims, out))
            continue
        values = observed.get(old)
        while not is_random(new):
            new, values, dims = _unwrapped(old.name, new, values, dims)
        transform = _plain_transform(old, model.rvs_to_transforms[old], new)
        out.register_rv(
            new,
            old.name,
            observed=values,
            dims=_known(dims, out),
            default_transform=transform,
            initval=model.rvs_to_initial_values.get(old),
        )
    return with_safe_transforms(out)


def _known(dims: tuple | None, model: pm.Model) -> tuple | None:
    return tuple(dim if dim in model.coords else None for dim in dims) if dims else None


def _unwrapped(
    name: str, variable: Variable, values: TensorVariable | None, dims: tuple | None
) -> tuple[Variable, TensorVariable | None, tuple | None]:
    """The variable beneath a transposition or a note of its shape."""
    op = variable.owner.op if variable.owner else None
    if isinstance(op, DimShuffle) and not (op.drop or op.augment):
        back = sorted(range(variable.ndim), key=op.new_order.__getitem__)
        values = None if values is None else values.dimshuffle(back)
        dims = dims and tuple(dims[axis] for axis in back)
    elif not isinstance(op, SpecifyShape | TensorFromXTensor | XTensorFromTensor):
        raise UnreadableModel(
            f"INLA cannot read {name!r}: it has no form in plain tensors. Write it with PyMC's "
            'usual distributions, or fit this model with method="nuts".'
        )
    return variable.owner.inputs[0], values, dims


def _plain_transform(old: Variable, transform: Transform | None, new: Variable) -> Transform | None:
    if transform is None or not hasattr(old.type, "dims"):
        return transform
    if hasattr(transform, "lower"):
        limits = (each.data for each in (transform.lower, transform.upper))
        return transforms.Interval(*limits)
    same = {"log": transforms.log, "logodds": transforms.logodds}.get(transform.name)
    default = default_transform(new.owner.op, new)
    if transform.name == "zerosum" and isinstance(new.owner.op, pm.ZeroSumNormal.rv_type):
        same = default
    if same is None and getattr(default, "name", None) != transform.name:
        raise UnreadableModel(
            f"INLA cannot read {old.name!r}: its transform has no form in plain tensors. Fit this "
            'model with method="nuts".'
        )
    return same or default
