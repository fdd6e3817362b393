"""Whether the data can tell the coefficients of a design apart."""

from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

from pymc_slm.common import show, warn
from pymc_slm.linalg.dummies import Matrix, normal_equations, unit_columns
from pymc_slm.model.design.design import Design
from pymc_slm.model.terms.linear import dense_columns
from pymc_slm.model.terms.rows import indicator
from pymc_slm.numerics.hazards import FollowUp
from pymc_slm.numerics.risk_sets import RiskSets

_COLLINEAR = 1e-7  # the share of a column's length that the others leave unexplained
_CLEARLY_FREE = 1e-10  # the least eigenvalue of correlations that need no closer look
# Beside an effect, a noise below this share of the sd is lost in rounding. It takes so many rows
# beyond the effects' values to show that.
_LEAST_NOISE, _SPARE_ROWS = 1e-6, 3


def check_response(design: Design) -> None:
    response = design.response
    if response.censoring is not None and np.isnan(response.stand_in[~response.known]).all():
        raise ValueError(
            "censoring applies to rows whose response is missing and has a finite limit, and "
            "there is none. Set the censored responses to NaN."
        )
    if not (response.known | (response.limited & (not design.family.is_linear))).any():
        raise ValueError(
            f"The response {response.name} is missing in every row, so there is nothing to fit."
        )
    design.family.check(response)


def check_room_for_truth(design: Design) -> None:
    """Under `known_sd=` nothing else could take up what the covariates miss of the true values."""
    has_effects = design.noise.names or any(t is not design.fixed_effects for t in design.effects)
    if design.response.known_sd is not None and not has_effects:
        raise ValueError(
            "With known_sd= and no random term, the covariates would have to give each true value "
            "exactly, and intervals would be far too narrow. Add iid(area), or a spatial term."
        )


def check_identified(design: Design) -> None:
    names = np.array(design.linear.coefficients, dtype=object)
    free = design.is_free
    own = slice(design.rows.n_present)
    is_plain = design.fixed_effects is None and not design.family.has_cutpoints
    columns = design.linear.compact if is_plain else design.within(design.linear.projector)
    columns, names = columns[own], names[free]
    columns = columns if free.all() else columns[:, free]
    known = design.family.informative(design.response)[own]
    if known.sum() <= len(names):
        raise ValueError(
            f"There are {len(names)} coefficients but only {known.sum()} rows with a response. "
            "Use fewer terms; for a factor with many levels, write iid(factor)."
        )
    level = design.linear.level != 0
    spans_constant = level.any() and free[level].all()
    Z = _standardised(columns, level[free] | (not spans_constant))
    if dependent := _dependent(Z):
        raise ValueError(_collinear_message(list(names[dependent])))
    if not known.all() and (dependent := _dependent(Z[known])):
        warn(
            f"In the rows that have a response, the columns of {show(names[dependent], 8)} are "
            "zero or collinear, so predictions for the other rows may rest on the prior alone.",
        )
    if design.fixed_effects is not None and not design.family.is_linear:
        return  # see `check_counts`
    if not design.family.is_linear:
        # The lag of the intercept is meant to fit a lone island's row.
        asked = (names != "gamma[Intercept]") | bool(design.arguments.lag_intercept)
        _warn_of_separation(
            design,
            Z if known.all() and asked.all() else Z[np.ix_(known, asked)],
            names[asked],
            known,
        )
    elif not dependent:
        rest = (design.response.stand_in - design.response.shift)[:, None]
        rest = (design.within(np.nan_to_num(rest)) if known.all() else rest)[own][known]
        pair = [Z[known], _standardised(rest, np.array([not spans_constant]))]
        both = sparse.hstack(pair, format="csc") if sparse.issparse(Z) else np.hstack(pair)
        if _dependent(both) or _effects_leave_nothing(design):
            raise ValueError(
                f"The terms reproduce the response {design.response.name} exactly, which leaves no "
                "noise to model. Remove the term that is computed from it."
            )


def check_baseline(design: Design) -> None:
    """A baseline hazard needs a level, and takes up what is constant in a stratum or at a time."""
    if (own := design.response.follow_up) is None:
        return
    linear, count = design.linear, len(own.intervals.strata)
    if not (linear.level.any() and design.is_free[linear.level != 0].all()):
        raise ValueError(
            "Under family='cox' the intercept is the level of the baseline hazard. Keep it in the "
            "formula, and do not fix it."
        )
    if count == 1 and not np.ptp(own.entry):
        return
    chosen = np.flatnonzero(
        design.is_free & (np.arange(len(linear.level)) != linear.level.argmax())
    )
    Z = _standardised(linear.projector[:, chosen], np.zeros(len(chosen), dtype=bool))
    members, names = indicator(own.stratum, count), np.array(linear.coefficients)[chosen]
    if count > 1 and (
        dependent := _dependent(Z - members @ (members.T @ Z / members.sum(axis=0)[:, None]))
    ):
        raise ValueError(
            f"The strata's own baselines take up {show(names[dependent], 8)}, so the data say "
            "nothing of that. Remove it from the formula, or leave out strata=."
        )
    if np.ptp(own.entry) and len(alike := _of_time_alone(Z, own)):
        raise ValueError(
            f"At each event, all who are at risk have the same value for {show(names[alike], 8)}, "
            "so the baseline hazard takes up that effect. Remove it from the formula, or measure "
            "time from an origin that differs among them, such as birth or diagnosis."
        )


def _of_time_alone(Z: Matrix, own: FollowUp) -> list[int]:
    rows = pd.Series(own.order).groupby(own.stratum[own.order])
    alike = list(range(Z.shape[1]))
    for _, members in rows:
        part, ended = Z[(at := members.to_numpy())], own.ended[at]
        sets = RiskSets(own.entry[at], own.exit[at])
        alike = [j for j in alike if not sets.differ(dense_columns(part[:, [j]])[:, 0], ended)]
        if not alike:
            break
    return alike


def _effects_leave_nothing(design: Design) -> bool:
    """Whether the terms with their random effects are too few to fit any response, yet fit this."""
    has_effects = any(term is not design.fixed_effects for term in design.effects)
    noise = "sigma" if design.sees_field else "sigma_noise"
    if noise in design.fixed or design.response.known_sd is not None:
        return False
    if not (has_effects or not design.noise.is_row_noise):
        return False
    if not (has_effects or design.noise.names) and design.effects and design.response.known.all():
        return False  # fixed effects alone, which have been taken out exactly
    y = design.response.y - design.response.shift
    left = design.rough_fit(design.response.known.sum() - _SPARE_ROWS).variance(y)
    return left < _LEAST_NOISE**2 * np.nanvar(y)


def _standardised(columns: Matrix, uncentred: np.ndarray) -> Matrix:
    if sparse.issparse(columns):
        return unit_columns(columns, uncentred)
    centred = columns - np.where(uncentred, 0, columns.mean(axis=0))
    length = np.sqrt(np.einsum("ij,ij->j", centred, centred))
    size = np.sqrt(np.einsum("ij,ij->j", columns, columns))
    return np.divide(centred, np.where(length > 1e-13 * size, length, np.inf), out=centred)


def _dependent(Z: Matrix) -> list[int]:
    """The first set of linearly dependent columns, whose lengths are at most one."""
    if sparse.issparse(Z):
        with suppress(np.linalg.LinAlgError):
            normal_equations(Z, np.ones(Z.shape[0]), -_CLEARLY_FREE)
            return []
    elif Z.shape[1] == 0 or np.linalg.eigvalsh(Z.T @ Z)[0] > _CLEARLY_FREE:
        return []
    R = np.linalg.qr(dense_columns(Z), mode="r")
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


def _warn_of_separation(design: Design, Z: Matrix, names: np.ndarray, known: np.ndarray) -> None:
    sides = [side[: len(known)][known] for side in design.family.contrast(design.response)]
    side = np.concatenate(sides)
    if design.family.has_cutpoints:  # each contrast has a level of its own
        levels = np.repeat(np.eye(len(sides)), len(Z), axis=0) / np.sqrt(len(Z))
        Z = np.hstack([np.tile(Z, (len(sides), 1)), levels])
    direction = _separating_direction(Z, side) if side.any() and len(names) else None
    if direction is not None:
        direction = direction[: len(names)]
        involved = names[np.abs(direction) > 0.01 * np.abs(direction).max()]
        warn(
            f"Complete or quasi-complete separation: {show(involved, 8)} can predict "
            f"{design.response.name} perfectly in some or all rows. The data set no limit on such "
            "coefficients, so their size reflects the prior. Merge or remove those terms, or give "
            "them a considered prior.",
        )


def _separating_direction(Z: Matrix, side: np.ndarray) -> np.ndarray | None:
    """Coefficients that move rows only towards their `side` (1, -1, or 0 for not at all).

    Newton's method for a logistic regression either converges or runs off in such a direction.
    """
    target, eta, b = (side + 1) / 2, np.zeros(Z.shape[0]), np.zeros(Z.shape[1])
    for _ in range(30):
        p = expit(eta)
        weights, slope = p * (1 - p), Z.T @ (target - p)
        if sparse.issparse(Z):
            step = normal_equations(Z, weights, 1e-14 * weights.max() + 1e-300).solve(slope)
        else:
            curvature = Z.T @ (Z * weights[:, None])
            curvature[np.diag_indices(len(b))] += 1e-15 * curvature.max() + 1e-300
            step = np.linalg.solve(curvature, slope)
        move = Z @ step
        if np.abs(move).max() < 1e-3:
            return None
        b, eta = b + step, eta + move
        for direction, change in ((step, move), (b, eta)):
            against = np.where(side == 0, np.abs(change), -side * change)
            if against.max() <= 1e-8 * np.abs(change).max():
                return direction
    return None
