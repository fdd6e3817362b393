"""What `--out` saves."""

import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd
import pymc as pm
import xarray as xr

from pymc_slm.analysis.joint.carried import model_of
from pymc_slm.analysis.prediction import residuals
from pymc_slm.files.writing import Content, holding_interrupts, write_files
from pymc_slm.fitting.saving import as_file
from pymc_slm.model.design import design_of
from pymc_slm.output.command.labels import row_names
from pymc_slm.output.command.maps import Map
from pymc_slm.output.plots import plot_impacts, plot_map, plot_marginals
from pymc_slm.output.reports import regression_table
from pymc_slm.output.reports.table import RegressionTable
from pymc_slm.results import quantities
from pymc_slm.results.estimates import Estimated, as_result

_MOST_PANELS = 60
_FIGURES = ("marginals", "impacts", "residuals")
type Fits = Sequence[xr.DataTree | Estimated]


@contextmanager
def made(folder: Path | None) -> Iterator[None]:
    """Make the folder before the fit, to fail early, and leave none behind if that fails."""
    new = [] if folder is None else [p for p in (folder, *folder.parents) if not p.exists()]
    try:
        if folder is not None:
            folder.mkdir(parents=True, exist_ok=True)
        yield
    except BaseException:
        for path in new:
            with suppress(OSError):
                path.rmdir()
        raise


def save_all(fits: Fits, map: Map, folder: Path, labels: Mapping[str, str]) -> list[str]:
    """Write all the files or none, and give their names. `labels` are those of the columns."""
    with holding_interrupts():
        contents: dict[str, Content | None] = {"result.nc": None, **_documents(fits, labels)}
        if len(fits) == 1:
            contents |= _figures(as_result(fits[0]), model_of(fits[0]), map)
        else:
            contents |= {f"{name}.png": None for name in _FIGURES}
    write_files({folder / name: content for name, content in contents.items()})
    return [name for name, content in contents.items() if content is not None]


def table_of(fits: Fits, labels: Mapping[str, str]) -> RegressionTable:
    designs = [design_of(model_of(fit)) for fit in fits]
    heads = [f"({i + 1})" for i in range(len(fits))] if fits[1:] else [designs[0].kind.upper()]
    names = {term: name for design in designs for term, name in row_names(design, labels).items()}
    return regression_table(dict(zip(heads, fits, strict=True)), labels=names)


def _documents(fits: Fits, labels: Mapping[str, str]) -> dict[str, Content]:
    table = table_of(fits, labels)
    names = [f"result_{i + 1}.nc" for i in range(len(fits))] if fits[1:] else ["result.nc"]
    return {
        **{name: as_file(fit) for name, fit in zip(names, fits, strict=True)},
        "table.xlsx": table.workbook(),
        "table.tex": table.to_latex().encode(),
        "table.html": table.to_html().encode(),
        "table.md": table.to_markdown().encode(),
    }


def _figures(result: xr.DataTree, model: pm.Model, map: Map) -> dict[str, Content | None]:
    """None for those that this model lacks: an earlier model's would pass for its own."""
    design = design_of(model)
    rows = [row for part in quantities(result) if part.group == "posterior" for row in part.labels]
    figures = {"marginals": plot_marginals(result, rows[-_MOST_PANELS:])}
    if "impacts" in result.children:
        figures["impacts"] = plot_impacts(result)
    if map.shapes is not None and not (map.shapes.geom_type == "Point").any():
        ids, area = design.rows.map
        own = pd.Series(residuals(result, model)["mean"].to_numpy(), name="residual")
        by_area = own.groupby(ids[area[design.response.known]].to_numpy()).mean()
        figures["residuals"] = plot_map(by_area, map.shapes, id=map.W.ids)
    contents: dict[str, Content | None] = {f"{name}.png": None for name in _FIGURES}
    for name, figure in figures.items():
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=150)
        contents[f"{name}.png"] = buffer.getvalue()
    return contents
