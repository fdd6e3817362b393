"""Areas that have no row in a period, but are on its map.

Each gets a row with no response. Its covariates are stand-ins on which no estimate depends: they
cancel where only the errors are lagged, and otherwise `Spillovers` takes their place.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_slm.model.design.design import Design
from pymc_slm.model.design.specification import Specification
from pymc_slm.model.families import GaussianFamily, Response
from pymc_slm.model.families.response import rows_of
from pymc_slm.model.terms import KINDS, PanelRows, Rows, Spillovers, Term
from pymc_slm.numerics.panel.absent import spillovers


def refusal(rows: PanelRows, lacking: np.ndarray, reason: str) -> ValueError:
    return ValueError(
        f"The panel lacks {rows_of(rows.ids, lacking)}. Under absent='unobserved' those areas "
        f"still spill over, and {reason}. If they did not exist in those periods, build the model "
        "with absent='nonexistent'."
    )


def lenders(rows: Rows) -> np.ndarray:
    """Each row itself, or for an absent one its area's nearest in time, or any of its period."""
    found = np.arange(len(rows))
    if isinstance(rows, PanelRows) and rows.n_absent:
        grid = np.where(rows.grid < rows.n_present, rows.grid, -1)
        for t in np.unique(rows.period[rows.absent]):
            own = np.flatnonzero(rows.absent & (rows.period == t))
            near = grid[np.argsort(abs(np.arange(len(grid)) - t), kind="stable")][:, rows.unit[own]]
            first = near[(near >= 0).argmax(axis=0), np.arange(len(own))]
            found[own] = np.where(first >= 0, first, grid[t].max())
    return found


def with_stand_in_rows(
    arguments: Specification, rows: PanelRows, fitted: Design | None
) -> Specification:
    """The table already has its lenders' rows. A scenario leaves the fitted stand-ins alone."""
    table, time = arguments.data, arguments.time
    if fitted is not None and _lags_values(arguments):
        old, lacking = fitted.rows, rows.absent
        lacking[lacking] = ~rows.index[lacking].isin(old.index[old.absent])
        if lacking.any():
            raise refusal(rows, lacking, "a prediction needs their covariates. Add those rows")
        kept = fitted.arguments.data.iloc[old.index.get_indexer(rows.index[rows.absent])]
        shared = table.columns.intersection(kept.columns)
        return arguments.but(data=pd.concat([table.iloc[: rows.n_present], kept[shared]]))
    if np.isscalar(time) and time in table.columns:
        table = table.copy()
        table[time] = table[time].array[np.unique(rows.period, return_index=True)[1][rows.period]]
    return arguments.but(data=table)


def without_lent_responses(response: Response, rows: Rows) -> Response:
    absent, limits = rows.absent, response.censoring
    if limits is not None:
        limits = np.where(absent, -np.inf, limits[0]), np.where(absent, np.inf, limits[1])
    return replace(response, y=np.where(absent, np.nan, response.y), censoring=limits)


def spillover_terms(arguments: Specification, rows: Rows) -> Sequence[Term]:
    if not (isinstance(rows, PanelRows) and rows.n_absent and _lags_values(arguments)):
        return ()
    matrix = spillovers(rows.weights, rows.absent)
    return (Spillovers(matrix, rows.index),) if matrix.nnz else ()


def _lags_values(arguments: Specification) -> bool:
    kind = KINDS[arguments.kind]
    return kind.has_lag or kind.durbin or arguments.dynamic in (True, "space_time")


def check_absent(design: Design) -> None:
    rows, arguments, term = design.rows, design.arguments, design.spillovers
    if not (isinstance(rows, PanelRows) and rows.n_absent):
        return
    obstacles = {
        "endogenous=": arguments.endogenous is not None,
        "covariates that are imputed or have errors": design.true_covariates is not None,
    }
    if term is not None:
        obstacles |= {
            f"family={design.family.name!r}": type(design.family) is not GaussianFamily,
            f"kind={design.kind!r}": len(design.noise.matrices) > 1,
            "censoring=": arguments.censoring is not None,
            "variance=": arguments.variance is not None,
        }
    for name in (name for name, applies in obstacles.items() if applies):
        reason = f"a model with {name} cannot allow for that without their covariates"
        raise refusal(rows, rows.absent, f"{reason}. Add the rows, with NaN as the response")
    if term is not None:
        used = term.matrix.shape[1] + design.linear.projector.shape[1] + design.absorbed
        if design.response.known.sum() <= used:
            reason = (
                "they could explain all the other rows. Add their rows, with NaN as the response"
            )
            raise refusal(rows, rows.absent, reason)


def check_same_absent(fitted: Design, rows: Rows) -> None:
    """A row that was absent has no covariates in the fit for new ones to be a change from."""
    old = fitted.rows
    if old.n_absent and (back := old.absent & old.index.isin(rows.index[~rows.absent])).any():
        raise ValueError(
            f"The table has {rows_of(old.ids, back)} that the fitted one lacked. To predict such "
            "a row, fit the model with it, and with NaN as its response."
        )
