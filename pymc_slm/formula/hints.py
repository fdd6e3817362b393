"""Roughly what the data alone say of latent values: NUTS uses it to choose its coordinates."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_slm.formula.design import Design
from pymc_slm.formula.families import FAMILIES, centre_and_unit, link, offset_of, trials_of


def field_hint(design: Design, parameters: dict[str, Any]) -> tuple[np.ndarray, Any]:
    """A guess at the field in each area, and its precision. Neither changes any density."""
    guess, weight = _row_estimates(design)
    rows = np.ones(len(guess))
    if design.grouped:  # the field is then what the regression leaves
        guess = _residuals(np.hstack([design.X, design.WX]), guess, weight)
        total, weight, rows = (
            np.bincount(design.area, values, design.W.n)
            for values in (weight * guess, weight, weight > 0)
        )
        guess = total / np.where(weight > 0, weight, 1)
    if "sigma_noise" in parameters:
        return guess, weight * parameters["sigma_noise"] ** -2
    if "alpha" in parameters:
        return guess, weight / (1 + weight / np.maximum(rows, 1) / parameters["alpha"])
    return guess, weight


def _row_estimates(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Each row's guess at its linear predictor, and its precision without noise parameters."""
    known, kind = ~np.isnan(design.y), FAMILIES[design.family].response
    y = np.nan_to_num(design.y)
    if kind == "real":
        guess, weight = y, 1.0 if design.case_weights is None else design.case_weights
    elif kind == "count":
        guess, weight = np.log(y + 0.5), y
    else:
        trials = trials_of(design)
        share = (y + 0.5) / (trials + 1)
        guess, variance = link(design.family, share), share * (1 - share)
        density = np.exp(-(guess**2) / 2) / np.sqrt(2 * np.pi)
        slope = variance if design.family == "logit" else density
        weight = ((y > 0) & (y < trials)) * trials * slope**2 / variance
    return np.where(known, guess - offset_of(design), centre_and_unit(design)[0]), known * weight


def _residuals(X: np.ndarray, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    spread = X.std(axis=0)
    Z = np.column_stack([np.ones(len(X)), (X - X.mean(axis=0)) / np.where(spread > 0, spread, 1)])
    weighted = Z * weight[:, None]
    return values - Z @ np.linalg.lstsq(weighted.T @ Z, weighted.T @ values)[0]
