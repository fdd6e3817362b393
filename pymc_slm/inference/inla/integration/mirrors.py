"""A second mode of the opposite sign, behind a point of little or no density.

A parameter has one if it enters by its square or its size, or scales a symmetric variable.
"""

import numpy as np

from pymc_slm.inference.inla.integration.rule import Rule

# A mirror image with less than this share of the density moves no interval much.
_FAINTEST = 0.02
# A rule that covers the image gives its side of zero far more than this share of its due.
_LEAST_COVERED = 0.1


def missed_mirror(rule: Rule) -> str | None:
    """A hyperparameter that could as well have the other sign, where the rule does not go."""
    space, target, node = rule.space, rule.target, int(rule.weights.argmax())
    # The shape parameters of fields have starts of their own.
    signed = target.free & (space.lower < 0) & (space.upper > 0) & (space.growth == 0)
    for axis in np.flatnonzero(signed).tolist() if len(rule.weights) > 1 else ():
        opposite = -rule.theta[node, axis]
        if not space.lower[axis] < opposite < space.upper[axis]:
            continue
        own, image = _heights(rule, node, axis, [1, -1])
        due = np.exp(image - np.logaddexp(own, image))
        given = rule.weights @ (rule.theta[:, axis] * opposite >= 0)
        is_uncovered = due > _FAINTEST and given < _LEAST_COVERED * due
        # Without a valley at zero, the image is only the flank of the same mode.
        if is_uncovered and not _heights(rule, node, axis, [0])[0] >= min(own, image):
            return space.labels[axis]
    return None


def _heights(rule: Rule, node: int, axis: int, factors: list[int]) -> np.ndarray:
    """The log density in theta, with one coordinate of a node multiplied by each factor."""
    theta = np.tile(rule.theta[node], (len(factors), 1))
    theta[:, axis] *= factors
    with np.errstate(all="ignore"):
        t = rule.space.unbounded(theta)
        return rule.target(t) - rule.space.log_jacobian(t)[:, axis]
