import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

from pymc_slm.analysis.impacts import fit_impacts, impacts
from pymc_slm.analysis.impacts.surrogate import at_every_draw
from pymc_slm.analysis.joint import multiplier_of
from pymc_slm.analysis.joint.interpolant import InterpolationAxis, interpolate
from pymc_slm.analysis.summaries import statistics as tables
from pymc_slm.model.families import FAMILIES
from pymc_slm.model.terms import Rows
from tests.analysis.dense import N, build, made_up, table, weights


@pytest.mark.parametrize("sd", [0.01, 0.7, 3, 20])
@pytest.mark.parametrize("mean", [0, 0.6, -3, 8, -12])
def test_logit_slope(mean, sd):
    def integrand(z):
        eta = mean + sd * z
        return special.expit(eta) * special.expit(-eta) * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

    exact = integrate.quad(
        integrand, -9, 9, points=[np.clip(-mean / sd, -8, 8)], epsabs=0, limit=200
    )[0]
    assert_allclose(FAMILIES["logit"].slope(np.array([mean * 1.0]), sd**2, {}), exact, rtol=2e-5)


def test_interpolation_splits_the_draws_around_a_pole_that_it_was_not_told_of():
    def function(a, b):
        return np.array([[1 / ((a - 0.3) ** 2 + 0.01) + np.sin(3 * b)]])

    a, b = np.random.default_rng(0).uniform(-0.99, 0.99, (2, 3000))
    found = interpolate(function, [InterpolationAxis(a, -1, 1), InterpolationAxis(b, -1, 1)]).at()
    assert_allclose(found.ravel(), function(a, b).ravel(), atol=1e-3)


@pytest.mark.parametrize("transposed", [False, True])
def test_solves_share_factors_exactly(transposed):
    W, rng = weights("raw"), np.random.default_rng(0)
    rho, right = rng.uniform(*W.rho_bounds, 500), rng.normal(size=(500, N))
    matrix = W.sparse.toarray().T if transposed else W.sparse.toarray()
    exact = np.linalg.solve(np.eye(N) - rho[:, None, None] * matrix, right[..., None])[..., 0]
    multiplier = multiplier_of(Rows.of(W), rho, 500)
    assert_allclose(multiplier.solve(np.arange(500), right, transposed), exact, atol=1e-8)
    logs = np.linalg.slogdet(np.eye(N) - rho[:, None, None] * matrix)[1]
    assert_allclose(multiplier.log_determinant(), logs, atol=1e-8)


@pytest.mark.parametrize(("width", "saves"), [(0.01, True), (1.0, False)])
def test_a_polynomial_stands_in_only_where_it_is_accurate(width, saves):
    inputs, asked = np.random.default_rng(0).normal(0.5, width, (4000, 5)), []
    exact = np.column_stack(
        [2 + np.sin(inputs).sum(axis=1) / 3, np.tanh(inputs[:, 0] - inputs[:, 1])]
    )

    def function(draws):
        asked.extend(draws)
        return exact[draws]

    assert (abs(at_every_draw(function, inputs) - exact) <= 3e-3 * exact.std(axis=0)).all()
    assert len(set(asked)) == len(asked) and (len(asked) < 400 if saves else len(asked) == 4000)


def test_many_areas_give_the_impacts_of_every_draw():
    """A result with 200 draws has too few for a polynomial, so each is computed."""
    model = build("x + z", table(2500), weights("islands", 2500), "sdm", "poisson")
    result = made_up(model, 2000, width=0.05)[0]
    quick = fit_impacts(result, model)["impacts"]
    for start in range(0, 1000, 100):
        some = {"draw": slice(start, start + 100)}
        exact = fit_impacts(result.isel(some, missing_dims="ignore"), model)["impacts"]
        for name in ("direct", "indirect", "total"):
            gap = abs(quick[name][some] - exact[name].values)
            assert 0 < (gap / quick[name].std(("chain", "draw"))).max() < 2e-3


@pytest.mark.parametrize(("power", "moments"), [(1, 0), (2, 1), (6, 2), (40, 2)])
def test_moments_follow_the_density_of_rho_at_its_bound(power, moments):
    """The gap has density g**(power - 1) near 0, so its reciprocal has moments below `power`."""
    model = build("x", table(), weights("knn"), "slm")
    rho = 1 - np.random.default_rng(0).gamma(power, 0.05 / power, 4000)
    result = made_up(model, 4000, rho=rho, beta=np.random.default_rng(1).normal(1, 0.2, (4000, 2)))[
        0
    ]
    assert fit_impacts(result, model)["impacts"]["total_moments"].item() == moments


def test_one_exploding_draw_removes_the_mean():
    model = build("x", table(), weights("knn"), "sem", "poisson")
    lam = np.random.default_rng(0).normal(0.4, 0.05, 4000)
    assert impacts(made_up(model, 4000, 0.3, lam=lam)[0], model).notna().all(axis=None)
    lam[7] = 0.9999
    with pytest.warns(UserWarning, match="no mean or sd"):
        found = impacts(made_up(model, 4000, 0.3, lam=lam)[0], model).loc["total[x]"]
    assert found.isna().tolist() == [True, True, False, False, False]


def test_draws_beyond_400_megabytes_are_thinned_with_a_warning():
    assert len(tables.thinned(1000, 50_000, None)) == 1000
    with pytest.warns(UserWarning, match="500 of the 1000 draws"):
        assert tables.thinned(1000, 100_000, None).tolist() == list(range(0, 1000, 2))


def test_half_the_draws_give_nearly_the_same_impacts():
    model = build("x", table(), weights("knn"), "slm", "probit")
    result = made_up(model, 1000)[0]
    whole, thin = (impacts(result, model, by="area", draws=count) for count in (None, 500))
    assert 0 < (abs(thin["mean"] - whole["mean"]) / whole["sd"]).max() < 0.15
    assert impacts(result, model, by="area", draws=1000).equals(whole)


@pytest.mark.parametrize("spread", [0.01, 1.0])
def test_statistics_of_a_product_are_those_of_its_draws(spread):
    rng, probs = np.random.default_rng(0), [0.025, 0.5, 0.975]
    left = rng.standard_t(3, (999, 4)) + [5, 0, 0, 1e3]
    right = 1 + spread * rng.normal(size=(4, 3000))
    right[:, :5] = 0
    draws = left @ right
    exact = np.column_stack([draws.mean(0), draws.std(0, ddof=1), *np.quantile(draws, probs, 0)])
    assert_allclose(tables.product_statistics(left, right, probs), exact, atol=1e-9)
