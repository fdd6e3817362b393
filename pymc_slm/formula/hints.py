"""Roughly what the data alone say of latent values: NUTS uses it to choose its coordinates.

A hint is a guess and its precision. It changes no density.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_slm.formula.design import Design, Effect
from pymc_slm.formula.families import FAMILIES, centre_and_unit, link, offset_of, trials_of
from pymc_slm.formula.kinds import KINDS

_PRIOR_EVENTS = 2.0
_USUAL = 4.0  # the size of a residual that is no outlier, in median absolute residuals


def field_hint(design: Design, parameters: dict[str, Any]) -> tuple[np.ndarray, Any]:
    guess, weight, rows = _pooled(design, design.area, design.W.n)
    if design.grouped:  # the field is then only what the regression leaves
        guess = _unexplained(design, design.area, guess, weight)
    precision = _with_noise(weight, rows, parameters)
    if "nu" in parameters and not design.grouped:
        excess = _outlying(design, guess, weight)
        precision = precision / (1 + precision * excess / (parameters["nu"] + 1))
    return guess, precision


def effect_hint(
    design: Design, effect: Effect, parameters: dict[str, Any]
) -> tuple[np.ndarray, Any]:
    guess, weight, rows = _pooled(design, effect.index, len(effect.levels))
    guess = _unexplained(design, effect.index, guess, weight)
    sigma = parameters.get("sigma", parameters.get("sigma_iid"))
    if design.family == "gaussian" and "sigma_noise" not in parameters:
        return guess, weight * parameters["sigma"] ** -2
    precision = _with_noise(weight, rows, parameters)
    if sigma is None or design.grouped:
        return guess, precision
    return guess, precision / (1 + precision * sigma**2 / np.maximum(rows, 1))


def _with_noise(weight: np.ndarray, rows: np.ndarray, parameters: dict[str, Any]) -> Any:
    if "nu" in parameters:  # the Fisher information of a t's location
        weight = weight * ((parameters["nu"] + 1) / (parameters["nu"] + 3))
    if "sigma_noise" in parameters:
        return weight * parameters["sigma_noise"] ** -2
    if "alpha" in parameters:
        return weight / (1 + weight / np.maximum(rows, 1) / parameters["alpha"])
    return weight


def _outlying(design: Design, guess: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """How far each squared residual passes the usual. Under a t, such a response says little."""
    left = _unexplained(design, design.area, guess, weight)
    nearby = design.W.sparse @ left
    left = left - nearby * (nearby @ left) / max(nearby @ nearby, np.finfo(float).tiny)
    return np.maximum(left**2 - (_USUAL * np.median(np.abs(left[weight > 0]))) ** 2, 0)


def _pooled(design: Design, group: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    """For each group of rows: its linear predictor, the weight of that guess, and its rows."""
    known, kind = ~np.isnan(design.y), FAMILIES[design.family].response
    y, offset = np.nan_to_num(design.y), offset_of(design)

    def total(values: Any) -> np.ndarray:
        return np.bincount(group, known * values, size)

    rows, centre = total(1.0), centre_and_unit(design)[0]
    with np.errstate(all="ignore"):  # groups with no response are set below
        if kind == "real":
            weights = 1.0 if design.case_weights is None else design.case_weights
            weight = total(weights)
            guess = total(weights * (y - offset)) / weight
        # Others expand the log-likelihood about a value that is shrunk to the overall one, so
        # that a zero count or a single trial says something too.
        elif kind == "count":
            count, exposure = total(y), total(np.exp(offset + centre))
            ratio = (count + _PRIOR_EVENTS) / (exposure + _PRIOR_EVENTS)
            weight = exposure * ratio
            guess = centre + np.log(ratio) + count / weight - 1
        else:
            hits, trials = total(y), total(trials_of(design))
            overall = hits.sum() / trials.sum()
            added = _PRIOR_EVENTS / (2 * overall * (1 - overall))
            share = (hits + added * overall) / (trials + added)
            guess, variance = link(design.family, share), share * (1 - share)
            density = np.exp(-(guess**2) / 2) / np.sqrt(2 * np.pi)
            slope = variance if design.family == "logit" else density
            weight = trials * slope**2 / variance
            guess = guess + (hits / trials - share) / slope - total(offset) / rows
    return np.where(np.isfinite(guess), guess, centre), weight, rows


def _unexplained(
    design: Design, group: np.ndarray, guess: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """The groups' guesses, less what a quick regression on the covariates explains."""
    rows = np.maximum(np.bincount(group, minlength=len(guess)), 1)
    values, row_weight = guess[group], (weight / rows)[group]
    columns = [design.X, design.WX]
    if FAMILIES[design.family].response == "real":
        known = ~np.isnan(design.y)
        values = np.where(known, design.y - offset_of(design), values)
        if KINDS[design.kind].has_lag:
            columns.append((design.W.sparse @ values)[:, None])
    X = np.hstack(columns)
    spread = X.std(axis=0)
    Z = np.column_stack([np.ones(len(X)), (X - X.mean(axis=0)) / np.where(spread > 0, spread, 1)])
    weighted = Z * row_weight[:, None]
    left = values - Z @ np.linalg.lstsq(weighted.T @ Z, weighted.T @ values)[0]
    return np.bincount(group, left, len(guess)) / rows
