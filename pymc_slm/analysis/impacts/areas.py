"""Impacts area by area: the diagonal, the sums and single columns of the matrix of effects.

That matrix is diag(d) (I - rho W)^-1 (diag(b) + W diag(g)), with d the slopes of the inverse link.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_slm.analysis.impacts.averages import averages
from pymc_slm.analysis.impacts.channels import Spread
from pymc_slm.analysis.impacts.request import ImpactRequest
from pymc_slm.analysis.impacts.response import ImpactLink
from pymc_slm.analysis.joint import Tabulated
from pymc_slm.analysis.summaries.statistics import (
    chunks,
    frame,
    product_statistics,
    statistics,
    thinned,
)
from pymc_slm.model.terms import Rows
from pymc_slm.model.terms.rows import indicator

_PARTS = {"direct": "direct", "received": "indirect", "emitted": "indirect"}  # and their moments
# Effects fall off so fast from a source that distant ones need this accuracy in the largest.
_FROM_SOURCE = 1e-10


def by_area(
    request: ImpactRequest,
    probs: Sequence[float],
    asked: int | None,
    prefix: str,
    groups: tuple[np.ndarray, pd.Index] | None = None,
) -> pd.DataFrame:
    """With each row's position among `groups`, the means over each group's rows instead."""
    regression, channels, link = request[:3]
    channels.require_one_map("by area or group")
    index, pool = _pooling(regression.rows)
    if groups is not None:
        index, members = groups[1], indicator(groups[0], len(groups[1]))
        pool = sparse.csc_array(members / members.sum(axis=0))
    title = "id" if groups is None else index.name
    n, k = len(index), len(channels.terms)
    is_held = link or request.varying
    draws = thinned(len(regression.draws), 3 * len(regression.rows) if is_held else 0, asked)
    strengths, moments = channels.strengths(regression)[draws], averages(request)[1]
    table = np.empty((3, k, n, 2 + len(probs)))
    if link is None:
        for number, (name, part) in enumerate(zip(_PARTS.values(), _linear(request), strict=True)):
            for term in range(k):
                left, right = part._replace(basis=part.basis[draws]).weighted(strengths[:, :, term])
                table[number, term] = product_statistics(
                    left, right @ pool, probs, moments[name][term]
                )
    elif len(request.drawwise) < k:
        for areas, shares, parts in _through_link(request, link, draws, pool):
            for number, (name, multipliers) in enumerate(zip(_PARTS.values(), parts, strict=True)):
                for term in range(k):
                    values = np.einsum("scn,sc->sn", multipliers, strengths[:, :, term])
                    table[number, term, areas] = statistics(
                        values @ shares, probs, moments[name][term]
                    )
    for term, varying in request.drawwise.items():
        held = np.empty((3, len(draws), n))
        for block, parts in varying.by_row(draws):
            held[:, np.searchsorted(draws, block)] = [part @ pool for part in parts]
        for number, name in enumerate(_PARTS.values()):
            table[number, term] = statistics(held[number], probs, moments[name][term])
    labels = [f"{prefix}{name}[{term}]" for name in _PARTS for term in channels.terms]
    # Levels in the order given keep the codes sorted, so pandas can look rows up without a warning.
    codes = np.divmod(np.arange(3 * k * n), n)
    level, ids = pd.factorize(index)
    index = pd.MultiIndex([labels, ids], [codes[0], level[codes[1]]], names=["impact", title])
    return frame(table.reshape(3 * k * n, -1), index, probs)


def _pooling(rows: Rows) -> tuple[pd.Index, sparse.csc_array]:
    """The rows of a table by area, and the weight in each of the model's rows."""
    if rows.by_area is None:
        return rows.index, sparse.eye_array(len(rows), format="csc")
    return rows.map[0].rename("id"), sparse.csc_array(rows.by_area / rows.by_area.sum(axis=0))


def _three_parts(
    request: ImpactRequest,
    both: np.ndarray,
    sums: np.ndarray,
    rows: np.ndarray | slice = slice(None),
) -> list[np.ndarray]:
    """From the direct and total multipliers and the column sums, each (k, channels, rows)."""
    regression, channels = request[:2]
    direct, total = np.split(both, 2, axis=1)
    columns = sums[:, channels.lagged.astype(int)] * channels.slopes[:, rows]
    spills = (channels.lagged | regression.multiplier.spreads)[:, None]
    return [direct, (total - direct) * spills, (columns - direct) * spills]


def _linear(request: ImpactRequest) -> list[Tabulated]:
    regression, ones = request.regression, np.ones((1, len(request.regression.rows)))
    spread = Spread(regression, request.channels, transposed=ones)
    parts = _three_parts(request, spread.values, spread.solved)
    return [Tabulated(spread.basis, part) for part in parts]


def _through_link(
    request: ImpactRequest, link: ImpactLink, draws: np.ndarray, pool: sparse.csc_array
) -> Iterator[tuple[slice, sparse.csc_array, list[np.ndarray]]]:
    """A few areas at a time: the shares of their rows, and those rows' multipliers."""
    regression, spread = request.regression, link.spread
    held = np.empty((len(draws), 3, len(regression.rows)))
    for block, slopes in link.each(draws):
        # These sum the columns of the plain and of the lagged effects.
        plain = regression.multiplier.solve(block, slopes, transposed=True)
        lagged = regression.multiplier.lag(block, plain, transposed=True)
        held[np.searchsorted(draws, block)] = np.stack([slopes, plain, lagged], axis=1)
    for areas in chunks(pool.shape[1], len(draws) * pool.shape[0] // pool.shape[1]):
        rows = pool[:, areas].indices
        both = np.tensordot(spread.basis[draws], spread.values[:, :, rows], 1) * held[:, :1, rows]
        yield areas, pool[:, areas][rows], _three_parts(request, both, held[:, 1:, rows], rows)


def source_factors(request: ImpactRequest, source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(draws, k) @ (k, rows): each row's predictor's move as the term rises in `source`."""
    regression, channels = request[:2]
    pushes = channels._replace(slopes=channels.slopes * source).pushes
    table = regression.multiplier.tabulate(lambda at: at.solve(pushes(at.rows)), _FROM_SOURCE)
    return table.weighted(channels.strengths(regression)[:, :, 0])


def from_source(
    request: ImpactRequest, source: np.ndarray, probs: Sequence[float], asked: int | None
) -> pd.DataFrame:
    """The effect on each row when the one term of the request rises in the rows `source`."""
    regression, _, link = request[:3]
    index, pool = _pooling(regression.rows)
    draws = thinned(len(regression.draws), len(source) if link or request.varying else 0, asked)
    (left, right), moments = source_factors(request, source), averages(request)[1]["total"][0]
    if varying := request.drawwise.get(0):
        held = np.empty((len(draws), len(source)))
        for block, changes in varying.from_source(draws, source):
            held[np.searchsorted(draws, block)] = changes
        table = statistics(held @ pool, probs, moments)
    elif link is None:
        table = product_statistics(left[draws], right @ pool, probs, moments)
    else:
        held = np.empty((len(draws), len(index)))
        for block, slopes in link.each(draws):
            held[np.searchsorted(draws, block)] = (left[block] @ right * slopes) @ pool
        table = statistics(held, probs, moments)
    return frame(table, index, probs)
