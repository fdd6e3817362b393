"""Simulated amounts, shares, ratings, two-part and censored counts, and unusual covariates."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import expit

import pymc_slm as slm
from validation.accuracy.simulated import Region

AREAS = 150
FAMILIES = (
    *("gamma", "beta", "tweedie", "weibull"),
    *("ordinal_probit", "ordinal_logit", "threshold_ordinal"),
    *("zero_inflated_poisson", "zero_inflated_negative_binomial", "hurdle_poisson"),
    *("poisson", "negative_binomial"),
)
USUAL = {"alpha": 4.0, "dispersion": 1.5, "power": 1.5, "psi": 0.7, "cutpoints": (-0.7, 0.5, 1.7)}


def respond(family: str, eta: np.ndarray, rng, **truth) -> tuple[dict, dict]:
    """Columns that hold a response, drawn without this package, and arguments that go with them.

    Durations are censored at random, and plain counts from 1 to 3 and from 15 up.
    """
    truth, mean, n = USUAL | truth, np.exp(eta), len(eta)
    alpha = truth["alpha"]
    if family == "gamma":
        return {"y": rng.gamma(alpha, mean / alpha)}, {}
    if family == "beta":
        return {"y": rng.beta(alpha * expit(eta), alpha * expit(-eta))}, {}
    if family == "tweedie":
        p, phi = truth["power"], truth["dispersion"]
        count = rng.poisson(mean ** (2 - p) / (phi * (2 - p)))
        return {"y": rng.gamma(count * (2 - p) / (p - 1), phi * (p - 1) * mean ** (p - 1))}, {}
    if family == "weibull":
        time, end = mean * rng.weibull(alpha, n), rng.exponential(8, n)
        return {"y": np.minimum(time, end), "ended": time < end}, {"event": "ended"}
    if "ordinal" in family:
        noise = {"ordinal_probit": rng.normal(size=n), "ordinal_logit": rng.logistic(size=n)}
        codes = np.searchsorted(truth["cutpoints"], eta + noise.get(family, 0))
        return {"y": pd.Categorical(codes, range(len(truth["cutpoints"]) + 1), ordered=True)}, {}
    y = rng.poisson(rng.gamma(alpha, mean / alpha) if "negative" in family else mean) * 1.0
    if family in ("poisson", "negative_binomial"):
        limits = np.where(y >= 15, 15, 1), np.where(y >= 15, np.inf, 3)
        return {"y": np.where((y == 0) | ((y > 3) & (y < 15)), y, np.nan)}, {"censoring": limits}
    while family == "hurdle_poisson" and (y == 0).any():
        y = np.where(y == 0, rng.poisson(mean), y)
    return {"y": y * (rng.random(n) < truth["psi"])}, {}


def simulated(
    name: str, n: int, family: str, kind: str, level: float = 0.5, zero: str | None = None, **truth
) -> pm.Model:
    r = Region(name, n)
    noise = r.noise(1.0 if "ordinal" in family else truth.pop("sd", 0.6))
    if kind in ("slm", "sdm"):
        eta = r.spread(r.mean(level / 2, 0.6) + noise, 0.5)
    else:
        eta = r.mean(level, 0.6) + (r.spread(noise, 0.6) if kind == "sem" else r.leroux(0.99, 0.7))
    z = r.noise(1)
    columns, options = respond(
        family, eta, r.rng, **truth | ({"psi": expit(1 - 0.8 * z)} if zero else {})
    )
    table = pd.DataFrame(columns | {"a": r.a, "b": r.b, "z": z})
    return slm.build_model("y ~ a + b", table, r.W, kind, family, zero=zero, **options)


# name -> family, kind, and further arguments of `simulated`
RESPONSES = {
    "gamma_icar": ("gamma", "icar", {}),
    "beta_sem": ("beta", "sem", {"alpha": 12.0}),
    "tweedie_icar": ("tweedie", "icar", {}),
    "weibull_icar": ("weibull", "icar", {"alpha": 1.5}),
    "ordinal_probit_slm": ("ordinal_probit", "slm", {}),
    "ordinal_logit_sem": ("ordinal_logit", "sem", {}),
    "threshold_ordinal_slm": ("threshold_ordinal", "slm", {}),
    "inflated_sem": ("zero_inflated_poisson", "sem", {"level": 1.5, "zero": "~ z"}),
    "inflated_small_icar": ("zero_inflated_poisson", "icar", {"level": -0.3}),
    "inflated_small_sem": ("zero_inflated_poisson", "sem", {"level": 0.0}),
    "inflated_wide_sem": ("zero_inflated_poisson", "sem", {"level": 1.5, "sd": 1.5}),
    "inflated_binomial_icar": ("zero_inflated_negative_binomial", "icar", {"level": 1.2}),
    "hurdle_sem": ("hurdle_poisson", "sem", {"level": 1.0, "zero": "~ z"}),
    "suppressed_slm": ("poisson", "slm", {"level": 1.2}),
}


def unusual(name: str) -> pm.Model:
    """A Gaussian or Poisson lag model with one of the ways to doubt a covariate or a variance."""
    r = Region(name, AREAS)
    z, is_robust = r.noise(1), name.startswith("robust")
    noise = r.rng.standard_t(4, AREAS) if is_robust else r.noise(1)
    noise = 0.6 * noise * (np.exp(0.4 * z) if "variance" in name else 1)
    eta, gap = r.spread(r.mean(0.5, 0.8) + noise, 0.5), r.rng.random(AREAS) < 0.1
    table = pd.DataFrame({"y": eta, "a": r.a, "b": r.b, "z": z, "w": r.a + r.noise(0.5)})
    formula, kind, options = {
        "variance_slm": ("y ~ a + b", "slm", {"variance": "~ z"}),
        "variance_counts_slm": ("count ~ a + b", "slm", {"variance": "~ z", "family": "poisson"}),
        "robust_slm": ("y ~ a + b", "slm", {"variance": "robust"}),
        "robust_missing_slm": ("some ~ a + b", "slm", {"variance": "robust"}),
        "error_sdm": ("y ~ me(w, 0.5) + b", "sdm", {}),
        "imputed_slm": ("y ~ w + b", "slm", {"missing": "impute"}),
    }[name]
    table = table.assign(count=r.rng.poisson(np.exp(eta)), some=table["y"].mask(gap))
    if name == "imputed_slm":
        table["w"] = table["a"].mask(gap)
    return slm.build_model(formula, table, r.W, kind, **options)


UNUSUAL = (
    *("variance_slm", "variance_counts_slm", "robust_slm", "robust_missing_slm"),
    *("error_sdm", "imputed_slm"),
)


def response_cases() -> dict:
    def build(name: str):
        family, kind, options = RESPONSES[name]
        return lambda: simulated(name, AREAS, family, kind, **options)

    cases = {name: build(name) for name in RESPONSES} | {n: partial(unusual, n) for n in UNUSUAL}
    return {f"{name}_{AREAS}": case for name, case in cases.items()}
