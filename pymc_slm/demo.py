"""Fit a spatial lag model of Boston house values by INLA and by NUTS: python -m pymc_slm.demo."""

import argparse
import time

import pandas as pd

import pymc_slm as slm

FORMULA = "log(CMEDV) ~ CRIM + I(NOX**2) + I(RM**2) + log(DIS) + PTRATIO + log(LSTAT)"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", metavar="PATH", help="also save the marginals as an image")
    figure = parser.parse_args().figure

    data, W = slm.datasets.boston()
    model = slm.build_model(FORMULA, data, W, kind="slm")
    print(f"Spatial lag model of {W.n} Boston tracts\n{FORMULA}\n")
    results = {}
    for name in ("INLA", "NUTS"):
        print(f"Fitting by {name} ... ", end="", flush=True)
        start = time.perf_counter()
        results[name] = slm.fit(model, name.lower(), random_seed=1, progressbar=False)
        print(f"{time.perf_counter() - start:.2f} s")

    tables = {name: slm.summary(result)[["mean", "sd"]] for name, result in results.items()}
    table = pd.concat(tables, axis=1)
    table["", "verdict"] = slm.agreement(*results.values())["verdict"]
    print(f"\n{table.to_string(float_format='{:.4f}'.format)}\n")
    print(f"Log marginal likelihood (INLA): {results['INLA'].attrs['log_marginal_likelihood']:.2f}")
    if figure:
        rows = ["rho", "sigma", "beta[CRIM]", "total[CRIM]"]
        slm.plot_marginals(results, rows).savefig(figure, dpi=90)


if __name__ == "__main__":
    main()
