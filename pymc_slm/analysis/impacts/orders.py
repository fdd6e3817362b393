"""Impacts by order of neighbour, which is the power of W in the series for the filter."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_slm.analysis.impacts.averages import add_means, averages
from pymc_slm.analysis.impacts.channels import combine
from pymc_slm.analysis.impacts.effects import impacts_of
from pymc_slm.analysis.impacts.request import ImpactRequest
from pymc_slm.analysis.joint import Regression
from pymc_slm.analysis.summaries.statistics import frame, statistics
from pymc_slm.results import IMPACTS
from pymc_slm.weights.estimated import refuse_estimated


def by_order(
    request: ImpactRequest, probs: Sequence[float], last: int, prefix: str
) -> pd.DataFrame:
    """Order r is W^r (rho^r b + rho^(r-1) g), and "rest" is all that lies beyond the last."""
    regression, channels, link = request[:3]
    channels.require_one_map("by order")
    if regression.multiplier.varies:
        refuse_estimated('by="order"')
    if link is not None and channels.variances:
        raise ValueError(
            f"Part of the impact of {channels.variances[0].term} passes through variance=, and "
            'belongs to no order. Pass scale="link", or choose other terms=.'
        )
    n, count = len(regression.rows), len(regression.draws)
    diagonals, pushed = _diagonals(regression, last), [channels.slopes]
    for _ in range(last):
        pushed.append(regression.lag(pushed[-1]))
    vectors = np.concatenate([diagonals[:, None] * channels.slopes, np.array(pushed)], axis=1)
    means = np.tile(vectors.mean(axis=2), (count, 1, 1))
    if link is not None:
        for block, slopes in link.each(regression.draws):
            means[block] = np.tensordot(slopes, vectors, (1, 2)) / n

    rho = regression.multiplier.rho
    powers = np.arange(last + 1)[:, None] - np.tile(channels.lagged, 2)
    multipliers = means * (powers >= 0) * rho[:, None, None] ** powers.clip(0)
    strengths = channels.strengths(regression)
    orders = [combine(multipliers[:, order], strengths) for order in range(last + 1)]
    for term, varying in request.varying.items():
        for impacts, added in zip(orders, varying.added_orders(diagonals), strict=True):
            add_means(impacts, term, *added)
    for term, contrast in request.contrasts.items():
        for impacts, both in zip(orders, contrast.orders(diagonals), strict=True):
            for name, part in impacts_of(*both).items():
                impacts[name][:, term] = part
    whole, moments = averages(request)
    tables = []
    for name in IMPACTS:
        parts = [order[name] for order in orders]
        rest = (whole[name] - sum(parts)) * regression.multiplier.spreads
        # On the link scale each order is a polynomial in rho, and only the rest has the pole.
        own = [statistics(part, probs, moments[name] if link else 2) for part in parts]
        tables.append(np.stack([*own, statistics(rest, probs, moments[name])], axis=1))
    labels = [f"{prefix}{name}[{term}]" for name in IMPACTS for term in channels.terms]
    codes = np.divmod(np.arange(len(labels) * (last + 2)), last + 2)
    index = pd.MultiIndex([labels, [*range(last + 1), "rest"]], codes, names=["impact", "order"])
    return frame(np.reshape(tables, (len(index), -1)), index, probs)


def _diagonals(regression: Regression, last: int) -> np.ndarray:
    """The diagonals of W^0 to W^last. Without rho, only the first two count."""
    out = np.zeros((last + 1, len(regression.rows)))
    out[0], out[1] = 1, regression.rows.lag_diagonal
    if not regression.multiplier.spreads:
        return out
    W = regression.rows.W.sparse
    back, start, size = W.T.tocsr(), 0, 100
    while start < len(regression.rows):
        # Walks out from and back to some areas meet half way, so only half the power is formed.
        rows = slice(start, start := start + size)
        there, home = W[rows], back[rows]
        for power in range(2, last + 1):
            if power % 2:
                there = there @ W
            elif power > 2:
                home = home @ back
            out[power, rows] = there.multiply(home).sum(axis=1)
        size = int(np.clip(size * 2e6 / (there.nnz + home.nnz + 1), 1, 10 * size))
    return out
