"""`fit`: one model, either back-end, the same result."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_slm.analysis.impacts import fit_impacts
from pymc_slm.analysis.joint.carried import carry
from pymc_slm.common import warn
from pymc_slm.fitting.bounds import pressed_against_bounds, refuse_missed_mirror
from pymc_slm.fitting.by_inla import inla_result
from pymc_slm.fitting.clustering import clustered
from pymc_slm.fitting.criteria import add_criteria, add_sampled_criteria
from pymc_slm.fitting.defaults import warn_of_defaults
from pymc_slm.fitting.describe import model_attributes
from pymc_slm.fitting.estimated import weights_doubts
from pymc_slm.fitting.explain import check_model
from pymc_slm.fitting.fields import centre_angles, field_doubts, free_angles
from pymc_slm.fitting.forward import draw_forward, without_discrete_leaves
from pymc_slm.fitting.joined import OwnPosterior, check_members, coefficients_of
from pymc_slm.fitting.mending import mended
from pymc_slm.fitting.progress import ProgressBar
from pymc_slm.fitting.slim import slim
from pymc_slm.inference.inla import Options, Posterior, approximate
from pymc_slm.inference.inla.criteria import assess
from pymc_slm.inference.inla.solver import silent
from pymc_slm.inference.nuts import sampling as by_nuts
from pymc_slm.inference.nuts.interruption import keeping_draws
from pymc_slm.inference.reader import plain_model, read_model
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.linalg.threads import using_cores
from pymc_slm.model.design import find_design
from pymc_slm.model.design.specification import Specification
from pymc_slm.model.joining import Member, members_of
from pymc_slm.model.reading.uncertain import covariates_alone
from pymc_slm.results import CHAINS, finish, json_attr
from pymc_slm.results.responses import with_own_impacts
from pymc_slm.results.storage import safe_attrs


def fit(
    model: pm.Model | None = None,
    method: str = "inla",
    *,
    strategy: str = "auto",
    integration: str | Mapping[str, Any] = "auto",
    criteria: bool = False,
    draws: int = 1000,
    random_seed: Any = None,
    progressbar: bool = True,
    **sample_arguments: Any,
) -> xr.DataTree:
    """Fit a PyMC model, and return an ArviZ result with impacts for formula models.

    INLA computes p(u | y) = integral of p(u | theta, y) p(theta | y) over the hyperparameters
    theta, with a sparse Gaussian solver for the latent vector u.

    If a default mesh is too coarse for the data, either back-end fits a mended copy of the model,
    which the result carries.

    Parameters
    ----------
    model : pm.Model, default the one in context
    method : "inla" or "nuts"
    strategy : "auto", "gaussian", "simplified_laplace", "laplace" or "ep"
        How INLA approximates p(u | theta, y). Gaussian data are exact under every strategy, and
        "auto" is expectation propagation for all others.
    integration : "auto", "grid", "ccd", "qmc", "mode", or a dict of grids by hyperparameter
        How INLA integrates over theta. Hyperparameters that a dict omits get an adaptive grid,
        and a single value conditions on it.
    criteria : bool
        Add CPO, PIT, DIC and WAIC, and for all but large models the pointwise log-likelihood.
    draws : int
        Joint draws in each of four chains.
    random_seed : int or Generator, optional
    progressbar : bool
    **sample_arguments
        For NUTS, passed to `pm.sample`. INLA takes `cores`, its number of threads.

    Examples
    --------
    >>> data, W = slm.datasets.boston()
    >>> model = slm.build_model("log(CMEDV) ~ CRIM + RM", data, W)
    >>> slm.agreement(slm.fit(model), slm.fit(model, method="nuts"))
    """
    check_model(model, "fit")
    if method not in ("inla", "nuts"):
        raise ValueError(f'method must be "inla" or "nuts", not {method!r}.')
    if not isinstance(draws, Integral) or draws < 1:
        raise ValueError(f"draws must be a positive whole number, not {draws!r}.")
    for name in sorted(set(sample_arguments) & set(Specification.__annotations__)):
        raise TypeError(f"{name}= is an argument of build_model, and not of fit.")
    model, rng = pm.modelcontext(model), np.random.default_rng(random_seed)
    cores, design = sample_arguments.get("cores"), find_design(model)
    check_members(model)
    if design is not None and design.family.is_quasi and (criteria or method == "nuts"):
        raise design.family.refusal("criteria" if criteria else "posterior for NUTS to sample")
    if method == "nuts":
        if (strategy, integration) != ("auto", "auto"):
            raise ValueError('strategy and integration apply to method="inla" only.')
        with using_cores(cores):
            model = mended(model, silent)[0]
        continuous, predicted = without_discrete_leaves(model)
        result = by_nuts.sample(continuous, draws, rng, progressbar, sample_arguments)
        if not isinstance(result, xr.DataTree):  # return_inferencedata=False
            return result
        with keeping_draws("Preparing the result"):
            model, result = plain_model(model), finish(result, method="nuts")
        criterion = partial(add_sampled_criteria, model=model) if criteria else None
        return _completed(result, model, None, predicted, criterion, rng, cores)

    if others := sorted(set(sample_arguments) - {"cores"}):
        raise TypeError(f'{others} apply to method="nuts" only.')
    with ProgressBar(progressbar) as progress, using_cores(cores), single_threaded_blas():
        model, start = mended(model, progress)
        latent, members = read_model(model := plain_model(model)), members_of(model)
        latent.initial |= start
        options = Options(
            strategy,
            integration,
            CHAINS * draws,
            criteria,
            [name for own in members for name in coefficients_of(own) if name in latent.affine],
            2 if cores is None else cores,
            progress,
            [own.name(name) for own in members for name in own.design.nuisance if not criteria],
            exact_draws=not members,
        )
        posterior, criterion = approximate(latent, options, rng), None
        if isinstance(integration, str):  # a grid that is given says where to look
            refuse_missed_mirror(posterior)
        # An observation then has no cavity of its own.
        if criteria and (latent.unequal or any(member.is_coupled for member in members)):
            criterion = partial(add_sampled_criteria, model=model)
        elif criteria:
            assessment = assess(latent, posterior, options)
            posterior.rule.doubts += assessment.doubts
            criterion = partial(add_criteria, model=model, latent=latent, assessment=assessment)
    for name in free_angles(model):  # whose seam is yet to be placed
        del posterior.marginals[name]
    result = inla_result(model, posterior)
    for alone in filter(None, (covariates_alone(member.model) for member in members)):
        # What remains is that of y given the covariates, as for any other model.
        own = approximate(read_model(alone), Options(draws=CHAINS), rng)
        result.attrs["log_marginal_likelihood"] -= own.rule.log_marginal_likelihood
    result = _completed(result, model, posterior, latent.predicted, criterion, rng, cores)
    if design is not None and design.family.is_quasi:
        del result.attrs["log_marginal_likelihood"]
    slim(result, model)
    return result


def _completed(
    result: xr.DataTree,
    model: pm.Model,
    posterior: Posterior | None,
    predicted: list[str],
    criterion: Callable[[xr.DataTree], None] | None,
    rng: np.random.Generator,
    cores: int | None,
) -> xr.DataTree:
    """What both back-ends add to their draws. A sampler's draws outlive a step that fails."""
    step = keeping_draws if posterior is None else nullcontext
    with step("Checking the bounds"):
        centre_angles(result, model)
        checks = pressed_against_bounds, field_doubts, weights_doubts
        for doubt in (doubt for check in checks for doubt in check(result, model)):
            warn(f"{doubt}.")
            result.attrs.update(safe_attrs({"doubts": [*json_attr(result, "doubts", []), doubt]}))
    with single_threaded_blas(), using_cores(cores):
        with step("Predicting the missing values"):
            if predicted:
                draw_forward(result, model, predicted, rng)
        with step("Describing the model"):
            shapes = {str(name): v.shape[2:] for name, v in result["posterior"].data_vars.items()}
            if posterior is not None:
                shapes |= {name: shape for name, (_, shape) in posterior.marginals.items()}
            result.attrs.update(safe_attrs(model_attributes(model, shapes)))
            carry(result, model)
        if criterion is not None:
            with step("Computing the criteria"):
                criterion(result)
        for member in members_of(model):
            with step("Computing the impacts"):
                add = partial(_with_impacts, member, posterior)
                result = with_own_impacts(result, member.response, add)
    return result


def _with_impacts(member: Member, posterior: Posterior | None, result: xr.DataTree) -> xr.DataTree:
    warn_of_defaults(result, member.model, member.design, member.prefix)
    if (found := clustered(result, member.model, member.design)) is not None:
        return found
    return fit_impacts(result, member.model, posterior and OwnPosterior.of(posterior, member))
