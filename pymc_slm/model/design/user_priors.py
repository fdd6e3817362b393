"""The `priors=` dict: which parameter each entry means, and whether its value can be a prior."""

import difflib
import re
from collections.abc import Callable, Mapping
from numbers import Real

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_slm.common import Value, Values, show
from pymc_slm.model.design.design import Design
from pymc_slm.model.distributions.graphs import is_random
from pymc_slm.model.families import FAMILIES
from pymc_slm.model.formula.syntax import spelling
from pymc_slm.model.priors.given import Prior
from pymc_slm.model.terms import INTERCEPT, KINDS, Linear, MaternTerm
from pymc_slm.model.terms.dynamic import LAGS


def precision_name(scale: str) -> str:
    return scale.replace("sigma", "tau", 1) if scale.startswith("sigma") else scale


def read_priors(design: Design) -> dict[str, Value]:
    """The entries of `priors`, with numbers as floats, once all are known to be valid."""
    priors = design.arguments.priors
    if priors is None:
        return {}
    if not isinstance(priors, Mapping):
        raise TypeError("priors must be a dict, such as {'rho': pm.Uniform.dist(0, 1)}.")
    # Names of other kinds and families are allowed, so that one dict serves them all.
    names = [name for kind in KINDS.values() for name in kind.field.names]
    names += [
        p.name for family in FAMILIES.values() for p in family.parameters(design.observed.response)
    ]
    names += [*LAGS[True], "beta_zero", "delta", "share", "decay", *design.parameters]
    known = list(dict.fromkeys(["beta", "gamma", *names, *map(precision_name, names)]))
    scales = [name for name in names if precision_name(name) != name]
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
    _refuse_misnamed_scales(design, priors, scales)
    for term in design.all_effects:
        own = (each.name for each in term.parameters(design.family, design.observed.response))
        for piece in term.pieces if any(n.startswith("range") and n in priors for n in own) else ():
            if isinstance(piece, MaternTerm):
                piece.plane.require_unit(f"the prior of the range of {piece.text}")
    return {key: checked_prior(key, value) for key, value in priors.items()}


def _refuse_misnamed_scales(design: Design, priors: Values, scales: list[str]) -> None:
    """A prior for a scale that the model lacks was meant for one of its own that has none."""
    keys = {name: {name, precision_name(name)} & set(priors) for name in scales}
    unused = [key for name, own in keys.items() if name not in design.parameters for key in own]
    bare = [name for name, own in keys.items() if name in design.parameters and not own]
    serves_every_kind = keys["sigma"] and keys["sigma_noise"]
    if unused and bare and not serves_every_kind:
        raise ValueError(
            f"This model has no {unused[0]}, so that prior would have no effect. Remove it, or "
            f"give it to one of the scales that have none: {', '.join(bare)}."
        )


def checked_prior(key: str, value: Value) -> Value:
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
    nests = isinstance(value.owner.op, pm.Mixture.rv_type | pm.Censored.rv_type)
    parents = [v for v in ancestors(value.owner.inputs) if hasattr(v, "dtype") and is_random(v)]
    if parents and (not nests or any(parent.name for parent in parents)):
        raise TypeError(
            f"priors[{key!r}] has random parameters. Give it numbers, or write the model by hand."
        )
    return value


def coefficient_priors(priors: Values, linear: Linear) -> tuple[Prior | None, ...]:
    """For each column of [X, WX], the most specific entry that names it."""
    p = len(linear.names)
    chosen: list[Prior | None] = [None] * (p + len(linear.lag_names))
    rank = [0] * len(chosen)
    for key, value in priors.items():
        vector, _, inner = key.partition("[")
        if vector not in ("beta", "gamma"):
            continue
        start, terms, factors = (
            (0, linear.names, linear.factors)
            if vector == "beta"
            else (p, linear.lag_names, linear.lag_factors)
        )
        name = inner[:-1]
        found, specific = columns_named(name, terms, factors) if name else (range(len(terms)), 1)
        lag_absent = vector == "gamma" and name == INTERCEPT
        if name and not (
            found or lag_absent or columns_named(name, linear.names, linear.factors)[0]
        ):
            raise ValueError(
                f"priors has {key!r}, but the formula has no such term. Its columns are "
                f"{show(linear.names, 30)}."
            )
        prior = Prior(key, value, tuple(start + j for j in found))
        for j in prior.columns:
            if (other := chosen[j]) is not None and rank[j] == specific:
                raise ValueError(f"priors names one coefficient twice: {other.key!r} and {key!r}.")
            if specific > rank[j]:
                chosen[j], rank[j] = prior, specific
    return tuple(chosen)


def columns_named(
    name: str, terms: tuple[str, ...], factors: tuple[str, ...]
) -> tuple[list[int], int]:
    """The columns that `name` selects, and how specific it is: 3 for a column, 2 for a term."""

    def loosely(text: str) -> list[str]:
        return sorted(spelling(text).split(":"))

    def as_factor(text: str) -> str:
        return re.sub(r"^C\(([^,()]+)(,.*)?\)$", r"\1", spelling(text))

    tests: list[tuple[tuple[str, ...], Callable[[str], object], int]] = [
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
