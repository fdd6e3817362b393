"""Write saved.tar.xz and interface.json with release 0.1.0 (commit 719ac0e). Never rewrite them.

PYTHONPATH=<a checkout of that commit> python tests/release/record.py
"""

import json
import tarfile
import tempfile
import warnings
from pathlib import Path

import cases
import interface
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import pymc_slm as slm

HERE = Path(__file__).parent
DRAWS, SEEDS = 50, 30


def simulate():
    rng, W = np.random.default_rng(0), cases.weights()
    x, z, noise = rng.normal(size=(3, W.n))
    y = np.linalg.solve(np.eye(W.n) - 0.4 * W.sparse.toarray(), 1 + x - 0.5 * z + 0.6 * noise)
    exposure = rng.uniform(1, 3, W.n)
    columns = {"id": list(W.ids), "x": x, "z": z, "y": y, "exposure": exposure, "games": 10}
    return pd.DataFrame(columns).assign(
        year=rng.integers(1990, 2021, W.n),
        group=rng.choice(list("pqr"), W.n),
        home=rng.choice(list(W.ids), W.n),
        gaps=np.where(np.arange(W.n) % 4 == 1, np.nan, y),
        capped=np.where(y < 2.5, y, np.nan),
        high=(y + rng.normal(size=W.n) > np.median(y)).astype(int),
        count=rng.poisson(exposure * np.exp(y / 2)),
        wins=rng.binomial(10, 1 / (1 + np.exp(1.5 - y))),
    )


def fit(name, model, results):
    if name == "average":
        return slm.average({key: results[key] for key in cases.AVERAGED})
    options = {"method": "nuts", "tune": 300, "cores": 1} if name.endswith("nuts") else {}
    options |= {"criteria": name in ("slm", "sem_probit"), "progressbar": False}
    return slm.fit(model, draws=DRAWS, random_seed=1, **options)


def answers(name, result, model, data):
    def plain(table):
        return {"index": [str(row) for row in table.index], **table.to_dict("list")}

    runs = [cases.simulated_tables(name, result, model, data, seed) for seed in range(SEEDS)]
    simulated = {}
    for key, first in runs[0].items():
        values = np.array([run[key] for run in runs], float)
        simulated[key] = [
            plain(pd.DataFrame(statistic, first.index, first.columns))
            for statistic in (values.mean(0), values.std(0, ddof=1))
        ]
    exact = {key: plain(t) for key, t in cases.exact_tables(name, result, model, data).items()}
    drawn = {key: cases.plotted(f).tolist() for key, f in cases.figures(name, result).items()}
    plt.close("all")
    return {"exact": exact, "simulated": simulated, "figures": drawn}


def record(folder):
    simulate().to_csv(folder / "data.csv", index=False)
    data, results = pd.read_csv(folder / "data.csv"), {}
    for name in cases.NAMES:
        model = cases.build(name, data)
        fit(name, model, results).to_netcdf(folder / f"{name}.nc")
        with xr.open_datatree(folder / f"{name}.nc") as file:
            results[name] = file.load()
        (folder / f"{name}.json").write_text(json.dumps(answers(name, results[name], model, data)))
    slm.compare({key: results[key] for key in cases.AVERAGED}).to_csv(folder / "compare.csv")


def public_names():
    things = {name: getattr(slm, name) for name in slm.__all__}
    things |= {f"datasets.{n}": getattr(slm.datasets, n) for n in ("boston", "boston_tracts")}
    things |= {f"results.{n}": getattr(slm.results, n) for n in DOCUMENTED_IN_RESULTS}
    return {
        k: v for name, thing in things.items() for k, v in interface.members(name, thing).items()
    }


DOCUMENTED_IN_RESULTS = ("marginal_of", "json_attr", "finish")

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    plt.switch_backend("Agg")
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in public_names().items()]
    (HERE / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    with tempfile.TemporaryDirectory() as scratch:
        record(Path(scratch))
        with tarfile.open(HERE / "saved.tar.xz", "w:xz") as archive:
            for path in sorted(Path(scratch).iterdir()):
                entry = tarfile.TarInfo(path.name)
                entry.size = path.stat().st_size
                with path.open("rb") as content:
                    archive.addfile(entry, content)
