"""Bivand, Gómez-Rubio and Rue (2015), Spatial data analysis with R-INLA with some extensions."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.linalg import null_space
from scipy.special import expit, softmax

import pymc_slm as slm
from pymc_slm.results import marginal_of
from validation.papers import models
from validation.papers.posteriors import (
    QUADRATURE,
    SAMPLER,
    Accuracy,
    design_matrix,
    evidence,
    fit,
    summarise,
)
from validation.papers.report import Report, Target, printed, relative, shown
from validation.papers.sources import Sources, moments, row_name

R_INLA = Accuracy(0.1, 0.05, np.nan)
PRECISIONS = {"precision_spatial": "tau", "precision_observations": "tau_noise"}


def run(sources: Sources, report: Report) -> None:
    besag = fit(models.boston_car(sources, "icar"), "2 modes")
    _besag(sources, report, besag)
    _besag_criteria(sources, report, besag)
    _leroux(sources, report)
    _boston_figures(sources, report, besag)
    _lattice_figures(sources, report)


def recomputed(sources: Sources, name: str) -> pd.DataFrame:
    """The quadrature's means and sds for a CAR model, by row of our summary."""
    entry = sources.reference("recomputed/gaussian")["boston_506_car"][name]
    precisions = pd.DataFrame({ours: entry[theirs] for theirs, ours in PRECISIONS.items()})
    return pd.concat([moments(entry), precisions.T])


def _spectrum(sources: Sources) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The eigenvalues of R = D - W, with X and y in its eigenvectors. The first is the constant."""
    data = sources.table("boston/boston.csv")
    links = (sources.weights("boston/boston_rook.gal").sparse.toarray() > 0).astype(float)
    values, vectors = np.linalg.eigh(np.diag(links.sum(axis=1)) - links)
    values[0] = 0
    X, y = design_matrix(models.BOSTON, data).to_numpy(), np.log(data["CMEDV"].to_numpy())
    return values, vectors.T @ X, vectors.T @ y


def _mode(result: xr.DataTree, row: str, name: str) -> float:
    index = list(slm.summary(result, var_names=name).index).index(row)
    marginal = marginal_of(result, name).take([index])
    points = marginal.quantile(np.linspace(0.001, 0.999, 2000))[0]
    return points[marginal.density(points)[0].argmax()]


def _besag(sources: Sources, report: Report, result: xr.DataTree) -> None:
    table = report.table(
        "BGR 2015, Boston besag",
        "bgr2015_boston_besag",
        f"printed digits plus {R_INLA}, as R-INLA saw one mode of two; recomputed {QUADRATURE}",
        "The spatial precision is 12.7 (sd 1.4), not 12.22 (0.78): the printed values miss a "
        "second mode, with more noise and 23% of the mass. The noise precision is mostly prior.",
        "The coefficients' prior precision is 0.001, not the stated 0.01.",
    )
    ours, exact = summarise(result), recomputed(sources, "besag")
    names = PRECISIONS | {"precision_besag": "tau"}
    for printed_row in sources.published(table.source).to_dict("records"):
        term = printed_row.pop("term")
        row = names.get(term) or row_name(term)
        own = ours.loc[row].to_dict() | {"mode": _mode(result, row, row.split("[")[0])}
        for statistic, text in printed_row.items():
            slack = exact["sd"][row] * (R_INLA.spread if statistic == "sd" else R_INLA.location)
            published = shown(text) if term in names else printed(text, slack)
            known = statistic in exact.columns
            right = QUADRATURE.target(exact.loc[row], statistic) if known else None
            table.add(f"{term} {statistic}", own[statistic], published, right)


def _besag_criteria(sources: Sources, report: Report, result: xr.DataTree) -> None:
    table = report.table(
        "BGR 2015, Boston besag criteria",
        "bgr2015_boston_besag_criteria",
        "recomputed 0.01; published, 0.3 in the log for the mode that R-INLA missed (23% of the "
        "mass), and the printed sd for effective parameters",
        "The printed marginal likelihood leaves out half the log pseudo-determinant of the "
        "structure matrix, 357.28, so it cannot be compared with other models'.",
        "Effective parameters are the trace of the hat matrix: `ours` at the main mode, as "
        "R-INLA saw it, and `exact` over the whole posterior, whose sd is far larger.",
    )
    published = sources.published(table.source).set_index("criterion")["value"]
    right = sources.reference("recomputed/gaussian")["boston_506_car"]["besag"]
    values, X, _ = _spectrum(sources)
    ours, constant = evidence(result), np.log(values[1:]).sum() / 2
    text = published["log_marginal_likelihood"]
    target = Target(right["log_marginal_likelihood"], QUADRATURE.evidence)
    table.add("log marginal likelihood", ours, shown(text), target)
    table.add("the same without the constant", ours - constant, printed(text, 0.3), exact=ours)

    # The field's variances at tau = 1, in the directions that the covariates leave to it.
    rest = null_space(X.T)[1:]
    variances = np.linalg.eigvalsh(rest.T @ (rest / values[1:, None]))

    def effective(points: xr.DataTree) -> np.ndarray:
        ratio = (points["tau"] / points["tau_noise"]).values[:, None]
        return X.shape[1] + (variances / (variances + ratio)).sum(axis=1)

    main = effective(result["modes"])[result["modes"]["mass"].values.argmax()]
    every, weights = effective(result["grid"]), result["grid"]["weight"].values
    mean, sd = weights @ every, float(published["effective_parameters_sd"])
    table.add(
        "effective parameters", main, printed(published["effective_parameters"], sd), exact=mean
    )
    table.add("their sd", np.sqrt(weights @ (every - mean) ** 2), Target(sd, None))
    replicates = printed(published["equivalent_replicates"], sd / len(X))
    table.add("equivalent replicates", len(X) / main, replicates, exact=len(X) / mean)


def leroux_intercept_sd(sources: Sources) -> float:
    """The Leroux intercept's sd by dense quadrature that reaches 1 - lam = 1e-11.

    The field's level has variance 1 / (n tau (1 - lam)), so every decade of 1 - lam adds about as
    much to the intercept's variance, until its prior takes over.
    """
    values, X, y = _spectrum(sources)
    both = np.column_stack([X, y])
    products = (both[:, :, None] * both[:, None, :]).reshape(len(y), -1)
    axes = np.arange(-1, 25, 0.7), np.arange(2.2, 3.6, 0.06), np.arange(3.6, 9.6, 0.3)
    logit, log_tau, log_noise = (axis.reshape(-1, 1) for axis in np.meshgrid(*axes))
    lam, tau, noise = expit(logit), np.exp(log_tau), np.exp(log_noise)
    precisions = 1 / (1 / (tau * (expit(-logit) + lam * values)) + 1 / noise)
    sums = (precisions @ products).reshape(-1, both.shape[1], both.shape[1])
    covariance = np.linalg.inv(sums[:, :-1, :-1] + np.eye(X.shape[1]) / 1000)
    means = np.einsum("gij,gj->gi", covariance, sums[:, :-1, -1])
    squares = sums[:, -1, -1] - (means * sums[:, :-1, -1]).sum(axis=1)
    log_prior = np.log(lam * expit(-logit)) + 0.001 * (log_tau - tau + log_noise - noise)
    log_determinants = np.log(precisions).sum(axis=1) + np.linalg.slogdet(covariance)[1]
    weights = softmax(log_prior[:, 0] + (log_determinants - squares) / 2)
    deviations = means[:, 0] - weights @ means[:, 0]
    return float(np.sqrt(weights @ (covariance[:, 0, 0] + deviations**2)))


def _leroux(sources: Sources, report: Report) -> None:
    model = models.boston_car(sources, "leroux")
    grid = fit(model, "leaves out part", integration={"lam": np.linspace(0.8, 0.99, 20)})
    whole = fit(model)
    table = report.table(
        "BGR 2015 Table 2, Boston Leroux",
        "bgr2015_table2_boston_leroux",
        f"printed digits, plus {R_INLA} for R-INLA and {SAMPLER} for MCMC; recomputed {QUADRATURE}",
        "The published grid stops at 0.99. The mean of lambda is 0.958 on it and 0.961 up to 1, "
        "against 0.952 (INLA) and 0.940 (MCMC) printed.",
        "The intercept's variance grows with log(1 - lam), so the recomputed 0.195 on the whole "
        "interval is too low an sd. It is checked against a finer quadrature.",
    )
    ours, exact = summarise(grid), recomputed(sources, "leroux_published_grid")
    published = sources.published(table.source)
    for method, term, mean, sd in published.to_numpy():
        row, accuracy = row_name(term), SAMPLER if method == "MCMC" else R_INLA
        for statistic, text in {"mean": mean, "sd": sd}.items():
            target = printed(text, accuracy.target(exact.loc[row], statistic).tolerance)
            target = shown(text) if (row, statistic) == ("lam", "mean") else target
            right = QUADRATURE.target(exact.loc[row], statistic)
            table.add(f"{method} {term} {statistic}", ours[statistic][row], target, right)
    ours, exact = summarise(whole), recomputed(sources, "leroux_unit_interval")
    for row, right in exact.iterrows():
        spread = leroux_intercept_sd(sources) if row == "beta[Intercept]" else right["sd"]
        item = f"whole interval {row}"
        table.add(f"{item} mean", ours["mean"][row], None, QUADRATURE.target(right))
        table.add(f"{item} sd", ours["sd"][row], None, relative(spread, QUADRATURE.spread))

    sampled = published.query("method == 'MCMC'")
    marks = dict(zip(map(row_name, sampled["term"]), map(float, sampled["mean"]), strict=True))
    results = {"published grid": grid, "whole interval": whole}
    figure = slm.plot_marginals(results, ["beta", "lam", "tau"], reference=marks)
    report.figure("bgr2015_figure7", "Boston: Leroux model, with the published MCMC means", figure)


def _boston_figures(sources: Sources, report: Report, besag: xr.DataTree) -> None:
    figure = slm.plot_marginals(besag, ["beta", "tau", "tau_noise"])
    report.figure("bgr2015_figure1", "Boston: besag model", figure)
    data, W = sources.table("boston/boston.csv"), sources.weights("boston/boston_rook.gal")
    observed = data.set_index("id")["CMEDV"]
    fitted = pd.Series(np.exp(marginal_of(besag, "eta").mean), index=observed.index)
    tracts = sources.shapes("boston/boston.geojson")
    figure = slm.plot_map({"observed": observed, "fitted": fitted}, tracts)
    report.figure("bgr2015_figure2", "Boston: median value (USD 1000)", figure)

    kinds = ("SEM", "SLM", "SDM")
    results = {kind: fit(models.gaussian(models.BOSTON, data, W, kind)) for kind in kinds}
    figure = slm.plot_marginals(results, ["rho", "lam"], figsize=(8, 3))
    report.figure("bgr2015_figure8", "Boston: spatial autocorrelation, 506 tracts", figure)


def _rates(counts: pd.Series, exposure: Any, effect: Any) -> pd.Series:
    """Posterior mean rates of a Poisson model with a flat intercept and the field `effect()`."""
    with pm.Model():
        rate = pm.Deterministic("rate", pm.math.exp(pm.Flat("intercept") + effect()))
        pm.Poisson("y", exposure * rate, observed=counts.to_numpy())
        return pd.Series(slm.summary(fit(pm.modelcontext(None)), var_names="rate")["mean"].values)


def _lattice_figures(sources: Sources, report: Report) -> None:
    def bym() -> Any:
        W = sources.weights("japanese_pines/counts_rook.gal")
        spatial = slm.ICAR("u", tau=pm.Gamma("tau", 0.1, 0.1), W=W)
        return spatial + pm.Normal("v", tau=pm.Gamma("tau_iid", 0.001, 0.001), shape=W.n)

    def rw2d(side: int, prior: float) -> Any:
        return slm.RW2D("u", tau=pm.Gamma("tau", prior, prior), nrow=side, ncol=side)

    def matern() -> Any:
        return slm.Matern2D("u", range=8.0, sigma=1.0, nrow=5, ncol=5)

    trees = sources.table("japanese_pines/counts.csv")["Ntrees"]
    maps = {"bym": _rates(trees, 1, bym), "rw2d": _rates(trees, 1, lambda: rw2d(10, 0.001))}
    figure = slm.plot_map({"observed": trees} | maps, (10, 10))
    report.figure("bgr2015_figure4", "Japanese pines: trees per cell", figure)

    # The paper gives its Poisson likelihood the rates. Here it has the counts and their times.
    sites = sources.table("rongelap/grid_5x5.csv")
    effects = {"matern2d": matern, "rw2d": lambda: rw2d(5, 1)}
    maps = {name: _rates(sites["count"], sites["time"].values, f) for name, f in effects.items()}
    figure = slm.plot_map({"observed": sites["ratioag"]} | maps, (5, 5))
    report.figure("bgr2015_figure5", "Rongelap: counts per second", figure)
