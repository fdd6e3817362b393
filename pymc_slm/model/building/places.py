"""Where on the map a model's rows are, or those of another table."""

from collections.abc import Sequence

import numpy as np
import pymc as pm

from pymc_slm.common import Table
from pymc_slm.model.building.patterns import find_cells
from pymc_slm.model.columns.cleaning import as_table
from pymc_slm.model.design.covariates import columns_in
from pymc_slm.model.design.design import Design, design_of
from pymc_slm.model.formula.expressions import read_columns
from pymc_slm.model.reading.steps import source_of
from pymc_slm.model.terms import FreeRows, MaternTerm, Random, Term
from pymc_slm.model.terms.matern import coordinates
from pymc_slm.numerics.mesh import Plane


def fields_in(effects: Sequence[Term]) -> list[tuple[Random, MaternTerm]]:
    """Each Matérn field after its term, which is itself or a product."""
    terms = (term for term in effects if isinstance(term, Random))
    return [(t, piece) for t in terms for piece in t.pieces if isinstance(piece, MaternTerm)]


def matern_terms(design: Design) -> list[MaternTerm]:
    return [piece for _, piece in fields_in(design.all_effects)]


def first_term(model: pm.Model) -> MaternTerm:
    if not (terms := matern_terms(design_of(model))):
        raise ValueError("This model has no term matern(x, y), so its rows are at no points.")
    return terms[0]


def places_of(model: pm.Model, data: Table = None) -> tuple[Plane, np.ndarray]:
    """The model's plane, and on it each row of `data` or else of the fitted table."""
    design = design_of(model)
    table = design.arguments.data if data is None else as_table(data)
    if (cells := find_cells(model)) is not None and not matern_terms(design):
        names = design.arguments.data.columns[:2]
        return cells.plane, cells.plane.flat(table[names].to_numpy(float))
    names = columns_in((term := first_term(model)).call.arguments)
    columns = read_columns(
        table, {n: own for n, own in design.recipe.columns.items() if n in names}
    )
    rows = FreeRows.on(np.array(table.index.to_flat_index()))
    source = source_of(design.recipe, design.arguments, rows, columns)
    return term.plane, term.plane.flat(*coordinates(term.call, source))
