"""The linear predictor of a fitted formula model and its parts, a few draws at a time."""

from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_slm.analysis.impacts.noise import Noise, noise_of
from pymc_slm.analysis.impacts.regression import check_fit_of, draws_of, regression_of
from pymc_slm.formula import Design, design_of
from pymc_slm.formula.families import offset_of
from pymc_slm.formula.hyperparameters import layout_of


class Latent:
    """Draws of eta, which excludes the offset. Arrays are (draws, rows).

    Where the field is itself the response, eta is that response less its offset.
    """

    def __init__(self, result: xr.DataTree, model: pm.Model) -> None:
        if not isinstance(model, pm.Model):
            raise TypeError(
                f"model must be the pm.Model that was fitted, not {type(model).__name__}."
            )
        self.result, self.design = result, design_of(model)
        check_fit_of(result, self.design)
        self.regression = regression_of(result, self.design)
        self.draws, self.parameters = self.regression.draws, self.regression.hyperparameters
        self.has_likelihood = layout_of(self.design).likelihood
        self.is_response = not self.has_likelihood and self.design.family == "gaussian"
        self._stored: dict[str, np.ndarray] = {}

    def stored(self, name: str) -> np.ndarray:
        if name not in self._stored:
            self._stored[name] = draws_of(self.result, name)
        return self._stored[name]

    def has_draws(self, name: str) -> bool:
        return name in self.result.children["posterior"].variables

    @cached_property
    def noise(self) -> list[Noise]:
        return noise_of(self.design, self.parameters)

    def mean(self, draws: np.ndarray, design: Design | None = None) -> np.ndarray:
        """X beta + WX gamma + effects, which is inside the filter of a lag model."""
        design = design or self.design
        beta, gamma = np.split(self.regression.coefficients[draws], [len(design.terms)], axis=1)
        mean = beta @ design.X.T + gamma @ design.WX.T
        for effect in design.effects:
            mean += self.stored(effect.name)[draws][:, effect.index]
        return mean

    def y(self, draws: np.ndarray) -> np.ndarray:
        """The response, with its draws where it was imputed, and else NaN where it is missing."""
        design = self.design
        y, unknown = np.tile(design.y, (len(draws), 1)), np.isnan(design.y)
        if unknown.any() and self.imputes:
            y[:, unknown] = self.stored("y_unobserved")[draws]
        return y

    @property
    def imputes(self) -> bool:
        """Whether the fit holds the responses that are missing."""
        return self.is_response or self.design.censoring is not None

    def eta(self, draws: np.ndarray) -> np.ndarray:
        if self.is_response:
            return self.y(draws) - offset_of(self.design)
        if not self.design.latent_noise:
            return self.mean(draws)
        if self.design.grouped:
            return self.mean(draws) + self.stored("field")[draws][:, self.design.area]
        return self.stored("eta")[draws]

    @property
    def has_eta(self) -> bool:
        """False if the field was too large for its draws to be stored."""
        name = "field" if self.design.grouped else "eta"
        return self.is_response or not self.design.latent_noise or self.has_draws(name)

    def innovations(self, draws: np.ndarray) -> np.ndarray:
        """(I - lam M)((I - rho W) x - mean) in each area, for the kinds that are not CAR."""
        (noise,) = self.noise
        if self.design.grouped:
            x = self.stored("field")[draws]
            mean = np.zeros_like(x)
        else:
            x, mean = self.eta(draws), self.mean(draws)
        shape = [values[draws] for values in noise.shape]
        return noise.field.residual(x.T, mean.T, shape, lambda matrix, v: matrix @ v).T

    def innovation_sd(self, draws: np.ndarray) -> np.ndarray:
        (noise,) = self.noise
        return noise.sigma[draws, None] / np.sqrt(noise.field.structures[0].diagonal())


def gradient(noise: Noise, draws: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Q (x - E[x]) at sigma = 1, from the field's residual, both (draws, areas)."""
    field, shape = noise.field, [values[draws] for values in noise.shape]
    pairs = zip(field.weights(shape), field.structures, strict=True)
    out: Any = sum(weight * (structure @ residual.T) for weight, structure in pairs)
    filters = list(getattr(field, "filters", {}).values())
    for W, value in reversed(list(zip(filters, shape, strict=False))):
        out = out - value * (W.sparse.T @ out)
    return out.T
