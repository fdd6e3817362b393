"""Coverage of panel intervals in simulation: python -m validation.panels [--write PAGE].

Each replicate has new covariates, effects and noise. The area effects are correlated with x, and
every model has effects of both areas and periods.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

import pymc_slm as slm
from validation.benchmark.problems import graph

AREAS, BURN_IN, SIGMA = 50, 30, 1.0
TARGET = (0.92, 0.98)
FORMULA = "y ~ x + fe(id) + fe(year)"
PAGE = """# Coverage in panels

`python -m validation.panels` simulates {count:,} panels of {areas} areas for each row, and fits
`{formula}` under default priors, with `cluster=False`. The area effects are correlated with x. The
target is that 95% intervals cover the truth in 92% to 98% of them.

The rows with unobserved areas come from half as many panels. They add a staggered treatment and a
factor, and x and the start of treatment are alike among neighbours. The standard error of a
coverage is 0.7 points from 1,000 panels, and 1 point from 500.

| Model | Coverage | Met |
|---|---|---|
{with_target}

## Short dynamic panels

The posterior median and interval, beside uncorrected maximum likelihood, from half as many panels.
The true values are
{truth}.

| Periods | Quantity | Bias | Coverage | Uncorrected bias | Uncorrected coverage |
|---|---|---|---|---|---|
{short}
"""


class Design(NamedTuple):
    kind: str
    periods: int  # that are modelled
    truth: dict[str, float]
    absent: float = 0.0  # the share of rows that are not on the map
    has_target: bool = True
    unobserved: float = 0.0  # the share of rows that are on the map, and not in the table

    @property
    def dynamic(self) -> bool:
        return "rho_time" in self.truth


STATIC = {"rho": 0.4, "beta[x]": 1.0, "gamma[x]": 0.5}
ERRORS = {"lam": 0.4, "beta[x]": 1.0}
DYNAMIC = {"rho": 0.3, "rho_time": 0.5, "rho_space_time": -0.15, "beta[x]": 1.0}
# In the panels with unobserved rows: the coefficient of each covariate, and that of its lag.
POLICY = {"x": (1.0, 0.5), "treated": (1.0, 0.5), "C(sector)[T.1]": (1.0, -0.5)}
POLICY |= {"C(sector)[T.2]": (-0.5, 0.5)}
DESIGNS = [
    *(Design("sdm", periods, STATIC, absent) for absent in (0, 0.1) for periods in (2, 5, 20)),
    Design("slm", 20, DYNAMIC),
    *(Design("slm", periods, DYNAMIC, has_target=False) for periods in (3, 5)),
    Design("sem", 2, ERRORS),
    Design("sem", 5, ERRORS, 0.1),
    Design("slm", 6, {"rho": 0.5}, unobserved=0.25),
    Design("sdm", 6, {"rho": 0.5}, unobserved=0.25),
    Design("sdm", 3, {"rho": 0.5}, unobserved=0.25),
]


def simulate(W: slm.Weights, design: Design, rng: np.random.Generator) -> pd.DataFrame:
    """The table. An area with no row in a period is not on that period's map."""
    at = dict.fromkeys(("rho", "lam", "rho_time", "rho_space_time", "gamma[x]"), 0.0) | design.truth
    effect, y, frames = rng.normal(size=W.n), np.zeros(W.n), []
    absent = rng.random((design.periods + 1, W.n)) < design.absent
    absent[: design.periods, absent[: design.periods].all(axis=0)] = False
    for year in range(-BURN_IN * design.dynamic, design.periods + design.dynamic):
        there = ~absent[max(year, 0)]
        if design.absent or not frames:
            matrix = (W if there.all() else W.subset(W.ids[there])).sparse
            one = sparse.eye_array(there.sum())
            lag, errors = (
                splu(sparse.csc_array(one - at[name] * matrix)) for name in ("rho", "lam")
            )
        x = (rng.normal(size=W.n) + effect)[there]
        push = at["beta[x]"] * x + at["gamma[x]"] * (matrix @ x) + effect[there] + rng.normal()
        if design.dynamic:
            push += at["rho_time"] * y + at["rho_space_time"] * (matrix @ y)
        y = lag.solve(push + errors.solve(rng.normal(0, SIGMA, len(x))))
        frames.append(pd.DataFrame({"id": W.ids[there], "year": year, "x": x, "y": y}))
    return pd.concat(frames[BURN_IN * design.dynamic :], ignore_index=True)


def with_unobserved_rows(
    W: slm.Weights, design: Design, rng: np.random.Generator
) -> tuple[pd.DataFrame, dict[str, float]]:
    """The table and the true values. x and the start of treatment are alike among neighbours."""
    matrix, one, frames = W.sparse.toarray(), np.eye(W.n), []
    smooth, spread = (np.linalg.inv(one - rho * matrix) for rho in (0.7, design.truth["rho"]))
    effects = {
        name: spread @ (beta * one + gamma * matrix * (design.kind == "sdm"))
        for name, (beta, gamma) in POLICY.items()
    }
    effect = rng.normal(size=W.n)
    start = (smooth @ rng.normal(size=W.n)).argsort().argsort() * 1.5 * design.periods / W.n
    for year in range(design.periods):
        x = smooth @ rng.normal(size=W.n) + effect
        sector, treated = rng.integers(0, 3, W.n), 1.0 * (year > start)
        pairs = zip(effects.values(), (x, treated, sector == 1, sector == 2), strict=True)
        y = sum(S @ column for S, column in pairs)
        y += spread @ (effect + rng.normal() + rng.normal(0, SIGMA, W.n))
        columns = {"x": x, "treated": treated, "sector": sector, "y": y}
        frames.append(pd.DataFrame({"id": W.ids, "year": year, **columns}))
    truth = dict(design.truth)
    for name in list(POLICY)[:3]:
        direct, total = effects[name].trace() / W.n, effects[name].sum() / W.n
        parts = {"direct": direct, "indirect": total - direct, "total": total}
        truth |= {f"{part}[{name}]": value for part, value in parts.items()}
    data = pd.concat(frames, ignore_index=True)
    return data.sample(frac=1 - design.unobserved, random_state=rng), truth


def true_values(W: slm.Weights, design: Design, data: pd.DataFrame) -> dict[str, float]:
    """The dependence parameters, and the impacts by dense algebra."""
    at = dict.fromkeys(("rho", "gamma[x]"), 0.0) | design.truth
    maps = [W.subset(ids) for _, ids in data.groupby("year")["id"]] if design.absent else [W]
    lags = {"": (1.0, at["rho"])}
    if design.dynamic:
        lags["long_"] = (1 - at["rho_time"], at["rho"] + at["rho_space_time"])
    found = {name: value for name, value in design.truth.items() if "[" not in name}
    for prefix, (own, rho) in lags.items():
        sums = np.zeros(3)
        for matrix in (each.sparse.toarray() for each in maps):
            one = np.eye(len(matrix))
            S = np.linalg.solve(
                own * one - rho * matrix, at["beta[x]"] * one + at["gamma[x]"] * matrix
            )
            sums += S.trace(), S.sum(), len(S)
        direct, total = sums[:2] / sums[2]
        found[f"{prefix}direct[x]"] = direct
        if rho:
            found |= {f"{prefix}indirect[x]": total - direct, f"{prefix}total[x]": total}
    return found


def replicates(design: Design, count: int) -> Iterator[pd.DataFrame]:
    """For each: the errors of the estimates, and whether their intervals cover the truth."""
    W, rng = slm.Weights(graph("contiguity", AREAS)), np.random.default_rng(DESIGNS.index(design))
    for _ in range(count):
        if design.unobserved:
            data, values = with_unobserved_rows(W, design, rng)
            formula = f"{FORMULA} + treated + C(sector)"
            options = {"missing": "drop"}  # an area may have no row at all
        else:
            data, formula = simulate(W, design, rng), FORMULA
            values = true_values(W, design, data)
            options = {"dynamic": design.dynamic, "absent": "nonexistent", "lag_intercept": False}
        truth = pd.Series(values)
        model = slm.build_model(
            formula, data, W, design.kind, id="id", time="year", cluster=False, **options
        )
        table = slm.summary(slm.fit(model, draws=10, random_seed=rng, progressbar=False)).loc[
            truth.index
        ]
        found = {
            "bias": table["50%"] - truth,
            "coverage": truth.between(table["2.5%"], table["97.5%"]),
        }
        if not design.has_target:
            plain = slm.maximum_likelihood(model, corrected=False).table.reindex(truth.index)
            found["uncorrected bias"] = plain["estimate"] - truth
            found["uncorrected coverage"] = found["uncorrected bias"].abs() < 1.96 * plain["se"]
        yield pd.DataFrame(found)


def report(design: Design, count: int) -> tuple[str, bool]:
    table = pd.concat(replicates(design, count)).groupby(level=0, sort=False).mean()
    met = not design.has_target or bool(table["coverage"].between(*TARGET).all())
    title = f"`{design.kind}`{', dynamic' * design.dynamic}, {design.periods} periods"
    title += f", {design.absent:.0%} of rows nonexistent" if design.absent else ""
    if design.unobserved:
        title += f", {design.unobserved:.0%} of rows unobserved"
    if design.has_target:
        cells = ", ".join(f"`{name}` {share:.1%}" for name, share in table["coverage"].items())
        return f"| {title} | {cells} | {'yes' if met else '**no**'} |", met
    rows = [
        f"| {design.periods} | `{name}` | {bias:+.3f} | {share:.1%} | {other:+.3f} | {plain:.1%} |"
        for name, (bias, share, other, plain) in table.iterrows()
        if "indirect" not in str(name)
    ]
    return "\n".join(rows), met


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m validation.panels", description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--write", type=Path, metavar="PAGE")
    either.add_argument("--only", type=int, nargs="+", help="designs, counted from 0")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    reports = {}
    for design in [DESIGNS[number] for number in options.only or range(len(DESIGNS))]:
        count = options.replicates // (1 if design.has_target and not design.unobserved else 2)
        reports[DESIGNS.index(design)] = text, _ = report(design, count)
        print(text, flush=True)
    with_target, short = (
        "\n".join(
            text for number, (text, _) in reports.items() if DESIGNS[number].has_target == wanted
        )
        for wanted in (True, False)
    )
    if options.write:
        options.write.write_text(
            PAGE.format(
                count=options.replicates,
                areas=AREAS,
                formula=FORMULA,
                with_target=with_target,
                truth=", ".join(f"`{name}` = {value}" for name, value in DYNAMIC.items()),
                short=short,
            ),
            "utf-8",
        )
    return int(not all(met for _, met in reports.values()))


if __name__ == "__main__":
    sys.exit(main())
