"""Pebesma and Bivand (2023), Spatial Data Science, chapter 17: Boston tracts and zones."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import pymc_slm as slm
from validation.papers import models
from validation.papers.posteriors import design_matrix, fit, trend
from validation.papers.report import Report, Table, Target, printed, relative, shown
from validation.papers.sources import Sources, term_name

TOLERANCES = "printed digits; 1e-4 of spatialreg's values"
# By number of areas, case weighting and kind, spelled as in the published tables.
Fits = dict[tuple[str, str, str], Any]


def run(sources: Sources, report: Report) -> None:
    keys = product(("489", "94"), ("false", "true"), ("iid", "SEM", "SLX", "SDEM"))
    fits = {key: _estimate(sources, *key) for key in keys}
    _likelihood_ratios(sources, report, fits)
    _tests(sources, report, fits)
    _impacts(sources, report, fits)
    _predictions(sources, report, fits["489", "false", "SDEM"].table["estimate"])


def _estimate(sources: Sources, n: str, weighted: str, kind: str) -> Any:
    data = sources.table("boston/boston_94.csv" if n == "94" else "boston/boston.csv")
    data, W = data.dropna(subset="median"), sources.weights(f"boston/boston_{n}_queen.gal")
    weights = "units" if weighted == "true" else None
    # One of the 489 tracts has no neighbour. The book keeps it, and does not lag the intercept.
    options = {"id": "id", "case_weights": weights, "lag_intercept": False}
    model = slm.build_model(models.BOSTON_MEDIAN, data, W, kind.lower(), **options)
    return slm.maximum_likelihood(model)


def _spatialreg(sources: Sources, n: str, weighted: str = "false") -> dict[str, Any]:
    return sources.reference(f"spatialreg/boston_{n}" + "_weighted" * (weighted == "true"))


def _add_test(table: Table, item: str, test: Any, row: Any, right: dict[str, float]) -> None:
    statistic = relative(right["statistic"], 1e-4)
    exact = test.corrected or test
    table.add(
        f"{item} statistic", test.statistic, printed(row.statistic), statistic, exact.statistic
    )
    table.add(f"{item} df", test.df, printed(row.df))
    table.add(f"{item} p", test.p_value, printed(row.p_value), exact=exact.p_value)


def _likelihood_ratios(sources: Sources, report: Report, fits: Fits) -> None:
    table = report.table(
        "PB 2023, likelihood-ratio tests",
        "pb2023_boston_lr_tests",
        TOLERANCES,
        "The SEM's log-likelihood for 489 tracts is 273.47, printed as 274.",
    )
    for row in sources.published(table.source).itertuples():
        reference = _spatialreg(sources, row.n, row.weighted)
        label = row.n + " weighted" * (row.weighted == "true")
        pair = [(row.model1, row.df1, row.loglik1), (row.model2, row.df2, row.loglik2)]
        for kind, df, text in pair:
            ours, item = fits[row.n, row.weighted, kind], f"{label} {kind}"
            published = shown(text) if item == "489 SEM" else printed(text)
            right = Target(reference["models"][kind]["loglik"], 1e-4)
            table.add(f"{item} log-likelihood", ours.log_likelihood, published, right)
            table.add(f"{item} parameters", ours.n_parameters, printed(df))
        test = slm.lr_test(*(fits[row.n, row.weighted, kind] for kind, _, _ in pair))
        right = reference["tests"][f"lr_{row.model1}_{row.model2}"]
        _add_test(table, f"{label} {row.model1} against {row.model2}", test, row, right)


def _tests(sources: Sources, report: Report, fits: Fits) -> None:
    table = report.table(
        "PB 2023, Hausman and lambda tests",
        "pb2023_boston_tests",
        TOLERANCES,
        "spatialreg's Hausman statistic omits a transpose, so it holds only for a symmetric W. "
        "`ours` repeats it. `exact` is the corrected test, which rejects for 94 zones too.",
    )
    for row in sources.published(table.source).itertuples():
        fitted = fits[row.n, "false", row.model]
        baseline = fits[row.n, "false", {"SEM": "iid", "SDEM": "SLX"}[row.model]]
        if row.test == "hausman":
            test = slm.hausman_test(fitted, corrected=False)
        else:
            test = slm.lr_test(baseline, fitted)
        right = _spatialreg(sources, row.n)["tests"][f"{row.test}_{row.model}"]
        _add_test(table, f"{row.test} {row.n} {row.model}", test, row, right)


def _impacts(sources: Sources, report: Report, fits: Fits) -> None:
    table = report.table("PB 2023, impacts of NOX", "pb2023_boston_impacts", TOLERANCES)
    for n, weighted, kind, term, impact, estimate, se in sources.published(table.source).to_numpy():
        ours = fits[n, weighted, kind].table.loc[f"{impact}[{term_name(term)}]"]
        rows = _spatialreg(sources, n, weighted)["models"][kind]["impacts_linear_combination"]
        right = next(row for row in rows if row["term"] == term)
        item = f"{n}{' weighted' * (weighted == 'true')} {kind} {impact}"
        table.add(item, ours["estimate"], printed(estimate), relative(right[impact], 1e-4))
        table.add(f"{item} se", ours["se"], printed(se), relative(right[f"{impact}_se"], 1e-4))


def point_predictors(sources: Sources, estimates: pd.Series) -> pd.DataFrame:
    """spatialreg's predictors of the missing log medians, from the SDEM fitted without them.

    TS is the trend. The others take one missing tract at a time, and add a multiple of the lag of
    its observed neighbours' residuals: lam for KP5, and the regression coefficient for KP2.
    """
    data, W = sources.table("boston/boston.csv"), sources.weights("boston/boston_queen.gal")
    X, y = design_matrix(models.BOSTON_MEDIAN, data), np.log(data["median"].to_numpy())
    known, lam, dense = np.flatnonzero(~np.isnan(y)), estimates["lam"], W.sparse.toarray()
    mean = trend(estimates, X, W)
    # KP2's residuals lag the covariates over all tracts, and KP5's as in the fit.
    residuals = (y - mean)[known]
    fitted = y[known] - trend(estimates, X.iloc[known], W.subset(data["id"][known]))
    rows = {}
    for tract in np.flatnonzero(np.isnan(y)):
        kept = np.append(known, tract)
        part = dense[np.ix_(kept, kept)]
        root = np.linalg.inv(np.eye(len(kept)) - lam * part)
        lag, neighbours = part[-1] @ root, part[-1, :-1]
        rows[data["id"][tract]] = {
            "TS": mean[tract],
            "KP2": mean[tract] + (root[-1] @ lag) / (lag @ lag) * (neighbours @ residuals),
            "KP5": mean[tract] + lam * (neighbours @ fitted),
        }
    return pd.DataFrame(rows).T


def _predictions(sources: Sources, report: Report, estimates: pd.Series) -> None:
    results = {
        "missing": fit(models.boston_censored(sources)),
        "censored": fit(models.boston_censored(sources, limits=True)),
    }
    missing, censored = (slm.summary(result, var_names="y") for result in results.values())
    points = point_predictors(sources, estimates)
    table = report.table(
        "PB 2023, predictions for 17 censored tracts (USD)",
        "pb2023_boston_predictions",
        "TS, KP2 and KP5: printed digits, and 1e-4 of spatialreg's values; INLA: 0.5%, R-INLA's "
        "distance from quadrature, and 0.02 sd of the recomputed log median",
        "Beside TS, KP2 and KP5, `exact` is exp of the posterior mean given all observed tracts.",
        "The book's predictions ignore that these medians are known to be over 50,000 or under "
        "5,000. Beside INLA_slm, `exact` uses those limits.",
    )
    classical = pd.DataFrame(_spatialreg(sources, "489")["predictions"]["values"]).set_index("id")
    quadrature = sources.reference("recomputed/gaussian")["boston_506_sdem"]["log_median"]
    limits = {}
    for tract, side, method, text in sources.published(table.source).to_numpy():
        item, row = f"{method} tract {tract}", f"y[{tract}]"
        limits[row] = np.log(50_000 if side == "right" else 5_000)
        posterior = np.exp(missing["mean"][row])
        if method == "INLA_slm":
            right = relative(np.exp(quadrature[tract]["mean"]), 0.02 * quadrature[tract]["sd"])
            published = printed(text, 0.005 * float(text))
            table.add(item, posterior, published, right, np.exp(censored["mean"][row]))
        else:
            right = relative(classical[method][int(tract)], 1e-4)
            table.add(item, np.exp(points[method][int(tract)]), printed(text), right, posterior)

    figure = slm.plot_marginals(results, list(limits), reference=limits, columns=5)
    report.figure("pb2023_predictions", "Boston: log median of the censored tracts", figure)
