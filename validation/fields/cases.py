"""Data from a known Matérn field, and how often the default fit's intervals hold the truth."""

import time
import zlib
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import expit

import pymc_slm as slm
from pymc_slm.model.building.places import matern_terms
from pymc_slm.model.terms import MeshTerm
from pymc_slm.results import marginal_of
from validation.points.dense import correlation

NOISE, RATIO, ANGLE, RHO = 0.3, 3.0, 30.0, 0.7
NEW_ROWS, MOST_DENSE, WAVES = 300, 2800, 6000
EQUATOR = 40_030.0  # km, the side of the globe


class Case(NamedTuple):
    family: str
    rows: int
    range: float  # as a share of the side
    kind: str = "single"  # or yearly, both, ar1, stretched or globe
    replicates: int = 1

    @property
    def name(self) -> str:
        return f"{self.family}-{self.rows}-{self.range:g}-{self.kind}"

    @property
    def formula(self) -> str:
        terms = {
            "yearly": "matern(x, y):iid(year)",
            "both": "matern(x, y) + matern(x, y):iid(year)",
            "ar1": "matern(x, y):ar1(year)",
            "stretched": "matern(x, y, anisotropy=True)",
            "globe": "matern(x, y, crs='EPSG:4326')",
        }
        return f"value ~ z + {terms.get(self.kind, 'matern(x, y)')}"


def field(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With a range and an sd of one. For many points it is a sum of waves from its spectrum."""
    if len(points) <= MOST_DENSE:
        covariance = correlation(points, points, 1.0) + 1e-10 * np.eye(len(points))
        return np.linalg.cholesky(covariance) @ rng.normal(size=len(points))
    k = 0.05 * 2e4 ** ((np.arange(WAVES) + rng.random(WAVES)) / WAVES)
    # Evenly spread directions, so that every band of the spectrum has its due in any plane.
    up, around = (np.outer([0.7548777, 0.5698403], np.arange(WAVES)) + rng.random((2, 1))) % 1
    flat, power = np.sqrt(1 - up**2) * np.exp(2j * np.pi * around), k**3 / (1 + k**2) ** 2.5
    waves = np.sqrt(8) * k * np.array([flat.real, flat.imag, up])
    phases, heights = rng.uniform(0, 2 * np.pi, WAVES), np.sqrt(2 * power / power.sum())
    parts = np.array_split(points, len(points) // 1000)
    return np.hstack([np.cos(own @ waves[: own.shape[1]] + phases) @ heights for own in parts])


def simulated(case: Case, replicate: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows to fit and others to predict, all at places of their own, in ten years."""
    rng, n = (
        np.random.default_rng([zlib.crc32(case.name.encode()), replicate]),
        case.rows + NEW_ROWS,
    )
    (x, y), year, z = rng.random((2, n)), np.arange(n) % 10, rng.normal(size=n)
    points = np.column_stack([x, y])
    if case.kind == "stretched":
        turned = (x + 1j * y) * np.exp(-1j * np.radians(ANGLE))
        points = np.column_stack([turned.real / RATIO**0.5, turned.imag * RATIO**0.5])
    elif case.kind == "globe":
        around, up = np.exp(2j * np.pi * x) * np.sqrt(1 - (2 * y - 1) ** 2), 2 * y - 1
        points = np.column_stack([around.real, around.imag, up]) / (2 * np.pi)
        x, y = 360 * x, np.degrees(np.arcsin(up))
    points, u = points / case.range, np.zeros(n)
    if case.kind in ("yearly", "both"):
        for t in range(10):
            u[year == t] = field(points[year == t], rng)
    if case.kind == "ar1":
        for t in range(10):
            fresh = field(points[year >= t], rng) * (np.sqrt(1 - RHO**2) if t else 1)
            u[year >= t] = RHO * u[year >= t] + fresh
    elif case.kind != "yearly":
        u += field(points, rng)
    eta = 0.5 * z + u + (case.family != "logit")
    table = pd.DataFrame({"x": x, "y": y, "year": year, "z": z, "eta": eta})
    mean = {"gaussian": eta, "logit": expit(eta)}.get(case.family, np.exp(eta))
    value = {
        "gaussian": lambda: rng.normal(mean, NOISE),
        "logit": lambda: rng.binomial(1, mean),
        "poisson": lambda: rng.poisson(mean),
        "tweedie": lambda: tweedie(mean, 2.0, 1.5, rng),
    }[case.family]()
    table = table.assign(mean=mean, value=value)
    return table[: case.rows], table[case.rows :]


def tweedie(mean: np.ndarray, phi: float, power: float, rng: np.random.Generator) -> np.ndarray:
    count = rng.poisson(mean ** (2 - power) / (phi * (2 - power)))
    return rng.gamma(count * (2 - power) / (power - 1), phi * (power - 1) * mean ** (power - 1))


def form_of(model: pm.Model) -> str:
    term = matern_terms(model.design)[0]
    if not isinstance(term, MeshTerm):
        return f"sites, {term.field.neighbours}"
    return f"{len(term.mesh.vertices):,} vertices" + ", nugget" * term.mesh.has_nugget


def fitted(case: Case, data: pd.DataFrame, **options: object) -> xr.DataTree:
    model = slm.build_model(case.formula, data, family=case.family, **options)
    return slm.fit(model, draws=100, random_seed=0, progressbar=False)


def coverage(case: Case, replicates: int) -> dict:
    """Its errors come from the replicates, or if they are few from sixteen parts of each map."""
    held, new, scores, seconds = [], [], [], 0.0
    for replicate in range(replicates):
        (data, others), start = simulated(case, replicate), time.process_time()
        result = fitted(case, data)
        seconds += time.process_time() - start
        low, high = marginal_of(result, "eta").quantile([0.025, 0.975]).T
        parts = [pd.qcut(data[axis], 4 if replicates < 5 else 1, labels=False) for axis in "xy"]
        held += data.eta.between(low, high).groupby(parts).mean().tolist()
        table = slm.predict(result, data=others, what="mean", draws=400)
        new.append(others["mean"].between(table["2.5%"], table["97.5%"]).mean())
        if case.family == "gaussian":
            scores.append(float(marginal_of(result, "sigma_noise").cdf_at(NOISE)[0]))
    return {
        "form": form_of(slm.model_of(result)),
        "fits": replicates,
        "held": np.mean(held),
        "error": np.std(held, ddof=1) / np.sqrt(len(held)),
        "new": np.mean(new),
        "noise": scores,
        "seconds": seconds / replicates,
    }


COVERAGE = [
    *(Case("gaussian", 100, own, replicates=20) for own in (0.05, 0.3, 1)),
    *(Case("gaussian", 1000, own, replicates=6) for own in (0.05, 0.3, 1)),
    *(Case("gaussian", 20_000, own) for own in (0.05, 0.3, 1)),
    Case("gaussian", 2500, 0.15, "yearly", 5),
    Case("gaussian", 2500, 0.15, "ar1"),
    Case("gaussian", 500, 0.3, "stretched", 3),
    Case("gaussian", 8000, 0.3, "stretched"),
    Case("gaussian", 500, 0.1, "globe", 6),
    Case("logit", 100, 0.3, replicates=15),
    Case("logit", 20_000, 0.05),
    Case("logit", 20_000, 1),
    Case("logit", 2500, 0.3, "yearly", 5),
    Case("poisson", 100, 1, replicates=15),
    Case("poisson", 8000, 0.06),
    Case("poisson", 20_000, 0.5),
    Case("poisson", 2500, 0.05, "yearly", 2),
    Case("poisson", 8000, 0.1, "globe"),
    Case("tweedie", 200, 0.1, replicates=6),
    Case("tweedie", 8000, 0.3, replicates=3),
    Case("tweedie", 1000, 0.3, "both"),
]
