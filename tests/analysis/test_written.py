"""Impacts and predictions of hand-written models, against dense algebra at each draw."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm

import pymc_slm as slm
from tests.graphs import contiguity

QUIET = {"random_seed": 1, "progressbar": False, "draws": 25}
N = 60
RNG = np.random.default_rng(0)
W = slm.Weights(contiguity(N, islands=1))
DENSE, X, Z = W.sparse.toarray(), RNG.normal(size=N), RNG.normal(size=N)
LATENT = np.linalg.solve(np.eye(N) - 0.3 * DENSE, 1 + 0.5 * X + 0.4 * RNG.normal(size=N))
COUNTS = RNG.poisson(np.exp(LATENT + 1))


def lag_model(family, lag_of=lambda x: W.lag(x)):
    with pm.Model(coords={"area": W.ids}) as model:
        x, z = pm.Data("x", X, dims="area"), pm.Data("z", Z, dims="area")
        b = pm.Normal("b", shape=5)
        mu = b[0] + b[1] * x + b[2] * x**2 + b[3] * lag_of(x)
        rest = {"rho": pm.Uniform("rho", -0.5, 0.6), "sigma": pm.HalfNormal("sigma", 0.5), "W": W}
        if family == "gaussian":
            slm.SpatialLag("y", mu=mu + b[4] * z, observed=LATENT, dims="area", **rest)
            return model
        eta = slm.SpatialLag("field", mu=mu, **rest) + b[4] * z
        if family == "poisson":
            pm.Poisson("y", pt.exp(eta), observed=COUNTS, dims="area")
        else:
            slm.Probit("y", eta, observed=1 * (LATENT > 1.4), dims="area")
    return model


def draws(result, *names):
    return [np.concatenate(result["posterior"][name].values) for name in names]


@pytest.fixture(scope="module", params=["gaussian", "poisson", "probit"])
def fitted(request):
    model = lag_model(request.param)
    return request.param, slm.fit(model, **QUIET), model


def test_impacts_are_the_derivatives_of_the_mean(fitted):
    family, result, model = fitted
    expected = []
    for b, rho, sigma in zip(*draws(result, "b", "rho", "sigma"), strict=True):
        inverse = np.linalg.inv(np.eye(N) - rho * DENSE)
        m = inverse @ (b[0] + b[1] * X + b[2] * X**2 + b[3] * DENSE @ X) + b[4] * Z
        variance = sigma**2 * (inverse**2).sum(axis=1)
        slope = {
            "gaussian": np.ones(N),
            "poisson": np.exp(m + variance / 2),
            "probit": norm.pdf(m, scale=np.sqrt(1 + variance)),
        }[family][:, None]
        of_x = slope * (inverse @ (np.diag(b[1] + 2 * b[2] * X) + b[3] * DENSE))
        of_z = slope * b[4] * (inverse if family == "gaussian" else np.eye(N))
        expected.append([[S.trace() / N, S.sum() / N] for S in (of_x, of_z)])
    found = slm.add_impacts(result, model, wrt=["x", "z"])["impacts"]
    found = np.stack([np.concatenate(found[name].values) for name in ("direct", "total")], axis=-1)
    assert_allclose(found, expected, rtol=1e-4, atol=1e-7)


def test_a_covariate_lagged_under_other_weights():
    other = W.higher_order(2)
    result = slm.fit(model := lag_model("gaussian", other.lag), **QUIET)
    b, rho = draws(result, "b", "rho")
    inner = b[:, 3, None, None] * other.sparse.toarray()
    inner += np.eye(N) * (b[:, 1:2] + 2 * b[:, 2:3] * X)[:, None]
    S = np.linalg.solve(np.eye(N) - rho[:, None, None] * DENSE, inner)
    found = slm.add_impacts(result, model, wrt="x", W=other)["impacts"]
    assert_allclose(np.ravel(found["direct"]), S.trace(axis1=1, axis2=2) / N, rtol=1e-4)
    assert_allclose(np.ravel(found["total"]), S.sum(axis=(1, 2)) / N, rtol=1e-4)


def test_a_scenario_moves_the_field_and_keeps_its_innovations(fitted):
    family, result, model = fitted
    b, rho = draws(result, "b", "rho")
    push = b[:, 1:2] + b[:, 2:3] * (2 * X + 1) + b[:, 3:4] * DENSE.sum(axis=1)
    change = np.linalg.solve(np.eye(N) - rho[:, None, None] * DENSE, push[..., None])[..., 0]
    if family != "gaussian":
        mean, eta = {"poisson": np.exp, "probit": norm.cdf}[family], draws(result, "field")[0]
        change = mean(eta + b[:, 4:] * Z + change) - mean(eta + b[:, 4:] * Z)
    given = slm.predict(result, model, {"x": X + 1}, what="change")
    assert_allclose(given["mean"], change.mean(axis=0), rtol=1e-6)
    assert given.index.equals(W.ids) and (model["x"].get_value() == X).all()
    other = lag_model(family)
    pm.set_data({"x": X + 1}, model=other)
    pd.testing.assert_frame_equal(slm.predict(result, other, what="change"), given)
    assert len(slm.predict(result, model)) == N


def test_coefficients_give_the_impacts_of_the_formula():
    table = pd.DataFrame({"y": COUNTS, "x": X})
    formula = slm.build_model("y ~ x", table, W, "slm", "poisson", lag_intercept=False)
    result = slm.fit(formula, **QUIET)
    with pm.Model() as model:
        mu = np.column_stack([np.ones(N), X]) @ pm.Normal("beta", shape=2)
        rho, sigma = pm.Uniform("rho", -1, 1), pm.HalfNormal("sigma")
        field = slm.SpatialLag("eta", mu=mu, rho=rho, sigma=sigma, W=W)
        pm.Poisson("y", pt.exp(field), observed=COUNTS)
    bare = type(result).from_dict({"posterior": result["posterior"].to_dataset()})
    assert_allclose(slm.impacts(bare, model, terms="x"), slm.impacts(result), rtol=1e-4)


def test_new_rows_of_a_multilevel_model():
    group, y = np.arange(N) % 6, RNG.binomial(1, expit(X))
    with pm.Model() as model:
        a = pm.Normal("a", 0, pm.HalfNormal("sd"), shape=6)
        eta = a[pm.Data("group", group)] + pm.Normal("b") * pm.Data("x", X)
        pm.Bernoulli("y", logit_p=eta, observed=y)
    result = slm.fit(model, **QUIET | {"draws": 250})
    new, (a, b) = (
        pd.DataFrame({"x": [2.0, -1.0], "group": [5, 0]}, ["p", "q"]),
        draws(result, "a", "b"),
    )
    expected = expit(a[:, [5, 0]] + np.outer(b, [2, -1])).mean(axis=0)
    assert_allclose(slm.predict(result, model, new, what="mean").loc[["p", "q"], "mean"], expected)
    assert_allclose(slm.predict(result, model, new)["mean"], expected, atol=0.05)
    p = expit(a[:, group] + np.outer(b, X))
    found = slm.impacts(result, model, wrt="x")["mean"]
    assert found["total[x]"] == pytest.approx((p * (1 - p) * b[:, None]).mean(), rel=1e-6)
    assert found["indirect[x]"] == 0
    with pytest.raises(ValueError, match="must name the model's pm.Data"):
        slm.predict(result, model, {"X": X})


@pytest.mark.parametrize(
    ("lag_of", "cause"),
    [(lambda x: DENSE @ X, "outside the model"), (lambda x: W.lag(W.lag(x)), "reaches other rows")],
)
def test_a_lag_that_cannot_be_followed_is_refused(lag_of, cause):
    model = lag_model("gaussian", lag_of)
    with pytest.raises(ValueError, match=cause):
        slm.impacts(slm.fit(model, **QUIET), model, wrt="x")


def process(x, marginal):
    kernel = pm.gp.cov.Matern32(1, ls=pm.LogNormal("ell"))
    if marginal:
        pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", x[:, None], LATENT, sigma=1)
    else:
        pm.Normal("y", pm.gp.Latent(cov_func=kernel).prior("f", x[:, None]), observed=LATENT)


def with_jacobian(x):
    rho = pm.Uniform("rho", -1, 1)
    pm.Normal("y", rho * W.lag(LATENT) + pm.Normal("b") * x, observed=LATENT)
    pm.Potential("jacobian", W.logdet(rho))


def regression(x, y=LATENT):
    pm.Normal("y", pm.Normal("b") * x + pm.Data("z", Z), observed=y)


def written(write):
    with pm.Model() as model:
        write(pm.Data("x", X))
    return model


@pytest.mark.parametrize(
    ("write", "new", "cause"),
    [
        (lambda x: process(x, False), X[::-1], "covariance matrix"),
        (lambda x: process(x, True), X[::-1], "depend on each other"),
        (with_jacobian, X + 1, "Jacobian"),
        (regression, X[:3], "'z' still has the fitted rows"),
    ],
)
def test_a_prediction_that_would_be_wrong_is_refused(write, new, cause):
    result = slm.fit(model := written(write), integration="mode", **QUIET)
    with pytest.raises(ValueError, match=cause):
        slm.predict(result, model, {"x": new})


def test_mistakes_with_a_hand_written_fit():
    result = slm.fit(model := written(regression), **QUIET)
    with pytest.raises(ValueError, match="not the fit of this model"):
        slm.predict(result, written(lambda x: regression(x, LATENT + 1)))
    with pytest.warns(UserWarning, match="no column 'z'"):
        slm.predict(result, model, pd.DataFrame({"x": X + 1, "Z": Z}))
    before = slm.impacts(result, model, wrt="x")
    pm.set_data({"x": X[:3], "z": Z[:3]}, model=model)
    pd.testing.assert_frame_equal(slm.impacts(result, model, wrt="x"), before)
    result = slm.fit(model := written(lambda x: regression((x - x.mean()) / x.std())), **QUIET)
    with pytest.raises(ValueError, match="reaches other rows"):
        slm.impacts(result, model, wrt="x")
