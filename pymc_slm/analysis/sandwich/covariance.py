"""The sandwich of a model's coefficients and its parameters of dependence.

The work is done in coordinates where the model's own covariance is I, so that the sandwich is the
variance of the score. `loadings` lead back from them.
"""

from collections.abc import Mapping

import numpy as np
from scipy import linalg, sparse

from pymc_slm.analysis.sandwich.diagnosis import LEVEL, belies_model, serial_p_value
from pymc_slm.analysis.sandwich.linear import Adjusted
from pymc_slm.analysis.sandwich.quadratic import quadratic_parts
from pymc_slm.analysis.sandwich.residuals import (
    Point,
    Residuals,
    dependence_of,
    orthonormal,
    residuals,
)
from pymc_slm.analysis.sandwich.spread import Spread
from pymc_slm.common import show, warn
from pymc_slm.model.design import Design, clusters
from pymc_slm.model.terms import INTERCEPT, PanelRows
from pymc_slm.model.terms.basis import sort_priors
from pymc_slm.model.terms.rows import indicator


def is_wanted(design: Design) -> bool:
    """Under "auto" the data alone decide, so that every way of fitting agrees."""
    if not (design.is_free.any() or dependence_of(design)):
        return False
    if design.family.is_quasi or not clusters.is_automatic(design):
        return design.given.cluster is not False
    is_linear, panel = design.family.is_linear, clusters.panel_of(design)
    is_covered = is_linear or (design.family.name == "poisson" and design.absorbed > 0)
    if not is_covered or clusters.obstacle(design):
        return False
    if panel is None and is_linear:
        return False
    area, period = panel or (np.arange(len(design.rows)), np.zeros(len(design.rows), dtype=int))
    if len(np.unique(area[design.response.known])) < 2:
        return False
    if clusters.is_short(design):
        return True
    found, known = residuals(design), design.response.known
    if found is None or found.freedom < 2:
        return False
    # Dummies of areas and of periods are passed over, so that they decide as fe() does.
    X = design.linear.projector[:, design.is_free]
    firsts = (np.unique(own, return_index=True, return_inverse=True)[1:] for own in (area, period))
    is_level = np.any([(X[first[own]] == X).all(axis=0) for first, own in firsts], axis=0)
    watched = np.flatnonzero(~(is_level & ((X == 0) | (X == 1)).all(axis=0)))
    is_static = design.dynamic is None
    return belies_model(
        found, area, period, known, watched, has_scale=is_linear, is_static=is_static
    )


def warn_of_serial_errors(design: Design, point: Point, covariance: np.ndarray) -> None:
    """No sandwich mends a dynamic panel's bias from these."""
    rows, absorption = design.rows, design.absorption
    is_unasked = design.given.cluster is False or design.given.allow_bias
    if is_unasked or not covariance.size or clusters.obstacle(design):
        return
    found = residuals(design, point)
    assert isinstance(rows, PanelRows) and found is not None
    has_effects = absorption is not None and absorption.spans(rows.by_area)
    if (p := serial_p_value(found, rows.grid, has_effects, covariance)) < LEVEL:
        warn(
            f"The errors are serially correlated (p = {p:.1g}), which biases the coefficient of "
            "the lagged response and the long-run impacts. Clustering does not mend that. Add the "
            "lags of covariates that are missing, or leave out dynamic=."
        )


def sandwich(
    design: Design,
    point: Point,
    covariance: np.ndarray,
    prior_precisions: Mapping[str, float] | None = None,
) -> Spread:
    """About `point`, where the model's own `covariance` is that of the parameters of dependence.

    A posterior passes their `prior_precisions`. A prior counts as an independent observation.
    """
    if (found := residuals(design, point)) is None:
        raise clusters.Refusal("covariates that separate the responses, and so have no estimate")
    free, names, n = design.is_free, list(found.slopes), len(found.e)
    priors, k = sort_priors(design.linear.priors), int(free.sum())
    precise = (priors.normal & (prior_precisions is not None))[free]
    if found.basis.shape[1] + precise.sum() < k or found.freedom <= len(names):
        raise clusters.Refusal("coefficients that the responses alone do not determine")
    variance = found.e @ found.e / (found.freedom - len(names)) if design.family.is_linear else 1.0
    sd = np.sqrt(variance)
    pseudo = np.eye(k)[precise] / priors.sd[free][precise, None]
    Q, R = np.linalg.qr(np.vstack([found.Z / sd, pseudo]))

    # Of each slope, the part that does not come from the residuals, and then that not in Z.
    slopes, means = np.zeros((2, len(Q), len(names)))
    for j, (column, G) in enumerate(found.slopes.values()):
        slopes[:n, j], means[:n, j] = column, column - found.nuisance((G @ found.e)[:, None])[:, 0]
    is_noise = np.linalg.norm(means, axis=0) < 1e-7 * np.linalg.norm(slopes, axis=0)
    means = (means - Q @ (Q.T @ means)) * ~is_noise
    root = np.linalg.cholesky(covariance)
    unit = root / point.get("sigma", sd) ** 2  # the fit's curvature goes with its own sigma
    inverse = linalg.solve_triangular(R, np.eye(k)) if k else R
    drift = -inverse @ (Q.T @ slopes / sd) @ root
    loadings = np.block([[inverse, drift], [0 * drift.T, root]])
    columns = np.hstack([Q / sd, means @ unit])

    basis = np.hstack([found.basis, orthonormal(found.leave(means[:n]))])
    meat, safe = variance * columns[n:].T @ columns[n:], 0 * loadings
    counts, df = list[float](), np.full(len(meat), np.inf)
    for grouping in (groupings := clusters.groupings(design)):
        adjusted = Adjusted(columns[:n], basis, found.nuisance.unit, grouping.codes)
        count = clusters.count_of(
            grouping, design.response.known & (design.family.is_linear | found.used)
        )
        scores, rest = adjusted.scores(found.e), adjusted.unseen.T @ adjusted.unseen * variance
        if adjusted.n_unseen and grouping.sign > groupings[-1].sign:
            # What one way cannot see takes the variance of the overlap, which is then taken off.
            finer = Adjusted(adjusted.unseen, basis, found.nuisance.unit, groupings[-1].codes)
            parts = np.vstack([finer.scores(found.e), finer.unseen * sd])
            rest = parts.T @ parts
        own = adjusted.degrees(loadings.T).clip(max=count - 1)
        if names:
            within, between = _quadratic(design, point, found, grouping.codes, adjusted.n_unseen)
            scores[:, k:] += within @ unit
            rest[k:, k:] += unit.T @ between @ unit
            # The quadratic part is spread over all the clusters.
            linear = variance * ((columns[:n] @ loadings.T) ** 2).sum(axis=0)
            share = (linear / (loadings**2).sum(axis=1)).clip(max=1)
            own = 1 / (share**2 / own + (1 - share**2) / (count - 1))
        pairs = scores.T @ scores
        if grouping.near is not None:  # scores sum to zero, which takes 1 / count of the variance
            pairs = scores.T @ (grouping.near @ scores) * (1 - 1 / len(scores)) / (1 - 1 / count)
        meat += grouping.sign * (pairs + rest)
        if grouping.sign > 0:
            safe += scores.T @ scores + rest
            df, counts = np.minimum(df, own), [*counts, count]
            _warn_of_lone_clusters(design, adjusted.unseen @ loadings[:k].T * sd, loadings, count)
    meat[k:, k:] += root.T * [(prior_precisions or {}).get(name, 0.0) for name in names] @ root
    if names and clusters.is_short(design):
        # The corrected score varies at least as its slope says, and stability is a prior too.
        values, vectors = np.linalg.eigh(meat[k:, k:])
        meat[k:, k:] = vectors * values.clip(1) @ vectors.T

    values, vectors = np.linalg.eigh(meat)
    # Two-way and Conley's sums can be negative in some direction. One-way sums then stand in.
    values = np.where(values > 0, values, np.diag(vectors.T @ safe @ vectors))
    names = [*np.array(design.linear.coefficients)[free].tolist(), *names]
    factor = (loadings @ vectors * np.sqrt(values.clip(0))).T
    return Spread.of(names, factor, loadings.T, df.clip(1), clusters.label_of(design), min(counts))


def _quadratic(
    design: Design, point: Point, found: Residuals, codes: np.ndarray, unseen: int
) -> tuple[np.ndarray, np.ndarray]:
    """With the parts within clusters centred."""
    known, nested = design.response.known, unseen
    for factor in () if design.fixed_effects is None else design.fixed_effects.absorption.factors:
        cells = sparse.csr_array(factor.T @ indicator(codes, codes.max() + 1))
        nested += int((np.diff(cells.indptr) == 1).sum())
    # What is fitted across clusters shrinks the residuals. What is fitted within one drops out.
    e = found.e * np.sqrt(max((known.sum() - nested) / found.freedom, 1))
    (within, between), sizes = quadratic_parts(found, e, codes), np.bincount(codes, known)
    for j, name in enumerate(found.slopes):
        if (W := design.noise.matrices.get(name)) is not None and abs(point[name]) > 1e-6:
            diagonal = W.curve.filter.at(point[name]).inverse_diagonal() / point[name]
            within[:, j] -= np.bincount(codes, known * diagonal) * (e @ e) / known.sum()
    return within - np.outer(sizes / sizes.sum(), within.sum(axis=0)), between


def _warn_of_lone_clusters(
    design: Design, unseen: np.ndarray, loadings: np.ndarray, count: float
) -> None:
    """Other than the clusters' own dummies, whose uncertainty nobody expects to be clustered."""
    linear, free = design.linear, design.is_free
    terms = np.array([*linear.factors, *linear.lag_factors])[free]
    shares = (unseen**2).sum(axis=0) / (loadings[: len(terms)] ** 2).sum(axis=1)
    is_lone = (shares > 0.5) & ~np.char.startswith(terms.astype(str), INTERCEPT)
    is_short = (terms[:, None] == terms).sum(axis=1) < max(count - 1, 2)
    # Cohorts of one area were warned of when the model was built.
    is_cohort = np.isin(terms, [*design.recipe.events]) & (not clusters.is_automatic(design))
    is_lone &= is_short | is_cohort
    if is_lone.any():
        warn(
            f"{show(np.array(linear.coefficients)[free][is_lone])} rest mostly on single clusters, "
            "whose residuals cannot show their dependence. That part of the uncertainty stays the "
            "model's own, and may be too small."
        )
