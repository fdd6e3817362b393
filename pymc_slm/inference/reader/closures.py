"""Find model variables that a `pm.CustomDist` uses without having them as arguments.

They are not among its inputs, so it would seem that the data do not depend on them.
"""

import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_slm.inference.reader.values import UnreadableModel
from pymc_slm.model.distributions.internals import is_custom


def refuse_closures(model: pm.Model) -> None:
    named = set(model.basic_RVs)
    for rv in model.basic_RVs:
        parts = [rv, *(v for v in ancestors(rv.owner.inputs, named) if v not in named)]
        for part in parts:
            if part.owner and is_custom(part.owner.op) and (hidden := _hidden(part, rv, model)):
                raise UnreadableModel(
                    f"INLA cannot read {rv.name!r}: its logp or dist function uses {hidden} from "
                    'outside, which method="nuts" cannot follow either. Pass each as an argument '
                    "of pm.CustomDist."
                )


def _hidden(custom: Variable, rv: Variable, model: pm.Model) -> list[str]:
    if isinstance(custom.type, RandomType):
        return []
    # A `dist` function copies such a variable into its own graph, and shares its generator.
    generators = {v for v in custom.owner.inputs if isinstance(v.type, RandomType)}
    others = [other for other in model.basic_RVs if other.owner is not rv.owner]
    hidden = [other for other in others if generators.intersection(other.owner.inputs)]
    if hidden or getattr(custom.owner.op, "inline_logprob", False):
        return [other.name for other in hidden]
    blank = [v.type() if v.owner else v for v in custom.owner.inputs]
    alone = custom.owner.clone_with_new_inputs(blank).outputs[custom.index]
    try:
        reached = set(ancestors([pm.logp(alone, alone.type(), warn_rvs=False)], model.basic_RVs))
    except NotImplementedError:  # it can only be drawn from
        return []
    return [other.name for other in others if other in reached]
