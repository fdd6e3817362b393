"""Predictions of a model that was written by hand, under new values of its `pm.Data`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import cast

import numpy as np
import pandas as pd
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import NormalRV

from pymc_slm.analysis.prediction.marginals import Transform, transformed
from pymc_slm.analysis.tables import frame, statistics, thinned
from pymc_slm.common import Table, warn
from pymc_slm.distributions.graphs import fixed_value, is_distribution
from pymc_slm.distributions.variable import FieldRV
from pymc_slm.joint import blocks
from pymc_slm.joint.means import mean_of
from pymc_slm.joint.written import Values, Written, WrittenField
from pymc_slm.weights.ids import show

type ByDraws = Callable[[np.ndarray], np.ndarray]


def predict_written(
    written: Written,
    data: Table,
    what: str,
    every_row: bool,
    transform: Transform | None,
    probs: Sequence[float],
    draws: int | None,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Several responses give a first index level with their names."""
    scenario, tables = _Scenario(written, data, rng), {}
    if what == "change" and not scenario.changed:
        raise ValueError('what="change" needs new values: pass data=, or call pm.set_data first.')
    if transform is not None and what != "response":
        raise ValueError('For a model written by hand, transform goes with what="response".')
    for name, dist in written.responses.items():
        simulate = scenario.simulator(name, dist, what)
        shape = simulate(written.draws[:2]).shape[1:]
        size = int(np.prod(shape))
        chosen = thinned(len(written.draws), size, draws)
        values = np.vstack([simulate(b).reshape(len(b), size) for b in blocks(chosen, size)])
        whole = what == "response" and not dist.dtype.startswith("float")
        rows = np.ones(size, dtype=bool)
        if not (every_row or scenario.changed) and (missing := _missing(written, name)) is not None:
            rows = missing.ravel()
        table = statistics(transformed(transform, values[:, rows]), probs, whole=whole)
        tables[name] = frame(table, _index(written, name, shape, data)[rows], probs)
    return tables[name] if len(tables) == 1 else pd.concat(tables, names=["response"])


class _Scenario:
    """Latent values keep their innovations, and so move with their means."""

    def __init__(self, written: Written, data: Table, rng: np.random.Generator) -> None:
        self.written, self.rng = written, rng
        self.data = {**written.current, **_given(written, data)}
        self.changed = {
            v for v, value in self.data.items() if not np.array_equal(value, written.fitted[v])
        }
        self._shifts: dict[Variable, Callable[[np.ndarray, Values], np.ndarray]] = {}
        needed = _upstream(written, list(written.responses.values()))
        if self.changed:
            written.refuse_potentials("a change would spread")
            self._check_lengths(needed, data)
            self._refuse_new_covariances()
        for rv in (rv for rv in written.model.free_RVs if rv in needed):
            inputs = written.inputs_of(rv.owner.inputs)
            if not written.knows_data and inputs & set(self.data):
                raise ValueError(
                    f"This result does not record the data behind {rv.name!r}. Fit the model again."
                )
            if inputs & {*self.changed, *self._shifts}:
                self._shifts[rv] = self._shift(rv)

    def _check_lengths(self, needed: set[Variable], table: Table) -> None:
        fitted = self.written.fitted
        lengths = {np.shape(fitted[v])[:1] for v in self.changed}
        resized = {
            np.shape(fitted[v])[:1]
            for v in self.changed
            if np.shape(self.data[v])[:1] != np.shape(fitted[v])[:1]
        }
        kept = [v for v in fitted if v in needed and v not in self.changed and v.ndim]
        if stale := [v.name for v in kept if np.shape(fitted[v])[:1] in resized]:
            raise ValueError(f"{show(stale)} still has the fitted rows. Give it new values too.")
        if isinstance(table, pd.DataFrame) and set(table) - {v.name for v in fitted}:
            absent = [v for v in kept if v.name not in table and np.shape(fitted[v])[:1] in lengths]
            if absent:
                warn(f"data has no column {show([v.name for v in absent])}, which stays as fitted.")

    def _refuse_new_covariances(self) -> None:
        above = ancestors(list(self.written.responses.values()), self.written.model.free_RVs)
        for node in {variable.owner for variable in above if variable.owner}:
            name = type(getattr(node.op, "core_op", node.op)).__name__
            if name == "Cholesky" and self.written.inputs_of(node.inputs) & self.changed:
                raise ValueError(
                    "The new data change a covariance matrix, so the draws of its latent values no "
                    "longer apply. For a Gaussian process, use gp.conditional or pm.gp.HSGP."
                )

    def _shift(self, rv: Variable) -> Callable[[np.ndarray, Values], np.ndarray]:
        written, op = self.written, rv.owner.op
        mu, *others = op.dist_params(rv.owner) if isinstance(op, FieldRV | NormalRV) else [None]
        if isinstance(op, FieldRV):
            others = others[: 1 + len(op.field.parameters)]
        if mu is None or written.inputs_of(others) & {*self.changed, *self._shifts}:
            raise ValueError(
                f"The new data change more than the mean of {rv.name!r}, so its draws no longer "
                "apply. Draw it anew with pm.sample_posterior_predictive."
            )
        if isinstance(op, FieldRV):
            field = WrittenField(written, rv)
            return lambda draws, moved: field.spread(
                draws, field.mu(draws, self.data, moved) - field.mu(draws, written.fitted, {})
            )
        centre = written.evaluator(mu)

        def shift(draws: np.ndarray, moved: Values) -> np.ndarray:
            after, before = centre(draws, self.data, moved), centre(draws, written.fitted, {})
            if after.shape != before.shape:
                raise ValueError(
                    f"The new data change the size of {rv.name!r}, and new values have no draws. "
                    "Give them a variable of their own, with pm.sample_posterior_predictive."
                )
            return after - before

        return shift

    def _moved(self, draws: np.ndarray) -> Values:
        moved: dict[Variable, np.ndarray] = {}
        for rv, shift in self._shifts.items():
            moved[rv] = self.written.stored(rv)[draws] + shift(draws, moved)
        return moved

    def _resized(self, dist: Variable) -> Variable:
        """PyMC gave it the size of the observed values. Its rows now follow those of the data."""
        written, lengths = self.written, dict[int, int]()
        for v in self.changed & _upstream(written, [dist]):
            pairs = zip(np.shape(written.fitted[v]), np.shape(self.data[v]), strict=True)
            lengths |= {old: new for old, new in pairs if old != new}
        if not (lengths and is_distribution(dist)):
            return dist
        first = written.evaluator(dist, np.random.default_rng(0))(
            written.draws[:1], written.fitted, {}
        )
        size = list(first.shape[1 : first.ndim - (dist.owner.op.ndim_supp or 0)])
        return change_dist_size(dist, [lengths.pop(old, old) for old in size])

    def simulator(self, name: str, dist: Variable, what: str) -> ByDraws:
        if isinstance(dist.owner.op, FieldRV):
            return self._of_field(name, dist, what)
        written = self.written
        if 0 < getattr(dist.owner.op, "ndim_supp", 0) == dist.ndim:
            raise ValueError(
                f"The values of {name!r} depend on each other, and predict does not condition on "
                "those observed. For a Gaussian process, use gp.conditional or gp.predict."
            )
        now, then = (
            written.evaluator(d if what == "response" else mean_of(name, d), self.rng)
            for d in (self._resized(dist), dist)
        )

        def at(draws: np.ndarray, data: Values, moved: Values) -> np.ndarray:
            try:
                return now(draws, data, moved)
            except IndexError as error:
                raise ValueError(
                    f"An index in the new data points to no fitted value ({error}). New groups "
                    "need a model from build_model."
                ) from None
            except ValueError as error:
                raise ValueError(
                    f"{name!r} cannot be evaluated on the new rows. Every array with a value for "
                    f"each row must be pm.Data, and be given anew. The cause: {error}"
                ) from None

        def simulate(draws: np.ndarray) -> np.ndarray:
            after = at(draws, self.data, self._moved(draws))
            if what != "change":
                return after
            if (before := then(draws, written.fitted, {})).shape != after.shape:
                raise ValueError('what="change" needs the fitted rows, with new values.')
            return after - before

        return simulate

    def _of_field(self, name: str, dist: Variable, what: str) -> ByDraws:
        """An observed field has no noise of its own. As fitted, each value is given the rest."""
        written, shift, missing = self.written, self._shift(dist), _missing(self.written, name)
        if what == "mean":
            raise ValueError(
                'This field is itself observed, so it has no mean apart from the column "mean" of '
                'what="response".'
            )
        field, seen = WrittenField(written, dist), written.result["observed_data"].to_dataset()

        def simulate(draws: np.ndarray) -> np.ndarray:
            if what == "change":
                return shift(draws, self._moved(draws))
            if missing is None:
                y = np.tile(seen[name].values, (len(draws), 1))
            else:
                y = np.empty((len(draws), field.field.n))
                y[:, ~missing] = seen[f"{name}_observed"].values
                y[:, missing] = written.stored(written.model[f"{name}_unobserved"])[draws]
            if self.changed:
                return y + shift(draws, self._moved(draws))
            residual = field.noise.residual(draws, y, field.mu(draws, written.fitted, {}))
            replicates = self.rng.normal(*field.noise.given_the_rest(draws, y, residual))
            return replicates if missing is None else np.where(missing, y, replicates)

        return simulate


def _upstream(written: Written, outputs: list[Variable]) -> set[Variable]:
    found: set[Variable] = set()
    while outputs:
        inputs = written.inputs_of([i for each in outputs for i in each.owner.inputs]) - found
        found |= inputs
        outputs = [each for each in inputs if each.owner]
    return found


def _given(written: Written, data: Table) -> Values:
    """A dict names `pm.Data` and nothing else. A table may have further columns."""
    if data is None:
        return {}
    table = cast("Mapping[str, object] | pd.DataFrame", data)  # polars offers the same
    names = list(table if isinstance(table, Mapping) else table.columns)
    known = {v.name: v for v in written.current}
    unknown = [name for name in names if name not in known]
    if unknown and (isinstance(data, Mapping) or len(unknown) == len(names)):
        raise ValueError(
            f"data must name the model's pm.Data ({', '.join(known) or 'it has none'}), not "
            f"{unknown[0]!r}. Wrap each covariate in pm.Data to change it."
        )
    return dict(_checked(known[name], table[name]) for name in names if name in known)


def _checked(variable: Variable, given: object) -> tuple[Variable, np.ndarray]:
    values = np.asarray(given, dtype=float)
    if values.ndim != variable.ndim or not np.isfinite(values).all():
        raise ValueError(f"{variable.name!r} must be {variable.ndim}-dimensional, with no NaN.")
    if (values.astype(variable.dtype) != values).any() and not variable.dtype.startswith("float"):
        raise ValueError(f"{variable.name!r} was given whole numbers. Give pm.Data floats instead.")
    return variable, values.astype(variable.dtype)


def _missing(written: Written, name: str) -> np.ndarray | None:
    part = written.model.named_vars.get(f"{name}_unobserved")
    return None if part is None else np.asarray(fixed_value(part.owner.inputs[1]), dtype=bool)


def _index(written: Written, name: str, shape: tuple[int, ...], data: Table) -> pd.Index:
    if isinstance(data, pd.DataFrame) and shape == (len(data),):
        return data.index
    dims = written.model.named_vars_to_dims.get(name) or (None,) * len(shape)

    def levels() -> Iterator[pd.Index]:
        for dim, size in zip(dims, shape or (1,), strict=False):
            labels = written.model.coords.get(dim)
            yield pd.Index(labels if labels and len(labels) == size else range(size), name=dim)

    found = list(levels()) or [pd.RangeIndex(1)]
    return found[0] if len(found) == 1 else pd.MultiIndex.from_product(found)
