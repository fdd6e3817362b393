"""The likelihood of each `family`: what its response may be, and on which scale it lies."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import logit, ndtri

from pymc_slm import distributions
from pymc_slm.formula.design import Design
from pymc_slm.formula.tables import rows_of


class Family(NamedTuple):
    response: str  # "real", "count" or "binary"
    parameters: tuple[str, ...]
    # (eta, trials, weights, parameters, observed=, dims=) -> the observed variable
    observe: Callable[..., Any]


def noise_sd(sigma: Any, weights: np.ndarray | None) -> Any:
    return sigma if weights is None else sigma * (1 / np.sqrt(weights))


def _gaussian(eta: Any, trials: Any, weights: Any, parameters: dict, **data: Any) -> Any:
    return pm.Normal("y", eta, noise_sd(parameters["sigma_noise"], weights), **data)


def _student_t(eta: Any, trials: Any, weights: Any, parameters: dict, **data: Any) -> Any:
    sigma = noise_sd(parameters["sigma_noise"], weights)
    return pm.StudentT("y", nu=parameters["nu"], mu=eta, sigma=sigma, **data)


def _poisson(eta: Any, trials: Any, weights: Any, parameters: dict, **data: Any) -> Any:
    return pm.Poisson("y", pt.exp(eta), **data)


def _negative_binomial(eta: Any, trials: Any, weights: Any, parameters: dict, **data: Any) -> Any:
    return pm.NegativeBinomial("y", mu=pt.exp(eta), alpha=parameters["alpha"], **data)


def _logit(eta: Any, trials: Any, weights: Any, parameters: dict, **data: Any) -> Any:
    if trials is None:
        return pm.Bernoulli("y", logit_p=eta, **data)
    return pm.Binomial("y", n=trials.astype(np.int64), logit_p=eta, **data)


def _probit(eta: Any, trials: Any, weights: Any, parameters: dict, **data: Any) -> Any:
    n = 1 if trials is None else trials.astype(np.int64)
    return distributions.Probit("y", eta, n=n, **data)


FAMILIES = {
    "gaussian": Family("real", ("sigma_noise",), _gaussian),
    "student_t": Family("real", ("sigma_noise", "nu"), _student_t),
    "poisson": Family("count", (), _poisson),
    "negative_binomial": Family("count", ("alpha",), _negative_binomial),
    "logit": Family("binary", (), _logit),
    "probit": Family("binary", (), _probit),
    "threshold_probit": Family("binary", (), _probit),
}


def trials_of(design: Design) -> np.ndarray:
    return np.ones(len(design.y)) if design.trials is None else design.trials


def offset_of(design: Design) -> np.ndarray:
    return np.zeros(len(design.y)) if design.offset is None else design.offset


def stand_in_response(design: Design) -> np.ndarray:
    """The response, with a censored value at its limit, or midway between two."""
    if design.censoring is None:
        return design.y
    lower, upper = (np.where(np.isfinite(limit), limit, np.nan) for limit in design.censoring)
    return (np.fmin(lower, upper) + np.fmax(lower, upper)) / 2


def check_response(design: Design) -> None:
    y, name, family = design.y, design.response, design.family
    kind, labels = FAMILIES[family].response, design.table.index
    known = ~np.isnan(y)
    if design.censoring is not None and np.isnan(stand_in_response(design)[~known]).all():
        raise ValueError(
            "censoring applies to rows whose response is missing and has a finite limit, and "
            "there is none. Set the censored responses to NaN."
        )
    if not known.any():
        raise ValueError(
            f"The response {name} is missing in every row, so there is nothing to fit."
        )
    not_counts = known & ((y < 0) | (y != np.round(y)))
    if kind == "count" and not_counts.any():
        raise ValueError(
            f"family={family!r} needs counts, but {name} is negative or fractional in "
            f"{rows_of(labels, not_counts)}. For rates, give the counts and offset='log(exposure)'."
        )
    if kind == "count" and design.offset is not None and design.offset.min() >= 0:
        message = (
            f"The offset runs from {design.offset.min():.3g} to {design.offset.max():.3g}, but is "
            "added on the log scale. For an exposure E, pass offset='log(E)'."
        )
        if design.offset.max() > 60:
            raise ValueError(message)
        if np.ptp(design.offset) > 15:
            warnings.warn(message, stacklevel=3)
    if kind == "binary" and (bad := not_counts | (y > trials_of(design))).any():
        allowed = "0 or 1" if design.trials is None else "a whole number from 0 to trials"
        raise ValueError(
            f"family={family!r} needs {name} to be {allowed}, and it is not in "
            f"{rows_of(labels, bad)}. Recode it or, for proportions, give the number of successes "
            "and trials=."
        )
    if kind == "real":
        values = stand_in_response(design) - offset_of(design)
        constant = np.nanmax(values) - np.nanmin(values) <= 1e-14 * np.nanmax(np.abs(values))
    else:
        constant = not y[known].any() or (
            kind == "binary" and (y == trials_of(design))[known].all()
        )
    if constant:
        raise ValueError(f"The response {name} is constant, so there is nothing to explain.")


def link(family: str, share: Any) -> Any:
    return logit(share) if family == "logit" else ndtri(share)


def centre_and_unit(design: Design) -> tuple[float, float]:
    """A typical value of the linear predictor, and the unit in which its priors are stated."""
    y, offset, kind = stand_in_response(design), offset_of(design), FAMILIES[design.family].response
    known = ~np.isnan(y)
    y, offset, trials = y[known], offset[known], trials_of(design)[known]
    if kind == "real":
        return float(np.mean(y - offset)), float(np.std(y - offset))
    if kind == "count":
        return float(np.log(y.sum() / np.exp(offset - offset.max()).sum()) - offset.max()), 1.0
    return float(link(design.family, y.sum() / trials.sum()) - offset.mean()), 1.0
