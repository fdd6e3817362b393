"""The averages over cohorts that since(start) reports."""

import numpy as np

from pymc_slm.model.design.design import Design


def averages(design: Design) -> dict[str, dict[str, float]]:
    """By the name of each, the weight of each dummy: its share of the rows that are averaged."""
    linear, response, found = design.linear, design.response, {}
    weights = design.row_weights * (response.known | response.limited)
    for text, event in design.recipe.events.items():
        assert event.cells is not None
        own = np.flatnonzero(np.array(linear.factors) == text)[event.cells.is_reported]
        elapsed, sizes = event.cells.elapsed[event.cells.is_reported], (weights @ linear.X)[own]
        groups = {f"{each:.0f}": elapsed == each for each in np.unique(elapsed)}
        for label, among in (groups | {"before": elapsed < 0, "after": elapsed >= 0}).items():
            pairs = zip(own[among], sizes[among] / sizes[among].sum(), strict=True)
            found[f"{event.name}[{label}]"] = {linear.names[j]: float(w) for j, w in pairs}
    return {name: shares for name, shares in found.items() if shares}
