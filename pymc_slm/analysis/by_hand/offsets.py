"""The offsets, exposures and trials of a model that was written by hand.

They are found by trying: such an array moves the mean in a way that no parameter has a say in.
"""

from contextlib import suppress
from copy import copy

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorConstant
from pytensor.tensor.random.basic import BinomialRV, NormalRV, StudentTRV
from scipy.special import logit, ndtri

from pymc_slm.analysis.by_hand.means import mean_of, unsized
from pymc_slm.analysis.by_hand.written import Evaluator, Values, Written
from pymc_slm.model.distributions.probit import ProbitRV
from pymc_slm.model.distributions.variable import FieldRV


class Risk:
    """The mean of one trial with each offset at zero and each exposure at one."""

    def __init__(self, written: Written, name: str, dist: Variable, rows: int) -> None:
        op, mean = dist.owner.op, mean_of(name, unsized(dist))
        constants = (v for v in ancestors([mean]) if isinstance(v, TensorConstant))
        self._constants = {v: v.data for v in constants if v.data.shape == (rows,)}
        self._written = written = copy(written)
        written.current = written.fitted = written.fitted | self._constants
        self._arrays = [v for v, values in written.fitted.items() if np.shape(values) == (rows,)]
        trials = op.dist_params(dist.owner)[0] if isinstance(op, BinomialRV | ProbitRV) else None
        self._mean = written.evaluator(mean if trials is None else mean / trials)
        self._trials = None if trials is None else written.evaluator(trials)
        links = [np.positive] if isinstance(op, NormalRV | StudentTRV) else [np.log, logit, ndtri]
        self._neutral = {link: self._offsets(self._mean, link) for link in links}
        for rv in set(ancestors([mean])) & set(written.model.free_RVs):
            mu = isinstance(rv.owner.op, FieldRV | NormalRV) and rv.owner.op.dist_params(rv.owner)
            if mu and self._offsets(written.evaluator(mu[0]), np.positive):
                raise ValueError(
                    f"The mean of {rv.name!r} holds an offset, so its values are no risks. Add "
                    "the offset outside it."
                )

    def _offsets(self, mean: Evaluator, link: np.ufunc) -> dict[Variable, int]:
        """The arrays that add to the mean under this link, or whose logs do, at 0 and at 1."""
        fitted, draws, found = self._written.fitted, self._written.draws[[0, -1]], {}
        for array in self._arrays:
            for neutral, moved in enumerate((fitted[array] + 1, fitted[array] * 2)):
                with suppress(IndexError, ValueError), np.errstate(all="ignore"):  # of an index
                    before, after = (mean(draws, fitted | own, {}) for own in ({}, {array: moved}))
                    gap = (gap := link(after) - link(before))[np.isfinite(gap)]
                    step = np.median(gap) if gap.size else 0.0
                    if step and np.quantile(abs(gap / step - 1), 0.9) < 1e-7:
                        found[array] = neutral
        return found

    def _without(self, data: Values, links: list) -> Values:
        data, levels = {**self._constants, **data}, (self._neutral[link] for link in links)
        return data | {
            v: np.full_like(data[v], level) for own in levels for v, level in own.items()
        }

    def __call__(self, draws: np.ndarray, data: Values, instead: Values) -> np.ndarray:
        return self._mean(draws, self._without(data, list(self._neutral)), instead)

    def exposure(self, data: Values) -> np.ndarray:
        """The trials, times whatever else multiplies the risk."""
        first = self._written.draws[:1]
        data = self._without(data, [link for link in self._neutral if link is not np.log])
        total = self._mean(first, data, {})[0] / self(first, data, {})[0]
        return total if self._trials is None else total * self._trials(first, data, {})[0]
