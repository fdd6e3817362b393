"""The `priors=` dict: which parameter each entry means, and whether its value can be a prior."""

from __future__ import annotations

import difflib
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.traversal import ancestors

from pymc_slm.distributions.graphs import is_random
from pymc_slm.formula.design import Design
from pymc_slm.formula.recipe import INTERCEPT
from pymc_slm.formula.syntax import spelling
from pymc_slm.weights.ids import show

_SCALES = ("sigma", "sigma_spatial", "sigma_iid", "sigma_noise")
_OTHERS = ("beta", "gamma", "rho", "lam", "phi", "nu", "alpha")


class Prior(NamedTuple):
    key: str  # as the user wrote it
    value: Any  # a float or an unnamed PyMC distribution
    columns: tuple[int, ...] = ()  # for coefficients: all that the key names, in [X, WX]


def precision_name(scale: str) -> str:
    return scale.replace("sigma", "tau", 1)


def read_priors(priors: Mapping[str, Any] | None, design: Design) -> dict[str, Any]:
    """The entries of `priors`, with numbers as floats, once all are known to be valid."""
    if priors is None:
        return {}
    if not isinstance(priors, Mapping):
        raise TypeError("priors must be a dict, such as {'rho': pm.Uniform.dist(0, 1)}.")
    scales = [*_SCALES, *(f"sigma_{effect.name}" for effect in design.effects)]
    known = [*_OTHERS, *scales, *map(precision_name, scales)]
    for key in priors:
        if key not in known and not re.fullmatch(r"(beta|gamma)\[.+\]", str(key)):
            close = difflib.get_close_matches(str(key), known, 1, 0.5)
            raise ValueError(
                f"priors has the unknown name {key!r}. "
                + (f"Did you mean {close[0]!r}? " if close else "")
                + f"The names are {', '.join(known)}, beta[term] and gamma[term]."
            )
    for scale in scales:
        if scale in priors and precision_name(scale) in priors:
            raise ValueError(
                f"priors has both {scale} and {precision_name(scale)}, which is 1 / {scale}**2. "
                "Keep one."
            )
    return {key: _checked(key, value) for key, value in priors.items()}


def _checked(key: str, value: Any) -> Any:
    if isinstance(value, Real) and not isinstance(value, bool):
        if not np.isfinite(float(value)):
            raise ValueError(f"priors[{key!r}] fixes it at {value}. Give a finite number.")
        return float(value)
    if not (isinstance(value, pt.TensorVariable) and is_random(value)) or value.name is not None:
        raise TypeError(
            f"priors[{key!r}] must be a number or a distribution made with .dist(), such as "
            f"pm.Normal.dist(0, 10), not {value!r}."
        )
    if not value.dtype.startswith("float"):
        raise TypeError(f"priors[{key!r}] is a discrete distribution. Give a continuous one.")
    # Truncated and mixture distributions are built on others, which are not their parameters.
    nests = type(value.owner.op).__name__.startswith(("Mixture", "Marginal", "Censored"))
    parents = [v for v in ancestors(value.owner.inputs) if hasattr(v, "dtype") and is_random(v)]
    if parents and (not nests or any(parent.name for parent in parents)):
        raise TypeError(
            f"priors[{key!r}] has random parameters. Give it numbers, or write the model by hand."
        )
    return value


def fresh_copy(prior: Prior, shape: tuple[int, ...]) -> Any:
    """A copy of the distribution with this shape. Registering the user's own would rename it."""
    dist = prior.value
    joint = getattr(dist.owner.op, "ndim_supp", 0)
    if dist.ndim > len(shape) or (dist.ndim and dist.type.shape[0] not in (None, shape[0])):
        wanted = f"{shape[0]} coefficients" if shape else "one number"
        raise ValueError(
            f"priors[{prior.key!r}] has shape {dist.type.shape}, but applies to {wanted}."
        )
    return change_dist_size(dist, () if joint else shape)


def coefficient_priors(priors: dict[str, Any], design: Design) -> list[Prior | None]:
    """For each column of [X, WX], the most specific entry that names it."""
    p = len(design.terms)
    chosen: list[Prior | None] = [None] * (p + len(design.lag_terms))
    rank = [0] * len(chosen)
    for key, value in priors.items():
        vector, _, inner = key.partition("[")
        if vector not in ("beta", "gamma"):
            continue
        start, terms, factors = (
            (0, design.terms, design.factors)
            if vector == "beta"
            else (p, design.lag_terms, design.lag_factors)
        )
        name = inner[:-1]
        found, specific = _matching(name, terms, factors) if name else (range(len(terms)), 1)
        lag_absent = vector == "gamma" and name == INTERCEPT
        if name and not (found or lag_absent or _matching(name, design.terms, design.factors)[0]):
            raise ValueError(
                f"priors has {key!r}, but the formula has no such term. Its columns are "
                f"{show(design.terms, 30)}."
            )
        prior = Prior(key, value, tuple(start + j for j in found))
        for j in prior.columns:
            if (other := chosen[j]) is not None and rank[j] == specific:
                raise ValueError(f"priors names one coefficient twice: {other.key!r} and {key!r}.")
            if specific > rank[j]:
                chosen[j], rank[j] = prior, specific
    return chosen


def _matching(name: str, terms: tuple[str, ...], factors: tuple[str, ...]) -> tuple[list[int], int]:
    """The columns that `name` selects, and how specific it is: 3 for a column, 2 for a term."""

    def loosely(text: str) -> list[str]:
        return sorted(spelling(text).split(":"))

    def as_factor(text: str) -> str:
        return re.sub(r"^C\(([^,()]+)(,.*)?\)$", r"\1", spelling(text))

    tests: list[tuple[tuple[str, ...], Any, int]] = [
        (terms, str, 3),
        (factors, str, 2),
        (terms, loosely, 3),
        (factors, loosely, 2),
        (factors, as_factor, 2),
    ]
    for names, form, specific in tests:
        found = [j for j, other in enumerate(names) if form(other) == form(name)]
        if found:
            return found, specific
    return [], 0
