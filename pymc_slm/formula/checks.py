"""Whether the data can tell the coefficients of a design apart."""

from __future__ import annotations

import warnings

import numpy as np
from scipy.special import expit

from pymc_slm.formula.areas import are_equal, row_sums
from pymc_slm.formula.design import Design
from pymc_slm.formula.families import FAMILIES, offset_of, stand_in_response, trials_of
from pymc_slm.formula.kinds import KINDS
from pymc_slm.formula.recipe import INTERCEPT
from pymc_slm.weights.ids import show

_COLLINEAR = 1e-7  # the share of a column's length that the others leave unexplained


def coefficient_names(design: Design) -> list[str]:
    return [f"beta[{t}]" for t in design.terms] + [f"gamma[{t}]" for t in design.lag_terms]


def constant_block(X: np.ndarray, factors: tuple[str, ...]) -> np.ndarray:
    """Weights w with X @ w = 1, from an intercept or a full set of dummies; else zeros."""
    for factor in dict.fromkeys(factors):
        block = np.array(factors) == factor
        total = X[:, block].sum(axis=1)
        if total[0] != 0 and np.ptp(total) <= 1e-13 * abs(total[0]):
            return block / total[0]
    return np.zeros(len(factors))


def check_row_sums(design: Design) -> None:
    kind = KINDS[design.kind]
    if not (kind.has_lag or design.lag_terms):
        return
    sums = row_sums(design.W)[design.area]
    lags_constant = constant_block(design.X_unlagged, design.lag_factors).any()
    has_constant = constant_block(design.X, design.factors).any()
    if are_equal(sums) and INTERCEPT in design.lag_terms and has_constant:
        raise ValueError(
            "All rows of W have the same sum, so the lag of the intercept is collinear with the "
            "intercept. Remove lag_intercept=True: it is for islands and unstandardised weights."
        )
    if not are_equal(sums) and has_constant and not lags_constant:
        warnings.warn(
            f"The rows of W sum to between {sums.min():.7g} and {sums.max():.7g} (islands, or "
            "weights that are not row-standardised), so the results depend on the origin of the "
            "response and the covariates: log(dollars) and log(cents) give different ones. Pass "
            "lag_intercept=True, which removes that dependence.",
            stacklevel=3,
        )


def check_identified(design: Design) -> None:
    names = np.array(coefficient_names(design), dtype=object)
    free = np.array([name not in design.fixed for name in names], dtype=bool)
    columns, names = np.hstack([design.X, design.WX])[:, free], names[free]
    y = stand_in_response(design)
    known = ~np.isnan(y)
    if known.sum() <= len(names):
        raise ValueError(
            f"There are {len(names)} coefficients but only {known.sum()} rows with a response. "
            "Use fewer terms; for a factor with many levels, write iid(factor)."
        )
    level = constant_block(design.X, design.factors) != 0
    level = np.append(level, np.zeros(len(design.lag_terms), dtype=bool))
    spans_constant = level.any() and free[level].all()
    Z = _standardised(columns, level[free] | (not spans_constant))
    if dependent := _dependent(Z):
        raise ValueError(_collinear_message(list(names[dependent])))
    if not known.all() and (dependent := _dependent(Z[known])):
        warnings.warn(
            f"In the rows that have a response, the columns of {show(names[dependent], 8)} are "
            "zero or collinear, so predictions for the other rows may rest on the prior alone.",
            stacklevel=3,
        )
    if FAMILIES[design.family].response != "real":
        _warn_of_separation(design, Z[known], names, known)
    elif not dependent:
        rest = (y - offset_of(design))[known, None]
        if _dependent(np.hstack([Z[known], _standardised(rest, np.array([not spans_constant]))])):
            raise ValueError(
                f"The terms reproduce the response {design.response} exactly, which leaves no "
                "noise to model. Remove the term that is computed from it."
            )


def _standardised(columns: np.ndarray, uncentred: np.ndarray) -> np.ndarray:
    centred = columns - np.where(uncentred, 0, columns.mean(axis=0))
    length = np.sqrt(np.einsum("ij,ij->j", centred, centred))
    size = np.sqrt(np.einsum("ij,ij->j", columns, columns))
    return centred / np.where(length > 1e-13 * size, length, np.inf)


def _dependent(Z: np.ndarray) -> list[int]:
    """The first set of linearly dependent columns, whose lengths are at most one."""
    if Z.shape[1] == 0 or np.linalg.eigvalsh(Z.T @ Z)[0] > 1e-10:
        return []
    R = np.linalg.qr(Z, mode="r")
    small = np.flatnonzero(np.abs(np.diag(R)) < _COLLINEAR)
    if len(small) == 0:
        return []
    j = int(small[0])
    weights = np.linalg.solve(R[:j, :j], R[:j, j])
    return [*np.flatnonzero(np.abs(weights) > 1e-5).tolist(), j]


def _collinear_message(names: list[str]) -> str:
    remedy = "Remove it from the formula."
    if names[-1].startswith("gamma"):
        remedy = "List the terms to lag in durbin=, and leave that one out."
    if len(names) == 1:
        return f"The column of {names[0]} is constant, so collinear with the intercept. {remedy}"
    return (
        f"The column of {names[-1]} is collinear with {show(names[:-1], 8)} and, if there is one, "
        f"the intercept: the data cannot tell their coefficients apart. {remedy}"
    )


def _warn_of_separation(
    design: Design, Z: np.ndarray, names: np.ndarray, known: np.ndarray
) -> None:
    y, trials = design.y[known], trials_of(design)[known]
    if FAMILIES[design.family].response == "count":
        trials = np.full(len(y), np.inf)
    side = (y == trials).astype(float) - (y == 0)
    direction = _separating_direction(Z, side) if side.any() and len(names) else None
    if direction is not None:
        involved = names[np.abs(direction) > 0.01 * np.abs(direction).max()]
        warnings.warn(
            f"Complete or quasi-complete separation: {show(involved, 8)} can predict "
            f"{design.response} perfectly in some or all rows. The data set no limit on such "
            "coefficients, so their size reflects the prior. Merge or remove those terms, or give "
            "them a considered prior.",
            stacklevel=4,
        )


def _separating_direction(Z: np.ndarray, side: np.ndarray) -> np.ndarray | None:
    """Coefficients that move rows only towards their `side` (1, -1, or 0 for not at all).

    Newton's method for a logistic regression either converges or runs off in such a direction.
    """
    target, eta, b = (side + 1) / 2, np.zeros(len(Z)), np.zeros(Z.shape[1])
    for _ in range(30):
        p = expit(eta)
        weighted = Z * np.sqrt(p * (1 - p))[:, None]
        step = np.linalg.lstsq(weighted.T @ weighted, Z.T @ (target - p), rcond=1e-15)[0]
        move = Z @ step
        if np.abs(move).max() < 1e-3:
            return None
        b, eta = b + step, eta + move
        for direction, change in ((step, move), (b, eta)):
            against = np.where(side == 0, np.abs(change), -side * change)
            if against.max() <= 1e-8 * np.abs(change).max():
                return direction
    return None
