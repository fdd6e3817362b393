"""Bayesian model averaging: the posterior as a mixture over models."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from pymc_slm.analysis.comparing import meanings
from pymc_slm.analysis.comparing.comparison import (
    ModelPrior,
    check_comparable,
    model_probabilities,
    named_results,
)
from pymc_slm.analysis.comparing.pooling import (
    PooledShare,
    all_labels,
    choose_draws,
    has_terms,
    line_up,
    pool,
    read_all,
    without,
)
from pymc_slm.common import warn
from pymc_slm.results import (
    Quantity,
    build_result,
    json_attr,
    quantity,
    safe_labels,
    variable_names,
    with_impacts,
)
from pymc_slm.results.responses import view_of
from pymc_slm.weights.pairs import dependence_names

# A model without one of these is the special case in which it is zero.
_ZERO_IF_ABSENT = {"beta": 0.0, "gamma": 0.0, "rho": 0.0, "lam": 0.0}
_ZERO_IN_FLOWS = dict.fromkeys(dependence_names("rho") + dependence_names("lam"), 0.0)
_NEGLIGIBLE = 1e-12  # probability
_LACKING = (
    "some models lack it or label it differently. Give its value in those with absent={name: value}"
)
_OTHER_FORM = (
    "a model without that term has its covariate in another form, so it is not zero there. For "
    "the impact of a column in all its terms, average the results of add_impacts(..., wrt=column)"
)
_OTHER_SCALES = "the models' impacts are on different scales, or on different things"
_UNCOMPUTED = "some models lack these impacts. Compute them with add_impacts first"


def average[Name: Hashable](
    results: Mapping[Name, xr.DataTree],
    model_prior: ModelPrior = None,
    *,
    absent: Mapping[str, float] | None = None,
    response: str | None = None,
    random_seed: int | np.random.Generator | None = 0,
) -> xr.DataTree:
    """Average results over models: p(θ | y) = Σ_m P(m | y) p(θ | y, m).

    Marginals are mixed with the exact probabilities, so sds include the variance between models.
    Each joint draw comes whole from one model. An absent term, impact, `rho` or `lam` counts as
    zero where the model is that special case. What does not mean the same in every model is left
    out, with a warning that says why. A parameter that the models fix at different values gets a
    posterior over those values.

    Parameters
    ----------
    results : {name: result}
        INLA results for the same response and rows.
    model_prior : dict or sequence, optional
        As in `compare`.
    absent : {variable: value}, optional
        What other variables equal in models that lack them. Those not given here are left out,
        with a warning.
    response : str, optional
        Of joined models, the one to average. Their probabilities rest on all the responses.
    random_seed : int or Generator
        For choosing the draws.

    Returns
    -------
    A result, whose group `models` holds each model's `probability` and each draw's `source`.

    Examples
    --------
    >>> durbin = slm.fit(slm.build_model("log(CMEDV) ~ CRIM + RM", data, W, "sdm"))
    >>> slm.summary(slm.average({"lag": result, "durbin": durbin}))
    """
    check_comparable(results := named_results(results))
    evidence, prior, probability = model_probabilities(results, model_prior)
    results = {name: view_of(fit, response) for name, fit in results.items()}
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
    are_flows = all("flows" in fit.attrs for fit in fits)
    fills = _ZERO_IF_ABSENT | (_ZERO_IN_FLOWS if are_flows else {}) | dict(absent or {})
    left_out: dict[str, str] = {}
    for name in ("beta", "gamma"):
        if name in found and name not in (absent or {}):
            labels = all_labels({name: found[name]}).values()
            unmatched = meanings.unmatched_terms(fits, (t for own in labels for t in own))
            found[name] = [without(part, unmatched) for part in found[name]]
            left_out |= {f"{name}[{term}]": _OTHER_FORM for term in sorted(unmatched)}
    coords, mixed, dims = all_labels(found), {}, {}
    for name, parts in found.items():
        if reason := meanings.conflict(name, fits, stated=name in (absent or {})):
            left_out[name] = reason
            continue
        # Elements labelled by text are terms, of which a model may have only some.
        fill = fills.get(name, 0.0 if name not in latent and all(map(has_terms, parts)) else None)
        shares = line_up(parts, coords, fill, [own.get(name) for own in fixed])
        if shares is None:
            left_out[name] = _LACKING
            continue
        dims[name] = next((tuple(part.coords) for part in parts if part is not None), ())
        shape = tuple(len(coords[dim]) for dim in dims[name])
        mixed[name] = (*pool(shares, shape, weights, source, pick), shape)

    scale = meanings.common_scale(fits)
    terms, impact_shares = _line_up_impacts(fits, scale, left_out)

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
            **meanings.shared_meanings(fits),
            "log_marginal_likelihood": float(logsumexp(evidence, b=prior)),  # type: ignore[arg-type]
            "improper_priors": json_attr(fits[0], "improper_priors", []),
            "latent": [name for name in latent if name in mixed],
            "fixed": common,
            "left_out": list(left_out),
        },
    )
    if impact_shares:
        both = {n: pool(s, (len(terms),), weights, source, pick) for n, s in impact_shares.items()}
        result = with_impacts(
            result,
            terms,
            {name: draws for name, (_, draws) in both.items() if draws is not None},
            {name: marginal for name, (marginal, _) in both.items()},
        )
        by_column = any(
            fit["impacts"].attrs.get("wrt") for fit in fits if "impacts" in fit.children
        )
        at = any(fit.children.get("impacts", fit).attrs.get("at") for fit in fits)
        result.children["impacts"].attrs.update(scale=scale, wrt=int(by_column), at=int(at))
        result.children["impacts"].attrs.update(meanings.shared_record(fits))
    _warn(left_out)
    return result


def _line_up_impacts(
    fits: list[xr.DataTree], scale: str | None, left_out: dict[str, str]
) -> tuple[np.ndarray, dict[str, list[PooledShare]]]:
    """The terms and each model's share in their impacts. Adds to `left_out`."""
    impacts, found = read_all(fits, "impacts"), {}
    terms = all_labels(impacts).get("term", np.zeros(0))
    if scale is None:
        left_out |= dict.fromkeys(impacts, _OTHER_SCALES)
        return terms, {}
    unmatched = meanings.unmatched_impacts(fits, terms.tolist())
    terms = terms[[term not in unmatched for term in terms]]
    for name, whole in impacts.items():
        left_out |= {f"{name}[{term}]": _OTHER_FORM for term in sorted(unmatched)}
        parts = [without(part, unmatched) for part in whole]
        shares = line_up(parts, {"term": terms}, 0.0, [None] * len(fits))
        if shares is None or not all(map(_rest_are_zero, fits, parts, [terms] * len(fits))):
            left_out[name] = _UNCOMPUTED
        elif len(terms):
            found[name] = shares
    return terms, found


def _rest_are_zero(fit: xr.DataTree, impact: Quantity | None, terms: np.ndarray) -> bool:
    """Whether the impacts that a model lacks are those of terms it lacks, not just uncomputed."""
    names = variable_names(fit)
    blocks = [quantity(fit, name) for name in ("beta", "gamma") if name in names]
    own = {term for block in blocks for term in block.elements}
    if impact is None:
        return bool(blocks) and own <= {"Intercept"}
    return not own & (set(terms) - set(impact.elements))


def _shared_attrs(fits: list[xr.DataTree]) -> dict[str, object]:
    names = (
        "method",
        "strategy",
        "integration",
        "family",
        "measure",
        "response_digest",
        "table_digest",
        "weights_checksum",
        "flows",
        "decay_function",
        "decay_M_function",
    )
    first = fits[0].attrs
    same = {n: first.get(n) for n in names if all(fit.attrs.get(n) == first.get(n) for fit in fits)}
    if any("cluster" in fit.attrs for fit in fits):
        labels = dict.fromkeys(fit.attrs.get("cluster", "none") for fit in fits)
        same["cluster"] = " or ".join(labels)
        same["n_clusters"] = min(fit.attrs.get("n_clusters", np.inf) for fit in fits)
    return same


def _warn(left_out: dict[str, str]) -> None:
    sentences = [
        f"{', '.join(name for name in left_out if left_out[name] == reason)}: {reason}."
        for reason in dict.fromkeys(left_out.values())
    ]
    if sentences:
        warn(f"Left out of the average. {' '.join(sentences)}")
