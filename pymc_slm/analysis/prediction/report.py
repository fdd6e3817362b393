"""From the posterior at rows to what is reported: by row or by group, as draws or a summary."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse

from pymc_slm.analysis.prediction.excursions import excursion_function
from pymc_slm.analysis.prediction.formulas import formula_rows
from pymc_slm.analysis.prediction.numbering import mark_numbered
from pymc_slm.analysis.prediction.request import AtRows, Request, Simulated, Tabled
from pymc_slm.analysis.prediction.written import written_rows
from pymc_slm.analysis.summaries.statistics import chunks, frame, statistics, thinned
from pymc_slm.analysis.summaries.tails import INDEX_LIMITS, existing_moments
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.model.design import design_of, find_design
from pymc_slm.model.families.poisson import draw_counts


class Report:
    """A quantity in one table, or its difference or ratio from that in a second.

    It is streamed in tiles: a few rows at all draws or, where rows are coupled, the reverse.
    """

    def __init__(self, request: Request, tables: list[AtRows]) -> None:
        self.request, self.at, self.tables = request, tables[0], tables
        self._couples = any(each.couples for each in tables)

    def _draws(self, width: int) -> np.ndarray:
        """As many as memory allows when so many numbers are held, and as many from each chain."""
        at = self.at
        count = len(thinned(len(at.draws), width + at.added, self.request.draws))
        count = count if self.request.summary else max(count // at.chains, 1) * at.chains
        return np.arange(count) * len(at.draws) // count

    def _tiles(self, draws: np.ndarray, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Iterable]]:
        if self._couples:
            return iter([(rows, self.at.blocks(draws))])
        return ((rows[part], [draws]) for part in chunks(len(rows), len(draws)))

    def _combined(self, found: list[Simulated]) -> Simulated:
        values = [each[0] for each in found]
        if self.request.what == "risk":
            return (self.request.transformed(values[0] / (values[1] if values[1:] else 1)),)
        return (values[0] - values[1],) if values[1:] else found[0]

    def _simulate(self, draws: np.ndarray, rows: np.ndarray) -> Simulated:
        return self._combined([table.simulate(draws, rows) for table in self.tables])

    def _held(self, draws: np.ndarray, rows: np.ndarray, blocks: Iterable) -> Simulated:
        """The values at all these draws, then their mean and sd if simulation gives them better."""
        held, sums, centre = np.empty((len(draws), len(rows))), np.zeros((2, len(rows))), None
        for block in blocks:
            values, *given = self._simulate(block, rows)
            if len(block) == len(draws) and (block == draws).all():
                held = values
            else:
                held[np.searchsorted(draws, block)] = values
            if given:
                centre = given[0][0] if centre is None else centre
                sums += (gap := given[0] - centre).sum(axis=0), (gap**2 + given[1]).sum(axis=0)
        first, second = sums / len(draws)
        return (
            (held,)
            if centre is None
            else (held, centre + first, (second - first**2).clip(0) ** 0.5)
        )

    def _statistics(self, held: np.ndarray, *moments: np.ndarray, whole: bool) -> np.ndarray:
        whole &= self.request.what == "response" and self.at.is_discrete
        table = statistics(held, self.request.probs, whole=whole)
        if moments:
            table[:, :2] = np.column_stack(moments)
        if (pole := min(each.pole for each in self.tables)) < INDEX_LIMITS[-1]:
            for rows in chunks(len(table), len(held)):
                table[rows, :2][existing_moments(held[:, rows], pole)[:, None] <= [0, 1]] = np.nan
        return table

    def _summary(self, table: np.ndarray, index: pd.Index) -> pd.DataFrame:
        return frame(self.at.checked(table), index, self.request.probs)

    def _labelled(self, held: np.ndarray, draws: np.ndarray, index: pd.Index) -> pd.DataFrame:
        self.at.checked(np.abs(held).max(axis=0)[:, None].repeat(3, axis=1))
        columns = pd.MultiIndex.from_arrays(np.divmod(draws, len(self.at.draws) // self.at.chains))
        return pd.DataFrame(held.T, index, columns, copy=False)

    def by_row(self) -> pd.DataFrame:
        index, request = self.at.index, self.request
        if not request.summary:
            held = np.empty((len(draws := self._draws(len(index))), len(index)))
            for rows, blocks in self._tiles(draws, np.arange(len(index))):
                held[:, rows] = self._held(draws, rows, blocks)[0]
            return self._labelled(held, draws, index)
        if (table := self.at.exact(*self.tables[1:])) is None:
            table = np.full((len(index), 2 + len(request.probs)), np.nan)
        if len(rest := np.flatnonzero(np.isnan(table[:, -1]))):
            draws = self._draws(len(rest) * self._couples)
            for rows, blocks in self._tiles(draws, rest):
                table[rows] = self._statistics(*self._held(draws, rows, blocks), whole=True)
        return self._summary(table, index)

    def above(self, threshold: float) -> pd.Series:
        index = self.at.index
        if len(self.tables) > 1 or (shares := self.at.above(threshold)) is None:
            shares, draws = np.zeros(len(index)), self._draws(0)
            for rows, blocks in self._tiles(draws, np.arange(len(index))):
                shares[rows] = sum((self._simulate(b, rows)[0] > threshold).sum(0) for b in blocks)
            shares /= len(draws)
        return pd.Series(shares, index)

    def all_above(self, threshold: float) -> pd.Series:
        rows = np.arange(len(self.at.index))
        draws = self._draws(len(rows) * self._couples)
        tiles = (self._held(draws, *tile)[0] for tile in self._tiles(draws, rows))
        return pd.Series(excursion_function(tiles, threshold), self.at.index)

    def summed(
        self, weights: list[sparse.csr_array], index: pd.Index, events: np.random.Generator | None
    ) -> pd.DataFrame:
        """Each table has (rows, groups) weights. With `events`, counts are drawn from the sums."""
        draws = self._draws(len(index) * len(weights))
        sums = np.zeros((len(weights), len(draws), len(index)))
        for rows, blocks in self._tiles(draws, np.arange(len(self.at.index))):
            groups = np.unique(weights[0][rows].indices)
            matrices = [matrix[rows][:, groups] for matrix in weights]
            for block in blocks:
                cells = np.ix_(np.searchsorted(draws, block), groups)
                for total, table, matrix in zip(sums, self.tables, matrices, strict=True):
                    total[cells] += table.simulate(block, rows)[0] @ matrix
        (held,) = self._combined([(total,) for total in sums])
        held = held if events is None else draw_counts(held, events)
        if not self.request.summary:
            return self._labelled(held, draws, index)
        return self._summary(self._statistics(held, whole=not (held % 1).any()), index)


def reported(
    result: xr.DataTree,
    model: pm.Model,
    request: Request,
    reduce: Callable[[Report], pd.DataFrame | pd.Series] = Report.by_row,
) -> Tabled:
    """Categories, or the responses of a model that has several, make a first level of the index."""
    rows_of, level = (
        (formula_rows, "category") if find_design(model) else (written_rows, "response")
    )
    if request.times:
        design_of(model)  # which refuses a model written by hand
    with single_threaded_blas():
        found = {key: reduce(Report(request, own)) for key, own in rows_of(result, model, request)}
    table = next(iter(found.values()))
    if len(found) > 1 or request.times:
        table = pd.concat(found, names=["time" if request.times else level])
    if request.summary and not request.is_summed and (design := find_design(model)):
        mark_numbered(table, design, request.data)
    return table if request.summary else _as_draws(table)


def _as_draws(table: pd.DataFrame) -> xr.DataArray:
    (chain, draw), index = table.columns.remove_unused_levels().levels, table.index
    if isinstance(index, pd.MultiIndex):
        names = [
            name if name not in (None, "row") else f"row_{k}" for k, name in enumerate(index.names)
        ]
        rows = xr.Coordinates.from_pandas_multiindex(index.set_names(names), "row")
    else:
        rows = xr.Coordinates({"row": index.rename("row")})
    values = table.to_numpy().T.reshape(len(chain), len(draw), -1)
    coords = {"chain": chain.to_numpy(), "draw": draw.to_numpy()}
    return xr.DataArray(values, coords, ("chain", "draw", "row")).assign_coords(rows)
