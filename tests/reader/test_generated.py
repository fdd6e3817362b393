"""Whatever is read has PyMC's own density, over models that are put together at random."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import sparse

import pymc_slm as slm
from pymc_slm.inference.lgm import Point
from pymc_slm.inference.reader import read_model
from tests.graphs import PYTHON, contiguity

N = 40
RNG = np.random.default_rng(0)
LINKS = contiguity(N).toarray().astype(int)
W = slm.Weights(LINKS)
X, GROUP = RNG.normal(size=N), np.arange(N) % 8
PLACES, START = np.sort(RNG.uniform(0, 10, N))[:, None], pm.Normal.dist(0.3, 2)
REAL, COUNTS = RNG.normal(size=N), RNG.poisson(2, N)


def kernel(s):
    return s**2 * pm.gp.cov.Matern32(1, ls=pm.LogNormal("ell")) + pm.gp.cov.WhiteNoise(0.1)


def slopes(ab):
    return ab[GROUP, 0] + ab[GROUP, 1] * X


def root(n=2):
    return pm.LKJCholeskyCov("packed", n=n, eta=1.7, sd_dist=pm.Gamma.dist(2, 3))[0]


def correlated(s):
    chol = s * pm.LKJCorr("corr", n=3, eta=2.5)
    return slopes(pm.Normal("z", shape=(8, 3)) @ chol.T)


def walks(s):
    start = pm.MvNormal.dist(np.zeros(2), np.eye(2))
    own = pm.MvGaussianRandomWalk("w", mu=[0.1, 0], chol=root(), init_dist=start, shape=(8, 2))
    return s * slopes(own)


def basis(s, form):
    kernel = s**2 * pm.gp.cov.Matern32(1, ls=pm.LogNormal("ell"))
    return pm.gp.HSGP(m=[45], c=1.5, cov_func=kernel, parametrization=form).prior("f", X=PLACES)


def lagged_mean(s):
    filter = np.eye(N) - pm.Uniform("rho", -1, 1) * W.sparse.toarray()
    return pt.linalg.solve(filter, s * pm.Normal("z", shape=N))


def proper_car(s, links):
    return pm.CAR("c", pm.Normal("m") * X, links, pm.Uniform("alpha", -1, 1), s)


EFFECTS = {
    "icar": lambda s: s * pm.ICAR("phi", W=LINKS, zero_sum_stdev=0.1),
    "icar with an sd": lambda s: pm.ICAR("phi", W=LINKS, sigma=s, zero_sum_stdev=0.1),
    "car": lambda s: proper_car(s, LINKS),
    "sparse car": lambda s: proper_car(s, sparse.csr_matrix(LINKS, dtype=float)),
    "walk": lambda s: pm.GaussianRandomWalk("w", pm.Normal("drift"), s, init_dist=START, shape=N),
    "walks": lambda s: pm.GaussianRandomWalk(
        "w", 0.1, s * np.array([1, 2]), init_dist=START, shape=(2, N // 2)
    ).flatten(),
    "vector walk": walks,
    "ar": lambda s: pm.AR("x", pm.Normal("r", shape=3), s, constant=True, init_dist=START, shape=N),
    "ars": lambda s: pm.AR(
        "x", pm.Uniform("r", -1, 1, shape=(2, 1)), s, init_dist=START, shape=(2, N // 2)
    ).flatten(),
    "zero sums": lambda s: pm.ZeroSumNormal("u", s, n_zerosum_axes=2, shape=(2, 4, 5)).flatten(),
    "three zero sums": lambda s: pm.ZeroSumNormal(
        "u", s, n_zerosum_axes=3, shape=(2, 4, 5)
    ).flatten(),
    "lkj": lambda s: s * slopes((root(3) @ pm.Normal("z", shape=(3, 8))).T),
    "centred lkj": lambda s: slopes(pm.MvNormal("ab", [s, 0], chol=root(), shape=(8, 2))),
    "correlations": correlated,
    "shares": lambda s: pm.Normal("z", 0, s * pm.Dirichlet("w", [1, 2, 3, 0.5])[GROUP % 4]),
    "gp": lambda s: pm.gp.Latent(cov_func=kernel(s)).prior("f", X=PLACES),
    "centred gp": lambda s: pm.gp.Latent(cov_func=kernel(s)).prior(
        "f", PLACES, reparameterize=False
    ),
    "hsgp": lambda s: basis(s, "noncentered"),
    "centred hsgp": lambda s: basis(s, "centered"),
    "precision": lambda s: pm.MvNormal(
        "u", 0 * X, tau=s * np.eye(N) + np.diag(LINKS.sum(0)) - LINKS
    ),
    "solve": lagged_mean,
}
SCALES = {
    "half normal": lambda: pm.HalfNormal("s"),
    "log normal": lambda: pt.exp(pm.Normal("s")),
    "precision": lambda: pm.Gamma("s", 2, 1) ** -0.5,
}
WRAPPERS = {
    "plain": lambda u: u,
    "reversed": lambda u: u[::-1] - 0.5 * u[0],
    "lagged": lambda u: u + 0.3 * W.lag(u),
    "masked": lambda u: pt.switch((X > 0) & ~(X > 1), u, 0.2 * u),
}


def with_jacobian(eta):
    rho = pm.Uniform("lag", -1, 1)
    pm.Normal("y", eta + rho * W.lag(REAL), 0.7, observed=REAL)
    pm.Potential("jacobian", pt.log(1 - rho * np.linspace(-0.5, 1, N)).sum() + W.logdet(rho))


def marginal_process(eta):
    covariance = pm.gp.cov.Exponential(1, ls=pm.LogNormal("range"))(PLACES) + 0.2 * np.eye(N)
    pm.MvNormal("y", eta, covariance, observed=REAL)


def two_responses(eta):
    pm.Poisson("y", pt.exp(eta), observed=COUNTS)
    pm.Normal("other", pm.Normal("scale", 1, 1) * eta, 0.5, observed=REAL)


RESPONSES = {
    "normal": lambda eta: pm.Normal("y", eta, pm.HalfNormal("noise"), observed=REAL),
    "poisson": lambda eta: pm.Poisson("y", pt.exp(eta), observed=COUNTS),
    "jacobian": with_jacobian,
    "process": marginal_process,
    "two": two_responses,
    "series": lambda eta: (
        pm.Poisson("y", pt.exp(eta), observed=COUNTS),
        pm.AR("series", pm.Normal("own", shape=2), 0.8, init_dist=START, observed=REAL),
    ),
}


def log_jacobian(hyper, theta):
    """Of the elements for which PyMC states its density, in the axes that were read."""
    size, steps = len(hyper.lower), 1e-6 * np.eye(theta.size)[hyper.span]
    slopes = (
        hyper.value.value(Point(theta + steps)) - hyper.value.value(Point(theta - steps))
    ) / 2e-6
    if len(hyper.shape) == 2 and hyper.names:  # the free part of a correlation's Cholesky factor
        slopes = slopes.reshape(size, *hyper.shape)[:, *np.tril_indices(hyper.shape[0], -1)]
    return np.linalg.slogdet(slopes[:, :size])[1]


def gaps_from_pymc(model, latent):
    outputs = [model.logp(jacobian=False), *model.replace_rvs_by_values(model.free_RVs)]
    function = pytensor.function(model.value_vars, outputs, mode=PYTHON)
    rng, gaps = np.random.default_rng(1), []
    for _ in range(3):
        free = [0.3 * rng.normal(size=shape) for shape in value_shapes(model, latent)]
        expected, *values = function(*free)
        named = {rv.name: np.ravel(v) for rv, v in zip(model.free_RVs, values, strict=True)}
        theta = latent.theta_of(named.__getitem__, 1)
        found = latent.log_joint(Point(theta), lambda b, named=named: named[b.name][None])[0]
        gaps.append(found - sum(log_jacobian(hyper, theta) for hyper in latent.hypers) - expected)
    return np.array(gaps)


def value_shapes(model, latent):
    shapes = {h.name: h.shape for h in latent.hypers} | {
        k: v.shape for k, v in latent.affine.items()
    }
    for rv in model.free_RVs:
        transform, value = model.rvs_to_transforms[rv], pt.ones(shapes[rv.name]) / 2
        free = value if transform is None else transform.forward(value, *rv.owner.inputs)
        yield tuple(pytensor.function([], free.shape, mode=PYTHON)())


def generated(effect, scale, wrapper, response):
    with pm.Model() as model:
        eta = pm.Normal("level") + WRAPPERS[wrapper](EFFECTS[effect](SCALES[scale]()))
        RESPONSES[response](eta)
    return model


def has_no_oracle(effect):
    """PyMC 6.0 inverts the LKJ constant, and leaves a Jacobian out of LKJCorr."""
    if effect not in ("lkj", "centred lkj", "vector walk", "correlations"):
        return False
    uniform = pm.logp(pm.LKJCorr.dist(n=2, eta=1), np.eye(2))
    return not np.isclose(uniform.eval(mode="FAST_COMPILE"), np.log(1 / 2))


@pytest.mark.parametrize("effect", EFFECTS)
def test_each_rule_gives_pymcs_density_with_its_constant(effect):
    if has_no_oracle(effect):
        pytest.skip("this version of PyMC has a wrong LKJ density")
    model = generated(effect, "half normal", "plain", "normal")
    # pm.CAR leaves out the determinant of the degrees, and the powers of 2 pi.
    dropped = (np.log(LINKS.sum(0) / 2 / np.pi).sum() / 2) * (effect in ("car", "sparse car"))
    assert gaps_from_pymc(model, read_model(model)) == pytest.approx(dropped, abs=1e-4)
