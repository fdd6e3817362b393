"""The terms of the log posterior that undo the bias of effects, however those were written."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from pymc_slm.common import show
from pymc_slm.model.design.design import Design
from pymc_slm.model.terms import Effect, PanelRows
from pymc_slm.model.terms.basis import sort_priors
from pymc_slm.model.terms.flows import FlowRows
from pymc_slm.model.terms.rows import indicator
from pymc_slm.numerics.panel import Absorption, Correction, NickellCorrection, jacobian_correction
from pymc_slm.numerics.panel.absent import AbsentCorrection, Leftover, Sandwich
from pymc_slm.numerics.panel.flows import FlowCorrection
from pymc_slm.numerics.panel.nickell import NAMES
from pymc_slm.numerics.panel.reweighted import ReweightedCorrection
from pymc_slm.weights import Weights
from pymc_slm.weights.estimated import Estimated

# Fewer dummies than this cannot bias rho much. The bias is in sds, at half of rho's bound.
_MANY_DUMMIES, _LARGEST_BIAS = 10, 0.5


def corrections_of(
    design: Design, absorption: Absorption | None, limits: tuple[float, float] | None
) -> list[Correction]:
    """For these effects, in a model where any rho stays within `limits`."""
    rows, found = design.rows, list[Correction]()
    if design.flow_lag is not None and isinstance(rows, FlowRows):
        return (
            [] if absorption is None else [FlowCorrection(absorption, design.flow_lag, rows.ends)]
        )
    if limits is not None and design.spillovers is not None and isinstance(rows, PanelRows):
        leftover = _leftover(design, absorption, rows)
        found.append(AbsentCorrection(leftover, limits))
        if _is_least_squares(design):
            Z, y = design.linear.projector, design.response.filled
            found.append(Sandwich(leftover, limits, design.within(Z), y))
    elif limits is not None and absorption is not None:
        W = rows.one_matrix if isinstance(rows, PanelRows) else None
        areas = (W, rows.by_area) if W is not None and isinstance(rows, PanelRows) else None
        if isinstance(rows.W, Estimated):
            found.append(ReweightedCorrection(absorption, rows.W, areas))  # type: ignore[arg-type]
        else:
            found.append(jacobian_correction(absorption, rows.W, limits, areas))
    if design.dynamic is not None and absorption is not None and isinstance(rows, PanelRows):
        found += [_nickell(design, absorption, rows)] if absorption.spans(rows.by_area) else []
    return found


def _leftover(design: Design, absorption: Absorption | None, rows: PanelRows) -> Leftover:
    columns = [] if absorption is None else [absorption.D]
    columns += [] if design.spillovers is None else [design.spillovers.matrix]
    random = rows.by_area * _ratio_of_sds(design, rows) if any(area_effects(design, rows)) else None
    flat = sparse.hstack(columns, format="csr")
    return Leftover(flat, design.row_weights, rows.weights, rows.absent, random)


def _nickell(design: Design, absorption: Absorption, rows: PanelRows) -> Correction:
    assert rows.one_matrix is not None and rows.steps is not None
    absent = (_leftover(design, absorption, rows), rows.grid) if rows.n_absent else None
    own = tuple(name for name in NAMES if name in design.parameters)
    return NickellCorrection(
        rows.one_matrix, rows.steps, absorption.spans(rows.by_period), own, absent
    )


def area_effects(design: Design, rows: PanelRows) -> Iterator[str]:
    """The random terms that give each area a value of its own, the same in every period."""
    for effect in (term for term in design.effects if isinstance(term, Effect)):
        draw = np.random.default_rng(0).standard_normal(effect.projector.shape[1])
        values = effect.projector @ draw
        if len(np.unique(values)) == len(np.unique(values + rows.unit)) == len(rows.units):
            yield effect.text


def _ratio_of_sds(design: Design, rows: PanelRows) -> float:
    """Of the areas' effects to the noise, by moments. The correction depends on it only weakly."""
    known, both = (
        design.response.known,
        np.column_stack([design.linear.projector, design.response.filled]),
    )
    Z, y = np.split(design.within(both)[known], [-1], axis=1)
    weights, area = design.row_weights[known], np.unique(rows.unit[known], return_inverse=True)[1]
    left, totals = (y - Z @ np.linalg.lstsq(Z, y)[0])[:, 0], np.bincount(area, weights)
    if len(totals) == len(left):
        return 0.0
    means = np.bincount(area, weights * left) / totals
    noise = weights @ (left - means[area]) ** 2 / (len(left) - len(totals))
    return float(np.sqrt(max(means.var() / noise - np.mean(1 / totals), 0.0)))


def _is_least_squares(design: Design) -> bool:
    """Whether a projection gives the likelihood of rho. If not, its interval is a little wide."""
    return bool(
        set(design.effects) <= {design.fixed_effects, design.spillovers}
        and design.response.known.sum() == design.rows.n_present
        and _are_free(design, design.linear.projector.std(axis=0)).all()
    )


def _are_free(design: Design, sizes: np.ndarray | float) -> np.ndarray:
    """The coefficients whose priors hardly hold them back, for columns of these sizes."""
    priors = sort_priors(design.linear.priors)
    unit = design.family.centre_and_unit(design.response)[1]
    return priors.default | priors.flat | (priors.sd * np.where(sizes, sizes, 1) >= unit)


def with_dummies(design: Design) -> Design:
    """Find the fixed effects among the regressors: of areas, of periods, and others if many."""
    is_left = design.arguments.allow_bias or design.regions is not None
    if is_left or not design.rows.are_areas or design.kind == "none":
        return design
    is_free = _are_free(design, design.linear.projector.std(axis=0))
    return _with_events(with_lags_of_periods(_with_factors(design), design.lag, is_free), is_free)


def _with_events(design: Design, is_free: np.ndarray) -> Design:
    """The dummies of since() and their lags are in each period as many as the cohorts."""
    linear, absorption = design.linear, design.absorption
    own = np.isin([*linear.factors, *linear.lag_factors], [*design.recipe.events]) & is_free
    if not own.any() or absorption is None or not design.family.is_linear or design.lag is None:
        return design
    columns = sparse.csr_array(linear.projector[:, own])
    return replace(design, dummies=(*design.dummies, columns / abs(columns).max()))


def with_lags_of_periods(design: Design, W: Weights | None, is_free: np.ndarray) -> Design:
    """Unless they only pick out islands, the lags of the periods' effects bias rho as those do."""
    rows, linear, absorption = design.rows, design.linear, design.absorption
    if not (isinstance(rows, PanelRows) and linear.lagged and design.family.is_linear):
        return design
    if design.dynamic is not None or absorption is None or not absorption.spans(rows.by_period):
        return design
    X = linear.unlagged
    first = np.unique(rows.period, return_index=True)[1][rows.period]
    own = (X[first] == X).all(axis=0) & np.isin(X, (0, 1)).all(axis=0)
    lags = linear.WX[:, own & is_free[len(linear.names) :]]
    if not (1 < lags.shape[1] <= len(rows.periods) and _biases_rho(design, W, lags)):
        return design
    return replace(design, dummies=(*design.dummies, sparse.csr_array(lags / abs(lags).max())))


def _with_factors(design: Design) -> Design:
    rows, linear = design.rows, design.linear
    # A prior that holds coefficients back makes them random effects, which need no correction.
    is_free = _are_free(design, 1.0)[: len(linear.names)]
    is_dummy = is_free & np.isin(linear.X, (0, 1)).all(axis=0)
    is_dummy &= ~np.isin(linear.factors, [*design.recipe.events])
    if not is_dummy.any():
        return design
    found, dummies = [], linear.X[:, is_dummy]
    if isinstance(rows, PanelRows):
        found += [each for each in (rows.by_area, rows.by_period) if _spans(design, dummies, each)]
    many = ["the areas"] if found and found[0] is rows.by_area and design.lag is not None else []
    for name, columns in _factors(dummies, np.array(linear.factors)[is_dummy]):
        if _biases_rho(replace(design, dummies=tuple(found)), design.lag, columns):
            levels = np.unique(columns @ np.arange(1.0, columns.shape[1] + 1), return_inverse=True)
            found.append(indicator(levels[1], len(levels[0])))
            many.append(name)
    if many and not design.family.identifies_scale(design.response):
        raise ValueError(
            f"The dummies of {many[0]} bias rho, and under family={design.family.name!r} there is "
            "no correction. In their place write iid(group), or pass allow_bias=True."
        )
    return replace(design, dummies=tuple(found))


def _spans(design: Design, dummies: np.ndarray, factor: sparse.csr_array) -> bool:
    """Whether they give each of its levels an effect, which fe() has not done already."""
    fixed, rows = design.fixed_effects, design.rows.n_present
    if factor.shape[1] < 2 or (fixed is not None and fixed.absorption.spans(factor)):
        return False
    values = factor @ np.random.default_rng(0).standard_normal((factor.shape[1], 1))
    left, columns = (design.within(each)[:rows] for each in (values, dummies))
    columns = np.column_stack([np.ones(rows), columns])
    return bool(abs(left - columns @ np.linalg.lstsq(columns, left)[0]).max() < 1e-8)


def _factors(dummies: np.ndarray, terms: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each term's dummies, and then lone ones that exclude each other, as made by hand."""
    names, counts = np.unique(terms, return_counts=True)
    for own in [*(terms == name for name in names[counts > 1]), np.isin(terms, names[counts == 1])]:
        kept, taken = [], np.zeros(len(dummies))
        for j in np.flatnonzero(own)[np.argsort(dummies[:, own].sum(axis=0), kind="stable")]:
            if not taken @ dummies[:, j]:
                kept.append(j)
                taken += dummies[:, j]
        if len(kept) >= _MANY_DUMMIES:
            yield show(list(dict.fromkeys(terms[kept].tolist())), 3), dummies[:, kept]


def _biases_rho(design: Design, W: Weights | None, columns: np.ndarray) -> bool:
    """Dummies take tr(P W A^-1) from the score of rho."""
    if W is None or not W.curve.radius:
        return False
    absorption = design.absorption
    left = columns - columns.mean(axis=0) if absorption is None else absorption.within(columns)
    basis, sizes, _ = np.linalg.svd(left[: design.rows.n_present], full_matrices=False)
    basis = np.pad(basis[:, sizes > 1e-8], ((0, design.rows.n_absent), (0, 0)))
    matrix, shift, spread = W.sparse / W.curve.radius, 0.0, basis
    for power in range(4):
        spread = matrix @ spread
        shift += np.vdot(basis, spread) / 2**power
    return bool(abs(shift) > _LARGEST_BIAS * np.sqrt(matrix.multiply(matrix + matrix.T).sum()))
