"""`build_model`: its arguments, and the steps from them to a model."""

from __future__ import annotations

import copy
import difflib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pymc as pm
from pymc.distributions.continuous import FlatRV

from pymc_slm.formula import checks, syntax
from pymc_slm.formula.design import Design, FrozenDict, attach
from pymc_slm.formula.expressions import callers_names
from pymc_slm.formula.families import FAMILIES, check_response
from pymc_slm.formula.graph import write_model
from pymc_slm.formula.hyperparameters import fixed_values, roles_of
from pymc_slm.formula.kinds import KINDS
from pymc_slm.formula.recipe import read_formula
from pymc_slm.formula.rows import read_rows
from pymc_slm.formula.tables import as_table
from pymc_slm.formula.user_priors import coefficient_priors, read_priors
from pymc_slm.weights import as_weights


def build_model(
    formula: str,
    data: Any,
    W: Any,
    kind: str = "slm",
    family: str = "gaussian",
    *,
    durbin: str | Sequence[str] | None = None,
    lag_intercept: bool = False,
    M: Any = None,
    id: Any = None,
    area: Any = None,
    case_weights: Any = None,
    offset: Any = None,
    trials: Any = None,
    censoring: tuple[Any, Any] | None = None,
    latent_noise: bool = True,
    missing: str = "error",
    priors: Mapping[str, Any] | None = None,
    context: Mapping[str, Any] | None = None,
) -> pm.Model:
    """Write the PyMC model for a formula, a table and spatial weights.

    The most general kind is x = rho W x + X beta + W X gamma + u, with u = lam M u + e and
    e ~ Normal(0, sigma**2 / case_weights). A Gaussian response is x + offset. Other families see
    x + offset through their link.

    Parameters
    ----------
    formula
        In formulaic's syntax, with `rw1(x)`, `rw2(x)` and `iid(group)` for smooths and group
        effects. It is evaluated as Python code, so it must come from someone you trust.
    data
        A pandas, polars, GeoPandas or Arrow table. A missing response is predicted.
    W
        `Weights`, or anything that `Weights` takes.
    kind
        "slm" (rho), "sem" (lam), "sac" (both) or "iid" (neither); "sdm", "sdem", "gns" or "slx",
        which add gamma to those; or a CAR field: "icar", "leroux", "bym" or "bym2".
    family
        "gaussian", "student_t", "poisson", "negative_binomial", "logit", "probit" (a link on the
        field) or "threshold_probit" (the sign of the field).
    durbin
        The terms to lag, as in "a + b". By default, all but the intercept.
    lag_intercept
        Add W's row sums as a regressor. Where they vary, this frees lag and Durbin models from the
        origins of y and X. Other kinds do not need it and ignore it.
    M
        The matrix of the errors, if not W.
    id
        The column (or values) that match rows to `W.ids`. False takes the rows in W's order.
    area
        As `id`, but with any number of rows to an area. Not for kinds with rho.
    case_weights, offset, trials
        A column's name, an expression such as "log(expected)", an array or a number.
    censoring
        (lower, upper) limits for the Gaussian responses that are missing, on the scale of the
        formula's left side. Each is like `offset`, or None.
    latent_noise
        False makes "iid" and "slx" plain generalised linear models.
    missing
        "error", or "drop" to leave out rows with a missing covariate, from W too.
    priors
        A `.dist()` or a fixed number for any of "beta", "beta[term]", "gamma", "gamma[term]",
        "rho", "lam", "sigma" or "tau", and the other names in docs/priors.md.
    context
        Functions and constants that the formula uses. By default, the caller's.

    Examples
    --------
    >>> data, W = slm.datasets.boston()
    >>> model = slm.build_model("log(CMEDV) ~ CRIM + I(NOX**2)", data, W, kind="sdm")
    >>> slm.summary(slm.fit(model))
    """
    per_row = {"id": id, "area": area, "case_weights": case_weights, "offset": offset}
    per_row |= {"trials": trials, "censoring": censoring}
    arguments = {
        "formula": formula,
        "data": as_table(data),
        "W": as_weights(W),
        "kind": kind,
        "family": family,
        "durbin": copy.copy(durbin),
        "lag_intercept": lag_intercept,
        "M": None if M is None else as_weights(M),
        **copy.deepcopy(per_row),
        "latent_noise": latent_noise,
        "missing": missing,
        "priors": FrozenDict(priors) if isinstance(priors, Mapping) else priors,
    }
    _check_arguments(arguments)
    design = _read_design(arguments, callers_names() if context is None else context)
    check_response(design)

    given = read_priors(priors, design)
    chosen = coefficient_priors(given, design)
    design = replace(design, hyperparameters=roles_of(design))
    fixed, flat = fixed_values(design, given), []
    for name, prior in zip(checks.coefficient_names(design), chosen, strict=True):
        if prior is not None and isinstance(prior.value, float):
            fixed[name] = prior.value
        elif prior is not None and isinstance(prior.value.owner.op, FlatRV):
            flat.append(name)
    design = replace(design, fixed=fixed, flat_priors=tuple(flat))
    checks.check_row_sums(design)
    checks.check_identified(design)

    model = write_model(design, given, chosen)
    attach(model, design)
    return model


def _read_design(arguments: dict[str, Any], context: Mapping[str, Any]) -> Design:
    kind, family, table = KINDS[arguments["kind"]], arguments["family"], arguments["data"]
    durbin = kind.durbin if arguments["durbin"] is None else arguments["durbin"]
    values = [arguments[name] for name in ("id", "area", "case_weights", "offset", "trials")]
    texts = [v for v in (*values, *(arguments["censoring"] or ())) if isinstance(v, str)]
    reserved = {text for text in texts if text in table.columns}
    reserved |= {v.name for v in values if isinstance(getattr(v, "name", None), str)}
    codes = [
        syntax.translate(text, table.columns)
        for text in texts
        if text not in (*table.columns, *table.index.names)
    ]
    recipe = read_formula(arguments["formula"], durbin, table, context, reserved, codes)
    arguments["context"] = FrozenDict(recipe.context)

    has_own_noise = not kind.conditional and arguments["area"] is None
    if family == "threshold_probit" and not has_own_noise:
        family = "probit"  # the sign of a field plus unit noise is the probit model itself
    needs_field = has_own_noise and family in ("gaussian", "threshold_probit")
    return Design(
        formula=arguments["formula"],
        kind=arguments["kind"],
        family=family,
        response=recipe.response_name,
        latent_noise=bool(arguments["latent_noise"] or needs_field),
        fixed={},
        hyperparameters={},
        **read_rows(recipe, arguments),
    )


def _check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        close = difflib.get_close_matches(str(value).lower(), choices, 1, 0.75)
        raise ValueError(
            f"{name}={value!r} is unknown. "
            + (f"Did you mean {close[0]!r}? " if close else "")
            + f"Choose from {', '.join(choices)}."
        )


def _check_arguments(arguments: dict[str, Any]) -> None:
    name, family, censoring = arguments["kind"], arguments["family"], arguments["censoring"]
    _check_choice("kind", name, KINDS)
    _check_choice("family", family, FAMILIES)
    _check_choice("missing", arguments["missing"], ("error", "drop"))
    for switch in ("lag_intercept", "latent_noise"):
        if arguments[switch] not in (True, False):
            raise TypeError(f"{switch} must be True or False, not {arguments[switch]!r}.")
    if isinstance(arguments["area"], bool):
        raise TypeError("area must be a column's name, or one of W's ids for each row.")
    if censoring is not None and not (isinstance(censoring, tuple | list) and len(censoring) == 2):
        raise TypeError("censoring must be a pair (lower, upper), with None for no limit.")

    kind = KINDS[name]
    given = {key for key, value in arguments.items() if value is not None}
    row_noise = arguments["latent_noise"] and not kind.conditional and "area" not in given
    conflicts = [
        (
            "durbin" in given and (arguments["durbin"] is not False) != kind.durbin,
            f"durbin={arguments['durbin']!r} does not fit kind={name!r}. The kinds that lag "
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
        (
            "trials" in given and family not in ("logit", "probit"),
            f"trials is for family='logit' or 'probit', not {family!r}.",
        ),
        (
            "censoring" in given and family != "gaussian",
            f"censoring is for family='gaussian', not {family!r}.",
        ),
        (
            not arguments["latent_noise"] and kind.field != "Normal",
            f"kind={name!r} cannot do without its latent field. latent_noise=False is for 'iid' "
            "and 'slx'.",
        ),
        (
            "case_weights" in given and FAMILIES[family].response != "real" and not row_noise,
            "case_weights divide the variance of each row's Gaussian noise, and this model has "
            "none. For exposure use offset=, and for grouped binary data trials=.",
        ),
    ]
    for conflict, message in conflicts:
        if conflict:
            raise ValueError(message)
