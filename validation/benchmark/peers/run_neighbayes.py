"""neighbayes' default sampler for the lag model."""

import sys
from importlib.metadata import version

import arviz as az
import pandas as pd
from neighbayes.models import SAR
from scipy import io, sparse

from validation.benchmark.timing import announce, best_time, timed


def main() -> None:
    table = pd.read_csv(f"{sys.argv[1]}/table.csv")
    links = sparse.csr_matrix(io.mmread(f"{sys.argv[1]}/links.mtx"))
    formula = "y ~ " + " + ".join(table.columns[1:])

    def job(**settings: int) -> tuple[az.InferenceData, pd.DataFrame]:
        W = sparse.diags(1 / links.sum(axis=1).A1) @ links
        model = SAR(formula=formula, data=table, W=W)
        result = model.fit(random_seed=0, progressbar=False, **settings)
        model.summary()
        return result, model.spatial_effects()

    job(draws=10, tune=10)
    if len(table) <= 1000:
        method, share = "default", 1.0
        seconds, (result, impacts) = best_time(job)
    else:  # the default of 1,000 + 2,000 steps takes minutes
        method, share = "scaled up from a tenth of its steps", 0.1
        fixed = timed(lambda: job(draws=4, tune=2))[0]
        seconds, (result, impacts) = timed(lambda: job(draws=204, tune=102))
        seconds = fixed + (seconds - fixed) / share
    means = result.posterior.mean(["chain", "draw"])
    estimates = {"rho": float(means["rho"]), "beta": means["beta"].values[1:].tolist()}
    announce(
        {
            "seconds": seconds,
            "version": version("neighbayes"),
            "ess": float(az.ess(result, var_names=["rho"])["rho"]) / share,
            "method": method,
            "mean": estimates | {name: impacts[name].tolist() for name in ("direct", "total")},
        }
    )


if __name__ == "__main__":
    main()
