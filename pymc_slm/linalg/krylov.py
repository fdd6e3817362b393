"""Krylov methods: a rough spectral density, and exact extreme eigenvalues of large matrices."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pymc_slm.common import warn

from .cholesky import NotPositiveDefinite
from .filter import Filter

# An eigenvalue with a relatively smaller imaginary part is a real one, split by rounding.
NEARLY_REAL = 1e-6


def _start(n: int, seed: int = 0) -> np.ndarray:
    vector = np.random.default_rng(seed).standard_normal(n)
    return vector / np.linalg.norm(vector)


def _project(
    apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, steps: int, symmetric: bool
) -> tuple[np.ndarray, float]:
    """Arnoldi's (or Lanczos's) small matrix, and the norm of what it leaves out."""
    kept = 2 if symmetric else steps
    basis, H = np.empty((kept, len(start))), np.zeros((steps + 1, steps))
    for j in range(steps):
        basis[j % kept] = start
        v, recent = apply(start), basis[: j + 1]
        overlap = recent @ v
        v -= overlap @ recent
        known = np.arange(max(j + 1 - kept, 0), j + 1)
        H[known, j], H[j + 1, j] = overlap[known % kept], np.linalg.norm(v)
        if H[j + 1, j] <= 1e-8 * abs(H[: j + 1]).max():
            break
        start = v / H[j + 1, j]
    return H[: j + 1, : j + 1], float(H[j + 1, j])


def spectral_density(W: sparse.csr_array, symmetric: bool) -> tuple[np.ndarray, np.ndarray]:
    """Points x and weights w such that tr f(W) is roughly sum w f(x); both may be complex."""
    n = W.shape[0]
    probes, points, weights = min(4, 1 + 20_000 // n), [], []
    for seed in range(probes):
        H = _project(W.dot, _start(n, seed), min(n, 24), symmetric)[0]
        values, vectors = np.linalg.eigh(H) if symmetric else np.linalg.eig(H)
        points.append(values)
        weights.append(vectors[0] * np.linalg.pinv(vectors)[:, 0] * n / probes)
    return np.concatenate(points), np.concatenate(weights)


def symmetric_extreme(filter: Filter, side: int, norm: float) -> float:
    """The largest eigenvalue of `side` times a symmetrisable W, or 0 if none is positive.

    Ritz values lie below it and shifts at which Cholesky succeeds lie above; the two close in.
    """
    assert filter.symmetric is not None
    S, start = side * filter.symmetric, _start(filter.n)
    below = max(float(np.linalg.eigvalsh(_project(S.dot, start, 40, True)[0])[-1]), 0.0)
    margin = 3e-3 * norm
    while True:
        above = below + margin
        try:
            factor = filter.symmetric_pattern.cholesky(side / above)
        except NotPositiveDefinite:
            below, margin = above, 4 * margin
            continue
        H, remainder = _project(factor.solve, start, 25, True)
        values, vectors = np.linalg.eigh(H)
        below = max(below, float(above * (1 - 1 / values[-1])))
        if (above - below) * min(abs(remainder * vectors[-1, -1]) / values[-1], 1) < 1e-14 * norm:
            return below if below > 1e-12 * norm else 0.0
        margin = 0.01 * (above - below)


def nearest_eigenvalues(filter: Filter, shift: float, count: int) -> np.ndarray:
    """The eigenvalues of W nearest to a shift; raises ArpackError if they stay hidden."""
    from scipy.sparse.linalg import LinearOperator, eigs

    inverse = LinearOperator(filter.matrix.shape, filter.at(1 / shift).solve, dtype=float)
    options = {"v0": _start(filter.n), "ncv": 40, "maxiter": 100, "return_eigenvectors": False}
    return shift * (1 - 1 / eigs(inverse, count, **options))


def real_extreme(filter: Filter, side: int, limit: float) -> float:
    """The largest real eigenvalue of `side` times any W, or 0, given that none exceeds `limit`.

    It walks in along the real axis, each time across a disc that holds only complex eigenvalues.
    """
    from scipy.sparse.linalg import ArpackError

    shift, count = limit * (1 + 1e-6), 1
    for _ in range(40):
        try:
            found = side * nearest_eigenvalues(filter, side * shift, count)
        except ArpackError:
            break
        real = found.real[abs(found.imag) <= NEARLY_REAL * limit]
        if len(real):
            return max(float(real.max()), 0.0)
        shift, count = shift - 0.999 * float(abs(found - shift).max()), 10
        if shift <= 0:
            return 0.0
    warn(
        f"An extreme real eigenvalue of the weights could not be isolated. The bound "
        f"{side / shift:.6g} on rho is safe, but the true one may lie further from 0."
    )
    return shift


def largest_modulus(W: sparse.csr_array, norm: float) -> float:
    """The spectral radius of any W, given an upper limit on it."""
    from scipy.sparse.linalg import ArpackError, eigs

    options = {"v0": _start(W.shape[0]), "ncv": 40, "maxiter": 300, "return_eigenvectors": False}
    try:
        return float(abs(eigs(W, 4, **options)).max())
    except ArpackError:
        message = f"The spectral radius could not be isolated; its upper limit {norm:.6g} is used."
        warn(message)
        return norm
