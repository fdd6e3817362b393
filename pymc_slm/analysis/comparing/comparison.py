"""Posterior model probabilities and predictive criteria, side by side."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from pymc_slm.common import warn
from pymc_slm.model.families import family_named
from pymc_slm.results import check_result, json_attr, response_digest
from pymc_slm.results.estimates import STATISTICS, as_results, is_classical
from pymc_slm.results.responses import by_response

type ModelPrior = Mapping[Any, float] | Sequence[float] | np.ndarray | pd.Series | None

_CRITERIA = ("dic", "dic_parameters", "waic", "waic_parameters", "log_cpo")


@by_response
def compare(
    results: Mapping[Any, xr.DataTree],
    model_prior: ModelPrior = None,
    *,
    criteria_only: bool = False,
) -> pd.DataFrame:
    """Compare models of one response: P(model | y) ∝ p(y | model) P(model).

    For two fits of one model, see `agreement`.

    Parameters
    ----------
    results : {name: result}
        Fitted to the same response and rows. NUTS gives no marginal likelihood, so with any
        NUTS result the probabilities are NaN, and all results need `criteria=True`.
    model_prior : dict or sequence, optional
        Prior weights in any units, by name or in the order of `results`. Equal by default.
    criteria_only : bool
        Leave out marginal likelihoods, as is necessary when improper priors differ.

    Returns
    -------
    DataFrame by name, in the given order, with `log_marginal_likelihood`, `log_bayes_factor`
    (against the highest), `prior` and `probability`. Results fitted with `criteria=True` add `dic`,
    `waic` (lower is better), their effective numbers of parameters, and `log_cpo` (higher is).
    Maximum likelihood fits have only `log_likelihood`, `n_parameters`, `aic` and `bic`.

    Examples
    --------
    >>> error = slm.fit(slm.build_model("log(CMEDV) ~ CRIM + RM", data, W, "sem"))
    >>> slm.compare({"lag": result, "error": error}, {"lag": 2, "error": 1})
    """
    check_comparable(results := named_results(as_results(results)))
    index = pd.Index(list(results), name="model", tupleize_cols=False)
    if any(map(is_classical, results.values())):
        return _with_classical(results, index, model_prior, criteria_only)
    sampled = [name for name, fit in results.items() if not _has(fit, "log_marginal_likelihood")]
    columns = {}
    notes = []
    if sampled or criteria_only:
        why = f"{sampled[0]!r} has no marginal likelihood (NUTS gives none)" if sampled else ""
        why = why or "criteria_only is set"
        if model_prior is not None:
            raise ValueError(f"model_prior needs model probabilities, but {why}.")
        if bare := [n for n, fit in results.items() if not any(_has(fit, c) for c in _CRITERIA)]:
            raise ValueError(
                f"Only criteria can be compared, as {why}, and {bare[0]!r} has no criteria. "
                "Fit every model with criteria=True, or compare marginal likelihoods from INLA."
            )
        if not criteria_only:
            names = ["log_marginal_likelihood", "log_bayes_factor", "prior", "probability"]
            columns = {name: np.full(len(index), np.nan) for name in names}
            notes.append(f"There are no model probabilities, as {why}.")
    else:
        evidence, prior, probability = model_probabilities(results, model_prior)
        columns = {
            "log_marginal_likelihood": evidence,
            "log_bayes_factor": evidence - evidence.max(),
            "prior": prior,
            "probability": probability,
        }
        if shared := json_attr(results[index[0]], "improper_priors", []):
            notes.append(
                f"Every model has an improper prior on {', '.join(shared)}. Its arbitrary constant "
                "cancels only if the parameter means the same in each."
            )
    for name in _CRITERIA:
        if any(_has(fit, name) for fit in results.values()):
            columns[name] = np.array([fit.attrs.get(name, np.nan) for fit in results.values()])
    table = pd.DataFrame(columns, index=index)
    if any("cluster" in fit.attrs for fit in results.values()):
        notes.append("These figures take the errors to be independent, whatever was clustered.")
    table.attrs["notes"] = notes
    return table


def _with_classical(
    results: Mapping[Any, xr.DataTree], index: pd.Index, prior: ModelPrior, criteria_only: bool
) -> pd.DataFrame:
    """Each kind of fit has its own columns, and probabilities are among the Bayesian ones."""
    classical = {name: fit.attrs for name, fit in results.items() if is_classical(fit)}
    others = {name: fit for name, fit in results.items() if name not in classical}
    if prior is not None and not others:
        raise ValueError("model_prior needs model probabilities, which maximum likelihood lacks.")
    taken_out = {name: own["corrected"] and own["n_effects"] for name, own in classical.items()}
    if pair := _first_difference(taken_out):
        raise ValueError(
            "A corrected likelihood is of what the fixed effects leave of the data, which differs "
            f"between {pair[0]!r} and {pair[1]!r}. Fit both with corrected=False."
        )
    table = pd.DataFrame(index=index)
    if others:
        table = compare(others, prior, criteria_only=criteria_only).reindex(index)
    for column in STATISTICS:
        table[column] = [classical.get(name, {}).get(column, np.nan) for name in results]
    table.attrs.setdefault("notes", [])
    return table


def named_results(results: Any) -> dict[Any, xr.DataTree]:
    """Refuse anything but a dict of results."""
    if isinstance(results, xr.DataTree) or not isinstance(results, Mapping):
        raise TypeError('Pass a dict of named results, such as {"lag": lag, "error": error}.')
    if not results:
        raise ValueError("There are no results: the dict is empty.")
    for name, result in results.items():
        try:
            check_result(result)
        except (TypeError, ValueError) as error:
            raise type(error)(f"Model {name!r}: {error}") from None
    return dict(results)


def check_comparable(results: Mapping[Any, xr.DataTree]) -> None:
    """Refuse results that do not describe the same observations."""
    stamped = all(_has(result, "response_digest") for result in results.values())
    digests = {
        name: result.attrs["response_digest"] if stamped else _observed_digest(name, result)
        for name, result in results.items()
    }
    # Rows that have no field of their own have no ids, and are known by the table's labels.
    tables = {result.attrs.get("table_digest") for result in results.values()}
    by_table = any(result.attrs.get("kind") == "none" for result in results.values())
    is_one_table = by_table and len(tables) == 1 and None not in tables
    if not is_one_table and (pair := _first_difference(digests)):
        raise ValueError(
            f"{pair[0]!r} and {pair[1]!r} were fitted to different responses or rows, so they "
            "cannot be compared. Use the same rows and ids, and one transformation of the response."
        )
    _check_measures(results)


def _check_measures(results: Mapping[Any, xr.DataTree]) -> None:
    """A density has the units of the response and a probability has none."""
    measures = {name: _measure(result) for name, result in results.items()}
    known = {name: measure for name, measure in measures.items() if measure != "unknown"}
    if (pair := _first_difference(known)) and any("entries" in known[name] for name in pair):
        raise ValueError(
            f"{pair[0]!r} and {pair[1]!r} differ in their entry=, so each explains other data."
        )
    if pair:
        raise ValueError(
            f"Of {pair[0]!r} and {pair[1]!r}, one gives observations a density where the other "
            "gives probabilities, which cannot be compared. Use only continuous or only discrete "
            "families, with the same censoring."
        )
    untold = [name for name, fit in results.items() if fit.attrs.get("measure") == "unknown"]
    if untold and len(results) > 1:
        warn(
            f"There is no telling whether the logp of {untold[0]!r} is a density or a "
            'probability, and the two cannot be compared. If it is discrete, pass dtype="int64" '
            "to pm.CustomDist."
        )


def _measure(result: xr.DataTree) -> str:
    """As recorded by `fit`, or else from the family or from the type of the observed values."""
    if _has(result, "measure"):
        return result.attrs["measure"]
    if _has(result, "family"):
        return "mass" if family_named(result.attrs["family"]).discrete else "density"
    observed = result.children.get("observed_data")
    arrays = [] if observed is None else observed.data_vars.values()
    kinds = {"density" if array.dtype.kind == "f" else "mass" for array in arrays}
    return kinds.pop() if len(kinds) == 1 else "unknown"


def model_probabilities(
    results: Mapping[Any, xr.DataTree], model_prior: ModelPrior
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Log marginal likelihoods, prior probabilities and posterior probabilities."""
    for name, result in results.items():
        if not np.isfinite(result.attrs.get("log_marginal_likelihood", np.nan)):
            raise ValueError(
                f"{name!r} has no finite marginal likelihood (NUTS gives none, nor does maximum "
                "likelihood), so it has no probability. Fit it by INLA."
            )
    improper = {name: set(json_attr(fit, "improper_priors", [])) for name, fit in results.items()}
    if pair := _first_difference(improper):
        differing = ", ".join(sorted(improper[pair[0]] ^ improper[pair[1]]))
        raise ValueError(
            f"Only one of {pair[0]!r} and {pair[1]!r} has an improper prior on {differing}, so the "
            "ratio of their marginal likelihoods is arbitrary. Use proper priors (fe() and its "
            "dynamics have none), or fit with criteria=True and call "
            "compare(results, criteria_only=True)."
        )
    evidence = np.array([fit.attrs["log_marginal_likelihood"] for fit in results.values()], float)
    prior = _prior(model_prior, list(results))
    with np.errstate(divide="ignore"):
        return evidence, prior, softmax(evidence + np.log(prior))


def _prior(model_prior: ModelPrior, names: list[Hashable]) -> np.ndarray:
    if model_prior is None:
        return np.full(len(names), 1 / len(names))
    if isinstance(model_prior, Mapping | pd.Series):
        given = dict(model_prior.items())
        if odd := given.keys() ^ set(names):
            raise ValueError(
                f"model_prior must name exactly the models in results; these are in only one "
                f"of the two: {sorted(odd, key=str)[:10]}."
            )
        model_prior = [given[name] for name in names]
    try:
        weights = np.array(model_prior, dtype=float)
    except (TypeError, ValueError):
        raise TypeError("model_prior must be a dict or a sequence of numbers.") from None
    if weights.shape != (len(names),):
        raise ValueError(f"model_prior needs one weight for each of the {len(names)} models.")
    if not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
        raise ValueError("model_prior's weights must be finite, not negative and not all zero.")
    return weights / weights.sum()


def _observed_digest(name: Hashable, result: xr.DataTree) -> str:
    """A stand-in for `response_digest` in results that `fit` did not make."""
    observed = result.children.get("observed_data")
    if observed is None or not observed.data_vars:
        raise ValueError(
            f"{name!r} does not record its observed data, so there is no telling whether the "
            "models share a response. Fit it with slm.fit."
        )
    return "".join(sorted(response_digest(array.values) for array in observed.data_vars.values()))


def _first_difference(values: Mapping[Any, Any]) -> tuple[Any, Any] | None:
    first = next(iter(values), None)
    return next(((first, name) for name in values if values[name] != values[first]), None)


def _has(result: xr.DataTree, attribute: str) -> bool:
    return attribute in result.attrs
