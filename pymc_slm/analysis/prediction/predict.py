"""`predict`: missing responses, new areas and scenarios."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_slm.analysis.impacts.noise import Precision
from pymc_slm.analysis.impacts.tables import frame, statistics
from pymc_slm.analysis.impacts.tails import pole_index
from pymc_slm.analysis.prediction.latent import Latent, gradient
from pymc_slm.analysis.prediction.marginals import (
    Strata,
    Transform,
    marginal_statistics,
    transformed,
)
from pymc_slm.analysis.prediction.outcomes import Outcome
from pymc_slm.analysis.prediction.sample import (
    Simulated,
    eta_marginal,
    summarise,
    summarise_marginals,
)
from pymc_slm.analysis.prediction.scenario import Scenario
from pymc_slm.formula.families import FAMILIES
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.results import interval_probs, marginal_of


def predict(
    result: xr.DataTree,
    model: pm.Model,
    data: Any = None,
    W: Any = None,
    transform: Transform | None = None,
    *,
    what: str = "response",
    rows: str | None = None,
    ci_prob: float = 0.95,
    draws: int | None = None,
    random_seed: Any = 0,
    **per_row: Any,
) -> pd.DataFrame:
    """Predict the response, with intervals that hold all the uncertainty.

    Without `data`, the rows whose response is missing or censored are predicted. With changed
    covariates, the linear predictor moves by (I − ρW)⁻¹(ΔX β + W ΔX γ) while the innovations stay
    at their posterior values. New areas are drawn conditionally on the fitted ones.

    Parameters
    ----------
    result, model : a result, and the model from `build_model` that it is the fit of
    data : table, optional
        The fitted areas and any new ones. Its response is not used.
    W : weights, optional
        Extended to the new areas.
    transform : function, optional
        Applied to the response before summarising, such as `np.exp` for `log(price) ~ ...`.
    what : "response", "mean" or "change"
        The response itself; its mean given the latent field, such as a probability; or the
        change in that mean from the fitted covariates to those of `data`.
    rows : "all", optional
        By default only the missing responses or the new areas are reported, if there are any.
    ci_prob : float
    draws : int, optional
        How many draws to use. By default all, as far as 400 MB hold them.
    random_seed : int, Generator or None
    **per_row
        `id`, `area`, `offset`, `trials`, `case_weights` or `M` for `data`, where the model was
        given them as arrays.

    Returns
    -------
    DataFrame by id, with the columns of `summary`.

    Examples
    --------
    >>> slm.predict(result, model, transform=np.exp)  # doctest: +SKIP
    >>> slm.predict(result, model, data.assign(CRIM=data.CRIM / 2), what="change")  # doctest: +SKIP
    """
    probs, latent = interval_probs(ci_prob), Latent(result, model)
    _check(latent, data, W, transform, what, rows, per_row)
    request = _Request(latent, what, transform, probs, draws, np.random.default_rng(random_seed))
    with single_threaded_blas():
        if data is None:
            design, unknown = latent.design, np.isnan(latent.design.y)
            chosen = np.flatnonzero(unknown | (rows == "all" or not unknown.any()))
            table = _in_sample(request, chosen)
        else:
            scenario = Scenario(latent, data, W, per_row)
            design = scenario.design
            chosen = np.arange(len(design.y)) if rows == "all" else scenario.default_rows
            table = _for_scenario(request, scenario, chosen)
    if "nu" in latent.parameters and (what == "response" or transform is not None):
        # A Student t has only nu moments, and its exponential has none.
        table[:, :2][:, (latent.parameters["nu"].min() <= [1, 2]) | (transform is not None)] = (
            np.nan
        )
    return frame(table, pd.Index(design.ids[chosen], name="id", tupleize_cols=False), probs)


def _check(
    latent: Latent, data: Any, W: Any, transform: Any, what: str, rows: Any, per_row: dict
) -> None:
    real = FAMILIES[latent.design.family].response == "real"
    if transform is not None and not callable(transform):
        raise TypeError(f"transform must be a function, such as np.exp, not {transform!r}.")
    if unknown := sorted(set(per_row) - {"id", "area", "offset", "trials", "case_weights", "M"}):
        raise TypeError(f"predict has no argument {unknown[0]!r}.")
    faults = [
        (
            what not in ("response", "mean", "change"),
            f'what must be "response", "mean" or "change", not {what!r}.',
        ),
        (
            not (rows is None or (isinstance(rows, str) and rows == "all")),
            'rows must be "all" or None. To see some rows, select them from the table.',
        ),
        (
            data is None and (W is not None or bool(per_row) or what == "change"),
            'W, per-row arguments and what="change" need the new table, as data=.',
        ),
        (
            transform is not None and (what == "mean" or (what == "change" and not real)),
            "The transform of a mean is not the mean of the transform. Use transform with "
            'what="response", whose column "mean" is that.',
        ),
        (
            what == "mean" and data is not None and not latent.has_likelihood,
            'This field is itself observed, so it has no mean apart from the column "mean" of '
            'what="response".',
        ),
    ]
    for fault, message in faults:
        if fault:
            raise ValueError(message)


@dataclass(frozen=True)
class _Request:
    latent: Latent
    what: str
    transform: Transform | None
    probs: Sequence[float]
    draws: int | None
    rng: np.random.Generator

    @property
    def whole(self) -> bool:
        return self.what == "response" and FAMILIES[self.latent.design.family].response != "real"

    def simulate(self, outcome: Outcome) -> Simulated:
        if self.what == "mean":
            return (outcome.mean,)
        values = transformed(self.transform, outcome.draw(self.rng))
        if self.transform is not None or "nu" in self.latent.parameters:
            return (values,)
        return values, outcome.mean, outcome.variance

    def summarise(self, simulate: Any, width: int, pole: float = np.inf) -> np.ndarray:
        if FAMILIES[self.latent.design.family].response == "binary":  # it is bounded
            pole = np.inf
        return summarise(self.latent, simulate, width, self.probs, self.draws, self.whole, pole)


def _in_sample(request: _Request, rows: np.ndarray) -> np.ndarray:
    latent, table = request.latent, np.empty((len(rows), 2 + len(request.probs)))
    unknown = np.isnan(latent.design.y)
    imputed = unknown[rows] & (latent.imputes and request.what == "response")
    if imputed.any():
        if (marginal := marginal_of(latent.result, "y_unobserved", "posterior")) is not None:
            table[imputed] = marginal_statistics(marginal, request.probs, request.transform)
        else:
            values = transformed(request.transform, latent.stored("y_unobserved"))
            table[imputed] = statistics(values, request.probs)
    if not imputed.all():
        method = _given_eta if latent.has_likelihood else _given_the_others
        table[~imputed] = method(request, rows[~imputed])
    return table


def _given_eta(request: _Request, rows: np.ndarray) -> np.ndarray:
    latent = request.latent

    def simulate(draws: np.ndarray, rows: np.ndarray, eta: np.ndarray) -> Simulated:
        return request.simulate(Outcome(latent.design, latent.parameters, draws, rows, eta))

    if (marginal := eta_marginal(latent)) is not None:
        options = (request.probs, request.draws, request.rng, request.whole)
        return summarise_marginals(latent, marginal, simulate, rows, *options)
    return request.summarise(lambda d: simulate(d, rows, latent.eta(d)[:, rows]), len(rows))


def _given_the_others(request: _Request, rows: np.ndarray) -> np.ndarray:
    """An observed field has no noise of its own, so each value is predicted from the rest."""
    latent = request.latent
    (noise,) = latent.noise
    precision = Precision(noise.field)
    parts = precision.parts.tocsr()[np.flatnonzero(precision.rows == precision.cols)[rows]]

    def simulate(draws: np.ndarray) -> Simulated:
        weights = precision.weights([values[draws] for values in noise.shape])
        diagonal = (parts @ weights).T
        pull = gradient(noise, draws, latent.innovations(draws))[:, rows]
        mean, sd = (
            latent.eta(draws)[:, rows] - pull / diagonal,
            noise.sigma[draws, None] / diagonal**0.5,
        )
        return request.simulate(Outcome(latent.design, latent.parameters, draws, rows, mean, sd))

    return request.summarise(simulate, len(rows))


def _for_scenario(request: _Request, scenario: Scenario, rows: np.ndarray) -> np.ndarray:
    latent, rng, transform = request.latent, request.rng, request.transform
    if request.what == "change" and scenario.old_rows is None:
        raise ValueError('what="change" needs the fitted rows, with the same labels and areas.')
    strata, knots = None, np.empty(0)
    if not (latent.has_eta or scenario.has_new_areas or scenario.old_rows is None):
        # One area in so many is as good as independent of the coefficients, which make the shift.
        marginal = marginal_of(latent.result, "eta", "posterior")
        if marginal is not None:
            strata = Strata(marginal, len(latent.draws), rng)
            knots = strata.knots(np.argsort(scenario.old_rows)[rows])

    def simulate(draws: np.ndarray) -> Simulated:
        eta = scenario.baseline(draws, rng)[:, rows] if strata is None else strata.at(knots, draws)
        moved = eta + scenario.shift(draws)[:, rows]
        after = Outcome(scenario.design, latent.parameters, draws, rows, moved)
        if request.what != "change":
            return request.simulate(after)
        before = Outcome(scenario.before, latent.parameters, draws, rows, eta)
        noise = 0.0 if transform is None else before.noise(rng)
        first, second = (transformed(transform, part.mean + noise) for part in (before, after))
        return (second - first,)

    # A shift has the pole of a total impact.
    pole = pole_index(latent.regression) if scenario.has_changes else np.inf
    return request.summarise(simulate, len(rows), pole)
