"""The parts that a design's regressors are products of: x, log(z), g[T.b], poly(x, 2)[1]."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term

from pymc_slm.model.changes.slopes import differentiate, is_categorical
from pymc_slm.model.design.covariates import columns_in
from pymc_slm.model.design.design import Design
from pymc_slm.model.formula import syntax
from pymc_slm.model.formula.recipe import Recipe, column_names, regressors
from pymc_slm.model.reading.lags import is_lagged


@dataclass(frozen=True, eq=False)
class Encoding:
    """A factor of a formula as if it were the only one, with or without its baseline."""

    recipe: Recipe
    data: dict
    X: np.ndarray
    slopes: dict[str, np.ndarray] = field(default_factory=dict)  # those found so far, by column

    @cached_property
    def is_row_by_row(self) -> bool:
        """False for such as I(x - x.mean()), which has no slope in one row's x."""
        rows = np.arange(len(self.X) // 2, -1, -1)
        some = regressors(self.recipe, {k: v[rows] for k, v in self.data.items()}, len(rows))[0]
        return bool((abs(some - self.X[rows]) <= 1e-9 * abs(self.X).max(axis=0)).all())


@dataclass(frozen=True, eq=False)
class Part:
    name: str
    code: str  # of its factor
    columns: frozenset[str]  # of the table
    is_level: bool  # of a categorical factor
    encoding: Encoding
    position: int  # among the encoding's columns

    @property
    def values(self) -> np.ndarray:
        return self.encoding.X[:, self.position]

    @cached_property
    def is_binary(self) -> bool:
        return bool(np.isin(self.values, (0, 1)).all())

    @cached_property
    def numbers(self) -> list[str]:
        """The columns in which it may have a slope."""
        uses = dict.fromkeys(name for name, _ in syntax.names_in(self.code))
        data = self.encoding.data
        found = [
            name for name in uses if name in self.columns and isinstance(data[name], np.ndarray)
        ]
        return [] if self.is_level else found

    def slope(self, column: str) -> np.ndarray:
        """In each row. It is NaN where there is none."""
        if self.code == f"`{column}`":
            return np.ones(len(self.values))
        own = self.encoding
        if not own.is_row_by_row:
            return np.full(len(self.values), np.nan)
        if column not in own.slopes:
            own.slopes[column] = differentiate(own.recipe, own.data, own.X, column)
        return own.slopes[column][:, self.position]


def parts_in(design: Design, recipe: Recipe, factors: Iterable[Factor]) -> dict[str, Part]:
    """By name, the parts of these factors of one of a design's formulas."""
    data, spec, found = recipe.read(design.arguments.data), recipe.spec, dict[str, Part]()
    for factor in dict.fromkeys(factors):
        if is_lagged(code := syntax.code_of(factor)):  # a regressor that holds one stays whole
            continue
        columns = frozenset(columns_in([code]) & set(data))
        is_level = is_categorical(spec, factor)
        for has_baseline in (True, False) if is_level else (False,):
            alone = ModelSpec(
                formula=SimpleFormula([*syntax.parse("1")[:has_baseline], Term([factor])]),
                output="numpy",
                na_action="ignore",
                transform_state=recipe.state | spec.transform_state,
                encoder_state={k: v for k, v in spec.encoder_state.items() if k == factor.expr},
            )
            own = replace(recipe, spec=alone, absorbs_level=has_baseline, omitted=frozenset())
            X, alone = regressors(own, data, len(design.rows))
            encoding = Encoding(own := replace(own, spec=alone), data, X)
            for position, name in enumerate(column_names(own)[0]):
                found.setdefault(name, Part(name, code, columns, is_level, encoding, position))
    return found


def switched(level: Part, parts: Iterable[Part]) -> dict[str, float]:
    """How a factor's parts change from its baseline to this level."""
    baseline = np.flatnonzero(~level.encoding.X.any(axis=1))
    if not (len(baseline) and level.is_binary):  # as under other contrasts
        return {level.name: 1.0}
    own = level.values.argmax()
    changes = {p.name: p.values[own] - p.values[baseline[0]] for p in parts if p.code == level.code}
    return {name: change for name, change in changes.items() if change}
