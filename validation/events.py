"""Bias and coverage of event studies, and of dynamic panels with gaps, on simulated panels.

python -m validation.events [--trials N] [--data FOLDER] [events] [gaps] [placebos]

It writes the tables of events.md.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_slm as slm
from validation import data_sets, pages

KEYS = {"id": "id", "time": "year"}
type Trial = tuple[pd.DataFrame, dict[str, float]]


def fitted(formula: str, data: pd.DataFrame, W: slm.Weights, kind: str, **options) -> pd.DataFrame:
    model = slm.build_model(formula, data, W, kind, **KEYS, **options)
    return slm.summary(slm.fit(model, draws=50, random_seed=0, progressbar=False))


def events(rng: np.random.Generator) -> Trial:
    """60 areas over 10 years, in 5 cohorts beside controls. Early cohorts gain the most."""
    W = slm.Weights.knn(np.random.default_rng(0).random((60, 2)), 4).symmetrize()
    start = rng.permutation(np.resize([2002, 2003, 2004, 2006, 2008, np.nan, np.nan], W.n))
    elapsed = np.arange(2000, 2010)[:, None] - start
    beta = np.where(elapsed >= 0, (2009 - start) * (1 + elapsed) / 10, 0.0)
    gamma = beta * np.where(start < 2004, 0.8, -0.5)
    matrix = W.sparse.toarray()
    inverse = np.linalg.inv(np.eye(W.n) - 0.4 * matrix)
    push = beta + gamma @ matrix.T + rng.normal(size=W.n) + rng.normal(size=beta.shape)
    data = pd.DataFrame({"id": np.tile(W.ids, 10), "year": np.repeat(range(2000, 2010), W.n)})
    data = data.assign(start=np.tile(start, 10), y=(push @ inverse.T).ravel())
    direct, total = (
        (beta * f(inverse) + gamma * f(inverse @ matrix)) / W.n for f in (np.trace, np.sum)
    )
    truth = {"rho": 0.4}
    for label, among in (("before", elapsed < -1), ("2", elapsed == 2), ("after", elapsed >= 0)):
        truth[f"direct[since(start)[{label}]]"] = direct[among].mean()
        truth[f"indirect[since(start)[{label}]]"] = (total - direct)[among].mean()
    return fitted("y ~ since(start) + fe(id) + fe(year)", data, W, "sdm", cluster=False), truth


def gaps(rng: np.random.Generator) -> Trial:
    """60 areas over 14 years, less one whole year and a twentieth of the other rows."""
    W = slm.Weights.knn(np.random.default_rng(0).random((60, 2)), 4).symmetrize()
    matrix, level, y, years = W.sparse.toarray(), rng.normal(size=W.n), np.zeros(W.n), []
    for year in range(1980, 2014):
        x = level + rng.normal(size=W.n)
        push = 0.5 * y - 0.2 * matrix @ y + x + level + rng.normal(size=W.n)
        y = np.linalg.solve(np.eye(W.n) - 0.3 * matrix, push)
        years.append(pd.DataFrame({"id": W.ids, "year": year, "x": x, "y": y}))
    data = pd.concat(years[20:]).query("year != 2006").sample(frac=0.95, random_state=rng)
    truth = {"beta[x]": 1.0, "rho": 0.3, "rho_time": 0.5, "rho_space_time": -0.2}
    return fitted("y ~ x + fe(id) + fe(year)", data, W, "slm", dynamic=True), truth


def placebos(folder: Path, count: int) -> Iterator[list]:
    """How often a policy that does nothing is found, in half the states of `cigar`."""
    data = pd.read_csv(folder / "cigar/cigar.csv")
    W, found = slm.read_weights(folder / "cigar/cigar_contiguity.gal"), []
    formula = "log(sales) ~ since(start) + log(price / cpi) + log(ndi / cpi) + fe(id) + fe(year)"
    years = np.unique(data["year"])[[10, 15, 20]]
    for rng in np.random.default_rng(1).spawn(count):
        starts = rng.permutation(np.resize([*years, *[np.nan] * 3], W.n))
        table = data.assign(start=starts[pd.factorize(data["id"])[0]])
        result = slm.maximum_likelihood(slm.build_model(formula, table, W, "sdm", **KEYS))
        after = slm.impacts(result, terms="since(start)[after]")["p_value"]
        found.append(pd.concat([after, slm.pretrend_test(result)["p_value"]]))
    shares = (pd.DataFrame(found) < 0.05).mean().map("{:.0%}".format).tolist()
    yield ["The mean after adoption", count, *shares[:3]]
    yield ["`pretrend_test`", count, *shares[3:]]


def study(trial: Callable[[np.random.Generator], Trial], count: int) -> Iterator[list]:
    tables = []
    for rng in np.random.default_rng(1).spawn(count):
        table, truth = trial(rng)
        tables.append(table.loc[[*truth]].assign(truth=truth))
    own = pd.concat(tables).assign(error=lambda t: t["50%"] - t["truth"])
    own["covers"] = own["truth"].between(own["2.5%"], own["97.5%"])
    for name, rows in own.groupby(level=0, sort=False):
        error = rows["error"]
        cells = [f"{rows['truth'].mean():.2f}", f"{error.mean():+.3f} ± {error.sem():.3f}"]
        yield [f"`{name}`", count, *cells, f"{error.std():.3f}", f"{rows['covers'].mean():.1%}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["events", "gaps", "placebos"])
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--data", type=data_sets, help="holds data/cigar, for the placebos")
    options = parser.parse_args()
    warnings.simplefilter("ignore", slm.SlmWarning)
    for name in options.studies:
        if name == "placebos":
            columns = ["Test", "Trials", "Direct", "Indirect", "Total, or both"]
            rows = placebos(options.data, options.trials)
        else:
            first, trial = {"events": ("Event study", events), "gaps": ("With gaps", gaps)}[name]
            columns = [first, "Trials", "Truth", "Bias", "Sd of the estimates", "Coverage"]
            rows = study(trial, options.trials)
        pages.write("events.md", columns, rows)
