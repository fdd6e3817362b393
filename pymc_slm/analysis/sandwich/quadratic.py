"""The part e'G e of the score of a spatial or temporal lag, which is no sum over clusters.

With q[g, h] = e_g' (G + G') e_h, it is the sum of q[g, g] / 2 over clusters and of q[g, h] over
pairs. Flipping a cluster's signs shows that the pairs are uncorrelated with each other and with all
else, so their variance is the sum of their squares.
"""

import numpy as np
from scipy import sparse

from pymc_slm.analysis.sandwich.residuals import Residuals
from pymc_slm.model.terms.rows import indicator

# Clusters times probes. Beyond it, clusters share a probe under random signs, which moves a
# standard error by about 1%.
_CELLS, _FEWEST_PROBES = 8192, 8
_NUMBERS_AT_ONCE = 2_000_000


def quadratic_parts(
    found: Residuals, e: np.ndarray, codes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For residuals `e`: each cluster's own parts, and the covariance of the parts between them."""
    count, rng = codes.max() + 1, np.random.default_rng(0)
    width = min(count, max(_CELLS // count, _FEWEST_PROBES))
    probe_of, signed = rng.permutation(count) % width, rng.choice([-1.0, 1.0], count)[codes] * e
    total = sparse.csr_array(indicator(codes, count).T * signed)
    q = np.empty((len(found.slopes), count, width))
    for own in np.array_split(np.arange(width), min(width, 1 + len(e) * width // _NUMBERS_AT_ONCE)):
        probes = found.leave(signed[:, None] * (probe_of[codes, None] == own))
        for j, (column, G) in enumerate(found.slopes.values()):
            # Estimating sigma takes this much from the diagonal, and so centres the score.
            level = column @ found.e / (found.e @ found.e)
            pushed = G @ probes - level * probes
            if len(own) == count:  # the probes are then the clusters' own residuals
                half = probes.T @ pushed
                q[j] = (half + half.T)[probe_of]
            else:
                q[j][:, own] = total @ found.leave(pushed + G.H @ probes - level * probes)
    within = q[:, np.arange(count), probe_of].T / 2
    q[:, np.arange(count), probe_of] = 0
    # Pairs that share a probe are missing here, and half of their variance is in `within`.
    shared = (count / width - 1) / (count - 1)
    return within, np.einsum("jgp,kgp->jk", q, q) / 2 * (1 - shared / 2) / (1 - shared)
