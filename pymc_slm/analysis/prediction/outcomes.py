"""The response given its linear predictor: its mean, its variance and its draws."""

from collections.abc import Mapping

import numpy as np
from scipy.special import expit, ndtr

from pymc_slm.analysis.impacts.links import LARGEST_EXPONENT
from pymc_slm.formula import Design
from pymc_slm.formula.families import FAMILIES, offset_of, trials_of

# NumPy cannot draw larger counts, and at this size their noise is lost in rounding.
_LARGEST_RATE = 1e18


class Outcome:
    """y | eta at some draws and rows. `noise_sd` is that of a field which is itself observed."""

    def __init__(
        self,
        design: Design,
        parameters: Mapping[str, np.ndarray],
        draws: np.ndarray,
        rows: np.ndarray | slice,
        eta: np.ndarray,
        noise_sd: np.ndarray | float = 0.0,
    ) -> None:
        self._kind, self._trials = FAMILIES[design.family].response, trials_of(design)[rows]
        own = {
            name: parameters[name][draws, None]
            for name in ("sigma_noise", "nu", "alpha")
            if name in parameters
        }
        self._nu, self._alpha, self._scale = own.get("nu"), own.get("alpha"), noise_sd
        if "sigma_noise" in own:
            weights = design.case_weights
            self._scale = own["sigma_noise"] / (1 if weights is None else np.sqrt(weights[rows]))
        self.mean = eta = eta + offset_of(design)[rows]
        if self._kind == "count":
            self.mean = np.exp(np.minimum(eta, LARGEST_EXPONENT / 2))
        elif self._kind == "binary":
            if design.family == "threshold_probit":
                eta = eta / noise_sd if np.any(noise_sd) else np.where(eta > 0, np.inf, -np.inf)
            cdf = expit if design.family == "logit" else ndtr
            self._share, self._eta, self._cdf = cdf(eta), eta, cdf
            self.mean = self._trials * self._share

    @property
    def variance(self) -> np.ndarray:
        """For a Student t this is the squared scale, which exists for every nu."""
        if self._kind == "binary":
            return self.mean * self._cdf(-self._eta)
        if self._kind == "count":
            return self.mean if self._alpha is None else self.mean + self.mean**2 / self._alpha
        return np.broadcast_to(np.square(self._scale), self.mean.shape)

    def standardised(self, y: np.ndarray) -> np.ndarray:
        """Pearson residuals."""
        return (y - self.mean) / np.sqrt(np.maximum(self.variance, 1e-200))

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        """y - E[y], for a real response."""
        shape = self.mean.shape
        unit = rng.standard_normal(shape) if self._nu is None else rng.standard_t(self._nu, shape)
        return self._scale * unit

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        if self._kind == "real":
            return self.mean + self.noise(rng)
        if self._kind == "binary":
            return rng.binomial(self._trials.astype(np.int64), self._share).astype(float)
        rate = self.mean if self._alpha is None else rng.gamma(self._alpha, self.mean / self._alpha)
        return np.where(rate < _LARGEST_RATE, rng.poisson(np.minimum(rate, _LARGEST_RATE)), rate)
