"""Models in the styles of PyMC's and Bambi's examples. Each simulates its own data.

None uses a distribution of ours. Each is given a generator that is seeded by its name.
"""

import zlib
from collections.abc import Callable

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

MODELS: dict[str, Callable[[], pm.Model]] = {}
# These are no latent Gaussian models, and must be refused.
REFUSED = ("horseshoe", "change_point", "mixture_labels")


def example(write):
    def build() -> pm.Model:
        rng = np.random.default_rng(zlib.crc32(write.__name__.encode()))
        with pm.Model() as model:
            write(rng)
        return model

    MODELS[write.__name__] = build
    return write


def grouped(rng, groups=30, rows=300):
    """The group and covariate of each row, and a predictor with varying intercepts and slopes."""
    g, x = np.arange(rows) % groups, rng.normal(size=rows)
    a, b = rng.multivariate_normal([0.5, -0.6], [[0.5, -0.15], [-0.15, 0.25]], groups).T
    return g, x, a[g] + b[g] * x


def lattice(rng, side=10):
    """A dense adjacency matrix, a smooth pattern and a covariate."""
    cells = np.indices((side, side)).reshape(2, -1).T
    W = (np.abs(cells[:, None] - cells).sum(axis=2) == 1).astype(int)
    pattern = 0.5 * np.sin(cells[:, 0] / 2) + 0.4 * np.cos(cells[:, 1] / 3)
    return W, pattern - pattern.mean(), rng.normal(size=side * side)


def curve(rng, n):
    x = np.sort(rng.uniform(0, 10, n))
    return x, np.sin(x) + 0.4 * np.cos(2.3 * x)


# --- Multilevel


@example
def eight_groups(rng):
    se = rng.uniform(9, 18, 8)
    effect = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=8)
    pm.Normal("y", pm.Deterministic("effect", effect), se, observed=rng.normal(8, se))


@example
def intercepts_centred(rng):
    g, x, eta = grouped(rng)
    a = pm.Normal("a", pm.Normal("mu", 0, 10), pm.Exponential("sd", 1), shape=30)
    mean = a[g] + pm.Normal("b", 0, 10) * x
    pm.Normal("y", mean, pm.Exponential("sigma", 1), observed=rng.normal(eta, 0.7))


@example
def slopes_non_centred(rng):
    g, x, eta = grouped(rng)
    sd, mu = pm.HalfNormal("sd", 1, shape=2), pm.Normal("mu", 0, 5, shape=2)
    ab = pm.Deterministic("ab", mu + sd * pm.Normal("z", shape=(30, 2)))
    mean = ab[g, 0] + ab[g, 1] * x
    pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=rng.normal(eta, 0.3))


@example
def correlated_slopes(rng):
    g, x, eta = grouped(rng)
    chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    ab = pm.Deterministic(
        "ab", pm.Normal("mu", 0, 5, shape=2) + (chol @ pm.Normal("z", shape=(2, 30))).T
    )
    mean = ab[g, 0] + ab[g, 1] * x
    pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=rng.normal(eta, 0.7))


@example
def correlated_slopes_centred(rng):
    g, x, eta = grouped(rng)
    chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist(1))
    ab = pm.MvNormal("ab", pm.Normal("mu", 0, 5, shape=2), chol=chol, shape=(30, 2))
    pm.Poisson("y", pt.exp(1 + ab[g, 0] + ab[g, 1] * x), observed=rng.poisson(np.exp(1 + eta)))


@example
def correlation_matrix(rng):
    g, x, eta = grouped(rng)
    chol = pm.HalfNormal("sd", 1, shape=2)[:, None] * pm.LKJCorr("corr", n=2, eta=2)
    ab = pm.Normal("mu", 0, 5, shape=2) + pm.Normal("z", shape=(30, 2)) @ chol.T
    pm.Normal("y", ab[g, 0] + ab[g, 1] * x, pm.HalfNormal("sigma"), observed=rng.normal(eta, 0.7))


@example
def two_way_zero_sum(rng):
    table = rng.normal(0, 0.5, (6, 1)) + rng.normal(0, 0.5, 5) + rng.normal(0, 0.3, (6, 5))
    rows = pm.ZeroSumNormal("rows", pm.HalfNormal("sd_rows"), shape=6)
    columns = pm.ZeroSumNormal("columns", pm.HalfNormal("sd_columns"), shape=5)
    both = pm.ZeroSumNormal("both", pm.HalfNormal("sd_both"), shape=(6, 5), n_zerosum_axes=2)
    p = pm.math.invlogit(pm.Normal("level") + rows[:, None] + columns + both)
    pm.Binomial("y", 400, p, observed=rng.binomial(400, expit(table)))


@example
def shares_of_variance(rng):
    g, h = np.arange(300) % 20, rng.integers(15, size=300)
    y = rng.normal(0, 0.7, 20)[g] + rng.normal(0, 0.5, 15)[h] + rng.normal(0, 0.6, 300)
    sd = pm.HalfNormal("total", 2) * pt.sqrt(pm.Dirichlet("shares", np.ones(3)))
    mean = sd[0] * pm.Normal("a", shape=20)[g] + sd[1] * pm.Normal("b", shape=15)[h]
    pm.Normal("y", pm.Normal("level") + mean, sd[2], observed=y)


@example
def ratings(rng):
    g, x, eta = grouped(rng)
    y = np.digitize(eta + rng.logistic(size=300), [-1, 0.5, 1.5])
    cuts = pm.Normal("cuts", [-1, 0, 1], 2, transform=pm.distributions.transforms.ordered)
    eta = pm.Normal("b") * x + pm.HalfNormal("sd") * pm.Normal("z", shape=30)[g]
    pm.OrderedLogistic("y", eta, cuts, compute_p=False, observed=y)


@example
def extra_zeros(rng):
    g, x, eta = grouped(rng)
    w = rng.normal(size=300)
    y = rng.poisson(np.exp(1 + eta / 2)) * (rng.random(300) < expit(1 + w))
    zero = pm.Normal("zero", 0, 2, shape=2)
    eta = (
        pm.Normal("a", 0, 2)
        + pm.Normal("b") * x
        + pm.HalfNormal("sd") * pm.Normal("z", shape=30)[g]
    )
    pm.ZeroInflatedPoisson("y", pm.math.invlogit(zero[0] + zero[1] * w), pt.exp(eta), observed=y)


@example
def named_dimensions(rng):
    import pymc.dims as pmd

    g, x, eta = grouped(rng)
    pm.modelcontext(None).add_coords({"group": range(30), "row": range(300)})
    group, covariate = pmd.Data("g", g, dims="row"), pmd.Data("x", x, dims="row")
    a = pmd.ZeroSumNormal("a", sigma=pmd.HalfNormal("sd"), core_dims="group")
    mean = pmd.Normal("level", 0, 5) + a.isel(group=group) + pmd.Normal("b", 0, 5) * covariate
    y = pmd.as_xtensor(rng.normal(eta, 0.7), dims=("row",))
    pmd.Normal("y", mean, pmd.HalfNormal("sigma"), observed=y)


# --- Spatial


@example
def bym(rng):
    W, pattern, x = lattice(rng)
    exposure = rng.uniform(20, 80, 100)
    y = rng.poisson(exposure * np.exp(-1 + 0.2 * x + pattern + rng.normal(0, 0.2, 100)))
    variances = np.diag(np.linalg.inv(np.diag(W.sum(axis=1)) - W + 0.01)) - 0.01
    rho, scaling = pm.Beta("rho", 0.5, 0.5), np.exp(np.log(variances).mean())
    mixture = pt.sqrt(1 - rho) * pm.Normal("theta", shape=100) + pt.sqrt(rho / scaling) * pm.ICAR(
        "phi", W=W
    )
    eta = (
        pm.Normal("b0")
        + pm.Normal("b1") * x
        + pm.HalfNormal("sigma") * pm.Deterministic("mixture", mixture)
    )
    pm.Poisson("y", pm.Deterministic("mu", pt.exp(np.log(exposure) + eta)), observed=y)


@example
def icar_binomial(rng):
    W, pattern, x = lattice(rng)
    eta = pm.Normal("a") + pm.Normal("b") * x + pm.HalfNormal("sd") * pm.ICAR("phi", W=W)
    pm.Binomial("y", 50, logit_p=eta, observed=rng.binomial(50, expit(0.3 * x + pattern)))


@example
def proper_car(rng):
    W, pattern, x = lattice(rng)
    phi = pm.CAR("phi", np.zeros(100), W, pm.Beta("alpha", 1, 1), pm.Gamma("tau", 3.3, 1.8))
    y = rng.poisson(8 * np.exp(0.3 * x + pattern))
    pm.Poisson("y", 8 * pt.exp(pm.Normal("a", 0, 0.5) + pm.Normal("b") * x + phi), observed=y)


@example
def lag_with_jacobian(rng):
    links, _, x = lattice(rng, 15)
    W = links / links.sum(axis=1, keepdims=True)
    y = np.linalg.solve(np.eye(225) - 0.5 * W, 1 + x + rng.normal(size=225))
    rho, beta = pm.Uniform("rho", -1, 1), pm.Normal("beta", 0, 5, shape=2)
    pm.Normal("y", rho * (W @ y) + beta[0] + beta[1] * x, pm.HalfNormal("sigma", 2), observed=y)
    pm.Potential("jacobian", pt.sum(pt.log(1 - rho * np.linalg.eigvals(W).real)))


@example
def error_with_determinant(rng):
    links, _, x = lattice(rng, 8)
    W = links / links.sum(axis=1, keepdims=True)
    y = 1 + x + np.linalg.solve(np.eye(64) - 0.6 * W, rng.normal(size=64))
    lam, mean = pm.Uniform("lam", -1, 1), pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * x
    pm.Normal("y", mean + lam * pt.dot(W, y - mean), pm.HalfNormal("sigma", 2), observed=y)
    pm.Potential("jacobian", pt.linalg.slogdet(np.eye(64) - lam * W)[1])


@example
def shared_field(rng):
    W, pattern, _ = lattice(rng)
    field = pm.HalfNormal("sd") * pm.ICAR("phi", W=W)
    level, scale = pm.Normal("level", 0, 3, shape=2), pm.Normal("scale", 1, 1)
    pm.Poisson("cases", pt.exp(level[0] + field), observed=rng.poisson(np.exp(2.5 + pattern)))
    measured = rng.normal(1 - 1.5 * pattern, 0.4)
    pm.Normal("measured", level[1] + scale * field, pm.HalfNormal("sigma"), observed=measured)


# --- Time series


@example
def local_level(rng):
    y = np.cumsum(rng.normal(0, 0.4, 150)) + rng.normal(0, 0.6, 150)
    level = pm.GaussianRandomWalk(
        "level", sigma=pm.HalfNormal("step"), init_dist=pm.Normal.dist(0, 5), shape=150
    )
    pm.Normal("y", level, pm.HalfNormal("sigma"), observed=y)


@example
def rolling_regression(rng):
    x = rng.normal(size=150)
    y = np.cumsum(rng.normal(0, 0.2, 150)) * x + rng.normal(0, 0.4, 150)
    slope = pm.Deterministic(
        "slope",
        pm.Normal("start") + pm.HalfNormal("step", 0.5) * pm.Normal("z", shape=150).cumsum(),
    )
    pm.Normal("y", pm.Normal("a") + slope * x, pm.HalfNormal("sigma"), observed=y)


@example
def stochastic_volatility(rng):
    y = np.exp(np.cumsum(rng.normal(0, 0.15, 300)) - 1) * rng.standard_t(8, 300)
    walk = pm.GaussianRandomWalk(
        "h", sigma=pm.Exponential("step", 10), init_dist=pm.Normal.dist(0, 2), shape=300
    )
    pm.StudentT("y", nu=pm.Gamma("nu", 2, 0.1), sigma=pt.exp(walk), observed=y)


def _autoregression(rng, n, *rho):
    y = np.zeros(n + len(rho))
    for t in range(len(rho), len(y)):
        y[t] = np.dot(rho[::-1], y[t - len(rho) : t]) + rng.normal(0, 0.5)
    return y[len(rho) :]


@example
def observed_ar2(rng):
    y, start = 1 + _autoregression(rng, 200, 0.5, 0.3), pm.Normal.dist(0, 5)
    rho = pm.Normal("rho", shape=3)
    pm.AR("y", rho, pm.HalfNormal("sigma"), constant=True, init_dist=start, observed=y)


@example
def latent_ar1(rng):
    y, start = rng.poisson(np.exp(2 + _autoregression(rng, 150, 0.7))), pm.Normal.dist(0, 1)
    x = pm.AR(
        "x", pm.Normal("rho", 0, 0.5, shape=1), pm.HalfNormal("sigma"), init_dist=start, shape=150
    )
    pm.Poisson("y", pt.exp(pm.Normal("a", 2, 0.5) + x), observed=y)


@example
def trend_and_season(rng):
    t = np.arange(240) / 12
    waves = np.column_stack([f(2 * np.pi * k * t) for k in (1, 2, 3) for f in (np.sin, np.cos)])
    y = rng.negative_binomial(12, 12 / (12 + np.exp(2 + 0.05 * t + 0.4 * waves[:, 0])))
    eta = (
        pm.Normal("a", 0, 3)
        + pm.Normal("trend", 0, 0.2) * t
        + waves @ pm.Normal("season", 0, 0.5, shape=6)
    )
    pm.NegativeBinomial("y", pt.exp(eta), pm.Gamma("alpha", 2, 0.1), observed=y)


# --- Gaussian processes


def _kernel(kind=pm.gp.cov.Matern52):
    return pm.HalfNormal("eta", 2) ** 2 * kind(1, ls=pm.InverseGamma("ell", 5, 6))


@example
def gp_marginal(rng):
    x, f = curve(rng, 100)
    gp = pm.gp.Marginal(cov_func=_kernel())
    gp.marginal_likelihood("y", X=x[:, None], y=rng.normal(f, 0.3), sigma=pm.HalfNormal("sigma"))


@example
def gp_latent(rng):
    x, f = curve(rng, 80)
    latent = pm.gp.Latent(cov_func=_kernel()).prior("f", X=x[:, None])
    pm.Poisson("y", pt.exp(1 + latent), observed=rng.poisson(np.exp(1 + f)))


@example
def gp_classification(rng):
    x, f = curve(rng, 80)
    latent = pm.gp.Latent(cov_func=_kernel(pm.gp.cov.ExpQuad)).prior("f", X=x[:, None])
    pm.Bernoulli("y", pm.math.invlogit(latent), observed=rng.binomial(1, expit(2 * f)))


@example
def hsgp(rng):
    x, f = curve(rng, 300)
    latent = pm.gp.HSGP(m=[60], c=1.5, cov_func=_kernel()).prior("f", X=x[:, None])
    pm.Normal("y", latent, pm.HalfNormal("sigma"), observed=rng.normal(f, 0.5))


@example
def hsgp_centred(rng):
    x, f = curve(rng, 300)
    gp = pm.gp.HSGP(m=[25], c=1.5, parametrization="centered", cov_func=_kernel())
    latent = gp.prior("f", X=x[:, None])
    pm.Poisson("y", pt.exp(2 + latent), observed=rng.poisson(np.exp(2 + f)))


@example
def hsgp_surface(rng):
    xy = rng.uniform(0, 6, (300, 2))
    kernel = pm.HalfNormal("eta") ** 2 * pm.gp.cov.Matern32(2, ls=pm.InverseGamma("ell", 5, 8))
    f = pm.gp.HSGP(m=[12, 12], c=1.8, cov_func=kernel).prior("f", X=xy)
    y = rng.poisson(np.exp(0.5 + np.sin(xy[:, 0]) * np.cos(xy[:, 1] / 2)))
    pm.Poisson("y", pt.exp(pm.Normal("a") + f), observed=y)


# --- Bambi


def _bambi(family: str, formula: str, response: Callable) -> None:
    def build() -> pm.Model:
        import bambi

        rng = np.random.default_rng(zlib.crc32(family.encode()))
        g, x, eta = grouped(rng)
        table = pd.DataFrame({"x": x, "g": g.astype(str), "h": rng.choice([*"abcdefgh"], 300)})
        model = bambi.Model(formula, table.assign(y=response(rng, eta), n=12), family=family)
        model.build()
        return model.backend.model

    MODELS[f"bambi_{family}"] = build


_bambi("gaussian", "y ~ x + h + (x | g)", lambda rng, eta: rng.normal(eta, 0.7))
_bambi("t", "y ~ x + (1 | g)", lambda rng, eta: eta + rng.standard_t(4, 300))
_bambi("bernoulli", "y ~ x + (1 | g)", lambda rng, eta: rng.binomial(1, expit(eta)))
_bambi("binomial", "p(y, n) ~ x + (x | g) + (1 | h)", lambda rng, eta: rng.binomial(12, expit(eta)))
_bambi("poisson", "y ~ x + I(x**2) + (1 | g)", lambda rng, eta: rng.poisson(np.exp(eta)))
_bambi(
    "negativebinomial", "y ~ x + (1 | g)", lambda rng, eta: rng.negative_binomial(4, expit(-eta))
)
_bambi("beta", "y ~ x + (1 | g)", lambda rng, eta: rng.beta(9 * expit(eta), 9 * expit(-eta)))


# --- Not latent Gaussian


@example
def horseshoe(rng):
    X = rng.normal(size=(100, 40))
    scales = pm.HalfCauchy("tau", 0.1) * pm.HalfCauchy("local", 1, shape=40)
    mean = X @ (scales * pm.Normal("z", shape=40))
    pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=rng.normal(X[:, 0]))


@example
def change_point(rng):
    rates = pm.Exponential("rates", 1, shape=2)
    rate = pt.switch(np.arange(80) < pm.DiscreteUniform("change", 0, 80), rates[0], rates[1])
    pm.Poisson("y", rate, observed=rng.poisson(np.repeat([3, 1], 40)))


@example
def mixture_labels(rng):
    labels = pm.Categorical("labels", pm.Dirichlet("w", np.ones(2)), shape=60)
    pm.Normal(
        "y", pm.Normal("mu", 0, 5, shape=2)[labels], observed=rng.normal(np.repeat([-2, 2], 30))
    )
