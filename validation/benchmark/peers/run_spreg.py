"""spreg's maximum likelihood for the lag model, by its fastest exact method."""

import sys
from functools import partial

import pandas as pd
import spreg
from libpysal.weights import W
from scipy import io

from validation.benchmark.timing import announce, best_time

table, links = pd.read_csv(f"{sys.argv[1]}/table.csv"), io.mmread(f"{sys.argv[1]}/links.mtx")
y, X, links = table[["y"]].to_numpy(), table.drop(columns="y").to_numpy(), links.tocsr()


def job(method: str) -> spreg.ML_Lag:
    weights = W.from_sparse(links)
    weights.transform = "r"
    return spreg.ML_Lag(y, X, weights, method=method)


methods = ["full", "ord", "LU"] if len(y) <= 1000 else ["LU"]
runs = {method: best_time(partial(job, method)) for method in methods}
method = min(runs, key=lambda name: runs[name][0])
seconds, fitted = runs[method]
estimates = {"rho": fitted.rho, "beta": fitted.betas[1:-1, 0].tolist()}
announce({"seconds": seconds, "version": spreg.__version__, "method": method, "mean": estimates})
