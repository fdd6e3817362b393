"""The expected information of the estimates, from sparse matrices alone."""

from collections.abc import Callable
from functools import reduce
from operator import add

import numpy as np
from scipy import sparse

from pymc_slm.fitting.likelihood.profile import AXES, Mode
from pymc_slm.fitting.likelihood.regression import Regression
from pymc_slm.linalg import analyse
from pymc_slm.linalg.filter import SMALL


def covariance(
    regression: Regression, mode: Mode, coefficients: np.ndarray, sigma: float
) -> np.ndarray:
    """The inverse information of the free coefficients, the free rho and lam, and a free sigma.

    With e = F y - m white noise of sd sigma and P_i = -(dF / d theta_i) F^-1, the information is
    J'J / sigma**2 + tr(P_i P_j) + tr(P_i' P_j), where J is the mean of -de / d theta.
    """
    (rho, lam), free, k = mode.point, regression.free, len(coefficients)
    slopes = np.column_stack([regression.Z, np.zeros((len(regression.y), len(free) + 1))])
    if "rho" in free:
        mean = regression.solve("rho", rho, regression.Z @ coefficients + regression.known)
        slopes[:, k] = regression.lag("rho", mean)
    slopes = (slopes - lam * regression.lag("lam", slopes)) * np.sqrt(regression.weights)[:, None]

    traces = np.diag(np.full(len(free) + 1, 2 * len(regression.y) / sigma**2))
    if free:
        traces[:-1, :-1] = _spatial_traces(regression, mode)
    for i, name in enumerate(free):
        slope = regression.matrices[name].curve.slope(mode.point[AXES.index(name)])
        traces[i, -1] = traces[-1, i] = -2 * slope / sigma

    # Inverting a square root loses half as many digits to uncentred columns.
    size = k + len(traces) - ("sigma" in regression.fixed)
    scale = np.sqrt(np.diag(traces))
    values, vectors = np.linalg.eigh(traces / np.outer(scale, scale))
    root = np.pad((vectors * np.sqrt(np.maximum(values, 0))).T * scale, ((0, 0), (k, 0)))
    inverse = np.linalg.inv(np.linalg.qr(np.vstack([slopes / sigma, root])[:, :size], mode="r"))
    return inverse @ inverse.T


def curve_slope(function: Callable[[np.ndarray], np.ndarray], at: float, room: float) -> float:
    """The derivative of a curve that may have a pole `room` away."""
    step = 1e-3 * room
    return float(np.diff(function(np.array([at - step, at + step])))[0] / (2 * step))


def _spatial_traces(regression: Regression, mode: Mode) -> np.ndarray:
    """tr(P_i P_j) + tr(P_i' P_j) for the free ones of rho and lam."""
    n, free = len(regression.y), regression.free
    one, root = sparse.eye_array(n, format="csr"), sparse.diags_array(np.sqrt(regression.weights))
    W, M = (regression.matrices[a].sparse if a in regression.matrices else 0 * one for a in AXES)
    A, B = one - mode.point[0] * W, one - mode.point[1] * M
    F, changes = root @ B @ A, {"rho": root @ B @ W, "lam": root @ M @ A}

    # Each trace is that of (F'F)^-1 times one of these.
    products = {(i, i): changes[name].T @ changes[name] for i, name in enumerate(free)}
    if len(free) == 2:
        products[0, 1] = changes["rho"].T @ changes["lam"] + F.T @ (root @ M @ W)
    inverse = _inverse_where_needed(F, list(products.values()))
    traces = np.zeros((len(free), len(free)))
    for (i, j), product in products.items():
        traces[i, j] = traces[j, i] = product.multiply(inverse).sum()
    for i, name in enumerate(free):
        axis, curve = AXES.index(name), regression.matrices[name].curve
        traces[i, i] -= curve_slope(curve.slope, mode.point[axis], mode.room[axis])
    return traces


def _inverse_where_needed(
    F: sparse.csr_array, products: list[sparse.csr_array]
) -> np.ndarray | sparse.csr_array:
    """(F'F)^-1, at least on the patterns of the products."""
    n = F.shape[0]
    if n <= SMALL:
        inverse = np.linalg.inv(F.toarray())
        return inverse @ inverse.T
    precision = sparse.csr_array(F.T @ F)
    pattern = reduce(add, map(abs, products), abs(precision))
    lower = sparse.tril(pattern + pattern.T, format="coo")
    factor = analyse(n, lower.row, lower.col).factor(precision[lower.row, lower.col])
    half = factor.selected_inverse() / (1 + (lower.row == lower.col))
    triangle = sparse.csr_array((half, (lower.row, lower.col)), shape=(n, n))
    return triangle + triangle.T
