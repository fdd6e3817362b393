"""Whether one Gaussian model is a special case of another, judged by the numbers in them."""

from dataclasses import replace

import numpy as np

from pymc_slm.classical.equation import Equation, equation_of
from pymc_slm.model.design import Design
from pymc_slm.model.terms.flows import FlowLag


def check_nested(inner: Design, outer: Design) -> None:
    """Raise a ValueError unless they share their data and `outer` includes `inner`."""
    small, large = equation_of(inner), equation_of(outer)
    if not np.array_equal(inner.response.known, outer.response.known):
        differing = "rows"
    elif not np.allclose(small.y, large.y, rtol=0, atol=1e-9 * small.y.std()):
        differing = "responses, offsets or orders of rows"
    elif not np.allclose(small.weights, large.weights, rtol=1e-9, atol=0):
        differing = "case weights"
    else:
        differing = None
    if differing:
        raise ValueError(f"The models have different {differing}. Build both on the same data.")

    ours, theirs = (() if e.random is None else e.random.projector.indices for e in (small, large))
    if not np.array_equal(ours, theirs):
        raise ValueError(
            "The models have different random effects. They are not nested, or the smaller has a "
            "variance of zero, on the edge of its range, where the statistic is not chi-squared. "
            "Compare them by .aic, or with slm.compare."
        )
    _check_settings(inner, outer)
    small, large = _with_past(small), _within(_with_past(large), outer)
    own, others = inner.fixed_effects, large.absorption
    if own is not None and (others is None or not others.spans(own.projector)):
        reason: str | None = own.text
    elif not (reason := _excess_of_flows(inner, outer)):
        reason = _excess(_within(small, outer), large)
        if reason and list(small.matrices) == ["lam"]:
            reason = _excess(_within(_as_durbin(small, inner), outer), large) and reason
    if reason:
        raise ValueError(
            f"The models are not nested: the smaller ({inner.kind}) has {reason} that the larger "
            f"({outer.kind}) cannot match. Compare them by .aic, or with slm.compare."
        )


def _check_settings(inner: Design, outer: Design) -> None:
    """Estimated weights must be the same in both, so that any one setting stands for them all."""
    if inner.estimated != outer.estimated:
        raise ValueError(
            "The models do not estimate the same weights. They are not nested, or the smaller puts "
            "the settings at a limit or leaves them nothing to act on, where the statistic is not "
            "chi-squared. Compare them with slm.compare."
        )
    for key, W in inner.estimated.items():
        own, other = inner.fixed.get(key), outer.fixed.get(key)
        if own != other and (other is not None or own in (0, W.scheme.upper)):
            raise ValueError(
                f"The smaller model's {key} is not strictly inside the range of the larger's, so "
                "the statistic is not chi-squared. Compare them with slm.compare."
            )


def _excess_of_flows(inner: Design, outer: Design) -> str | None:
    noises = [own.noise for own in (inner, outer) if isinstance(own.noise, FlowLag)]
    for name in (name for noise in noises for name in noise.stage.lags):
        own, other = (d.fixed.get(name) if name in d.noise.names else 0.0 for d in (inner, outer))
        if other is not None and own != other:
            return f"values of {name}"
    maps = [noise.rows.weights.parts[:2] for noise in noises]
    return "weights of the places" if maps[:1] != maps[-1:] else None


def _with_past(equation: Equation) -> Equation:
    """With any lagged response among the columns."""
    past, fixed = equation.past, equation.fixed
    free = [name for name in past if name not in fixed]
    Z = np.column_stack([equation.Z, *(past[name] for name in free)])
    known = equation.known + sum(fixed.get(name, 0.0) * past[name] for name in past)
    return replace(equation, Z=Z, names=equation.names + free, known=known)


def _within(equation: Equation, outer: Design) -> Equation:
    """With the larger model's effects taken out."""
    if outer.fixed_effects is None:
        return equation
    both = np.column_stack([equation.Z, equation.known])
    both = outer.within(both) * ~outer.fixed_effects.absorption.absorbs(both)
    return replace(equation, Z=both[:, :-1], known=both[:, -1])


def _as_durbin(errors: Equation, design: Design) -> Equation:
    """The lag model that includes an error model, by the common-factor restriction."""
    fixed = {"rho" if name == "lam" else name: value for name, value in errors.fixed.items()}
    # It needs the lags of any effects too, for which one random combination stands.
    rng, own = np.random.default_rng(0), design.fixed_effects
    effects = [] if own is None else [own.projector @ rng.standard_normal(own.projector.shape[1])]
    lags = errors.lag("lam", np.column_stack([errors.Z, errors.known, *effects]))
    names = errors.names + ["a lag"] * lags.shape[1]
    Z, matrices = np.hstack([errors.Z, lags]), {"rho": errors.matrices["lam"]}
    return replace(errors, Z=Z, names=names, matrices=matrices, fixed=fixed)


def _excess(small: Equation, large: Equation) -> str | None:
    for name in ("rho", "lam", "sigma"):
        own, other = _setting(small, name), _setting(large, name)
        if other is not None and own != other:
            return f"values of {name}"
        if name != "sigma" and own != 0:
            gap = small.matrices[name].sparse - large.matrices[name].sparse
            if abs(gap).max() > 1e-12 * abs(small.matrices[name].sparse).max():
                return f"a weights matrix for {name}"
    columns = np.column_stack([small.Z, small.known - large.known])
    basis = np.linalg.qr(large.Z)[0]
    left = np.linalg.norm(columns - basis @ (basis.T @ columns), axis=0)
    outside = left > 1e-7 * columns.std(axis=0) + 1e-10 * np.linalg.norm(columns, axis=0)
    return [*small.names, "values of coefficients"][outside.argmax()] if outside.any() else None


def _setting(equation: Equation, name: str) -> float | None:
    """A parameter's value, or None if it is estimated."""
    return equation.fixed.get(name) if name in (*equation.matrices, "sigma") else 0.0
