"""python -m validation.fields [CASE ...] runs what is not cached, and writes validation/fields.md.

A case is named by any part of its name, such as coverage-poisson, dense or cod.
"""

# ruff: noqa: E501

import argparse
import json
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy.special import ndtri

from validation import data_sets
from validation.fields import cases, cod, dense

SDMTMB = [259, 386, 428, 117, 189, 334, 337, 401, 191]
YEARS = [2003, 2004, 2005, 2007, 2009, 2011, 2013, 2015, 2017]
PAGE = """# Default Matérn fields

`python -m validation.fields --data FOLDER` writes this page. Every fit has the default settings, but
for fewer draws. The data have a covariate, a field with an sd of 1, and a place of their own in each
row. The range is a share of the square's side, or of the equator. Products have ten years, `both` is a
shared field and a yearly one, and a stretch is threefold. Gaussian noise has an sd of 0.3. "Sites, 30" is
a field kept at its sites, each given 30 neighbours.

## Coverage

How often 95% intervals hold the true mean, in the fitted rows and in 300 new ones for each fit. The
target is 92–98%. The error is one standard error of the first figure, and that of the second is at
least 1.3 points over the root of the fits. Noise counts the fits whose interval holds its sd, and
gives the mean error in posterior sds. `--replicates 10` runs ten times as many. Times are CPU seconds
of one fit, on a busy machine.

| Family | Rows | Range | Field | Kept as | Fits | Fitted rows | New rows | Noise | CPU s |
|---|---|---|---|---|---|---|---|---|---|
{coverage}

{noise}
A hundred rows cannot tell a field with a range of 0.05 from noise, and say little of a binary one. The
prior then decides, and coverage at new places is that of the dense model, which the next table matches.

## Against the dense model

The same fit with the exact precision of the Matérn covariance. A pair is the largest gap in a mean, in
the dense model's sds, and the largest in an sd. The targets are 0.1 and 10%. Hyperparameters are on
the log scale, and are fixed beyond 3,000 rows. [Other checks](points.md) compare predictions at new
places, by a quadrature of their own.

| Family | Rows | Range | Field | Kept as | Hyperparameters | Coefficients | Predictors |
|---|---|---|---|---|---|---|---|
{dense}

## The index of Pacific cod

Tweedie `density ~ 0 + C(year)` with a shared and a yearly field, summed over the grid, in thousands.
Ours are medians with 95% intervals. "Tows" is the mean catch times the number of cells, with its
standard error, and takes no account of the survey's strata. sdmTMB's figures are those that its tests
record, on a mesh with a cutoff of 20 km. `delta_gamma` is that family with the default fields. In the last two columns the catches are drawn from the model
itself, at the same tows. [The manual](../docs/points.md#an-index-of-abundance) says what follows.

| Year | Tows | sdmTMB | `max_edge=30` | Default | Default, with depth | `delta_gamma` | Drawn: truth | Drawn: default |
|---|---|---|---|---|---|---|---|---|
{cod}

| Median | `max_edge=30` | Default | Default, with depth | Drawn: default |
|---|---|---|---|---|
{parameters}
"""


def _row(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def _opening(case: cases.Case, found: dict) -> list[str]:
    return [case.family, f"{case.rows:,}", f"{case.range:g}", case.kind, found["form"]]


def _noise(scores: list[float]) -> tuple[int, float]:
    z = -ndtri(np.clip(scores, 1e-6, 1 - 1e-6))
    return int((abs(z) < 1.96).sum()), z.mean()


def _coverage(found: dict) -> Iterator[str]:
    for case in cases.COVERAGE:
        if own := found.get(f"coverage-{case.name}"):
            shares = (
                f"{100 * own['held']:.1f} ± {100 * own['error']:.1f}",
                f"{100 * own['new']:.1f}",
            )
            noise = "{}, {:+.1f}".format(*_noise(own["noise"])) if own["noise"] else ""
            yield _row(*_opening(case, own), own["fits"], *shares, noise, f"{own['seconds']:.1f}")


def _dense(found: dict) -> Iterator[str]:
    for case in dense.DENSE:
        if own := found.get(f"dense-{case.name}"):
            parts = (own.get(key) for key in ("parameters", "beta", "eta"))
            yield _row(
                *_opening(case, own), *("{:.2f}, {:.0%}".format(*p) if p else "" for p in parts)
            )


def _cod(found: dict) -> dict[str, str]:
    fits = [found.get(f"cod-{name}") for name in ("coarse", "default", "depth", "known", "delta")]
    if not all(fits):
        return {"cod": "", "parameters": ""}
    years = []
    for at, year in enumerate(YEARS):
        ours = ["{:.0f} ({:.0f}–{:.0f})".format(*own["index"][at]) for own in fits]
        tows = f"{fits[0]['tows'][at]:.0f} ± {fits[0]['error'][at]:.0f}"
        years.append(
            _row(year, tows, SDMTMB[at], *ours[:3], ours[4], f"{fits[3]['truth'][at]:.0f}", ours[3])
        )
    names = fits[0]["parameters"]
    rows = [_row(f"`{n}`", *(f"{own['parameters'][n]:.3g}" for own in fits[:4])) for n in names]
    return {"cod": "\n".join(years), "parameters": "\n".join(rows)}


def page(found: dict) -> str:
    scores = [score for own in found.values() for score in own.get("noise", ())]
    held, count = _noise(scores)[0] if scores else 0, max(len(scores), 1)
    noise = (
        f"In all, the noise's interval holds its sd in {held} of {count} fits: {held / count:.1%}, with "
        f"a standard error of {100 * np.sqrt(0.0475 / count):.1f} points."
    )
    tables = {"coverage": "\n".join(_coverage(found)), "dense": "\n".join(_dense(found))}
    return PAGE.format(noise=noise, **tables, **_cod(found))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[""], help="by default all")
    parser.add_argument("--data", type=data_sets, required=True, metavar="FOLDER")
    parser.add_argument("--cache", type=Path, default=Path(tempfile.gettempdir(), "fields.json"))
    parser.add_argument("--replicates", type=int, default=1, help="times the usual number")
    parser.add_argument("--again", action="store_true", help="run the cases that are cached too")
    options = parser.parse_args()
    jobs = {
        f"coverage-{own.name}": partial(cases.coverage, own, own.replicates * options.replicates)
        for own in cases.COVERAGE
    }
    jobs |= {f"dense-{own.name}": partial(dense.gaps, own) for own in dense.DENSE}
    jobs |= {f"cod-{name}": partial(cod.index, name, options.data) for name in cod.FORMULAS}
    found = json.loads(options.cache.read_text()) if options.cache.exists() else {}
    warnings.filterwarnings("ignore", "The posterior has no")
    for name, job in jobs.items():
        is_new = options.again or options.replicates > 1 or name not in found
        if is_new and any(part in name for part in options.cases):
            found[name] = job()
            print(name, found[name], flush=True)
            options.cache.write_text(json.dumps(found))
    Path(__file__).parent.with_suffix(".md").write_text(page(found))


main()
