"""`fitted` and `residuals`."""

import pandas as pd
import pymc as pm
import xarray as xr

from pymc_slm.analysis.joint.carried import with_model
from pymc_slm.analysis.prediction.report import reported
from pymc_slm.analysis.prediction.request import Request


@with_model
def fitted(
    result: xr.DataTree,
    model: pm.Model | None = None,
    *,
    ci_prob: float = 0.95,
    draws: int | None = None,
) -> pd.DataFrame:
    """The fitted value of each row, by id, with the columns of `summary`.

    Where the field is the response, it is y − ε, with ε = (I − λM)((I − ρW)y − Xβ − WXγ): in a
    lag model, ρWy + Xβ. For the threshold probit it is Φ((x − ε) / σ), with x the field.
    Otherwise it is E[y | η], with the latent field included in the linear predictor η. For other
    rows, or with the response's noise, use `predict`.

    Parameters
    ----------
    result, model : as in `predict`, for a formula model
    ci_prob : float
    draws : int, optional
        How many draws to use. By default all, as far as 400 MB hold them.

    Examples
    --------
    >>> slm.fitted(result)["mean"]
    """
    return reported(result, model, Request("fitted", ci_prob=ci_prob, draws=draws))


@with_model
def residuals(
    result: xr.DataTree,
    model: pm.Model | None = None,
    *,
    standardised: bool = False,
    ci_prob: float = 0.95,
    draws: int | None = None,
) -> pd.DataFrame:
    """y less its fitted value, for each row whose response is known, with `summary`'s columns.

    Where the field is the response these are its innovations ε, which the model takes to be
    independent. `standardised` divides each by its sd (Pearson residuals), or by its scale for a
    Student t. The other arguments are those of `fitted`. To check a family, and above all one of
    counts, use `quantile_residuals`.

    Examples
    --------
    >>> slm.residuals(result, standardised=True)["mean"].abs().nlargest()
    """
    what = "pearson" if standardised else "residual"
    return reported(result, model, Request(what, ci_prob=ci_prob, draws=draws))
