"""`cross_validate`: leave-group-out prediction."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse

from pymc_slm.analysis.groups import groups_of
from pymc_slm.common import PerRow, Seed
from pymc_slm.inla.criteria.groups import Groups, Undetermined, leave_groups_out
from pymc_slm.inla.target import Space
from pymc_slm.inla.thinning import thinned
from pymc_slm.joint import Joint, draws_of
from pymc_slm.lgm import LatentModel
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.reader import read_model
from pymc_slm.results.estimates import is_classical
from pymc_slm.terms.rows import indicator

_USUAL_SIZE = 10


def cross_validate(
    result: xr.DataTree,
    model: pm.Model,
    by: str | Sequence[str] | PerRow = None,
    *,
    size: int | None = None,
    nodes: int = 32,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """Predict each response from the data outside its group: p(y_i | y without the group of i).

    Leaving out one row flatters a space-time model, since the row's neighbours remain. This
    removes a group from the posterior, of the hyperparameters too, by reweighting (Liu and Rue,
    2022). A group that moves the hyperparameters too far for that is refitted.
    A larger sum of `log_density` is better, between models that are given the same `by`.

    Parameters
    ----------
    result, model : a result, and the model from `build_model` that it is the fit of
    by : column, list of columns, or a label for each row, optional
        The groups, such as the area to judge predictions for new places.
    size : int, optional
        Without `by`, each row is left out with the rows whose predictors are most correlated with
        its own: this many in all (10 by default), and any that tie.
    nodes : int
        How many values of the hyperparameters are used. Each costs one solve for every row.
    random_seed : int, Generator or None

    Returns
    -------
    DataFrame with a row for each known response: its `log_density`, the probability `pit` of a
    smaller value, and the `size` of its group. A value that has a probability of its own, as a
    count does, adds a random share of that, so that `pit` is uniform under a true model.

    Examples
    --------
    >>> slm.cross_validate(result, model, by="id")["log_density"].sum()  # doctest: +SKIP
    """
    joint = Joint.of(result, model)
    design, known = joint.design, joint.design.response.known
    if is_classical(result):
        raise ValueError("cross_validate needs a posterior, not maximum likelihood. Use slm.fit.")
    if by is not None and size is not None:
        raise ValueError("Pass by= for groups of your own or size= for automatic ones, not both.")
    for name, value in (("size", _USUAL_SIZE if size is None else size), ("nodes", nodes)):
        if not isinstance(value, Integral) or value < 1:
            raise ValueError(f"{name} must be a whole number from 1 up, not {value!r}.")
    if design.dynamic is not None:
        raise ValueError(
            "cross_validate cannot leave a response out of a dynamic model, where it is also the "
            "next period's covariate. Fit the earlier periods, and forecast the rest with predict."
        )
    if design.spillovers is not None:
        raise ValueError(
            "cross_validate cannot leave out the neighbours of an absent row, which alone tell "
            "what it spills over. Add the absent rows with NaN as the response, or if those areas "
            "did not exist, build the model with absent='nonexistent'."
        )
    groups: Groups | int = int(size or _USUAL_SIZE)
    if by is not None:
        level = np.pad(groups_of(design.table, by)[0], (0, design.rows.n_absent))
        labels, own = np.unique(level[known], return_inverse=True)
        groups = Groups(sparse.csr_array(indicator(own, len(labels)).T), own)
    with single_threaded_blas(), np.errstate(all="ignore"):
        latent = read_model(model)
        if design.response.censoring is not None or any(r.limits for r in latent.responses):
            raise ValueError(
                "cross_validate does not take a response that is known only within limits, as "
                "with censoring=, event= or a threshold family. Use fit(criteria=True)."
            )
        if any(sites.is_innovation for sites in latent.sites):
            raise ValueError(
                "cross_validate does not take variance= on the innovations. Use fit(criteria=True)."
            )
        theta, weights = _nodes(joint, latent, nodes)
        try:
            if isinstance(groups, Groups) and design.fixed_effects is not None:
                members = indicator(level, level.max() + 1)
                if design.fixed_effects.absorption.spans(members):
                    raise Undetermined
            found = leave_groups_out(latent, theta, weights, groups)
        except Undetermined:
            raise ValueError(
                "Without one of the groups, the rest of the data say nothing of it, as when it is "
                "a whole level of fe(). Choose other groups, or write iid()."
            ) from None
    index = design.rows.index[known]
    has_mass = design.family.discrete or (
        not design.family.is_linear and design.response.y[known] == 0
    )
    mass = np.exp(np.where(has_mass, found.log_density, -np.inf))
    pit = (found.pit - np.random.default_rng(random_seed).random(len(mass)) * mass).clip(0)
    return pd.DataFrame({"log_density": found.log_density, "pit": pit, "size": found.size}, index)


def _nodes(joint: Joint, model: LatentModel, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Weighted draws of theta with the moments of them all, of which the most central is first."""
    theta = model.theta_of(lambda name: draws_of(joint.result, name), len(joint.draws))
    with np.errstate(all="ignore"):
        t = np.nan_to_num(Space(model).unbounded(theta))
    chosen, weights = thinned(t, count)
    order = np.argsort((((t[chosen] - t.mean(axis=0)) / (t.std(axis=0) + 1e-300)) ** 2).sum(axis=1))
    return theta[chosen[order]], weights[order]
