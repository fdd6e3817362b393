"""The tables and the draws that a request to a formula model needs."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr

from pymc_slm.analysis.joint import Joint, Scenario
from pymc_slm.analysis.joint.dynamics import scenario_of
from pymc_slm.analysis.joint.regions import AtRegions
from pymc_slm.analysis.prediction.marginals import STRATA, ByMarginals
from pymc_slm.analysis.prediction.request import (
    AtRows,
    Request,
    refuse_transformed_mean,
    require_latent_mean,
)
from pymc_slm.analysis.prediction.rows import OF_FIT, FormulaRows
from pymc_slm.analysis.summaries.statistics import completed, thinned
from pymc_slm.common import Table, show
from pymc_slm.model.changes.baselines import check_paired, on_same_levels
from pymc_slm.model.changes.new_data import awaits_forecasts, for_data, rows_of_table
from pymc_slm.model.changes.omitted import (
    any_area,
    require_columns,
    terms_named,
    without_columns_of,
)
from pymc_slm.model.design import Design
from pymc_slm.model.design.places import table_for
from pymc_slm.model.families import Family, GaussianFamily
from pymc_slm.model.families.durations import HazardRatio, Surviving, require_durations
from pymc_slm.model.terms.areal import FIELD
from pymc_slm.results import marginal_of
from pymc_slm.weights.pairs import Pairs


def formula_rows(
    result: xr.DataTree, model: pm.Model, request: Request
) -> Iterator[tuple[object, list[AtRows]]]:
    """For each part that is reported, its posterior in the table and in any baseline."""
    joint, rng = Joint.of(result, model), np.random.default_rng(request.seed)
    request = _with_places(joint.design, request)
    fitted, data, baseline = joint.design, request.data, request.baseline
    if request.rows == "regions" or (fitted.regions and request.what in OF_FIT):
        yield None, [_of_regions(joint, model, request, rng)]
        return
    marginalised = terms_named(fitted, request.marginalised, "marginalise")
    omitted = [*terms_named(fitted, request.excluded, "exclude"), *marginalised]
    if len(set(omitted)) < len(omitted):
        raise ValueError(f"A term is left out twice, among {show(omitted)}. Name it once.")
    if data is None and request.rows != "table" and awaits_forecasts(fitted):
        data = fitted.given.data
    _check(fitted, request, data is not None, omitted, marginalised)
    lean = without_columns_of(fitted, omitted, marginalised) if omitted else fitted
    designs = [fitted if data is None else _design_for(lean, data, request, omitted)]
    if baseline is not None:
        designs = on_same_levels(fitted, designs[0], _design_for(lean, baseline, request, omitted))
    elif request.what == "change":
        check_paired(fitted, designs[0])
    is_new = designs[0] is not fitted or bool(omitted)
    joint = _with_draws(joint, model, request, designs[0] if is_new else None, omitted, rng)
    seed = int(rng.integers(2**63))  # one for all, so that differences and sums are of like draws
    scenarios: list[Scenario | None] = []
    for key, family in _parts(fitted, request).items():
        # One that is read at all draws at once keeps what it drew, and so serves every time.
        if not (
            request.times
            and scenarios
            and scenarios[0]
            and scenarios[0].is_sum
            and not marginalised
        ):
            scenarios = [
                scenario_of(joint, own, seed, omitted) if is_new else None for own in designs
            ]
        if request.what == "change" and baseline is None:
            scenarios.append(scenario_of(joint, designs[0], seed, omitted, True))
        rows = _reported(designs[0], scenarios[0], request)
        yield (
            key,
            [FormulaRows(joint, s, family, request, rows, seed, marginalised) for s in scenarios],
        )


def _with_places(fitted: Design, request: Request) -> Request:
    """For flows, with the places' covariates in its tables. A baseline has the fitted places."""
    W, per_row = fitted.rows.weights, dict(request.per_row)
    places = per_row.pop("places", None)
    if not isinstance(W, Pairs):
        if "places" in request.per_row:
            raise ValueError("places= is for a model from flow_model. Pass the table as data=.")
        return request
    if request.W is not None or any(np.ndim(own) for own in per_row.values()):
        raise ValueError("A scenario of flows takes data= and places=, and no W= or arrays.")
    own = fitted.given.data
    is_changed = request.data is not None or places is not None
    data = table_for(W, own, request.data, places) if is_changed else None
    baseline = None if request.baseline is None else table_for(W, own, request.baseline, None)
    return replace(request, data=data, baseline=baseline, per_row=per_row)


def _of_regions(
    joint: Joint, model: pm.Model, request: Request, rng: np.random.Generator
) -> AtRows:
    if joint.design.regions is None:
        raise ValueError('rows="regions" is for a model with aggregate=.')
    others = request.data, request.baseline, request.exclude, request.marginalise, request.part
    if request.what == "change" or any(each is not None for each in others):
        raise ValueError('rows="regions" is of the model as fitted. For scenarios, use totals.')
    joint = AtRegions(completed(joint, model, request.draws, rng))
    _check(design := joint.design, request, False, [], [])
    rows, seed = _reported(design, None, request), int(rng.integers(2**63))
    return FormulaRows(joint, None, design.family, request, rows, seed, [])


def _check(
    design: Design, request: Request, is_new: bool, omitted: list[str], marginalised: list[str]
) -> None:
    what, is_transformed = request.what, request.transform is not None
    if design.family.is_quasi and (what != "risk" or request.baseline is None or request.is_summed):
        raise design.family.refusal("predictions but relative_risk with baseline=")
    if not (design.family.has_mean or request.times or what == "risk"):
        raise design.family.refusal("means, responses or residuals")
    has_noise = request.quantity == "response" or (is_transformed and what != "risk")
    if design.regions and has_noise and design.family.parameters(design.observed.response):
        raise ValueError(
            f"The noise of family={design.family.name!r} is a region's, so a cell has a mean but "
            'no response. Pass what="mean" with no transform, or rows="regions" to predict.'
        )
    if what == "change" and not is_new and request.baseline is None:
        raise ValueError("Changes need the new table, as data=, or the old one, as baseline=.")
    if design.sees_field and FIELD not in omitted:
        require_latent_mean(request, is_new or bool(omitted))
    is_normal = isinstance(design.family, GaussianFamily) and not design.noise.is_robust
    has_transform = {"mean": is_normal, "change": design.family.is_linear}.get(what, True)
    if is_transformed and not has_transform:
        raise refuse_transformed_mean()
    if design.noise.is_robust and FIELD in marginalised and request.quantity == "response":
        raise ValueError('Under variance="robust", marginalise="field" gives only what="mean".')
    idle = {"offset", "trials"} if what == "risk" and not request.needs_exposure else set()
    if request.quantity != "response" and not (design.noise.is_row_noise or is_transformed):
        idle.add("case_weights")
    for name in sorted(idle & set(request.per_row)):
        raise ValueError(
            f"{name}= has no effect on a {what}. Leave it out. Case weights scale the noise; to "
            "weight a sum or an average, pass weights= to totals."
        )


def _design_for(fitted: Design, data: Table, request: Request, omitted: list[str]) -> Design:
    per_row = any_area(fitted, data, omitted) if not {"id", "area"} & set(request.per_row) else {}
    if request.what == "risk":  # the table need not have what no risk depends on
        idle = ["offset", "trials"] * (not request.needs_exposure)
        idle += ["case_weights"] * (not fitted.noise.is_row_noise)
        per_row |= {name: 1.0 for name in idle if getattr(fitted.given, name) is not None}
    require_columns(fitted, data, omitted)
    return for_data(fitted, data, request.W, **(per_row | dict(request.per_row)))


def _with_draws(
    joint: Joint,
    model: pm.Model,
    request: Request,
    design: Design | None,
    omitted: list[str],
    rng: np.random.Generator,
) -> Joint:
    """The one choice among the result's draws, its marginals of eta, and draws that are made anew.

    Marginals have no Monte Carlo error, but show nothing of how eta depends on anything else.
    """
    fitted, family, is_risk = joint.design, joint.design.family, request.what == "risk"
    marginal = marginal_of(joint.result, "eta", "posterior")
    is_alone = not (request.is_joint or fitted.sees_field or family.has_cutpoints or joint.zeros)
    is_alone &= family.risk_is_mean or not is_risk
    if design is None:
        # Parameters matter to a risk only in two parts, and only joint draws pair them with eta.
        needs_more = (family.parts if is_risk else family.parameters)(fitted.observed.response)
        is_alone &= not (needs_more and joint.has_eta)
    elif joint.lacking([n for t in (*fitted.terms, *fitted.zero_effects) for n in t.variables]):
        is_alone = False
    elif FIELD in omitted or not joint.lacking():
        return joint
    else:
        is_alone &= fitted.rows.are_areas and design.rows.n_areas == fitted.rows.n_areas
        is_alone &= fitted.noise.variance is None and not joint.has_eta
    if is_alone and marginal is not None:
        count = STRATA if request.draws is None else len(thinned(request.draws, 0, request.draws))
        return ByMarginals(joint, marginal, count, rng)
    return completed(joint, model, request.draws, rng)


def _parts(design: Design, request: Request) -> dict[object, Family]:
    family, part = design.family, request.part
    parts = dict(family.parts(design.response))
    if request.times and part is None:
        require_durations(family, 'what="survival"')
        return {time: Surviving(family, time) for time in request.times}
    if request.is_hazard_ratio:
        return {None: HazardRatio(family)}
    if part is None:
        own = family if request.what in OF_FIT else family.as_predicted
        return parts if family.has_cutpoints and request.by_category else {None: own}
    if part not in list(parts):
        known = f"Choose from {show(list(parts), 12)}" if parts else "Leave part out"
        raise ValueError(f"family={family.name!r} has no part {part!r}. {known}.")
    return {part: parts[part]}


def _reported(design: Design, scenario: Scenario | None, request: Request) -> np.ndarray:
    rows, known = np.arange(design.rows.n_present), design.response.known[: design.rows.n_present]
    if request.what in ("residual", "pearson"):
        return rows[known]
    if request.rows == "table" or request.baseline is not None:
        rows = rows_of_table(design, request.data)
    elif request.rows is None and scenario is not None:
        rows = np.intersect1d(rows, scenario.default_rows)
    elif request.rows is None and not known.all():
        rows = rows[~known]
    if scenario is not None and request.what == "change" and request.baseline is None:
        if scenario.old_rows is None:
            raise ValueError(
                'what="change" needs the fitted rows, with the same labels and areas. For other '
                "rows, pass the table that the change is from as baseline=."
            )
        if not (scenario.has_changes or np.isin(rows, scenario.old_rows).any()):
            raise ValueError(
                'what="change" is from the fitted covariates, and new rows have none. Pass the '
                "table that it is from as baseline=."
            )
    return rows
