"""Impacts area by area: the diagonal, the sums and single columns of the matrix of effects.

That matrix is diag(d) (I - rho W)^-1 (diag(b) + W diag(g)), with d the slopes of the inverse link.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from pymc_slm.analysis.impacts.averages import averages
from pymc_slm.analysis.impacts.channels import Channels, Spread
from pymc_slm.analysis.impacts.interpolant import Interpolant, axis_of
from pymc_slm.analysis.impacts.regression import Regression
from pymc_slm.analysis.impacts.response import Response
from pymc_slm.analysis.impacts.solves import Filters, blocks
from pymc_slm.analysis.impacts.tables import chunks, frame, statistics, thinned

# Some rows -> (draws, 3, rows): d, then A^-T d and its transposed lag, which sum the columns.
Sums = Callable[[slice], np.ndarray]


def by_area(
    regression: Regression,
    channels: Channels,
    response: Response | None,
    probs: Sequence[float],
    asked: int | None,
) -> pd.DataFrame:
    n, c, k = regression.n, len(channels.lagged), len(channels.terms)
    draws = thinned(len(regression.draws), 3 * n if response else 0, asked)
    spread = response.spread if response else Spread(regression, channels)
    sums = (
        _response_sums(regression, response, draws) if response else _link_sums(regression, draws)
    )
    strengths, moments = (
        channels.strengths(regression)[draws],
        averages(regression, channels, response)[1],
    )
    spills = channels.lagged | (regression.rho is not None)
    table = np.empty((3, k, n, 2 + len(probs)))
    for rows in chunks(n, len(draws)):
        part = sums(rows)
        both = np.tensordot(spread.basis[draws], spread.values[:, :, rows], 1) * part[:, :1]
        direct = both[:, :c]
        columns = part[:, 1 + channels.lagged] * channels.slopes[:, rows]
        others = [(total - direct) * spills[:, None] for total in (both[:, c:], columns)]
        for number, multipliers in enumerate([direct, *others]):
            for term in range(k):
                values = np.einsum("scn,sc->sn", multipliers, strengths[:, :, term])
                existing = moments["indirect" if number else "direct"][term]
                table[number, term, rows] = statistics(values, probs, existing)
    labels = [f"{name}[{t}]" for name in ("direct", "received", "emitted") for t in channels.terms]
    # Levels in the order given keep the codes sorted, so pandas can look rows up without a warning.
    codes = np.divmod(np.arange(3 * k * n), n)
    level, ids = pd.factorize(regression.ids)
    index = pd.MultiIndex([labels, ids], [codes[0], level[codes[1]]], names=["impact", "id"])
    return frame(table.reshape(3 * k * n, -1), index, probs)


def _link_sums(regression: Regression, draws: np.ndarray) -> Sums:
    ones = np.ones((1, regression.n))

    def sums(solved: np.ndarray) -> np.ndarray:
        return np.vstack([ones, solved, regression.lag(solved, transposed=True)])

    if regression.rho is None:
        basis, values = np.ones((len(draws), 1)), sums(ones)[None]
    else:
        curve = regression.W.curve
        table = Interpolant(
            lambda rho: sums(curve.filter.at(rho).solve_transposed(ones.T).T),
            [axis_of(regression.rho[draws], curve)],
        )
        basis, values = table.basis, table.values
    return lambda rows: np.tensordot(basis, values[:, :, rows], 1)


def _response_sums(regression: Regression, response: Response, draws: np.ndarray) -> Sums:
    rho, held = regression.rho, np.empty((len(draws), 3, regression.n))
    filters = None if rho is None else Filters(regression.W, rho)
    for block in blocks(draws, regression.n, rho):
        slopes = response.slopes(block)
        solved = slopes if filters is None else filters.solve(block, slopes, transposed=True)
        parts = [slopes, solved, regression.lag(solved, transposed=True)]
        held[np.searchsorted(draws, block)] = np.stack(parts, axis=1)
    return lambda rows: held[:, :, rows]


def from_source(
    regression: Regression,
    channels: Channels,
    response: Response | None,
    source: np.ndarray,
    probs: Sequence[float],
    asked: int | None,
) -> pd.DataFrame:
    """The effect on each row when the one term of `channels` rises in the rows `source`."""
    rho, n = regression.rho, regression.n
    draws = thinned(len(regression.draws), n, asked)
    pushes = channels._replace(slopes=channels.slopes * source).pushes(regression)
    strengths, held = channels.strengths(regression)[:, :, 0], np.empty((len(draws), n))
    filters = None if rho is None else Filters(regression.W, rho)
    for block in blocks(draws, n, rho):
        values = strengths[block] @ pushes
        if filters is not None:
            values = filters.solve(block, values)
        held[np.searchsorted(draws, block)] = (
            values * response.slopes(block) if response else values
        )
    moments = averages(regression, channels, response)[1]["total"][0]
    return frame(statistics(held, probs, moments), regression.ids, probs)
