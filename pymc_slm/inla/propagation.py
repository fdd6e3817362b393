"""Expectation propagation, with all sites updated in parallel."""

import numpy as np

from pymc_slm.inla.laplace import laplace
from pymc_slm.inla.sites import Approximation, Terms, cavities, first_gaussian
from pymc_slm.inla.system import Problem

MOST_SWEEPS = 150


def propagate(problem: Problem, terms: Terms, start: np.ndarray | None) -> Approximation:
    """Adjust each site until the Gaussian has the mean and variance that its likelihood implies.

    A sweep costs one factorisation and one selected inverse. The evidence is stationary in the
    sites, so its error is of the order of the squared mismatch that ends the iteration.
    """
    if start is None and terms.smooth:
        start = laplace(problem, terms, None, tolerance=0.3).sites
    gaussian, sites = first_gaussian(problem, terms, start)
    tolerance = 1e-3 * max(1.0, sites.shape[1] / 1000) ** 0.5
    damping, previous, step = 1.0, np.inf, np.zeros_like(sites)
    for sweep in range(MOST_SWEEPS):
        mean, variance = gaussian.eta, gaussian.eta_variance
        cavity_mean, cavity_variance = cavities(gaussian, sites)
        tilted = terms.tilted(cavity_mean, cavity_variance, mean, np.sqrt(variance))
        shift, stretch = (tilted.mean - mean) / np.sqrt(variance), tilted.variance / variance - 1
        mismatch = shift @ shift + stretch @ stretch / 2
        if not np.isfinite(mismatch):
            raise np.linalg.LinAlgError("The likelihood has no finite moments under a cavity.")
        last, change = step, 1 / tilted.variance - 1 / variance
        step = np.array([change, change * mean + (tilted.mean - mean) / tilted.variance])
        if mismatch < tolerance or sweep == MOST_SWEEPS - 1:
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
    )
