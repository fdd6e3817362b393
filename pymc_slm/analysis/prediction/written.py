"""The posterior of a model that was written by hand, at any values of its `pm.Data`."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_slm.analysis.by_hand.changes import Changed, given_data
from pymc_slm.analysis.by_hand.means import mean_of
from pymc_slm.analysis.by_hand.offsets import Risk
from pymc_slm.analysis.by_hand.written import Written, WrittenField
from pymc_slm.analysis.joint import blocks, sample_shape
from pymc_slm.analysis.prediction.request import (
    AtRows,
    Request,
    Simulated,
    refuse_transformed_mean,
    require_latent_mean,
)
from pymc_slm.model.changes.baselines import refuse_reordered
from pymc_slm.model.design import design_of
from pymc_slm.model.distributions.variable import FieldRV


def written_rows(
    result: xr.DataTree, model: pm.Model, request: Request
) -> Iterator[tuple[object, list[AtRows]]]:
    """For each response, its posterior under the data and under any baseline."""
    if request.what in ("fitted", "residual", "pearson"):
        design_of(model)
    if request.W is not None or request.per_row or request.part is not None:
        raise ValueError("W, part and per-row arguments need a model from build_model.")
    if request.transform is not None and request.what == "mean":
        raise refuse_transformed_mean()
    written, seed = Written(result, model), np.random.default_rng(request.seed).integers(2**63)
    tables = [request.data, *[request.baseline] * (request.baseline is not None)]
    values = [{**written.current, **given_data(written, table)} for table in tables]
    if request.what == "change" and request.baseline is None:
        values, tables = [*values, written.fitted], [*tables, None]
    omitted = request.excluded, request.marginalised
    changes = [Changed(written, *own, *omitted) for own in zip(values, tables, strict=True)]
    if request.what == "change" and not any(each.changed for each in changes):
        raise ValueError('what="change" needs new values: pass data=, or call pm.set_data first.')
    for name, dist in written.responses.items():
        found = [WrittenRows(each, name, dist, request, int(seed)) for each in changes]
        if len({len(each.index) for each in found}) > 1:
            raise ValueError("A change needs the fitted rows with new values, or baseline=.")
        if found[1:] and found[0].index.name is None:
            refuse_reordered(*(written.table(found[0].index, each.data) for each in changes))
        yield name, list(found)


class WrittenRows(AtRows):
    def __init__(self, changed: Changed, name: str, dist: Variable, request: Request, seed: int):
        written, op = changed.written, dist.owner.op
        self._changed, self._name, self._dist, self._request = changed, name, dist, request
        self.draws, self.chains = written.draws, sample_shape(written.result)[0]
        self.is_discrete, self._rng = (
            not dist.dtype.startswith("float"),
            np.random.default_rng(seed),
        )
        if request.what == "change" and request.transform is not None and self.is_discrete:
            raise refuse_transformed_mean()
        if 0 < getattr(op, "ndim_supp", 0) == dist.ndim and not isinstance(op, FieldRV):
            raise ValueError(
                f"The values of {name!r} depend on each other, and predict does not condition on "
                "those observed. For a Gaussian process, use gp.conditional or gp.predict."
            )
        self._values = self._of_field() if isinstance(op, FieldRV) else self._of_rows()
        shape, missing = self._values(self.draws[:2]).shape[1:], written.missing(name)
        self._rows, self._width = np.arange(size := int(np.prod(shape))), size
        is_fitted = not (changed.moves or request.baseline is not None or request.what == "change")
        if request.rows is None and is_fitted and missing is not None:
            self._rows = np.flatnonzero(missing)
        self.index = written.index(name, shape, request.data)[self._rows]

    @cached_property
    def table(self) -> pd.DataFrame:  # type: ignore[override]
        return self._changed.written.table(self.index, self._changed.data, self._request.data)

    @cached_property
    def _risk(self) -> Risk:
        written = self._changed.written
        rows = written.evaluator(self._dist, np.random.default_rng(0))(
            self.draws[:1], written.fitted, {}
        )
        return Risk(written, self._name, self._dist, rows.size)

    @cached_property
    def exposure(self) -> np.ndarray:  # type: ignore[override]
        return self._risk.exposure(self._changed.data) * np.ones(self._width)

    def blocks(self, draws: np.ndarray) -> Iterator[np.ndarray]:
        return blocks(draws, self._width)

    def simulate(self, draws: np.ndarray, rows: np.ndarray) -> Simulated:
        values = self._values(draws).reshape(len(draws), -1)[:, self._rows[rows]]
        return (
            self._request.transformed(values) if self._request.quantity == "response" else values,
        )

    def _of_rows(self) -> Callable[[np.ndarray], np.ndarray]:
        changed, quantity = self._changed, self._request.quantity
        dist, evaluator = changed.resized(self._dist), changed.written.evaluator
        if quantity == "response":
            if self._request.marginalised:  # for its check
                changed.averaged(self._name, evaluator(mean_of(self._name, dist)))
            return changed.drawn(self._name, evaluator(dist, self._rng), self._rng)
        mean = changed.averaged(self._name, evaluator(mean_of(self._name, dist)))
        if quantity == "mean":
            return mean
        risk, shape = changed.averaged(self._name, self._risk), mean(self.draws[:1]).shape[1:]
        return lambda draws: (risk(draws).T * np.ones(shape[::-1])[..., None]).T

    def _of_field(self) -> Callable[[np.ndarray], np.ndarray]:
        """An observed field has no noise of its own. As fitted, each value is given the rest."""
        changed, request, name = self._changed, self._request, self._name
        written, shift = changed.written, changed.shift(self._dist)
        require_latent_mean(request, changed.moves)
        if request.marginalised:
            raise ValueError("marginalise= inside an observed field needs build_model.")
        field, missing = WrittenField(written, self._dist), written.missing(name)

        def simulate(draws: np.ndarray) -> np.ndarray:
            y = np.empty((len(draws), field.field.n))
            if missing is None:
                y[:] = written.observed(name)
            else:
                y[:, ~missing] = written.observed(f"{name}_observed")
                y[:, missing] = written.stored(written.model[f"{name}_unobserved"])[draws]
            if changed.moves or request.is_summed or request.what == "change":
                return y + shift(draws, changed.moved(draws))
            residual = field.noise.residual(draws, y, field.mu(draws, written.fitted, {}))
            mean, sd = field.noise.given_the_rest(draws, y, residual)
            if request.what == "mean":
                return mean
            return np.where(False if missing is None else missing, y, self._rng.normal(mean, sd))

        return simulate
