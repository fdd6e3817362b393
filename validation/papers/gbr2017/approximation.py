"""The impacts of the paper's section 5, which treat rho and the coefficients as independent."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

import pymc_slm as slm
from pymc_slm.results import build_result, marginal_of
from validation.papers.posteriors import moments_of, summarise


def link_densities(result: xr.DataTree) -> np.ndarray:
    """The normal density at each row's posterior mean predictor, random part included."""
    return np.exp(-(marginal_of(result, "eta").mean ** 2) / 2) / np.sqrt(2 * np.pi)


def independent_impacts(
    result: xr.DataTree, W: slm.Weights, densities: np.ndarray | None = None
) -> pd.DataFrame:
    """Means and sds of impacts as products of independent factors (equations 25 to 32).

    `densities` are the probit's plug-in factors, by row. W's rows must sum to one.
    """
    table, dense = summarise(result), W.sparse.toarray()
    densities = np.ones(W.n) if densities is None else densities
    # The means and sds of the factors of beta + gamma (total), and of beta and gamma (direct).
    total = own = (densities.mean(), 0.0)
    lagged = (0.0, 0.0)
    if "rho" in table.index:
        # mean(densities * diag((I - rho W)^-1 W)), which is smooth in rho.
        def trace(rho: np.ndarray) -> np.ndarray:
            inverses = (np.linalg.solve(np.eye(W.n) - value * dense, dense) for value in rho)
            return np.array([densities @ np.diag(inverse) / W.n for inverse in inverses])

        ends = marginal_of(result, "rho").quantile([1e-7, 1 - 1e-7])[0]
        curve = np.polynomial.Chebyshev.interpolate(trace, 14, ends)
        total = moments_of(lambda rho: densities.mean() / (1 - rho), result, "rho")
        own = moments_of(lambda rho: densities.mean() + rho * curve(rho), result, "rho")
        lagged = moments_of(curve, result, "rho")

    posterior, rows = result["posterior"], {}
    for term in posterior["term"].values[1:]:
        beta = both = tuple(table.loc[f"beta[{term}]", ["mean", "sd"]])
        gamma = (0.0, 0.0)
        if "gamma" in posterior:
            gamma = tuple(table.loc[f"gamma[{term}]", ["mean", "sd"]])
            draws = posterior["beta"].sel(term=term) + posterior["gamma"].sel(lag_term=term)
            both = (beta[0] + gamma[0], float(draws.std()))
        direct = _product(own, beta) + _product(lagged, gamma)
        whole = _product(total, both)
        rows[f"direct[{term}]"], rows[f"total[{term}]"] = direct, whole
        rows[f"indirect[{term}]"] = (whole[0] - direct[0], whole[1] + direct[1])
    frame = pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "variance"])
    return frame.assign(sd=np.sqrt(frame["variance"]))


def _product(x: tuple[float, float], y: tuple[float, float]) -> np.ndarray:
    """The mean and variance of a product of independent factors, from their means and sds."""
    return np.array([x[0] * y[0], (x[0] * y[1]) ** 2 + (y[0] * x[1]) ** 2 + (x[1] * y[1]) ** 2])


def normal_total(impacts: pd.DataFrame, term: str) -> xr.DataTree:
    """The paper's Gaussian curve for one total impact, as a result that can be plotted."""
    mean, sd = impacts.loc[f"total[{term}]", ["mean", "sd"]]
    values = mean + sd * ndtri((np.arange(20_000) + 0.5) / 20_000)
    return build_result(
        {"total": values.reshape(1, -1, 1)}, dims={"total": ["term"]}, coords={"term": [term]}
    )
