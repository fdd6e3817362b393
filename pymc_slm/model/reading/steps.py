"""From a table to a design, with the rules for missing values."""

import copy
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_slm.common import PerRow
from pymc_slm.model.columns.cleaning import Column, as_numbers
from pymc_slm.model.columns.codes import Coded
from pymc_slm.model.design.design import Design
from pymc_slm.model.design.specification import Specification
from pymc_slm.model.families import FAMILIES, Family, Response
from pymc_slm.model.families.response import PER_ROW, rows_of
from pymc_slm.model.families.surveyed import Surveyed, with_known_sd
from pymc_slm.model.formula import syntax
from pymc_slm.model.formula.between import NAME as BETWEEN
from pymc_slm.model.formula.between import Between
from pymc_slm.model.formula.comparisons import names_needed
from pymc_slm.model.formula.expressions import (
    evaluate,
    read_columns,
    resolve,
    take,
    undefined_in_comparisons,
)
from pymc_slm.model.formula.recipe import Recipe, column_names, compact_regressors, regressors
from pymc_slm.model.reading import absent, dynamics, exposures, lags
from pymc_slm.model.reading.areas import map_of, on_map_of_terms, place_rows
from pymc_slm.model.reading.events import with_cells
from pymc_slm.model.reading.follow_up import with_follow_up
from pymc_slm.model.reading.histories import Histories
from pymc_slm.model.reading.meshes import Meshes
from pymc_slm.model.reading.origins import with_needed_lags
from pymc_slm.model.reading.panels import Panel
from pymc_slm.model.reading.responses import read_response, refuse_infinite, values_of
from pymc_slm.model.reading.shifts import unread, with_shifts
from pymc_slm.model.reading.sides import read_sides
from pymc_slm.model.reading.uncertain import learn_transforms, with_stand_ins, with_true_covariates
from pymc_slm.model.reading.variances import with_variance
from pymc_slm.model.terms import (
    KINDS,
    TERMS,
    Areal,
    Dynamic,
    Effect,
    FreeRows,
    Linear,
    PanelRows,
    Product,
    Rows,
    Source,
    Term,
)
from pymc_slm.model.terms.dynamic import LAGS
from pymc_slm.model.terms.flows import field_on
from pymc_slm.model.terms.linear import dense_columns
from pymc_slm.weights.pairs import Pairs


def read_design(recipe: Recipe, arguments: Specification, fitted: Design | None = None) -> Design:
    """The design of these arguments. With a `fitted` one, the same terms on new rows."""
    given, panel = arguments, Panel(arguments) if arguments.is_panel else None
    wanted = np.ones(len(arguments.data), dtype=bool)
    if panel is None and arguments.time is not None:
        histories = Histories(arguments, None if fitted is None else fitted.given)
        arguments, wanted = with_shifts(recipe, arguments, histories, fitted)
    if panel is not None:
        arguments, wanted = with_shifts(recipe, arguments, panel, fitted)
        blank = {event.name: -1.0 for event in recipe.events.values()}  # until the rows are known
        arguments = arguments.but(data=arguments.data.assign(**blank)) if blank else arguments
    table = arguments.data
    recipe = replace(recipe, state=copy.deepcopy(recipe.state))
    if arguments.missing == "impute":
        raw = recipe.raw(table)
        recipe = with_stand_ins(recipe, raw, fitted is not None)
    columns = recipe.read(table)
    per_row = {
        name: _numbers(value, name, table, recipe)
        for name in PER_ROW
        if (value := getattr(arguments, name)) is not None
    }
    limits = [
        _numbers(np.nan if limit is None else limit, "censoring", table, recipe)
        for limit in arguments.censoring or ()
    ]
    idle = unread(recipe)
    inputs = {
        f"column {name!r}": own for name, own in columns.items() if name not in idle
    } | per_row
    remedy = _remedy_for_gaps(arguments, is_new=fitted is not None)
    if panel is None:
        keep = wanted & _complete_rows(inputs, table, wanted, remedy)
        rows = place_rows(arguments, keep)
    else:
        if arguments.dynamic and fitted is not None:
            wanted &= dynamics.continued(panel, fitted)
        elif arguments.dynamic:
            # An offset stands outside the lags in time, as it does outside that in space.
            y = values_of(recipe, table, fitted) - per_row.get("offset", 0.0)
            y -= sum(_numbers(code, "offset", table, recipe) for code in recipe.offsets)
            wanted &= dynamics.modelled(panel, y)
        keep = wanted & _complete_rows(inputs, table, wanted, remedy)
        rows = panel.rows(keep)
        if recipe.events:
            recipe, arguments = with_cells(recipe, arguments, panel, keep)
            columns = recipe.read(arguments.data)
        if arguments.dynamic:
            dynamics.check_dynamic(arguments, rows, fitted)
    if fitted is not None:
        absent.check_same_absent(fitted, rows)
    recipe = lags.on_rows(recipe, arguments, rows)
    if rows.n_absent or not keep.all():
        order, columns = np.flatnonzero(keep)[absent.lenders(rows)], take(columns, keep)
        per_row, limits = take(per_row, order), [limit[order] for limit in limits]
        arguments = _for_kept_rows(arguments, order, rows, per_row, limits)
    if rows.n_absent and isinstance(rows, PanelRows):
        # Transforms learn from the table's own rows.
        present, spec = regressors(recipe, columns, rows.n_present)
        recipe = replace(recipe, spec=spec)
        arguments = absent.with_stand_in_rows(arguments, rows, fitted)
        columns = recipe.read(arguments.data)
    table = arguments.data

    n, labels = len(table), table.index
    source = source_of(recipe, arguments, rows, columns)
    for code in recipe.offsets:
        offset = as_numbers(source.values(code).array, table, code)
        per_row["offset"] = per_row.get("offset", 0) + offset
    if recipe.stand_ins and fitted is None and keep.all() and not rows.n_absent:
        recipe = learn_transforms(recipe, raw, n)
    X, spec = compact_regressors(recipe, columns, n)
    if rows.n_absent:  # a term of the period may be undefined at a stand-in
        X = dense_columns(X)
        X = np.where(rows.absent[:, None] & np.isfinite(X), X, present[absent.lenders(rows)])
    recipe = replace(recipe, spec=spec)
    names, factors = column_names(recipe)
    kind, family = KINDS[arguments.kind], FAMILIES[arguments.family]
    per_row = exposures.with_finite_offset(per_row, family)
    with np.errstate(all="ignore"):
        suspects = np.flatnonzero(~np.isfinite(X.sum(axis=0)))
    faulty = [(names[j], dense_columns(X[:, [j]])[:, 0]) for j in suspects[:5]]
    refuse_infinite([*faulty, *per_row.items()], labels)
    check_per_row(per_row, labels)
    recipe.check_comparisons(columns, labels, ~rows.absent)
    event = None if arguments.event is None else _numbers(arguments.event, "event", table, recipe)
    sides, side_columns = read_sides(recipe, columns, rows, fitted)
    recipe = replace(recipe, sides={name: side.recipe for name, side in sides.items()})
    response = Response(recipe.response_name, labels, np.full(n, np.nan))
    if arguments.aggregate is None:
        response = read_response(recipe, table, family, limits, event, fitted)
    response = replace(response, **per_row, **side_columns)  # type: ignore[arg-type]
    response = absent.without_lent_responses(response, rows)
    response = exposures.unobserved_without_exposure(response, family)
    if arguments.known_sd is not None:
        sd = _numbers(arguments.known_sd, "known_sd", table, recipe)
        family, response = Surveyed(), with_known_sd(response, sd)
    if "entry" in family.takes:
        entry = (
            None if arguments.entry is None else _numbers(arguments.entry, "entry", table, recipe)
        )
        response = with_follow_up(response, arguments, entry, X, fitted)

    lagged = tuple(j for j, factor in enumerate(factors) if factor in recipe.lagged)
    noise = field_on(rows, kind.field)(rows, response.case_weights)
    if not noise.is_row_noise:
        family = family.over_smooth_field
    is_seen = family.sees_field and noise.is_row_noise and arguments.aggregate is None
    if not (arguments.latent_noise or is_seen):
        noise = Areal(rows)
    family, noise = with_variance(arguments, family, noise, response)
    linear = replace(
        Linear.of(X, names, factors, lagged, rows), controls=_controls(recipe, names, factors)
    )
    if fitted is not None:
        effects = [
            term.for_rows(source) for term in fitted.effects if term is not fitted.true_covariates
        ]
        of_zeros = [term.for_rows(source) for term in fitted.zero_effects]
    else:
        source = source._replace(field_of=Meshes(recipe, source, table, X, family, response))
        # Absent rows have no say in what the effects absorb.
        weights = response.case_weights
        if rows.n_absent:
            weights = ~rows.absent * (1.0 if weights is None else weights)
        own = replace(response, case_weights=weights)
        effects = _effects(recipe, source, FAMILIES[arguments.family], own)
        zero = recipe.sides.get("zero")
        of_zeros = [] if zero is None else _effects(zero, source, family, own, effects)
        effects += absent.spillover_terms(arguments, rows)
        if arguments.dynamic and panel is not None and isinstance(rows, PanelRows):
            before = dynamics.earlier_response(panel, rows, y)
            effects.insert(0, Dynamic.of(LAGS[arguments.dynamic], rows, before))
    if of_zeros:
        sides["zero"] = replace(sides["zero"], effects=tuple(of_zeros))
    if (placed := on_map_of_terms(rows, effects + of_zeros)) is not rows:
        rows, noise = placed, Areal(placed)
    design = Design(
        recipe, linear, tuple(effects), rows, response, family, noise, sides, arguments, given
    )
    return with_true_covariates(with_needed_lags(design, fitted), fitted)


def _controls(recipe: Recipe, names: tuple[str, ...], factors: tuple[str, ...]) -> tuple[str, ...]:
    """See `Linear`."""
    found = []
    if isinstance(recipe.context.get(BETWEEN), Between):
        found += [n for n in names if re.search(rf"\b{BETWEEN}\(", n) and ":" not in n]
    for text, event in recipe.events.items():
        assert event.cells is not None
        found += np.array(names)[np.array(factors) == text][~event.cells.is_reported].tolist()
    return tuple(found)


def source_of(
    recipe: Recipe, arguments: Specification, rows: Rows, columns: dict[str, Column] | None = None
) -> Source:
    own = recipe.read(arguments.data) if columns is None else columns
    return Source(
        lambda code: evaluate(code, own, recipe.context, recipe.state, len(rows)),
        rows,
        lambda call: map_of(call, recipe.maps, arguments),
    )


def stacked_source(designs: Sequence[Design]) -> Source:
    """Their tables end to end, on the maps of the first."""
    sources = [source_of(own.recipe, own.arguments, own.rows) for own in designs]

    def values(code: str) -> pd.Series:
        whole = pd.concat(own := [source.values(code) for source in sources], ignore_index=True)
        return Coded.of(whole.to_numpy(), own[0].labels) if isinstance(own[0], Coded) else whole

    labels = np.concatenate([own.rows.ids.astype(object) for own in designs])
    return sources[0]._replace(values=values, rows=FreeRows.on(labels))


def _effects(
    recipe: Recipe, source: Source, family: Family, response: Response, others: Sequence[Term] = ()
) -> list[Term]:
    by_class: dict[type[Effect], list] = {}
    for call in recipe.effects:
        kind = TERMS[call.function]
        by_class.setdefault(kind, []).append(kind.read(call, source))
    terms = [term for kind, own in by_class.items() for term in kind.joined(own, family, response)]
    for cross in recipe.products:
        factors = [TERMS[call.function].read(call, source) for call in cross.calls]
        taken = {dim: labels for t in (*others, *terms) for dim, labels in t.coords.items()}
        terms.append(Product.read(cross, factors, source, taken))
    return terms


def _numbers(value: PerRow, name: str, table: pd.DataFrame, recipe: Recipe) -> np.ndarray:
    """A per-row argument: a column's name, an expression, an array or one number."""
    if isinstance(value, str):
        code = f"`{value}`" if value in table.columns else syntax.translate(value, table.columns)
        used, borrowed = resolve([code], table, lags.as_given(recipe.context))
        columns = read_columns(table, used)
        values = evaluate(code, columns, borrowed, recipe.state, len(table)).array
        gaps = [pd.isna(columns[own]) for own in names_needed(code) & set(columns)]
        complete = ~np.any([pd.isna(own) for own in columns.values()], axis=0)
        gaps.append(complete & undefined_in_comparisons(code, columns, borrowed, len(table)))
        return np.where(np.any(gaps, axis=0), np.nan, as_numbers(values, table, name))
    return as_numbers(value, table, name)


def _remedy_for_gaps(arguments: Specification, is_new: bool) -> str | None:
    """What to do with rows that lack a value. None if they are to be dropped."""
    if arguments.aggregate is not None and not is_new:
        return "take out their regions, with all of their cells"
    if arguments.missing == "drop":
        return None
    if isinstance(arguments.W, Pairs) and not is_new:
        return "leave those pairs out"
    return "take those rows out. In build_model, " * is_new + (
        "pass missing='drop' to leave those rows out, and in a cross-section their areas. "
        "missing='impute' models numeric covariates that had gaps when fitting"
    )


def _complete_rows(
    inputs: dict[str, Column], table: pd.DataFrame, wanted: np.ndarray, remedy: str | None
) -> np.ndarray:
    gaps = {name: gap for name, own in inputs.items() if (gap := pd.isna(own) & wanted).any()}
    if not gaps:
        return np.ones(len(table), dtype=bool)
    keep = ~np.any(list(gaps.values()), axis=0)
    if remedy or not keep.any():
        where = "; ".join(f"{name} in {rows_of(table.index, gap)}" for name, gap in gaps.items())
        raise ValueError(
            f"Values are missing: {where}. Fill them in, or "
            f"{remedy if keep.any() else 'use other columns: no row is complete'}."
        )
    return keep


def _for_kept_rows(
    arguments: Specification, keep: np.ndarray, rows: Rows, per_row: dict, limits: list
) -> Specification:
    """That of the rows at the positions `keep`, so that sub-models share them."""
    kept = {name: per_row[name] for name in per_row if np.ndim(getattr(arguments, name))}
    if arguments.censoring is not None:
        pairs = zip(arguments.censoring, limits, strict=True)
        kept["censoring"] = tuple(limit if np.ndim(given) else given for given, limit in pairs)
    for name in (
        name for name in ("event", "known_sd", "entry") if np.ndim(getattr(arguments, name))
    ):
        kept[name] = as_numbers(getattr(arguments, name), arguments.data, name)[keep]
    table = arguments.data.iloc[keep]
    if isinstance(rows, PanelRows | FreeRows):  # whose weights need no cutting here
        for name in (name for name in ("id", "area", "time") if np.ndim(getattr(arguments, name))):
            kept[name] = pd.Index(getattr(arguments, name))[keep]
        return arguments.but(data=table, **kept)
    if not isinstance(getattr(arguments, rows.link), str):
        kept[rows.link] = rows.W.ids[rows.area]
    return replace(arguments, data=table, W=rows.W, M=arguments.M and rows.M, **kept)


def check_per_row(per_row: dict[str, np.ndarray], labels: pd.Index) -> None:
    if "case_weights" in per_row and (bad := per_row["case_weights"] <= 0).any():
        raise ValueError(
            f"case_weights must be positive, and are not in {rows_of(labels, bad)}. To ignore a "
            "row's response, set it to NaN."
        )
    if "trials" in per_row:
        trials = per_row["trials"]
        if (bad := (trials < 1) | (trials != np.round(trials))).any():
            raise ValueError(
                f"trials must be whole numbers from 1 up, and are not in {rows_of(labels, bad)}. "
                "For a row with no trials, give 1 and a missing response."
            )
