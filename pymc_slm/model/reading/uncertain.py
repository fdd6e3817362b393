"""`me(x, sd)` and `missing="impute"`: which columns of a design are uncertain, and how much."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
from scipy import sparse

from pymc_slm.common import warn
from pymc_slm.model.columns.cleaning import Column, as_numbers
from pymc_slm.model.design.covariates import columns_in, offset_codes
from pymc_slm.model.design.design import Design, design_of
from pymc_slm.model.design.hyperparameters import add_hyperparameters
from pymc_slm.model.design.user_priors import read_priors
from pymc_slm.model.families.response import rows_of
from pymc_slm.model.formula import syntax
from pymc_slm.model.formula.expressions import evaluate
from pymc_slm.model.formula.recipe import Recipe, regressors, term_name
from pymc_slm.model.terms import FreeRows
from pymc_slm.model.terms.uncertain import Measured, TrueCovariates

# Beyond this share of what the other covariates leave of its variance, little of x is signal.
_LARGEST_ERROR_SHARE = 0.7


def with_stand_ins(recipe: Recipe, columns: Mapping[str, Column], is_fitted: bool) -> Recipe:
    """The recipe with a number for the gaps of each numeric column that can have them imputed."""
    if is_fitted:  # a new table may have gaps only where there is a model to fill them
        return recipe
    by_term = _columns_by_term(recipe)
    used = set().union(*by_term.values())
    modelled = columns_in(recipe.errors.values()) - used
    modelled |= {name for term in recipe.errors for name in by_term[term]}
    gaps = {
        name: values[~np.isnan(values)]
        for name, values in columns.items()
        if name in used | modelled and not recipe.columns[name] and isinstance(values, np.ndarray)
    }
    gaps = {
        name: seen
        for name, seen in gaps.items()
        if len(seen) and (name in modelled or len(seen) < len(columns[name]))
    }
    return replace(recipe, stand_ins={name: float(np.median(seen)) for name, seen in gaps.items()})


def learn_transforms(recipe: Recipe, raw: Mapping[str, Column], rows: int) -> Recipe:
    """center(x) and scale(x) take their constants from gaps that are spread as x itself is."""
    spread = dict(raw)
    for name in recipe.stand_ins:
        spread[name], gap = raw[name].copy(), np.isnan(raw[name])
        spread[name][gap] = np.nanquantile(raw[name], (np.arange(gap.sum()) + 0.5) / gap.sum())
    return replace(recipe, spec=regressors(recipe, spread, rows)[1])


def _columns_by_term(recipe: Recipe) -> dict[str, set[str]]:
    return {
        term_name(term): columns_in(map(syntax.code_of, term.factors)) & set(recipe.columns)
        for term in recipe.spec.formula
    }


def with_true_covariates(design: Design, fitted: Design | None) -> Design:
    recipe, table = design.recipe, design.arguments.data
    if not (recipe.errors or recipe.stand_ins):
        return design
    raw, linear, found = recipe.raw(table), design.linear, {}
    for term, names in _columns_by_term(recipe).items():
        if term in recipe.errors or names & set(recipe.stand_ins):
            if fitted is None:
                _check_alone(design, term, names)
            gap = np.any([pd.isna(raw[name]) for name in names], axis=0)
            found[linear.factors.index(term)] = np.where(gap, np.inf, _sd(design, term, raw, gap))
    groups = (
        None if design.fixed_effects is None else sparse.csr_array(design.fixed_effects.projector)
    )
    if fitted is not None:
        return _for_new_table(design, fitted, found, groups)
    covariates = tuple(Measured.of(j, linear, sd) for j, sd in found.items() if sd.any())
    if not covariates:
        return design
    typed = [linear.factors[each.column] for each in covariates]
    text = " + ".join(f"me({name}, {recipe.errors.get(name, 'missing')})" for name in typed)
    true = TrueCovariates(text, covariates, linear, design.rows, groups)
    _check_term(design, true)
    apart = tuple(j for each in covariates for j in true.coefficients(each))
    return replace(design, linear=replace(linear, apart=apart), effects=(*design.effects, true))


def _for_new_table(
    design: Design, fitted: Design, sds: dict[int, np.ndarray], groups: sparse.csr_array | None
) -> Design:
    old, rows = fitted.true_covariates, design.rows
    known = [] if old is None else [each.column for each in old.covariates]
    for column in (j for j, sd in sds.items() if sd.any() and j not in known):
        raise ValueError(
            f"{design.linear.names[column]} was exact in every fitted row, so there is no model of "
            "its true values. Give the new table exact values too."
        )
    if old is None:
        return design
    places = rows.places_of(fitted.rows, rows.areas_of(fitted.rows))
    if isinstance(rows, FreeRows) and places is not None:
        # Labels alone would take any table of the same length for the fitted one.
        before, after = fitted.arguments.data, design.arguments.data.iloc[places]
        names = [name for name in fitted.recipe.response_columns if name in before]
        if not all(name in after and after[name].equals(before[name]) for name in names):
            places = None
    covariates = tuple(each._replace(sd=sds[each.column]) for each in old.covariates)
    term = TrueCovariates(old.text, covariates, design.linear, rows, groups, old, places)
    return replace(design, effects=(*design.effects, term))


def _sd(design: Design, term: str, raw: Mapping[str, Column], gap: np.ndarray) -> np.ndarray:
    recipe, table = design.recipe, design.arguments.data
    if (code := recipe.errors.get(term)) is None:
        return np.zeros(len(table))
    sd = as_numbers(
        evaluate(code, raw, recipe.context, recipe.state, len(table)).array, table, code
    )
    if (bad := ~gap & ~((sd >= 0) & (sd < np.inf))).any():
        raise ValueError(
            f"The sd {code} of me({term}, {code}) is negative, infinite or missing in "
            f"{rows_of(table.index, bad)}. Give 0 where {term} is exact."
        )
    return sd


def _check_alone(design: Design, term: str, names: set[str]) -> None:
    """The model is linear in a true covariate only if that makes one column and nothing else."""
    recipe = design.recipe
    uncertain = names if term in recipe.errors else names & set(recipe.stand_ins)
    others = [t for t, own in _columns_by_term(recipe).items() if t != term and own & uncertain]
    others += [
        effect.text
        for effect in design.effects
        if any(columns_in(codes) & uncertain for codes in effect.codes.values())
    ]
    others += [f"{name}=" for name, side in recipe.sides.items() if uncertain & set(side.columns)]
    others += ["the offset"] * bool(columns_in(offset_codes(design)) & uncertain)
    (own,) = (each for each in recipe.spec.formula if term_name(each) == term)
    is_factor = "categories" in recipe.spec.encoder_state.get(own.factors[0].expr, (None, {}))[1]
    if others or is_factor or len(own.factors) > 1 or design.linear.factors.count(term) != 1:
        where = f"it is in {others[0]} too" if others else f"{term} is not one"
        remedy = "Remove me()" if term in recipe.errors else "Fill it in, or pass missing='drop'"
        raise ValueError(
            f"{', '.join(sorted(uncertain))} is uncertain, so it must enter as one plain numeric "
            f"term, but {where}. {remedy}."
        )


def _check_term(design: Design, term: TrueCovariates) -> None:
    if design.dynamic is not None:
        raise ValueError(
            "me() and missing='impute' do not go with dynamic=, since the true covariate would "
            "depend on the lagged response."
        )
    for each in term.covariates:
        name, seen = design.linear.names[each.column], each.sd < np.inf
        x, Z = term.scaled(each)[seen] if each.spread else None, term.exact_columns[seen]
        if x is None or len(x) <= Z.shape[1] + 1:
            raise ValueError(f"{name} is constant, or known in too few rows, to be modelled.")
        if len(np.unique(x)) == 2 and each.sd[seen].any():
            raise ValueError(
                f"{name} has only two values, which normal errors cannot give: me() does not "
                "model misclassification. Write it as an ordinary term."
            )
        if len(np.unique(x)) == 2:
            warn(f"{name} has only two values, but its missing ones are modelled as normal.")
        if seen.all() and design.fixed_effects is not None:
            x, Z = design.within(x[:, None])[:, 0], design.within(Z)
        left = (x - Z @ np.linalg.lstsq(Z, x)[0]).var() * each.spread**2
        if np.median(each.sd[seen]) ** 2 > _LARGEST_ERROR_SHARE * left:
            warn(
                f"The errors of {name} are nearly as large as, or larger than, all the variation "
                "that the other terms leave in it, so its coefficient rests on the prior. Check "
                "that they are sds: a 90% margin of error is 1.645 of those."
            )


def covariates_alone(model: pm.Model) -> pm.Model | None:
    """The part of a formula model that describes its uncertain covariates, if it has any."""
    design = design_of(model)
    if (term := design.true_covariates) is None:
        return None
    names = [each.name for each in term.parameters(design.family, design.response)]
    with pm.Model(coords={dim: model.coords[dim] for dim in term.coords}, model=None) as alone:
        term.add_covariates(add_hyperparameters(design, read_priors(design), names))
    return alone
