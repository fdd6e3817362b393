"""`quantile_residuals`: where each response lies in its distribution given all the others."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import ndtri

from pymc_slm.analysis.joint.carried import with_model
from pymc_slm.common import Seed, SlmWarning
from pymc_slm.fitting.criteria import add_sampled_criteria
from pymc_slm.fitting.fit import fit
from pymc_slm.inference.reader import UnreadableModel, plain_model
from pymc_slm.model.design import design_of
from pymc_slm.results.estimates import is_classical

# Beyond this a probability is rounding, so residuals stop at about 8.
_LEAST = 1e-15


@with_model
def quantile_residuals(
    result: xr.DataTree, model: pm.Model | None = None, *, random_seed: Seed = 0
) -> pd.Series:
    """Residuals that are standard normal under the true model, in any family.

    Each is Φ⁻¹(P(Y ≤ y) − u P(Y = y)), with u uniform (Dunn and Smyth, 1996). For a censored row,
    its interval takes the place of y. The probabilities are given all the other rows, with the
    parameters and fields integrated out, so a field cannot hide a misfit by following it.

    They come from INLA's criteria. Unless the result has those, finding them costs another fit.
    For y less its fitted value, see `residuals`.

    Parameters
    ----------
    result, model : as in `predict`, for a formula model
    random_seed : int, Generator or None
        For u, which matters only to counts, categories, exact zeros, censored rows and a Cox
        model's tied events.

    Returns
    -------
    Series with a value for each row whose response is known or censored, or each `subject`.

    Examples
    --------
    >>> data, W = slm.datasets.boston()
    >>> result = slm.fit(slm.build_model("log(CMEDV) ~ RM", data, W), criteria=True)
    >>> slm.quantile_residuals(result).abs().nlargest()
    """
    assert model is not None
    design = design_of(model).observed
    table, (rows, labels) = _left_out(result, model), design.observations
    mass = table["y_cpo"].values * design.widths[rows]
    level = table["y_pit"].values - np.random.default_rng(random_seed).random(len(rows)) * mass
    scores = ndtri(level.clip(_LEAST, 1 - _LEAST))
    return pd.Series(scores, labels, name="quantile residual")


def _left_out(result: xr.DataTree, model: pm.Model) -> xr.DataTree:
    """Weighting a sampler's draws fails under a latent field, so it is the last resort."""
    if is_classical(result):
        raise ValueError("quantile_residuals needs a posterior. Pass the result of slm.fit.")
    if result.attrs["method"] == "inla" and "criteria" in result.children:
        return result.children["criteria"]
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(?!The CPO)", SlmWarning)  # the fit gave the others
            return fit(model, criteria=True, random_seed=0, progressbar=False).children["criteria"]
    except UnreadableModel:
        add_sampled_criteria(result := result.copy(), plain_model(model))
        return result.children["criteria"]
