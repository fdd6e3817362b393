"""pymc-slm predict result.nc new.dta --out predictions.csv"""

import argparse
import io
from pathlib import Path

import numpy as np
import pandas as pd

from pymc_slm.analysis.joint.carried import model_of
from pymc_slm.analysis.prediction import predict
from pymc_slm.files.reading import Wanted, read_table
from pymc_slm.files.writing import write_file
from pymc_slm.model.columns.codes import VALUE_LABELS
from pymc_slm.model.design import Design, design_of
from pymc_slm.output.command.labels import as_fitted
from pymc_slm.output.command.maps import read_map
from pymc_slm.results import load


def run(options: argparse.Namespace) -> None:
    out, inputs = options.out, filter(None, (options.table, options.map))
    if out is not None and out.suffix.lower() not in (".csv", ".xlsx"):
        raise ValueError(f"--out takes a name that ends in .csv or .xlsx, not {out.name}.")
    if out is not None and out.exists() and any(map(out.samefile, inputs)):
        raise ValueError(f"--out would replace {out.name}, which is read. Choose another name.")
    result = load(options.result)
    design = design_of(model := model_of(result))
    table, W = None if options.table is None else _table(options, design), None
    if options.map is not None:
        id = options.map_id or next(iter(_keys(design)), None)
        style = options.style or design.rows.W.style
        W = read_map(options.map, id, options.layer, options.neighbours, style, options.values).W
        W = W.symmetrize() if options.symmetrize else W
    how = {"what": options.what, "rows": options.rows, "random_seed": options.seed}
    transform = options.transform and getattr(np, options.transform)
    found = predict(result, model, table, W, transform=transform, **how)
    if out is None:
        print(found.to_string(float_format="{:.5g}".format))
    else:
        write_file(out, _content(found.reset_index(), out))
        print(f"Saved {len(found):,} rows in {out}")


def _keys(design: Design) -> list[str]:
    given = design.given
    return [key for key in (given.id, given.area, given.time) if isinstance(key, str)]


def _table(options: argparse.Namespace, design: Design) -> pd.DataFrame:
    """Each column is read as what it was in the fit, so that a code such as 007 stays text."""
    fitted = design.given.data
    names = (f"`{n}`" if own.dtype.kind in "fiub" else f"C(`{n}`)" for n, own in fitted.items())
    wanted = Wanted(" ".join(names), _keys(design))
    table = read_table(options.table, wanted, options.sheet, options.decimal, options.encoding)
    labels, table.attrs = table.attrs.get("value_labels", {}), {}
    table = as_fitted(table, labels, fitted, design.given.context.get(VALUE_LABELS, {}))  # type: ignore[arg-type]
    has_ids = design.rows.are_areas and design.kind != "none"
    return table if has_ids else table.set_axis(pd.RangeIndex(1, len(table) + 1, name="row"))


def _content(table: pd.DataFrame, path: Path) -> bytes:
    if path.suffix.lower() == ".xlsx":
        buffer, plain = io.BytesIO(), {"strings_to_formulas": False, "strings_to_urls": False}
        table.to_excel(buffer, index=False, engine="xlsxwriter", engine_kwargs={"options": plain})
        return buffer.getvalue()
    for name, column in table.select_dtypes(exclude="number").items():
        if column.astype(str).str.match(r"\s*([=@]|[-+](?![\d.]+$))").any():
            raise ValueError(f"A spreadsheet would run some of {name!r} as formulas. Write .xlsx.")
    return table.to_csv(index=False).encode()
