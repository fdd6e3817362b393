"""Estimated weights and flows: python -m validation.estimated --data FOLDER [--write PAGE].

Against dense quadrature, NUTS, simulation and the reference fits of `paris`, and their times.
"""

import argparse
import json
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scipy.linalg import cho_solve, solve_triangular
from scipy.special import logsumexp

import pymc_slm as slm
from pymc_slm.analysis.joint import draws_of
from tests.estimated import dense
from tests.flows import dense as dense_flows
from validation import data_sets
from validation.accuracy.gaps import judge

QUIET = {"progressbar": False, "random_seed": 0}
FLAT = {"beta": pm.Flat.dist(), "sigma": pm.HalfFlat.dist()}
TRUTH = {"Blend": [0.7, 0.3], "Decay": 2.0}
RHO = [f"rho_{name}" for name in dense_flows.NAMES]
GRAVITY = "y ~ origin(x) + destination(x) + far"
HOUSE = "log(price) ~ rooms + lotsize + yrbuilt + stories + syear + garage"
PARIS = "log(commuters + 1) ~ origin(log(population)) + destination(log(companies))"
PARIS += " + log(distance + 1)"
WIDER = " + origin(center(log(income))) + destination(center(log(income)))"
WIDER += " + intra(1) + intra(log(population))"
PAGE = """# Estimated weights and flows

`python -m validation.estimated --data FOLDER --write validation/estimated.md` writes this page.
`tests/estimated` and `tests/flows` check the impacts, effects and scenarios of each draw against
dense algebra.

## Against quadrature

Gaussian responses under flat priors, with every matrix written out: 100 areas, or 12 places. Each
figure is the largest gap, in sds, over the weights' setting, the dependence, the slopes and the
impacts. The target is 0.02.

| Model | In a mean | In an sd | |
|---|---|---|---|
{quadrature}

## Against NUTS

Simulated data under the default priors: 80 areas, or 9 places. NUTS has `target_accept=0.97`.
Each figure is the worst row's gap with its Monte Carlo error, in sds for a mean and as a share for
an sd. The target is 0.05.
"Within error" means that the run is too short to tell that the gap is under the target, or over
it.

| Model | NUTS | Rows | Mean | Sd | |
|---|---|---|---|---|---|
{agreement}

NUTS can diverge on the flows among 9 places, so they have a second reference. Here the same counts
are fitted by dense importance sampling, with flat coefficients and a half-normal σ. The figures
are the largest gaps, in sds.

| Effective draws | Monte Carlo error | In a mean | In an sd |
|---|---|---|---|
{importance}

## Coverage

The share of 95% intervals that hold a fixed truth, under the default priors: 150 areas, or 15
places. The target is 0.92 to 0.98.

| Model | Data sets | Monte Carlo error | Coverage | Outside the target |
|---|---|---|---|---|
{coverage}

## Paris

Maximum likelihood, with the reference that comes with the data in brackets.

| Model | ρ origin | ρ destination | ρ both | Log-likelihood |
|---|---|---|---|---|
{paris}

## Times

From the tables to the posterior with its impacts, each in a process of its own after one small
fit. The memory is that process's peak. Times are CPU seconds.

| Model | Seconds | Target | GB |
|---|---|---|---|
{times}
"""


def row(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def areas(name: str, n: int) -> tuple[pd.DataFrame, slm.Weights, np.ndarray]:
    table = dense.places(n)
    W = dense.blend_of(table) if name == "Blend" else dense.decay_of(table)
    return table, W, dense.matrix_of(W, table, TRUTH[name])


def judged(title: str, gaps: pd.DataFrame) -> str:
    verdict = "met" if gaps.max(axis=None) < 0.02 else "**MISSED**"
    return row(title, *(f"{gap:.4f}" for gap in gaps.max()), verdict)


def quadrature(name: str) -> Iterator[str]:
    table, W, matrix = areas(name, 100)
    for kind in ("slm", "sdm", "sem", "sdem", "slx"):
        has_lags = kind in ("sdm", "sdem", "slx")
        truth = {"rho": 0.5 * (kind in ("slm", "sdm")), "lam": 0.6 * kind.endswith("em")}
        y = dense.simulated(table, matrix, np.random.default_rng(1), gamma=0.8 * has_lags, **truth)
        priors = FLAT | ({"gamma": pm.Flat.dist()} if has_lags else {})
        result = slm.fit(
            slm.build_model("y ~ x", table.assign(y=y), W, kind, priors=priors), **QUIET
        )
        exact = dense.quadrature(table.assign(y=y), W, kind, 60)
        yield judged(f"{name}, `{kind}`", dense.gaps(result, exact))


def flow_quadrature() -> Iterator[str]:
    for shape in ("complete", "no diagonal", "unlike"):
        world = dense_flows.world(12, shape)
        world = world.simulated(np.random.default_rng(1), (0.25, 0.2, 0.0), sigma=0.3)
        result = slm.fit(world.model(GRAVITY, priors=FLAT), **QUIET)
        draws = np.array([draws_of(result, name) for name in RHO])
        exact = dense_flows.quadrature(world, draws.mean(axis=1), np.cov(draws), 15)
        title = {"unlike": "different origins and destinations"}.get(shape, shape)
        yield judged(f"Flows, {title}", dense.gaps(result, exact.query("sd > 1e-12")))


def counts(name: str, kind: str, family: str) -> pm.Model:
    (table, W, matrix), rng = areas(name, 80), np.random.default_rng(1)
    truth = {"rho": 0.6} if kind == "slm" else {"rho": 0.0, "lam": 0.7}
    eta = dense.simulated(table, matrix, rng, **truth)
    if family == "logit":
        table = table.assign(y=rng.binomial(30, 1 / (1 + np.exp(0.5 - eta))), size=30)
        return slm.build_model("y ~ x", table, W, kind, family, trials="size")
    return slm.build_model("y ~ x", table.assign(y=rng.poisson(np.exp(1.5 + eta))), W, kind, family)


def moves(n: int, sigma: float) -> dense_flows.World:
    rng = np.random.default_rng(1)
    world = dense_flows.world(n).simulated(rng, level=0.3, sigma=sigma)
    world.flows["y"] = rng.poisson(np.exp(world.flows["y"]))
    return world


def count_flows(n: int, sigma: float) -> pm.Model:
    return moves(n, sigma).model(GRAVITY, "slm", "poisson")


def importance(count: int = 15_000, inner: int = 60) -> Iterator[str]:
    """The hyperparameters come from a t, and the log means given those from a Laplace fit."""
    world, rng = moves(9, 0.7), np.random.default_rng(0)
    priors = {"beta": pm.Flat.dist(), "sigma": pm.HalfNormal.dist(1)}
    result = slm.fit(world.model(GRAVITY, "slm", "poisson", priors=priors), **QUIET)
    draws = np.array([draws_of(result, name) for name in (*RHO, "sigma")])
    proposal = stats.multivariate_t(draws.mean(axis=1), 1.2 * np.cov(draws), 6, seed=rng)
    ends, y, lags = ["origin(x)", "destination(x)"], world.flows["y"].to_numpy(), world.lags
    columns = [world.pushes()[end] @ world.places["x"].to_numpy() for end in ends]
    Z, one, rows = np.column_stack([*columns, world.flows["far"], 1 + 0 * y]), np.eye(len(y)), []
    fit = np.linalg.pinv(Z)
    for theta in proposal.rvs(count):
        a, b, c, sigma = theta
        if not (abs(a + b) < 1 - c and abs(a - b) < 1 + c and sigma > 0):
            continue
        A = one - np.tensordot(theta[:3], lags, 1)
        Q, mode = A.T @ (one - Z @ fit) @ A / sigma**2, np.log(y + 0.5)
        for _ in range(6):
            L = np.linalg.cholesky(Q + np.diag(rate := np.exp(mode)))
            mode = cho_solve((L, True), y - rate + rate * mode)
        z = rng.standard_normal((len(y), inner))
        eta = mode[:, None] + solve_triangular(L.T, z)
        logs = y @ eta + (z**2 / 2 - np.exp(eta) - eta * (Q @ eta) / 2).sum(axis=0)
        height = logsumexp(logs) + np.linalg.slogdet(A)[1] - np.log(np.diag(L)).sum()
        height -= (len(y) - 4) * np.log(sigma) + sigma**2 / 2 + proposal.logpdf(theta)
        beta, spread = dense.moments(logs, (fit @ A @ eta).T, sigma**2 * (fit**2).sum(axis=1))
        rows.append((height, [*theta, *beta[:3]], [0, 0, 0, 0, *spread[:3] ** 2]))
    heights, *rest = map(np.array, zip(*rows, strict=True))
    names = [*RHO, "sigma", *(f"beta[{name}]" for name in (*ends, "far"))]
    exact = pd.DataFrame(np.transpose(dense.moments(heights, *rest)), names, ["mean", "sd"])
    gaps, size = dense.gaps(result, exact), np.exp(2 * logsumexp(heights) - logsumexp(2 * heights))
    cells = [f"{gaps[key].max():.3f}, `{gaps[key].idxmax()}`" for key in gaps]
    yield row(f"{size:,.0f}", f"{size**-0.5:.3f}", *cells)


def against_nuts(title: str, make: Callable[[], pm.Model], draws: int) -> Iterator[str]:
    model = make()
    nuts = slm.fit(
        model, "nuts", chains=2, draws=draws, tune=500, cores=1, target_accept=0.97, **QUIET
    )
    table = slm.agreement(slm.fit(model, **QUIET), nuts)
    run = f"2 × {draws:,} draws, {int(nuts['sample_stats']['diverging'].sum())} divergent"
    zeros = np.mean(model.design.response.y == 0)
    title += f", {zeros:.0%} zeros" * bool(zeros > 0.1)
    is_hyper = table.index.str.match("rho|lam|sigma|share|decay")
    for group, own in {"Slopes, impacts": table[~is_hyper], "The rest": table[is_hyper]}.items():
        both = judge(own["gap"], own["gap_mcse"]), judge(own["sd_ratio"] - 1, own["sd_ratio_mcse"])
        cells = [f"{gap.value:+.3f} ± {gap.error:.3f}, `{gap.row}`" for gap in both]
        verdict = min((gap.verdict for gap in both), key=["MISSED", "within error", "met"].index)
        yield row(title, run, group, *cells, verdict)
        title = run = ""


def coverage(name: str, family: str, replicates: int) -> Iterator[str]:
    rng, covered = np.random.default_rng(0), []
    if name == "Flows":
        world, rho, beta = dense_flows.world(15), (0.4, 0.3, -0.1), (0.5, -0.3)
        slopes = dict(zip(("origin(x)", "destination(x)"), beta, strict=True))
        names = [*RHO, *(f"{effect}[x]" for effect in dense_flows.EFFECTS)]
        truth = pd.Series([*rho, *world.effects(rho, slopes)], names)
    else:
        table, W, matrix = areas(name, 150)
        S, setting = np.linalg.inv(np.eye(150) - 0.6 * matrix), np.ravel(TRUTH[name])[0]
        names = ["share[near]" if name == "Blend" else "decay", "rho", "beta[x]"]
        truth = pd.Series([setting, 0.6, 1.0], names)
        if family == "gaussian":
            truth["direct[x]"], truth["indirect[x]"] = (
                np.trace(S) / 150,
                (S.sum() - np.trace(S)) / 150,
            )
    for _ in range(replicates):
        if name == "Flows":
            model = world.simulated(rng, rho).model(GRAVITY)
        else:
            y = dense.simulated(table, matrix, rng)
            y = y if family == "gaussian" else rng.poisson(np.exp(1 + y))
            model = slm.build_model("y ~ x", table.assign(y=y), W, "slm", family)
        found = slm.summary(slm.fit(model, draws=100, **QUIET)).loc[truth.index]
        covered.append(truth.between(found["2.5%"], found["97.5%"]))
    shares = pd.DataFrame(covered).mean()
    listed = ", ".join(f"`{key}` {share:.3f}" for key, share in shares.items())
    outside = ", ".join(f"`{key}`" for key in shares.index[~shares.between(0.92, 0.98)])
    error = f"{np.sqrt(0.95 * 0.05 / replicates):.3f}"
    yield row(f"{name}, {family.capitalize()}", replicates, error, listed, outside or "none")


def paris_tables(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame, slm.Weights]:
    flows, places = (pd.read_csv(folder / "paris" / f"{n}.csv") for n in ("flows", "places"))
    return flows, places, slm.read_weights(folder / "paris" / "paris_contiguity.gal")


def paris(folder: Path) -> Iterator[str]:
    cases = {
        "Lag": (PARIS, "slm", [0.6567, 0.4108, -0.3957], -4414.574),
        "Durbin": (PARIS + WIDER, "sdm", [0.6647, 0.2114, -0.0259], -4050.107),
    }
    for title, (formula, kind, rho, height) in cases.items():
        fit = slm.maximum_likelihood(slm.flow_model(formula, *paris_tables(folder), kind))
        cells = [f"{a:.4f} ({b})" for a, b in zip(fit.table["estimate"][RHO], rho, strict=True)]
        yield row(title, *cells, f"{fit.log_likelihood:.3f} ({height})")


def million(n: int = 1000) -> tuple[pd.DataFrame, pd.DataFrame, slm.Weights]:
    rng = np.random.default_rng(0)
    points, x = rng.random((n, 2)), rng.normal(size=n)
    W, far = slm.Weights.knn(points, 6), np.linalg.norm(points[:, None] - points, axis=2)
    y = source = 1 + x[:, None] + x / 2 - far + rng.normal(size=(n, n))
    for _ in range(60):
        y = source + 0.4 * W.sparse @ y + (0.3 * y - 0.1 * W.sparse @ y) @ W.sparse.T
    origin, destination = np.divmod(np.arange(n * n), n)
    flows = {"origin": origin, "destination": destination, "y": y.ravel(), "far": far.ravel()}
    return pd.DataFrame(flows), pd.DataFrame({"id": range(n), "x": x}), W


def houses(folder: Path, name: str, is_shuffled: bool = False) -> Callable[[], pm.Model]:
    data = pd.read_csv(folder / "house" / "house.csv.gz")
    points, ids = data[["x", "y"]], data["id"]
    if is_shuffled:
        data = data.sample(frac=1, random_state=0).assign(id=ids.to_numpy())
    if name == "Decay":
        return lambda: slm.build_model(HOUSE, data, slm.Decay(points, 20, ids=ids), id="id")
    matrices = {f"{k} nearest": slm.Weights.knn(points, k, ids=ids) for k in (5, 20)}
    matrices["influence"] = slm.read_weights(folder / "house" / "house_soi.gal.gz")
    return lambda: slm.build_model(HOUSE, data, slm.Blend(matrices), id="id")


TIMED: dict[str, tuple[Callable, str]] = {
    "Paris, 5,041 flows": (lambda at: partial(slm.flow_model, PARIS, *paris_tables(at)), "1"),
    "A million flows among 1,000 places, 6 nearest": (
        lambda _: partial(slm.flow_model, GRAVITY, *million()),
        "60, and 2 GB",
    ),
    "25,357 houses: a blend of the sphere of influence, 5 nearest and 20 nearest": (
        partial(houses, name="Blend"),
        "30",
    ),
    "The houses: a decay among the 20 nearest": (partial(houses, name="Decay"), "30"),
    "That decay with the houses shuffled, so that ρ is zero": (
        partial(houses, name="Decay", is_shuffled=True),
        "",
    ),
}


def _timed(title: str, folder: Path) -> str:
    warnings.simplefilter("ignore", UserWarning)
    slm.fit(dense_flows.world(9).simulated(np.random.default_rng(0)).model(GRAVITY), **QUIET)
    make, start = TIMED[title][0](folder), time.process_time()
    result = slm.fit(make(), **QUIET)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(slm.summary(result).filter(regex="^(rho|share|decay)", axis=0)[["mean", "sd"]])
    return row(title, f"{seconds:.1f}", TIMED[title][1], f"{peak / 2**20:.1f}")


def timed(title: str, folder: Path) -> Iterator[str]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        yield pool.submit(_timed, title, folder).result()


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m validation.estimated", description=__doc__)
    parser.add_argument("--data", type=data_sets, required=True, metavar="FOLDER")
    parser.add_argument("--draws", type=int, default=4000, help="in each of two chains")
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--cache", type=Path, metavar="FOLDER", help="keeps each job's rows")
    parser.add_argument("--only", nargs="+", metavar="JOB", help="such as times, or times0")
    parser.add_argument("--write", type=Path, metavar="PAGE")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    models = {
        "Blend, Poisson lag": partial(counts, "Blend", "slm", "poisson"),
        "Decay, binomial error": partial(counts, "Decay", "sem", "logit"),
        "Flows, Poisson lag": partial(count_flows, 9, 0.7),
        "Flows among 12 places, with more noise": partial(count_flows, 12, 1.2),
    }
    cases = [(name, "gaussian") for name in (*TRUTH, "Flows")] + [("Blend", "poisson")]
    sections = {
        "quadrature": [*(partial(quadrature, name) for name in TRUTH), flow_quadrature],
        "agreement": [partial(against_nuts, *own, options.draws) for own in models.items()],
        "importance": [importance],
        "coverage": [partial(coverage, *case, options.replicates) for case in cases],
        "paris": [partial(paris, options.data)],
        "times": [partial(timed, title, options.data) for title in TIMED],
    }
    text = {name: list[str]() for name in sections}
    for name, jobs in sections.items():
        for k, job in enumerate(jobs):
            if options.only and not {name, f"{name}{k}"} & {*options.only}:
                continue
            path, start = options.cache and options.cache / f"{name}{k}.json", time.process_time()
            lines = json.loads(path.read_text()) if path and path.exists() else [*job()]
            if path:
                path.write_text(json.dumps(lines))
            print(*lines, f"{name}{k}: {time.process_time() - start:.0f} s", sep="\n", flush=True)
            text[name] += lines
    page = PAGE.format(**{name: "\n".join(lines) for name, lines in text.items()})
    if options.write:
        options.write.write_text(page, "utf-8")
    return int("MISSED" in page)


if __name__ == "__main__":
    sys.exit(main())
