"""The regression in a model that was written by hand, or in draws alone."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.basic import NormalRV
from pytensor.tensor.shape import SpecifyShape

from pymc_slm.analysis.joint.draws import draws_of, sample_shape
from pymc_slm.analysis.joint.multiplier import multiplier_of
from pymc_slm.analysis.joint.regression import Regression
from pymc_slm.common import Tensor, WeightsLike
from pymc_slm.model.distributions.graphs import at_many, fixed_value, parents_of
from pymc_slm.model.distributions.variable import FieldRV, fields_of
from pymc_slm.model.families import family_named
from pymc_slm.model.terms import Rows
from pymc_slm.model.terms.linear import is_intercept
from pymc_slm.numerics.fields.staged import Staged
from pymc_slm.results import json_attr
from pymc_slm.weights import Weights, as_weights
from pymc_slm.weights.estimated import Estimated

# A variable's name, a list of names, a number, or an array of draws.
type Draws = Any


def regression_by_hand(
    result: xr.DataTree,
    model: pm.Model | None,
    beta: Draws,
    gamma: Draws,
    W: WeightsLike,
    rho: Draws,
    needs_areas: bool,
) -> Regression:
    stored, shape = result.children["posterior"].variables, sample_shape(result)
    beta = "beta" if beta is None else beta
    if gamma is None and "gamma" in stored:
        if "lag_term" not in stored["gamma"].dims:
            raise ValueError(
                "The result has a variable 'gamma'. If it holds the coefficients of WX, pass "
                "gamma='gamma'; if not, pass gamma=False."
            )
        gamma = "gamma"
    coefficients, terms = _coefficients(result, beta, "beta")
    lag_terms: tuple[str, ...] = ()
    if gamma is not None and gamma is not False:
        lagged, labels = _coefficients(result, gamma, "gamma")
        lag_terms = _matched(terms, coefficients.shape[1], labels, lagged.shape[1])
        terms = terms or labels
        coefficients = np.hstack([coefficients, lagged])
    terms = terms or _numbered(coefficients.shape[1] - len(lag_terms))

    is_own = W is None or (isinstance(W, Estimated) and model is not None)
    weights: Weights | None = W if is_own else as_weights(W)  # type: ignore[assignment]
    if model is not None:
        weights, rho = _from_model(model, [beta, gamma], weights, rho)
    if rho is None:
        rho = "rho" if "rho" in stored else json_attr(result, "fixed", {}).get("rho")
    if rho is None:
        raise ValueError(
            "The result has no variable 'rho'. Pass the model, or name the lag parameter with "
            "rho=. If the response is not lagged, pass rho=0."
        )
    values = _values(result, rho)
    if values.shape not in ((), shape, (*shape, 1)):
        raise ValueError(f"rho must be a number or have shape {shape}, not {values.shape}.")
    values = np.broadcast_to(values.ravel(), len(coefficients))
    if not (np.isfinite(values).all() and np.isfinite(coefficients).all()):
        raise ValueError("The draws of beta, gamma or rho hold NaN or infinite values.")
    if weights is None and (values.any() or lag_terms or needs_areas):
        raise ValueError("These impacts need the weights. Pass W=, or a model with one SpatialLag.")
    weights = weights or Weights(np.array([[0, 1], [1, 0]]))  # any will do for averages
    settings = None if model is None else _settings(result, model, weights)
    rho = values if values.any() else None
    multiplier = multiplier_of(Rows.of(weights), rho, len(values), settings)
    return Regression(result, terms, lag_terms, coefficients, multiplier)


def _values(result: xr.DataTree, given: Draws) -> np.ndarray:
    if isinstance(given, str):
        values = draws_of(result, given)
        return values.reshape(*sample_shape(result), *values.shape[1:])
    if isinstance(given, xr.DataArray) and {"chain", "draw"} <= set(given.dims):
        given = given.transpose("chain", "draw", ...)
    try:
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            f"Give a variable's name or an array of its draws, not a {type(given).__name__}."
        ) from None


def _coefficients(
    result: xr.DataTree, given: Draws, role: str
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Draws (draws, terms), and the terms' labels if they have any."""
    posterior, shape = result.children["posterior"], sample_shape(result)
    if isinstance(given, list | tuple) and given and all(isinstance(name, str) for name in given):
        parts = [draws_of(result, name) for name in given]
        if any(part.ndim != 1 for part in parts):
            raise ValueError(f"A list for {role} must name scalars, one for each term.")
        return np.column_stack(parts), tuple(given)
    if isinstance(given, str) and given not in posterior.variables:
        raise ValueError(
            f"The result has no draws of {given!r}. Name the coefficients with {role}=, one of "
            f"{', '.join(map(str, posterior.data_vars))}."
        )
    values = _values(result, given)
    if values.shape[:2] != shape or values.ndim > 3:
        raise ValueError(
            f"{role} must have shape (chain, draw, term), from {shape}, not {values.shape}."
        )
    labels: tuple[str, ...] = ()
    array = posterior[given] if isinstance(given, str) else given
    if isinstance(array, xr.DataArray) and values.ndim == 3 and "draw" in array.dims:
        (dim,) = set(array.dims) - {"chain", "draw"}
        labels = tuple(map(str, array[dim].values.tolist()))
    elif isinstance(given, str) and role == "beta":
        labels = (given,)
    values = values.reshape(shape[0] * shape[1], -1)
    return values, () if labels == _numbered(values.shape[1]) else labels


def _numbered(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))


def _matched(terms: tuple, count: int, lag_terms: tuple, lag_count: int) -> tuple[str, ...]:
    """The term that each lagged coefficient belongs to."""
    if terms and lag_terms and all(name in terms or is_intercept(name) for name in lag_terms):
        return lag_terms
    if count == lag_count and not (terms and lag_terms):
        return terms or lag_terms or _numbered(count)
    raise ValueError(
        f"The {lag_count} coefficients in gamma cannot be matched to the {count} in beta. Label "
        "gamma's dimension with names from beta's, or pass arrays with one column for each term, "
        "and zeros in gamma where a term is not lagged."
    )


def _bare(variable: Tensor) -> Tensor:
    """A variable without the reshaping that PyMC wraps around a parameter."""
    while variable.owner and isinstance(variable.owner.op, DimShuffle | SpecifyShape):
        variable = variable.owner.inputs[0]
    return variable


def draws_of_scalar(result: xr.DataTree, model: pm.Model, value: Tensor) -> np.ndarray | None:
    """An expression at each draw, or None if the result does not hold what it depends on."""
    parents = parents_of([value], model.basic_RVs)
    if any(rv.name not in result["posterior"].variables for rv in parents):
        return None
    stored = [draws_of(result, rv.name) for rv in parents]
    return at_many(parents, [], value)(int(np.prod(sample_shape(result))), stored, []).ravel()


def _settings(result: xr.DataTree, model: pm.Model, W: Weights) -> np.ndarray | None:
    """Their draws, if these weights are estimated in a field of the model."""
    for field, given in fields_of(model):
        if isinstance(field, Staged) and isinstance(W, Estimated):
            at = dict(zip(field.parameters, given.shape, strict=True))
            for role in (role for role, own in field.filters.items() if own == W):
                found = [draws_of_scalar(result, model, at[n]) for n in field.settings_of(role)]
                return np.column_stack(found)  # type: ignore[arg-type]
    W.fixed()
    return None


def _from_model(
    model: pm.Model, names: list, W: Weights | None, rho: Draws
) -> tuple[Weights | None, Draws]:
    """The weights and the lag parameter, where the caller left them to the model."""
    fields = fields_of(model)
    lags = [(f.filters["rho"], given) for f, given in fields if "rho" in f.filters]
    if not lags:
        return W, 0.0 if rho is None and _is_unlagged(model, fields) else rho
    if len({(weights, _bare(given.shape[0])) for weights, given in lags}) > 1:
        if W is None or rho is None:
            raise ValueError("The model has several spatial lags. Choose one with W= and rho=.")
        return W, rho

    weights, given = lags[0]
    if rho is None:
        inside = {v for _, own in lags for v in ancestors([own.mu])}
        flat = [n for name in names for n in (name if isinstance(name, list | tuple) else [name])]
        for name in (name for name in flat if isinstance(name, str) and name in model.named_vars):
            sources = set(parents_of([model[name]], model.free_RVs))
            if sources and not sources & inside:
                raise ValueError(
                    f"{name!r} is not part of the spatial lag's mu, so it does not pass through "
                    "the filter. For its impacts, pass rho=0."
                )
        parameter = _bare(given.shape[0])
        rho = parameter.name if parameter.name in model.named_vars else None
        if (value := fixed_value(parameter)) is not None:
            rho = float(value.item())
        if rho is None:
            raise ValueError(
                "The lag parameter is an expression with no name. Pass its draws as rho=, or "
                "wrap it in pm.Deterministic."
            )
    return weights if W is None else W, rho


def _is_unlagged(model: pm.Model, fields: list) -> bool:
    """Whether nothing but fields is spatial: a lag may also be coded with a Potential."""
    shapes = {v for _, given in fields for v in ancestors(given.shape)}
    return (
        bool(fields)
        and not model.potentials
        and model.named_vars.get("rho", None) in {None, *shapes}
    )


def has_identity_link(result: xr.DataTree, model: pm.Model | None) -> bool:
    """Whether the response is evidently on the scale of the linear predictor."""
    if "family" in result.attrs:
        return family_named(result.attrs["family"]).is_linear
    if model is None:
        observed = result.children.get("observed_data")
        arrays = [] if observed is None else [v.values for v in observed.data_vars.values()]
        return bool(arrays) and all(
            array.dtype.kind == "f" and (array % 1).any() for array in arrays
        )
    return bool(model.observed_RVs) and all(map(_is_linear, model.observed_RVs))


def _is_linear(observed: Tensor) -> bool:
    """Whether this is a field, or a field plus symmetric noise."""
    node = observed.owner
    if isinstance(node.op, PartialObservedRV):
        node = node.inputs[0].owner
    if isinstance(node.op, NormalRV | pm.StudentT.rv_type):
        mean = _bare(node.op.dist_params(node)[not isinstance(node.op, NormalRV)])
        node = mean.owner
    return node is not None and isinstance(node.op, FieldRV)
