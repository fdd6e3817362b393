"""Fitting and reading results, and the accuracy that we promise against recomputed values."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import ndtr

import pymc_slm as slm
from pymc_slm.results import marginal_of
from validation.papers.report import Target

COLUMNS = {"mean": "mean", "sd": "sd", "q025": "2.5%", "q500": "50%", "q975": "97.5%"}


class Accuracy(NamedTuple):
    location: float  # of means and quantiles, in posterior sds
    spread: float  # of sds, as a share
    evidence: float  # of the log marginal likelihood

    def target(self, reference: Any, statistic: str = "mean") -> Target:
        """`reference` has the keys "sd" and `statistic`."""
        share = self.spread if statistic == "sd" else self.location
        return Target(reference[statistic], share * reference["sd"])

    def __str__(self) -> str:
        return f"{self.location} sd in means and {self.spread:.0%} in sds"


QUADRATURE = Accuracy(0.01, 0.01, 0.01)
PROPAGATION = Accuracy(0.05, 0.05, 0.1)
# Neither paper gives the error of its MCMC run: allow three errors of 100 effective draws.
SAMPLER = Accuracy(0.3, 0.21, np.nan)


def fit(model: pm.Model, expect: str | None = None, **arguments: Any) -> xr.DataTree:
    """`expect` matches a warning that is right for this model. Any other is left to show."""
    with warnings.catch_warnings():
        if expect:
            warnings.filterwarnings("ignore", f".*({expect})")
        return slm.fit(model, random_seed=1, progressbar=False, **arguments)


def summarise(result: xr.DataTree) -> pd.DataFrame:
    """The summary with the papers' column names, and with a row for the variance sigma**2."""
    with warnings.catch_warnings():
        # A moment that does not exist is NaN, which is a miss wherever it is checked.
        warnings.simplefilter("ignore")
        table = slm.summary(result).rename(columns={v: k for k, v in COLUMNS.items()})
    if "sigma" in table.index:
        table.loc["sigma2", ["mean", "sd"]] = moments_of(np.square, result, "sigma")
    return table


def moments_of(function: Any, result: xr.DataTree, name: str) -> tuple[float, float]:
    """The mean and sd of a function of a scalar, by quadrature on its marginal."""
    scores = np.linspace(-5, 5, 201)
    weights = np.exp(-(scores**2) / 2)
    values = function(marginal_of(result, name).quantile(ndtr(scores))[0])
    mean = np.average(values, weights=weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))


def evidence(result: xr.DataTree) -> float:
    return result.attrs["log_marginal_likelihood"]


def design_matrix(formula: str, data: pd.DataFrame) -> pd.DataFrame:
    from formulaic import model_matrix

    return pd.DataFrame(model_matrix(formula.split("~")[1].replace("^", "**"), data))


def trend(estimates: pd.Series, X: pd.DataFrame, W: slm.Weights) -> np.ndarray:
    """X beta + W X gamma, from estimates by row of the summary."""
    beta, gamma = (
        np.array([estimates.get(f"{name}[{term}]", 0.0) for term in X])
        for name in ("beta", "gamma")
    )
    return X.to_numpy() @ beta + W.sparse @ (X.to_numpy() @ gamma)
