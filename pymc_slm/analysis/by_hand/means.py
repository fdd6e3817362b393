"""The mean of any PyMC response, as an expression in the model's variables."""

import pytensor.tensor as pt
from pymc.distributions.moments.means import mean
from pymc.exceptions import UndefinedMomentException
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable

from pymc_slm.model.distributions.probit import ProbitRV


def unsized(dist: Variable) -> Variable:
    """The same distribution, with the shape of its parameters."""
    if not isinstance(op := dist.owner.op, RandomVariable):
        return dist
    return op.make_node(op.rng_param(dist.owner), None, *op.dist_params(dist.owner)).outputs[-1]


def mean_of(name: str, dist: Variable) -> Variable:
    op = dist.owner.op
    if isinstance(op, ProbitRV):
        trials, eta = op.dist_params(dist.owner)
        return trials * pt.erfc(-eta / 2**0.5) / 2
    try:
        return mean(dist)
    except UndefinedMomentException:
        raise ValueError(
            f'{name!r} has no mean. Its predictions are available as what="response", and its '
            'impacts with beta= and scale="link". For impacts on the probabilities of ordered '
            'categories, use build_model with family="ordinal_logit" or "ordinal_probit".'
        ) from None
    except NotImplementedError:
        raise ValueError(
            f"PyMC has no formula for the mean of {name!r}. Its predictions are available as "
            'what="response", and its impacts with beta= and scale="link".'
        ) from None
