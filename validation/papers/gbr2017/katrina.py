"""Section 7.2: five probit models of businesses reopening after hurricane Katrina."""

import numpy as np
import pandas as pd
import xarray as xr

import pymc_slm as slm
from validation.papers import models
from validation.papers.gbr2017.approximation import (
    independent_impacts,
    link_densities,
    normal_total,
)
from validation.papers.posteriors import PROPAGATION, design_matrix, evidence, fit, summarise
from validation.papers.report import Report, Target, printed, relative, shown
from validation.papers.sources import Sources, moments, row_name

Results = dict[str, xr.DataTree]
# R-INLA's means are up to this many posterior sds from those of expectation propagation.
LAPLACE_ERROR = 0.3


def run(sources: Sources, report: Report) -> None:
    built = {kind: models.katrina(sources, kind) for kind in models.KINDS}
    results = {kind: fit(model, criteria=True) for kind, model in built.items()}
    # This strategy has the Laplace marginal likelihood, and no correction to the marginals.
    plain = {kind: fit(model, strategy="gaussian", criteria=True) for kind, model in built.items()}
    W = sources.weights("katrina/katrina_knn11.gal")
    approximate = {
        kind: independent_impacts(result, W, link_densities(result))
        for kind, result in results.items()
    }
    _parameters(sources, report, results)
    _criteria(sources, report, results, plain)
    _impacts(sources, report, results, approximate)
    _dense_impacts(sources, report, results, W)

    spatial = {kind: results[kind] for kind in models.KINDS[:4]}
    figure = slm.plot_marginals(spatial, ["rho", "lam"], figsize=(8, 3))
    report.figure("gbr2017_figure6", "Katrina: spatial autocorrelation", figure)
    for kind, result in spatial.items():
        curves = {"exact": result, "plug-in": normal_total(approximate[kind], "flood_depth")}
        figure = slm.plot_marginals(curves, "total[flood_depth]", figsize=(5, 3))
        report.figure(f"gbr2017_figure8_{kind.lower()}", f"Katrina, {kind}", figure)


def _parameters(sources: Sources, report: Report, results: Results) -> None:
    ours = {kind: summarise(result) for kind, result in results.items()}
    exact = {
        k: moments(entry) for k, entry in sources.reference("recomputed/katrina")["ep"].items()
    }
    tolerances = (
        f"printed digits plus {LAPLACE_ERROR} sd, R-INLA's distance from expectation propagation; "
        f"recomputed {PROPAGATION}"
    )
    table = report.table(
        "GBR 2017 Table 2, Katrina coefficients",
        "gbr2017_table2_katrina_coefficients",
        tolerances,
        "The spatial models add the link's noise to the field's, and the SLX has only the link's, "
        "so their coefficients are on different scales.",
    )
    for kind, term, mean in sources.published(table.source).to_numpy():
        own, right = ours[kind].loc[row_name(term)], exact[kind].loc[row_name(term)]
        published = printed(mean, LAPLACE_ERROR * right["sd"])
        table.add(f"{kind} {term} mean", own["mean"], published, PROPAGATION.target(right))
        table.add(f"{kind} {term} sd", own["sd"], None, PROPAGATION.target(right, "sd"))

    table = report.table(
        "GBR 2017 Table B.9, Katrina autocorrelation",
        "gbr2017_tableB9_katrina_rho",
        tolerances + "; limits, being mean -+ 2 sd, get three times the published slack",
        "The prior reaches down to -3.276, so the SDM's interval passes -1.",
        "The recomputed limits come from a coarse grid, and are only shown.",
    )
    for row in sources.published(table.source).to_dict("records"):
        kind = row.pop("model")
        name = "rho" if "rho" in ours[kind].index else "lam"
        right = exact[kind].loc[name]
        for statistic, text in row.items():
            limit = statistic.startswith("q")
            published = printed(text, LAPLACE_ERROR * right["sd"] * (3 if limit else 1))
            target = (
                Target(right[statistic], None) if limit else PROPAGATION.target(right, statistic)
            )
            table.add(f"{kind} {name} {statistic}", ours[kind][statistic][name], published, target)


def _criteria(sources: Sources, report: Report, results: Results, plain: Results) -> None:
    table = report.table(
        "GBR 2017 Table 2, Katrina criteria",
        "gbr2017_table2_katrina_criteria",
        "log marginal likelihoods 0.1; spatial DIC and effective parameters, the gap between our "
        "Gaussian and EP strategies, as R-INLA corrects the former in part; SLX, 1 for draws",
        "The marginal likelihoods are Laplace approximations, over 5 too low for the spatial "
        "models: `ours` repeats that, and `exact` is EP. Their priors also differ between models.",
        "The infinite DICs are numerical failures.",
        "The SLX has 17 coefficients, not 165.83 effective parameters.",
    )
    reference = sources.reference("recomputed/katrina")
    for kind, criterion, text in sources.published(table.source).to_numpy():
        item = f"{kind} {criterion}"
        if criterion == "log_marginal_likelihood":
            laplace, ep = (Target(reference[s][kind][criterion], 0.1) for s in ("laplace", "ep"))
            ours = evidence(results[kind])
            table.add(item, evidence(plain[kind]), printed(text, 0.1), laplace, ours)
            table.add(f"{item}, EP", ours, None, ep)
            continue
        name = "dic" if criterion == "dic" else "dic_parameters"
        ours = results[kind].attrs[name]
        if text == "Inf":
            table.add(item, ours, shown(text))
        elif kind != "SLX":
            table.add(item, ours, printed(text, abs(ours - plain[kind].attrs[name])))
        elif criterion == "dic":
            table.add(item, ours, printed(text, 1))
        else:
            table.add(item, ours, shown(text), Target(17, 1))


def _impacts(
    sources: Sources, report: Report, results: Results, approximate: dict[str, pd.DataFrame]
) -> None:
    table = report.table(
        "GBR 2017 Tables 4, B.10 and B.11, Katrina impacts",
        "gbr2017_tables4_B10_B11_katrina_impacts",
        f"printed digits, plus {LAPLACE_ERROR} of the approximation's sd as for the coefficients, "
        "plus the share by which Laplace and EP densities differ; mean densities 1%",
        "`ours` puts posterior means into the link's density and multiplies posterior means, as "
        "the paper does. `exact` is the posterior mean of the effect on the probability.",
        "The authors' script cuts traces at order 10 and gives the SDM the SLM's densities. We do "
        "neither.",
        "The SLX's direct impacts were printed without the density, which spoils its indirect "
        "ones too. They are checked against the printed values with that factor restored.",
    )
    reference = sources.reference("recomputed/katrina")
    density, laplace = (
        {kind: entry["mean_density_at_posterior_mean"] for kind, entry in reference[name].items()}
        for name in ("ep", "laplace")
    )
    # The paper takes derivatives in its 0/1 columns too.
    exact = {k: summarise(slm.add_impacts(own, contrasts=False)) for k, own in results.items()}
    for kind, result in results.items():
        ours = link_densities(result).mean()
        table.add(f"{kind} mean density", ours, None, relative(density[kind], 0.01))
    rows = sources.published(table.source).set_index(["model", "term", "impact"])["value"]
    for (kind, term, impact), text in rows.items():
        row = f"{impact}[{term}]"
        ours, sd = approximate[kind].loc[row, ["mean", "sd"]]
        slack = LAPLACE_ERROR * sd + abs(ours * (laplace[kind] / density[kind] - 1))
        targets = printed(text, slack), None
        if kind == "SLX" and impact != "total":
            direct = density[kind] * float(rows[kind, term, "direct"])
            right = direct if impact == "direct" else float(rows[kind, term, "total"]) - direct
            targets = shown(text), Target(right, slack)
        table.add(f"{kind} {impact} {term}", ours, *targets, exact=exact[kind]["mean"][row])


def _dense_impacts(sources: Sources, report: Report, results: Results, W: slm.Weights) -> None:
    """No reference holds the exact probit impacts, so some draws are recomputed densely."""
    table = report.table(
        "Katrina exact impacts of flood_depth, against dense algebra",
        "",
        "0.01 posterior sd, at the draws with the lowest, middle and highest autocorrelation",
    )
    X = design_matrix(models.KATRINA, sources.table("katrina/katrina.csv")).to_numpy()
    dense, one = W.sparse.toarray(), np.eye(W.n)
    for kind in models.KINDS[:4]:
        draws, impacts = (results[kind][g].dataset.isel(chain=0) for g in ("posterior", "impacts"))
        name = "rho" if "rho" in draws else "lam"
        for index in np.argsort(draws[name].values)[[0, draws.sizes["draw"] // 2, -1]]:
            draw = draws.isel(draw=index)
            beta = draw["beta"].values
            gamma = np.append(0, draw["gamma"]) if "gamma" in draw else 0 * beta
            inverse = np.linalg.inv(one - float(draw[name]) * dense)
            spread = inverse if name == "rho" else one
            sd = np.sqrt(1 + (inverse**2).sum(axis=1))
            score = spread @ (X @ beta + dense @ X @ gamma) / sd
            slopes = np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi) / sd
            effects = slopes[:, None] * (spread @ (beta[1] * one + gamma[1] * dense)) / W.n
            for impact, right in {"direct": np.trace(effects), "total": effects.sum()}.items():
                ours = impacts[impact].sel(term="flood_depth").values
                item = f"{kind} {impact} at {name} = {float(draw[name]):.2f}"
                table.add(item, ours[index], None, Target(right, 0.01 * ours.std()))
