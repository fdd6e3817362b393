"""Where on the map a model's rows are, or those of another table."""

import numpy as np
import pymc as pm

from pymc_slm.common import Table
from pymc_slm.model.building.patterns import find_cells
from pymc_slm.model.columns.cleaning import as_table
from pymc_slm.model.design.covariates import columns_in
from pymc_slm.model.design.design import Design, design_of
from pymc_slm.model.formula.expressions import read_columns
from pymc_slm.model.reading.steps import source_of
from pymc_slm.model.terms import FreeRows, MaternTerm
from pymc_slm.model.terms.matern import coordinates
from pymc_slm.numerics.mesh import Plane


def matern_terms(design: Design) -> list[MaternTerm]:
    """Alone, or as factors of a product."""
    factors = (each for term in design.all_effects for each in term.pieces)
    return [each for each in factors if isinstance(each, MaternTerm)]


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
    return term.mesh.plane, term.mesh.plane.flat(*coordinates(term.call, source))
