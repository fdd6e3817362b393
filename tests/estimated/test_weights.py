import pickle

import numpy as np
import pymc as pm
import pytest

import pymc_slm as slm
from pymc_slm.analysis.joint.scattered import among_draws
from tests.estimated.dense import blend_of, decay_of, matrix_of, places

TABLE = places(40)
POINTS = TABLE[["east", "north"]]
CASES = {
    "blend": (blend_of(TABLE, 3), [0.5, 0.2, 0.3]),
    "power": (decay_of(TABLE), 2.3),
    "exponential": (slm.Decay(POINTS, radius=0.4, function="exponential"), 7.0),
}


@pytest.mark.parametrize("name", CASES)
def test_the_matrix_its_sum_and_its_determinant(name):
    W, setting = CASES[name]
    dense, settings = matrix_of(W, TABLE, setting), np.atleast_1d(setting)
    np.testing.assert_allclose(W.at(setting).sparse.toarray(), dense, atol=1e-14)
    pairs = zip(W.coefficients([*settings]), W.changes, strict=True)
    summed = W.sparse + sum(float(each) * change.sparse for each, change in pairs)
    np.testing.assert_allclose(summed.toarray(), dense, atol=5e-5)
    np.testing.assert_allclose(summed.sum(axis=1), 1, atol=1e-12)
    for rho in (-0.9, 0.4, 0.999):
        exact = np.linalg.slogdet(np.eye(40) - rho * dense)[1]
        assert W.log_determinant(rho, settings) == pytest.approx(exact, rel=1e-10)
    assert pickle.loads(pickle.dumps(W)) == W
    some = np.arange(39, 9, -1)
    assert abs(W.subset(some).sparse.sum(axis=1) - 1).min() < 1e-12
    if name != "blend":
        assert (
            abs(W.subset(some).at(setting).sparse - W.at(setting).subset(some).sparse).max() < 1e-12
        )


@pytest.mark.parametrize("name", CASES)
def test_the_density_by_hand(name):
    (W, setting), rng = CASES[name], np.random.default_rng(0)
    y, mu, one, dense = *rng.normal(size=(2, 40)), np.eye(40), matrix_of(W, TABLE, setting)
    M = slm.Weights.knn(POINTS, 2)
    for errors, matrix in ((None, dense), (M, M.sparse.toarray())):
        own = W.at(pm.math.constant(np.array(setting)))
        found = pm.logp(slm.SAC.dist(mu=mu, rho=0.5, lam=-0.3, sigma=2.0, W=own, M=errors), y)
        A, B = one - 0.5 * dense, one + 0.3 * matrix
        e = B @ (A @ y - mu) / 2
        exact = np.linalg.slogdet(A @ B)[1] - e @ e / 2 - 40 * np.log(2 * np.sqrt(2 * np.pi))
        assert found.eval(mode="FAST_COMPILE") == pytest.approx(exact, abs=1e-3)


def test_a_polynomial_through_some_draws_gives_the_others():
    points, calls = np.random.default_rng(0).dirichlet([4, 5, 6], 2000), []

    def function(draw):
        calls.append(draw)
        return np.exp(points[draw, :1] / (1.2 - points[draw, 1]))[None]

    found = among_draws(function, points, False, 1e-6).at()[:, 0, 0]
    np.testing.assert_allclose(found, np.exp(points[:, 0] / (1.2 - points[:, 1])), rtol=2e-4)
    assert len(calls) < 100


def test_mistakes_are_named():
    (blend, _), near = CASES["blend"], slm.Weights.knn(POINTS, 3)
    twice = np.vstack([POINTS, POINTS[:1]])
    mistakes = {
        "2 to 5": lambda: slm.Blend({"a": near}),
        "same matrix": lambda: slm.Blend({"a": near, "b": near}),
        "do not sum to one": lambda: slm.Blend({"a": near, "b": slm.Weights(near, style="binary")}),
        "the same ids": lambda: slm.Blend({"a": near, "b": slm.Weights.knn(POINTS[:30], 3)}),
        "one fixed matrix": lambda: slm.Blend({"a": near, "b": blend}),
        "k= or by radius=": lambda: slm.Decay(POINTS),
        "equally far": lambda: slm.Decay(POINTS, 1),
        "coincide": lambda: slm.Decay(twice, radius=0.5),
        "sum to 1": lambda: blend.at([0.5, 0.5, 0.5]),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(ValueError, match=message):
            mistake()
    for use in (
        lambda: blend.lag(TABLE["x"]),
        lambda: slm.Weights(blend),
        lambda: slm.moran_test(TABLE["x"], blend),
        lambda: slm.build_model("x ~ z", TABLE, blend, "bym2"),
        lambda: slm.build_model("x ~ b.lag(z)", TABLE, near, context={"b": blend}),
    ):
        with pytest.raises(ValueError, match="one fixed matrix"):
            use()
