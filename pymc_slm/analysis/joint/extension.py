"""A field of filtered innovations in new areas, given its values in the fitted ones."""

from math import prod

import numpy as np
from scipy import sparse

from pymc_slm.analysis.joint.draws import blocks
from pymc_slm.analysis.joint.noise import Noise
from pymc_slm.analysis.joint.unequal_noise import Weighted
from pymc_slm.numerics.fields.precision import Polynomial
from pymc_slm.numerics.likelihoods.neighbours import SlopePattern

# Sweeps over the new areas and their innovations' variances, which depend little on each other.
_SWEEPS = 4


class Extension:
    """The innovations are J x_new + start, and only those near a new area depend on it.

    So it reads the field and its mean input in the areas `needed` alone. Student t innovations
    are normal given variances that are drawn in turn.
    """

    def __init__(self, noise: Noise, new: np.ndarray, rng: np.random.Generator) -> None:
        n, self._noise, self._rng = noise.field.n, noise, rng
        x, mu = (Polynomial([((), sparse.eye_array(n, 2 * n, k=k, format="csr"))]) for k in (0, n))
        slopes = noise.in_powers(x, mu)
        near = np.flatnonzero(sum(abs(matrix[:, new]).sum(axis=1) for matrix in slopes.values()))
        self.needed = np.unique(np.concatenate([m[near].indices for m in slopes.values()]) % n)
        both = np.append(self.needed, n + self.needed)
        self._slopes = {powers: matrix[near][:, both] for powers, matrix in slopes.items()}
        self._near, self._is_old = near, ~np.isin(near, new)
        self._J = SlopePattern([matrix[near][:, new] for matrix in slopes.values()])
        self._among, self._new = Weighted(self._J), np.searchsorted(self.needed, new)

    def __call__(self, draws: np.ndarray, x: np.ndarray, mu: np.ndarray) -> np.ndarray:
        """(draws, new areas). The values of `x` there are not used."""
        parts = blocks(np.arange(len(draws)), len(self.needed))
        return np.vstack([self._draw(draws[k], np.hstack([x[k], mu[k]])) for k in parts])

    def _draw(self, draws: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        noise, J, rng = self._noise, self._J, self._rng
        shape, one = noise.shape(draws), np.ones(len(draws))
        factors = [prod((shape[k] for k in powers), start=one) for powers in self._slopes]

        def innovations() -> np.ndarray:
            pairs = zip(factors, self._slopes.values(), strict=True)
            return np.transpose(sum(factor * (matrix @ inputs.T) for factor, matrix in pairs))

        inputs[:, self._new] = 0
        entries, start = J.entries(factors), innovations()
        sd = scale = noise.residual_sd(draws, self._near)
        for sweep in range(1 if noise.nu is None else _SWEEPS):
            if noise.nu is not None:
                # The new areas' own variances start from their prior, which is nearly right.
                nu, z = noise.nu[draws, None], innovations() / scale
                is_told = self._is_old | (sweep > 0)
                sd = scale * np.sqrt((nu + is_told * z**2) / rng.chisquare(nu + is_told, z.shape))
            pull = -J.by_column(entries * (start / sd**2)[:, J.rows])
            for i, z in enumerate(rng.standard_normal(pull.shape)):
                factor = self._among.factor(entries[i], sd[i])
                inputs[i, self._new] = factor.solve(pull[i]) + factor.draw(z)
        return inputs[:, self._new]
