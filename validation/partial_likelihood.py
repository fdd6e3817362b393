"""Cox's partial likelihood with Efron's rule for ties, written apart from the package."""

import numpy as np


def partial_estimates(X, exit, ended, entry=None, strata=None):
    """The maximum, and its standard errors."""
    X, (n, p) = X - X.mean(axis=0), X.shape
    entry = np.zeros(n) if entry is None else entry
    strata, b = np.zeros(n) if strata is None else strata, np.zeros(p)
    powers = np.column_stack([np.ones(n), X, (X[:, :, None] * X[:, None]).reshape(n, -1)])
    for _ in range(10):
        weighted = powers * np.exp(X @ b)[:, None]
        score, information = X[ended].sum(axis=0), np.zeros((p, p))
        for own in (strata == level for level in np.unique(strata)):
            times = np.sort(exit[own & ended])
            first, last = np.searchsorted(times, times), np.searchsorted(times, times, "right")
            at_risk = _from(exit[own], weighted[own], times) - _from(
                entry[own], weighted[own], times
            )
            events = exit[own & ended], weighted[own & ended]
            tied = _from(*events, times) - _from(*events, np.nextafter(times, np.inf))
            sums = at_risk - ((np.arange(len(times)) - first) / (last - first))[:, None] * tied
            means, squares = np.split(sums[:, 1:] / sums[:, :1], [p], axis=1)
            score -= means.sum(axis=0)
            information += squares.sum(axis=0).reshape(p, p) - means.T @ means
        b += np.linalg.solve(information, score)
    return b, np.sqrt(np.diag(np.linalg.inv(information)))


def _from(times, values, starts):
    """The sum of the values whose times are at or after each start."""
    order = np.argsort(times)
    sums = np.vstack([values[order][::-1].cumsum(axis=0)[::-1], 0 * values[0]])
    return sums[np.searchsorted(times[order], starts)]
