"""A model that was written by hand, joined to its draws: any expression, under any `pm.Data`."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_slm.analysis.joint.draws import draws_of, sample_shape
from pymc_slm.analysis.joint.matching import check_single_model
from pymc_slm.analysis.joint.multiplier import Multiplier, multiplier_of
from pymc_slm.analysis.joint.noise import Noise
from pymc_slm.common import Table
from pymc_slm.inference.reader import plain_model
from pymc_slm.model.distributions.generic import Part
from pymc_slm.model.distributions.graphs import at_many, fixed_value, stored_value
from pymc_slm.model.distributions.ranges import RangedRV
from pymc_slm.model.distributions.variable import FieldArguments, FieldRV
from pymc_slm.model.terms import Rows
from pymc_slm.numerics.fields.staged import Staged

type Values = Mapping[Variable, np.ndarray]
# From the positions of some draws, the data, and draws to use instead of the result's.
type Evaluator = Callable[[np.ndarray, Values, Values], np.ndarray]


class Written:
    def __init__(self, result: xr.DataTree, model: pm.Model) -> None:
        check_single_model(result)
        self.result, self.model = result, plain_model(model)
        self.draws = np.arange(np.prod(sample_shape(result)))
        self.current = {v: stored_value(v) for v in self.model.data_vars}
        kept = result.children.get("constant_data")
        stored = {} if kept is None else kept.variables
        self.fitted = {
            v: stored[v.name].values.reshape(stored[v.name].shape[: v.ndim])
            if v.name in stored
            else value
            for v, value in self.current.items()
        }
        self._check_responses()

    def _check_responses(self) -> None:
        if (kept := self.result.children.get("observed_data")) is None:
            return
        for rv in self.model.observed_RVs:
            given = self.model.rvs_to_values[rv]
            may_change = bool(self.inputs_of([given]))
            now = np.asarray(fixed_value(given)).ravel()
            if rv.name not in kept.variables or not (
                may_change or np.array_equal(now, np.ravel(kept[rv.name]))
            ):
                raise ValueError(
                    f"The result is not the fit of this model: the data of {rv.name!r} differ."
                )

    def refuse_potentials(self, consequence: str) -> None:
        if self.model.potentials:
            raise ValueError(
                f"The Potential {self.model.potentials[0].name!r} may be the Jacobian of a spatial "
                f"lag, through which {consequence}. Observe slm.SpatialLag instead, or for impacts "
                'pass beta=, rho=, W= and scale="link".'
            )

    def stored(self, rv: Variable) -> np.ndarray:
        return draws_of(self.result, rv.name)

    def evaluator(self, output: Variable, rng: np.random.Generator | None = None) -> Evaluator:
        """The expression at draws of the free variables. With `rng`, it may be random itself."""
        named = [*self.model.free_RVs, *(v for v in self.model.observed_RVs if v is not output)]
        reached = set(ancestors([output], named))
        parents = [rv for rv in named if rv in reached]
        if observed := [rv.name for rv in parents if rv in self.model.observed_RVs]:
            raise ValueError(
                f"One response depends on another, {observed[0]!r}. Pass its values as pm.Data, or "
                "use pm.sample_posterior_predictive."
            )
        data, stored = [v for v in self.current if v in reached], list(map(self.stored, parents))
        function = at_many(parents, data, output, rng)

        def evaluate(draws: np.ndarray, values: Values, instead: Values) -> np.ndarray:
            pairs = zip(parents, stored, strict=True)
            rows = [instead[rv] if rv in instead else own[draws] for rv, own in pairs]
            return function(len(draws), rows, [values[v] for v in data])

        return evaluate

    def at_every_draw(self, output: Variable) -> np.ndarray:
        return self.evaluator(output)(self.draws, self.fitted, {})

    def inputs_of(self, outputs: Sequence[Variable]) -> set[Variable]:
        """The data and the variables on which these depend directly."""
        named = {*self.model.basic_RVs, *self.current}
        return named.intersection(ancestors(outputs, self.model.basic_RVs))

    @cached_property
    def responses(self) -> dict[str, Variable]:
        """By name, the distribution of each observed variable with its missing rows."""
        found = {}
        for rv in self.model.observed_RVs:
            is_part = isinstance(rv.owner.op, PartialObservedRV)
            name = rv.name.removesuffix("_observed") if is_part else rv.name
            found[name] = rv.owner.inputs[0] if is_part or isinstance(rv.owner.op, RangedRV) else rv
        if not found:
            raise ValueError("The model has no observed variable. Pass observed= to its response.")
        return found

    def observed(self, name: str) -> np.ndarray:
        return self.result.children["observed_data"].variables[name].values

    def missing(self, name: str) -> np.ndarray | None:
        part = self.model.named_vars.get(f"{name}_unobserved")
        return None if part is None else np.asarray(fixed_value(part.owner.inputs[1]), dtype=bool)

    def index(self, name: str, shape: tuple[int, ...], data: Table = None) -> pd.Index:
        """The labels of a response's rows: the new table's, or else its coordinates."""
        if isinstance(data, pd.DataFrame) and shape == (len(data),):
            return data.index
        dims, found = self.model.named_vars_to_dims.get(name) or (None,) * len(shape), []
        for dim, size in zip(dims, shape, strict=False):
            own = self.model.coords.get(dim)
            found.append(pd.Index(own if own and len(own) == size else range(size), name=dim))
        return pd.MultiIndex.from_product(found) if found[1:] else [*found, pd.RangeIndex(1)][0]

    def table(self, index: pd.Index, values: Values, data: Table = None) -> pd.DataFrame:
        """The `pm.Data` that have a value for each of these rows, and any other columns given."""
        columns = {v.name: own for v, own in values.items() if np.shape(own) == (len(index),)}
        if isinstance(data, pd.DataFrame) and len(data) == len(index):
            columns |= {name: column.array for name, column in data.items()}
        return pd.DataFrame(columns, index)


class WrittenField:
    """One of our fields in such a model, with the draws of its parameters."""

    def __init__(self, written: Written, variable: Variable) -> None:
        op = variable.owner.op
        assert isinstance(op, FieldRV)
        self.variable, self.field, self._written = variable, op.field, written
        self.arguments: FieldArguments = op.arguments(op.dist_params(variable.owner))
        self._mu = written.evaluator(self.arguments.mu)

    def mu(self, draws: np.ndarray, data: Values, instead: Values) -> np.ndarray:
        values = self._mu(draws, data, instead).reshape(len(draws), -1)
        if values.shape[1] not in (1, self.field.n):
            raise ValueError(
                f"The new data have {values.shape[1]} rows, but the {self.field.name} field has "
                f"{self.field.n} areas. For new areas, write the model with build_model."
            )
        return np.broadcast_to(values, (len(draws), self.field.n))

    @cached_property
    def _shape(self) -> dict[str, np.ndarray]:
        pairs = zip(self.field.parameters, self.arguments.shape, strict=True)
        return {name: self._written.at_every_draw(value).ravel() for name, value in pairs}

    @cached_property
    def noise(self) -> Noise:
        sigma = self._written.at_every_draw(self.arguments.sigma).ravel()
        if len(sigma) != len(self._written.draws):
            raise ValueError("For a field whose sigma differs by area, use build_model.")
        return Noise(Part(self.field, sigma, tuple(self._shape.values())))

    @cached_property
    def multiplier(self) -> Multiplier | None:
        """None unless the field's mean passes through a lag."""
        if (W := self.field.filters.get("rho")) is None:
            return None
        settings = self.settings("rho")
        return multiplier_of(Rows.of(W), self._shape["rho"], len(self._written.draws), settings)

    def settings(self, role: str) -> np.ndarray | None:
        """The draws of those of the weights of "rho" or "lam", if they are estimated."""
        names = self.field.settings_of(role) if isinstance(self.field, Staged) else []
        return np.column_stack([self._shape[name] for name in names]) if names else None

    def spread(self, draws: np.ndarray, mu: np.ndarray) -> np.ndarray:
        """The field's mean, for this mu."""
        return mu if self.multiplier is None else self.multiplier.solve(draws, mu)
