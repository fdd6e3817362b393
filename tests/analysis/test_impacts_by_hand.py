import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_slm as slm
from pymc_slm.analysis.impacts import add_impacts, impacts
from pymc_slm.results import build_result
from tests.analysis.dense import N, build, five_numbers, made_up, table, weights

W, DATA = weights("islands"), table()
X = np.column_stack([np.ones(N), DATA["x"], DATA["z"]])
COORDS = {"term": ["Intercept", "x", "z"], "lagged": ["z"]}
_rng = np.random.default_rng(0)
B, G = _rng.normal(size=(2, 20, 3)), _rng.normal(size=(2, 20, 1))
R = _rng.uniform(0, 0.8, (2, 20))


def sampled(**draws):
    dims = {"beta": ["term"], "b": ["term"], "theta": ["lagged"], "gamma": ["lagged"]}
    return build_result(draws, dims=dims, coords=COORDS)


def reference(rho, gamma=0.0):
    """For the term z."""
    matrix, eye = W.sparse.toarray(), np.eye(N)
    rho, beta, gamma = (np.reshape(v, (-1, 1, 1)) for v in (rho, B[..., 2], gamma))
    S = np.linalg.inv(eye - rho * matrix) @ (beta * eye + gamma * matrix)
    direct, total = np.trace(S, axis1=1, axis2=2) / N, S.sum(axis=(1, 2)) / N
    return five_numbers(np.column_stack([direct, total - direct, total]))


def written(field, name="rho", **options):
    with pm.Model(coords=COORDS) as model:
        field(X @ pm.Normal("beta", dims="term"), pm.Uniform(name, -1, 1), **options)
    return model


def lag(mu, rho, y=DATA["y"]):
    return slm.SpatialLag("y", mu=mu, rho=rho, sigma=1, W=W, observed=y)


def close(found, expected):
    assert_allclose(found, expected, rtol=1e-5, atol=1e-12)


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
@pytest.mark.parametrize("y", [DATA["y"], DATA["y"].mask(DATA["x"] > 1)])
def test_the_model_supplies_its_weights_and_its_lag_parameter(y):
    result = add_impacts(sampled(beta=B, strength=R), written(lag, "strength", y=y))
    assert result["impacts"]["term"].values.tolist() == ["x", "z"]
    close(slm.summary(result).loc[["direct[z]", "indirect[z]", "total[z]"]], reference(R))


def test_names_and_arrays_need_no_model():
    result = sampled(b=B, theta=G, rho=R, total=R)
    close(impacts(result, beta="b", gamma="theta", W=W, terms="z", scale="link"), reference(R, G))
    gamma = np.concatenate([0 * G, 0 * G, G], axis=2)
    found = impacts(result, beta=B, gamma=gamma, W=W.sparse, rho=0.3, terms="2", scale="link")
    close(found, reference(0.3, G))
    with pytest.raises(ValueError, match="cannot be matched"):
        impacts(result, beta=B, gamma=G, W=W, scale="link")
    with pytest.raises(ValueError, match="not inside the bounds"):
        impacts(result, beta=B, W=weights("binary"), scale="link")


def test_an_error_parameter_called_rho_is_no_lag():
    def error(mu, rho):
        slm.SpatialError("y", mu=mu, lam=rho, sigma=1, W=W, observed=DATA["y"])

    close(impacts(sampled(beta=B, rho=R), written(error), terms="z"), reference(0.0))


def test_without_draws_of_the_field_only_the_link_scale_is_given():
    def counts(mu, rho):
        field = slm.SpatialLag("x", mu=mu, rho=rho, sigma=1, W=W)
        pm.Poisson("y", pm.math.exp(field), observed=DATA["count"])

    result, model = sampled(beta=B, rho=R), written(counts)
    with pytest.raises(ValueError, match="no draws of 'x'"):
        impacts(result, model)
    close(impacts(result, model, scale="link", terms="z"), reference(R))


def test_what_is_ambiguous_is_refused():
    def twice(mu, rho):
        lag(mu + slm.SpatialLag("x", mu=0, rho=0.5, sigma=1, W=weights("knn")), rho)

    def outside(mu, rho):
        field = slm.SpatialLag("x", mu=0, rho=rho, sigma=1, W=W)
        pm.Normal("y", mu + field, observed=DATA["y"])

    result = sampled(beta=B, rho=R)
    with pytest.raises(ValueError, match="several spatial lags"):
        impacts(result, written(twice))
    with pytest.raises(ValueError, match="does not pass through"):
        impacts(result, written(outside), scale="link")
    with pytest.raises(ValueError, match="expression with no name"):
        impacts(result, written(lambda mu, rho: lag(mu, rho / 2)))
    with pytest.raises(ValueError, match="gamma=False"):
        impacts(sampled(beta=B, rho=R, gamma=G), written(lag))


def test_a_copy_of_a_formula_model_is_read_as_written_by_hand():
    model = build("x + z", DATA, W, "sdm")
    result = made_up(model)[0]
    close(impacts(result, model.copy()), impacts(result, model))
