"""`predict`: missing responses, new areas and scenarios."""

import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pymc_slm.analysis.joint.carried import with_model
from pymc_slm.analysis.prediction.report import reported
from pymc_slm.analysis.prediction.request import Names, Request, Tabled, Transform, survival_times
from pymc_slm.common import PerRow, Seed, Table, WeightsLike


@with_model
def predict(
    result: xr.DataTree,
    model: pm.Model | None = None,
    data: Table = None,
    W: WeightsLike = None,
    transform: Transform | None = None,
    *,
    what: str = "response",
    times: ArrayLike | None = None,
    baseline: Table = None,
    exclude: Names = None,
    marginalise: Names = None,
    part: object = None,
    rows: str | None = None,
    summary: bool = True,
    ci_prob: float = 0.95,
    draws: int | None = None,
    random_seed: Seed = 0,
    **per_row: PerRow,
) -> Tabled:
    """Predict the response, with intervals that hold all the uncertainty.

    Without `data`, the rows whose response is missing or censored are predicted. With changed
    covariates, the linear predictor moves by (I − ρW)⁻¹(ΔX β + W ΔX γ) while the innovations stay
    at their posterior values. New areas, and new levels of a random term, are drawn conditionally
    on the fitted ones.

    Parameters
    ----------
    result : a result of either back-end
    model : pm.Model, optional
        The one that it is the fit of. A formula's is in the result.
    data : table, optional
        The fitted areas and any new ones, or a panel's new periods. Under kind="none", any rows.
        Its response is not used. For a model written by hand, new values of its `pm.Data` by
        name. Those that `pm.set_data` has changed since the fit count too.
    W : weights, optional
        Extended to the new areas.
    transform : function, optional
        Applied to the response before any mean is taken, such as `np.exp` for `log(price) ~ ...`.
    what : "response", "mean", "change" or "survival"
        The response itself; its mean given the latent field, such as a probability; or the
        change in that mean from `baseline` to `data`. For durations, the probability of
        surviving to each of the `times`, with the row's covariates held as they are.
    times : number or list of numbers, optional
    baseline : table, optional
        The same rows before the change. By default they have the fitted covariates.
    exclude, marginalise : a term or a list of them, optional
        Terms to set to zero, and random terms to integrate out, such as "iid(village)". `data`
        need not have their columns. "field" is that of the model's kind.
    part : "zero", "count", "amount" or a category, optional
        Of two-part families: whether y is a zero of their own, or y given that it is not. An
        ordinal response is predicted as an indicator of each category, or of this one.
    rows : "all" or "regions", optional
        By default only the missing responses or the new areas are reported, if there are any.
        Under `aggregate=` the rows are the cells, and "regions" gives the regions.
    summary : bool
        False gives the draws, with the dims chain, draw and row.
    ci_prob : float
    draws : int, optional
        How many draws to use. By default all, as far as 400 MB hold them.
    random_seed : int, Generator or None
    **per_row
        `id`, `area`, `time`, `offset`, `trials`, `case_weights` or `M` for `data`, where the model
        was given them as arrays. For a `flow_model`, `places` is a changed table of the places.

    Returns
    -------
    DataFrame by id, after any time or ordinal category, with the columns of `summary`.

    Examples
    --------
    >>> slm.predict(result, rows="all", transform=np.exp)
    >>> slm.predict(result, data=data.assign(CRIM=data.CRIM / 2), what="change")
    """
    if what not in ("response", "mean", "change", "survival"):
        raise ValueError(f'what must be "response", "mean", "change" or "survival", not {what!r}.')
    if not (rows is None or (isinstance(rows, str) and rows in ("all", "regions"))):
        raise ValueError(
            'rows must be "all", "regions" or None. To see some rows, select them from the table.'
        )
    if at := survival_times(what, times):
        what, rows = "mean", rows or "table"
    asked = (what, data, W, per_row, baseline, exclude, marginalise, transform, part, rows)
    output = {"summary": summary, "ci_prob": ci_prob, "draws": draws, "seed": random_seed}
    return reported(result, model, Request(*asked, by_category=True, times=at, **output))  # type: ignore[arg-type]
