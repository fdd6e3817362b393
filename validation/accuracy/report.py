"""The table of results, as Markdown."""

from typing import Any, NamedTuple

from validation.accuracy.gaps import Gap
from validation.accuracy.reference import CAREFUL

LARGEST_R_HAT = 1.01

INTRODUCTION = """\
# Accuracy of INLA against NUTS

Written by `python -m validation.accuracy --data FOLDER`. Each model is fitted by `slm.fit` with its
defaults, and by NUTS with its defaults but for the numbers of chains and draws. The models are in
`accuracy/simulated.py`, `responses.py` and `published.py`. A name ends in its number of areas.

The targets are 0.05 posterior sd in means and 5% in sds. Each cell gives the worst row of its
group: INLA less NUTS, ± the Monte Carlo standard error. Where an sd does not exist, or a few draws
would decide it, the median and the central 68% interval stand in. Where there are two modes, the
fits are compared within each.

The worst of many noisy rows overstates the gap: of 1,000 rows with no gap at all, one lies about
3.3 errors out. So there are three verdicts.

| Verdict | Meaning |
|---|---|
| met | Every row's gap, and its error, is inside the target. |
| within error | A gap or its error is outside, yet no miss is shown. This run cannot tell. |
| MISSED | A row is outside by more than 2.7 errors (one row) to 4.9 (1,000 rows): a 1% test. |

"Typical" is the root mean square gap over the group, with the Monte Carlo variance taken out. Among
100 rows or more, it is a miss too if that is past the target. `--longer 10` makes the runs ten
times as long, and the errors a third as large.
"""


class Outcome(NamedTuple):
    name: str
    nuts: dict[str, Any]
    gaps: dict[str, tuple[Gap, Gap]]
    inla_seconds: float
    warnings: list[str]

    @property
    def converged(self) -> bool:
        return self.nuts["divergences"] == 0 and self.nuts["r_hat"] <= LARGEST_R_HAT

    @property
    def missed(self) -> bool:
        return any(gap.verdict == "MISSED" for pair in self.gaps.values() for gap in pair)


def gap_rows(outcome: Outcome) -> list[str]:
    rows = []
    for group, (mean, sd) in outcome.gaps.items():
        verdict = max(mean.verdict, sd.verdict, key=["met", "within error", "MISSED"].index)
        culprits = {gap.row: None for gap in (mean, sd) if gap.verdict != "met"}
        rows.append(
            f"| {outcome.name} | {group} | {mean.value:+.3f} ± {mean.error:.3f} "
            f"| {100 * sd.value:+.1f} ± {100 * sd.error:.1f} "
            f"| {mean.typical:.3f}, {sd.typical:.1%} | {' '.join([verdict, *culprits])} |"
        )
    return rows


def run_row(outcome: Outcome) -> str:
    nuts = outcome.nuts
    at_first = f" ({count} by default)" if (count := nuts.get("at_first")) else ""
    return (
        f"| {outcome.name} | {nuts['chains']} × {nuts['draws']:,} "
        f"| {nuts['divergences']}{at_first} "
        f"| {nuts['r_hat']:.3f} | {nuts['ess']:,.0f} | {'yes' if outcome.converged else 'NO'} "
        f"| {nuts['seconds']:.0f} | {outcome.inla_seconds:.1f} |"
    )


def verdict_line(outcomes: list[Outcome]) -> str:
    missed = ", ".join(outcome.name for outcome in outcomes if outcome.missed) or "none"
    stuck = ", ".join(outcome.name for outcome in outcomes if not outcome.converged) or "none"
    return f"Of {len(outcomes)} models, INLA missed a target in: {missed}. NUTS failed in: {stuck}."


def markdown(outcomes: list[Outcome]) -> str:
    lines = [
        INTRODUCTION,
        "## Gaps\n",
        verdict_line(outcomes) + "\n",
        "| Model | Group | Worst mean (sds) | Worst sd (%) | Typical | Verdict |",
        "|---|---|---|---|---|---|",
        *(row for outcome in outcomes for row in gap_rows(outcome)),
        "\n## Runs\n",
        f"NUTS has converged if nothing diverged and no R-hat is above {LARGEST_R_HAT}. R-hat and "
        "the effective\nsample size (ESS) are the worst among coefficients and hyperparameters. "
        "Times are CPU seconds with\ncompiling and impacts, and are no benchmark. A run that "
        f"diverged was repeated with `target_accept={CAREFUL}`.\n",
        "| Model | Chains × draws | Divergences | R-hat | ESS | Converged | NUTS (s) | INLA (s) |",
        "|---|---|---|---|---|---|---|---|",
        *map(run_row, outcomes),
    ]
    warned = [f"- {outcome.name}: {text}" for outcome in outcomes for text in outcome.warnings]
    return "\n".join(lines + ["\n## Warnings from INLA\n"] * bool(warned) + warned) + "\n"
