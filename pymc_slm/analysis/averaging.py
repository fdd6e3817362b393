"""Bayesian model averaging: the posterior as a mixture over models."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from pymc_slm.analysis.comparison import ModelPrior, check_comparable, model_probabilities
from pymc_slm.analysis.pooling import all_labels, choose_draws, has_terms, line_up, pool, read_all
from pymc_slm.results import (
    Quantity,
    build_result,
    json_attr,
    quantity,
    safe_labels,
    variable_names,
    with_impacts,
)

# A model without one of these is the special case in which it is zero.
_ZERO_IF_ABSENT = {"beta": 0.0, "gamma": 0.0, "rho": 0.0, "lam": 0.0}
_NEGLIGIBLE = 1e-12  # probability


def average(
    results: Mapping[Any, xr.DataTree],
    model_prior: ModelPrior = None,
    *,
    absent: Mapping[str, float] | None = None,
    random_seed: int | np.random.Generator | None = 0,
) -> xr.DataTree:
    """Average results over models: p(θ | y) = Σ_m P(m | y) p(θ | y, m).

    Marginals are mixed with the exact probabilities, so sds include the variance between models.
    Each joint draw comes whole from one model. An absent term, impact, `rho` or `lam` counts as
    zero. A parameter that the models fix at different values gets a posterior over those values.

    Parameters
    ----------
    results : {name: result}
        INLA results for the same response and rows.
    model_prior : dict or sequence, optional
        As in `compare`.
    absent : {variable: value}, optional
        What other variables equal in models that lack them. Those not given here are left out,
        with a warning.
    random_seed : int or Generator
        For choosing the draws.

    Returns
    -------
    A result, whose group `models` holds each model's `probability` and each draw's `source`.

    Examples
    --------
    >>> slm.summary(slm.average({"lag": lag, "durbin": durbin}))  # doctest: +SKIP
    """
    check_comparable(results)
    evidence, prior, probability = model_probabilities(results, model_prior)
    fits = list(results.values())
    weights = np.where(probability > _NEGLIGIBLE, probability, 0)
    source, pick = choose_draws(fits, weights, np.random.default_rng(random_seed))
    fixed = [json_attr(fit, "fixed", {}) for fit in fits]
    common = {n: v for n, v in fixed[0].items() if all(other.get(n) == v for other in fixed)}
    latent = list(dict.fromkeys(name for fit in fits for name in json_attr(fit, "latent", [])))

    found = read_all(fits, "posterior")
    conditioned = [n for own in fixed for n in own if n not in common and "[" not in n]
    found |= {name: [None] * len(fits) for name in conditioned if name not in found}
    if unknown := sorted(set(absent or {}) - set(found)):
        raise ValueError(f"absent names {unknown}, which no model has. They have {list(found)}.")
    fills = _ZERO_IF_ABSENT | dict(absent or {})
    coords = all_labels(found)
    mixed, dims, left_out = {}, {}, []
    for name, parts in found.items():
        # Elements labelled by text are terms, of which a model may have only some.
        fill = fills.get(name, 0.0 if name not in latent and all(map(has_terms, parts)) else None)
        shares = line_up(parts, coords, fill, [own.get(name) for own in fixed])
        if shares is None:
            left_out.append(name)
            continue
        dims[name] = next((tuple(part.coords) for part in parts if part is not None), ())
        shape = tuple(len(coords[dim]) for dim in dims[name])
        mixed[name] = (*pool(shares, shape, weights, source, pick), shape)

    impacts = read_all(fits, "impacts")
    terms = all_labels(impacts).get("term")
    impact_shares = {}
    for name, parts in impacts.items():
        assert terms is not None
        shares = line_up(parts, {"term": terms}, 0.0, [None] * len(fits))
        if shares is not None and all(map(_rest_are_zero, fits, parts, [terms] * len(fits))):
            impact_shares[name] = shares
        else:
            left_out.append(name)

    models = xr.Dataset(
        {
            "probability": ("model", probability),
            "prior": ("model", prior),
            "log_marginal_likelihood": ("model", evidence),
            "source": (("chain", "draw"), source),
        },
        coords={"model": safe_labels(list(results))},
    )
    groups = {"models": models}
    if "observed_data" in fits[0].children:
        groups["observed_data"] = fits[0].children["observed_data"].to_dataset()
    if axes := [n for n in dict.fromkeys(conditioned) if all(n in own for own in fixed)]:
        points = {name: ("point", [own[name] for own in fixed]) for name in axes if name in mixed}
        groups["grid"] = xr.Dataset(
            {"weight": ("point", probability), "log_evidence": ("point", evidence), **points}
        )
    result = build_result(
        {name: draws for name, (_, draws, _) in mixed.items() if draws is not None},
        dims=dims,
        coords=coords,
        marginals={name: (marginal, shape) for name, (marginal, _, shape) in mixed.items()},
        groups=groups,
        attrs={
            **_shared_attrs(fits),
            "log_marginal_likelihood": float(logsumexp(evidence, b=prior)),  # type: ignore[arg-type]
            "improper_priors": json_attr(fits[0], "improper_priors", []),
            "latent": [name for name in latent if name in mixed],
            "fixed": common,
            "left_out": left_out,
        },
    )
    if impact_shares:
        assert terms is not None
        both = {n: pool(s, (len(terms),), weights, source, pick) for n, s in impact_shares.items()}
        result = with_impacts(
            result,
            terms,
            {name: draws for name, (_, draws) in both.items() if draws is not None},
            {name: marginal for name, (marginal, _) in both.items()},
        )
    _warn(fits, left_out)
    return result


def _rest_are_zero(fit: xr.DataTree, impact: Quantity | None, terms: np.ndarray) -> bool:
    """Whether the impacts that a model lacks are those of terms it lacks, not just uncomputed."""
    names = variable_names(fit)
    blocks = [quantity(fit, name) for name in ("beta", "gamma") if name in names]
    own = {term for block in blocks for term in block.elements}
    if impact is None:
        return bool(blocks) and own <= {"Intercept"}
    return not own & (set(terms) - set(impact.elements))


def _shared_attrs(fits: list[xr.DataTree]) -> dict[str, Any]:
    names = ("method", "strategy", "integration", "family", "measure", "response_digest")
    first = fits[0].attrs
    return {n: first.get(n) for n in names if all(fit.attrs.get(n) == first.get(n) for fit in fits)}


def _warn(fits: list[xr.DataTree], left_out: list[str]) -> None:
    if left_out:
        warnings.warn(
            f"Left out of the average, as some models lack them or label them differently: "
            f"{', '.join(left_out)}. Give a variable's value in those models with "
            "absent={name: value}, and compute impacts for every model first.",
            stacklevel=3,
        )
    families = {fit.attrs.get("family") for fit in fits}
    if len(families & {"probit", "logit", "threshold_probit", "poisson"}) > 1:
        warnings.warn(
            "These families put coefficients on different scales, so their average means little. "
            "Report the averaged impacts, which are on the scale of the response.",
            stacklevel=3,
        )
