"""Clustered intervals in simulation: python -m validation.policy --data FOLDER [--write PAGE].

Placebo policies on the cigarette panel, coverage under known truths, and the cost in time.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

import pymc_slm as slm
from validation import data_sets
from validation.benchmark.problems import graph

KEYS, QUIET = {"id": "id", "time": "year"}, {"progressbar": False, "random_seed": 0}
FORMULA = "y ~ D + x + fe(id) + fe(year)"
PAGE = """# Clustered uncertainty

`python -m validation.policy --data FOLDER --write validation/policy.md` writes this page.

## Placebo policies

Half of the 46 states in `cigar` get a policy that does nothing, from a random year. The model is
`log(sales) ~ D + log(price / cpi) + log(ndi / cpi) + fe(id) + fe(year)`, of kind `sdm`. The table
gives how often a 95% interval excludes zero. The target for the default is 3% to 9%.

| Fit | Trials | Direct | Indirect | Total | Monte Carlo error |
|---|---|---|---|---|---|
{placebos}

## Coverage

The model is `{formula}`, of kind `sdm` with ρ = 0.4 and ten periods
unless the row says otherwise. Half of the areas, or of the states, adopt D in staggered years, and
x persists. The target is that 95% intervals cover in 92% to 98%. Rows that do not name INLA are
fitted by maximum likelihood, which takes the same sandwich. The width is that of the intervals
over that of the unclustered ones, on average.

| Design | Trials | Monte Carlo error | Clustered | {rows} | Width | Met |
|---|---|---|---|---|---|---|---|---|---|
{coverage}

## Short dynamic panels

The true `rho_time` is 0.5, on 50 areas, by INLA. The test of serial correlation has a level of 1%.

| Design | Trials | `rho_time` | `rho` | `direct[x]` | `long_total[x]` | Warned |
|---|---|---|---|---|---|---|
{dynamic}

## Time

CPU seconds of `build_model` and `fit` by INLA, and in parentheses of `fit` alone. Each is the least
of three on one core, for `sdm` on twenty periods with AR(1) errors.

| Rows | `cluster=False` | Default | Ratio | By state | Ratio |
|---|---|---|---|---|---|
{times}
"""
ROWS = ["direct[D]", "indirect[D]", "direct[x]", "rho"]


class Design(NamedTuple):
    title: str
    areas: int
    trials: int
    persistence: float = 0.0
    periods: int = 10
    states: int = 0  # that adopt the policy as wholes
    shared: float = 0.0  # the sd of each state's own AR(1) error
    cluster: object = "auto"
    kind: str = "sdm"
    lacking: str = ""
    lag: float = 0.0
    is_bayesian: bool = False


def _errors(persistence: float) -> str:
    return f"AR(1) of {persistence}" if persistence else "independent"


DESIGNS = [
    *(
        Design(f"{areas} areas, {_errors(persistence)}", areas, trials, persistence)
        for areas, trials in ((30, 600), (500, 300))
        for persistence in (0.0, 0.2, 0.5, 0.8)
    ),
    Design("600 counties by 30 states, AR(1) of 0.5", 600, 300, 0.5, 6, 30, 0, "state"),
    Design("The same, `slx`, errors shared in a state", 600, 300, 0.5, 6, 30, 0.5, "state", "slx"),
    Design("160 counties by 8 states, AR(1) of 0.5", 160, 300, 0.5, 6, 8, 0, "state"),
    Design("50 areas, `sdem`, AR(1) of 0.5", 50, 200, 0.5, kind="sdem"),
    Design(
        "50 areas, 10% absent, AR(1) of 0.5, INLA", 50, 150, 0.5, lacking="rows", is_bayesian=True
    ),
]
DYNAMIC = [
    Design("3 periods, independent", 50, 150, periods=3, lag=0.5),
    Design("5 periods, independent", 50, 80, periods=5, lag=0.5),
    Design("7 periods, AR(1) of 0.4", 50, 25, 0.4, periods=7, lag=0.5),
]


class World:
    def __init__(self, design: Design) -> None:
        self.design, self.W = design, slm.Weights(graph("contiguity", design.areas))
        self.rho = 0.4 * (design.kind == "sdm") * (1 - design.lag)
        self.lam = 0.4 * (design.kind == "sdem")
        one, matrix = sparse.eye_array(design.areas), self.W.sparse
        self.solve, self.mix = (
            splu(sparse.csc_array(one - v * matrix)).solve for v in (self.rho, self.lam)
        )
        self.state = _states(matrix, design.states) if design.states else np.arange(design.areas)

    def truth(self) -> pd.Series:
        """D and x both have the coefficient 1, and their lags 0.5."""
        S = self.solve(np.eye(self.W.n) + 0.5 * self.W.sparse.toarray())
        direct, total, lag = S.trace() / self.W.n, S.sum() / self.W.n, self.design.lag
        found = {"direct[D]": direct, "indirect[D]": total - direct, "direct[x]": direct}
        found |= {"rho": self.rho, "lam": self.lam, "rho_time": lag}
        return pd.Series(found | {"long_total[x]": 1.5 / (1 - lag - self.rho)})

    def table(self, rng: np.random.Generator) -> pd.DataFrame:
        design, n, count = self.design, self.W.n, self.state.max() + 1
        periods = design.periods + bool(design.lag)
        start = np.where(rng.permutation(count) % 2, rng.integers(2, periods, count), np.inf)
        effect, (x, y, error), frames = rng.normal(size=n), np.zeros((3, n)), []
        for year in range(-15, periods):
            shock = rng.normal(size=n) + design.shared * rng.normal(size=count)[self.state]
            x, error = 0.5 * x + rng.normal(size=n) + effect, design.persistence * error + shock
            D = 1.0 * (year >= start[self.state])
            push = D + x + 0.5 * (self.W.sparse @ (D + x)) + effect + rng.normal()
            y = self.solve(push + design.lag * y + self.mix(error))
            frames.append([self.W.ids, np.full(n, year), self.state, D, x, y])
        columns = map(np.concatenate, zip(*frames[15:], strict=True))
        data = pd.DataFrame(dict(zip(["id", "year", "state", "D", "x", "y"], columns, strict=True)))
        return data.sample(frac=0.9, random_state=rng) if design.lacking else data

    def model(self, data: pd.DataFrame, cluster: object) -> object:
        options = {"cluster": cluster, "dynamic": "time" if self.design.lag else False}
        return slm.build_model(FORMULA, data, self.W, self.design.kind, **KEYS, **options)


def _states(matrix: sparse.csr_array, count: int) -> np.ndarray:
    """Each county joins the nearest of some capitals, each as far as can be from the others."""
    from scipy.sparse.csgraph import shortest_path

    distances = [shortest_path(matrix, unweighted=True, indices=0)]
    while len(distances) < count:
        capital = np.min(distances, axis=0).argmax()
        distances.append(shortest_path(matrix, unweighted=True, indices=capital))
    return np.argmin(distances, axis=0)


def intervals(model: object, is_bayesian: bool) -> tuple[pd.DataFrame, bool]:
    """And whether they are clustered."""
    if is_bayesian:
        table = slm.summary(slm.fit(model, draws=100, **QUIET))
        return table[["2.5%", "97.5%"]], "cluster" in table.attrs
    fit = slm.maximum_likelihood(model)
    return fit.summary()[["2.5%", "97.5%"]], fit.sandwich is not None


def placebos(folder: Path, share: float) -> tuple[list[str], bool]:
    data = pd.read_csv(folder / "cigar/cigar.csv")
    W = slm.read_weights(folder / "cigar/cigar_contiguity.gal")
    formula = "log(sales) ~ D + log(price / cpi) + log(ndi / cpi) + fe(id) + fe(year)"
    lines, rates = [], []
    for title, cluster, trials in (
        ("Default, INLA", "auto", 1000),
        ("`cluster=False`, ML", False, 200),
    ):
        rng, rejected, trials = np.random.default_rng(0), [], round(trials * share)
        for _ in range(trials):
            treated = data["id"].isin(rng.choice(data["id"].unique(), 23, replace=False))
            data["D"] = 1.0 * (treated & (data["year"] >= rng.integers(1968, 1988)))
            model = slm.build_model(formula, data, W, "sdm", cluster=cluster, **KEYS)
            ends = intervals(model, bool(cluster))[0].loc[["direct[D]", "indirect[D]", "total[D]"]]
            rejected.append(ends.prod(axis=1) > 0)
        rates.append(rate := np.mean(rejected, axis=0))
        cells = [*rate, np.sqrt(rate[0] * (1 - rate[0]) / trials)]
        lines.append(_line(title, f"{trials:,}", *(f"{cell:.1%}" for cell in cells)))
    return lines, bool((abs(rates[0][:2] - 0.06) <= 0.03).all())


def coverage(design: Design, share: float) -> tuple[str, bool]:
    world, rng = World(design), np.random.default_rng(DESIGNS.index(design))
    truth, trials = world.truth(), round(design.trials * share)
    covered, widths, flags = [], [], []
    for _ in range(trials):
        data = world.table(rng)
        ends, is_clustered = intervals(world.model(data, design.cluster), design.is_bayesian)
        ends = ends.loc[ends.index.intersection([*ROWS, "lam"])]
        covered.append(truth[ends.index].between(ends["2.5%"], ends["97.5%"]))
        flags.append(is_clustered)
        if not design.persistence:
            plain = intervals(world.model(data, False), False)[0] if is_clustered else ends
            widths.append(np.mean(np.diff(ends) / np.diff(plain.loc[ends.index])))
    rates = pd.concat(covered, axis=1).mean(axis=1).rename({"lam": "rho"})
    met = bool(rates.between(0.92, 0.98).all() and np.mean(widths or 1) <= 1.05)
    cells = [f"{rates[row]:.1%}" if row in rates else "" for row in ROWS]
    cells += [f"{np.mean(widths):.3f}" if widths else "", "yes" if met else "**no**"]
    error = f"{np.sqrt(0.95 * 0.05 / trials):.1%}"
    return _line(design.title, trials, error, f"{np.mean(flags):.0%}", *cells), met


def dynamic(design: Design, share: float) -> str:
    world, rng, found = World(design), np.random.default_rng(DYNAMIC.index(design)), []
    truth = world.truth()[["rho_time", "rho", "direct[x]", "long_total[x]"]]
    for _ in range(round(design.trials * share)):
        with warnings.catch_warnings(record=True, action="always") as heard:
            ends = intervals(world.model(world.table(rng), "auto"), True)[0].loc[truth.index]
        is_warned = any("serially" in str(each.message) for each in heard)
        found.append([*truth.between(ends["2.5%"], ends["97.5%"]), is_warned])
    return _line(design.title, len(found), *(f"{rate:.1%}" for rate in np.mean(found, axis=0)))


def timing(areas: int) -> str:
    world = World(Design("", areas, 1, 0.5, 20, 30))
    data, cells = world.table(np.random.default_rng(0)), []

    def seconds(cluster: object) -> np.ndarray:
        start = time.process_time()
        model, built = world.model(data, cluster), time.process_time()
        slm.fit(model, **QUIET)
        return time.process_time() - np.array([start, built])

    plain, *others = (
        np.min([seconds(own) for _ in range(3)], axis=0) for own in (False, "auto", "state")
    )
    for own in others:
        cells += ["{:.2f} ({:.2f})".format(*own), "{:.1f} ({:.1f})".format(*own / plain)]
    return _line(f"{len(data):,}", "{:.2f} ({:.2f})".format(*plain), *cells)


def _line(*cells: object) -> str:
    print(line := f"| {' | '.join(map(str, cells))} |", flush=True)
    return line


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m validation.policy", description=__doc__)
    parser.add_argument("--data", type=data_sets, required=True, metavar="FOLDER")
    parser.add_argument("--share", type=float, default=1.0, help="times each number of trials")
    parser.add_argument("--write", type=Path, metavar="PAGE")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    lines, met = placebos(options.data, options.share)
    covered = [coverage(design, options.share) for design in DESIGNS]
    parts = {
        "placebos": lines,
        "coverage": [line for line, _ in covered],
        "dynamic": [dynamic(design, options.share) for design in DYNAMIC],
        "times": [timing(areas) for areas in (50, 500, 5000)],
    }
    if options.write:
        text = {name: "\n".join(own) for name, own in parts.items()}
        rows = " | ".join(f"`{row}`" for row in ROWS) + " or `lam`"
        options.write.write_text(PAGE.format(formula=FORMULA, rows=rows, **text), "utf-8")
    return int(not (met and all(own for _, own in covered)))


if __name__ == "__main__":
    sys.exit(main())
