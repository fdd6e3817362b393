"""A model that was written by hand, under other `pm.Data` or without some of its variables."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import product
from math import prod
from typing import cast

import numpy as np
import pandas as pd
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.linalg.decomposition.cholesky import Cholesky
from pytensor.tensor.random.basic import NormalRV

from pymc_slm.analysis.by_hand.written import Evaluator, Values, Written, WrittenField
from pymc_slm.analysis.joint.migration import require_recorded_data
from pymc_slm.analysis.joint.outcome import normal_nodes
from pymc_slm.analysis.joint.sums import ByDraws
from pymc_slm.common import Table, Value, show, warn
from pymc_slm.model.distributions.graphs import core_op, is_distribution
from pymc_slm.model.distributions.variable import FieldRV

_WIDEST = 3.0  # the sd, on the scale of the link, up to which quadrature is exact


class Changed:
    """Latent values keep their innovations, and so move with their means."""

    def __init__(
        self,
        written: Written,
        data: Values,
        table: Table,
        excluded: Sequence[str],
        marginalised: Sequence[str],
    ) -> None:
        self.written, self.data = written, data
        self.changed = {
            v for v, value in data.items() if not np.array_equal(value, written.fitted[v])
        }
        named = written.model.named_vars
        for name in (name for name in excluded if f"{name}_spatial" in named):  # of BYM and BYM2
            parts = (f"{name}_spatial", f"{name}_iid")
            excluded = [*(other for other in excluded if other != name), *parts]
        self._zeroed = [self._variable(name, "exclude") for name in excluded]
        normals = (self._variable(name, "marginalise") for name in marginalised)
        self._priors = {
            rv: [*map(written.evaluator, rv.owner.op.dist_params(rv.owner))] for rv in normals
        }
        self._shifts: dict[Variable, Callable[[np.ndarray, Values], np.ndarray]] = {}
        self.moves = bool(self.changed or excluded or marginalised)
        needed = _upstream(written, list(written.responses.values()))
        if self.moves:
            written.refuse_potentials("a change would spread")
            self._check_lengths(needed, table)
            self._refuse_new_covariances()
        for rv in (rv for rv in written.model.free_RVs if rv in needed - self._omitted):
            inputs = written.inputs_of(rv.owner.inputs)
            if inputs & set(data):
                require_recorded_data(written.result, rv.name)
            if inputs & self._moving:
                self._shifts[rv] = self.shift(rv)

    @property
    def _omitted(self) -> set[Variable]:
        return {*self._zeroed, *self._priors}

    @property
    def _moving(self) -> set[Variable]:
        return {*self.changed, *self._shifts, *self._omitted}

    def _variable(self, name: str, argument: str) -> Variable:
        kinds = NormalRV if argument == "marginalise" else object
        known = {
            rv.name: rv for rv in self.written.model.free_RVs if isinstance(rv.owner.op, kinds)
        }
        if name not in known:
            raise ValueError(
                f"In this model {argument}= takes {show(list(known), 20)}, not {name!r}: it needs "
                "a free variable, and to integrate it out a pm.Normal. Of sigma * z, name z."
            )
        return known[name]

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
            if (
                isinstance(core_op(node), Cholesky)
                and self.written.inputs_of(node.inputs) & self.changed
            ):
                raise ValueError(
                    "The new data change a covariance matrix, so the draws of its latent values no "
                    "longer apply. For a Gaussian process, use gp.conditional or pm.gp.HSGP."
                )

    def shift(self, rv: Variable) -> Callable[[np.ndarray, Values], np.ndarray]:
        written, op = self.written, rv.owner.op
        mu, *others = op.dist_params(rv.owner) if isinstance(op, FieldRV | NormalRV) else [None]
        if isinstance(op, FieldRV):
            others = others[: 1 + len(op.field.parameters)]
        if mu is None or written.inputs_of(others) & self._moving:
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

    def moved(self, draws: np.ndarray, scores: Iterable[Value] = ()) -> Values:
        """The variables that differ from their draws. Those integrated out are at these scores."""
        stored = self.written.stored
        moved = {rv: 0 * stored(rv)[draws] for rv in self._omitted}
        for (rv, prior), score in zip(self._priors.items(), scores, strict=True):
            mu, sigma = (own(draws, self.data, {}) for own in prior)
            moved[rv] = moved[rv] + mu + (sigma.T * score).T
        for rv, shift in self._shifts.items():
            moved[rv] = stored(rv)[draws] + shift(draws, moved)
        return moved

    def resized(self, dist: Variable) -> Variable:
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

    def _at(self, name: str, evaluate: Evaluator, draws: np.ndarray, moved: Values) -> np.ndarray:
        try:
            return evaluate(draws, self.data, moved)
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

    def averaged(self, name: str, evaluate: Evaluator) -> ByDraws:
        """Its mean over the variables that are integrated out."""
        self._require_one_value_a_row(name, evaluate)

        def at(draws: np.ndarray) -> np.ndarray:
            total = np.zeros(())
            for nodes in product(normal_nodes(_WIDEST), repeat=len(self._priors)):
                moved = self.moved(draws, [score for score, _ in nodes])
                total = total + prod(w for _, w in nodes) * self._at(name, evaluate, draws, moved)
            return total

        return at

    def drawn(self, name: str, evaluate: Evaluator, rng: np.random.Generator) -> ByDraws:
        """The same at a draw of those."""
        return lambda draws: self._at(
            name,
            evaluate,
            draws,
            self.moved(draws, rng.standard_normal((len(self._priors), len(draws)))),
        )

    def _require_one_value_a_row(self, name: str, evaluate: Evaluator) -> None:
        """All of a variable's values take one score, which is right if no row holds two."""
        first, count = self.written.draws[:1], len(self._priors)
        for k, rv in enumerate(self._priors):
            off, on = (self.moved(first, level * np.eye(count)[k]) for level in (0, 1))
            ends = [self._at(name, evaluate, first, own) for own in (off, on)]
            for mask in np.random.default_rng(0).random((8, *on[rv].shape)) < 0.5:
                part = self._at(name, evaluate, first, {**off, rv: np.where(mask, on[rv], off[rv])})
                if self._shifts or not np.isclose(part, ends, 1e-9, 0).any(axis=0).all():
                    raise ValueError(
                        f"marginalise= needs each row of {name!r} to hold one value of "
                        f"{rv.name!r}, outside any field. Use exclude=, or build_model."
                    )


def _upstream(written: Written, outputs: list[Variable]) -> set[Variable]:
    found: set[Variable] = set()
    while outputs:
        inputs = written.inputs_of([i for each in outputs for i in each.owner.inputs]) - found
        found |= inputs
        outputs = [each for each in inputs if each.owner]
    return found


def given_data(written: Written, data: Table) -> Values:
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
