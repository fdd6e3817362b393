"""One model, however it is spelled, is read as the same model; others are refused."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse as ps
import pytensor.tensor as pt
import pytest
from scipy import sparse

import pymc_slm as slm
from pymc_slm.inference.lgm import Point
from pymc_slm.inference.reader import plain_model, read_model
from tests.graphs import AS_WRITTEN, contiguity

N = 24
rng = np.random.default_rng(0)
W = slm.Weights(contiguity(N))
X = np.column_stack([np.ones(N), rng.normal(size=(N, 2))])
GROUP = np.arange(N) % 4
DUMMIES = np.eye(4)[GROUP]
EXPOSURE = rng.uniform(1, 3, N)
COUNTS = rng.poisson(EXPOSURE * np.exp(X @ [0.5, 0.4, -0.3] + 0.5 * rng.normal(size=N)))
BINARY, REAL = (COUNTS > 3).astype(int), np.log(COUNTS + 0.7)
ORDER = rng.permutation(N)


def beta():
    return pm.Normal("beta", 0, 2, shape=3)


def field(mu, **keywords):
    return slm.SpatialLag("x", mu=mu, rho=pm.Uniform("rho", -1, 1), W=W, **keywords)


def poisson(x):
    pm.Poisson("y", EXPOSURE * pt.exp(x), observed=COUNTS)


def scalars():
    return [pm.Normal(f"b{j}", 0, 2) for j in range(3)]


def with_dims():
    pm.modelcontext(None).add_coord("term", ["a", "b", "c"])
    return X @ pm.Normal("beta", 0, 2, dims="term")


def non_centred(sigma):
    return sigma * slm.SpatialLag("x", mu=X @ beta() / sigma, rho=rho(), sigma=1, W=W)


def rho():
    return pm.Uniform("rho", -1, 1)


MEANS = {
    "matmul": lambda: X @ beta(),
    "dot": lambda: pm.math.dot(X, beta()),
    "transposed": lambda: beta() @ X.T,
    "sum": lambda: (X * beta()).sum(axis=1),
    "mean": lambda: 3 * (X * beta()).mean(axis=-1),
    "indexed": lambda: (lambda b: b[0] + b[1] * X[:, 1] + X[:, 2] * b[2])(beta()),
    "sliced": lambda: (lambda b: b[0] + X[:, 1:] @ b[1:])(beta()),
    "scalars": lambda: sum(b * x for b, x in zip(scalars(), X.T, strict=True)),
    "stacked": lambda: X @ pt.stack(scalars()),
    "joined": lambda: (
        X @ pt.concatenate([pm.Normal("a", 0, 2)[None], pm.Normal("b", 0, 2, size=2)])
    ),
    "data": lambda: pm.Data("X", X) @ beta(),
    "dims": with_dims,
    "scaled": lambda: X @ (2 * pm.Normal("beta", shape=3)),
    "shifted": lambda: X @ (pm.Normal("beta", 5, 2, shape=3) - 5),
    "precision": lambda: X @ pm.Normal("beta", tau=0.25, shape=3),
    "covariance": lambda: X @ pm.MvNormal("beta", np.zeros(3), 4 * np.eye(3)),
    "inverse": lambda: X @ pm.MvNormal("beta", np.zeros(3), tau=np.eye(3) / 4),
    "cholesky": lambda: X @ pm.MvNormal("beta", np.zeros(3), chol=2 * np.eye(3)),
    "column": lambda: (X @ pm.Normal("beta", 0, 2, shape=(3, 1))).ravel(),
    "einsum": lambda: pt.einsum("ij,j->i", X, beta()),
    "tensordot": lambda: pt.tensordot(X, beta(), axes=1),
    "negated": lambda: -(-X @ beta()),
    "reversed": lambda: X[:, ::-1] @ beta()[::-1],
    "set": lambda: pt.zeros(N)[ORDER].set(X[ORDER] @ beta()),
    "inc": lambda: pt.zeros(N)[np.tile(ORDER, 2)].inc(pt.tile(X[ORDER] @ beta(), 2) / 2),
    "switch": lambda: (lambda m: pt.switch(GROUP > 1, m, m))(X @ beta()),
    "sparse": lambda: ps.structured_dot(sparse.csr_matrix(X), beta()[:, None])[:, 0],
    "named": lambda: pm.Deterministic("mu", X @ beta()),
}
SIGMA = lambda: pm.HalfNormal("sigma")  # noqa: E731
SAME = {name: (lambda mu=mu: poisson(field(mu(), sigma=SIGMA()))) for name, mu in MEANS.items()}
RATES = {
    "offset": lambda x: pt.exp(x + np.log(EXPOSURE)),
    "divided": lambda x: pt.exp(x) / (1 / EXPOSURE),
    "halves": lambda x: pt.exp(x / 2) * EXPOSURE * pt.exp(0.5 * x),
    "reciprocal": lambda x: EXPOSURE / pt.exp(-x),
    "gathered": lambda x: pt.exp(x[ORDER])[np.argsort(ORDER)] * EXPOSURE,
    "rate": lambda x: pm.Deterministic("rate", pt.exp(x)) * pm.Data("E", EXPOSURE),
}
SAME |= {
    name: lambda rate=rate: pm.Poisson("y", rate(field(X @ beta(), sigma=SIGMA())), observed=COUNTS)
    for name, rate in RATES.items()
}
SAME |= {
    "tau": lambda: poisson(field(X @ beta(), tau=SIGMA() ** -2)),
    "non_centred": lambda: poisson(non_centred(SIGMA())),
    "unit_rho": lambda: poisson(
        slm.SpatialLag("x", mu=X @ beta(), rho=2 * pm.Beta("r", 1, 1) - 1, sigma=SIGMA(), W=W)
    ),
    "sac": lambda: poisson(slm.SAC("x", mu=X @ beta(), rho=rho(), lam=0, sigma=SIGMA(), W=W)),
    "two_responses": lambda: (
        lambda x: [
            pm.Poisson(f"y{k}", (EXPOSURE * pt.exp(x))[part], observed=COUNTS[part])
            for k, part in enumerate([GROUP == 0, GROUP > 0])
        ]
    )(field(X @ beta(), sigma=SIGMA())),
}


def lag():
    return field(X @ beta(), sigma=SIGMA())


def bernoulli(link):
    return lambda: pm.Bernoulli("y", link(lag()), observed=BINARY)


def with_prior(make):
    return lambda: poisson(field(X @ beta(), sigma=make()))


def with_potential():
    sigma = SIGMA()
    pm.Potential("penalty", -(sigma**2))
    poisson(field(0.0, sigma=sigma))


def gamma_by_moments():
    pm.Gamma("y", mu=pt.exp(lag()), sigma=pm.HalfNormal("s"), observed=EXPOSURE)


def gamma_by_shape():
    alpha = pm.Gamma("alpha", 3, 1)
    pm.Gamma("y", alpha=alpha, beta=alpha / pt.exp(lag()), observed=EXPOSURE)


def missing(values):
    return np.where(GROUP == 0, np.nan, values)


# name -> (model, the class of its first likelihood or None if all is Gaussian)
OTHERS = {
    "logit_p": (lambda: pm.Bernoulli("y", logit_p=lag(), observed=BINARY), "Binomial"),
    "logistic": (bernoulli(lambda x: 1 / (1 + pt.exp(-x))), "Binomial"),
    "odds": (bernoulli(lambda x: pt.exp(x) / (1 + pt.exp(x))), "Binomial"),
    "invprobit": (bernoulli(pm.math.invprobit), "Binomial"),
    "erf": (bernoulli(lambda x: (1 + pt.erf(x / np.sqrt(2))) / 2), "Binomial"),
    "cloglog": (bernoulli(lambda x: 1 - pt.exp(-EXPOSURE * pt.exp(x) / 9)), "Binomial"),
    "guessing": (bernoulli(lambda x: 0.1 + 0.9 * pt.sigmoid(x)), "Automatic"),
    "clipped": (bernoulli(lambda x: pt.clip(pt.sigmoid(x), 0.2, 0.8)), "Automatic"),
    "probit": (lambda: slm.Probit("y", lag(), n=COUNTS + 1, observed=COUNTS), "Binomial"),
    "negative_binomial": (
        lambda: pm.NegativeBinomial(
            "y", mu=pt.exp(lag()), alpha=pm.Gamma("a", 2, 1), observed=COUNTS
        ),
        "NegativeBinomial",
    ),
    "success_chance": (
        lambda: (
            lambda a: pm.NegativeBinomial("y", n=a, p=a / (a + pt.exp(lag())), observed=COUNTS)
        )(pm.Gamma("a", 2, 1)),
        "NegativeBinomial",
    ),
    "student": (
        lambda: pm.StudentT("y", nu=pm.Gamma("nu", 2, 0.1), mu=lag(), sigma=0.4, observed=REAL),
        "StudentT",
    ),
    "gamma_shape": (gamma_by_shape, "Gamma"),
    "gamma_moments": (gamma_by_moments, "Automatic"),
    "inflated": (
        lambda: pm.ZeroInflatedPoisson("y", pm.Beta("psi", 4, 2), pt.exp(lag()), observed=COUNTS),
        "ZeroInflated",
    ),
    "zero_truncated": (
        lambda: pm.Truncated("y", pm.Poisson.dist(pt.exp(lag())), lower=1, observed=COUNTS + 1),
        "Automatic",
    ),
    "negative_factor": (
        lambda: pm.Poisson("y", (pm.Uniform("a", -2, -1) * pt.exp(lag())) ** 2, observed=COUNTS),
        "Poisson",
    ),
    "lognormal": (lambda: pm.LogNormal("y", lag(), 0.5, observed=EXPOSURE), "LogNormal"),
    "volatility": (lambda: pm.Normal("y", 0, pt.exp(lag()), observed=REAL), "Automatic"),
    "known_errors": (lambda: pm.Normal("y", lag(), EXPOSURE, observed=REAL), None),
    "group_errors": (
        lambda: pm.Normal("y", lag(), pm.HalfNormal("s", shape=4)[GROUP], observed=REAL),
        None,
    ),
    "weighted": (
        lambda: pm.Normal("y", lag(), tau=pm.Gamma("t", 2, 1) * EXPOSURE, observed=REAL),
        None,
    ),
    "log_sigma": (with_prior(lambda: pt.exp(pm.Normal("log_sigma"))), "Poisson"),
    "half_cauchy": (with_prior(lambda: pm.HalfCauchy("sigma", 1)), "Poisson"),
    "logit_normal": (with_prior(lambda: pm.LogitNormal("sigma", 0, 1)), "Poisson"),
    "truncated": (
        with_prior(lambda: pm.Truncated("sigma", pm.Gamma.dist(2, 1), upper=3)),
        "Poisson",
    ),
    "variance": (with_prior(lambda: pt.sqrt(pm.InverseGamma("v", 3, 2))), "Poisson"),
    "nested": (with_prior(lambda: pm.HalfStudentT("s", 3, pm.LogNormal("scale"))), "Poisson"),
    "potential": (with_potential, "Poisson"),
    "hierarchy": (
        lambda: poisson(
            lag() + pm.Normal("u", pm.Normal("m"), pm.Exponential("s", 2), shape=4)[GROUP]
        ),
        "Poisson",
    ),
    "loading": (lambda: poisson(pm.Normal("a") + pm.Normal("k") * field(0.0, sigma=1)), "Poisson"),
    "zero_sum": (
        lambda: poisson(lag() + DUMMIES @ pm.ZeroSumNormal("u", SIGMA2(), shape=4)),
        "Poisson",
    ),
    "walk": (lambda: poisson(lag() + pm.Normal("u", shape=4).cumsum()[GROUP]), "Poisson"),
    "flat": (lambda: field(X @ pm.Flat("beta", shape=3), sigma=SIGMA(), observed=REAL), None),
    "t_prior": (lambda: field(X @ pm.StudentT("b", 4, shape=3), sigma=1, observed=REAL), None),
    "missing": (lambda: field(X @ beta(), sigma=SIGMA(), observed=missing(REAL)), None),
    "bym2": (
        lambda: poisson(slm.BYM2("u", sigma=slm.PCSigma("s"), phi=slm.PCMixing("phi", W), W=W)),
        "Poisson",
    ),
    "matern": (
        lambda: poisson(slm.Matern2D("u", range=pm.Gamma("r", 4, 1), nrow=4, ncol=6)),
        "Poisson",
    ),
    "censored": (
        lambda: slm.IntervalObserved(
            "y",
            slm.SpatialError.dist(mu=X @ beta(), lam=rho(), sigma=SIGMA(), W=W),
            REAL,
            np.where(GROUP == 0, np.inf, REAL),
        ),
        "Interval",
    ),
}
SIGMA2 = lambda: pm.HalfNormal("sigma2")  # noqa: E731


def build(write):
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.exceptions.ImputationWarning)
        write()
    return model


def assert_same_density(model):
    """The reader's log joint against PyMC's own, at random points."""
    latent, point = read_model(model := plain_model(model)), np.random.default_rng(1)
    outputs = [model.logp(jacobian=False), *model.replace_rvs_by_values(model.free_RVs)]
    function = pytensor.function(model.value_vars, outputs, mode=AS_WRITTEN)
    shapes = {h.name: h.shape for h in latent.hypers} | {
        k: v.shape for k, v in latent.affine.items()
    }
    for _ in range(3):
        free = [
            point.normal(size=v.type.shape if None not in v.type.shape else shapes[rv.name]) * 0.4
            for v, rv in zip(model.value_vars, model.free_RVs, strict=True)
        ]
        expected, *values = function(*free)
        named = {rv.name: np.ravel(v) for rv, v in zip(model.free_RVs, values, strict=True)}
        theta = latent.theta_of(named.__getitem__, 1)[0]
        found = latent.log_joint(Point(theta[None]), lambda b, named=named: named[b.name][None])
        assert np.isfinite(expected)
        # PyTensor computes with constants such as log(2) in single precision.
        assert found[0] == pytest.approx(expected, abs=1e-5)
    return latent


def answer(write):
    result = slm.fit(build(write), integration="ccd", draws=1)
    return result.attrs["log_marginal_likelihood"], slm.summary(result).loc["sigma", "mean"]


@pytest.fixture(scope="module")
def reference():
    return answer(SAME["matmul"])


@pytest.mark.filterwarnings("ignore:The hyperparameters are too far")
@pytest.mark.parametrize("name", SAME)
def test_every_spelling_gives_the_same_answer(name, reference):
    latent = assert_same_density(build(SAME[name]))
    assert latent.dimension == 2
    np.testing.assert_allclose(answer(SAME[name]), reference, atol=1e-4)


@pytest.mark.parametrize("name", OTHERS)
def test_other_models_are_read_as_pymc_defines_them(name):
    write, family = OTHERS[name]
    latent = assert_same_density(build(write))
    point = Point(np.full((1, latent.dimension), 0.5))
    assert [type(s.likelihood(point)).__name__ for s in latent.sites] == [family] * bool(family)


def summed_logp(value, mu):
    return -((value - pt.cumsum(mu)) ** 2) / 2


REFUSED = {
    "heavy_tailed_field": (lambda: poisson(pm.StudentT("u", 3, shape=2 * N)[:N]), "'u'"),
    "product": (lambda: poisson(lag() * pm.Normal("u", shape=N)), "'y'"),
    "potential": (lambda: (lambda x: (poisson(x), pm.Potential("p", -(x**2).sum())))(lag()), "'p'"),
    "nonlinear_mean": (lambda: poisson(field(pt.tanh(pm.Normal("u", shape=N)), sigma=1)), "'x'"),
    "softmax": (lambda: pm.Poisson("y", pt.special.softmax(lag(), axis=0), observed=COUNTS), "'y'"),
    "discrete": (lambda: poisson(lag() * pm.Bernoulli("z", 0.5)), "'z'"),
    "two_predictors": (
        lambda: pm.Normal("y", lag(), pt.exp(pm.Normal("u", shape=N)), observed=REAL),
        "'y'",
    ),
    "positive_field": (
        lambda: poisson(pm.Normal("u", shape=2 * N, transform=pm.distributions.transforms.log)[:N]),
        "'u'",
    ),
    "ordered": (
        lambda: poisson(
            pm.Normal("u", shape=(2, 4), transform=pm.distributions.transforms.ordered)[0, GROUP]
        ),
        "'u'",
    ),
    "not_pointwise": (lambda: pm.CustomDist("y", lag(), logp=summed_logp, observed=REAL), "'y'"),
    "unregistered": (lambda: poisson(lag() + pm.Normal.dist(shape=N)), "'y'"),
    "joint": (lambda: poisson(DUMMIES @ pm.MvStudentT("w", 4, mu=0, scale=np.eye(4))), "'w'"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_models_that_are_not_latent_gaussian_are_refused_by_name(name):
    write, variable = REFUSED[name]
    with pytest.raises(slm.UnreadableModel, match=f"{variable}.*nuts"):
        slm.fit(build(write))


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda: pm.Poisson("y", pt.exp(lag()), observed=COUNTS - 2), "counts"),
        (lambda: pm.Poisson("y", pt.exp(lag()), observed=pm.Data("d", EXPOSURE)), "counts"),
        (lambda: pm.Bernoulli("y", logit_p=lag(), observed=COUNTS), "0 or 1"),
        (lambda: slm.Probit("y", lag(), observed=EXPOSURE / 3), "whole numbers"),
        (lambda: poisson(slm.SpatialLag("x", rho=2 * pm.Beta("r", 1, 1), W=W)), "past its bounds"),
        (lambda: poisson(field(pm.Data("X", X[1:]) @ beta())), "each of the 24 areas"),
        (lambda: poisson(field((X * np.nan) @ beta())), "NaN"),
        (lambda: field(X[:, [0, 0]] @ pm.Flat("b", shape=2), observed=REAL), "not identified"),
    ],
)
def test_bad_input_names_its_cause(write, message):
    with pytest.raises(ValueError, match=message):
        slm.fit(build(write))


def test_reading_compiles_nothing(monkeypatch):
    model = build(OTHERS["half_cauchy"][0])
    monkeypatch.setattr(type(model.free_RVs[0]), "eval", None)
    for module in (pytensor, pm.pytensorf.pytensor):
        monkeypatch.setattr(module, "function", None)
    assert slm.fit(model, draws=10)["posterior"]["x"].shape == (4, 10, N)


def test_a_kinked_link_is_a_reason_for_doubt():
    assert "kink" in read_model(build(OTHERS["clipped"][0])).doubts[0]
    assert not read_model(build(OTHERS["gamma_moments"][0])).doubts
