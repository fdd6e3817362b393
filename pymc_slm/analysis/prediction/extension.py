"""A field in new areas, given its values in the old ones."""

import numpy as np
from scipy import sparse

from pymc_slm.analysis.impacts.noise import Noise, Precision
from pymc_slm.analysis.prediction.latent import gradient
from pymc_slm.fields.constrained import ConstrainedGaussian
from pymc_slm.linalg import analyse


class Extension:
    """u_new | u_old ~ Normal(-Q_nn^-1 Q_no u_old, sigma**2 Q_nn^-1), for a field on all areas."""

    def __init__(self, noise: Noise, old: np.ndarray) -> None:
        field = noise.field
        self._noise, self._old = noise, old
        self._new = new = np.setdiff1d(np.arange(field.n), old)
        if not noise.shape:
            # The old areas fix the level of their components. Wholly new ones still sum to zero.
            constraints, pins = None, np.zeros(0, dtype=int)
            if field.constraints is not None:
                alone = np.flatnonzero(abs(field.constraints[:, old]).sum(axis=1) == 0)
                constraints = sparse.csr_array(field.constraints[alone][:, new])
                pins = constraints.indices[constraints.indptr[:-1]]
            self._gaussian = ConstrainedGaussian(
                field.structures[0][new][:, new], constraints, pins
            )
            return
        self._precision = precision = Precision(field)
        place = np.full(field.n, -1)
        place[new] = np.arange(len(new))
        rows, cols = place[precision.rows], place[precision.cols]
        within = np.flatnonzero((rows >= 0) & (cols >= 0))
        self._parts = sparse.csr_array(precision.parts)[within]
        self._symbolic = analyse(len(new), rows[within], cols[within])

    def draw(self, draws: np.ndarray, known: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The field in all areas, (draws, areas), from `known` in the old ones."""
        noise, new = self._noise, self._new
        out = np.zeros((len(draws), noise.field.n))
        out[:, self._old] = known
        shape, sigma = [values[draws] for values in noise.shape], noise.sigma[draws]
        residual = noise.field.residual(out.T, 0.0, shape, lambda matrix, v: matrix @ v).T
        pull = -gradient(noise, draws, residual)[:, new]
        if not shape:
            gaussian = self._gaussian
            out[:, new] = (gaussian.solve(pull.T) + sigma * gaussian.noise(rng, len(draws))).T
            return out
        z = rng.standard_normal(pull.shape) * sigma[:, None]
        for i, weights in enumerate(self._precision.weights(shape).T):
            factor = self._symbolic.factor(self._parts @ weights)
            out[i, new] = factor.solve(pull[i]) + factor.draw(z[i])
        return out
