"""The slope in m of E[y], when the linear predictor is Normal(m, variance)."""

from collections.abc import Callable
from typing import Any

import numpy as np

# Larger exponents are cut, so that a draw beside a bound stays finite even when squared.
LARGEST_EXPONENT = 300.0


def _normal_density(m: np.ndarray, variance: Any) -> np.ndarray:
    factor = -0.5 / variance
    out = m * m
    out *= factor
    np.exp(out, out=out)
    factor *= -1 / np.pi
    out *= np.sqrt(factor)
    return out


def _logistic_mixture() -> tuple[np.ndarray, np.ndarray]:
    """The logistic is a normal whose variance v has density sum (-1)**(k+1) k² exp(-k² v / 2).

    The trapezoidal rule in log v converges geometrically, however wide the latent noise is.
    """
    variances, k = 0.3 * np.exp(0.37 * np.arange(16)), np.arange(1, 30)[:, None]
    weights = variances * ((-1.0) ** (k + 1) * k**2 * np.exp(-(k**2) * variances / 2)).sum(axis=0)
    return variances, weights / weights.sum()


_LOGISTIC = _logistic_mixture()


def _logit(m: np.ndarray, variance: Any) -> np.ndarray:
    out = np.zeros(m.shape)
    for extra, weight in zip(*_LOGISTIC, strict=True):
        out += weight * _normal_density(m, variance + extra)
    return out


def _log(m: np.ndarray, variance: Any) -> np.ndarray:
    return np.exp(np.minimum(m + variance / 2, LARGEST_EXPONENT))


# The other families have the identity for a link.
SLOPES: dict[str, Callable[[np.ndarray, Any], np.ndarray]] = {
    "probit": lambda m, variance: _normal_density(m, 1 + variance),
    "threshold_probit": _normal_density,
    "logit": _logit,
    "poisson": _log,
    "negative_binomial": _log,
}
