"""The formulas beside the main one: `zero=` and `variance=`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pymc_slm.common import show
from pymc_slm.model.columns.cleaning import Column
from pymc_slm.model.design.design import Design
from pymc_slm.model.design.predictor import Predictor
from pymc_slm.model.design.specification import Specification
from pymc_slm.model.families.response import Side, rows_of
from pymc_slm.model.formula.expressions import Context
from pymc_slm.model.formula.recipe import Recipe, column_names, read_formula, regressors
from pymc_slm.model.terms import Linear, Rows


def with_sides(recipe: Recipe, arguments: Specification, context: Context) -> Recipe:
    """The recipe with those of its side formulas, whose columns it then reads too."""
    sides, columns, borrowed = {}, dict(recipe.columns), dict(recipe.context)
    for name, text in arguments.side_formulas.items():
        formula = f"{recipe.response} {text}"
        side = read_formula(formula, False, arguments.data, context, (), (), name == "variance")
        if side.effects or side.products or side.offsets or side.errors:
            raise ValueError(
                f"{name}={text!r} may hold only ordinary terms: no field, group effect, offset or "
                "me(). For a smooth there, write bs(x, df=4)."
            )
        columns |= {key: own and columns.get(key, True) for key, own in side.columns.items()}
        sides[name], borrowed = side, borrowed | dict(side.context)
    return replace(recipe, sides=sides, columns=columns, context=borrowed)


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
        sides[name] = Side(X - centre * own.absorbs_level, linear.names)
    return predictors, sides


def _check_rank(name: str, X: np.ndarray, names: tuple[str, ...], has_level: bool) -> None:
    if not names:
        raise ValueError(f"{name}= has no term. Leave it out, or write it as '~ x'.")
    Z = np.column_stack([np.ones((len(X), int(has_level))), X])
    if np.linalg.matrix_rank(Z / (np.linalg.norm(Z, axis=0) + 1e-300), 1e-10) < Z.shape[1]:
        raise ValueError(
            f"The columns of {name}= ({show(names, 8)}) are constant or collinear. Remove one."
        )
