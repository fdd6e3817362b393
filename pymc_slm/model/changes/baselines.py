"""Two tables that are compared draw by draw."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_slm.model.columns.codes import Coded
from pymc_slm.model.design.design import Design
from pymc_slm.model.reading.steps import source_of
from pymc_slm.model.terms import FreeRows, Random


def on_same_levels(fitted: Design, first: Design, second: Design) -> list[Design]:
    """Each random term gets the new levels of both, so that it is one curve or field in both."""
    if not first.rows.index.equals(second.rows.index):
        raise ValueError(
            "baseline must have the rows of data, with the same index or ids and in the same "
            "order. Make one from the other, as in data.assign(x=0)."
        )
    n, sources = (
        len(first.rows),
        [source_of(d.recipe, d.arguments, d.rows) for d in (first, second)],
    )

    def values(code: str) -> pd.Series:
        both = pd.concat(own := [source.values(code) for source in sources], ignore_index=True)
        return Coded.of(both.to_numpy(), own[0].labels) if isinstance(own[0], Coded) else both

    stacked = sources[0]._replace(values=values, rows=FreeRows.on(np.tile(first.rows.ids, 2)))
    shared = {t.text: t.for_rows(stacked) for t in fitted.effects if isinstance(t, Random)}

    def part(design: Design, rows: slice) -> Design:
        own = (shared[t.text].at(rows) if t.text in shared else t for t in design.effects)
        return replace(design, effects=tuple(own))

    return [part(first, slice(n)), part(second, slice(n, None))]
