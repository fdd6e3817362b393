"""The specification of a model: the arguments of `build_model`, and whether they go together."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from pymc_slm.common import PerRow, Value
from pymc_slm.model.design.aggregate import Membership
from pymc_slm.model.design.cluster_argument import Cluster, columns_of
from pymc_slm.model.design.periods import Matrices, periods_of, time_of
from pymc_slm.model.families import FAMILIES, GaussianFamily
from pymc_slm.model.formula.expressions import Context
from pymc_slm.model.terms import KINDS
from pymc_slm.model.terms.dynamic import LAGS
from pymc_slm.weights import Weights, align


@dataclass(frozen=True, eq=False)
class Specification:
    """Private copies of them all, so that `build_model(**vars(arguments))` repeats the model.

    Saved results hold these fields, so a new one needs a default that gives their models.
    """

    formula: str
    data: pd.DataFrame
    W: Matrices | None
    kind: str
    family: str
    durbin: str | Sequence[str] | None
    lag_intercept: bool | None
    M: Matrices | None
    id: PerRow
    area: PerRow
    time: PerRow
    absent: str
    dynamic: bool | str
    allow_bias: bool
    endogenous: str | None
    case_weights: PerRow
    offset: PerRow
    trials: PerRow
    censoring: tuple[PerRow, PerRow] | None
    event: PerRow
    zero: str | None
    variance: str | None
    latent_noise: bool
    missing: str
    priors: Mapping[str, Value] | None
    context: Context
    cluster: Cluster = False
    aggregate: Membership | None = None
    known_sd: PerRow = None
    entry: PerRow = None
    strata: str | None = None
    subject: str | None = None
    intervals: int | None = None

    def but(self, **changes: PerRow) -> Specification:
        return replace(self, **changes)

    @property
    def is_panel(self) -> bool:
        """Whether each row is an area of a map in a period."""
        return self.time is not None and self.kind != "none"

    @property
    def has_distributed_lag(self) -> bool:
        return bool(re.search(r"(?<![\w.`])dlag\s*\(", f"{self.formula} {self.zero}"))

    @property
    def by_row(self) -> list[PerRow]:
        """The arguments that give a value for each row."""
        named = (self.id, self.area, self.time, self.case_weights, self.offset, self.trials)
        regions = () if self.aggregate is None else self.aggregate.columns
        return [
            *named,
            *regions,
            self.event,
            self.known_sd,
            *(self.entry, self.strata, self.subject),
            *(self.censoring or ()),
            *columns_of(self.cluster),
        ]

    @property
    def side_formulas(self) -> dict[str, str]:
        given = {"zero": self.zero, "variance": self.variance}
        return {name: text for name, text in given.items() if text not in (None, "robust")}


def _check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        close = difflib.get_close_matches(str(value).lower(), choices, 1, 0.75)
        raise ValueError(
            f"{name}={value!r} is unknown. "
            + (f"Did you mean {close[0]!r}? " if close else "")
            + f"Choose from {', '.join(choices)}."
        )


def check_arguments(arguments: Specification) -> None:
    name, family, censoring = arguments.kind, arguments.family, arguments.censoring
    _check_choice("kind", name, KINDS)
    _check_choice("family", family, FAMILIES)
    _check_choice("missing", arguments.missing, ("error", "drop", "impute"))
    _check_choice("absent", arguments.absent, ("unobserved", "nonexistent"))
    for switch in ("lag_intercept", "latent_noise", "allow_bias"):
        value = getattr(arguments, switch)
        if value not in (True, False) and (switch, value) != ("lag_intercept", None):
            raise TypeError(f"{switch} must be True or False, not {value!r}.")
    if isinstance(arguments.area, bool):
        raise TypeError("area must be a column's name, or one of W's ids for each row.")
    if censoring is not None and not (isinstance(censoring, tuple | list) and len(censoring) == 2):
        raise TypeError("censoring must be a pair (lower, upper), with None for no limit.")

    for side, text in (("zero", arguments.zero), ("variance", arguments.variance)):
        is_text = isinstance(text, str)
        is_formula = isinstance(text, str) and text.lstrip().startswith("~")
        if not (text is None or is_formula or (is_text and (side, text) == ("variance", "robust"))):
            other = ", or 'robust'" * (side == "variance")
            raise ValueError(f"{side} must be a formula such as '~ x'{other}, not {text!r}.")

    if arguments.dynamic not in (False, *LAGS):
        raise ValueError(
            f'dynamic must be True, False, "time" or "space_time", not {arguments.dynamic!r}.'
        )

    kind, takes = KINDS[name], FAMILIES[family].takes
    given = {key for key, value in vars(arguments).items() if value is not None}
    row_noise = arguments.latent_noise and kind.field.has_innovations and "area" not in given
    is_panel = "time" in given and name != "none"
    conflicts = [
        (
            "W" not in given and name != "none",
            f"kind={name!r} needs the weights W. For a model without them, leave out kind.",
        ),
        (
            name == "none" and bool(arguments.dynamic or isinstance(arguments.W, Mapping)),
            "dynamic= and weights by period are for the autoregressive kinds, and this model is of "
            "kind='none'. Name a kind such as 'slm' or 'iid', or add a term such as ar1(period).",
        ),
        (
            is_panel and ("id" not in given or arguments.id is False or "area" in given),
            "With time=, each row is an area in a period. Name the areas with id=, and not area=.",
        ),
        (
            is_panel and not kind.field.has_innovations,
            f"time= is for the autoregressive kinds, not {name!r}. For one CAR field that all "
            "periods share, pass area= in place of id= and time=, and add rw1(period).",
        ),
        (
            arguments.has_distributed_lag and ("time" not in given or "aggregate" in given),
            "dlag() reads each area's earlier periods. Name the periods with time=, and any areas "
            "with id=. It does not go with aggregate=.",
        ),
        (
            arguments.absent != "unobserved" and "time" not in given,
            "absent= is for the rows that a panel lacks. Name the periods with time=.",
        ),
        (
            bool(arguments.dynamic) and "time" not in given,
            "dynamic= lags the response by one period. Name the periods with time=.",
        ),
        (
            bool(arguments.dynamic)
            and not (isinstance(FAMILIES[family], GaussianFamily) and "censoring" not in given),
            "dynamic= is for an uncensored response of family='gaussian'. For dependence over "
            "time in others, add a term such as rw1(period).",
        ),
        (
            "durbin" in given and (arguments.durbin is not False) != kind.durbin,
            f"durbin={arguments.durbin!r} does not fit kind={name!r}. The kinds that lag "
            "covariates are 'sdm', 'sdem', 'gns' and 'slx'.",
        ),
        (
            "M" in given and not kind.has_error_matrix,
            f"kind={name!r} has no autoregressive errors for M to act on. Remove M, or choose "
            "'sem', 'sdem', 'sac' or 'gns'.",
        ),
        (
            {"id", "area"} <= given,
            "Pass id= for one row to each area, or area= for any number, but not both.",
        ),
        (
            "area" in given and kind.has_lag,
            f"kind={name!r} lags the response, so it needs one row for each area. Aggregate the "
            "rows and pass id=, or keep area= with an error or CAR kind such as 'sem' or 'bym2'.",
        ),
        *(
            (
                extra in given and extra not in takes,
                f"{extra} is for family={_families_with(extra)}, not {family!r}.",
            )
            for extra in ("trials", "censoring", "zero", *sorted(FAMILIES["cox"].takes))
        ),
        (
            {"event", "censoring"} <= given,
            "Pass event= for times that are censored on the right, or censoring= for any limits, "
            "but not both.",
        ),
        (
            not arguments.latent_noise and kind.needs_field,
            f"kind={name!r} cannot do without its latent field. latent_noise=False is for 'iid' "
            "and 'slx'.",
        ),
        (
            "case_weights" in given and "case_weights" not in takes and not row_noise,
            "case_weights divide the variance of each row's Gaussian noise, and this model has "
            "none. For exposure use offset=, and for grouped binary data trials=.",
        ),
    ]
    for other in ("case_weights", "censoring", "variance", "aggregate", "endogenous"):
        conflicts.append(({"known_sd", other} <= given, f"known_sd= does not go with {other}=."))
    conflicts.append(
        (
            "known_sd" in given and (family != "gaussian" or bool(arguments.dynamic)),
            "known_sd= is for family='gaussian', without dynamic=. For a share, give its logit and "
            "the sd of that. For dependence over time, add a term such as rw1(period).",
        )
    )
    for conflict, message in conflicts:
        if conflict:
            raise ValueError(message)


def with_free_rows(arguments: Specification) -> Specification:
    """Under kind="none" no field is repeated in each period, and `id` says what `area` does."""
    if arguments.kind != "none":
        return arguments
    if arguments.time is not None:
        periods_of(time_of(arguments.data, arguments.time))
    area = arguments.area if arguments.id is None else arguments.id
    if area is False:
        W = arguments.W
        area = W.ids[align(arguments.data, W, False)] if isinstance(W, Weights) else None
    return arguments.but(
        id=None, time=arguments.time if arguments.has_distributed_lag else None, area=area
    )


def _families_with(argument: str) -> str:
    return " or ".join(repr(name) for name, family in FAMILIES.items() if argument in family.takes)
