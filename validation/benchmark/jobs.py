"""The jobs and their targets. Each turns measurements into rows."""

import math
import tempfile
from collections.abc import Callable, Iterator
from functools import partial

from validation.benchmark.report import Row, duration, memory, row, times
from validation.benchmark.runner import Failure, Figures, Runner

ML, MCMC, SPREG, NEIGHBAYES = "spatialreg ML", "spatialreg MCMC", "spreg ML", "neighbayes"
GRAPHS = {"contiguity": "Delaunay", "knn": "6 nearest"}


def _peer(runner: Runner, name: str, problem: str, kind: str) -> tuple[str, Figures | None]:
    """The peer's name with its version and method, or with the reason that it has no figures."""
    package = name.split()[0]
    arguments = ["ml" if name == ML else "mcmc", kind] if package == "spatialreg" else []
    arguments += [package] if problem == "groups" else []
    try:
        figures = runner.peer(package, problem, *arguments)
    except Failure as failure:
        return f"{name}: {failure}", None
    details = [figures["version"], figures.get("method", "default")]
    return f"{name} ({', '.join(details)})", figures


def _largest_gap(ours: Figures, other: dict[str, float]) -> str:
    """The largest gap between our means and other values, in our posterior sds."""
    gaps = {name: abs(ours["mean"][name] - other[name]) / ours["sd"][name] for name in other}
    # Where a moment does not exist, the summary has NaN.
    worst = max((name for name in gaps if not math.isnan(gaps[name])), key=gaps.__getitem__)
    return f"{gaps[worst]:.2f} sd (`{worst}`)"


def _against_peer(runner: Runner, problem: str, ours: Figures, peer: Figures) -> str:
    folder = str(runner.folder / "inputs" / problem)
    terms, named = runner.ours("export", problem=problem, folder=folder)["terms"], {}
    for name, values in peer["mean"].items():
        if isinstance(values, list):
            named |= {f"{name}[{term}]": value for term, value in zip(terms, values, strict=True)}
        else:
            named[name] = values
    return _largest_gap(ours, named)


def _against_truth(ours: Figures) -> str:
    return f"truth within {_largest_gap(ours, ours['truth'])}"


def _memory_row(title: str, ours: Figures, gigabytes: int) -> Row:
    accuracy = _against_truth(ours) if ours["truth"] else ""
    met, peak = ours["bytes"] < gigabytes * 1e9, memory(ours["bytes"])
    return row(title, duration(ours["seconds"]), "", "", f"< {gigabytes} GB", met, peak, accuracy)


def race(
    runner: Runner,
    problem: str,
    kind: str,
    targets: dict[str, int | None],
    gigabytes: int | None = None,
) -> Iterator[Row]:
    """The whole Gaussian job by INLA, beside each peer's."""
    title, ours = (
        f"{problem.title()} {kind.upper()}",
        runner.ours("inla", problem=problem, kind=kind),
    )
    for name, target in targets.items():
        label, peer = _peer(runner, name, problem, kind)
        goal = f"≥ {target}× faster" if target else ""
        if peer is None:
            yield row(title, duration(ours["seconds"]), label, target=goal)
            continue
        ratio, against = peer["seconds"] / ours["seconds"], f"{label}: {duration(peer['seconds'])}"
        if "fit_seconds" in peer:
            against += f", of which the fit {duration(peer['fit_seconds'])}"
        yield row(
            title,
            duration(ours["seconds"]),
            against,
            times(ratio),
            goal,
            ratio >= target if target else None,
            f"{memory(ours['bytes'])} against {memory(peer['bytes'])}",
            _against_peer(runner, problem, ours, peer),
        )
    if gigabytes:
        yield _memory_row(title, ours, gigabytes)


def katrina(runner: Runner) -> Iterator[Row]:
    ours = runner.ours("inla", problem="katrina", family="probit")
    nuts = runner.ours("nuts", problem="katrina", family="probit")
    needed = nuts["seconds"] + nuts["drawing_seconds"] * (1000 / nuts["least_ess"] - 1)
    ratio = needed / ours["seconds"]
    yield row(
        "Katrina probit SLM",
        duration(ours["seconds"]),
        f"our NUTS to 1,000 effective draws: {duration(needed)}",
        times(ratio),
        "≥ 30× faster",
        ratio >= 30,
        f"{memory(ours['bytes'])} against {memory(nuts['bytes'])}",
        _largest_gap(ours, nuts["mean"]),
    )


def sampling(runner: Runner, problem: str) -> Iterator[Row]:
    ours = runner.ours("nuts", problem=problem)
    rate = ours["ess"] / ours["seconds"]
    title, text = f"NUTS, {problem.title()} SLM: effective draws of ρ", f"{rate:,.0f} per s"
    text += f" ({ours['ess'] / ours['sampling_seconds']:,.0f} while sampling)"
    for name in (MCMC, NEIGHBAYES):
        label, peer = _peer(runner, name, problem, "slm")
        if peer is None:
            yield row(title, text, label, target="> 1×")
            continue
        theirs = peer["ess"] / peer["seconds"]
        yield row(
            title,
            text,
            f"{label}: {theirs:,.0f} per s",
            times(rate / theirs),
            "> 1×",
            rate > theirs,
            f"{memory(ours['bytes'])} against {memory(peer['bytes'])}",
            _against_peer(runner, problem, ours, peer),
        )


def against_lu(runner: Runner) -> Iterator[Row]:
    n = runner.size(250_000)
    ours, lu = (runner.ours(task, problem=f"contiguity-{n}") for task in ("inla", "lu"))
    yield row(
        f"Gaussian SLM, {n:,} areas",
        duration(ours["seconds"]),
        f"one SciPy `splu` of I − ρW: {duration(lu['seconds'])}",
        times(lu["seconds"] / ours["seconds"]),
        "≥ 1× faster",
        ours["seconds"] <= lu["seconds"],
        memory(ours["bytes"]),
        f"{_against_truth(ours)}; log-determinant within {lu['error']:.0e}, relatively",
    )


def million(runner: Runner) -> Iterator[Row]:
    n = runner.size(1_000_000)
    ours = runner.ours("inla", problem=f"contiguity-{n}")
    yield _memory_row(f"Gaussian SLM, {n:,} areas", ours, 4)


def overhead(
    runner: Runner,
    kind: str,
    family: str,
    gigabytes: int | None = None,
    factorisations: int | None = None,
) -> Iterator[Row]:
    n = runner.size(100_000)
    ours = runner.ours("latent", problem=f"contiguity-{n}", kind=kind, family=family)
    title = f"{family.title()} {kind.upper()}, {n:,} areas"
    ratio = ours["cpu_seconds"] / ours["kernel_seconds"]
    yield row(
        title,
        f"{duration(ours['seconds'])} ({duration(ours['cpu_seconds'])} of CPU)",
        f"its {ours['factorisations']} factorisations and {ours['selected_inverses']} selected "
        f"inverses: {duration(ours['kernel_seconds'])} of CPU",
        times(ratio),
        "≤ 2× as long",
        ratio <= 2,
        memory(ours["bytes"]),
        _against_truth(ours),
    )
    if factorisations:
        count = ours["factorisations"]
        yield row(
            title, f"{count} factorisations", "", "", f"< {factorisations}", count < factorisations
        )
    if gigabytes:
        yield _memory_row(title, ours, gigabytes)


def house_latent(runner: Runner, family: str) -> Iterator[Row]:
    ours = runner.ours("latent", problem="house", kind="slm", family=family)
    yield _memory_row(f"{family.title()} SLM on the house graph", ours, 2)


def panel(runner: Runner) -> Iterator[Row]:
    size = {"areas": runner.size(1500), "periods": 10}
    static = runner.ours("panel", **size, dynamic=False, folder=str(runner.folder / "inputs/panel"))
    dynamic = runner.ours("panel", **size, dynamic=True)
    title, (label, peer) = f"{size['areas']:,} areas × 10", _peer(runner, SPREG, "panel", "slm")
    if peer is None:
        yield row(f"Two-way panel, {title}", duration(static["seconds"]), label)
    else:
        ratio = peer["seconds"] / static["seconds"]
        yield row(
            f"Two-way panel, {title}",
            duration(static["seconds"]),
            f"{label}: {duration(peer['seconds'])}",
            times(ratio),
            "≥ 10× faster",
            ratio >= 10,
            f"{memory(static['bytes'])} against {memory(peer['bytes'])}",
            _largest_gap(static, peer["mean"]),
        )
    ratio = dynamic["seconds"] / static["seconds"]
    yield row(
        f"Dynamic panel, {title}",
        duration(dynamic["seconds"]),
        "the static one",
        times(ratio),
        "≤ 3× as long",
        ratio <= 3,
        memory(dynamic["bytes"]),
        _against_truth(dynamic),
    )


def large_panel(runner: Runner) -> Iterator[Row]:
    n = runner.size(100_000)
    for name, dynamic in (("Two-way", False), ("Dynamic", True)):
        ours = runner.ours("panel", areas=n, periods=20, dynamic=dynamic)
        yield _memory_row(f"{name} panel, {n:,} areas × 20", ours, 4)


def _plain_race(
    runner: Runner, title: str, problem: str, rows: int, least: dict[str, float]
) -> Iterator[Row]:
    folder = str(runner.folder / "inputs" / problem)
    ours = runner.ours("plain", problem=problem, rows=rows, folder=folder)
    for name, target in least.items():
        label, peer = _peer(runner, name, problem, "none")
        goal = f"≥ {target:.0f}× faster" if target >= 1 else f"≤ {1 / target:.0f}× as long"
        if peer is None:
            yield row(f"{title}, {rows:,} rows", duration(ours["seconds"]), label, target=goal)
            continue
        ratio = peer["seconds"] / ours["seconds"]
        yield row(
            f"{title}, {rows:,} rows",
            duration(ours["seconds"]),
            f"{label}: {duration(peer['seconds'])}",
            times(ratio if target >= 1 else 1 / ratio),
            goal,
            ratio >= target,
            f"{memory(ours['bytes'])} against {memory(peer['bytes'])}",
            _largest_gap(ours, peer["mean"]),
        )


def _growth(
    runner: Runner, title: str, problem: str, sizes: tuple[int, int], gigabytes: int
) -> Iterator[Row]:
    fewer, more = map(runner.size, sizes)
    small, large = (runner.ours("plain", problem=problem, rows=n) for n in (fewer, more))
    ratio, title = large["seconds"] / small["seconds"], f"{title}, {more:,} rows"
    against = f"{fewer:,} rows: {duration(small['seconds'])}"
    goal = f"≤ {more / fewer:.0f}× as long"
    yield row(title, duration(large["seconds"]), against, times(ratio), goal, ratio <= more / fewer)
    yield _memory_row(title, large, gigabytes)


def groups(runner: Runner) -> Iterator[Row]:
    title, peers = "Logit with `iid(g)`", {"glmmTMB": 3.0, "lme4": 3.0}
    yield from _plain_race(runner, title, "groups", runner.size(100_000), peers)
    yield from _growth(runner, title, "groups", (100_000, 1_000_000), 3)


def crossed(runner: Runner) -> Iterator[Row]:
    title = "`fe(g) + fe(h)`"
    yield from _plain_race(runner, title, "crossed", runner.size(1_000_000), {"pyfixest": 1 / 3})
    yield from _growth(runner, title, "crossed", (100_000, 1_000_000), 3)


def dummies(runner: Runner) -> Iterator[Row]:
    yield from _growth(
        runner, "Poisson with `C(g)`, 20 rows a level", "dummies", (10_000, 60_000), 4
    )


def space_time(runner: Runner) -> Iterator[Row]:
    titles = {"sites": ("Poisson Matérn × AR1, 100 sites × 5", 5), "ohio": ("Type IV on `ohio`", 4)}
    for problem, (title, most) in titles.items():
        ours = runner.ours("plain", problem=problem, rows=500)
        seconds, peak = ours["seconds"], memory(ours["bytes"])
        yield row(title, duration(seconds), "", "", f"< {most} s", seconds < most, peak)


def after_fit(runner: Runner) -> Iterator[Row]:
    def measured(problem: str, rows: int) -> Figures:
        return runner.ours("following", problem=problem, rows=runner.size(rows))

    ours, title = measured("points", 19_600), "10,000 predictions, Poisson Matérn on 19,600 points"
    ratio, against = (
        ours["seconds"] / ours["fit_seconds"],
        f"its fit: {duration(ours['fit_seconds'])}",
    )
    yield row(title, duration(ours["seconds"]), against, times(ratio), "≤ 0.2×", ratio <= 0.2)
    small, large = (measured("years", rows)["seconds"] for rows in (2000, 20_000))
    title, against = '`cross_validate(by="id")`, 20,000 rows', f"2,000 rows: {duration(small)}"
    yield row(title, duration(large), against, times(large / small), "≤ 15×", large <= 15 * small)
    ours, title = measured("groups", 1_000_000), "`totals` of a logit, 1,000,000 rows"
    met, peaks = ours["bytes"] - ours["fit_bytes"] < 1e9, (ours["bytes"], ours["fit_bytes"])
    against, peak = (
        f"its fit: {duration(ours['fit_seconds'])}",
        " against ".join(map(memory, peaks)),
    )
    yield row(title, duration(ours["seconds"]), against, "", "< 1 GB more", met, peak)


def large_type_iv(runner: Runner) -> Iterator[Row]:
    ours = runner.ours("plain", problem="type-iv", rows=(rows := runner.size(200_000)))
    title, met = (
        f"Type IV, {rows // 25:,} areas × 25",
        ours["seconds"] < 600 and ours["bytes"] < 8e9,
    )
    peak, accuracy = memory(ours["bytes"]), _against_truth(ours)
    yield row(title, duration(ours["seconds"]), "", "", "< 600 s, 8 GB", met, peak, accuracy)


def selection(runner: Runner) -> Iterator[Row]:
    ours, (label, peer) = runner.ours("selection"), _peer(runner, ML, "selection", "slm")
    ratio = 100 * peer["fit_seconds"] / ours["seconds"] if peer else None
    yield row(
        "All 2²⁰ lag models, 500 areas",
        duration(ours["seconds"]),
        f"100 × {label}: {duration(100 * peer['fit_seconds'])}" if peer else label,
        times(ratio) if ratio else "",
        "≥ 1× faster",
        ratio >= 1 if ratio else None,
        memory(ours["bytes"]),
        f"best model's log marginal likelihood within {ours['error']:.0e} of its own fit",
    )


def startup(runner: Runner) -> Iterator[Row]:
    ours = runner.ours("startup")
    ratio = ours["seconds"] / ours["import_seconds"]
    yield row(
        "New process to first summary, Boston",
        duration(ours["seconds"]),
        f"`import pymc`: {duration(ours['import_seconds'])}",
        times(ratio),
        "≤ 2× as long",
        ratio <= 2,
    )


def first_fit(runner: Runner) -> Iterator[Row]:
    for problem, family in (("boston", "gaussian"), ("house", "gaussian"), ("katrina", "probit")):
        with tempfile.TemporaryDirectory() as empty:
            ours = runner.ours(
                "first_fit", {"NUMBA_CACHE_DIR": empty}, problem=problem, family=family
            )
        yield {
            "table": "The first fit after installing",
            "Job": f"{problem.title()} SLM, {family}",
            "First, with compiling": duration(ours["seconds"]),
            "Second": duration(ours["warm_seconds"]),
        }


def scaling(runner: Runner, shape: str) -> Iterator[Row]:
    for n in sorted({runner.size(10**power) for power in range(3, 7)}):
        ours, once = (
            runner.ours(task, problem=f"{shape}-{n}") for task in ("inla", "factorisation")
        )
        yield {
            "table": "Growth of the Gaussian SLM",
            "Graph": GRAPHS[shape],
            "Areas": f"{n:,}",
            "Whole job": duration(ours["seconds"]),
            "Ordering and factoring I − ρW once": duration(once["seconds"]),
            "Ratio": times(ours["seconds"] / once["seconds"]),
            "Peak memory, job": memory(ours["bytes"]),
            "Peak memory, factoring": memory(once["bytes"]),
            "Accuracy": _against_truth(ours),
        }


def cholmod(runner: Runner) -> Iterator[Row]:
    for shape, name in GRAPHS.items():
        n = runner.size(100_000)
        problem = f"{shape}-{n}"
        folder = str(runner.folder / "inputs" / problem)
        ours = runner.ours("cholesky", problem=problem, folder=folder)
        try:
            peer = runner.peer("cvxopt", problem)
            theirs = {step: duration(peer[step]) for step in ("analyse", "factor")}
            ratio = times(peer["factor"] / ours["factor"])
            gap = f"{abs(ours['logdet'] / peer['logdet'] - 1):.0e}"
        except Failure as failure:
            theirs, ratio, gap = dict.fromkeys(("analyse", "factor"), str(failure)), "", ""
        yield {
            "table": "Sparse Cholesky of a lag field's precision, on one thread",
            "Graph": f"{name}, {n:,} areas",
            "Analyse": duration(ours["analyse"]),
            "CHOLMOD analyse": theirs["analyse"],
            "Factor": duration(ours["factor"]),
            "CHOLMOD factor": theirs["factor"],
            "Ratio of factors": ratio,
            "Minimum degree alone: analyse, factor": ", ".join(
                duration(ours[f"plain_{step}"]) for step in ("analyse", "factor")
            ),
            "Selected inverse": duration(ours["inverse"]),
            "Relative gap in log-determinant": gap,
        }


JOBS: dict[str, Callable[[Runner], Iterator[Row]]] = {
    "boston-slm": partial(
        race, problem="boston", kind="slm", targets={MCMC: 40, ML: 5, SPREG: 1, NEIGHBAYES: None}
    ),
    "boston-sac": partial(race, problem="boston", kind="sac", targets={MCMC: 60, ML: None}),
    "house-slm": partial(
        race,
        problem="house",
        kind="slm",
        targets={MCMC: 30, ML: 5, SPREG: None, NEIGHBAYES: None},
        gigabytes=1,
    ),
    "house-sem": partial(race, problem="house", kind="sem", targets={ML: 1}, gigabytes=1),
    "katrina": katrina,
    "splu": against_lu,
    "million": million,
    "bym2": partial(overhead, kind="bym2", family="poisson", gigabytes=4, factorisations=60),
    "probit": partial(overhead, kind="slm", family="probit"),
    "house-poisson": partial(house_latent, family="poisson"),
    "house-probit": partial(house_latent, family="probit"),
    "nuts-boston": partial(sampling, problem="boston"),
    "nuts-house": partial(sampling, problem="house"),
    "panel": panel,
    "large-panel": large_panel,
    "groups": groups,
    "crossed": crossed,
    "dummies": dummies,
    "space-time": space_time,
    "large-type-iv": large_type_iv,
    "after-fit": after_fit,
    "selection": selection,
    "startup": startup,
    "first-fit": first_fit,
    "scaling-contiguity": partial(scaling, shape="contiguity"),
    "scaling-knn": partial(scaling, shape="knn"),
    "cholmod": cholmod,
}
