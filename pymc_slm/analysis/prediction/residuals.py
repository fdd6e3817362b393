"""`fitted` and `residuals`."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_slm.analysis.prediction.sample import eta_marginal, summarise, summarise_marginals
from pymc_slm.analysis.tables import completed, frame, product_statistics, thinned
from pymc_slm.joint import Joint, Outcome, innovation_factors
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.results import interval_probs
from pymc_slm.results.estimates import takes_estimates


@takes_estimates
def fitted(
    result: xr.DataTree, model: pm.Model, *, ci_prob: float = 0.95, draws: int | None = None
) -> pd.DataFrame:
    """The fitted value of each row, by id, with the columns of `summary`.

    Where the field is the response, it is y − ε, with ε = (I − λM)((I − ρW)y − Xβ − WXγ): in a
    lag model, ρWy + Xβ. For the threshold probit it is Φ((x − ε) / σ), with x the field.
    Otherwise it is E[y | η], with the latent field included in the linear predictor η.

    Parameters
    ----------
    result, model : a result, and the model from `build_model` that it is the fit of
    ci_prob : float
    draws : int, optional
        How many draws to use. By default all, as far as 400 MB hold them.

    Examples
    --------
    >>> slm.fitted(result, model)["mean"]  # doctest: +SKIP
    """
    joint = Joint.of(result, model)
    rows = np.arange(joint.design.rows.n_present)
    if (factors := innovation_factors(joint)) is not None:
        left, right = factors
        right = np.vstack([joint.design.response.y - right[0], -right[1:]])
        return _product_table(joint, left, right, ci_prob, draws)
    return _table(joint, model, rows, lambda outcome, rows: outcome.mean, ci_prob, draws)


@takes_estimates
def residuals(
    result: xr.DataTree,
    model: pm.Model,
    *,
    standardised: bool = False,
    ci_prob: float = 0.95,
    draws: int | None = None,
) -> pd.DataFrame:
    """y less its fitted value, for each row whose response is known, with `summary`'s columns.

    Where the field is the response these are its innovations ε, which the model takes to be
    independent. `standardised` divides each by its sd (Pearson residuals), or by its scale for a
    Student t. The other arguments are those of `fitted`.

    Examples
    --------
    >>> slm.residuals(result, model, standardised=True)["mean"].abs().nlargest()  # doctest: +SKIP
    """
    joint = Joint.of(result, model)
    y = joint.design.response.y
    if (factors := innovation_factors(joint)) is not None:
        left, right = factors
        if standardised:
            (noise,) = joint.noise
            left, right = left / noise.sigma[:, None], right / noise.unit_residual_sd
        return _product_table(joint, left, right, ci_prob, draws)

    def residual(outcome: Outcome, rows: np.ndarray) -> np.ndarray:
        return outcome.standardised(y[rows]) if standardised else y[rows] - outcome.mean

    return _table(joint, model, np.flatnonzero(~np.isnan(y)), residual, ci_prob, draws)


def _product_table(
    joint: Joint, left: np.ndarray, right: np.ndarray, ci_prob: float, asked: int | None
) -> pd.DataFrame:
    probs = interval_probs(ci_prob)
    with single_threaded_blas():
        table = product_statistics(left[thinned(len(left), 0, asked)], right, probs)
    return frame(table, joint.design.rows.index, probs)


def _table(
    joint: Joint,
    model: pm.Model,
    rows: np.ndarray,
    quantity: Callable[[Outcome, np.ndarray], np.ndarray],
    ci_prob: float,
    asked: int | None,
) -> pd.DataFrame:
    probs = interval_probs(ci_prob)
    rng = np.random.default_rng(0)  # so that a result has one table

    def given(draws: np.ndarray, rows: np.ndarray, *eta_and_sd: np.ndarray) -> tuple[np.ndarray]:
        outcome = joint.outcome(draws, joint.design.response.take(rows), *eta_and_sd)
        return (quantity(outcome, rows),)

    def simulate(draws: np.ndarray) -> tuple[np.ndarray]:
        eta = joint.eta(draws)
        if not joint.design.sees_field:
            return given(draws, rows, eta[:, rows])
        signal = eta - joint.innovations(draws)
        return given(draws, rows, signal[:, rows], joint.noise[0].residual_sd(draws)[:, rows])

    with single_threaded_blas():
        if (marginal := eta_marginal(joint)) is None:
            joint = completed(joint, model, asked, rng)
            table = summarise(joint, simulate, len(rows), probs, asked)
        else:
            table = summarise_marginals(joint, marginal, given, rows, probs, asked, rng)
    return frame(table, joint.design.rows.index[rows], probs)
