"""What checks of spatial correlation share: residuals beside replicates, and the rows' places."""

from collections.abc import Iterator, Sequence

import numpy as np
import pymc as pm

from pymc_slm.analysis.joint import Joint
from pymc_slm.analysis.summaries.grouping import groups_of
from pymc_slm.analysis.summaries.statistics import MOST_HELD, completed
from pymc_slm.common import PerRow, Table, show
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.model.building.patterns import find_cells
from pymc_slm.model.building.places import matern_terms, places_of
from pymc_slm.model.design import design_of
from pymc_slm.numerics.mesh import Plane
from pymc_slm.numerics.mesh.coordinates import read_points

# The fewest and the most draws that are made anew. The most leave an error of 0.016 in p.
_REDRAWN = 200, 1000


def with_draws(joint: Joint, model: pm.Model, draws: int | None, rng: np.random.Generator) -> Joint:
    if not (width := joint.lacking()):
        return joint
    usual = int(np.clip(MOST_HELD // width, *_REDRAWN))
    with single_threaded_blas():
        return completed(joint, model, usual if draws is None else draws, rng)


def checked_rows(joint: Joint) -> np.ndarray:
    response = joint.design.response
    return np.flatnonzero(response.known | response.limited | joint.imputes)


def residual_pairs(
    joint: Joint, rows: np.ndarray, draws: np.ndarray, rng: np.random.Generator
) -> Iterator[list[np.ndarray]]:
    """A few draws at a time, the standardised residuals of the data and of their replicates."""
    response = joint.design.response.take(rows)
    for block in joint.blocks(draws):
        if joint.design.sees_field:
            seen = (joint.innovations(block) / joint.noise[0].residual_sd(block))[:, rows]
            yield [seen, rng.standard_normal(seen.shape)]
            continue
        outcome = joint.outcome(block, response, joint.eta(block, rows))
        both = joint.completed_y(block, rows, rng), outcome.draw(rng)
        yield [outcome.standardised(y) for y in both]


def has_places(model: pm.Model) -> bool:
    return bool(matern_terms(design_of(model))) or find_cells(model) is not None


def checked_places(
    model: pm.Model, coords: Sequence[str] | Table, by: str | Sequence[str] | PerRow
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place, in coordinates where distances are straight, and its group."""
    design = design_of(model)
    table = design.arguments.data
    if coords is None and not has_places(model):
        raise ValueError("This model's rows have no places. Name them, as in coords=('x', 'y').")
    if coords is None:
        plane, points = places_of(model)
    else:
        names = [coords] if isinstance(coords, str) else coords
        if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
            if lacking := [name for name in names if name not in table]:
                raise ValueError(
                    f"The model's table has no column {lacking[0]!r}, but "
                    f"{show(table.columns, 12)}. A saved model keeps only the columns that it "
                    "uses: pass the places themselves."
                )
            coords = table[names[0]] if len(names) == 1 else table[list(names)]
        given, labels, crs = read_points(coords, "coords")
        if hasattr(coords, "index") and not callable(coords.index) and labels.is_unique:
            order = labels.get_indexer(table.index)
            given = given[order] if (order >= 0).all() else given
        if len(given) != len(table):
            raise ValueError(f"coords has {len(given)} rows, and the model has {len(table)}.")
        named = [str(name) for name in getattr(coords, "columns", ())]
        plane = Plane.around(given, crs) if crs else Plane.of_bare(given, named)
        points = plane.flat(given)
    return plane.space(points), np.zeros(len(table)) if by is None else groups_of(table, by)[0]
