"""Whether since(start) compares changes, as a difference in differences must."""

import numpy as np
from scipy import sparse

from pymc_slm.common import warn
from pymc_slm.model.design.design import Design
from pymc_slm.model.terms import Fixed, PanelRows
from pymc_slm.model.terms.rows import indicator


def check_events(design: Design) -> None:
    rows, linear = design.rows, design.linear
    for text, event in design.recipe.events.items():
        assert isinstance(rows, PanelRows) and event.cells is not None
        # Each area's cohort, from any of its dummies. The controls have none.
        codes, cohort = design.arguments.data[event.name].to_numpy(int), np.zeros(len(rows.units))
        owner = np.append(np.nonzero(event.cells.codes >= 0)[0] + 1, 0)
        np.maximum.at(cohort, rows.unit[: rows.n_present], owner[codes[: rows.n_present]])
        members = indicator(cohort.astype(int)[rows.unit], int(cohort.max()) + 1)
        needed = [rows.by_period, members[:, 1:]]
        if text in linear.lag_factors and rows.one_matrix is not None:
            needed.append(rows.lag(members[:, 1:]))
        mixed = sparse.hstack(needed) @ np.random.default_rng(0).normal(
            size=(sum(each.shape[1] for each in needed), 1)
        )
        both = design.within(np.hstack([linear.projector[:, _others(design, text)], mixed]))
        others, left = np.split(both[: rows.n_present], [-1], axis=1)
        if abs(left - others @ np.linalg.lstsq(others, left)[0]).max() > 1e-6:
            area, time = (
                own if isinstance(own, str) else name
                for name, own in (("id", design.given.id), ("time", design.given.time))
            )
            raise ValueError(
                f"{event.name} compares changes, so it needs effects of the areas and of the "
                f"periods. Add fe({area}) + fe({time}), or for a family that has no fe(), a factor "
                f"of the cohorts and C({time})."
            )
        sizes = np.bincount(cohort.astype(int), minlength=len(event.cells.starts) + 1)[1:]
        lone = (sizes == 1) & event.cells.is_compared.any(axis=1)
        if lone.any() and design.given.cluster is not False:
            warn(
                f"{lone.sum()} of the cohorts of {event.name} hold a single area, whose residuals "
                "cannot show whether errors persist. Their part of the uncertainty cannot be "
                "clustered, and may be too small."
            )
        fixed = () if design.fixed_effects is None else design.fixed_effects.factors
        if len(event.base) < 2 and any(_is_trend(own, rows, members) for own in fixed):
            raise ValueError(
                f"Beside a trend for each area, {event.name} needs two base periods, through which "
                f"the trend passes. Write since({event.column}, base=[-1, -2])."
            )


def _is_trend(factor: Fixed, rows: PanelRows, cohorts: sparse.csr_array) -> bool:
    """Whether it is a slope in a function of the period, for levels that lie within cohorts."""
    if factor.centres is None:
        return False
    level, present = factor.matrix.indices, ~rows.absent
    x = (factor.matrix.data + factor.centres[level])[present]
    first = np.unique(rows.period[present], return_index=True)[1][rows.period[present]]
    pairs = np.unique(np.column_stack([level, cohorts.indices])[present], axis=0)
    return np.allclose(x, x[first], 1e-12) and len(pairs) == len(np.unique(pairs[:, 0]))


def _others(design: Design, text: str) -> np.ndarray:
    return np.array([*design.linear.factors, *design.linear.lag_factors]) != text
