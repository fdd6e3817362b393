"""Programs written against commit 3f75400: panels, space-time terms, meshes and newer families."""

import numpy as np
import pandas as pd

import pymc_slm as slm
from tests.release.cases import weights

ARCHIVE, INTERFACE = "second_saved.tar.xz", "second_interface.json"
PANEL = {"id": "id", "time": "year"}
COUNTS = {"family": "poisson", "offset": "log(exposure)"}
# name: formula, table, and further arguments of build_model
FORMULAS = {
    "panel_fixed": ("y ~ x + fe(id) + fe(year)", "panel", {"kind": "sdm", **PANEL}),
    "panel_random": ("y ~ x + between(x) + iid(id)", "panel", {"kind": "sem", **PANEL}),
    "panel_dummies": ("y ~ x + C(id)", "panel", {"kind": "slm", **PANEL}),
    "panel_dynamic": ("y ~ x + fe(id)", "panel", {"kind": "slm", "dynamic": True, **PANEL}),
    "panel_counts": ("count ~ x", "panel", {"kind": "slm", **COUNTS, **PANEL}),
    "panel_nuts": ("y ~ x + fe(id)", "panel", {"kind": "slm", **PANEL}),
    "unbalanced_lag": ("y ~ x + fe(id)", "unbalanced", {"kind": "slm", **PANEL}),
    "unbalanced_durbin": ("y ~ x + fe(id) + fe(year)", "unbalanced", {"kind": "sdm", **PANEL}),
    "unbalanced_plain": ("y ~ x + fe(id)", "unbalanced", {"kind": "iid", **PANEL}),
    "type_four": ("count ~ x + bym2(id) + rw1(year) + icar(id):rw1(year)", "panel", COUNTS),
    "evolving": ("y ~ x + leroux(id):ar1(year)", "panel", {}),
    "varying": ("y ~ x + x:icar(id) + ar1(year)", "unbalanced", {}),
    "matern": ("y ~ x + matern(east, north)", "points", {}),
    "matern_yearly": ("y ~ x + matern(east, north):iid(year)", "points", {}),
    "gamma": ("amount ~ x", "areas", {"kind": "sem", "family": "gamma"}),
    "beta": ("share ~ x", "areas", {"kind": "slm", "family": "beta"}),
    "tweedie": ("catch ~ x + iid(id)", "panel", {"family": "tweedie"}),
    "weibull": ("amount ~ x + iid(id)", "panel", {"family": "weibull", "event": "ended"}),
    "ordinal": ("band ~ x", "areas", {"kind": "slm", "family": "ordinal_logit"}),
    "threshold_ordinal": ("band ~ x", "areas", {"kind": "slm", "family": "threshold_ordinal"}),
    "inflated": ("sparse ~ x", "panel", {"family": "zero_inflated_poisson", "zero": "~ z"}),
    "hurdle": ("sparse ~ x + icar(id)", "panel", {"family": "hurdle_poisson"}),
    "negative_binomial": ("count ~ x + iid(id)", "panel", {"family": "negative_binomial"}),
    "unequal": ("y ~ x", "areas", {"kind": "slm", "variance": "~ z"}),
    "robust": ("y ~ x", "areas", {"kind": "sem", "variance": "robust"}),
    "measured": ("y ~ me(x, 0.3)", "areas", {"kind": "slm"}),
    "instrumented": ("y ~ x", "areas", {"kind": "slm", "endogenous": "x ~ z"}),
}
NAMES = list(FORMULAS)
# What today's build_model needs besides, to build the model that the release did.
RESTORING = {
    "panel_dummies": {"allow_bias": True},
    "unbalanced_lag": {"absent": "nonexistent", "lag_intercept": False},
    "unbalanced_durbin": {"absent": "nonexistent", "lag_intercept": False},
}
WITH_CRITERIA = ("panel_fixed", "type_four")


def simulate():
    rng, W, years = np.random.default_rng(0), weights(), []
    effect, y = rng.normal(0, 0.5, W.n), np.zeros(W.n)
    for year in range(2001, 2006):
        z, other, noise = rng.normal(size=(3, W.n))
        x = 0.7 * (z + other)
        mean = 0.2 * y + 0.5 * x + effect + 0.5 * noise
        y = np.linalg.solve(np.eye(W.n) - 0.3 * W.sparse.toarray(), mean)
        years.append(pd.DataFrame({"id": list(W.ids), "year": year, "x": x, "z": z, "y": y}))
    data = pd.concat(years, ignore_index=True)
    n, y = len(data), data["y"].to_numpy()
    place, exposure = np.arange(n) % W.n, rng.uniform(2, 5, n)
    count, amount = rng.poisson(exposure * np.exp(y / 2)), rng.gamma(4, np.exp(y / 2) / 4)
    return data.assign(
        east=1000 + 100 * (place % 5 + rng.random(n)),
        north=1000 + 100 * (place // 5 + rng.random(n)),
        exposure=exposure,
        count=count,
        sparse=count * (rng.logistic(size=n) > data["z"] - 1),
        amount=amount,
        catch=amount * (rng.random(n) < 0.7),
        ended=(rng.random(n) < 0.8).astype(int),
        share=rng.beta(10 * np.exp(y / 2), 10),
        band=np.digitize(y + rng.normal(0, 0.5, n), [-0.5, 0.5]),
        present=rng.random(n) > 0.15,
    )


def table_of(name, data):
    kept = {
        "panel": data["year"] > 0,
        "unbalanced": data["present"],
        "areas": data["year"] == 2003,
        "points": data["year"] <= 2002,
    }[FORMULAS[name][1]]
    return data[kept].reset_index(drop=True)


def build(name, data, restored=True):
    formula, table, more = FORMULAS[name]
    more = more | RESTORING.get(name, {}) if restored else more
    if not ("kind" in more or any(term in formula for term in ("icar", "leroux"))):
        return slm.build_model(formula, table_of(name, data), **more)
    keys = {"id": "id"} if "kind" in more else {}
    return slm.build_model(formula, table_of(name, data), weights(), **keys | more)


def exact_tables(name, result, model, data):
    """Tables that follow from the saved numbers alone."""
    tables = {"summary": slm.summary(result), "fitted": slm.fitted(result, model)}
    if "impacts" in result.children:
        tables["impacts"] = slm.impacts(result)
    if "kind" in FORMULAS[name][2]:
        tables["link"] = slm.impacts(result, model, scale="link")
    return tables


def simulated_tables(name, result, model, data, seed):
    """Tables that may add random numbers to the saved draws."""
    table = table_of(name, data)
    changed = table.assign(x=table["x"] + (table["z"] > 0))
    if FORMULAS[name][1] == "points":
        changed = changed.assign(east=table["east"] + 30).iloc[:20]
    more = FORMULAS[name][2]
    # An observed field has no mean apart from its response.
    is_observed = "kind" in more and more.get("family", "threshold").startswith("threshold")
    what = "change" if is_observed else "mean"
    return {what: slm.predict(result, model, changed, what=what, random_seed=seed)}


def figures(name, result):
    """The figures that suit a case."""
    return {"marginals": slm.plot_marginals(result, "beta[x]")}
