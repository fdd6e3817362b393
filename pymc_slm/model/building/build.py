"""`build_model`: its arguments, and the steps from them to a model."""

import copy
import re
from collections import ChainMap
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pymc as pm

from pymc_slm.common import FrozenDict, PerRow, Table, Value, WeightsLike
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.model.building import instruments
from pymc_slm.model.building.graph import write_model
from pymc_slm.model.building.mixtures import mixtures_of
from pymc_slm.model.checks import identification as checks
from pymc_slm.model.checks.absorbed import without_absorbed
from pymc_slm.model.checks.confounding import check_confounding
from pymc_slm.model.checks.counts import check_counts, with_amounts
from pymc_slm.model.checks.estimated import check_estimated
from pymc_slm.model.checks.events import check_events
from pymc_slm.model.checks.panels import check_effects
from pymc_slm.model.columns.cleaning import as_table
from pymc_slm.model.design.aggregate import Aggregate, Membership, membership_of
from pymc_slm.model.design.cluster_argument import Conley, with_columns
from pymc_slm.model.design.clusters import check_cluster
from pymc_slm.model.design.corrections import with_dummies
from pymc_slm.model.design.hyperparameters import fixed_values
from pymc_slm.model.design.periods import as_matrices
from pymc_slm.model.design.specification import Specification, check_arguments, with_free_rows
from pymc_slm.model.design.user_priors import coefficient_priors, read_priors
from pymc_slm.model.families import FAMILIES
from pymc_slm.model.formula import between, syntax
from pymc_slm.model.formula.expressions import Context, callers_names
from pymc_slm.model.formula.products import holds_spatial_term
from pymc_slm.model.formula.recipe import MESH, Recipe, read_formula
from pymc_slm.model.reading.absent import check_absent
from pymc_slm.model.reading.areas import without_links
from pymc_slm.model.reading.regions import check_aggregate, with_regions
from pymc_slm.model.reading.sides import with_sides
from pymc_slm.model.reading.steps import read_design
from pymc_slm.model.reading.variances import check_variance
from pymc_slm.model.terms import KINDS
from pymc_slm.numerics.mesh import Mesh

# These need rows that know their areas and periods, with or without a map.
_IN_TIME = re.compile(r"(?<![\w.`])(since|lag)\(")


def build_model(
    formula: str,
    data: Table,
    W: WeightsLike = None,
    kind: str | None = None,
    family: str = "gaussian",
    *,
    durbin: str | Sequence[str] | None = None,
    lag_intercept: bool | None = None,
    M: WeightsLike = None,
    id: PerRow = None,
    area: PerRow = None,
    time: PerRow = None,
    absent: str = "unobserved",
    dynamic: bool | str = False,
    allow_bias: bool = False,
    endogenous: str | None = None,
    cluster: str | Sequence[str] | Conley | bool = "auto",
    case_weights: PerRow = None,
    known_sd: PerRow = None,
    offset: PerRow = None,
    trials: PerRow = None,
    censoring: tuple[PerRow, PerRow] | None = None,
    event: PerRow = None,
    entry: PerRow = None,
    strata: str | None = None,
    subject: str | None = None,
    intervals: int | None = None,
    zero: str | None = None,
    variance: str | None = None,
    latent_noise: bool = True,
    missing: str = "error",
    mesh: Mesh | None = None,
    aggregate: Aggregate | Membership | None = None,
    priors: Mapping[str, Value] | None = None,
    context: Context | None = None,
) -> pm.Model:
    """Write the PyMC model for a formula, a table and spatial weights.

    The most general kind is x = rho W x + X beta + W X gamma + u, with u = lam M u + e and
    e ~ Normal(0, sigma**2 / case_weights). A Gaussian response is x + offset. Other families see
    x + offset through their link.

    Parameters
    ----------
    formula
        In formulaic's syntax, with `rw1(x)`, `rw2(x)` and `iid(group)` for smooths and group
        effects, `icar(id)`, `bym2(id)`, `leroux(id)` and `ar1(t)` for fields in space and time,
        `a:b` for the product of two of those, `x:a` for a coefficient that varies, `fe(group)` for
        fixed effects and `between(x)` for each area's mean of x. A panel also has `lag(x, k)` for
        x of k periods before, `since(start)` for an event study and `fe(id, slope=year)` for
        trends. `dlag(x, lags=8)` is smooth in an exposure and in its delay. The formula is
        evaluated as Python code, so it must come from someone you trust.
    data
        A pandas, polars, GeoPandas or Arrow table. A missing response is predicted.
    W
        `Weights`, or anything that `Weights` takes. With `time`, also a dict of them by period. A
        `Blend` or a `Decay` is estimated, here and as `M`.
    kind
        "slm" (rho), "sem" (lam), "sac" (both) or "iid" (neither); "sdm", "sdem", "gns" or "slx",
        which add gamma to those; or a CAR field: "icar", "leroux", "bym" or "bym2". "none"
        has no field but the formula's terms, and any rows. It is the default if there is no `W`
        or the formula has a spatial term, and otherwise the default is "slm".
    family
        "gaussian", "student_t", "poisson", "negative_binomial", "logit", "probit" (a link on the
        field) or "threshold_probit" (the sign of the field); "gamma", "lognormal", "beta",
        "tweedie", "weibull" or "cox"; "ordinal_probit", "ordinal_logit" or "threshold_ordinal";
        "zero_inflated_poisson", "zero_inflated_negative_binomial", "hurdle_poisson",
        "delta_gamma" or "delta_lognormal".
    durbin
        The terms to lag, as in "a + b". By default, all but the intercept.
    lag_intercept
        Add W's row sums as a regressor, which frees lag and Durbin models from the origins of y
        and X. By default that is done wherever the results would otherwise depend on those,
        and beside effects of periods it is done for each period. True adds the one regressor.
    M
        The matrix of the errors, if not W.
    id
        The column (or values) that match rows to `W.ids`. False takes the rows in W's order.
    area
        As `id`, but with any number of rows to an area. Not for kinds with rho.
    time
        The column of periods, for a panel. A row is then an area in a period, in any order.
    absent
        An area with no row in a period is "unobserved", and still spills over on its neighbours,
        or "nonexistent", and off that period's map.
    dynamic
        True adds rho_time y + rho_space_time W y of the period before, and conditions on the first
        period. "time" and "space_time" add one of the two.
    allow_bias
        Leave dummies such as `C(id)` uncorrected, and accept the response of the period before as
        a covariate beside area effects.
    endogenous
        Covariates that are correlated with the noise, and their instruments: "x ~ z1 + z2". The
        first stage and the response are one joint model.
    cluster
        Where errors may be dependent: within a column's groups, within those of either of two
        columns, or within `Conley`'s radius. "row" allows only unequal variances. "auto" clusters
        a panel by area if its residuals call for that, and False keeps the model's own uncertainty.
    case_weights, offset, trials
        A column's name, an expression such as "log(expected)", an array or a number.
    known_sd
        Likewise, the sampling sd of each Gaussian response, such as a direct survey estimate. It
        replaces "sigma_noise", and predictions are of the true values.
    censoring
        (lower, upper) limits for the Gaussian responses, counts or durations that are missing, on
        the scale of the formula's left side and inclusive. Each is like `offset`, or None.
    event
        For durations, like `offset`: 1 where one ended, and 0 where it was still running.
    entry
        For "cox", likewise: when each row came to be at risk, on the response's clock.
    strata, subject
        For "cox", columns: the groups that have baseline hazards of their own, and whose each row
        is, where covariates that change over time give a patient several.
    intervals
        For "cox": the most intervals in which the baseline hazard has a level, by default 16.
    zero
        For two-part families, a formula such as "~ x" for the log odds of a zero of their own.
        Under a hurdle or a delta family it may hold fields and other random terms, and for the
        latter it is by default the right side of `formula`, without any offset.
    variance
        A formula such as "~ z" for the log sd of the innovations, with coefficients `delta`, or
        "robust" for Student t innovations.
    latent_noise
        False makes "iid" and "slx" plain generalised linear models.
    missing
        "error"; "drop" to leave out rows with a missing covariate, and in a cross-section their
        areas; or "impute" to model missing numeric covariates as `me(x, sd)` does one with errors.
    mesh
        A `Mesh` for the terms `matern(x, y)`, which are fields at points. By default one is chosen.
    aggregate
        An `Aggregate`: the rows are then fine cells, and the response is that of their regions.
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
    per_row |= {"time": time, "trials": trials, "censoring": censoring, "event": event}
    per_row |= {"known_sd": known_sd, "entry": entry, "strata": strata, "subject": subject}
    table, context = as_table(data), callers_names() if context is None else context
    if mesh is not None:
        context = ChainMap({MESH: mesh}, context)  # type: ignore[arg-type]
    if aggregate is not None:
        if not isinstance(aggregate, Membership):
            aggregate = membership_of(aggregate, table, formula, trials, case_weights)
        # The formula is read on the cells, in which the response is missing.
        table = table.assign(
            **dict.fromkeys(sorted({*aggregate.response} - {*table.columns}), np.nan)
        )
        per_row |= {"trials": None, "case_weights": None}
        cluster = False if isinstance(cluster, str) and cluster == "auto" else cluster
    text = syntax.translate(formula, table.columns) if isinstance(formula, str) else ""
    is_panel = id is not None and time is not None and _IN_TIME.search(text)
    if is_panel and W is None and kind in (None, "none", "iid"):
        W, kind, absent = without_links(table, id), "iid", "nonexistent"
        latent_noise &= family == "gaussian"
    if kind is None:
        texts = [text, *[f"y {zero}"] * (isinstance(zero, str) and zero.lstrip().startswith("~"))]
        is_spatial = (holds_spatial_term(syntax.translate(own, table.columns)) for own in texts)
        kind = "none" if W is None or any(is_spatial) else "slm"
    free_panel = (area if id is None else id, time if kind == "none" else None)
    clustering, table = with_columns(cluster, table, free_panel)
    arguments = Specification(
        formula,
        table,
        None if W is None else as_matrices(W, time is not None),
        kind,
        family,
        durbin=copy.copy(durbin),
        lag_intercept=lag_intercept,
        M=None if M is None else as_matrices(M, time is not None),
        absent=absent,
        dynamic=dynamic,
        allow_bias=allow_bias,
        endogenous=endogenous,
        zero=zero,
        variance=variance,
        latent_noise=latent_noise,
        missing=missing,
        priors=FrozenDict(priors) if isinstance(priors, Mapping) else priors,
        context=context,
        cluster=clustering,
        aggregate=aggregate,
        intervals=intervals,
        **copy.deepcopy(per_row),
    )
    check_arguments(arguments)
    with single_threaded_blas():  # waking its threads costs more than the small products here
        return _built(arguments, mesh)


def _built(arguments: Specification, mesh: Mesh | None) -> pm.Model:
    check_aggregate(arguments := with_free_rows(arguments))
    first_stage = instruments.read_instruments(arguments)
    recipe = _recipe(arguments, () if first_stage is None else first_stage.recipe.columns)
    if mesh is not None and MESH not in recipe.maps:
        raise ValueError(
            "mesh= is for a term matern(x, y) that names no mesh itself, and the formula has none."
        )
    recipe = instruments.with_instruments(recipe, first_stage)
    context = FrozenDict({**recipe.context, **recipe.maps})
    design = with_regions(read_design(recipe, arguments := replace(arguments, context=context)))
    check_estimated(design)
    if (shorter := without_absorbed(recipe, design)) is not None:
        design = read_design(shorter, arguments)
    checks.check_response((design := with_amounts(design)).observed)
    check_absent(design)
    design = instruments.with_controls(design, first_stage)

    given = read_priors(design)
    design = replace(
        design, linear=replace(design.linear, priors=coefficient_priors(given, design.linear))
    )
    design = with_dummies(replace(design, fixed=fixed_values(design, given)))
    check_events(design)
    check_effects(design)
    check_counts(design)
    check_variance(design)
    checks.check_room_for_truth(design)
    checks.check_identified(design.observed)
    checks.check_baseline(design)
    check_confounding(design, given)
    if design.zero_effects:
        check_confounding(replace(design.zeros, linear=design.sides["zero"].linear), given)
    check_cluster(design)
    design = replace(design, linear=replace(design.linear, mixtures=mixtures_of(design)))

    return write_model(design, given)


def _recipe(arguments: Specification, excluded: Collection[str]) -> Recipe:
    table, values = arguments.data, arguments.by_row
    durbin = KINDS[arguments.kind].durbin if arguments.durbin is None else arguments.durbin
    texts = [value for value in values if isinstance(value, str)]
    reserved = {text for text in texts if text in table.columns} | {*excluded}
    reserved |= {v.name for v in values if isinstance(getattr(v, "name", None), str)}
    reserved |= {*arguments.aggregate.response} if arguments.aggregate else set()
    codes = [
        syntax.translate(text, table.columns)
        for text in texts
        if text not in (*table.columns, *table.index.names)
    ]
    context = arguments.context
    if not callable(context.get(between.NAME)):
        areas = arguments.id if arguments.is_panel else arguments.area
        column = areas if isinstance(areas, str) and areas in table.columns else None
        context = ChainMap({between.NAME: between.Between(column)}, context)  # type: ignore[arg-type]
    no_level = FAMILIES[arguments.family].has_cutpoints
    recipe = read_formula(arguments.formula, durbin, table, context, reserved, codes, no_level)
    return with_sides(recipe, arguments, context)
