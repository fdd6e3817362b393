"""Brute-force quadrature of Gaussian spatial regressions, with dense matrices throughout."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp

PRIOR_SD = 10.0


def gauss_legendre(lower, upper, count):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return lower + (upper - lower) * (nodes + 1) / 2, np.log(weights * (upper - lower) / 2)


def posterior(y, X, W, kind, limit, case_weights, count=90):
    """Log marginal likelihood and {row: (weights, means, sds)}, each a mixture over the grid.

    Coefficients are Normal(0, PRIOR_SD), sigma is HalfNormal(2), and rho and lam are uniform on
    +-limit. X starts with the intercept.
    """
    n, p = X.shape
    Z = np.hstack([X, W @ X[:, 1:]]) if kind in ("sdm", "sdem", "slx", "gns") else X
    spatial, none = gauss_legendre(-limit, limit, count), (np.zeros(1), np.log([2 * limit]))
    rhos = spatial if kind in ("slm", "sdm", "sac", "gns") else none
    lams = spatial if kind in ("sem", "sdem", "sac", "gns") else none
    log_sigma, log_width = gauss_legendre(-2.5, 2.0, 120)
    sigma, eye, root = np.exp(log_sigma), np.eye(n), np.sqrt(case_weights)[:, None]
    log_prior = (
        log_width + log_sigma + stats.halfnorm.logpdf(sigma, scale=2) - 2 * np.log(2 * limit)
    )
    filters = [root * (eye - lam * W) for lam in lams[0]]
    logdets = [np.linalg.slogdet(B)[1] for B in filters]
    log_weights, means, sds = [], [], []
    for rho, log_rho in zip(*rhos, strict=True):
        A = eye - rho * W
        inverse, logdet = np.linalg.inv(A), np.linalg.slogdet(A)[1]
        pair = [inverse, inverse @ W][: 1 + (Z is not X)]
        unit = np.eye(Z.shape[1])
        picks = [unit[1:p], unit[p:]]
        direct = sum(np.trace(S) / n * pick for S, pick in zip(pair, picks, strict=False))
        total = sum(S.sum() / n * pick for S, pick in zip(pair, picks, strict=False))
        rows = np.vstack([unit, direct, total - direct, total])
        for lam, log_lam, B, logdet_B in zip(*lams, filters, logdets, strict=True):
            U, d, Vt = np.linalg.svd(B @ Z, full_matrices=False)
            response = B @ (A @ y)
            along, noise = U.T @ response, sigma[:, None] ** 2
            spread = noise + (PRIOR_SD * d) ** 2
            rest = ((response - U @ along) ** 2).sum() / sigma**2 + (n - len(d)) * 2 * log_sigma
            fit = (along**2 / spread + np.log(spread)).sum(axis=1) + rest + n * np.log(2 * np.pi)
            log_weights.append(log_prior + log_rho + log_lam + logdet + logdet_B - fit / 2)
            turned = rows @ Vt.T
            own = np.column_stack([sigma, 0 * sigma + rho, 0 * sigma + lam])
            means.append(np.hstack([PRIOR_SD**2 * d * along / spread @ turned.T, own]))
            sds.append(np.hstack([np.sqrt(PRIOR_SD**2 * noise / spread @ turned.T**2), 0 * own]))
    log_weights, means, sds = np.concatenate(log_weights), np.vstack(means), np.vstack(sds)
    terms = [f"x{j}" for j in range(1, p)]
    names = [f"beta[{t}]" for t in ["Intercept", *terms]]
    names += [f"gamma[{t}]" for t in terms] * (Z is not X)
    names += [f"{impact}[{t}]" for impact in ("direct", "indirect", "total") for t in terms]
    weights = np.exp(log_weights - logsumexp(log_weights))
    columns = zip([*names, "sigma", "rho", "lam"], means.T, sds.T, strict=True)
    return logsumexp(log_weights), {name: (weights, mean, sd) for name, mean, sd in columns}
