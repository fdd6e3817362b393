"""spreg's maximum likelihood for a lag panel with area effects. Period means are taken out."""

import sys
from functools import partial

import pandas as pd
import spreg
from libpysal.weights import W
from scipy import io

from validation.benchmark.timing import announce, best_time

table, links = pd.read_csv(f"{sys.argv[1]}/table.csv"), io.mmread(f"{sys.argv[1]}/links.mtx")
within = table[["y", "x"]] - table.groupby("year")[["y", "x"]].transform("mean")


def job(method: str) -> float:
    weights = W.from_sparse(links.tocsr())
    weights.transform = "r"
    return float(getattr(spreg, method)(within[["y"]].values, within[["x"]].values, weights).rho)


runs = {method: best_time(partial(job, method)) for method in ("ML_LagFE", "Panel_FE_Lag")}
method = min(runs, key=lambda name: runs[name][0])
seconds, rho = runs[method]
announce({"seconds": seconds, "version": spreg.__version__, "method": method, "mean": {"rho": rho}})
