"""`predict`: missing responses, new areas and scenarios."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_slm.analysis.prediction.cases import refuse_idle
from pymc_slm.analysis.prediction.large import LongTable, is_long
from pymc_slm.analysis.prediction.marginals import (
    Strata,
    Transform,
    marginal_statistics,
    transformed,
)
from pymc_slm.analysis.prediction.parts import by_part
from pymc_slm.analysis.prediction.sample import (
    Simulated,
    eta_marginal,
    marginals_suffice,
    refuse_overflow,
    summarise,
    summarise_marginals,
    within_range,
)
from pymc_slm.analysis.prediction.written import predict_written
from pymc_slm.analysis.tables import completed, frame, product_statistics, statistics, thinned
from pymc_slm.analysis.tails import INDEX_LIMITS, pole_index
from pymc_slm.common import PerRow, Seed, Table, WeightsLike
from pymc_slm.families import FAMILIES
from pymc_slm.families.aspect import Aspect
from pymc_slm.formula import Design
from pymc_slm.formula.new_data import REPLACEABLE, awaits_forecasts, for_data
from pymc_slm.joint import Joint, Outcome, Scenario
from pymc_slm.joint.dynamics import scenario_of
from pymc_slm.joint.unequal import UnequalNoise
from pymc_slm.joint.written import Written, is_written_by_hand
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.results import interval_probs, marginal_of
from pymc_slm.results.estimates import takes_estimates


@takes_estimates
def predict(
    result: xr.DataTree,
    model: pm.Model,
    data: Table = None,
    W: WeightsLike = None,
    transform: Transform | None = None,
    *,
    what: str = "response",
    part: object = None,
    rows: str | None = None,
    ci_prob: float = 0.95,
    draws: int | None = None,
    random_seed: Seed = 0,
    **per_row: PerRow,
) -> pd.DataFrame:
    """Predict the response, with intervals that hold all the uncertainty.

    Without `data`, the rows whose response is missing or censored are predicted. With changed
    covariates, the linear predictor moves by (I − ρW)⁻¹(ΔX β + W ΔX γ) while the innovations stay
    at their posterior values. New areas, and new levels of a random term, are drawn conditionally
    on the fitted ones.

    Parameters
    ----------
    result, model : a result, and the model that it is the fit of
    data : table, optional
        The fitted areas and any new ones, or a panel's new periods. Under kind="none", any rows.
        Its response is not used. For a model written by hand, new values of its `pm.Data` by
        name. Those that `pm.set_data` has changed since the fit count too.
    W : weights, optional
        Extended to the new areas.
    transform : function, optional
        Applied to the response before summarising, such as `np.exp` for `log(price) ~ ...`.
    what : "response", "mean" or "change"
        The response itself; its mean given the latent field, such as a probability; or the
        change in that mean from the fitted covariates to those of `data`.
    part : "zero", "count" or a category, optional
        Of two-part counts: whether y is a zero of their own, or y given that it is not. An ordinal
        response is predicted as an indicator of each category, or of this one.
    rows : "all", optional
        By default only the missing responses or the new areas are reported, if there are any.
    ci_prob : float
    draws : int, optional
        How many draws to use. By default all, as far as 400 MB hold them.
    random_seed : int, Generator or None
    **per_row
        `id`, `area`, `time`, `offset`, `trials`, `case_weights` or `M` for `data`, where the model
        was given them as arrays.

    Returns
    -------
    DataFrame by id, and for an ordinal response by category first, with the columns of `summary`.

    Examples
    --------
    >>> slm.predict(result, model, transform=np.exp)  # doctest: +SKIP
    >>> slm.predict(result, model, data.assign(CRIM=data.CRIM / 2), what="change")  # doctest: +SKIP
    """
    probs = interval_probs(ci_prob)
    if isinstance(model, pm.Model) and is_written_by_hand(model):
        _check_choices(transform, what, rows)
        if W is not None or per_row or part is not None:
            raise ValueError("W, part and per-row arguments need a model from build_model.")
        options = (what, rows == "all", transform, probs, draws, np.random.default_rng(random_seed))
        with single_threaded_blas():
            return predict_written(Written(result, model), data, *options)
    joint = Joint.of(result, model)
    if data is None and awaits_forecasts(joint.design):
        data = joint.design.given.data
    _check(joint, data, W, transform, what, rows, per_row)
    rng = np.random.default_rng(random_seed)
    design = None if data is None else for_data(joint.design, data, W, **per_row)
    with single_threaded_blas():
        if not marginals_suffice(joint, design):
            joint = completed(joint, model, draws, rng)

        def report(own: Joint, rng: np.random.Generator) -> pd.DataFrame:
            return _report(_Request(own, what, transform, probs, draws, rng), design, rows == "all")

        return by_part(joint, part, rng, report)


def _report(request: "_Request", design: Design | None, every_row: bool) -> pd.DataFrame:
    joint = request.joint
    if design is None:
        design = joint.design
        unknown = ~design.response.known[: design.rows.n_present]
        chosen = np.flatnonzero(unknown | (every_row or not unknown.any()))
        table = _in_sample(request, chosen)
    else:
        scenario = scenario_of(joint, design, request.rng)
        chosen = np.arange(len(design.rows)) if every_row else scenario.default_rows
        chosen = chosen[chosen < design.rows.n_present]
        table = _for_scenario(request, scenario, chosen)
    if request.moments is not None and (request.what == "response" or request.transform):
        table[:, request.moments : 2] = np.nan
    return frame(within_range(table, design.family), design.rows.index[chosen], request.probs)


def _check_choices(transform: object, what: str, rows: object) -> None:
    if transform is not None and not callable(transform):
        raise TypeError(f"transform must be a function, such as np.exp, not {transform!r}.")
    if what not in ("response", "mean", "change"):
        raise ValueError(f'what must be "response", "mean" or "change", not {what!r}.')
    if not (rows is None or (isinstance(rows, str) and rows == "all")):
        raise ValueError(
            'rows must be "all" or None. To see some rows, select them from the table.'
        )


def _check(
    joint: Joint,
    data: Table,
    W: WeightsLike,
    transform: object,
    what: str,
    rows: object,
    per_row: dict,
) -> None:
    _check_choices(transform, what, rows)
    if unknown := sorted(set(per_row) - set(REPLACEABLE)):
        raise TypeError(f"predict has no argument {unknown[0]!r}.")
    refuse_idle(joint, per_row, what)
    faults = [
        (
            data is None and (W is not None or bool(per_row) or what == "change"),
            'W, per-row arguments and what="change" need the new table, as data=.',
        ),
        (
            transform is not None
            and (what == "mean" or (what == "change" and not joint.design.family.is_linear)),
            "The transform of a mean is not the mean of the transform. Use transform with "
            'what="response", whose column "mean" is that.',
        ),
        (
            what == "mean" and data is not None and joint.design.sees_field,
            'This field is itself observed, so it has no mean apart from the column "mean" of '
            'what="response".',
        ),
    ]
    for fault, message in faults:
        if fault:
            raise ValueError(message)


@dataclass(frozen=True)
class _Request:
    joint: Joint
    what: str
    transform: Transform | None
    probs: Sequence[float]
    draws: int | None
    rng: np.random.Generator
    within_limits: bool = False

    @property
    def whole(self) -> bool:
        return self.what == "response" and self.joint.design.family.discrete

    @property
    def moments(self) -> int | None:
        design = self.joint.design
        family = FAMILIES["student_t"] if design.noise.is_robust else design.family
        return family.moments(self.joint.values, self.transform is not None)

    def simulate(self, outcome: Outcome) -> Simulated:
        if self.what == "mean":
            return (outcome.mean,)
        if self.within_limits:
            return (transformed(self.transform, outcome.draw_within(self.rng)),)
        if self.transform is not None:  # which could hide that the draws were cut
            refuse_overflow(outcome.mean.T, self.joint.design.family)
        values = transformed(self.transform, outcome.draw(self.rng))
        if self.transform is not None or self.moments is not None:
            return (values,)
        return values, outcome.mean, outcome.variance

    def summarise(
        self, simulate: Callable[[np.ndarray], Simulated], width: int, pole: float = np.inf
    ) -> np.ndarray:
        pole = np.inf if self.joint.design.family.bounded else pole
        return summarise(self.joint, simulate, width, self.probs, self.draws, self.whole, pole)


def _in_sample(request: _Request, rows: np.ndarray) -> np.ndarray:
    joint, table = request.joint, np.empty((len(rows), 2 + len(request.probs)))
    unknown = ~joint.design.response.known
    imputed = unknown[rows] & (joint.imputes and request.what == "response")
    if imputed.any():
        if (marginal := marginal_of(joint.result, "y_unobserved", "posterior")) is not None:
            found = marginal_statistics(marginal, request.probs, request.transform)
        else:
            values = transformed(request.transform, joint.stored("y_unobserved"))
            found = statistics(values, request.probs)
        table[imputed] = found[: imputed.sum()]  # those of absent rows come last
    limited = joint.design.response.limited[rows] & ~imputed
    limited &= request.what == "response" and not isinstance(joint.design.family, Aspect)
    if limited.any():
        table[limited] = _given_eta(replace(request, within_limits=True), rows[limited])
    if (rest := ~(imputed | limited)).any():
        method = _given_the_others if joint.design.sees_field else _given_eta
        table[rest] = method(request, rows[rest])
    return table


def _given_eta(request: _Request, rows: np.ndarray) -> np.ndarray:
    joint = request.joint

    def simulate(draws: np.ndarray, rows: np.ndarray, eta: np.ndarray) -> Simulated:
        return request.simulate(joint.outcome(draws, joint.design.response.take(rows), eta))

    if (marginal := eta_marginal(joint)) is not None:
        options = (request.probs, request.draws, request.rng, request.whole)
        return summarise_marginals(joint, marginal, simulate, rows, *options)
    return request.summarise(lambda d: simulate(d, rows, joint.eta(d)[:, rows]), len(rows))


def _given_the_others(request: _Request, rows: np.ndarray) -> np.ndarray:
    """An observed field has no noise of its own, so each value is predicted from the rest."""
    joint, response = request.joint, request.joint.design.response.take(rows)
    (noise,) = joint.noise

    def simulate(draws: np.ndarray) -> Simulated:
        if isinstance(noise, UnequalNoise) and noise.nu is not None:
            given = noise.heavy_conditionals(draws, joint.innovations(draws))
            y = joint.y(draws) + (given.mean if request.what == "mean" else given.draw(request.rng))
            return (transformed(request.transform, y[:, rows]),)
        mean, sd = noise.given_the_rest(draws, joint.eta(draws), joint.innovations(draws))
        return request.simulate(joint.outcome(draws, response, mean[:, rows], sd[:, rows]))

    return request.summarise(simulate, len(rows))


def _check_change(scenario: Scenario, rows: np.ndarray) -> None:
    if scenario.old_rows is None:
        raise ValueError('what="change" needs the fitted rows, with the same labels and areas.')
    if not (scenario.has_changes or np.isin(rows, scenario.old_rows).any()):
        raise ValueError(
            'what="change" is from the fitted covariates, and new rows have none. Predict both '
            "versions of them, and subtract the means."
        )


def _for_scenario(request: _Request, scenario: Scenario, rows: np.ndarray) -> np.ndarray:
    joint, rng, transform = request.joint, request.rng, request.transform
    if request.what == "change":
        _check_change(scenario, rows)
    elif is_long(joint, scenario):
        long = LongTable(joint, scenario, scenario.design.response, request.draws)
        return long.summarise(
            request.simulate, request.probs, request.what, transform, request.whole
        )
    # A shift has the pole of a total impact.
    pole = pole_index(joint.multiplier) if scenario.has_changes else np.inf
    if (
        pole >= INDEX_LIMITS[-1]
        and (table := _linear_scenario(request, scenario, rows)) is not None
    ):
        return table
    strata, knots = None, np.empty(0)
    if not (joint.has_eta or scenario.has_new_areas or scenario.old_rows is None):
        # One area in so many is as good as independent of the coefficients, which make the shift.
        marginal = marginal_of(joint.result, "eta", "posterior")
        if marginal is not None:
            strata = Strata(marginal, len(joint.draws), rng)
            knots = strata.knots(np.argsort(scenario.old_rows)[rows])
    now, then = scenario.design.response.take(rows), scenario.before.take(rows)

    def simulate(draws: np.ndarray) -> Simulated:
        eta = scenario.baseline(draws, rng)[:, rows] if strata is None else strata.at(knots, draws)
        after = joint.outcome(draws, now, eta + scenario.shift(draws)[:, rows])
        if request.what != "change":
            return request.simulate(after)
        before = joint.outcome(draws, then, eta)
        noise = 0.0 if transform is None else before.draw(rng) - before.mean
        first, second = (transformed(transform, part.mean + noise) for part in (before, after))
        return (second - first,)

    return request.summarise(simulate, len(rows), pole)


def _linear_scenario(request: _Request, scenario: Scenario, rows: np.ndarray) -> np.ndarray | None:
    """The table where the shift alone is uncertain, which needs no draw to be held."""
    joint, fitted = request.joint, request.joint.design.response
    if not joint.design.family.is_linear or request.transform or scenario.factors is None:
        return None
    constant = scenario.design.response.shift - scenario.before.shift
    if request.what != "change":
        if not joint.is_response or scenario.has_new_areas or not fitted.known.all():
            return None
        constant[scenario.old_rows] += fitted.y
    left, right = scenario.factors
    table = product_statistics(
        left[thinned(len(left), 0, request.draws)], right[:, rows], request.probs
    )
    return table + np.outer(constant[rows], np.arange(table.shape[1]) != 1)
