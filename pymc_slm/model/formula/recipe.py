"""How a formula turns the columns of a table into regressors."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Term
from scipy import sparse

from pymc_slm.common import show
from pymc_slm.linalg import dummies
from pymc_slm.model.columns.cleaning import Column
from pymc_slm.model.columns.codes import Coded, as_levels
from pymc_slm.model.formula import syntax
from pymc_slm.model.formula.between import NAME as BETWEEN
from pymc_slm.model.formula.between import Between
from pymc_slm.model.formula.events import Event, event_of
from pymc_slm.model.formula.expressions import (
    Context,
    namespace,
    on_lagged_columns,
    read_columns,
    refuse_namesakes,
    refuse_undefined,
    resolve,
)
from pymc_slm.model.formula.measured import measured, without_errors
from pymc_slm.model.formula.products import call_of, cross_of, refuse_repeats
from pymc_slm.model.terms import INTERCEPT, TERMS, Call, Cross
from pymc_slm.model.terms.linear import dense_columns, require_dense
from pymc_slm.weights import Weights, as_weights

MESH = "mesh="  # where the context holds the argument `mesh`: no variable can have this name


@dataclass(frozen=True)
class Recipe:
    """A parsed formula, with what its transforms and factors learnt from the first table."""

    response: str  # Python code, like `offsets`
    response_name: str
    response_columns: dict[str, bool]  # name -> whether it is used only as labels
    columns: dict[str, bool]  # those of the right side
    offsets: tuple[str, ...]  # from offset() terms
    effects: tuple[Call, ...]
    lagged: frozenset[str]  # the formula terms whose columns are lagged
    context: Context
    spec: ModelSpec
    absorbs_level: bool  # whether a term takes the place of the intercept
    state: dict = field(default_factory=dict)  # of transforms outside the regressors
    products: tuple[Cross, ...] = ()
    maps: Mapping[str, Any] = field(default_factory=dict)  # that terms name with W= or mesh=
    sides: Mapping[str, Recipe] = field(default_factory=dict)  # of zero= and variance=
    errors: Mapping[str, str] = field(default_factory=dict)  # by term, the sd that me() gives it
    stand_ins: Mapping[str, float] = field(default_factory=dict)  # for gaps that are imputed
    # One value for every row, of columns whose terms a prediction leaves out.
    held: Mapping[str, Column] = field(default_factory=dict)
    events: Mapping[str, Event] = field(default_factory=dict)  # by the text of each since()
    omitted: frozenset[str] = frozenset()  # the regressors that fixed effects absorb

    @property
    def codes(self) -> list[str]:
        """The expressions of the right side and of the `sides`, but for since()."""
        codes = [syntax.code_of(factor) for term in self.spec.formula for factor in term.factors]
        codes += [code for cross in self.products for code in cross.covariates]
        calls = [*self.effects, *(call for cross in self.products for call in cross.calls)]
        codes += [code for call in calls for code in (*call.arguments, *call.earlier)]
        codes += [code for side in self.sides.values() for code in side.codes]
        return [code for code in (*codes, *self.offsets) if code not in self.events]

    def raw(self, table: pd.DataFrame) -> dict[str, Column]:
        """The columns of the right side."""
        wanted = {name: own for name, own in self.columns.items() if name not in self.held}
        held = {name: value[np.zeros(len(table), dtype=int)] for name, value in self.held.items()}
        return read_columns(table, wanted) | held

    def read(self, table: pd.DataFrame) -> dict[str, Column]:
        """The same, with the stand-ins."""
        columns = self.raw(table)
        for name, value in self.stand_ins.items():
            columns[name] = np.where(np.isnan(columns[name]), value, columns[name])
        return columns

    def check_comparisons(
        self, columns: Mapping[str, Column], labels: pd.Index, counted: np.ndarray | bool = True
    ) -> None:
        """Refuse a comparison on the right side whose value is undefined in a counted row."""
        for code in self.codes:
            refuse_undefined(code, columns, self.context, labels, counted)


def term_name(term: Term) -> str:
    return ":".join(map(syntax.name_of, term.factors)) if term.degree else INTERCEPT


def term_parts(term: Term) -> frozenset[str]:
    """What identifies a term, whatever the order and spelling of its factors."""
    return frozenset(syntax.spelling(syntax.name_of(factor)) for factor in term.factors)


def read_formula(
    formula: str,
    durbin: str | Collection[str] | bool,
    table: pd.DataFrame,
    context: Context,
    reserved: Collection[str],
    other_code: Collection[str],
    absorbs_level: bool = False,
) -> Recipe:
    """`durbin` lists the terms to lag, or is True for all.

    A `.` leaves out the `reserved` columns, and those in the `other_code` of per-row arguments.
    """
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text such as 'y ~ x', not {type(formula).__name__}.")
    text = syntax.translate(formula, table.columns)
    refuse_namesakes(text, context)
    other_columns, other_context = resolve(other_code, table, context)
    available = []
    if syntax.has_dot(text):
        response, terms = syntax.sides(text, [])
        codes = [call.text for term in terms if (call := _special(term))]
        crosses = [cross for term in terms if (cross := cross_of(term))]
        codes += [call.text for cross in crosses for call in cross.calls]
        codes += [call.text for term in terms if (call := measured(term))]
        codes += [syntax.code_of(response), *_events(terms)]
        taken = {name for code in codes for name, _ in syntax.names_in(code)}
        taken |= {*reserved, *other_columns}
        dtypes = table.dtypes.items()
        available = [name for name, d in dtypes if name not in taken and d.name != "geometry"]
    response, terms = syntax.sides(text, available)
    refuse_repeats(text)
    terms, errors = without_errors(terms)

    linear, effects, products, offsets = [], [], [], []
    for term in terms:
        if (cross := cross_of(term)) is not None:
            products.append(cross)
        elif (call := _special(term)) is None:
            linear.append(term)
        elif call.function == "offset":
            offsets.append(call.arguments[0])
        else:
            effects.append(call)
    _check_effects(effects, products, linear)
    absorbs_level |= any(TERMS[call.function].absorbs_level for call in effects)
    if absorbs_level and all(term.degree for term in linear):
        linear.insert(0, syntax.parse("1")[0])  # so that factors lose their baselines

    events = _events(linear)
    codes = [
        syntax.code_of(f) for term in linear if term_name(term) not in events for f in term.factors
    ]
    codes += [*offsets, *(f"C(`{event.column}`)" for event in events.values())]
    codes += [code for cross in products for code in cross.covariates] + list(errors.values())
    calls = [*effects, *(call for cross in products for call in cross.calls)]
    for call in calls:
        labels = TERMS[call.function].takes_labels
        codes += [f"C({code})" if labels else code for code in (*call.arguments, *call.earlier)]
    columns, borrowed = resolve(codes, table, context)
    columns |= {event.name: True for event in events.values()}
    if isinstance(between := borrowed.get(BETWEEN), Between):
        if between.areas is None:
            raise ValueError(
                "between(x) is each area's mean of x. Name the areas' column with id=, and "
                "the periods with time=."
            )
        columns.setdefault(between.areas, True)
    response_columns, more = resolve([syntax.code_of(response)], table, context)
    if not response_columns or "fillna" in response.expr:
        raise ValueError(
            f"The response {syntax.name_of(response)} must be a column, or a function of columns "
            "that is missing where they are. Compute it in the table first."
        )
    return Recipe(
        response=syntax.code_of(response),
        response_name=syntax.name_of(response),
        response_columns=response_columns,
        columns=columns,
        offsets=tuple(offsets),
        effects=tuple(effects),
        lagged=_lagged_terms(durbin, linear, table),
        errors=errors,
        context=borrowed | more | other_context,
        spec=ModelSpec(formula=SimpleFormula(linear), output="numpy", na_action="ignore"),
        absorbs_level=absorbs_level,
        products=tuple(products),
        maps=_named_maps(calls, context) | _named_meshes(calls, context),
        events=events,
    )


def _events(terms: list[Term]) -> dict[str, Event]:
    found = {term_name(t): event_of(syntax.code_of(t.factors[0])) for t in terms if t.degree == 1}
    events = {text: event for text, event in found.items() if event is not None}
    if len({event.name for event in events.values()}) < len(events):
        raise ValueError(f"The formula has one start twice, among {show(list(events))}. Keep one.")
    return events


def _special(term: Term) -> Call | None:
    """The call, if the term is an offset or one of `TERMS`."""
    return call_of(syntax.code_of(term.factors[0])) if len(term.factors) == 1 else None


def _named_maps(calls: list[Call], context: Context) -> dict[str, Weights]:
    maps = {}
    for call in (call for call in calls if TERMS[call.function].is_spatial):
        if (name := call.keywords.get("W", "")) in context:
            maps[name] = as_weights(context[name])
        elif name not in ("", "W"):
            raise ValueError(
                f"The map {name} of {call.text} is not defined. W= takes the name of a variable "
                "that holds weights, the caller's or one in context=."
            )
    return maps


def _named_meshes(calls: list[Call], context: Context) -> dict[str, object]:
    own = [call for call in calls if call.function == "matern"]
    names = {call.keywords["mesh"]: call for call in own if "mesh" in call.keywords}
    for name in set(names) - set(context):
        raise ValueError(
            f"The mesh {name} of {names[name].text} is not defined. mesh= takes the name of a "
            "variable that holds a slm.Mesh, the caller's or one in context=."
        )
    used = (call.keywords.get("mesh", MESH) for call in own)
    return {name: context[name] for name in used if name in context}


def _check_effects(effects: list[Call], products: list[Cross], linear: list[Term]) -> None:
    names = [call.name for call in effects] + [cross.name for cross in products]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"Two terms of the formula would be called {repeated[0]}. Keep one.")
    straight = {syntax.spelling(term_name(term)) for term in linear}
    for call in effects:
        twice = [code for code in call.arguments if syntax.spelling(code) in straight]
        if clash := TERMS[call.function].clash(call, twice):
            raise ValueError(clash)


def _lagged_terms(
    durbin: str | Collection[str] | bool, linear: list[Term], table: pd.DataFrame
) -> frozenset[str]:
    main = {term_parts(term): term_name(term) for term in linear if term.degree}
    if isinstance(durbin, bool):
        return frozenset(main.values() if durbin else ())
    if not isinstance(durbin, str):
        durbin = " + ".join(f"`{name}`" if name in table.columns else name for name in durbin)
    parsed = syntax.parse(syntax.translate(durbin, table.columns).lstrip("~"))
    if not isinstance(parsed, SimpleFormula) or not any(term.degree for term in parsed):
        raise ValueError(f"durbin must list terms of the formula, as in 'a + b', not {durbin!r}.")
    wanted = [term for term in without_errors(list(parsed))[0] if term.degree]
    for term in wanted:
        if term_parts(term) not in main:
            name = term_name(term)
            raise ValueError(
                f"durbin lags {name}, which is not among the formula's ordinary terms "
                f"({show(list(main.values()), 12)}). Add it to the formula. To keep only its lag, "
                f"also pass priors={{'beta[{name}]': 0}}. Smooths and group effects have no lag."
            )
    return frozenset(main[term_parts(term)] for term in wanted)


class _Materializer(PandasMaterializer):
    recipe: Recipe
    columns: Mapping[str, Column]

    @PandasMaterializer.override
    def _evaluate(self, expr: str, metadata: Any, spec: ModelSpec) -> tuple[Column, set]:
        code = syntax.with_backticks(expr)
        if (event := self.recipe.events.get(code)) is not None:
            return event.dummies(self.columns[event.name]), set()
        if (lagged := on_lagged_columns(code, self.columns)) == code:
            return super()._evaluate(expr, metadata, spec)
        if lagged[1:-1] in self.columns:
            return self._lookup(lagged[1:-1])
        return super()._evaluate(syntax.with_aliases(lagged), metadata, spec)

    @PandasMaterializer.override
    def _lookup(self, name: str) -> tuple[Column, set]:
        """A column on its own is a factor if all of its codes have labels."""
        values, variables = super()._lookup(syntax.alias(name) if name == BETWEEN else name)
        is_factor = isinstance(values, Coded) and values.is_factor
        return as_levels(values) if is_factor else values, variables

    @PandasMaterializer.override
    def _build_model_matrix(self, spec: ModelSpec, drop_rows: Sequence[int]) -> Any:
        """The factors are evaluated by now, and no dummy or product is formed yet."""
        widths = {
            code: max(pd.Series(factor.values.__wrapped__).nunique() - 1, 1)
            for code, factor in self.factor_cache.items()
            if factor.metadata.kind.value == "categorical" and np.ndim(factor.values) == 1
        }
        count = sum(prod(widths.get(f.expr, 1) for f in term.factors) for term in spec.formula)
        syntax.require_few_columns(count)
        is_sparse = count > max(dummies.FEWEST, dummies.MOST_IN_ROW * len(spec.formula))
        if not is_sparse:
            require_dense(self.nrows, count)
        spec = spec.update(output="sparse" if is_sparse else "numpy")
        return super()._build_model_matrix(spec, drop_rows)


def regressors(
    recipe: Recipe, columns: Mapping[str, Column], rows: int
) -> tuple[np.ndarray, ModelSpec]:
    """The matrix X, and the spec that makes the same columns from other data."""
    X, spec = compact_regressors(recipe, columns, rows)
    return dense_columns(X), spec


def compact_regressors(
    recipe: Recipe, columns: Mapping[str, Column], rows: int
) -> tuple[dummies.Matrix, ModelSpec]:
    """The same, with X sparse if most of its columns are dummies."""
    # The columns go in as context: formulaic looks them up often, and a DataFrame is slow at that.
    names = namespace(columns, recipe.context)
    materializer = _Materializer(pd.DataFrame(index=pd.RangeIndex(rows)), context=names)
    materializer.recipe, materializer.columns = recipe, columns
    try:
        with np.errstate(all="ignore"):  # callers name the rows that are not finite
            # formulaic writes to the spec's state, which other threads may be reading.
            spec = copy.deepcopy(recipe.spec) if recipe.spec.structure else recipe.spec
            matrix = materializer.get_model_matrix(spec)
        X = matrix.__wrapped__
        X = sparse.csc_array(X, dtype=float) if sparse.issparse(X) else np.asarray(X, dtype=float)
    except (FormulaicError, TypeError, ValueError) as error:
        raise ValueError(
            f"Cannot evaluate the formula: {syntax.with_backticks(str(error))}"
        ) from error
    spec = matrix.model_spec
    for code, (_, state) in spec.encoder_state.items():
        if "categories" in state:
            values = materializer.factor_cache[code].values.__wrapped__
            _check_levels(syntax.with_backticks(code), values, state["categories"])
    if recipe.omitted:
        X = X[:, [syntax.with_backticks(str(n)) not in recipe.omitted for n in spec.column_names]]
    return X[:, int(recipe.absorbs_level) :], spec


def _check_levels(code: str, values: Column, levels: list) -> None:
    # formulaic would code a missing or unknown level as the baseline.
    known = set(levels)
    unknown = [value for value in pd.Series(values).unique() if value not in known]
    if unknown:
        raise ValueError(
            f"The factor {code} has values ({show(unknown)}) that are not among its levels "
            f"({show(levels, 12)}), and so have no coefficient. Recode those rows."
        )
    if len(levels) < 2:
        raise ValueError(f"The factor {code} has only the level {show(levels)}. Remove it.")


def column_names(recipe: Recipe) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The name of each column of X, and that of its term."""
    pairs = [
        (syntax.with_backticks(str(name)), term_name(s.term))
        for s in recipe.spec.structure
        for name in s.columns
    ]
    pairs = [pair for pair in pairs[int(recipe.absorbs_level) :] if pair[0] not in recipe.omitted]
    names = tuple(name for name, _ in pairs)
    if len(set(names)) < len(names):
        twice = sorted({name for name in names if names.count(name) > 1})
        raise ValueError(f"Two regressors would be called {show(twice)}. Rename that column.")
    return names, tuple(term for _, term in pairs)
