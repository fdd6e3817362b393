"""Fit each model of the gallery by INLA and by a long NUTS run. Exits with 1 on a miss."""

import argparse
import json
import logging
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_slm as slm
from pymc_slm.results import marginal_of
from validation.accuracy.gaps import judge
from validation.accuracy.reference import moments
from validation.gallery.models import MODELS, REFUSED

VALIDATION = Path(__file__).parents[1]
CHAINS, DRAWS, TARGET, SPEED_UP = 4, 2500, 0.1, 20
PAGE = """# PyMC's and Bambi's own models

Written by `python -m validation.gallery`. The models are in `gallery/models.py`, and use none of our
distributions. Each is sampled by plain `pm.sample`, with {chains} chains of {draws:,} draws and
`target_accept=0.95`. Times are CPU seconds, and those of NUTS include compiling and tuning.

Of {count} models, {fitted} are fitted, and {met} of those show no gap in a mean beyond {target} sd.
INLA's median speed-up is {long:.0f}× over that run (target {speed}×), and {short:.0f}× over one of
4 × 1,000 draws. The gaps are the largest over every free variable, with the sampler's own error.

| Model | Values | Worst mean (sds) | Worst sd (%) | Verdict | Divergences | NUTS (s) | INLA (s) | Speed-up |
|---|---|---|---|---|---|---|---|---|
{rows}

## Refused

{refused}
"""  # noqa: E501


def sampled(name: str, folder: Path, longer: int) -> tuple[pd.DataFrame, dict]:
    path = folder / f"{name}.json"
    if not path.exists():
        model, start = MODELS[name](), time.process_time()
        options = {"chains": CHAINS, "cores": 1, "target_accept": 0.95, "random_seed": 1}
        options |= {"discard_tuned_samples": False, "compute_convergence_checks": False}
        result = pm.sample(DRAWS * longer, tune=1000, model=model, quiet=True, **options)
        seconds, posterior = time.process_time() - start, result["posterior"]
        steps = [float(result[g]["n_steps"].sum()) for g in ("sample_stats", "warmup_sample_stats")]
        # The sampler's clock is the wall's, so compiling is what is left of the CPU time.
        drawing = min(posterior.attrs["sampling_time"], seconds) * steps[0] / sum(steps)
        draws = [
            posterior[rv.name].values.reshape(CHAINS, DRAWS * longer, -1) for rv in model.free_RVs
        ]
        with np.errstate(all="ignore"):
            table = moments(np.concatenate(draws, axis=-1))
        pairs = zip(model.free_RVs, draws, strict=True)
        table["label"] = [f"{rv.name}[{i}]" for rv, own in pairs for i in range(own.shape[-1])]
        run = {
            "seconds": seconds - drawing * (1 - 1 / longer),
            "default": seconds - drawing * (1 - 1000 / DRAWS / longer),
            "divergences": int(result["sample_stats"]["diverging"].sum()),
        }
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps({"table": table.to_dict("list"), "run": run}))
    saved = json.loads(path.read_text())
    return pd.DataFrame(saved["table"]), saved["run"]


def compare(name: str, nuts: pd.DataFrame, run: dict) -> dict:
    model, start = MODELS[name](), time.process_time()
    result = slm.fit(model, random_seed=1, progressbar=False, cores=1)
    seconds = time.process_time() - start
    parts = {rv.name: marginal_of(result, rv.name) for rv in model.free_RVs}
    labels = [f"{own}[{i}]" for own, part in parts.items() for i in range(len(part))]
    nuts = nuts.set_index("label").loc[labels]  # Bambi's order differs between processes
    nuts = nuts.assign(
        ours=np.concatenate([part.mean for part in parts.values()]),
        our_sd=np.concatenate([part.sd for part in parts.values()]),
    )
    nuts = nuts[nuts["sd"] > 1e-12]  # a correlation matrix has constants
    mean = judge((nuts["ours"] - nuts["centre"]) / nuts["sd"], nuts["gap_error"], TARGET)
    sd = judge(nuts["our_sd"] / nuts["sd"] - 1, nuts["sd_error"], TARGET)
    row = (
        f"| {name} | {len(nuts)} | {mean.value:+.3f} ± {mean.error:.3f} (`{mean.row}`) "
        f"| {100 * sd.value:+.1f} ± {100 * sd.error:.1f} | {mean.verdict} | {run['divergences']} "
        f"| {run['seconds']:.0f} | {seconds:.2f} | {run['seconds'] / seconds:.0f}× |"
    )
    ratios = {"long": run["seconds"] / seconds, "short": run["default"] / seconds}
    return {
        "row": row.replace("|g", r"\|g").replace("|h", r"\|h"),
        "met": mean.verdict != "MISSED",
    } | ratios


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m validation.gallery", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MODELS, metavar="NAME")
    parser.add_argument("--nuts-only", action="store_true", help="only keep the NUTS runs")
    parser.add_argument("--longer", type=int, default=1, help="times as many draws, in new runs")
    parser.add_argument("--saved", type=Path, default=VALIDATION / "output" / "gallery")
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    slm.fit(MODELS["ratings"](), progressbar=False)  # to load the compiled code
    rows, refused = [], []
    for name in options.only or MODELS:
        if name in REFUSED:
            ((variable, (reason, _)), *_) = slm.explain(MODELS[name]()).obstacles.items()
            refused.append(f"- {name}, for `{variable}`: {reason}.")
            continue
        reference = sampled(name, options.saved, options.longer)
        if not options.nuts_only:
            rows.append(compare(name, *reference))
            print(rows[-1]["row"], flush=True)
    if not rows:
        return 0
    table = pd.DataFrame(rows)
    text = PAGE.format(
        chains=CHAINS,
        draws=DRAWS,
        count=len(rows) + len(refused),
        fitted=len(rows),
        met=table["met"].sum(),
        target=TARGET,
        speed=SPEED_UP,
        rows="\n".join(table["row"]),
        refused="\n".join(refused),
        **table[["long", "short"]].median(),
    )
    if not options.only:
        (VALIDATION / "gallery.md").write_text(text, encoding="utf-8")
    return int(not table["met"].all() or table["long"].median() < SPEED_UP)


if __name__ == "__main__":
    sys.exit(main())
