"""The PyMC model of several designs and their ties.

Each response is written as a model of its own, from the earlier ones' variables, and is then moved
under its prefix. A response that takes a term has that term's usual variables, as Deterministics.
So under its own names each response is a formula's model, and no analysis need know of the others.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add

import pymc as pm

from pymc_slm.common import Value, Values, show
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.model.building.graph import Draft
from pymc_slm.model.design.design import Design, FormulaModel, RecordedModel
from pymc_slm.model.design.hyperparameters import add_hyperparameters, under_prior
from pymc_slm.model.design.user_priors import precision_name, read_priors
from pymc_slm.model.distributions.indexing import taken
from pymc_slm.model.distributions.varied import shift_name, unit_sds
from pymc_slm.model.joining.correlations import Matrix, add_correlations, conditional
from pymc_slm.model.joining.ties import INNOVATIONS, Tie
from pymc_slm.model.priors.parameters import Unbounded
from pymc_slm.model.terms import Random
from pymc_slm.model.terms.areal import FIELD
from pymc_slm.numerics.mesh.cells import Cells

# Of a loading's prior: its degrees of freedom, and its scale in the responses' units.
_TAILS, _WIDTH = 7.0, 1.5


@dataclass(frozen=True, eq=False)
class Joining:
    """The arguments of `join`, and the designs on their common levels."""

    designs: Mapping[str, Design]
    cells: Mapping[str, Cells | None]
    shared: Sequence[str]
    correlated: Sequence[str]
    priors: Values
    ties: Sequence[Tie]

    @property
    def innovations(self) -> Tie | None:
        return next((tie for tie in self.ties if tie.kind == INNOVATIONS), None)


class JoinedModel(RecordedModel):
    """What `join` returns."""

    joining: Joining
    bare: dict[str, list[str]]  # by response, its variables that serve others, and have no prefix
    _views: dict[str, ResponseModel]
    record = ("joining", "bare", "_views", "written")

    def name_in(self, response: str, name: str) -> str:
        return name if name in self.bare[response] else f"{response}::{name}"

    def view(self, response: str) -> ResponseModel:
        if response not in self.joining.designs:
            known = show(list(self.joining.designs), 12)
            raise ValueError(f"The model has no response {response!r}. It has {known}.")
        if added := [
            v.name for v in (*self.basic_RVs, *self.potentials) if v.name not in self.written
        ]:
            raise ValueError(
                f"{added[0]!r} was added to a joined model by hand, which its responses cannot "
                "follow. Write the whole model by hand."
            )
        if response not in self._views:
            self._views[response] = _write_view(self.joining, response)
        return self._views[response]


class ResponseModel(FormulaModel):
    """The same joint distribution, with no prefix on the names of one `response`."""

    joining: Joining
    response: str
    record = (*FormulaModel.record, "joining", "response")


def write_joined(joining: Joining) -> JoinedModel:
    writer, model = _Writer(joining), JoinedModel(model=None)
    model.joining, model._views = joining, {}
    model.bare = {name: writer.bare(name) for name in joining.designs}
    return writer.moved(model, model.name_in)


def _write_view(joining: Joining, response: str) -> ResponseModel:
    model = ResponseModel(model=None)
    model.design, model.cells = joining.designs[response], joining.cells[response]
    model.joining, model.response = joining, response
    return _Writer(joining, response).moved(
        model, lambda owner, name: name if owner == response else f"{owner}::{name}"
    )


class _Writer:
    """Each response's innovations are written given those before, and so the `last` given all."""

    def __init__(self, joining: Joining, last: str | None = None) -> None:
        self._joining, self._designs = joining, joining.designs
        self._drafts: dict[str, Draft] = {}
        self._values: dict[str, Values] = {}  # of the parameters, as if each stood alone
        with pm.Model(model=None) as self._common:
            self._matrices: dict[Tie, Matrix] = {
                tie: add_correlations(name, tie.responses, joining.priors.get(name))
                for tie in joining.ties
                if tie.kind in ("correlation", INNOVATIONS) and (name := tie.correlation)
            }
        with single_threaded_blas():
            for name, design in self._designs.items():
                self._drafts[name] = Draft(design, partial(self._add_values, name))
            order = sorted(self._designs, key=lambda name: name == last)
            for k, name in enumerate(order):
                self._drafts[name].finish(self._of_innovations(name, order[:k]))

    def _add_values(self, name: str) -> Values:
        """Its parameters, and whatever its terms take from earlier responses."""
        design, given, lent = self._designs[name], dict[str, Value](), dict[str, Value]()
        ties = [tie for tie in self._joining.ties if name in tie.responses[1:]]
        for tie in ties:
            first, draft = self._values[tie.responses[0]], self._drafts[tie.responses[0]]
            given |= {each: first[each] for each in tie.common(design)}
            if tie.kind == "coefficient":
                vector = tie.name.partition("[")[0]
                rows = [row for row in draft.design.linear.coefficients if row.startswith(vector)]
                lent[tie.name] = draft.model[vector][rows.index(tie.name)]
            elif tie.kind == "loading":
                loading, term = self._loading(tie, name), tie.term(design)
                given[tie.sigma] = abs(loading) * first[tie.sigma]
                for own in (*_fields(term, first)[:-1], term.name):
                    scaled = pm.Deterministic(own, loading * draft.model[own], dims=(*term.coords,))
                lent[term.name] = scaled.ravel()
        given = {n: v if n in design.fixed else pm.Deterministic(n, v) for n, v in given.items()}
        values = self._values[name] = add_hyperparameters(design, read_priors(design), given=given)
        for tie in (tie for tie in ties if tie.kind == "correlation"):
            lent |= self._of_term(tie, name)
        return values | lent

    def _loading(self, tie: Tie, name: str) -> Value:
        key = f"{name}::{tie.loading}"
        if isinstance(prior := self._joining.priors.get(key), float):
            return prior
        if prior is None:
            pair = (self._designs[each] for each in (name, tie.responses[0]))
            own, first = (
                design.family.centre_and_unit(design.observed.response)[1] for design in pair
            )
            prior = pm.StudentT.dist(_TAILS, 0.0, sigma=_WIDTH * own / first)
        loading = under_prior(Unbounded(tie.loading, pm.StudentT), key, prior, tie.loading)
        loading.tag.tie, loading.tag.is_loading = key, True
        return loading

    def _regression(self, tie: Tie, name: str, before: Sequence[str]) -> tuple[dict, Value]:
        """The slopes of a response's values in those of others, and the sd that is left."""
        place, sigma = tie.responses.index, self._values[name][tie.sigma]
        slopes, left = conditional(self._matrices[tie], place(name), [*map(place, before)])
        pairs = zip(before, slopes, strict=True)
        return {r: slope * sigma / self._values[r][tie.sigma] for r, slope in pairs}, sigma * left

    def _of_term(self, tie: Tie, name: str) -> Values:
        slopes, left = self._regression(tie, name, tie.responses[: tie.responses.index(name)])
        found = {tie.sigma: left}
        for own in _fields(tie.term(self._designs[name]), self._values[name]):
            models = [self._drafts[other].model for other in slopes]
            variable = f"{own}_raw" if f"{own}_raw" in models[0].named_vars else own
            pairs = zip(slopes.values(), models, strict=True)
            found[shift_name(own)] = reduce(add, (b * model[variable] for b, model in pairs))
        return found

    def _of_innovations(self, name: str, finished: Sequence[str]) -> Values:
        tie, draft = self._joining.innovations, self._drafts[name]
        if tie is None or name not in tie.responses:
            return {}
        if not (before := [other for other in finished if other in tie.responses]):
            return {}
        (slopes, left), parts = self._regression(tie, name, before), []
        unit = unit_sds(draft.design.noise.parts(self._values[name])[0].field)
        for other, slope in slopes.items():
            order = self._designs[other].rows.W.ids.get_indexer(draft.design.rows.W.ids)
            parts.append(slope * taken(self._drafts[other].innovations(), order))
        return {"sigma": left, shift_name(FIELD): reduce(add, parts) * unit}

    def bare(self, response: str) -> list[str]:
        design, names = self._designs[response], []
        for tie in (tie for tie in self._joining.ties if tie.responses[0] == response):
            names += tie.taken(design)
            if tie.kind == "loading":
                names += [tie.name, *_fields(tie.term(design), self._values[response])]
        forms = (form for name in names for form in (name, precision_name(name), f"{name}_raw"))
        return [*dict.fromkeys(n for n in forms if n in self._drafts[response].model.named_vars)]

    def moved[M: RecordedModel](self, model: M, name_in: Callable[[str, str], str]) -> M:
        """`name_in(response, name)` is what the model is to call a variable or a dimension."""
        for response, draft in self._drafts.items():
            _move(draft.model, model, partial(name_in, response))
        _move(self._common, model, str)
        model.written = frozenset(model.named_vars)
        return model


def _fields(term: Random, values: Values) -> list[str]:
    """The variables whose sum the term is."""
    return [term.name + component.suffix for component in term.components(values)]


def _move(source: pm.Model, model: pm.Model, renamed: Callable[[str], str]) -> None:
    """PyMC's nested models would prefix the variables, but not their dimensions."""
    for dim, labels in source.coords.items():
        source.dim_lengths[dim].name = renamed(dim)
        model.add_coord(renamed(dim), labels, length=source.dim_lengths[dim])
    for name, variable in source.named_vars.items():
        variable.name, dims = renamed(name), source.named_vars_to_dims.get(name)
        if (value := source.rvs_to_values.get(variable)) is not None:
            value.name = value.name and value.name.replace(name, variable.name, 1)
            transform = source.rvs_to_transforms[variable]
            model.create_value_var(
                variable, default_transform=None, transform=transform, value_var=value
            )
        model.add_named_variable(variable, dims and tuple(dim and renamed(dim) for dim in dims))
    for kind in ("free_RVs", "observed_RVs", "deterministics", "potentials"):
        getattr(model, kind).extend(getattr(source, kind))
    model.rvs_to_initial_values.update(source.rvs_to_initial_values)
