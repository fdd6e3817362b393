"""The expected information of the estimates, from sparse matrices alone."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pymc_slm.classical.equation import Equation
from pymc_slm.classical.profile import AXES, Maximum
from pymc_slm.linalg.filter import SMALL
from pymc_slm.numerics.fields.lifting import Lifting


def covariance(
    equation: Equation,
    mode: Maximum,
    coefficients: np.ndarray,
    sigma: float,
    project: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """The inverse information of the free coefficients, the free rho and lam, and a free sigma.

    With e = F y - m white noise of sd sigma and P_i = -(dF / d theta_i) F^-1, the information is
    J'J / sigma**2 + tr(P_i P_j) + tr(P_i' P_j), where J is the mean of -de / d theta.
    `project` takes any fixed effects out of J.
    """
    (rho, lam), free, k = mode.point, equation.free, len(coefficients)
    slopes = np.column_stack([equation.Z, np.zeros((len(equation.y), len(free) + 1))])
    if "rho" in free:
        mean = equation.solve("rho", rho, equation.Z @ coefficients + equation.known)
        slopes[:, k] = equation.lag("rho", mean)
    slopes = equation.filtered(slopes, lam)
    slopes = slopes if project is None else project(slopes)

    traces = np.diag(np.full(len(free) + 1, 2 * len(equation.y) / sigma**2))
    if free:
        traces[:-1, :-1] = _spatial_traces(equation, mode)
    for i, name in enumerate(free):
        slope = equation.matrices[name].curve.slope(mode.point[AXES.index(name)])
        traces[i, -1] = traces[-1, i] = -2 * slope / sigma

    # Inverting a square root loses half as many digits to uncentred columns.
    size = k + len(traces) - ("sigma" in equation.fixed)
    scale = np.sqrt(np.diag(traces))
    values, vectors = np.linalg.eigh(traces / np.outer(scale, scale))
    root = np.pad((vectors * np.sqrt(np.maximum(values, 0))).T * scale, ((0, 0), (k, 0)))
    inverse = np.linalg.inv(np.linalg.qr(np.vstack([slopes / sigma, root])[:, :size], mode="r"))
    return inverse @ inverse.T


def curve_slope(function: Callable[[np.ndarray], np.ndarray], at: float, room: float) -> np.ndarray:
    """The derivative of a curve that may have a pole `room` away."""
    step = 1e-3 * room
    return np.diff(function(np.array([at - step, at + step])), axis=0)[0] / (2 * step)


def _spatial_traces(equation: Equation, mode: Maximum) -> np.ndarray:
    """tr(P_i P_j) + tr(P_i' P_j) for the free ones of rho and lam."""
    n, free = len(equation.y), equation.free
    one, root = sparse.eye_array(n, format="csr"), sparse.diags_array(np.sqrt(equation.weights))
    W, M = (equation.matrices[a].sparse if a in equation.matrices else 0 * one for a in AXES)
    lifting = Lifting(n, (W, M, M))
    x, (rho, lam) = lifting.identity, mode.point
    Wx, Mx = lifting.dot(W, x), lifting.dot(M, x)
    MWx = lifting.dot(M, Wx)
    changes = {"rho": root @ (Wx - lam * MWx), "lam": root @ (Mx - rho * MWx)}
    F = root @ (x - lam * Mx) - rho * changes["rho"]

    # Each trace is that of (F'F)^-1 times one of these.
    products = {(i, i): changes[name].T @ changes[name] for i, name in enumerate(free)}
    if len(free) == 2:
        products[0, 1] = changes["rho"].T @ changes["lam"] + F.T @ (root @ MWx)
    inverse = _inverse_where_needed(lifting, F, list(products.values()))
    traces = np.zeros((len(free), len(free)))
    for (i, j), product in products.items():
        traces[i, j] = traces[j, i] = product.multiply(inverse).sum()
    for i, name in enumerate(free):
        axis, curve = AXES.index(name), equation.matrices[name].curve
        traces[i, i] -= curve_slope(curve.slope, mode.point[axis], mode.room[axis])
    return traces


def _inverse_where_needed(
    lifting: Lifting, F: sparse.csr_array, products: list[sparse.csr_array]
) -> np.ndarray | sparse.csr_array:
    """(F'F)^-1, at least on the patterns of the products."""
    if lifting.size == lifting.n <= SMALL:
        inverse = np.linalg.inv(F.toarray())
        return inverse @ inverse.T
    precision = sparse.csr_array(F.T @ F)
    pattern = sum(map(abs, products), abs(precision))
    lower = sparse.tril(pattern + pattern.T, format="coo")
    entries = precision[lower.row, lower.col], (lower.row, lower.col)
    return lifting.gaussian(sparse.coo_array(entries, precision.shape)).covariances()
