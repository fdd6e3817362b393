"""Gómez-Rubio, Bivand and Rue (2020), Bayesian model averaging with INLA: turnout in Italy."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import pymc_slm as slm
from validation.papers import models
from validation.papers.posteriors import QUADRATURE, SAMPLER, Accuracy, evidence, fit, summarise
from validation.papers.report import Report, Table, Target, printed, relative, shown
from validation.papers.sources import Sources, moments, row_name

GDP = "log(GDPCAP)"
GRID_SIZES = {"intercept": (160, 40), "gdp": (40, 20)}
EXPECTED = "2 modes|leaves out part"
# The paper's columns, and the integration that each corresponds to. Its chains stayed in one mode.
METHODS = {"INLA_at_ML": "at_ml", "BMA": "published_grid", "MCMC": "published_grid"}
R_INLA = Accuracy(0.05, 0.05, np.nan)
TOLERANCES = (
    f"printed digits, plus {R_INLA} for R-INLA and {SAMPLER} for MCMC; recomputed {QUADRATURE}, "
    "and 1e-4 of spatialreg's values"
)
Results = dict[str, dict[str, xr.DataTree]]


def run(sources: Sources, report: Report) -> None:
    estimates = {name: _estimate(sources, name) for name in models.ITALY}
    results = {
        name: {
            way: fit(models.italy(sources, name), EXPECTED, integration=integration)
            for way, integration in integrations(sources, name).items()
        }
        for name in models.ITALY
    }
    _parameters(sources, report, results, estimates)
    _impacts(sources, report, results["gdp"], estimates["gdp"])
    _evidence(sources, report, results)
    _figures(sources, report, results, estimates)


def integrations(sources: Sources, name: str) -> dict[str, Any]:
    """The three ways to treat (rho, lam), under their names in the recomputed results.

    The published grid spans three standard errors about the ML estimate, evenly in atanh.
    """
    table = _estimate(sources, name)
    errors = _observed_errors(sources, table["estimate"]) if name == "intercept" else table["se"]
    point, grid = {}, {}
    for axis, size in zip(("rho", "lam"), GRID_SIZES[name], strict=True):
        value = table["estimate"][axis]
        steps = np.linspace(-3, 3, size) * errors[axis] / (1 - value**2)
        point[axis], grid[axis] = [value], np.tanh(np.arctanh(value) + steps)
    return {"at_ml": point, "published_grid": grid, "whole_square": "auto"}


def recomputed(sources: Sources, name: str, way: str) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The quadrature's means and sds by row of our summary, and its whole entry."""
    entry = sources.reference("recomputed/gaussian")["italy"][name][way]
    impacts = {f"{impact}[{GDP}]": values for impact, values in entry.get("impacts", {}).items()}
    table = pd.concat([moments(entry), pd.DataFrame(impacts).T])
    return table.drop(["rho", "lam"] if way == "at_ml" else []), entry


def _estimate(sources: Sources, name: str) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*second maximum")
        table = slm.maximum_likelihood(models.italy(sources, name)).table.copy()
    table.loc["sigma2", "estimate"] = table["estimate"]["sigma"] ** 2
    return table


def _observed_errors(sources: Sources, estimate: pd.Series) -> pd.Series:
    """The intercept model's standard errors as published, from a numerical Hessian."""
    y, W = sources.table("italy/italy.csv")["TURNOUT01"], sources.weights("italy/italy.gal")
    eigenvalues = np.linalg.eigvals(W.sparse.toarray()).real

    def log_likelihood(point: np.ndarray) -> float:
        rho, lam, intercept, variance = point
        errors = y - rho * (W.sparse @ y) - intercept
        noise = errors - lam * (W.sparse @ errors)
        log_determinants = np.log((1 - rho * eigenvalues) * (1 - lam * eigenvalues)).sum()
        return log_determinants - (W.n * np.log(variance) + noise @ noise / variance) / 2

    def curvature(a: np.ndarray, b: np.ndarray) -> float:
        corners = [log_likelihood(at + shift) for shift in (a + b, a - b, b - a, -a - b)]
        return np.dot(corners, [-1, 1, 1, -1]) / (2 * step) ** 2

    names, step = ["rho", "lam", "beta[Intercept]", "sigma2"], 1e-4
    at, steps = estimate[names].to_numpy(), step * np.eye(4)
    information = [[curvature(a, b) for a in steps] for b in steps]
    return pd.Series(np.sqrt(np.diag(np.linalg.inv(information))), index=names)


def _add_posterior(
    table: Table, item: str, method: str, own: pd.Series, right: Any, mean: str, sd: str
) -> None:
    """One printed mean and sd. `right` is None for a parameter that was held fixed."""
    if right is None:
        table.add(item, own["mean"], printed(mean))
        return
    accuracy = SAMPLER if method == "MCMC" else R_INLA
    for statistic, text in {"mean": mean, "sd": sd}.items():
        published = printed(text, accuracy.target(right, statistic).tolerance)
        if item == "intercept BMA (Intercept)":
            published = shown(text)
        table.add(
            f"{item} {statistic}", own[statistic], published, QUADRATURE.target(right, statistic)
        )


def _parameters(
    sources: Sources, report: Report, results: Results, estimates: dict[str, pd.DataFrame]
) -> None:
    table = report.table(
        "GBR 2020 Table 1, Italy parameters",
        "gbr2020_table1_italy_parameters",
        TOLERANCES,
        "The ML intercept 5.86 is a misprint of 5.876. Its error 1.54 comes from a numerical "
        "Hessian, which `ours` repeats; `exact` is from the expected information.",
        'The coefficients\' prior "precision 1000" is a variance.',
        "The posterior has two modes, and the printed columns describe one. Without GDP the other "
        "holds 47% of the mass. Rows named whole_square cover both.",
        "Without GDP the BMA intercept is 6.47 (sd 1.69) on the published grid, by quadrature too, "
        "not 6.39 (1.59). The paper's MCMC has 6.56 (1.95).",
        "The weights are contiguity, not the stated 50 km rule.",
    )
    for name, method, term, mean, sd in sources.published(table.source).to_numpy():
        item, row = f"{name} {method} {term}", row_name(term)
        if method != "ML":
            own = summarise(results[name][METHODS[method]]).loc[row]
            right = recomputed(sources, name, METHODS[method])[0].T.get(row)
            _add_posterior(table, item, method, own, right, mean, sd)
            continue
        classical = sources.reference(f"spatialreg/italy_{name}")["models"]["SAC"]
        values = classical | {c["term"]: c["estimate"] for c in classical["coefficients"]}
        published = shown(mean) if (name, term) == ("intercept", "(Intercept)") else printed(mean)
        table.add(item, estimates[name]["estimate"][row], published, relative(values[term], 1e-4))
        if sd and name == "intercept":
            error = _observed_errors(sources, estimates[name]["estimate"])[row]
            table.add(f"{item} se", error, printed(sd), exact=estimates[name]["se"][row])
        elif sd:
            table.add(f"{item} se", estimates[name]["se"][row], printed(sd))
    for name, fits in results.items():
        ours = summarise(fits["whole_square"])
        for row, right in recomputed(sources, name, "whole_square")[0].iterrows():
            for statistic in ("mean", "sd"):
                item = f"{name} whole_square {row} {statistic}"
                table.add(item, ours[statistic][row], None, QUADRATURE.target(right, statistic))


def _impacts(
    sources: Sources, report: Report, results: dict[str, xr.DataTree], estimate: pd.DataFrame
) -> None:
    table = report.table(
        "GBR 2020 Table 2, Italy impacts",
        "gbr2020_table2_italy_impacts",
        TOLERANCES,
        "The ML impacts come from a power series cut at 30 terms, which `ours` repeats.",
    )
    eigenvalues = np.linalg.eigvals(sources.weights("italy/italy.gal").sparse.toarray()).real
    values = estimate["estimate"]
    terms = values[f"beta[{GDP}]"] * values["rho"] ** np.arange(30)
    direct = np.polynomial.polynomial.polyval(eigenvalues, terms).mean()
    series = {"direct": direct, "indirect": terms.sum() - direct, "total": terms.sum()}
    classical = sources.reference("spatialreg/italy_gdp")["models"]["SAC"]["impacts"][0]
    for method, _, impact, mean, sd in sources.published(table.source).to_numpy():
        item, row = f"{method} {impact}", f"{impact}[{GDP}]"
        if method == "ML":
            table.add(f"{item}, series", series[impact], printed(mean), exact=values[row])
            table.add(item, values[row], None, relative(classical[impact], 1e-4))
        else:
            own = summarise(results[METHODS[method]]).loc[row]
            right = recomputed(sources, "gdp", METHODS[method])[0].loc[row]
            _add_posterior(table, item, method, own, right, mean, sd)


def _evidence(sources: Sources, report: Report, results: Results) -> None:
    table = report.table(
        "GBR 2020, Italy marginal likelihoods",
        "gbr2020_italy_marginal_likelihood",
        "recomputed 0.01; at the corner 0.2, R-INLA's distance from quadrature there, plus the "
        "effect of a 0.3% error in the grid's width, which the printed 1.54 leaves open",
        "The printed values are conditional on the first corner of each grid. Integrating over "
        "rho and lam reverses the conclusion: the GDP model has probability 0.91, not 0.",
    )
    for name, text in sources.published(table.source).to_numpy():
        for way, result in results[name].items():
            right = recomputed(sources, name, way)[1]["log_marginal_likelihood"]
            published = shown(text) if way == "published_grid" else None
            table.add(
                f"{name} {way}", evidence(result), published, Target(right, QUADRATURE.evidence)
            )
        grid = integrations(sources, name)["published_grid"]
        corner = fit(models.italy(sources, name), integration={a: x[:1] for a, x in grid.items()})
        # The fall from the peak is quadratic in the width.
        fall = evidence(results[name]["at_ml"]) - evidence(corner)
        slack = 0.2 + 2 * 0.003 * fall * (name == "intercept")
        table.add(f"{name} first corner", evidence(corner), printed(text, slack))
    compared = slm.compare({name: fits["whole_square"] for name, fits in results.items()})
    table.add("probability of gdp", compared["probability"]["gdp"], None, printed("0.91"))


def _figures(
    sources: Sources, report: Report, results: Results, estimates: dict[str, pd.DataFrame]
) -> None:
    data = sources.table("italy/italy.csv").set_index("id")
    shapes = sources.shapes("italy/italy.geojson")
    for name, column in {"turnout": "TURNOUT01", "gdp": "GDPCAP"}.items():
        report.figure(
            f"gbr2020_figure1_{name}", f"Italy: {column}", slm.plot_map(data[column], shapes)
        )
    labels = {"published_grid": "published grid", "whole_square": "both modes", "at_ml": "at ML"}
    for name, fits in results.items():
        every = {label: fits[way] for way, label in labels.items()}
        integrated = dict(list(every.items())[:2])
        marks, title = estimates[name]["estimate"], f"Italy: {models.ITALY[name]}"
        figures = {
            "2_4": slm.plot_joint(integrated),
            "3": slm.plot_marginals(integrated, ["rho", "lam"], reference=marks, figsize=(8, 3)),
            "5": slm.plot_marginals(every, ["beta", "sigma"], reference=marks, figsize=(9, 3)),
        }
        if name == "gdp":
            figures["6"] = slm.plot_impacts(
                every, style="densities", reference=marks, figsize=(9, 3)
            )
        for number, figure in figures.items():
            report.figure(f"gbr2020_figure{number}_{name}", title, figure)
