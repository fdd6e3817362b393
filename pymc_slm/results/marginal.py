"""Marginal distributions, tabulated as a CDF at a few knots."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

# A CDF this close to 0 or 1 marks an end of the support, where the normal score is infinite.
EDGE = 1e-13
_BLOCK = 1 << 18


@dataclass(frozen=True, eq=False)
class Marginal:
    """The marginal distributions of k scalars.

    Between knots, x and the normal score z = Φ⁻¹(cdf) are joined by a monotone cubic, which is
    exact for a Gaussian. Beyond them the tails are Gaussian, unless the CDF has reached 0 or 1.
    A knot that is repeated with a step in the CDF is a point mass.

    Parameters
    ----------
    mean, sd : arrays (k,)
        NaN where the moment does not exist.
    x, cdf : arrays (k, K)
        Non-decreasing knots and the CDF at them. A constant has all its knots equal.

    Examples
    --------
    >>> slm.results.marginal_of(result, "rho").quantile([0.025, 0.975])
    """

    mean: np.ndarray
    sd: np.ndarray
    x: np.ndarray
    cdf: np.ndarray

    def __post_init__(self) -> None:
        for name in ("mean", "sd", "x", "cdf"):
            object.__setattr__(self, name, np.asarray(getattr(self, name), dtype=float))
        shapes = (self.mean.shape, self.sd.shape, self.x.shape, self.cdf.shape)
        rows = self.x.shape[:1]
        if self.x.ndim != 2 or self.x.shape[1] < 1 or shapes != (rows, rows, *[self.x.shape] * 2):
            raise ValueError(
                f"A Marginal needs mean and sd of shape (k,), x and cdf of (k, K); got {shapes}."
            )

    def __len__(self) -> int:
        return len(self.mean)

    def __repr__(self) -> str:
        if len(self) == 1:
            return f"Marginal(mean={self.mean[0]:.4g}, sd={self.sd[0]:.4g})"
        return f"Marginal({len(self)} scalars, {self.x.shape[1]} knots)"

    def take(self, rows: np.ndarray | slice | list[int]) -> "Marginal":
        """The marginals of some of the scalars."""
        return Marginal(self.mean[rows], self.sd[rows], self.x[rows], self.cdf[rows])

    def replaced(self, rows: np.ndarray | list[int], new: "Marginal") -> "Marginal":
        """With the marginals of these scalars exchanged for new ones."""
        width = max(self.x.shape[1], new.x.shape[1])
        out = Marginal(
            self.mean.copy(), self.sd.copy(), *(_widened(t, width) for t in (self.x, self.cdf))
        )
        out.mean[rows], out.sd[rows], known = new.mean, new.sd, new.x.shape[1]
        for table, own in ((out.x, new.x), (out.cdf, new.cdf)):
            table[rows, :known], table[rows, known:] = own, own[:, -1:]
        return out

    def quantile(self, probs: ArrayLike) -> np.ndarray:
        """Quantiles: shape (k,) for a number, (k, m) for `probs` of shape (m,) or (k, m)."""
        if not np.all((np.asarray(probs) >= 0) & (np.asarray(probs) <= 1)):
            raise ValueError("Probabilities must lie between 0 and 1.")
        return self._evaluate(probs, "quantile")

    def cdf_at(self, points: ArrayLike) -> np.ndarray:
        """P(X ≤ point), with shapes as in `quantile`."""
        return self._evaluate(points, "cdf")

    def density(self, points: ArrayLike) -> np.ndarray:
        """The density, without any point masses, with shapes as in `quantile`."""
        return self._evaluate(points, "density")

    def point_masses(self) -> np.ndarray:
        """The probability (k, K) that is concentrated at each knot, which `density` leaves out."""
        steps = np.where(self.x[:, 1:] == self.x[:, :-1], np.diff(self.cdf), 0)
        constant = self.x[:, :1] == self.x[:, -1:]
        return np.hstack([np.where(constant, 0, steps), constant])

    def _evaluate(self, at: ArrayLike, what: str) -> np.ndarray:
        at = np.asarray(at, dtype=float)
        table = np.broadcast_to(at, (len(self), at.shape[-1] if at.ndim else 1))
        out = np.empty(table.shape)
        step = max(1, _BLOCK // max(table.shape[1], self.x.shape[1]))
        with np.errstate(all="ignore"):
            for start in range(0, len(self), step):
                rows = slice(start, start + step)
                x, cdf = self.x[rows], self.cdf[rows]
                if what == "quantile":
                    out[rows] = _quantile(x, cdf, table[rows])
                else:
                    out[rows] = _cdf_and_density(x, cdf, table[rows])[what == "density"]
        return out if at.ndim else out[:, 0]


def stack(marginals: list[Marginal]) -> Marginal:
    """Join marginals end to end, repeating last knots where their numbers differ."""
    width = max(marginal.x.shape[1] for marginal in marginals)
    return Marginal(
        np.concatenate([marginal.mean for marginal in marginals]),
        np.concatenate([marginal.sd for marginal in marginals]),
        np.concatenate([_widened(marginal.x, width) for marginal in marginals]),
        np.concatenate([_widened(marginal.cdf, width) for marginal in marginals]),
    )


def _widened(table: np.ndarray, width: int) -> np.ndarray:
    return table.take(np.minimum(np.arange(width), table.shape[1] - 1), axis=1)


def normal_scores(cdf: np.ndarray) -> np.ndarray:
    """Φ⁻¹(cdf), and NaN at an end of the support."""
    return np.where((cdf > EDGE) & (cdf < 1 - EDGE), ndtri(cdf), np.nan)


def interval_slopes(u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each interval, the secant dv/du and the parabolic slopes at its two ends.

    The secant is NaN at a point mass, a gap or an end of the support. No parabola crosses those.
    """
    width, rise = u[:, 1:] - u[:, :-1], v[:, 1:] - v[:, :-1]
    secant = np.where((width > 0) & (rise > 0), rise / width, np.nan)
    bend = np.full_like(u, np.nan)
    bend[:, 1:-1] = (secant[:, 1:] - secant[:, :-1]) / (width[:, 1:] + width[:, :-1])
    before, after = bend[:, :-1], bend[:, 1:]
    before = np.where(np.isnan(before), np.where(np.isnan(after), 0, after), before)
    after = np.where(np.isnan(after), before, after)
    return secant, secant - before * width, secant + after * width


def _count_below(knots: np.ndarray, at: np.ndarray, *, strict: bool) -> np.ndarray:
    """A row-wise `searchsorted`."""
    if len(knots) == 1:
        return np.searchsorted(knots[0], at, side="left" if strict else "right")
    below = np.less if strict else np.less_equal
    return below(knots[:, None, :], at[:, :, None]).sum(axis=2)


def _cubic(
    u: np.ndarray, v: np.ndarray, at: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The monotone cubic v(u) and its slope, continued as a line. NaN where it has no secant."""
    secant, left, right = interval_slopes(u, v)
    # End slopes between 0 and three times the secant keep a Hermite cubic monotone.
    left, right = np.clip(left, 0, 3 * secant), np.clip(right, 0, 3 * secant)
    rows = np.arange(len(u))[:, None]
    # Repeated last knots are padding: the upper tail continues the last real interval.
    last = np.maximum(((u != u[:, -1:]) | (v != v[:, -1:])).sum(axis=1, keepdims=True) - 1, 0)
    cell = np.clip(count - 1, 0, np.minimum(last, u.shape[1] - 2))
    start, width = u[rows, cell], u[rows, cell + 1] - u[rows, cell]
    secant, left, right = secant[rows, cell], left[rows, cell], right[rows, cell]
    t = np.clip((at - start) / width, 0, 1)
    square, cube = 3 * secant - 2 * left - right, left + right - 2 * secant
    beyond = np.where(t == 0, at - start, np.where(t == 1, at - start - width, 0))
    value = v[rows, cell] + width * t * (left + t * (square + t * cube)) + beyond * secant
    return value, np.where(beyond == 0, left + t * (2 * square + 3 * t * cube), secant)


def _line(
    u: np.ndarray, v: np.ndarray, at: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Linear interpolation of v(u) and its slope, constant beyond the knots."""
    rows = np.arange(len(u))[:, None]
    low, high = np.maximum(count - 1, 0), np.minimum(count, u.shape[1] - 1)
    inside = high > low
    slope = np.where(inside, (v[rows, high] - v[rows, low]) / (u[rows, high] - u[rows, low]), 0)
    return v[rows, low] + np.where(inside, slope * (at - u[rows, low]), 0), slope


def _quantile(x: np.ndarray, cdf: np.ndarray, probs: np.ndarray) -> np.ndarray:
    count = _count_below(cdf, probs, strict=True)
    linear = _line(cdf, x, probs, count)[0]
    if x.shape[1] < 2:
        return linear
    cubic = _cubic(normal_scores(cdf), x, ndtri(probs), count)[0]
    return np.where(np.isnan(cubic), linear, cubic)


def _cdf_and_density(
    x: np.ndarray, cdf: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    count = _count_below(x, points, strict=False)
    value, density = _line(x, cdf, points, count)
    value = np.where(count == 0, 0, np.where(count == x.shape[1], 1, value))
    if x.shape[1] > 1:
        z, slope = _cubic(x, normal_scores(cdf), points, count)
        value = np.where(np.isnan(z), value, ndtr(z))
        density = np.where(np.isnan(z), density, slope * np.exp(-z * z / 2) / np.sqrt(2 * np.pi))
    unknown = np.isnan(points)
    return np.where(unknown, np.nan, value), np.where(unknown, np.nan, density)
