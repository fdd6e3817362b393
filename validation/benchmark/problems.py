"""What the user starts from: a formula, a table and a 0/1 neighbour matrix."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.spatial import Delaunay, KDTree

import pymc_slm as slm
from validation.papers.models import BOSTON, KATRINA

HOUSE = "log(price) ~ rooms + lotsize + yrbuilt + stories + C(syear) + garage"
RHO, SLOPES = 0.5, {"a": 0.5, "b": -0.3, "c": 0.1}


@dataclass(frozen=True)
class Problem:
    formula: str
    table: pd.DataFrame
    links: sparse.csr_array | None
    truth: dict[str, float] | None = None
    options: dict[str, object] = field(default_factory=dict)  # of build_model

    def solve(
        self, kind: str | None, family: str, **arguments: object
    ) -> tuple[xr.DataTree, pd.DataFrame]:
        """The user's whole job, with default settings."""
        W = None if self.links is None else slm.Weights(self.links)
        model = slm.build_model(self.formula, self.table, W, kind, family, **self.options)
        result = slm.fit(model, random_seed=0, progressbar=False, **arguments)
        return result, slm.summary(result)


def load(name: str, data: Path, kind: str = "slm", family: str = "gaussian") -> Problem:
    """ "boston", "katrina", "house", "selection", or a graph and its size, as in "knn-1000"."""
    if name == "boston":
        table, W = slm.datasets.boston()
        return Problem(BOSTON, table, _links(W))
    if name == "katrina":
        W = slm.read_weights(data / "data/katrina/katrina_knn11.gal")
        return Problem(KATRINA, pd.read_csv(data / "data/katrina/katrina.csv"), _links(W))
    if name == "house":
        links = _links(slm.read_weights(data / "data/house/house_soi.gal.gz"))
        if family != "gaussian":
            return simulate(links, kind, family)
        return Problem(HOUSE, pd.read_csv(data / "data/house/house.csv.gz"), links)
    if name == "selection":
        slopes = {f"x{i}": 0.3 * (i < 5) for i in range(20)}
        return simulate(graph("contiguity", 500), kind, family, slopes)
    shape, n = name.split("-")
    return simulate(graph(shape, int(n)), kind, family)


def everyday(name: str, n: int, data: Path) -> tuple[Problem, str]:
    """A problem of n rows that needs no spatial lag, and its family."""
    rng = np.random.default_rng(0)
    table, formula = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"]), "y ~ a + b + "
    eta, truth = 0.8 * table["a"] - 0.4 * table["b"], {"beta[a]": 0.8, "beta[b]": -0.4}

    def effect(column: str, levels: int, sd: float) -> np.ndarray:
        table[column] = rng.integers(levels, size=n)
        return rng.normal(0, sd, levels)[table[column]]

    if name == "groups":
        table["y"] = 1 * (rng.logistic(size=n) < eta - 0.5 + effect("g", n // 100, 0.7))
        return Problem(formula + "iid(g)", table, None, truth), "logit"
    if name == "crossed":
        table["y"] = rng.normal(eta + effect("g", n // 10, 1) + effect("h", n // 70, 1))
        return Problem(formula + "fe(g) + fe(h)", table, None, truth), "gaussian"
    if name == "dummies":
        table["y"] = rng.poisson(np.exp(1 + eta + effect("g", n // 20, 0.4)))
        return Problem(formula + "C(g)", table, None, truth), "poisson"
    if name == "sites":
        table["year"], site = np.divmod(np.arange(n), n // 5)
        table[["east", "north"]] = rng.random((n // 5, 2))[site]
        wave = np.sin(5 * table["east"] + table["year"] / 2) * np.cos(4 * table["north"])
        table["y"] = rng.poisson(np.exp(1 + eta + wave))
        return Problem(formula + "matern(east, north):ar1(year)", table, None, truth), "poisson"
    if name == "points":
        table[["east", "north"]] = places = rng.random((n, 2))
        waves = np.cos(places @ rng.normal(0, 18, (2, 60)) + rng.uniform(0, 2 * np.pi, 60))
        table["y"] = rng.poisson(np.exp(eta + waves.sum(axis=1) / 8))
        return Problem(formula + "matern(east, north)", table, None, truth), "poisson"
    if name in ("years", "type-iv"):
        periods = 10 if name == "years" else 25
        table["year"], table["id"] = np.divmod(np.arange(n), areas := n // periods)
        links, drift = graph("contiguity", areas), rng.normal(0, 0.2, (areas, periods)).cumsum(1)
        for _ in range(3):
            drift = standardised(links) @ drift
        own = rng.normal(0, 0.3, areas)[table["id"]] + np.sin(table["year"] / 3) / 4
        own += (name == "type-iv") * drift[table["id"], table["year"]]
        table["y"] = rng.poisson(np.exp(2 + eta + own))
        formula += "bym2(id) + rw1(year)" + " + icar(id):rw1(year)" * (name == "type-iv")
        return Problem(formula, table, links, truth), "poisson"
    assert name == "ohio"
    formula = "cases ~ bym2(id) + rw1(year) + icar(id):rw1(year)"
    links = _links(W := slm.read_weights(data / "data/ohio/ohio_queen.gal"))
    table = pd.read_csv(data / "data/ohio/ohio.csv")
    table["id"] = W.ids.get_indexer(table["id"])
    return Problem(formula, table, links, None, {"offset": "log(expected)"}), "poisson"


def _links(W: slm.Weights) -> sparse.csr_array:
    return sparse.csr_array(W.sparse != 0, dtype=float)


def graph(shape: str, n: int) -> sparse.csr_array:
    """The Delaunay ("contiguity") or 6-nearest ("knn") graph of random points, in random order."""
    points = np.random.default_rng(0).random((n, 2))
    if shape == "contiguity":
        starts, neighbours = Delaunay(points).vertex_neighbor_vertices
    else:
        starts, neighbours = 6 * np.arange(n + 1), KDTree(points).query(points, 7)[1][:, 1:].ravel()
    return sparse.csr_array((np.ones(len(neighbours)), neighbours, starts), shape=(n, n))


def standardised(links: sparse.csr_array) -> sparse.csr_array:
    return sparse.diags_array(1 / links.sum(axis=1)) @ links


def simulate(
    links: sparse.csr_array, kind: str, family: str, slopes: dict[str, float] = SLOPES
) -> Problem:
    """A lag process, or for "bym2" a regression plus smooth and independent noise."""
    rng, n, W = np.random.default_rng(1), links.shape[0], standardised(links)
    table = pd.DataFrame(rng.normal(size=(n, len(slopes))), columns=list(slopes))
    mean = table.to_numpy() @ list(slopes.values())
    truth = {f"beta[{name}]": slope for name, slope in slopes.items()}

    def spread(source: np.ndarray, rho: float) -> np.ndarray:
        field = source
        for _ in range(int(np.log(1e-9) / np.log(rho))):
            field = source + rho * (W @ field)
        return field

    if kind == "bym2":
        smooth = spread(rng.normal(size=n), 0.95)
        field = 1.5 + mean + 0.4 * smooth / smooth.std() + 0.2 * rng.normal(size=n)
    else:
        noise = rng.normal(size=n) * (0.5 if family == "poisson" else 1.0)
        field, truth["rho"] = spread(0.2 + mean + noise, RHO), RHO
    if family == "poisson":
        table["y"] = rng.poisson(np.exp(field))
    else:
        table["y"] = 1 * (field + rng.normal(size=n) > 0) if family == "probit" else field
    return Problem("y ~ " + " + ".join(slopes), table, links, truth)
