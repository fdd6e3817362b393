"""Models that anyone might type: each kind with each family, with and without smooths and groups.

All that varies in a simulated case is drawn from the checksum of its name, so none was chosen for
its result. A name lists the data, the kind, the family and the terms.
"""

import zlib
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import expit, ndtr

import pymc_slm as slm
from validation.accuracy.simulated import Region

KINDS = ("iid", "slm", "sem", "sdm", "sac", "gns", "icar", "leroux", "bym", "bym2")
FAMILIES = ("gaussian", "student_t", "poisson", "negative_binomial", "logit", "probit")
SIZES = (30, 50, 64, 100, 200, 500)
TERMS = {
    "plain": "{a} + {b}",
    "smooth": "rw2({a}, bins=25) + {b}",
    "group": "{a} + {b} + iid({g})",
    "both": "rw2({a}, bins=25) + {b} + iid({g})",
}
# Up to ten hyperparameters.
MANY = "rw2(a, bins=25) + rw1(c, bins=15) + rw2(d, bins=15) + b + iid(g) + iid(h) + iid(k)"

# These have three or more hyperparameters, and are compared with NUTS.
COMPARED = (
    "lattice-sem",
    "lattice-slm",
    "states-leroux-gaussian-smooth",
    "zones-bym2-gaussian-both",
    "ohio-bym2-poisson-both",
    "states-sac-student_t-plain",
    "simulated-sem-gaussian-many",
    "simulated-bym2-poisson-many",
    "simulated-slm-negative_binomial-group",
    "simulated-leroux-logit-smooth",
    "simulated-bym-probit-group",
    "zones-sac-gaussian-group",
)

Case = Callable[[], pm.Model]


def simulated(name: str, kind: str, family: str, terms: str) -> pm.Model:
    """Spatial dependence, the curve and the group effect are each absent a third of the time."""
    n = SIZES[zlib.crc32(name.encode()) % len(SIZES)]
    region = Region(name, n)
    rng, (spatial, curved, grouped) = region.rng, region.rng.random(3) > 1 / 3
    table = pd.DataFrame({"a": region.a, "b": region.b, "c": rng.random(n), "d": rng.random(n)})
    table = table.assign(g=rng.integers(8, size=n), h=rng.integers(5, size=n), k=np.arange(n) % 12)
    mean = region.mean(0.4, 0.4) + 0.5 * curved * np.sin(2 * region.a) * ("rw2" in terms)
    mean += grouped * rng.normal(0, 0.4, 8)[table["g"]] * ("iid" in terms)
    if kind in ("slm", "sdm", "sac", "gns"):
        eta = region.spread(mean + region.noise(0.5), 0.5 * spatial)
    elif kind == "sem":
        eta = mean + region.spread(region.noise(0.5), 0.6 * spatial)
    else:
        eta = mean + spatial * region.leroux(0.95, 0.8) + region.noise(0.3)
    trials = rng.integers(2, 30, n) if family == "logit" else None
    table["y"] = {
        "gaussian": lambda: eta,
        "student_t": lambda: eta + 0.3 * rng.standard_t(4, n),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "negative_binomial": lambda: rng.negative_binomial(4, 4 / (4 + np.exp(eta))),
        "logit": lambda: rng.binomial(trials, expit(eta)),
        "probit": lambda: rng.binomial(1, ndtr(eta - eta.mean())),
    }[family]()
    return slm.build_model(f"y ~ {terms}", table, region.W, kind, family, trials=trials)


def lattice(kind: str) -> pm.Model:
    """A smooth with a knot at every value of a covariate that acts linearly, on 8 by 8 cells."""
    rng, cells = np.random.default_rng(0), np.indices((8, 8)).reshape(2, -1).T
    W = slm.Weights(1.0 * (np.abs(cells[:, None] - cells).sum(axis=2) == 1))
    table = pd.DataFrame(rng.normal(size=(64, 2)), columns=["a", "b"])
    mean = 1 + table["a"] - 0.5 * table["b"] + rng.normal(size=64)
    table["y"] = np.linalg.solve(np.eye(64) - 0.5 * W.sparse.toarray(), mean)
    return slm.build_model("y ~ rw2(a) + b", table, W, kind)


# name -> the table, its neighbours, the rows to keep, the response, and the columns for TERMS
REAL = {
    "states": ("produc/produc.csv", "produc/produc_queen.gal", "year == 1980", "log(gsp / emp)",
               {"a": "unemp", "b": "log(pc / emp)", "g": "region"}),
    "zones": ("boston/boston_94.csv", "boston/boston_94_queen.gal", "id > 0", "log(median)",
              {"a": "LSTAT", "b": "RM", "g": "RAD"}),
    "italy": ("italy/italy.csv", "italy/italy.gal", "id > 0", "TURNOUT01",
              {"a": "GDPCAP", "b": "SOUTH", "g": "REGIONE"}),
    "ohio": ("ohio/ohio.csv", "ohio/ohio_queen.gal", "year == 1980", "cases",
             {"a": "size", "b": "offset(log(expected))", "g": "band"}),
}  # fmt: skip


def real(folder: Path, data: str, kind: str, family: str, terms: str) -> pm.Model:
    path, neighbours, rows, response, columns = REAL[data]
    table = pd.read_csv(folder / path).query(rows)
    if data == "ohio":
        table = table.assign(size=np.log(table["population"]), band=table["id"] // 10)
    if data == "zones":
        table = table.assign(RAD=table["RAD"].round())
    formula = f"{response} ~ {TERMS[terms].format(**columns)}"
    return slm.build_model(
        formula, table, slm.read_weights(folder / neighbours), kind, family, id="id"
    )


def cases(folder: Path) -> dict[str, Case]:
    found: dict[str, Case] = {f"lattice-{kind}": partial(lattice, kind) for kind in KINDS[1:5]}
    formulas = {name: terms.format(a="a", b="b", g="g") for name, terms in TERMS.items()}
    for kind, family, terms in product(KINDS, FAMILIES, TERMS):
        name = f"simulated-{kind}-{family}-{terms}"
        found[name] = partial(simulated, name, kind, family, formulas[terms])
    for kind, family in product(("sem", "sac", "bym2"), FAMILIES[:4]):
        name = f"simulated-{kind}-{family}-many"
        found[name] = partial(simulated, name, kind, family, MANY)
    for data, kind, terms in product(REAL, ("slm", "sac", "leroux", "bym2"), TERMS):
        plain, robust = ("poisson", "negative_binomial") if data == "ohio" else FAMILIES[:2]
        for family in (plain, robust) if terms == "plain" else (plain,):
            found[f"{data}-{kind}-{family}-{terms}"] = partial(
                real, folder, data, kind, family, terms
            )
    return found
