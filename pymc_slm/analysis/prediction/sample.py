"""Summaries of a quantity that is simulated row by row, in bounded memory."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_slm.analysis.prediction.marginals import Strata
from pymc_slm.analysis.tables import chunks, statistics, thinned
from pymc_slm.analysis.tails import INDEX_LIMITS, existing_moments
from pymc_slm.families import Family
from pymc_slm.families.base import LARGEST_EXPONENT
from pymc_slm.formula import Design
from pymc_slm.joint import Joint
from pymc_slm.results import Marginal, marginal_of

# Draws of a quantity, alone or followed by its mean and variance given each posterior draw.
# Those give its moments with less noise.
Simulated = tuple[np.ndarray, ...]
# One draw at the cut, among a hundred million, would give this mean.
_LARGEST = np.exp(LARGEST_EXPONENT / 2 - 20)


def summarise(
    joint: Joint,
    simulate: Callable[[np.ndarray], Simulated],
    width: int,
    probs: Sequence[float],
    asked: int | None,
    whole: bool = False,
    pole: float = np.inf,
) -> np.ndarray:
    """Statistics of `simulate(draws)`, which needs whole fields and gives `width` columns."""
    draws = thinned(len(joint.draws), width, asked)
    held, sums, centre = np.empty((len(draws), width)), np.zeros((2, width)), None
    for block in joint.blocks(draws, width):
        held[np.searchsorted(draws, block)], *given = simulate(block)
        if given:
            centre = given[0][0] if centre is None else centre
            gap = given[0] - centre
            sums += gap.sum(axis=0), (gap**2 + given[1]).sum(axis=0)
    table = statistics(held, probs, whole=whole)
    if centre is not None:
        first, second = sums / len(draws)
        table[:, 0], table[:, 1] = centre + first, np.sqrt(np.maximum(second - first**2, 0))
    if pole < INDEX_LIMITS[-1]:
        for rows in chunks(width, len(draws)):
            table[rows, :2][existing_moments(held[:, rows], pole)[:, None] <= [0, 1]] = np.nan
    return table


def _is_cut(values: np.ndarray, family: Family) -> np.ndarray:
    """Families cut their exponents. These are the rows that the cut may have touched."""
    is_unbounded = family.link.startswith("log") and not family.bounded
    return is_unbounded & (abs(values) > _LARGEST).any(axis=1)


def refuse_overflow(values: np.ndarray, family: Family) -> None:
    if _is_cut(values, family).any():
        raise ValueError(
            f"Some predictions pass {_LARGEST:.0e}. Check that the covariates and the offset are "
            "in the fitted units, and that the offset is on the log scale."
        )


def within_range(table: np.ndarray, family: Family) -> np.ndarray:
    """The table without any moments that rest on a few such draws."""
    refuse_overflow(table[:, 2:], family)
    table[_is_cut(table[:, :2], family), :2] = np.nan
    return table


def eta_marginal(joint: Joint) -> Marginal | None:
    """The marginals of eta, if they serve better than its draws or there are no draws."""
    if joint.design.sees_field or joint.design.family.has_cutpoints:
        return None
    # The likelihood's parameters depend on eta, which only joint draws show.
    if joint.has_eta and joint.design.family.parameters(joint.design.response):
        return None
    return marginal_of(joint.result, "eta", "posterior")


def marginals_suffice(joint: Joint, design: Design | None = None) -> bool:
    """Whether the fitted rows, as they are or as in `design`, can do without a field's draws."""
    fitted = joint.design
    if fitted.sees_field or fitted.family.has_cutpoints:
        return False
    if design is None:
        return eta_marginal(joint) is not None
    rows = design.rows
    if fitted.noise.variance is not None:  # a change in it rescales the innovations
        return False
    if rows.W.n > fitted.rows.W.n or joint.lacking([n for t in fitted.terms for n in t.variables]):
        return False
    return rows.places_of(fitted.rows, rows.areas_of(fitted.rows)) is not None


def summarise_marginals(
    joint: Joint,
    marginal: Marginal,
    simulate: Callable[[np.ndarray, np.ndarray, np.ndarray], Simulated],
    rows: np.ndarray,
    probs: Sequence[float],
    asked: int | None,
    rng: np.random.Generator,
    whole: bool = False,
) -> np.ndarray:
    """Statistics of `simulate(draws, rows, eta)`, for a quantity that needs only its own eta."""
    count = 4000 if asked is None else len(thinned(asked, 0, asked))
    draws = np.arange(count) * len(joint.draws) // count
    strata, table = Strata(marginal, count, rng), np.empty((len(rows), 2 + len(probs)))
    for part in chunks(len(rows), count):
        values, *given = simulate(draws, rows[part], strata.at(strata.knots(rows[part])))
        table[part] = statistics(values, probs, whole=whole)
        if given:
            table[part, 0] = given[0].mean(axis=0)
            table[part, 1] = np.sqrt(given[0].var(axis=0) + given[1].mean(axis=0))
    return table
