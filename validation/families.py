"""Checks of the families and of me(): python -m validation.families CHECK.

Each writes its table in families.md. Simulations are kept in validation/output, so a run that is
stopped goes on where it left off.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scipy.special import expit

import pymc_slm as slm
from validation import pages
from validation.accuracy.responses import FAMILIES, respond, simulated
from validation.accuracy.simulated import Region

SAVED = Path(__file__).parent / "output" / "families"
QUIETLY = {"progressbar": False, "cores": 1}
WIDE = dict.fromkeys(["beta", "beta_zero", "cutpoints"], pm.Normal.dist(0, 30))
WIDE |= dict.fromkeys(["alpha", "dispersion"], pm.LogNormal.dist(0, 5))
TMB = "tmb(glmmTMB(y ~ a + b, d, family = {}))"
# Each gives estimates and standard errors, named as in our summary.
PEERS = {
    "gamma": TMB.format('Gamma("log")'),
    "beta": TMB.format("beta_family"),
    "tweedie": TMB.format("tweedie"),
    "zero_inflated_poisson": TMB.format("poisson, ziformula = ~ z"),
    "zero_inflated_negative_binomial": TMB.format("nbinom2, ziformula = ~ z"),
    "hurdle_poisson": TMB.format("truncated_poisson, ziformula = ~ z"),
    "ordinal_probit": 'ordinal(polr(ordered(y) ~ a + b, d, Hess = TRUE, method = "probit"))',
    "ordinal_logit": "ordinal(polr(ordered(y) ~ a + b, d, Hess = TRUE))",
    "weibull": 'survival(survreg(Surv(y, ended == "True") ~ a + b, d))',
}
R_HELPERS = """
suppressMessages({library(glmmTMB); library(MASS); library(survival)})
rows <- function(t, v) data.frame(row = sprintf("%s[%s]", v, gsub("[()]", "", rownames(t))),
                                  estimate = t[, 1], se = t[, 2])
one <- function(name, log, se) data.frame(row = name, estimate = exp(log), se = exp(log) * se)
tmb <- function(m) {
  s <- summary(m)$coefficients; all <- summary(m$sdr, "fixed"); f <- family(m)$family
  out <- rbind(rows(s$cond, "beta"), if (!is.null(s$zi)) rows(s$zi, "beta_zero"))
  d <- all[startsWith(rownames(all), "betad"), ]
  if (length(d)) out <- rbind(out, one(if (f == "tweedie") "dispersion" else "alpha", d[1], d[2]))
  if (f == "tweedie") {
    p <- plogis(all[nrow(all), 1])
    out <- rbind(out, data.frame(row = "power", estimate = 1 + p, se = p * (1 - p) * all[nrow(all), 2]))
  }
  out
}
ordinal <- function(m) { t <- coef(summary(m)); rbind(rows(t[1:2, ], "beta"), rows(t[-(1:2), ], "cutpoints")) }
survival <- function(m) { t <- summary(m)$table; rbind(rows(t[1:3, ], "beta"), one("alpha", -t[4, 1], t[4, 2])) }
"""  # noqa: E501


def peers(options) -> bool:
    """Without a spatial term, on 1,000 rows: gaps from R's estimates, in its standard errors."""
    ours, script = {}, R_HELPERS
    with tempfile.TemporaryDirectory() as folder:
        for number, (family, call) in enumerate(PEERS.items()):
            rng = np.random.default_rng(number)
            a, b, z = rng.normal(size=(3, 1000))
            columns, more = respond(family, 0.8 + 0.5 * a - 0.4 * b, rng, psi=expit(1 - 0.8 * z))
            table = pd.DataFrame(columns | {"a": a, "b": b, "z": z})
            table.to_csv(Path(folder, f"{family}.csv"))
            more |= {"zero": "~ z"} if "ziformula" in call else {}
            model = slm.build_model("y ~ a + b", table, family=family, priors=WIDE, **more)
            ours[family] = slm.summary(slm.fit(model, draws=25, random_seed=0, **QUIETLY))
            script += f'd <- read.csv("{family}.csv", colClasses = c(ended = "character"))\n'
            script += f'write.csv({call}, "{family}.out")\n'
        Path(folder, "peers.R").write_text(script)
        subprocess.run([options.rscript, "peers.R"], cwd=folder, check=True, capture_output=True)
        theirs = {f: pd.read_csv(Path(folder, f"{f}.out"), index_col="row") for f in PEERS}
    passed, rows = True, []
    for family, peer in theirs.items():
        own = ours[family].loc[peer.index]
        gap, ratio = abs(own["50%"] - peer["estimate"]) / peer["se"], own["sd"] / peer["se"]
        sd, name = abs(ratio - 1).max(), PEERS[family].split("(")[1]
        rows.append([f"`{family}`", name, f"{gap.max():.2f}", f"{sd:.1%}"])
        passed &= gap.max() < 0.2 and sd < 0.1
    pages.write("families.md", ["Family", "Peer", "Median", "Standard deviation"], rows)
    return passed


def replicated(name: str, count: int, once, how: str = "") -> pd.DataFrame:
    """`once(rng)` gives a dict of numbers. Each replicate has its number as its seed."""
    SAVED.mkdir(parents=True, exist_ok=True)
    (path := SAVED / f"{name}{how}.jsonl").touch()
    for number in range(len(path.read_text().splitlines()), count):
        found = once(np.random.default_rng([number, len(name)]))
        with path.open("a") as file:
            print(json.dumps(found), file=file)
    return pd.read_json(path, lines=True)[:count]


class Noisy:
    """A lag model on 80 areas with default priors, where the error in x has half the sd of x."""

    ENDS = {"2.5%": 0.025, "50%": 0.5, "97.5%": 0.975}

    def __init__(self) -> None:
        self.W = Region("coverage", 80).W
        self.dense = self.W.sparse.toarray()
        self.roots = np.linalg.eigvals(self.dense).real
        self.truth = self.impacts(1.0, np.array(0.5))

    def impacts(self, beta, rho) -> dict:
        direct, total = beta * (1 / (1 - rho[..., None] * self.roots)).mean(-1), beta / (1 - rho)
        return {
            "beta": beta + 0 * rho,
            "direct": direct,
            "indirect": total - direct,
            "total": total,
        }

    def data(self, rng) -> tuple[np.ndarray, np.ndarray]:
        x = rng.normal(size=80)
        w = x + 0.5 * rng.normal(size=80)
        return w, np.linalg.solve(np.eye(80) - 0.5 * self.dense, 1 + x + rng.normal(size=80))

    def by_inla(self, rng) -> dict:
        w, y = self.data(rng)
        model = slm.build_model("y ~ me(w, 0.5)", {"y": y, "w": w}, self.W)
        table = slm.summary(slm.fit(model, draws=1, random_seed=rng, **QUIETLY))
        return {f"{k} {end}": table.loc[f"{k}[w]", end] for k in self.truth for end in self.ENDS}

    def by_quadrature(self, rng) -> dict:
        """The same posterior without this package, with flat priors on the two intercepts."""
        w, y = self.data(rng)
        beta, rho = np.linspace(0, 2.4, 61), np.linspace(-0.3, 0.95, 51)
        b, sigma, tau = np.ix_(beta, np.arange(0.05, 1.8, 0.1), np.arange(0.5, 1.6, 0.1))
        trust, centred = tau**2 / (tau**2 + 0.25), w - w.mean()
        variance, filtered = sigma**2 + 0.25 * b**2 * trust, y - np.outer(rho, self.dense @ y)
        logs = -79 / 2 * np.log(variance * (tau**2 + 0.25)) - 40 * w.var() / (tau**2 + 0.25)
        logs -= (
            (b * w.std() / 4 / y.std()) ** 2 + (sigma / y.std()) ** 2 + (tau / w.std()) ** 2
        ) / 12.5
        logs -= 40 * w.var() * (b * trust) ** 2 / variance
        logs = logs + np.multiply.outer(filtered @ centred, b * trust / variance)
        logs -= np.multiply.outer(40 * filtered.var(axis=1), 1 / variance)
        logs += np.log(1 - np.outer(rho, self.roots)).sum(axis=1)[:, None, None, None]
        weights, found = np.exp(logs - logs.max()).sum(axis=(2, 3)).ravel(), {}
        for name, values in self.impacts(beta, rho[:, None]).items():
            values, place = np.unique(values.ravel(), return_inverse=True)
            mass = np.bincount(place, weights) / weights.sum()
            for end, level in self.ENDS.items():
                found[f"{name} {end}"] = np.interp(level, mass.cumsum() - mass / 2, values)
        return found


def coverage(options) -> bool:
    """Of INLA's intervals, and of quadrature's on 1,000 data sets that begin with the same ones."""
    noisy, passed, rows = Noisy(), True, []
    exact = replicated("coverage", 1000, noisy.by_quadrature, " by quadrature")
    ours = replicated("coverage", options.replicates or 1000, noisy.by_inla)
    for name, value in noisy.truth.items():
        cells, (low, _, high) = [], (f"{name} {end}" for end in Noisy.ENDS)
        for found in (exact, ours):
            covered = ((found[low] < value) & (value < found[high])).mean()
            cells.append(f"{covered:.1%} of {len(found):,}")
            passed &= len(found) < 1000 or 0.92 <= covered <= 0.98
        gaps = (ours - exact)[[low, high]].dropna().div((exact[high] - exact[low]) / 3.92, axis=0)
        cells.append(f"{np.sqrt((gaps**2).mean().mean()):.3f}")
        rows.append([f"`{name}`", *cells])
    columns = ["Quantity", "Quadrature's coverage", "INLA's coverage", "Gap, in sd"]
    pages.write("families.md", columns, rows)
    return passed


def _from_priors(family: str, rng) -> tuple[dict, dict]:
    """The family's own parameters, drawn from the priors that come with them."""
    truth, priors = {}, {}
    if family in ("gamma", "beta", "weibull") or "negative" in family:
        median = {"beta": 12.0, "weibull": 1.5}.get(family, 4.0)
        truth["alpha"] = rng.lognormal(np.log(median), 0.4)
        priors["alpha"] = pm.LogNormal.dist(np.log(median), 0.4)
    if family == "tweedie":
        truth |= {"dispersion": rng.lognormal(0.3, 0.4), "power": rng.uniform(1.2, 1.8)}
        priors |= {"dispersion": pm.LogNormal.dist(0.3, 0.4), "power": pm.Uniform.dist(1.2, 1.8)}
    if "ordinal" in family:
        truth["cutpoints"], priors["cutpoints"] = np.sort(rng.normal(size=2)), pm.Normal.dist()
    if family.startswith(("zero", "hurdle")):
        truth["psi"], priors["psi"] = rng.beta(6, 3), pm.Beta.dist(6, 3)
    return truth, priors


def calibration(options) -> bool:
    """Parameters come from the priors, so their ranks in a right posterior are uniform."""
    r, passed = Region("calibration", 60), True

    def once(family: str, rng) -> dict:
        truth, priors = _from_priors(family, rng)
        priors |= {"beta[a]": pm.Normal.dist(0, 0.5), "rho": pm.Uniform.dist(-0.5, 0.7)}
        slope, rho, level, sigma = rng.normal(0, 0.5), rng.uniform(-0.5, 0.7), 0.0, 1.0
        own = {"beta[a]": slope, "rho": rho}
        if "ordinal" not in family:
            level, sigma = rng.normal(0.5, 0.3), rng.lognormal(-0.8, 0.3)
            priors |= {"beta[Intercept]": pm.Normal.dist(0.5, 0.3)}
            priors |= {"sigma": pm.LogNormal.dist(-0.8, 0.3)}
            own |= {"beta[Intercept]": level, "sigma": sigma}
        eta = r.spread(level + slope * r.a + sigma * rng.normal(size=r.n), rho)
        columns, more = respond(family, eta, rng, **truth)
        if pd.Series(columns["y"]).nunique() < 2:  # selecting on the data alone is unbiased
            return once(family, rng)
        model = slm.build_model(
            "y ~ a", columns | {"a": r.a}, r.W, "slm", family, priors=priors, **more
        )
        draws = slm.fit(model, draws=100, random_seed=rng, **QUIETLY)["posterior"]
        ranks = {}
        for name, value in (own | truth).items():
            values = draws["beta"].sel(term=name[5:-1]) if "[" in name else draws[name]
            shares = np.ravel((values.values < value).mean(axis=(0, 1)))
            ranks |= {f"{name} {k}": share for k, share in enumerate(shares)}
        return ranks

    columns = ["Family", "Replicates × parameters", "95% coverage", "Least p of uniformity"]
    for family in options.only or FAMILIES:
        found = replicated(family, options.replicates or 200, lambda rng, f=family: once(f, rng))
        covered = ((found > 0.025) & (found < 0.975)).to_numpy().mean()
        least = min(stats.kstest(ranks, "uniform").pvalue for _, ranks in found.items())
        row = [f"`{family}`", f"{len(found)} × {found.shape[1]}", f"{covered:.1%}", f"{least:.2g}"]
        pages.write("families.md", columns, [row])
        passed &= least > 0.001
    return passed


def speed(options) -> bool:
    """Seconds to build and fit a lag model on 500 areas, with impacts, beside a Poisson one's."""

    def seconds(family: str) -> float:
        start = time.perf_counter()
        slm.fit(simulated(family, 500, family, "slm", 1.0), random_seed=0, progressbar=False)
        return time.perf_counter() - start

    r = Region("plain", 500)
    counts = r.rng.poisson(np.exp(r.spread(r.mean(0.5, 0.6) + r.noise(0.6), 0.5)))
    for _ in range(2):  # the first loads the kernels
        start = time.perf_counter()
        slm.fit(r.model(counts, "slm", "poisson"), random_seed=0, progressbar=False)
        peer = time.perf_counter() - start
    times = {family: seconds(family) for family in FAMILIES}
    rows = ([f"`{name}`", f"{own:.1f}", f"{own / peer:.1f}"] for name, own in times.items())
    pages.write("families.md", ["Family", "Seconds", "Times a plain Poisson's"], rows)
    return max(times.values()) < 3


def main() -> int:
    checks = {check.__name__: check for check in (peers, coverage, calibration, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=checks)
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--only", nargs="+", choices=FAMILIES, help="for calibration")
    parser.add_argument("--rscript", default="Rscript")
    options = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):
        return int(not checks[options.check](options))


if __name__ == "__main__":
    sys.exit(main())
