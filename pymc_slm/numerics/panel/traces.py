"""Traces of smooth functions of W, as weighted sums over a few fixed points."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from pymc_slm.weights import Weights

# The polynomial degrees that the sums are exact for, on the real line and on the circle.
_REAL_DEGREE, _COMPLEX_DEGREE = 64, 192
# Probes hold this many numbers. A matrix too large for that to be the identity gets random signs,
# whose error, after the exact low powers, moves no estimate by 0.01 of its sd.
_NUMBERS, _FEWEST_PROBES = 250_000, 4
# Low powers have exact traces, while forming the next takes no more products than this.
_MOST_POWERS, _MOST_WALKS = 8, 10_000_000


class Traces(NamedTuple):
    """A linear functional of f(W) is the real part of `weights @ f(points)`.

    The points are Chebyshev's if W's eigenvalues are real, and else half of a circle around them.
    """

    points: np.ndarray
    weights: np.ndarray

    @classmethod
    def diagonal(cls, W: Weights, numbers: int = _NUMBERS) -> Self:
        """tr f(W)."""
        symmetric, count = W.curve.filter.symmetric, max(numbers // W.n, _FEWEST_PROBES)
        matrix = (W.sparse if symmetric is None else symmetric) / _reach(W)
        moments_of = partial(_moments if symmetric is None else _doubled_moments, matrix)
        if count >= W.n:
            return cls._of(W, moments_of(np.eye(W.n)))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (W.n, count)) / np.sqrt(count)
        moments, powers = moments_of(signs), _power_traces(matrix)
        for k in range(len(powers)):
            own = np.eye(k + 1)[k]
            moments[k] = (own if symmetric is None else chebyshev.cheb2poly(own)) @ powers[: k + 1]
        return cls._of(W, moments)

    @classmethod
    def total(cls, W: Weights) -> Self:
        """1' f(W) 1 / n."""
        ones, is_real = np.full((W.n, 1), W.n**-0.5), W.curve.filter.symmetric is not None
        return cls._of(W, _moments(W.sparse / _reach(W), ones, is_real))

    @classmethod
    def of_forms(cls, W: Weights, vectors: np.ndarray, forms: Callable) -> Self:
        """Some linear functions, `forms(f(W) @ vectors)`, with a column of weights for each."""
        is_real = W.curve.filter.symmetric is not None
        return cls._of(W, _moments(W.sparse / _reach(W), vectors, is_real, forms))

    @classmethod
    def _of(cls, W: Weights, moments: np.ndarray) -> Self:
        count = len(moments)
        if W.curve.filter.symmetric is None:
            points = np.exp(2j * np.pi * (np.arange(count // 2) + 0.5) / count)
            weights = points[:, None] ** -np.arange(count) @ moments
        else:
            points = chebyshev.chebpts1(count)
            weights = chebyshev.chebvander(points, count - 1) @ moments - moments[0] / 2
        return cls(_reach(W) * points, 2 * weights / count)


def _reach(W: Weights) -> float:
    """Where no chain of links returns to its start, every eigenvalue is zero."""
    return W.curve.radius or 1.0


def _moments(
    matrix: sparse.csr_array,
    probes: np.ndarray,
    is_real: bool = False,
    forms: Callable | None = None,
) -> np.ndarray:
    """The sum over probes u of u' p(matrix) u, for Chebyshev's polynomials or plain powers."""
    before, now, forms = probes, matrix @ probes, forms or partial(np.vdot, probes)
    found = [forms(before)]
    for _ in range((_REAL_DEGREE if is_real else _COMPLEX_DEGREE) - 1):
        found.append(forms(now))
        before, now = now, 2 * (matrix @ now) - before if is_real else matrix @ now
    return np.array(found)


def _doubled_moments(symmetric: sparse.csr_array, probes: np.ndarray) -> np.ndarray:
    """Chebyshev's, from half the products, since 2 T[j] T[k] = T[j + k] + T[j - k]."""
    before, now, products = probes, symmetric @ probes, []
    for _ in range(_REAL_DEGREE // 2):
        products.append([np.vdot(before, before), np.vdot(before, now)])
        before, now = now, 2 * (symmetric @ now) - before
    return (2 * np.array(products) - products[0]).ravel()


def _power_traces(matrix: sparse.csr_array) -> np.ndarray:
    """tr W^k from k = 0, as far as half that power is cheap to form."""
    traces, power = [matrix.shape[0], matrix.trace(), matrix.multiply(matrix.T).sum()], matrix
    while (
        len(traces) <= _MOST_POWERS and np.diff(matrix.indptr)[power.indices].sum() <= _MOST_WALKS
    ):
        before, power = power, power @ matrix
        back = power.T.tocsr()
        traces += [before.multiply(back).sum(), power.multiply(back).sum()]
    return np.array(traces, dtype=float)
