"""Summaries for a table too long to hold its draws, where the predictor is a plain sum of terms."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import sparse
from scipy.special import ndtri

from pymc_slm.analysis.prediction.marginals import Transform, transformed
from pymc_slm.analysis.prediction.sample import Simulated
from pymc_slm.analysis.tables import MOST_HELD, chunks, statistics, thinned
from pymc_slm.families import GaussianFamily, Response
from pymc_slm.joint import Joint, Outcome, Scenario

# Beyond this many rows times draws, each row's predictor is taken as Normal where that is enough.
MOST_SIMULATED = 200_000_000
_NODES, _WEIGHTS = hermegauss(12)
_AT_ONCE = 2**20  # numbers


def is_long(joint: Joint, scenario: Scenario) -> bool:
    rows = len(scenario.design.rows)
    return joint.design.kind == "none" and rows * len(joint.draws) > MOST_HELD


class LongTable:
    """eta = X @ coefficients + P @ values, with a column for each draw."""

    def __init__(
        self, joint: Joint, scenario: Scenario, response: Response, asked: int | None
    ) -> None:
        self._joint, self._response = joint, response
        projectors = [term.projector for term in scenario.design.terms]
        # The fitted values are held already, so only new levels can call for fewer draws.
        added = sum(each.shape[1] for each in projectors)
        added -= sum(term.projector.shape[1] for term in joint.design.terms)
        self._draws = thinned(len(joint.draws), added, asked)
        values = scenario.values(self._draws)
        is_sparse, rows = list(map(sparse.issparse, projectors)), len(response.y)

        def stacked(kind: bool) -> tuple[list, np.ndarray]:
            own = [k for k, each in enumerate(is_sparse) if each == kind]
            columns = [np.zeros((0, len(self._draws))), *(values[k].T for k in own)]
            return [projectors[k] for k in own], np.ascontiguousarray(np.vstack(columns))

        (dense, self._coefficients), (others, self._values) = stacked(False), stacked(True)
        self._X = np.hstack([np.zeros((rows, 0)), *dense])
        self._P = sparse.hstack([sparse.csr_array((rows, 0)), *others], format="csr")

    def summarise(
        self,
        simulate: Callable[[Outcome], Simulated],
        probs: Sequence[float],
        what: str,
        transform: Transform | None = None,
        whole: bool = False,
    ) -> np.ndarray:
        """`simulate` gives `what`, which is the "mean" or the "response"."""
        rows, draws = len(self._X), self._draws
        is_quick = rows * len(draws) > MOST_SIMULATED and self._follows_eta(what)
        if is_quick and (table := self._from_moments(probs, what, transform)) is not None:
            return table
        table = np.empty((rows, 2 + len(probs)))
        for part in chunks(rows, len(draws)):
            eta = self._X[part] @ self._coefficients + self._P[part] @ self._values
            response = self._response.take(np.arange(*part.indices(rows)))
            values, *given = simulate(self._joint.outcome(draws, response, eta.T))
            table[part] = statistics(values, probs, whole=whole)
            if given:
                table[part, 0] = given[0].mean(axis=0)
                table[part, 1] = np.sqrt(given[0].var(axis=0) + given[1].mean(axis=0))
        return table

    def _follows_eta(self, what: str) -> bool:
        """Whether the quantity is a fixed function of a Normal variable."""
        joint, draws = self._joint, self._draws
        if what == "response":
            return type(joint.design.family) is GaussianFamily and not self._response.variance
        if joint.design.family.has_cutpoints or self._response.zero is not None:
            return False
        first = self._response.take(np.zeros(1, dtype=int))
        return not np.ptp(joint.outcome(draws, first, np.ones((len(draws), 1))).mean)

    def _from_moments(
        self, probs: Sequence[float], what: str, transform: Transform | None
    ) -> np.ndarray | None:
        """None if the transform does not rise, or if the noise is not simple."""
        if (noise := self._noise_variance() if what == "response" else 0.0) is None:
            return None
        mean, variance = self._moments()
        sd, first = np.sqrt(variance + noise), self._draws[:1]

        def at(scores: np.ndarray) -> np.ndarray:
            outcome = self._joint.outcome(first, self._response, mean + np.outer(scores, sd))
            return transformed(transform, outcome.mean)

        nodes, weights = at(_NODES), _WEIGHTS / _WEIGHTS.sum()
        if (nodes[1:] < nodes[:-1]).any():
            return None
        centre = weights @ nodes
        return np.column_stack(
            [centre, np.sqrt(weights @ (nodes - centre) ** 2), *at(ndtri(probs))]
        )

    def _noise_variance(self) -> np.ndarray | None:
        """Its posterior mean in each row, if the rows keep their ratios from draw to draw."""
        joint, draws, response = self._joint, self._draws, self._response
        one, other = joint.outcome(draws[[0, -1]], response, np.zeros((2, len(self._X)))).variance
        if not np.allclose(one / one[0], other / other[0]):
            return None
        first = response.take(np.zeros(1, dtype=int))
        return one / one[0] * joint.outcome(draws, first, np.zeros((len(draws), 1))).variance.mean()

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Of eta over the draws, from the covariances of just those values that share a row."""
        X, P, count = self._X, self._P, len(self._draws)
        centres = [each.mean(axis=1) for each in (self._coefficients, self._values)]
        beta, values = self._coefficients - centres[0][:, None], self._values - centres[1][:, None]
        crossed = X @ (beta @ beta.T) + 2 * (P @ (values @ beta.T))
        total = np.einsum("ij,ij->i", X, crossed)
        lengths = np.diff(P.indptr)
        for a, b in zip(*np.triu_indices(lengths.max()), strict=True):
            rows = np.flatnonzero(lengths > b)
            first, second = P.indptr[rows] + a, P.indptr[rows] + b
            keys = P.indices[first].astype(np.int64) * P.shape[1] + P.indices[second]
            pairs, pair = np.unique(keys, return_inverse=True)
            products = [
                np.einsum("ij,ij->i", *(values[side] for side in np.divmod(some, P.shape[1])))
                for some in np.array_split(pairs, len(pairs) * count // _AT_ONCE + 1)
            ]
            total[rows] += (
                (1 + (a != b)) * P.data[first] * P.data[second] * np.concatenate(products)[pair]
            )
        return X @ centres[0] + P @ centres[1], total.clip(0) / (count - 1)
