"""Expectation propagation, with all sites updated in parallel."""

from copy import copy

import numpy as np

from pymc_slm.inference.inla.conditional.laplace import laplace
from pymc_slm.inference.inla.conditional.sites import Approximation, Terms, cavities, first_gaussian
from pymc_slm.inference.inla.conditional.system import Problem

MOST_SWEEPS = 150
# The summed squared gap between tilted and Gaussian moments, in sds, at which sweeps end.
MISMATCH = 1e-3
# The gradient of the evidence is not stationary in the sites. Where they settle slowly, what is
# left adds up over the rows, so for a gradient the sweeps aim at this share of that mismatch.
_POLISHED = 0.01
# Negative precisions are given up when they leave only this share of a step that keeps every cavity
# proper, or when so many sweeps fail to halve the mismatch.
LEAST_DAMPING, MOST_IDLE_SWEEPS = 0.04, 12
# If the sites' precisions change by this share, and by as much in all beyond it as a share of their
# predictors' precisions, then no sd changes by more than this share.
_SETTLED = 0.01


def propagate(
    problem: Problem,
    terms: Terms,
    start: np.ndarray | None,
    slack: float = 0.0,
    polish: bool = False,
) -> Approximation:
    """Adjust each site until the Gaussian has the mean and variance that its likelihood implies.

    A sweep costs one factorisation and one selected inverse. The evidence is stationary in the
    sites, so its error is of the order of the squared mismatch that ends the iteration.

    Outliers under heavy tails ask for negative precisions, and may then leave no fixed point. The
    sites are then clipped at zero, which matches their means alone. The evidence hardly feels that,
    since it takes each term's own integral, and the audit mends the variances.
    """
    if start is None and terms.smooth:
        start = laplace(problem, terms, None, tolerance=0.3).sites
    tolerance = max(MISMATCH * max(1.0, problem.system.eta.size / 1000) ** 0.5, slack)
    found = _sweep(problem, terms, start, tolerance, is_clipped=False, polish=polish)
    if found.converged or terms.log_concave:
        return found
    start = None if start is None else start * (start[0] > 0)
    return _sweep(problem, terms, start, tolerance, is_clipped=True)._replace(is_clipped=True)


def settled(found: Approximation) -> Approximation | None:
    """As after one more sweep, for one solve; or None if that sweep would change its variances."""
    gaussian, (precision, linear) = copy(found.gaussian), found.sites
    steeper, shifted = found.next_sites - found.sites
    if (abs(steeper) - _SETTLED * abs(precision)).clip(0) @ gaussian.eta_variance > _SETTLED:
        return None
    push, rows = shifted - steeper * gaussian.eta, gaussian.problem.predictor
    gaussian.mean = gaussian.mean + gaussian.factor.solve(rows.pull(push))
    gaussian.eta = rows.value(gaussian.mean)
    return found._replace(gaussian=gaussian, sites=np.array([precision, linear + push]))


def _sweep(
    problem: Problem,
    terms: Terms,
    start: np.ndarray | None,
    tolerance: float,
    is_clipped: bool,
    polish: bool = False,
) -> Approximation:
    gaussian, sites = first_gaussian(problem, terms, start)
    may_stall, history = not (terms.log_concave or is_clipped), []
    damping, previous, step = 1.0, np.inf, np.zeros_like(sites)
    for sweep in range(MOST_SWEEPS):
        mean, variance = gaussian.eta, gaussian.eta_variance
        cavity_mean, cavity_variance = cavities(gaussian, sites)
        tilted = terms.tilted(cavity_mean, cavity_variance, mean, np.sqrt(variance))
        wanted = np.minimum(tilted.variance, cavity_variance) if is_clipped else tilted.variance
        shift, stretch = (tilted.mean - mean) / np.sqrt(variance), wanted / variance - 1
        mismatch = shift @ shift + stretch @ stretch / 2
        if not (np.isfinite(mismatch) or may_stall):
            raise np.linalg.LinAlgError("The likelihood has no finite moments under a cavity.")
        last, change = step, 1 / wanted - 1 / variance
        step = np.array([change, change * mean + (tilted.mean - mean) / wanted])
        history.append(mismatch)
        is_idle = not mismatch < min(history[:-MOST_IDLE_SWEEPS], default=np.inf) / 2
        is_stalled = may_stall and (damping < LEAST_DAMPING or is_idle)
        aim = tolerance * (_POLISHED if polish and mismatch < previous else 1)
        if mismatch < aim or sweep == MOST_SWEEPS - 1 or is_stalled:
            break
        # Overshooting shows as a step that undoes the last one.
        undone = (step[0] * last[0]) @ variance**2 + (step[1] - step[0] * mean) @ (
            (last[1] - last[0] * mean) * variance
        ) < 0
        slow = mismatch > 0.3 * previous
        damping = max(0.65 * damping, 0.05) if undone and slow else min(1.15 * damping, 1.0)
        previous = mismatch
        for _ in range(20):
            trial = sites + damping * step
            try:
                candidate = problem.gaussian(trial)
                if terms.log_concave or (trial[0] * candidate.eta_variance < 1).all():
                    gaussian, sites = candidate, trial
                    break
            except np.linalg.LinAlgError:
                pass
            damping /= 2
        else:
            break
    log_sites = np.log(cavity_variance / variance) + (mean - cavity_mean) ** 2 / cavity_variance
    # Far from a fixed point the formula can be hundreds too high, and would pass for the mode.
    correction = (tilted.log_mass + log_sites / 2).sum() if mismatch < 1000 * tolerance else np.nan
    return Approximation(
        gaussian,
        lambda: gaussian.log_evidence() + float(correction),
        sites,
        sites + damping * step,
        bool(mismatch < 10 * tolerance),
        tilted.third / variance**3,
        float(tilted.log_mass.sum()),
    )
