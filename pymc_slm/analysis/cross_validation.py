"""`cross_validate`: leave-group-out prediction."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.distributions.censored import CensoredRV
from scipy import sparse

from pymc_slm.analysis.by_hand.written import Written
from pymc_slm.analysis.criteria import as_one
from pymc_slm.analysis.joint import Joint, draws_of, sample_shape
from pymc_slm.analysis.joint.carried import with_model
from pymc_slm.analysis.sandwich.spread import GROUP
from pymc_slm.analysis.summaries.grouping import groups_of
from pymc_slm.common import PerRow, Seed, prefix_of
from pymc_slm.inference.inla.criteria import LeftOut
from pymc_slm.inference.inla.criteria.groups import (
    Groups,
    GroupsLeftOut,
    Undetermined,
    leave_groups_out,
    nearest_groups,
)
from pymc_slm.inference.inla.criteria.subjects import leave_subjects_out
from pymc_slm.inference.inla.integration.target import Space
from pymc_slm.inference.inla.integration.thinning import thinned
from pymc_slm.inference.lgm import Followed, GaussianResponse, LatentModel, Sites, concatenate
from pymc_slm.inference.reader import plain_model, read_model
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.model.design import Design, find_design
from pymc_slm.model.distributions.internals import HurdleRV
from pymc_slm.model.distributions.ranges import RangedRV
from pymc_slm.model.distributions.tweedie import TweedieRV
from pymc_slm.model.families import Response
from pymc_slm.model.terms.rows import indicator
from pymc_slm.numerics.likelihoods import Likelihood, Ranged
from pymc_slm.results.estimates import refuse_classical

_USUAL_SIZE = 10


class _Rows(NamedTuple):
    table: pd.DataFrame
    index: pd.Index  # of the observations
    known: np.ndarray  # a row of the table for each
    widths: np.ndarray | bool  # what makes a probability of each known value's density
    has_limits: bool  # that cannot be left out


@with_model
def cross_validate(
    result: xr.DataTree,
    model: pm.Model | None = None,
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
    result, model : as in `predict`. A model by hand must be one that INLA can fit.
    by : column, list of columns, or a label for each row, optional
        The groups, such as the area to judge predictions for new places.
    size : int, optional
        Without `by`, each row is left out with the rows whose predictors are most correlated with
        its own: this many in all (10 by default), and any that tie.
    nodes : int
        How many values of the hyperparameters are used. Each costs about one factorisation.
    random_seed : int, Generator or None

    Returns
    -------
    DataFrame with a row for each known response: its `log_density`, the probability `pit` of a
    smaller value, and the `size` of its group. A value that has a probability of its own, as a
    count does, adds a random share of that, so that `pit` is uniform under a true model.
    So does a censored count or duration. A `subject` has one row, and is left out whole.

    Examples
    --------
    >>> counts = slm.fit(slm.build_model("cases ~ x + iid(id)", panel, family="poisson"))
    >>> slm.cross_validate(counts, by="id")["log_density"].sum()
    """
    refuse_classical(result, "cross_validate")
    if by is not None and size is not None:
        raise ValueError("Pass by= for groups of your own or size= for automatic ones, not both.")
    for name, value in (("size", _USUAL_SIZE if size is None else size), ("nodes", nodes)):
        if not isinstance(value, Integral) or value < 1:
            raise ValueError(f"{name} must be a whole number from 1 up, not {value!r}.")
    design = find_design(model)
    rows = (
        _by_hand(Written(result, model)) if design is None else _of(Joint.of(result, model).design)
    )
    groups: Groups | int = int(size or _USUAL_SIZE)
    if by is not None:
        level = groups_of(rows.table, by)[0]
        _check_whole_subjects(design, level)
        labels, own = np.unique(level[rows.known], return_inverse=True)
        groups = Groups(sparse.csr_array(indicator(own, len(labels)).T), own)
    with single_threaded_blas(), np.errstate(all="ignore"):
        latent = read_model(plain_model(model))
        if design is not None and not (rows.has_limits or design.response.follow_up):
            latent = _with_ranges(latent, design.response)
        observed: list[GaussianResponse | Sites] = [*latent.responses, *latent.sites]
        observed = [each for each in observed if design is None or not prefix_of(each.name)]
        if rows.has_limits or any(getattr(each, "limits", None) for each in observed):
            raise ValueError(
                "cross_validate does not take a response that is known only within limits, as "
                "under a censored Gaussian or a threshold family. Use fit(criteria=True)."
            )
        if any(getattr(each, "is_innovation", False) for each in observed):
            raise ValueError(
                "cross_validate does not take variance= on the innovations. Use fit(criteria=True)."
            )
        try:
            if by is not None and design is not None and design.fixed_effects is not None:
                members = indicator(np.pad(level, (0, design.rows.n_absent)), level.max() + 1)
                if design.fixed_effects.absorption.spans(members):
                    raise Undetermined
            name, (theta, weights) = observed[0].name, _nodes(result, latent, nodes)
            if isinstance(groups, int):
                groups = nearest_groups(latent, name, theta[0], groups)
            if isinstance(observed[0], Followed):
                found = leave_subjects_out(latent, observed[0], theta, weights, groups)
            else:
                found = leave_groups_out(latent, name, theta, weights, groups)
            if design is not None and design.factorises:  # those were of the zeros
                is_positive = design.response.y[design.response.known] > 0
                amounts = leave_groups_out(latent, "y", theta, weights, groups.among(is_positive))
                both = as_one(LeftOut(*found[:2]), LeftOut(*amounts[:2]), is_positive)
                found = GroupsLeftOut(*both, found.size)
        except Undetermined:
            raise ValueError(
                "Without one of the groups, the rest of the data say nothing of it, as when it is "
                "a whole level of fe(). Choose other groups, or write iid()."
            ) from None
    mass = rows.widths * np.exp(np.where(rows.widths, found.log_density, -np.inf))
    pit = (found.pit - np.random.default_rng(random_seed).random(len(mass)) * mass).clip(0)
    columns = {"log_density": found.log_density, "pit": pit, "size": found.size}
    return pd.DataFrame(columns, rows.index)


def _of(design: Design) -> _Rows:
    design = design.observed
    if design.family.is_quasi:
        raise design.family.refusal("cross-validation")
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
    response, family, (rows, labels) = design.response, design.family, design.observations
    has_limits = response.censoring is not None and (family.is_linear or design.factorises)
    return _Rows(design.table, labels, rows, design.widths[rows], has_limits)


def _check_whole_subjects(design: Design | None, level: np.ndarray) -> None:
    if design is not None and (own := design.response.follow_up) is not None:
        is_same = np.diff(own.subject[own.order]) == 0
        if np.diff(level[own.order])[is_same].any():
            raise ValueError(
                "A subject is left out whole, so by= must be the same in all its rows."
            )


def _with_ranges(model: LatentModel, response: Response) -> LatentModel:
    """With the known and the censored responses as one variable, in the order of the rows."""
    named = {sites.name: sites for sites in model.sites}
    if not named.keys() >= {"y", "y_ranges"}:
        return model
    exact, ranges = named.pop("y"), named.pop("y_ranges")
    count = len(exact.parameters)

    def family(*values: np.ndarray) -> Likelihood:
        return cast(Ranged, ranges.family(*values[count:])).after(exact.family(*values[:count]))

    both = Sites(
        "y", concatenate([exact.eta, ranges.eta]), family, exact.parameters + ranges.parameters
    )
    order = np.argsort(np.r_[np.flatnonzero(response.known), np.flatnonzero(response.limited)])
    return replace(model, sites=[both.take(order), *named.values()])


def _by_hand(written: Written) -> _Rows:
    if len(written.model.observed_RVs) != 1:
        raise ValueError("cross_validate takes one observed variable. Use fit(criteria=True).")
    ((name, dist),), (rv,) = written.responses.items(), written.model.observed_RVs
    y, missing = written.observed(rv.name), written.missing(name)
    known = np.ones(y.shape, dtype=bool) if missing is None else ~missing
    index, op = written.index(name, known.shape), dist.owner.op
    at_zero = isinstance(op, HurdleRV | TweedieRV) and y.ravel() == 0
    has_limits = isinstance(rv.owner.op, RangedRV | CensoredRV)
    has_mass = not dist.dtype.startswith("float") or at_zero
    return _Rows(
        written.table(index, written.fitted),
        index[known.ravel()],
        np.flatnonzero(known),
        has_mass,
        has_limits,
    )


def _nodes(result: xr.DataTree, model: LatentModel, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Weighted draws of theta with the moments of them all, of which the most central is first."""
    if GROUP in result.children:  # the criterion is the model's, and so needs its own draws
        result, own = result.copy(), result[GROUP]
        result["posterior"].update({n: v for n, v in own.data_vars.items() if "draw" in v.dims})
    theta = model.theta_of(partial(draws_of, result), int(np.prod(sample_shape(result))))
    t = np.nan_to_num(Space(model).unbounded(theta))
    chosen, weights = thinned(t, count)
    order = np.argsort((((t[chosen] - t.mean(axis=0)) / (t.std(axis=0) + 1e-300)) ** 2).sum(axis=1))
    return theta[chosen[order]], weights[order]
