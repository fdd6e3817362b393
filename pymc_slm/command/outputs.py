"""What `--out` saves."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd
import pymc as pm
import xarray as xr

from pymc_slm.analysis import residuals
from pymc_slm.command.maps import Map
from pymc_slm.formula import design_of
from pymc_slm.plots import plot_impacts, plot_map, plot_marginals
from pymc_slm.reports import regression_table
from pymc_slm.results import quantities, save
from pymc_slm.results.estimates import Estimated, as_result

_MOST_PANELS, _MOST_TERMS = 60, 20
_FIGURES = ("marginals", "impacts", "residuals")


def save_all(fit: xr.DataTree | Estimated, model: pm.Model, map: Map, folder: Path) -> list[str]:
    """The names of the files written."""
    result, design = as_result(fit), design_of(model)
    save(result, folder / "result.nc")
    table = regression_table({design.kind.upper(): result})
    writers: dict[str, Callable[[Path], object]] = {
        "xlsx": table.to_excel,
        "tex": table.to_latex,
        "html": table.to_html,
        "md": table.to_markdown,
    }
    for suffix, write in writers.items():
        write(folder / f"table.{suffix}")

    rows = [row for part in quantities(result) if part.group == "posterior" for row in part.labels]
    figures = {"marginals": plot_marginals(result, rows[-_MOST_PANELS:])}
    if "impacts" in result.children:
        terms = result.children["impacts"].variables["term"].values.tolist()
        figures["impacts"] = plot_impacts(result, terms[:_MOST_TERMS])
    if map.shapes is not None and not (map.shapes.geom_type == "Point").any():
        ids, area = design.rows.map
        own = pd.Series(residuals(fit, model)["mean"].to_numpy(), name="residual")
        by_area = own.groupby(ids[area[design.response.known]].to_numpy()).mean()
        figures["residuals"] = plot_map(by_area, map.shapes, id=map.W.ids)
    for name in _FIGURES:
        if name in figures:
            figures[name].savefig(folder / f"{name}.png", dpi=150)
        else:  # that of an earlier model would pass for this one's
            (folder / f"{name}.png").unlink(missing_ok=True)
    return ["result.nc", *(f"table.{s}" for s in writers), *(f"{name}.png" for name in figures)]
