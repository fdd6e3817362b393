"""LM tests, Moran's test and instruments against spdep and spreg.

python -m validation.classical {tests,speed,instruments,coverage,nuts} [--rscript PATH]

Each writes its table in classical.md.
"""

import argparse
import json
import subprocess
import time
import warnings
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import libpysal
import numpy as np
import pandas as pd
import spreg
from scipy import sparse

import pymc_slm as slm
from pymc_slm.model.design import design_of
from validation import pages

PAGE = "classical.md"
BOSTON = "log(CMEDV) ~ CRIM + RM + log(LSTAT) + I(NOX**2)"
SPREG = {
    "error": "lme",
    "lag": "lml",
    "robust_error": "rlme",
    "robust_lag": "rlml",
    "sarma": "sarma",
    "durbin": "lmwx",
    "robust_durbin": "rlmwx",
    "robust_lag_durbin": "rlmdurlag",
    "sdm": "lmspdurbin",
    "sdem": "lmslxerr",
}
SPDEP = """
suppressMessages(library(spdep))
d <- read.csv("table.csv"); e <- read.csv("links.csv"); rows <- factor(e$i, seq_len(nrow(d)))
nb <- structure(unname(split(e$j, rows)), class = "nb", region.id = seq_len(nrow(d)))
w <- nb2listw(nb, unname(split(e$w, rows)), style = "B")
fit <- lm(y ~ 0 + ., d)
found <- sapply(lm.LMtests(fit, w, test = "all"), function(t) t$statistic)
moran <- function(r) moran.test(d$y, w, randomisation = r)$statistic
found <- c(found, lm.morantest(fit, w)$statistic, moran(TRUE), moran(FALSE))
cat(jsonlite::toJSON(found, digits = NA))
"""


def legacy(W):
    return libpysal.weights.WSP(sparse.csr_matrix(W.sparse, copy=True)).to_W(silence_warnings=True)


def by_spdep(y, X, W, rscript):
    links = W.sparse.tocoo()
    with TemporaryDirectory() as folder:
        pd.DataFrame(X).assign(y=y).to_csv(Path(folder, "table.csv"), index=False)
        edges = pd.DataFrame({"i": links.row + 1, "j": links.col + 1, "w": links.data})
        edges.to_csv(Path(folder, "links.csv"), index=False)
        Path(folder, "run.R").write_text(SPDEP)
        out = subprocess.run([rscript, "run.R"], cwd=folder, stdout=subprocess.PIPE, check=True)
    names = [*list(SPREG)[:5], "moran", "randomisation", "normality"]
    return dict(zip(names, json.loads(out.stdout), strict=True))


def by_spreg(y, X, w):
    ols = spreg.OLS(np.array(y)[:, None], np.array(X[:, 1:]), nonspat_diag=False)
    tests = spreg.LMtests(ols, w, tests=["all"])
    found = {name: float(np.squeeze(getattr(tests, own)[0])) for name, own in SPREG.items()}
    return found | {"moran": float(np.squeeze(spreg.MoranRes(ols, w, z=True).zI))}


def report(title, ours, theirs):
    gaps = pd.Series({name: abs(ours[name] / value - 1) for name, value in theirs.items()})
    row = [title, len(gaps), f"{gaps.max():.0e}"]
    pages.write(PAGE, ["Case and peer", "Statistics", "Largest relative gap"], [row])


def tests(options):
    data, queen = slm.datasets.boston()
    points = slm.datasets.boston_tracts().to_crs(32619).centroid
    maps = {"queen": queen, "6 nearest": slm.Weights.knn(points, 6)}
    maps["spectral"] = slm.Weights.inverse_distance(points, 1, 8000, style="spectral")
    for name, W in maps.items():
        model = slm.build_model(BOSTON, data, W, "iid", id=False, lag_intercept=False)
        y, X = design_of(model).response.y, design_of(model).linear.X
        ours = dict(slm.lm_tests(model)["statistic"])
        ours["randomisation"] = slm.moran_test(y, W).statistic
        ours["normality"] = slm.moran_test(y, W, randomisation=False).statistic
        peers = {"spdep": by_spdep(y, X, W, options.rscript), "spreg": by_spreg(y, X, legacy(W))}
        for peer, theirs in peers.items():
            report(f"{name}, {peer}", ours, theirs)
        if name == "queen" and options.record:
            peers["spdep"] = dict(list(peers["spdep"].items())[:6])
            options.record.write_text(json.dumps({"formula": BOSTON} | peers, indent=1) + "\n")
    W, parts = lattice(12), [simulate(lattice(12), "slm", t).assign(t=t) for t in range(5)]
    data = pd.concat(parts).rename_axis("id").reset_index()
    # spreg's panel tests divide the squares by n - k, and its other tests by n, as ours do.
    spreg.diagnostics_panel.OLS = partial(spreg.diagnostics_panel.OLS, sig2n_k=False)
    for effects in ("", " + fe(id)"):
        model = slm.build_model(f"y ~ x + c{effects}", data, W, id="id", time="t")
        both = design_of(model).within(data[["y", "x", "c"]].to_numpy())
        functions = (
            spreg.panel_LMerror,
            spreg.panel_LMlag,
            spreg.panel_rLMerror,
            spreg.panel_rLMlag,
        )
        found = [np.squeeze(each(both[:, :1], both[:, 1:], legacy(W))[0]) for each in functions]
        ours = slm.lm_tests(model, corrected=False)["statistic"]
        report(f"panel{effects}, spreg", ours, dict(zip(SPREG, found, strict=False)))


def lattice(side):
    path = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    return slm.Weights(sparse.csr_array(sparse.kronsum(path, path)))


def simulate(W, kind, seed, clustered=0.0):
    """The innovations correlate with those of x, which `clustered` passes through a filter."""

    def filtered(values, strength):
        out = values
        for _ in range(60):
            out = values + strength * (W.sparse @ out)
        return out

    c, z1, z2, v, e = np.random.default_rng(seed).standard_normal((5, W.n))
    x, u = z1 - 0.6 * z2 + 0.5 * c + filtered(v, clustered), 0.8 * v + 0.6 * e
    u = filtered(u, 0.5 * (kind in ("sem", "sac")))
    y = filtered(1 + x - c + u, 0.4 * (kind in ("slm", "sac")))
    return pd.DataFrame({"y": y, "x": x, "c": c, "z1": z1, "z2": z2})


def speed(options):
    W = lattice(500)
    model = slm.build_model("y ~ x + c + z1 + z2", data := simulate(W, "slm", 0), W, "iid")
    w, design = legacy(W), design_of(model)
    jobs = {
        "`lm_tests`": lambda: slm.lm_tests(model),
        "spreg, for the same statistics": lambda: by_spreg(design.response.y, design.linear.X, w),
        "`moran_test`": lambda: slm.moran_test(data.y, W),
        "`moran_test` with 999 permutations": lambda: slm.moran_test(data.y, W, permutations=999),
    }
    for name, job in jobs.items():
        start = time.perf_counter()
        job()
        pages.write(PAGE, ["Job", "Seconds"], [[name, f"{time.perf_counter() - start:.2f}"]])


def instruments(options):
    W = lattice(150)
    w = legacy(W)
    peers = {
        "iid": spreg.TSLS,
        "slm": spreg.GM_Lag,
        "sem": spreg.GM_Endog_Error,
        "sac": spreg.GM_Combo,
    }
    for kind, clustered in (("iid", 0), ("slm", 0), ("slm", 0.5), ("sem", 0), ("sac", 0)):
        data = simulate(W, kind, 1, clustered)
        model = slm.build_model("y ~ c + x", data, W, kind, endogenous="x ~ z1 + z2")
        ours = slm.summary(slm.fit(model, progressbar=False, random_seed=0))
        arrays = (data[names].to_numpy(copy=True) for names in (["y"], ["c"], ["x"], ["z1", "z2"]))
        theirs = peers[kind](*arrays, w=w)
        names = ["beta[Intercept]", "beta[c]", "beta[x]", *ours.index.intersection(["rho", "lam"])]
        table = ours.loc[names, ["mean", "sd"]].assign(spreg=theirs.betas.ravel())
        table["se"] = pd.Series(theirs.std_err, names[: len(theirs.std_err)])
        cells = {
            name: "{:.4f} ({:.4f}), {:.4f} ({:.4f})".format(*row).removesuffix(" (nan)")
            for name, row in table.iterrows()
        }
        title = f"`{kind}`, `{peers[kind].__name__}`" + ", correlated first stage" * bool(clustered)
        row = [title, *(cells.get(name, "") for name in ("beta[x]", "rho", "lam"))]
        pages.write(PAGE, ["Kind, and spreg's estimator", "β of x", "ρ", "λ"], [row])


def coverage(options):
    W, truth = lattice(40), {"beta[x]": 1, "beta[c]": -1, "rho": 0.4, "lam": 0.5}
    for kind in ("slm", "sac"):
        gaps = []
        for seed in range(60):
            data = simulate(W, kind, 100 + seed, clustered=0.5 * (seed % 2))
            model = slm.build_model("y ~ c + x", data, W, kind, endogenous="x ~ z1 + z2")
            table = slm.summary(
                slm.fit(model, progressbar=False, random_seed=0, cores=1, draws=100)
            )
            gaps.append(((table["mean"] - pd.Series(truth)) / table["sd"]).dropna())
        covered = (pd.DataFrame(gaps).abs() < 1.96).mean().map("{:.0%}".format)
        row = [f"`{kind}`", *(covered.get(name, "") for name in truth)]
        pages.write(PAGE, ["Kind", "β of x", "Exogenous β", "ρ", "λ"], [row])


def nuts(options):
    W = lattice(14)
    data = simulate(W, "slm", 2)
    data["weak"] = data.z1 + 2.5 * np.random.default_rng(0).standard_normal(W.n)
    for first in ("x ~ z1 + z2", "x ~ weak"):
        model = slm.build_model("y ~ c + x", data, W, endogenous=first)
        common = {"progressbar": False, "random_seed": 0, "cores": 1, "draws": 2500}
        fits = [slm.fit(model, method, **common) for method in ("inla", "nuts")]
        table, strength = slm.agreement(*fits), fits[0].attrs["first_stage_f"]
        gaps = f"{table['gap'].abs().max():.2f}", f"{(table['sd_ratio'] - 1).abs().max():.0%}"
        divergent = int(fits[1]["sample_stats"]["diverging"].sum())
        row = [f"`{first}`", f"{strength:.0f}", *gaps, f"{table['ess'].min():.0f}", divergent]
        pages.write(PAGE, ["First stage", "F", "Means", "Sds", "Least ESS", "Divergent"], [row])


if __name__ == "__main__":
    checks = {check.__name__: check for check in (tests, speed, instruments, coverage, nuts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=checks)
    parser.add_argument("--rscript", default="Rscript")
    parser.add_argument("--record", type=Path, help="where to write the peers' figures for Boston")
    warnings.simplefilter("ignore", DeprecationWarning)
    options = parser.parse_args()
    checks[options.check](options)
