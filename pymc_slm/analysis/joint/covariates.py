"""The errors of uncertain covariates in rows that were not fitted."""

import numpy as np

from pymc_slm.analysis.joint.model import Joint
from pymc_slm.model.terms.uncertain import TrueCovariates


class FreshErrors:
    """In each such row the true covariates are jointly normal, given what is measured there."""

    def __init__(self, joint: Joint, term: TrueCovariates, rng: np.random.Generator) -> None:
        self._joint, self._term, self._rng = joint, term, rng
        self._fresh = [term.fresh_rows(k) for k in range(len(term.covariates))]
        self.rows = np.unique(np.concatenate(self._fresh))

    def __call__(self, draws: np.ndarray) -> np.ndarray:
        """The term's values."""
        joint, term, errors = self._joint, self._term, self._errors(draws)
        fresh = [
            errors[:, np.searchsorted(self.rows, rows), k] * each.spread
            for k, (each, rows) in enumerate(zip(term.covariates, self._fresh, strict=True))
        ]
        stored = [joint.stored(name)[draws].reshape(len(draws), -1) for name in term.variables]
        return term.combined(np.hstack(stored), fresh)

    def _errors(self, draws: np.ndarray) -> np.ndarray:
        """(draws, rows, covariates), in the sds of each: a draw of the prior, then corrected."""
        joint, term, rows, rng = self._joint, self._term, self.rows, self._rng
        count = len(term.covariates)
        true = np.zeros((len(draws), len(rows), count))
        root = np.zeros((len(draws), count, count))  # of their covariance in a row
        for k, each in enumerate(term.covariates):
            name = each.name
            mean = joint.stored(f"{name}_regression_raw")[draws] @ term.exact_columns[rows].T
            if term.groups is not None:
                mean += (term.groups[rows] @ joint.stored(f"{name}_groups_raw")[draws].T).T
            root[:, k, k] = joint.values[f"sigma_{name}"][draws] / each.spread
            true[..., k] = mean + root[:, [k], k] * rng.standard_normal(mean.shape)
            for j, other in enumerate(term.covariates[:k]):
                slope = joint.stored(f"{name}_on_{other.name}_raw")[draws, None]
                true[..., k] += slope * true[..., j]
                root[:, k] += slope * root[:, j]
        given = np.column_stack([term.scaled(each)[rows] for each in term.covariates])
        sd = np.column_stack([each.sd[rows] / each.spread for each in term.covariates])
        seen, covariance = sd < np.inf, (root @ root.mT)[:, None]
        sd = np.where(seen, sd, 1.0)
        gap = (given - true - sd * rng.standard_normal(true.shape)) * seen
        total = covariance * seen[:, None] * seen[:, :, None] + np.eye(count) * sd[:, None] ** 2
        return true + (covariance @ np.linalg.solve(total, gap[..., None]))[..., 0] - given
