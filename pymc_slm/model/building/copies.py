"""The same formula model with its Matérn fields in other forms, or a pattern's cells split."""

import warnings
from collections.abc import Mapping
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from pymc_slm.common import SlmWarning
from pymc_slm.model.building.build import build_model
from pymc_slm.model.building.patterns import with_counts
from pymc_slm.model.building.places import matern_terms
from pymc_slm.model.design.design import Design, FormulaModel, RecordedModel
from pymc_slm.model.formula.expressions import CHOSEN_MESHES
from pymc_slm.model.reading.forms import Form, form_of
from pymc_slm.model.reading.meshes import mesh_key
from pymc_slm.numerics.mesh.cells import Cells, Grid

_ORIGINS: WeakKeyDictionary[Design, Design] = WeakKeyDictionary()  # of each copy


def chosen_forms(design: Design) -> dict[str, Form]:
    """By `mesh_key`, those that the user did not make."""
    return {mesh_key(t.call): form_of(t) for t in matern_terms(design) if not t.is_given}


def can_be_copied(model: object) -> bool:
    """Not once variables were added to it by hand."""
    return isinstance(model, RecordedModel) and set(model.named_vars) == model.written


def is_copy(copy: Design, design: Design) -> bool:
    return design in (copy, _ORIGINS.get(copy))


def note_copy(copy: Design, design: Design) -> None:
    _ORIGINS[copy] = _ORIGINS.get(design, design)


def copy_with(model: FormulaModel, forms: Mapping[str, object], parts: int = 1) -> FormulaModel:
    """Forms that are not given are chosen anew. Each side of a cell is cut in so many `parts`."""
    given, cells = model.design.given, model.cells
    if parts > 1 and cells is not None:
        cells, table = _split(cells, given.data, parts)
        given = given.but(data=table)
    with warnings.catch_warnings():  # they were heard when it was first built
        warnings.simplefilter("ignore", SlmWarning)
        copy = build_model(**vars(given.but(context={**given.context, CHOSEN_MESHES: forms})))
    copy.cells = cells
    note_copy(copy.design, model.design)
    return copy


def _split(cells: Cells, table: pd.DataFrame, parts: int) -> tuple[Cells, pd.DataFrame]:
    grid = Grid(cells.grid.corner, cells.grid.step / parts)
    smaller = Cells.of(cells.plane, cells.window, grid, cells.events)
    table = table.iloc[cells.holding(smaller.points)].reset_index(drop=True)
    table[table.columns[:2]] = smaller.points
    return smaller, with_counts(table, smaller, np.asarray(cells.events))
