"""The lagged columns that lag(x, k) reads, and the rows that have none."""

import numpy as np

from pymc_slm.common import show, warn
from pymc_slm.model.design.covariates import columns_in
from pymc_slm.model.design.design import Design
from pymc_slm.model.design.specification import Specification
from pymc_slm.model.families.response import rows_of
from pymc_slm.model.formula.expressions import column_called, on_lagged_columns
from pymc_slm.model.formula.recipe import Recipe
from pymc_slm.model.formula.shifts import shift_of
from pymc_slm.model.reading.histories import Histories
from pymc_slm.model.reading.panels import Panel


def with_shifts(
    recipe: Recipe, arguments: Specification, panel: Panel | Histories, fitted: Design | None
) -> tuple[Specification, np.ndarray]:
    """With the lagged columns in the table, and whether each row has them all."""
    table, has_all = arguments.data, np.ones(len(arguments.data), dtype=bool)
    names = [name for name in recipe.columns | recipe.response_columns if shift_of(name)[1]]
    if not (names := [name for name in names if name not in table]):  # as in a design's own
        return arguments, has_all
    if fitted is None:
        _check(recipe, arguments, names)
    added = {}
    for name in names:
        source = panel.earlier(shift_of(name)[1])
        has_all &= source >= 0
        if (column := column_called(shift_of(name)[0], table)) is not None:
            values = panel.column(column) if isinstance(panel, Histories) else table[column]
            added[name] = values.array.take(source, allow_fill=True)
    if arguments.has_distributed_lag:  # too many to list, so each column's longest stands for them
        longest = sorted(names, key=lambda name: shift_of(name)[1])
        names = list({(shift_of(n)[0], shift_of(n)[1] > 0): n for n in longest}.values())
    if not has_all.any():
        raise ValueError(
            f"No row has {show(names)}: the table has no row of the same area so many periods "
            f"away. Its periods are {show(panel.periods)}."
        )
    if fitted is None:
        _report(names, panel, has_all)
    elif isinstance(panel, Panel):
        _check_new(names, panel, has_all, fitted)
    elif (new := ~has_all & panel.is_new).any():
        warn(f"There is no {show(names)}, and so no prediction, for {rows_of(panel.labels, new)}.")
    return arguments.but(data=table.assign(**added)), has_all


def _check(recipe: Recipe, arguments: Specification, names: list[str]) -> None:
    table = arguments.data
    for column in {shift_of(name)[0] for name in names} & set(table.columns):
        if arguments.missing == "impute" and table[column].isna().any():
            raise ValueError(
                f"missing='impute' cannot fill in {column!r}, which is also lagged. Fill it in, or "
                "pass missing='drop'."
            )
    own = {shift_of(name)[0] for name in recipe.response_columns}
    for code in () if arguments.allow_bias else recipe.codes:
        used = map(shift_of, columns_in([on_lagged_columns(code, recipe.columns)]))
        if own <= {column for column, periods in used if periods}:
            raise ValueError(
                f"{code} is the response of another period. As a covariate it is biased by area "
                "effects, and scenarios and forecasts hold it still. Remove it and pass "
                "dynamic=True, or pass allow_bias=True."
            )


def _report(names: list[str], panel: Panel | Histories, has_all: np.ndarray) -> None:
    is_whole = np.bincount(panel.period, has_all) == 0
    parts = [f"the periods {show(panel.periods[is_whole])}"] if is_whole.any() else []
    if (single := ~has_all & ~is_whole[panel.period]).any():
        parts.append(
            rows_of(panel.labels, single) + ", which count as absent" * isinstance(panel, Panel)
        )
    warn(
        f"{(~has_all).sum():,} rows have no {' or no '.join(names)}, and serve only as other rows' "
        f"lags: {', and '.join(parts)}."
    )


def _check_new(names: list[str], panel: Panel, has_all: np.ndarray, fitted: Design) -> None:
    rows = fitted.rows
    if (lost := ~has_all & panel.index.isin(rows.index[~rows.absent])).any():
        raise ValueError(
            f"The table has no {show(names)} for {rows_of(panel.labels, lost)}. Pass all the rows "
            "that the model was given, its first periods too, or new periods alone."
        )
    if (new := ~has_all & ~panel.index.isin(Panel(fitted.given).index)).any():
        warn(f"There is no {show(names)}, and so no prediction, for {rows_of(panel.labels, new)}.")


def unread(recipe: Recipe) -> set[str]:
    """The columns of which no row needs its own value, as only lag() and since() read them."""
    used = columns_in(on_lagged_columns(code, recipe.columns) for code in recipe.codes)
    behind = {shift_of(name)[0] for name in used} | {e.column for e in recipe.events.values()}
    return behind - used
