"""Freeze a release: its saved results, their answers, and its interface. Never rewrite them.

Copy this folder to a checkout of the release, and there run `python -m tests.release.record CASES`.
`cases` was recorded by commit 719ac0e, and `second_cases` by 3f75400.
"""

import importlib
import json
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import pymc_slm as slm
from tests.release import interface
from tests.release.cases import plotted

HERE = Path(__file__).parent
DRAWS, DRAWS_ON_A_MESH, SEEDS = 50, 5, 30


def fit(name, model, results):
    if name == "average":
        return slm.average({key: results[key] for key in cases.AVERAGED})
    options = {"method": "nuts", "tune": 300, "cores": 1} if name.endswith("nuts") else {}
    options |= {"criteria": name in cases.WITH_CRITERIA, "progressbar": False}
    draws = DRAWS_ON_A_MESH if "matern" in name else DRAWS
    return slm.fit(model, draws=draws, random_seed=1, **options)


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
    drawn = {key: plotted(f).tolist() for key, f in cases.figures(name, result).items()}
    plt.close("all")
    return {"exact": exact, "simulated": simulated, "figures": drawn}


def record(folder):
    cases.simulate().to_csv(folder / "data.csv", index=False)
    data, results = pd.read_csv(folder / "data.csv"), {}
    for name in cases.NAMES:
        model = cases.build(name, data)
        fit(name, model, results).to_netcdf(folder / f"{name}.nc")
        with xr.open_datatree(folder / f"{name}.nc") as file:
            results[name] = file.load()
        (folder / f"{name}.json").write_text(json.dumps(answers(name, results[name], model, data)))
    if "average" in results:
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
    cases = importlib.import_module(f"tests.release.{sys.argv[1]}")
    warnings.simplefilter("ignore")
    plt.switch_backend("Agg")
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in public_names().items()]
    (HERE / cases.INTERFACE).write_text("{\n" + ",\n".join(lines) + "\n}\n")
    with tempfile.TemporaryDirectory() as scratch:
        record(Path(scratch))
        with tarfile.open(HERE / cases.ARCHIVE, "w:xz", preset=9) as archive:
            for path in sorted(Path(scratch).iterdir()):
                entry = tarfile.TarInfo(path.name)
                entry.size = path.stat().st_size
                with path.open("rb") as content:
                    archive.addfile(entry, content)
