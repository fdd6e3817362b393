"""Section 7.1: five Gaussian models of Boston house values."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_slm as slm
from validation.papers import models
from validation.papers.gbr2017.approximation import independent_impacts, normal_total
from validation.papers.posteriors import QUADRATURE, design_matrix, evidence, fit, summarise, trend
from validation.papers.report import Report, Target, printed, relative, shown
from validation.papers.sources import Sources, moments, row_name, term_name

NOX = "I(NOX ** 2)"
Results = dict[str, xr.DataTree]


def run(sources: Sources, report: Report) -> None:
    results = {kind: fit(models.boston_490(sources, kind), criteria=True) for kind in models.KINDS}
    W = sources.weights("boston/boston_490_queen.gal")
    approximate = {kind: independent_impacts(result, W) for kind, result in results.items()}
    _parameters(sources, report, results)
    _criteria(sources, report, results)
    _impacts(sources, report, results, approximate)
    _figures(sources, report, results, approximate)


def _parameters(sources: Sources, report: Report, results: Results) -> None:
    ours = {kind: summarise(result) for kind, result in results.items()}
    reference = sources.reference("recomputed/gaussian")["boston_490"]
    exact = {kind: moments(entry) for kind, entry in reference.items()}
    table = report.table(
        "GBR 2017 Table 1, Boston coefficients",
        "gbr2017_table1_boston_coefficients",
        f"printed digits plus 0.04 sd, R-INLA's distance from quadrature; recomputed {QUADRATURE}",
    )
    for kind, term, mean in sources.published(table.source).to_numpy():
        own, right = ours[kind].loc[row_name(term)], exact[kind].loc[row_name(term)]
        published = printed(mean, 0.04 * right["sd"])
        table.add(f"{kind} {term} mean", own["mean"], published, QUADRATURE.target(right))
        table.add(f"{kind} {term} sd", own["sd"], None, QUADRATURE.target(right, "sd"))

    table = report.table(
        "GBR 2017 Table B.5, Boston autocorrelation",
        "gbr2017_tableB5_boston_rho",
        "printed digits plus R-INLA's distance from quadrature, 0.002 in moments and 0.009 in "
        f"limits; recomputed {QUADRATURE}",
    )
    for row in sources.published(table.source).to_dict("records"):
        kind = row.pop("model")
        name = "rho" if "rho" in ours[kind].index else "lam"
        for statistic, text in row.items():
            published = printed(text, 0.009 if statistic.startswith("q") else 0.002)
            right = QUADRATURE.target(exact[kind].loc[name], statistic)
            table.add(f"{kind} {name} {statistic}", ours[kind][statistic][name], published, right)


def _criteria(sources: Sources, report: Report, results: Results) -> None:
    table = report.table(
        "GBR 2017 Table 1, Boston criteria",
        "gbr2017_table1_boston_criteria",
        "under vague priors DIC is near the AIC of spatialreg's fit: within 3, for Monte Carlo "
        "error and terms of order p**2 / n; log marginal likelihoods 0.01",
        "The printed DIC, the same for all models, is 490 (log 2 pi - 25 + 2): it only reflects "
        "a dummy noise term whose log precision is fixed at 25.",
    )
    classical = sources.reference("spatialreg/boston_490")["models"]
    reference = sources.reference("recomputed/gaussian")["boston_490"]
    for kind, _, text in sources.published(table.source).to_numpy():
        aic = 2 * (classical[kind]["df"] - classical[kind]["loglik"])
        table.add(f"{kind} DIC", results[kind].attrs["dic"], shown(text), Target(aic, 3))
        right = Target(reference[kind]["log_marginal_likelihood"], QUADRATURE.evidence)
        table.add(f"{kind} log marginal likelihood", evidence(results[kind]), None, right)


def _impacts(
    sources: Sources, report: Report, results: Results, approximate: dict[str, pd.DataFrame]
) -> None:
    exact = {kind: summarise(result) for kind, result in results.items()}
    ratios = pd.concat(
        (approximate[kind]["sd"] / exact[kind]["sd"]).filter(like="total")
        for kind in ("SLM", "SDM")
    )
    table = report.table(
        "GBR 2017 Tables B.6 to B.8, Boston impacts",
        "gbr2017_tablesB6_B7_B8_boston_impacts",
        "ML: printed digits, and 1e-4 of spatialreg's value; INLA: printed digits plus 0.1 sd, "
        "for R-INLA's errors in coefficients (0.04 sd) and rho (0.06 sd)",
        "INLA rows treat rho and the coefficients as independent, as the paper does, and `exact` "
        f"is the joint posterior mean. That makes sds of total impacts {ratios.min():.2f} to "
        f"{ratios.max():.2f} times the true ones.",
    )
    classical = sources.reference("spatialreg/boston_490")["models"]
    estimates = {
        k: slm.maximum_likelihood(models.boston_490(sources, k)).table for k in ("SLM", "SDM")
    }
    for _, method, kind, term, impact, text in sources.published(table.source).to_numpy():
        item, row = f"{method} {kind} {impact} {term}", f"{impact}[{term_name(term)}]"
        if method == "ML":
            right = next(r[impact] for r in classical[kind]["impacts"] if r["term"] == term)
            table.add(item, estimates[kind]["estimate"][row], printed(text), relative(right, 1e-4))
        else:
            published = printed(text, 0.1 * exact[kind]["sd"][row])
            table.add(
                item, approximate[kind]["mean"][row], published, None, exact[kind]["mean"][row]
            )


def _figures(
    sources: Sources, report: Report, results: Results, approximate: dict[str, pd.DataFrame]
) -> None:
    spatial = {kind: results[kind] for kind in models.KINDS[:4]}
    figure = slm.plot_marginals(spatial, ["rho", "lam"], figsize=(8, 3))
    report.figure("gbr2017_figure1", "Boston: spatial autocorrelation", figure)

    data, tracts = sources.table("boston/boston.csv"), sources.shapes("boston/boston.geojson")
    below = data.query("CMEDV < 50")
    W = sources.weights("boston/boston_490_queen.gal")
    effects = {k: _effect(results[k], np.log(below["CMEDV"]), below, W) for k in ("SEM", "SDEM")}
    report.figure("gbr2017_figure2", "Boston: mean spatial effect", slm.plot_map(effects, tracts))

    formula = models.BOSTON.replace("I(NOX^2)", "rw2(NOX, scale=False)")
    smooths = {
        kind: fit(models.boston_490(sources, kind, formula, tau_rw2_NOX=pm.Gamma.dist(1, 1)))
        for kind in ("SEM", "SDEM", "SLX")
    }
    report.figure("gbr2017_figure3", "Boston: smooth effect of NOX", slm.plot_smooth(smooths))

    curves = {
        "INLA": results["SDM"],
        "NUTS": fit(models.boston_490(sources, "SDM"), method="nuts", cores=1),
        "independent": normal_total(approximate["SDM"], NOX),
    }
    figure = slm.plot_marginals(curves, f"total[{NOX}]", figsize=(6, 3.5))
    report.figure("gbr2017_figure4_sdm", "Boston, SDM: total impact of NOX squared", figure)
    figure = slm.plot_marginals(results, f"total[{NOX}]", figsize=(8, 4))
    report.figure("gbr2017_figure4", "Boston: total impact of NOX squared", figure)

    capped = {kind: fit(models.boston_capped(sources, kind)) for kind in models.KINDS}
    rows = [f"y[{tract}]" for tract in (13, 14, 15, 16, 17, 312)]
    figure = slm.plot_marginals(capped, rows, reference=dict.fromkeys(rows, np.log(50)), columns=3)
    report.figure("gbr2017_figure5", "Boston: predicted log value of capped tracts", figure)

    W = sources.weights("boston/boston_queen.gal")
    effects = {
        kind: _effect(capped[kind], slm.summary(capped[kind], var_names="y")["mean"], data, W)
        for kind in ("SEM", "SDEM")
    }
    figure = slm.plot_map(effects, tracts)
    report.figure("gbr2017_figureB9", "Boston: mean spatial effect, all tracts", figure)


def _effect(result: xr.DataTree, y: pd.Series, data: pd.DataFrame, W: slm.Weights) -> pd.Series:
    """The posterior mean of an error model's field about its trend."""
    fitted = trend(summarise(result)["mean"], design_matrix(models.BOSTON, data), W)
    return pd.Series(y.to_numpy() - fitted, index=data["id"])
