"""Roughly what the data alone say of latent values: NUTS uses it to choose its coordinates.

A hint is a guess and its precision. It changes no density.
"""

from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_slm.common import Tensor, Values
from pymc_slm.linalg.dummies import unexplained
from pymc_slm.model.design.design import Design
from pymc_slm.model.distributions.algebra import sparse_dot
from pymc_slm.model.distributions.generic import Hint

_USUAL = 4.0  # the size of a residual that is no outlier, in median absolute residuals


class _Pooled(NamedTuple):
    """For each value of a term: the linear predictor of its rows, and the weight of that guess."""

    projector: sparse.csr_array
    guess: np.ndarray
    weight: np.ndarray
    rows: np.ndarray  # how many have a response


def field_hint(design: Design, values: Values) -> Hint:
    if design.regions is not None:
        projector = design.regions.averaging @ design.noise.projector
        guess, precision = effect_hint(design.observed, values, projector)
        return _pool(
            design.observed, projector
        ).guess if design.rows.are_areas else guess, precision
    pooled = _pool(design, design.noise.projector)
    precision = design.family.information(pooled.weight, pooled.rows, values)
    if not design.rows.are_areas:  # the field is then only what the regression leaves
        return _unexplained(design, pooled), precision
    return pooled.guess, design.family.discounted(
        precision, lambda: _outlying(design, pooled), values
    )


def effect_hint(
    design: Design, values: Values, projector: sparse.csr_array, before: Tensor = None
) -> Hint:
    """`before` is the sum of the earlier terms, for one that gives each row one of its values."""
    if design.regions is not None:
        averaging = design.regions.averaging
        before = sparse_dot(averaging, before) if isinstance(before, Variable) else None
        return effect_hint(design.observed, values, averaging @ projector, before)
    pooled = _pool(design, projector)
    guess, noise = _unexplained(design, pooled), design.noise
    if design.sees_field and design.family.is_linear:
        return guess, pooled.weight * values["sigma"] ** -2
    precision = design.family.information(pooled.weight, pooled.rows, values)
    if design.kind == "none" and design.fixed_effects is None and isinstance(before, Variable):
        return pooled.guess - sparse_dot(_averaging(design, projector), before), precision
    if noise.scale_name is None or not design.rows.are_areas:
        return guess, precision
    variance = values[noise.scale_name] ** 2 / np.maximum(pooled.rows, 1)
    return guess, precision / (1 + precision * variance)


def _averaging(design: Design, projector: sparse.csr_array) -> sparse.csr_array:
    """From rows to the weighted means of each value's rows.

    A guess that follows the earlier terms lets the intercept move without its effects resisting.
    """
    weights = _pool(design, sparse.eye_array(len(design.rows), format="csr")).weight
    sums = projector.T @ sparse.diags_array(np.nan_to_num(weights))
    return sparse.csr_array(sparse.diags_array(1 / (sums.sum(axis=1) + 1e-300)) @ sums)


def _outlying(design: Design, pooled: _Pooled) -> np.ndarray:
    """How far each squared residual passes the usual."""
    left = _unexplained(design, pooled)
    nearby = design.rows.lag(left)
    left = left - nearby * (nearby @ left) / max(nearby @ nearby, np.finfo(float).tiny)
    return np.maximum(left**2 - (_USUAL * np.median(np.abs(left[pooled.weight > 0]))) ** 2, 0)


def _pool(design: Design, projector: sparse.csr_array) -> _Pooled:
    response, squares = design.response, (projector * projector).T

    def total(values: np.ndarray | float) -> np.ndarray:
        return squares @ np.where(response.known, values, 0)

    with np.errstate(all="ignore"):  # values with no response are set below
        guess, weight = design.family.guess(response, total)
    centre = design.family.centre_and_unit(response)[0]
    return _Pooled(projector, np.where(np.isfinite(guess), guess, centre), weight, total(1.0))


def _unexplained(design: Design, pooled: _Pooled) -> np.ndarray:
    """The guesses, less what a quick regression on the covariates explains."""
    response, squares = design.response, pooled.projector * pooled.projector
    counts, spans = (squares.sum(axis=axis) + 1e-300 for axis in (0, 1))
    values, row_weight = squares @ pooled.guess / spans, squares @ (pooled.weight / counts) / spans
    X, lags = design.linear.compact, []
    if design.family.is_linear:
        values = np.where(response.known, response.y - response.shift, values)
        lags = [] if design.lag is None else [design.rows.lag(values)[:, None]]
    if sparse.issparse(X):
        left = unexplained(sparse.hstack([X, *lags], format="csc"), values, row_weight)
        return pooled.projector.T @ left / counts
    X = np.hstack([X, *lags])
    spread = X.std(axis=0)
    Z = np.column_stack([np.ones(len(X)), (X - X.mean(axis=0)) / np.where(spread > 0, spread, 1)])
    weighted = Z * row_weight[:, None]
    left = values - Z @ np.linalg.lstsq(weighted.T @ Z, weighted.T @ values)[0]
    return pooled.projector.T @ left / counts
