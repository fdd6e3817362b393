"""Means over many rows at every draw, for which only a few draws visit the rows.

All else held still, the rows of one group sum to a smooth function of that group's value alone.
"""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy import sparse

from pymc_slm.analysis.impacts.response import ImpactLink, Moments
from pymc_slm.analysis.impacts.surrogate import at_every_draw
from pymc_slm.analysis.summaries.statistics import chunks

# With fewer rows than this the posterior is too wide for a polynomial to stand in.
_MANY_ROWS = 2000
# A term with up to so many values goes into the polynomial whole.
_FEW_LEVELS = 8
_NODES = hermegauss(7)[0]  # in sds of a level

type ByRow = Callable[[np.ndarray, Moments], Iterable[np.ndarray]]


def row_means(
    link: ImpactLink,
    means: Callable[[np.ndarray, Moments], np.ndarray],
    by_row: ByRow,
    guess: np.ndarray | None = None,
) -> np.ndarray:
    """`means` at every draw. Its columns are the means over rows of the arrays of `by_row`.

    A `guess` at every draw leaves less for the polynomial.
    """
    joint, n = link.joint, len(link.joint.design.rows)

    def exact(draws: np.ndarray) -> np.ndarray:
        blocks = list(joint.blocks(draws))
        found = np.vstack([means(block, link.moments(block)) for block in blocks])
        return found[pd.Index(np.concatenate(blocks)).get_indexer(draws)]

    if n < _MANY_ROWS or joint.zeros:
        return exact(joint.draws)
    inputs, grouped = [joint.regression.coefficients, *joint.values.values()], []
    for term in joint.design.effects:
        values, P = joint.values_of(term, joint.draws), sparse.csr_array(term.projector)
        is_grouped = _FEW_LEVELS < P.shape[1] <= n / 2 and np.diff(P.indptr).max() <= 1
        if is_grouped and not joint.multiplier.spreads:
            grouped.append((P, values))
        elif guess is None or P.shape[1] <= _FEW_LEVELS:
            inputs.append(values)
    known = np.column_stack(inputs)
    if grouped:
        return at_every_draw(exact, known, lambda: _by_levels(link, by_row, grouped, known))
    return at_every_draw(exact, known, None if guess is None else lambda: guess)


def _by_levels(
    link: ImpactLink,
    by_row: ByRow,
    grouped: list[tuple[sparse.csr_array, np.ndarray]],
    inputs: np.ndarray,
) -> np.ndarray:
    """The sum of the levels' functions, with all else as at the most central draw."""
    joint, n = link.joint, len(link.joint.design.rows)
    scores = (inputs - inputs.mean(axis=0)) / (inputs.std(axis=0) + 1e-300)
    draw = np.argmin((scores**2).sum(axis=1), keepdims=True)
    now, coefficients = link.moments(draw), joint.regression.coefficients
    centre = now.mean + sum(P @ (values.mean(axis=0) - values[draw[0]]) for P, values in grouped)
    largest, total = max(grouped, key=lambda pair: pair[0].shape[1])[0], np.zeros(())
    for P, values in grouped:
        moves = values - values.mean(axis=0)
        if P is largest:  # its levels also take what the regression moves their rows by in common
            shared = (P.T @ joint.design.linear.compact).T / (P.power(2).sum(axis=0) + 1e-300)
            moves += (coefficients - coefficients[draw]) @ shared
        middle, sd = moves.mean(axis=0), moves.std(axis=0) + 1e-12
        points = (now._replace(mean=centre + P @ (middle + z * sd)) for z in _NODES)
        members = (P != 0).astype(float)
        sums = np.array([[rows[0] @ members / n for rows in by_row(draw, at)] for at in points])
        series = np.tensordot(np.linalg.inv(np.vander(_NODES, increasing=True)), sums, 1)
        found = np.zeros((len(moves), sums.shape[1]))
        for some in chunks(len(moves), 8 * len(sd)):
            power = z = (moves[some] - middle) / sd
            for coefficient in series[1:]:
                found[some] += power @ coefficient.T
                power = power * z
        total = total + found
    return total
