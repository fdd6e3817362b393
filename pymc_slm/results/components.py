"""The components of a mixture: Gaussians, skewed or truncated, in standard units."""

import numpy as np
from scipy.special import erfcx, log_ndtr

_FAR = 1e100  # stands for an infinite limit, without inf * 0


def lognormal_shape(skew: np.ndarray) -> np.ndarray:
    """The signed coefficient of variation c of a log-normal with skewness c³ + 3c."""
    shape = 2 * np.sinh(np.arcsinh(skew / 2) / 3)
    return np.where(np.abs(shape) < 1e-9, 1e-9, shape)


def lognormal_line(shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope and intercept of the normal score in log(1 + shape u), for u in standard units."""
    spread = np.copysign(np.sqrt(np.log1p(shape * shape)), shape)
    return 1 / spread, spread / 2


def _mirrored(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Reflect intervals so that each lies mostly above zero, where upper tails are accurate."""
    a, b = np.clip(a, -_FAR, _FAR), np.clip(b, -_FAR, _FAR)
    flip = a + b < 0
    return np.where(flip, -1.0, 1.0), np.where(flip, -b, a), np.where(flip, -a, b)


def truncated_cdf(u: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The CDF at u of a standard Gaussian truncated to [a, b]."""
    sign, a, b = _mirrored(a, b)
    above_a = log_ndtr(-a)
    share = np.expm1(log_ndtr(-np.clip(sign * u, a, b)) - above_a)
    share /= np.expm1(log_ndtr(-b) - above_a)
    return np.where(sign > 0, share, 1 - share)


def truncated_moments(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a standard Gaussian truncated to [a, b]."""
    sign, a, b = _mirrored(a, b)
    a = np.maximum(a, -30)
    ratio = np.exp((a - b) * (a + b) / 2)  # φ(b) / φ(a)
    hazard = np.sqrt(2 / np.pi) / (erfcx(a / np.sqrt(2)) - ratio * erfcx(b / np.sqrt(2)))
    mean = hazard * (1 - ratio)
    variance = 1 + hazard * (a - b * ratio) - mean * mean

    # The closed form cancels far out and in narrow intervals, where quadrature is easy.
    hard = (a > 20) | (b - a < 0.05)
    if hard.any():
        nodes, weights = np.polynomial.legendre.leggauss(32)
        start = a[hard, None]
        step = np.minimum(b[hard, None] - start, 36 / np.maximum(start, 1)) * (nodes + 1) / 2
        mass = weights * np.exp(-step * (start + step / 2))
        mass /= mass.sum(axis=1, keepdims=True)
        shift = (mass * step).sum(axis=1, keepdims=True)
        mean[hard] = (start + shift)[:, 0]
        variance[hard] = (mass * (step - shift) ** 2).sum(axis=1)
    return sign * mean, variance
