"""Draws are spread so evenly that what passes through a link has little Monte Carlo error."""

import numpy as np
from scipy.special import ndtri

from pymc_slm.inference.inla.conditional.draws import balanced_normals


def test_the_sd_of_a_lognormal_is_right_to_three_in_a_thousand():
    t, errors = ndtri((np.arange(4000) + 0.5) / 4000)[:, None], []
    variance = 0.1**2 + 2 * 0.2**2
    exact = np.sqrt(np.expm1(variance) * np.exp(variance))
    for seed in range(30):
        z = balanced_normals(t, 3, np.random.default_rng(seed), spread=True)
        errors.append(np.exp(0.1 * t[:, 0] + 0.2 * (z[:, 0] + z[:, 2])).std() / exact - 1)
    assert np.sqrt(np.mean(np.square(errors))) < 0.003
