"""Simulate from known models: are quantile residuals normal, and do joint sets hold?

It writes checking.md, and exits with 1 on a miss.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scipy.special import expit

import pymc_slm as slm
from validation import pages
from validation.benchmark.problems import graph

AREAS, PROBABILITIES = 300, (0.5, 0.8, 0.95)
W = slm.Weights(graph("contiguity", AREAS))


def responses(eta: np.ndarray, rng: np.random.Generator) -> dict[str, tuple[str, object, dict]]:
    """By name: the family, a response with this predictor, and other arguments."""
    n, mean, p = len(eta), np.exp(eta), expit(eta)
    count, is_positive = rng.poisson(mean), rng.random(n) < 0.7
    least = stats.poisson.cdf(0, mean)
    positive = stats.poisson.ppf(least + (1 - least) * rng.random(n), mean)
    time, end = mean * rng.weibull(1.5, n), rng.exponential(4, n)
    latent, sd = rng.normal(eta), rng.uniform(0.3, 1.5, n)
    return {
        "gaussian": ("gaussian", latent, {}),
        "censored": ("gaussian", np.where(latent > 0, latent, np.nan), {"censoring": (None, 0)}),
        "known_sd": ("gaussian", rng.normal(eta, sd), {"known_sd": sd}),
        "student_t": ("student_t", eta + rng.standard_t(4, n), {}),
        "poisson": ("poisson", count, {}),
        "negative_binomial": ("negative_binomial", rng.poisson(mean * rng.gamma(2, 0.5, n)), {}),
        "zero_inflated_poisson": ("zero_inflated_poisson", count * is_positive, {}),
        "hurdle_poisson": ("hurdle_poisson", positive * is_positive, {}),
        "logit": ("logit", rng.binomial(1, p), {}),
        "binomial": ("logit", rng.binomial(6, p), {"trials": 6}),
        "probit": ("probit", 1 * (latent > 0), {}),
        "ordinal_probit": ("ordinal_probit", np.digitize(latent, [-0.5, 0.5, 1.5]), {}),
        "beta": ("beta", rng.beta(8 * p, 8 * (1 - p)).clip(1e-12, 1 - 1e-12), {}),
        "gamma": ("gamma", mean * rng.gamma(3, 1 / 3, n), {}),
        "lognormal": ("lognormal", np.exp(latent), {}),
        "delta_gamma": ("delta_gamma", is_positive * mean * rng.gamma(3, 1 / 3, n), {}),
        "tweedie": ("tweedie", rng.gamma(rng.poisson(2 * mean**0.5), mean**0.5 / 2), {}),
        "weibull": ("weibull", np.minimum(time, end), {"event": time < end}),
    }


def residuals(replicates: int) -> pd.DataFrame:
    found: dict[str, list[np.ndarray]] = {}
    for seed in range(replicates):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"x": rng.normal(size=600), "g": np.arange(600) // 6})
        eta = (0.3 + 0.5 * data["x"] + rng.normal(0, 0.6, 100)[data["g"]]).to_numpy()
        for name, (family, y, more) in responses(eta, rng).items():
            model = slm.build_model("y ~ x + iid(g)", data.assign(y=y), family=family, **more)
            result = slm.fit(model, criteria=True, draws=25, progressbar=False)
            found.setdefault(name, []).append(slm.quantile_residuals(result, random_seed=rng))
    rows = {}
    for name, own in found.items():
        z = np.concatenate(own)
        rows[name] = z.mean(), z.std(), (abs(z) > 1.96).mean(), stats.kstest(z, "norm").pvalue
    return pd.DataFrame(rows, ["Mean", "Sd", "Beyond 1.96", "Kolmogorov's p"]).T


def joint_sets(replicates: int) -> pd.DataFrame:
    """The truth is drawn from the model's own priors, under which the probability is exact."""
    rng, found = np.random.default_rng(0), []
    priors = {"beta": pm.Normal.dist(0, 0.1), "sigma": pm.Gamma.dist(20, 80), "lam": 0.8}
    spread = np.linalg.inv(np.eye(AREAS) - 0.8 * W.sparse.toarray())
    for _ in range(replicates):
        risk = np.exp(rng.normal(0, 0.1) + spread @ rng.normal(0, rng.gamma(20, 1 / 80), AREAS))
        data = pd.DataFrame({"expected": (expected := rng.uniform(5, 60, AREAS))})
        data["y"] = rng.poisson(expected * risk)
        model = slm.build_model(
            "y ~ 1", data, W, "sem", "poisson", offset="log(expected)", priors=priors
        )
        result = slm.fit(model, random_seed=rng, progressbar=False)
        both = [slm.exceedance(result, threshold=1, joint=joint) for joint in (True, False)]
        sets = [[np.asarray(each > p) for each in both] for p in PROBABILITIES]
        found.append([[x for s in own for x in (s.sum(), (risk[s] > 1).all())] for own in sets])
    columns = ["Joint: areas", "Joint: all exceed", "Separate: areas", "Separate: all exceed"]
    return pd.DataFrame(np.mean(found, axis=0), PROBABILITIES, columns)


def table(frame: pd.DataFrame, first: str) -> str:
    return pages.table([first, *frame], frame.map("{:.3f}".format).itertuples())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--residuals", type=int, default=5, help="data sets for each family")
    parser.add_argument("--sets", type=int, default=300, help="maps")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    scores, sets = residuals(arguments.residuals), joint_sets(arguments.sets)
    errors = np.sqrt(sets.index * (1 - sets.index) / arguments.sets)
    Path(__file__).with_suffix(".md").write_text(
        "# Quantile residuals and joint exceedance\n\n"
        "Written by `python -m validation.checking`.\n\n## Residuals under the true model\n\n"
        f"Each row pools {arguments.residuals} data sets of 600 rows in 100 groups, fitted as "
        "`y ~ x + iid(g)`.\nA standard normal has mean 0, sd 1, and 0.05 beyond 1.96.\n\n"
        f"{table(scores, 'Response')}\n\n## Sets of areas whose risk exceeds 1\n\n"
        f"Counts on {arguments.sets} maps of {AREAS} areas come from a Poisson error model, with "
        "parameters from its priors.\nThe table gives each set's mean size, and the share "
        "of maps in which all of it truly exceeds 1.\n"
        f"Those shares have errors of up to {errors.max():.3f}.\n\n"
        f"{table(sets, 'Stated probability')}\n"
    )
    is_off = abs(sets["Joint: all exceed"] - sets.index) > 3 * errors
    return int(is_off.any() or scores["Kolmogorov's p"].min() < 0.01 / len(scores))


if __name__ == "__main__":
    sys.exit(main())
