"""The public names of the package, with their arguments."""

import inspect

# PyMC calls these, and users do not.
HOOKS = {"rv_op", "rv_type", "support_point", "logp", "bound_args_indices"}


def arguments(function):
    """Each argument's name, kind and default, the last as text or None."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(name, thing):
    """The signatures of a function, or of a class and the members that this package gives it."""
    if not inspect.isclass(thing):
        return {name: arguments(thing) if inspect.isfunction(thing) else None}
    found = {name: None}
    for owner in thing.__mro__:
        if owner.__module__.startswith("pymc_slm"):
            for key in [*vars(owner), *getattr(owner, "__dataclass_fields__", ())]:
                if key in ("__init__", "__new__") or not (key.startswith("_") or key in HOOKS):
                    member = getattr(thing, key, None)
                    is_function = inspect.isfunction(member) or inspect.ismethod(member)
                    found[f"{name}.{key}"] = arguments(member) if is_function else None
    return found
