"""Simulation-based calibration: python -m validation.calibration [--replicates 500].

Parameters are drawn from fixed priors, data from dense algebra, and the model is fitted by INLA.
If the posterior is right, the share of it below the true value is uniform over replicates. Two
approximations that are known to be wrong are run too, and must fail.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scipy.spatial import Delaunay

import pymc_slm as slm

AREAS = 100
# Each check errs once in a thousand, so the twenty or so together err about once in fifty.
LEVEL = 0.001
PRIORS = {
    "beta": pm.Normal.dist(0, 1),
    "rho": pm.Uniform.dist(-1, 1),
    "lam": pm.Uniform.dist(-1, 1),
    "phi": pm.Beta.dist(2, 2),
    "sigma": pm.HalfNormal.dist(1),
}
# name -> (kind, family, arguments of fit)
CASES = {
    "Gaussian SLM": ("slm", "gaussian", {}),
    "Gaussian SEM": ("sem", "gaussian", {}),
    "Gaussian SAC": ("sac", "gaussian", {}),
    "Probit SLM": ("slm", "probit", {}),
    "Poisson BYM2": ("bym2", "poisson", {}),
    "Probit SLM, Gaussian strategy": ("slm", "probit", {"strategy": "gaussian"}),
}
INDEPENDENT = "total[x], independent rho and beta"
MUST_FAIL = [("Gaussian SLM", INDEPENDENT), ("Probit SLM, Gaussian strategy", "beta[x]")]


class Map:
    """A fixed graph and a covariate that, like most real ones, is spatially smooth."""

    def __init__(self) -> None:
        rng = np.random.default_rng(0)
        points, self.links = rng.random((AREAS, 2)), np.zeros((AREAS, AREAS))
        for triangle in Delaunay(points).simplices:
            self.links[np.ix_(triangle, triangle)] = 1 - np.eye(3)
        self.W = self.links / self.links.sum(axis=1, keepdims=True)
        x = np.linalg.solve(np.eye(AREAS) - 0.9 * self.W, rng.normal(size=AREAS))
        self.x = (x - x.mean()) / x.std()
        laplacian = np.diag(self.links.sum(axis=1)) - self.links
        covariance = np.linalg.pinv(laplacian, hermitian=True, rtol=1e-10)
        self.icar = covariance / stats.gmean(np.diag(covariance))

    def simulate(self, kind, family, rng):
        """A response, and the true value of each quantity that is checked."""
        (level, slope), eye = rng.normal(size=2), np.eye(AREAS)
        truth = {"beta[x]": slope}
        if family != "probit":
            truth["sigma"] = abs(rng.normal())
        for name, kinds in (("rho", ("slm", "sac")), ("lam", ("sem", "sac"))):
            if kind in kinds:
                truth[name] = rng.uniform(-1, 1)
        lag, error = (np.linalg.inv(eye - truth.get(name, 0) * self.W) for name in ("rho", "lam"))
        covariance = lag @ error @ error.T @ lag.T
        if kind == "bym2":
            truth["phi"] = rng.beta(2, 2)
            covariance = truth["phi"] * self.icar + (1 - truth["phi"]) * eye
        mean, covariance = lag @ (level + slope * self.x), truth.get("sigma", 1) ** 2 * covariance
        field = mean + np.linalg.cholesky(covariance) @ rng.normal(size=AREAS)
        y, response = field, np.ones(AREAS)
        if family == "probit":
            y = (field + rng.normal(size=AREAS) > 0).astype(int)
            response = stats.norm.pdf(mean, scale=np.sqrt(1 + np.diag(covariance)))
        elif family == "poisson":
            y, response = rng.poisson(np.exp(field)), np.exp(mean + np.diag(covariance) / 2)
        return y, truth | {"total[x]": slope * (response * lag.sum(axis=1)).mean()}


def ranks(case, replicates):
    """For each replicate, the share of the posterior below each true value."""
    (kind, family, arguments), area, rows = CASES[case], Map(), []
    W, rng = slm.Weights(area.links), np.random.default_rng(list(CASES).index(case))
    while len(rows) < replicates:
        y, truth = area.simulate(kind, family, rng)
        if np.ptp(y) == 0:  # build_model refuses these; selecting on data alone is unbiased
            continue
        data = pd.DataFrame({"y": y, "x": area.x})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            priors = PRIORS | ({"sigma": 1} if family == "probit" else {})
            model = slm.build_model("y ~ x", data, W, kind, family, priors=priors)
            result = slm.fit(
                model, draws=250, random_seed=len(rows), progressbar=False, **arguments
            )
        draws = {name: values.values for name, values in result["posterior"].data_vars.items()}
        draws |= {"beta[x]": draws["beta"][..., 1], "total[x]": result["impacts"]["total"][..., 0]}
        if (case, INDEPENDENT) in MUST_FAIL:
            draws[INDEPENDENT] = draws["beta[x]"] / (1 - rng.permuted(draws["rho"], axis=1))
            truth[INDEPENDENT] = truth["total[x]"]
        rows.append({name: float((draws[name] < value).mean()) for name, value in truth.items()})
    return pd.DataFrame(rows)


def judge(case, name, shares):
    covered = int(((shares > 0.025) & (shares < 0.975)).sum())
    uniform = stats.chisquare(np.histogram(shares, bins=10, range=(0, 1))[0]).pvalue
    calibrated = min(uniform, stats.binomtest(covered, len(shares), 0.95).pvalue) > LEVEL
    control = (case, name) in MUST_FAIL
    line = f"| {case} | `{name}` | {covered / len(shares):.3f} | {uniform:.2g} | "
    line += "calibrated" if calibrated else "fails, as it should" if control else "**fails**"
    return line + " |", calibrated != control


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--write", type=Path, help="a Markdown file for the table")
    arguments = parser.parse_args()
    lines = ["| Model | Quantity | 95% coverage | Uniformity, p | Verdict |", "|---" * 5 + "|"]
    print(*lines, sep="\n")
    passed = True
    for case in arguments.only:
        for name, shares in ranks(case, arguments.replicates).items():
            # Of a deliberately wrong strategy, only the quantity that must fail is judged.
            if not CASES[case][2] or (case, name) in MUST_FAIL:
                line, expected = judge(case, name, shares)
                print(line, flush=True)
                lines.append(line)
                passed &= expected
    if arguments.write:
        heading = (
            f"# Calibration\n\n`python -m validation.calibration`: {arguments.replicates} "
            f"replicates of each model on {AREAS} areas, with parameters drawn from the priors in "
            f"that script. A row fails if either its coverage or a ten-bin chi-squared test of its "
            f"ranks has p < {LEVEL}.\n"
        )
        arguments.write.write_text("\n".join([heading, *lines, ""]))
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
