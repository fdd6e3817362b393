"""A second mode of the opposite sign, behind a point of little or no density.

A parameter has one if it enters by its square or its size, or scales a symmetric variable.
"""

import numpy as np

from pymc_slm.inla.rule import Rule

# A mirror image with less than this share of the density moves no interval much.
_FAINTEST = 0.02
# A rule that covers the image gives its side of zero far more than this share of its due.
_LEAST_COVERED = 0.1


def missed_mirror(rule: Rule) -> str | None:
    """A hyperparameter that could as well have the other sign, where the rule does not go."""
    space, target, node = rule.space, rule.target, rule.weights.argmax()
    # The shape parameters of fields have starts of their own.
    signed = target.free & (space.lower < 0) & (space.upper > 0) & (space.growth == 0)
    for axis in np.flatnonzero(signed) if len(rule.weights) > 1 else ():
        pair = np.tile(rule.theta[node], (2, 1))
        pair[1, axis] *= -1
        if not space.lower[axis] < pair[1, axis] < space.upper[axis]:
            continue
        with np.errstate(all="ignore"):
            t = space.unbounded(pair)
            own, image = target(t) - space.log_jacobian(t)[:, axis]
        due = np.exp(image - np.logaddexp(own, image))
        given = rule.weights @ (rule.theta[:, axis] * pair[1, axis] >= 0)
        if due > _FAINTEST and given < _LEAST_COVERED * due:
            return space.labels[axis]
    return None
