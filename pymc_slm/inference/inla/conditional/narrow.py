"""The remainders of well-known predictors, as polynomials that a compiled loop sums.

With many rows for each latent value, correcting the draws would cost a likelihood for each row,
draw and step. But over so narrow a range a few terms of a Chebyshev series are as good. And rows
that differ only in their covariates move as one, but for departures that are narrower still. To
first order in those, a cluster needs one polynomial, and one more for each coefficient.
"""

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from pymc_slm.inference.inla.conditional.sites import Approximation, Terms
from pymc_slm.numerics.likelihoods import Pooled

# A polynomial holds out to this many sds, and is level beyond.
_REACH = 6.0
# Its last two terms may be this large, for rows that supply all of their predictor's precision.
# The error is far smaller, and no greater in the sum over rows that share that precision.
_LAST_TERMS = 2e-3
# The most skewness that first order could miss: it would move an interval's end by 0.02 sd.
_MISSED_SKEW = 0.05
# In sds of a predictor, the step of the difference that gives that first order.
_STEP = 1e-5
# With fewer rows than this, in all or for each latent value, they are not where the time goes.
_FEWEST_ROWS, _FEWEST_EACH = 2000, 2


def _clusters(found: Approximation, terms: Terms) -> tuple[np.ndarray, ...]:
    """For each site: the one that it follows, whether its own predictor moves with that one's (a
    pooled row's does not), its departure's loadings, and whether first order will do."""
    gaussian, rows = found.gaussian, found.gaussian.problem.predictor
    own, start = np.arange(len(gaussian.eta)), 0
    probe = rows.inner @ np.random.default_rng(0).uniform(1, 2, rows.inner.shape[1])
    pool = np.full(len(own), -1)
    for part in terms.parts:
        if isinstance(part, Pooled):
            members = np.append(part.group, np.arange(len(part.y) - len(part.group)))
            pool[start : start + len(part.y)] = start + len(part.group) + members
        start += len(part.y)
    moves = (pool < 0) | (pool == own)
    # The best known of like rows has the most central covariates.
    _, label, count = np.unique(np.where(pool < 0, probe, np.inf), False, True, True)
    least, leaders = np.full(len(count), np.inf), np.empty_like(count)
    np.minimum.at(least, label, gaussian.eta_variance)
    is_least = gaussian.eta_variance == least[label]
    leaders[label[is_least]] = own[is_least]
    leader = np.where(pool < 0, leaders[label], pool)

    departure = rows.border - moves[:, None] * rows.border[leader]
    variance = np.einsum("ij,ij->i", departure @ gaussian.covariance[2], departure)
    # An sd away, the third derivative has changed by about the second.
    skew = (found.third**2 / found.sites[0] ** 2 + gaussian.eta_variance) * variance
    # A pooled row cannot leave its group, so the group is judged as a whole.
    excess = np.where(moves | (probe == 0), (skew - _MISSED_SKEW**2) * found.sites[0], np.inf)
    is_near = np.where(pool < 0, excess, np.bincount(leader, ~moves * excess)[leader]) <= 0
    is_alone = (pool < 0) & ~(is_near & (count[label] > 2 * (rows.border.shape[1] + 1)))
    departure[is_alone] = 0
    return np.where(is_alone, own, leader), moves, departure, is_near | is_alone


class Narrow:
    """`rows` marks the sites that it stands for."""

    def __init__(self, found: Approximation, terms: Terms) -> None:
        from pymc_slm.linalg.kernels.polynomials import TERMS

        gaussian, (precision, linear) = found.gaussian, found.sites
        leader, moves, departure, is_near = _clusters(found, terms)
        sd, points = np.sqrt(gaussian.eta_variance), chebyshev.chebpts1(TERMS)
        slope, reach = linear - precision * gaussian.eta, _REACH * moves * sd[leader]
        values, level = np.empty((TERMS, len(sd))), terms.log_densities(gaussian.eta)
        for out, point in zip(values, points, strict=True):
            gap = point * reach
            out[:] = terms.log_densities(gaussian.eta + gap) - level
            out -= (slope - precision * gap / 2) * gap
        values = values.T.copy()

        leads, starts = leader == np.arange(len(sd)), np.arange(len(sd) + 1)
        leaders, cluster = np.flatnonzero(leads), (leads.cumsum() - 1)[leader]
        sums = sparse.csc_array((np.ones(len(sd)), cluster, starts), (len(leaders), len(sd)))
        whole = sums @ values
        last = np.abs(whole @ np.linalg.inv(chebyshev.chebvander(points, TERMS - 1))[-2:].T)
        is_fit = last.sum(axis=1) <= _LAST_TERMS * (sums @ (moves * precision * sd**2))
        is_fit &= sums @ ~is_near == 0
        self.rows = is_fit[cluster]

        # The slope along each coefficient is a difference between the leader and a row beside it.
        values[~moves] -= np.outer((slope * sd[leader])[~moves], _REACH * points)
        predictor, tables, sites = gaussian.problem.predictor, [], []
        borders = [predictor.border[leaders[is_fit]]]
        departs = is_fit[:, None] & (sums @ (departure != 0) > 0)
        for j in np.flatnonzero(departs.any(axis=0)):
            used, sums.data = departs[:, j], np.ascontiguousarray(departure[:, j])
            step = _STEP * sd[leaders[used]] / np.sqrt(gaussian.covariance[2][j, j])
            tables.append((sums @ values)[used] / step[:, None])
            whole[used] -= tables[-1]
            sites.append(leaders[used])
            borders.append(predictor.border[leaders[used]])
            borders[-1][:, j] += step
        chosen = np.concatenate([leaders[is_fit], *sites])

        self._reach = _REACH * sd[chosen]
        unit = np.linalg.inv(np.vander(points, increasing=True))
        self._levels = np.vstack([whole[is_fit], *tables]) @ unit.T
        self._levels /= np.vander(self._reach, TERMS, increasing=True)
        self._slopes = np.roll(self._levels * np.arange(TERMS), -1, axis=1)
        inner, border = predictor.inner[chosen], np.vstack(borders)
        self._matrix = (
            *(len(chosen), inner.indptr.astype("i8"), inner.indices.astype("i8"), inner.data),
            *(inner.shape[1], border.shape[1], border),
        )

    @staticmethod
    def suits(found: Approximation, terms: Terms) -> bool:
        """Where the likelihood is not log-concave, there may be mass beyond any reach."""
        rows, size = len(found.gaussian.eta), len(found.gaussian.mean)
        return terms.log_concave and rows > max(_FEWEST_ROWS, _FEWEST_EACH * size)

    def level(self, x: np.ndarray) -> np.ndarray:
        """For each column of offsets from the mean, up to a constant."""
        return self._evaluated(self._levels, x, np.zeros(x.shape[1]))

    def force(self, x: np.ndarray) -> np.ndarray:
        return self._evaluated(self._slopes, x, np.zeros(x.shape))

    def _evaluated(self, coefficients: np.ndarray, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        from pymc_slm.linalg.kernels.polynomials import CHUNK, evaluate

        x, k = np.ascontiguousarray(x), x.shape[1]
        work = np.empty(CHUNK * k)
        evaluate(*self._matrix, coefficients, self._reach, k, x, out.ndim == 2, out, work)
        return out
