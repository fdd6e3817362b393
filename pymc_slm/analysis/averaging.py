"""Bayesian model averaging: the posterior as a mixture over models."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from pymc_slm.analysis.comparison import ModelPrior, check_comparable, model_probabilities
from pymc_slm.results import (
    Marginal,
    Quantity,
    build_result,
    discrete,
    json_attr,
    mix_marginals,
    quantity,
    safe_labels,
    variable_names,
    with_impacts,
)

# A model without one of these is the special case in which it is zero.
_ZERO_IF_ABSENT = {"beta": 0.0, "gamma": 0.0, "rho": 0.0, "lam": 0.0}
_NEGLIGIBLE = 1e-12  # probability


@dataclass(frozen=True)
class _Share:
    """One model's part in a variable: its scalars, where they go, and the value of the others."""

    own: Quantity | None
    places: np.ndarray
    fill: float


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
    source, pick = _choose_draws(fits, weights, np.random.default_rng(random_seed))
    fixed = [json_attr(fit, "fixed", {}) for fit in fits]
    common = {n: v for n, v in fixed[0].items() if all(other.get(n) == v for other in fixed)}
    latent = list(dict.fromkeys(name for fit in fits for name in json_attr(fit, "latent", [])))

    found = _read(fits, "posterior")
    conditioned = [n for own in fixed for n in own if n not in common and "[" not in n]
    found |= {name: [None] * len(fits) for name in conditioned if name not in found}
    if unknown := sorted(set(absent or {}) - set(found)):
        raise ValueError(f"absent names {unknown}, which no model has. They have {list(found)}.")
    fills = _ZERO_IF_ABSENT | dict(absent or {})
    coords = _all_labels(found)
    mixed, dims, left_out = {}, {}, []
    for name, parts in found.items():
        # Elements labelled by text are terms, of which a model may have only some.
        fill = fills.get(name, 0.0 if name not in latent and all(map(_has_terms, parts)) else None)
        shares = _shares(parts, coords, fill, [own.get(name) for own in fixed])
        if shares is None:
            left_out.append(name)
            continue
        dims[name] = next((tuple(part.coords) for part in parts if part is not None), ())
        shape = tuple(len(coords[dim]) for dim in dims[name])
        mixed[name] = (*_mix(shares, shape, weights, source, pick), shape)

    impacts = _read(fits, "impacts")
    terms = _all_labels(impacts).get("term")
    impact_shares = {}
    for name, parts in impacts.items():
        assert terms is not None
        shares = _shares(parts, {"term": terms}, 0.0, [None] * len(fits))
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
        both = {n: _mix(s, (len(terms),), weights, source, pick) for n, s in impact_shares.items()}
        result = with_impacts(
            result,
            terms,
            {name: draws for name, (_, draws) in both.items() if draws is not None},
            {name: marginal for name, (marginal, _) in both.items()},
        )
    _warn(fits, left_out)
    return result


def _read(fits: list[xr.DataTree], group: str) -> dict[str, list[Quantity | None]]:
    """Every variable in every model, or None where it lacks one."""
    names = [variable_names(fit, group) for fit in fits]
    return {
        name: [
            quantity(fit, name, group) if name in own else None
            for fit, own in zip(fits, names, strict=True)
        ]
        for name in dict.fromkeys(name for own in names for name in own)
        if not name.endswith("_raw")
    }


def _all_labels(found: dict[str, list[Quantity | None]]) -> dict[str, np.ndarray]:
    """The labels of each dimension in any model, in order of first appearance."""
    coords: dict[str, np.ndarray] = {}
    for part in (part for parts in found.values() for part in parts if part is not None):
        for dim, labels in part.coords.items():
            known = coords.setdefault(dim, labels)
            if not np.array_equal(known, labels):
                new = labels[~pd.Index(labels).isin(known)]
                coords[dim] = np.concatenate([known.astype(object), new.astype(object)])
    return coords


def _has_terms(part: Quantity | None) -> bool:
    axes = [] if part is None else list(part.coords.values())
    return bool(axes) and all(map(_is_text, axes))


def _is_text(labels: np.ndarray) -> bool:
    return len(labels) == 0 or isinstance(labels[0], str)


def _shares(
    parts: list[Quantity | None],
    coords: dict[str, np.ndarray],
    fill: float | None,
    fixed: list[Any],
) -> list[_Share] | None:
    """Line the models' scalars up by label. None if they cannot be, or a value is unknown."""
    layouts = {tuple(part.coords) for part in parts if part is not None}
    if len(layouts) > 1:
        return None
    dims = next(iter(layouts), ())
    shares = []
    for part, value in zip(parts, fixed, strict=True):
        if part is None:
            if value is not None and (dims or np.ndim(value)):
                return None
            if (value := fill if value is None else value) is None:
                return None
            shares.append(_Share(None, np.empty(0, dtype=int), value))
            continue
        places = np.zeros(1, dtype=int)
        for dim in dims:
            everything, own = coords[dim], part.coords[dim]
            if np.array_equal(everything, own):
                positions = np.arange(len(own))
            else:
                index = pd.Index(everything)
                # Numbers may be mere positions, so only a term's name can be absent.
                gaps = len(own) < len(everything) and (fill is None or not _is_text(own))
                if gaps or not (index.is_unique and pd.Index(own).is_unique):
                    return None
                positions = index.get_indexer(own)
            places = (places[:, None] * len(everything) + positions).ravel()
        shares.append(_Share(part, places, fill or 0.0))
    return shares


def _rest_are_zero(fit: xr.DataTree, impact: Quantity | None, terms: np.ndarray) -> bool:
    """Whether the impacts that a model lacks are those of terms it lacks, not just uncomputed."""
    names = variable_names(fit)
    blocks = [quantity(fit, name) for name in ("beta", "gamma") if name in names]
    own = {term for block in blocks for term in block.elements}
    if impact is None:
        return bool(blocks) and own <= {"Intercept"}
    return not own & (set(terms) - set(impact.elements))


def _choose_draws(
    fits: list[xr.DataTree], weights: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """For each new draw (chain, draw), its model and its position among that model's draws."""
    shapes = [
        (fit["posterior"].sizes.get("chain", 0), fit["posterior"].sizes.get("draw", 0))
        for fit in fits
    ]
    shape = max(shapes, key=np.prod) if all(map(np.prod, shapes)) else (0, 0)
    total = shape[0] * shape[1]
    # Systematic resampling gives each model its share of the draws, to within one.
    edges = np.cumsum(weights)
    source = np.searchsorted(edges / edges[-1], (np.arange(total) + rng.random()) / total, "right")
    pick = np.empty(total, dtype=int)
    for model, start, count in zip(*np.unique(source, True, False, True), strict=True):
        pick[start : start + count] = np.resize(rng.permutation(np.prod(shapes[model])), count)
    order = rng.permutation(total)
    return source[order].reshape(shape), pick[order].reshape(shape)


def _mix(
    shares: list[_Share],
    shape: tuple[int, ...],
    weights: np.ndarray,
    source: np.ndarray,
    pick: np.ndarray,
) -> tuple[Marginal, np.ndarray | None]:
    """One variable's marginals, and its draws if every model that is drawn from has them."""
    k = int(np.prod(shape))
    used = np.flatnonzero(weights)
    parts = [_filled(shares[model], k) for model in used]
    if k == 0:
        marginal = parts[0]
    elif k == 1 and all(part.x[0, 0] == part.x[0, -1] for part in parts):
        marginal = discrete([part.x[0, 0] for part in parts], weights[used])
    else:
        marginal = mix_marginals(weights[used], parts)

    drawn = {model: shares[model] for model in np.unique(source)}
    if any(share.own is not None and share.own.draws is None for share in drawn.values()):
        return marginal, None
    draws = np.empty((source.size, k))
    for model, share in drawn.items():
        rows = np.flatnonzero(source == model)
        draws[rows] = share.fill
        if share.own is not None and share.own.draws is not None:
            chosen = np.unravel_index(pick.flat[rows], share.own.draws.shape[:2])
            draws[rows[:, None], share.places] = share.own.draws[chosen]
    return marginal, draws.reshape(*source.shape, *shape)


def _filled(share: _Share, k: int) -> Marginal:
    """A model's marginals for all k scalars, with constants for those that it lacks."""
    own = None if share.own is None else share.own.tabulated()
    width = 2 if own is None else own.x.shape[1]
    mean, sd = np.full(k, float(share.fill)), np.zeros(k)
    x, cdf = np.full((k, width), float(share.fill)), np.ones((k, width))
    if own is not None:
        places = share.places
        mean[places], sd[places], x[places], cdf[places] = own.mean, own.sd, own.x, own.cdf
    return Marginal(mean, sd, x, cdf)


def _shared_attrs(fits: list[xr.DataTree]) -> dict[str, Any]:
    names = ("method", "strategy", "integration", "family", "response_digest")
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
