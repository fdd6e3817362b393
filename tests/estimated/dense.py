"""Small data under estimated weights, and their posteriors by dense quadrature."""

import numpy as np
import pandas as pd

import pymc_slm as slm


def places(n, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(size=(n, 2)), columns=["east", "north"])
    return table.assign(x=rng.normal(size=n), z=rng.uniform(size=n), d=1.0 * (rng.random(n) < 0.4))


def blend_of(table, count=2):
    points = table[["east", "north"]]
    matrices = {"near": slm.Weights.knn(points, 3), "like": slm.Weights.knn(table[["z"]], 3)}
    matrices["band"] = slm.Weights.knn(table[["north"]], 5)
    return slm.Blend(dict([*matrices.items()][:count]))


def decay_of(table, k=8, **options):
    return slm.Decay(table[["east", "north"]], k, **options)


def matrix_of(W, table, setting):
    """From the definitions, with none of the package's algebra."""
    if isinstance(W, slm.Blend):
        pairs = zip(setting, W.matrices.values(), strict=True)
        return sum(share * own.sparse.toarray() for share, own in pairs)
    points = table[["east", "north"]].to_numpy()
    distance = np.linalg.norm(points[:, None] - points, axis=2) + np.eye(len(points))
    fall = np.log(distance) if W.scheme.function == "power" else distance
    weights = np.exp(-setting * fall) * (W.sparse.toarray() > 0)
    return weights / weights.sum(axis=1, keepdims=True)


def simulated(table, matrix, rng, rho=0.6, gamma=0.0, lam=0.0, sigma=0.5):
    one, x = np.eye(len(table)), table["x"].to_numpy()
    noise = np.linalg.solve(one - lam * matrix, sigma * rng.standard_normal(len(table)))
    return np.linalg.solve(one - rho * matrix, 0.3 + x + gamma * matrix @ x + noise)


def midpoints(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def moments(log_weights, means, variances):
    """The mean and the sd of each column, over the points of a rule."""
    weights = np.exp(log_weights - np.max(log_weights))
    mean = weights @ means / weights.sum()
    return mean, np.sqrt(weights @ (variances + (means - mean) ** 2) / weights.sum())


def regression(y, Z, log_jacobian):
    """Under flat priors of the coefficients and of sigma: log evidence, mean and covariance."""
    gram = Z.T @ Z
    mean = np.linalg.solve(gram, Z.T @ y)
    squares, df = ((y - Z @ mean) ** 2).sum(), len(y) - Z.shape[1] - 1
    height = log_jacobian - np.linalg.slogdet(gram)[1] / 2 - df / 2 * np.log(squares)
    return height, mean, np.linalg.inv(gram) * squares / (df - 2)


def quadrature(table, W, kind, count=40):
    """For y ~ x, with a decay or a blend of two. A table of means and sds."""
    is_blend, one, x = isinstance(W, slm.Blend), np.eye(len(table)), table["x"].to_numpy()
    has_lag, durbin, rows = kind in ("slm", "sdm"), kind in ("sdm", "sdem", "slx"), []
    nodes, masses = np.polynomial.legendre.leggauss(count)
    for setting, mass in zip((nodes + 1) / 2 * W.scheme.upper, masses, strict=True):
        M = matrix_of(W, table, [setting, 1 - setting] if is_blend else setting)
        values, X = (
            np.linalg.eigvals(M),
            np.column_stack([np.ones(len(x)), x, M @ x])[:, : 2 + durbin],
        )
        for rho in [0.0] if kind == "slx" else midpoints(-1, 1, 6 * count):
            A, roots = one - rho * M, 1 - rho * values
            height, mean, covariance = regression(
                A @ table["y"], X if has_lag else A @ X, np.log(abs(roots)).sum()
            )
            roots, total = (roots, 1 / (1 - rho)) if has_lag else (1 + 0 * roots, 1.0)
            direct = [0, (1 / roots).mean().real, (values / roots).mean().real]
            L = np.array([[0, 1, 0], direct, [0, total, total]])[:, : 2 + durbin]
            own = [setting, rho, *L @ mean], [0, 0, *np.diag(L @ covariance @ L.T)]
            rows.append((height + np.log(mass), *own))
    first = f"share[{W.scheme.labels[0]}]" if is_blend else "decay"
    names = [first, "rho" if has_lag else "lam", "beta[x]", "direct[x]", "total[x]"]
    found = moments(*map(np.array, zip(*rows, strict=True)))
    return pd.DataFrame(np.transpose(found), names, ["mean", "sd"]).query("sd > 0")


def gaps(result, exact):
    """In sds, of the means and the sds."""
    found = slm.summary(result).loc[exact.index, ["mean", "sd"]]
    return (found - exact).abs().div(exact["sd"], axis=0)
