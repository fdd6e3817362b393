"""pymc-slm fit table.csv map.gal "y ~ x" --kind sdm --id code"""

import argparse
import io
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd
import pymc as pm
import xarray as xr

from pymc_slm.classical import maximum_likelihood
from pymc_slm.common import expecting
from pymc_slm.files.reading import Wanted, read_table
from pymc_slm.fitting import fit
from pymc_slm.model.building import build_model
from pymc_slm.model.columns.codes import VALUE_LABELS
from pymc_slm.model.design import design_of
from pymc_slm.model.design.cluster_argument import Conley
from pymc_slm.model.families import FAMILIES
from pymc_slm.model.reading.exposures import without_exposure
from pymc_slm.model.terms import KINDS
from pymc_slm.output.command import predictions
from pymc_slm.output.command.labels import labelled, names_of_areas
from pymc_slm.output.command.maps import check_order, read_map
from pymc_slm.output.command.outputs import made, save_all, table_of
from pymc_slm.results import summary
from pymc_slm.results.estimates import Estimated
from pymc_slm.results.summaries import cluster_note
from pymc_slm.weights.degrees import named_angles
from pymc_slm.weights.links import STYLES

# The options that are arguments of `build_model`.
_EXPRESSIONS = {
    "durbin": "the terms to lag, if not all",
    "endogenous": 'covariates and their instruments, as in "x ~ z1 + z2"',
    "offset": "a column or an expression",
    "trials": "a column or an expression",
    "event": "a column or an expression, true where a duration is not censored",
    "entry": "a column or an expression, when each row came to be at risk",
    "strata": "the column of groups with baseline hazards of their own",
    "subject": "the column of patients, if they have several rows",
    "zero": 'the covariates of extra zeros, as in "~ x"',
    "case_weights": "a column or an expression",
    "known_sd": "a column or an expression, the sampling sd of each response",
}
_MODEL: tuple[str, ...] = ("kind", "family", "id", "time", "dynamic", "lag_intercept", "missing")
_MODEL += ("absent", "allow_bias", *_EXPRESSIONS)
_FLAGS = "|".join([*_MODEL, "sheet", "layer", "decimal", "style", "values", "method", "corrected"])
_FLAGS += "|what|rows|cluster"
# Remedies that only Python has, and what to say in their place.
_REMEDIES = {
    r"call \.symmetrize\(\) on these weights": "pass --symmetrize",
    r"W\.symmetrize\(\)|symmetrize\(\) the weights": "--symmetrize",
    r", dates, or pd\.Categorical\(.* in order": ", or times such as 2020-01-31, 2020m1 or 2020q1",
    r"\blag_intercept=False": "--no-lag-intercept",
    r"\bcorrected=False": "--no-corrected",
    r"\bcluster=False": "--cluster none",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="pymc-slm", description="Spatial regression from files.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    command = commands.add_parser("fit", help="fit a model and print its summary", epilog=__doc__)
    add = command.add_argument
    add("table", type=Path, help="a CSV, Excel, Stata or Parquet file")
    add("map", type=Path, help="weights (GAL, GWT, CSV, ...) or shapes (.shp, .geojson, .gpkg)")
    add("formula", nargs="+", help='such as "y ~ a + b", or several for one table. It runs as code')
    add("--id", metavar="COLUMN", help="the column that holds each row's area")
    add("--method", choices=["inla", "nuts", "ml"], default="inla", help="inla by default")
    add("--out", type=Path, metavar="FOLDER", help="save the result, the table and plots there")
    add = command.add_argument_group("the model").add_argument
    add("--kind", choices=list(KINDS), metavar="KIND", help=f"{', '.join(KINDS)}; slm by default")
    names = list(FAMILIES)
    add("--family", choices=names, metavar="FAMILY", default="gaussian", help=", ".join(names))
    add("--time", metavar="COLUMN", help="the periods of a panel")
    add("--dynamic", action="store_true", help="add the response of the period before")
    choices = ["unobserved", "nonexistent"]
    add("--absent", choices=choices, default=choices[0], help="an area with no row in a period")
    add("--cluster", nargs="+", metavar="COLUMN", help="one or two; or row, none or auto (default)")
    add("--radius", type=float, help="for Conley's errors, with coordinates in --cluster")
    add("--allow-bias", action="store_true", help="leave dummies such as C(id) uncorrected")
    either = argparse.BooleanOptionalAction
    add("--corrected", action=either, help="remove fe()'s bias under --method ml (the default)")
    add("--lag-intercept", action=either, help="by default, wherever W's row sums vary")
    choices = ["error", "drop", "impute"]
    add("--missing", choices=choices, default=choices[0], help="for missing covariates")
    for name, text in _EXPRESSIONS.items():
        add(f"--{name.replace('_', '-')}", metavar="TEXT", help=text)
    _finish(command, _fit)

    command = commands.add_parser("predict", help="predict from a fit", epilog=predictions.__doc__)
    add = command.add_argument
    add("result", type=Path, help="the result.nc of fit --out, or a file from slm.save")
    add("table", type=Path, nargs="?", help="the rows to predict; by default the fitted ones")
    choices = ["response", "mean", "change"]
    add("--what", choices=choices, default=choices[0], help="the response by default")
    add("--transform", choices=["exp", "expm1"], help="undo a log on the formula's left side")
    add("--rows", choices=["all"], help="and not only new areas or missing responses")
    add("--map", "--W", type=Path, metavar="FILE", help="weights or shapes that add new areas")
    add("--out", type=Path, metavar="FILE", help="save the table, as .csv or .xlsx")
    _finish(command, predictions.run)
    return parser


def _finish(command: argparse.ArgumentParser, run: Callable[[argparse.Namespace], None]) -> None:
    """Add what both commands take."""
    command.set_defaults(run=run)
    command.add_argument("--seed", type=int, default=0, help="of the random draws, 0 by default")
    add = command.add_argument_group("the files").add_argument
    add("--sheet", help="the table's sheet, in a workbook that has several")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the table's decimal mark, . or ,")
    add("--encoding", help="the table's, if not UTF-8, UTF-16 or Windows-1252")
    add("--layer", help="the shapes' layer, in a file that has several")
    add("--map-id", metavar="COLUMN", help="the shapes' column of ids, if not called as --id is")
    add("--neighbours", metavar="RULE", help="queen (the default), rook, or a number of nearest")
    add("--symmetrize", action="store_true", help="make every link run both ways")
    add("--style", choices=STYLES, help="how the weights are scaled")
    add("--values", choices=["weights", "distances"], help="what a GWT file's third column holds")


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the console cannot show is no error
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *rest, **more: _tell("warning", message)
        try:
            options.run(options)
        except OSError as error:
            _tell("error", f"{error.filename}: {error.strerror}." if error.filename else error)
            return 1
        except (ValueError, TypeError, ImportError, MemoryError) as error:
            # Only a fit can leave rows out.
            is_fit = options.run is _fit
            _tell("error", error if is_fit else re.sub(r", or pass missing=.*", ".", str(error)))
            return 1
        except KeyboardInterrupt:
            return 130
    return 0


def _tell(level: str, message: object) -> None:
    """Remedies name Python's arguments, which are options here."""
    text = str(message)
    for pattern, remedy in _REMEDIES.items():
        text = re.sub(pattern, remedy, text)
    text = re.sub(
        rf"\b({_FLAGS})=(?:True\b|[\"']?([\w-]+|(?<=[\"'])[.,])[\"']?)?",
        lambda found: f"--{found[1].replace('_', '-')} {found[2] or ''}".strip(),
        text,
    )
    print(f"pymc-slm: {level}: {text}", file=sys.stderr)


def _fit(options: argparse.Namespace) -> None:
    if options.map_id and not options.id:
        raise ValueError("--map-id needs --id, the table's column of the same ids.")
    if options.out is not None and options.out.exists() and not options.out.is_dir():
        raise ValueError(f"--out takes a folder, and {options.out} is a file.")
    arguments = {name: getattr(options, name) for name in _MODEL}
    formulas, groups = "\n".join(options.formula), options.cluster or ["auto"]
    if len(options.formula) > 1 and Wanted(formulas).has_dot:
        raise ValueError("With several formulas, write out the terms that the dot stands for.")
    code = "\n".join([formulas, *(arguments[name] or "" for name in _EXPRESSIONS)])
    keys = [options.id, options.time]
    if options.radius is not None:
        if len(groups) != 2:
            raise ValueError("--radius needs two columns of coordinates, as in --cluster lon lat.")
        code = "\n".join([code, *groups])
    elif groups not in (["auto"], ["row"], ["none"]):
        keys += groups
    wanted = Wanted(code, [name for name in keys if name])
    table = read_table(options.table, wanted, options.sheet, options.decimal, options.encoding)
    how = options.layer, options.neighbours, options.style, options.values
    with expecting("one-way links") if options.symmetrize else expecting():
        map = read_map(options.map, options.map_id or options.id, *how)
    if options.symmetrize:
        map = map._replace(W=map.W.symmetrize())
    about, table.attrs = table.attrs, {}  # which pandas would copy at every step
    labels = about.get("value_labels", {})
    if options.id is None and map.shapes is not None:
        both = pd.concat([table, labelled(table, labels)], axis=1)
        check_order(both, map.shapes, formulas, options.map)
    names = names_of_areas(table, labels, map.W.ids, options.id, formulas)
    table = table.assign(**names)
    context = {VALUE_LABELS: {name: own for name, own in labels.items() if name not in names}}
    arguments["cluster"] = _cluster(groups, options.radius, table)
    models = [build_model(f, table, map.W, context=context, **arguments) for f in options.formula]
    with made(options.out):
        fits = [_report(options, model, len(table)) for model in models]
        titles = about.get("variable_labels", {})
        if len(fits) > 1:
            print(f"\n{table_of(fits, titles)}")
        if options.out is not None:
            print(f"Saved in {options.out}: {', '.join(save_all(fits, map, options.out, titles))}")


def _cluster(groups: list[str], radius: float | None, table: pd.DataFrame) -> object:
    if radius is None:
        return groups if len(groups) > 1 else groups[0] != "none" and groups[0]
    places = table.reindex(columns=groups).apply(pd.to_numeric, errors="coerce").to_numpy()
    return Conley(groups, radius, named_angles(groups, places) is not None)


def _report(options: argparse.Namespace, model: pm.Model, rows: int) -> xr.DataTree | Estimated:
    design = design_of(model)
    response, is_empty = design.response, without_exposure(design.response)
    is_missing = ~(response.known | response.limited | is_empty | design.rows.absent)
    notes = {
        "left out for missing covariates": (rows - design.rows.n_present) * (not options.dynamic),
        "with no exposure, which say nothing": int(is_empty.sum()),
        "censored": int(response.limited.sum()),
        "with a missing response, which is predicted": int(is_missing.sum()),
        "absent, whose areas still spill over": design.rows.n_absent,
    }
    print(design.given.formula)
    print(f"Kind {design.kind}, family {design.family.name}, by {options.method.upper()}")
    sizes = f"{design.rows.n_present:,} rows in {len(design.rows.map[0]):,} areas"
    print("; ".join([sizes, *(f"{count:,} {what}" for what, count in notes.items() if count)]))
    if options.method == "ml":
        found = maximum_likelihood(model, corrected=options.corrected)
        print(f"\n{found.summary().to_string(float_format='{:.5g}'.format)}\n")
        print(f"Log-likelihood {found.log_likelihood:.2f}, AIC {found.aic:.2f}")
        if found.sandwich is not None:
            print(cluster_note(found.sandwich.attrs))
        return found
    result = fit(model, options.method, random_seed=options.seed, progressbar=False)
    print(f"\n{summary(result).to_string(float_format='{:.5g}'.format)}\n")
    if "log_marginal_likelihood" in result.attrs:
        print(f"Log marginal likelihood {result.attrs['log_marginal_likelihood']:.2f}")
    if "cluster" in result.attrs:
        print(cluster_note(result.attrs))
    return result
