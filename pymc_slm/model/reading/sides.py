"""The formulas beside the main one: `zero=` and `variance=`."""

import copy
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pymc_slm.common import show
from pymc_slm.model.columns.cleaning import Column
from pymc_slm.model.design.design import Design
from pymc_slm.model.design.predictor import Predictor
from pymc_slm.model.design.specification import Specification
from pymc_slm.model.families import FAMILIES
from pymc_slm.model.families.response import Side, rows_of
from pymc_slm.model.formula.expressions import Context
from pymc_slm.model.formula.recipe import Recipe, column_names, read_formula, regressors
from pymc_slm.model.terms import TERMS, Linear, Rows


def with_sides(recipe: Recipe, arguments: Specification, context: Context) -> Recipe:
    """The recipe with those of its side formulas, whose columns it then reads too."""
    sides, columns, borrowed = {}, dict(recipe.columns), dict(recipe.context)
    if FAMILIES[arguments.family].repeats_formula and arguments.zero is None:
        sides["zero"] = replace(recipe, offsets=(), spec=copy.deepcopy(recipe.spec))
    for name, text in arguments.side_formulas.items():
        formula, is_centred = f"{recipe.response} {text}", name == "variance"
        sides[name] = read_formula(formula, False, arguments.data, context, (), (), is_centred)
    maps = dict(recipe.maps)
    for name, side in sides.items():
        _check_terms(name, side, arguments)
        columns |= {key: own and columns.get(key, True) for key, own in side.columns.items()}
        borrowed, maps = borrowed | dict(side.context), maps | dict(side.maps)
        sides[name] = replace(
            side,
            effects=tuple(call._replace(suffix=f"_{name}") for call in side.effects),
            products=tuple(cross._replace(suffix=f"_{name}") for cross in side.products),
        )
    return replace(recipe, sides=sides, columns=columns, context=borrowed, maps=maps)


def _check_terms(name: str, side: Recipe, arguments: Specification) -> None:
    text = getattr(arguments, name)
    where = (
        f"{name}={text!r}" if text else f"{name}=, which repeats the formula unless it is given,"
    )
    is_fixed = any(TERMS[call.function].absorbs_level for call in side.effects)
    if side.offsets or side.errors or side.events or is_fixed:
        raise ValueError(f"{where} cannot hold an offset, me(), since() or fe(). Leave that out.")
    if not (side.effects or side.products):
        return
    if name != "zero" or not FAMILIES[arguments.family].can_factorise:
        others = " Random terms are for the zeros of 'hurdle_poisson' and the delta families."
        raise ValueError(
            f"{where} may hold only ordinary terms: no field or group effect. For a smooth there, "
            f"write bs(x, df=4).{others * (name == 'zero')}"
        )
    if arguments.censoring is not None:
        raise ValueError(
            f"censoring= does not go with the random terms of {where}, since a range may hold "
            "both zero and other counts. Give the zeros ordinary terms only."
        )


def read_sides(
    recipe: Recipe, columns: Mapping[str, Column], rows: Rows, fitted: Design | None
) -> tuple[dict[str, Predictor], dict[str, Side]]:
    """The predictor of each side formula, and its columns as the family takes them."""
    predictors, sides = {}, {}
    for name, own in recipe.sides.items():
        X, spec = regressors(own, columns, len(rows))
        linear = Linear.of(X, *column_names(own := replace(own, spec=spec)), (), rows)
        if (bad := ~np.isfinite(X).all(axis=1)).any():
            raise ValueError(f"The terms of {name}= are not finite in {rows_of(rows.ids, bad)}.")
        if fitted is None:
            _check_rank(name, X, linear.names, own.absorbs_level)
        predictors[name] = Predictor(own, linear, ())
        # Without an intercept, the level is that of the fitted rows' mean.
        centre = (predictors if fitted is None else fitted.sides)[name].linear.X.mean(axis=0)
        sides[name] = Side(X - centre * own.absorbs_level, linear.names, np.arange(len(X)))
    return predictors, sides


def _check_rank(name: str, X: np.ndarray, names: tuple[str, ...], has_level: bool) -> None:
    if not names:
        raise ValueError(f"{name}= has no term. Leave it out, or write it as '~ x'.")
    Z = np.column_stack([np.ones((len(X), int(has_level))), X])
    if np.linalg.matrix_rank(Z / (np.linalg.norm(Z, axis=0) + 1e-300), 1e-10) < Z.shape[1]:
        raise ValueError(
            f"The columns of {name}= ({show(names, 8)}) are constant or collinear. Remove one."
        )
