"""What follows a fit gives the same answers when large variables have kept no draws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_slm as slm
from pymc_slm.inference.inla.integration.thinning import thinned
from tests.analysis.dense import build, five_numbers, made_up, table, weights, without_long_draws
from tests.graphs import contiguity

QUIET = {"random_seed": 0, "progressbar": False}


def gap(found, reference):
    difference = found[["mean", "sd"]] - reference[["mean", "sd"]]
    return difference.abs().div(reference["sd"], axis=0).max().max()


def both_fits(model):
    with_draws = slm.fit(model, **QUIET)
    return with_draws, without_long_draws(with_draws)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("kind", "family"), [("slm", "poisson"), ("bym2", "poisson"), ("slm", "threshold_probit")]
)
def test_moran_and_new_areas(kind, family):
    links, data = contiguity(126), table(126)
    data["count"] = np.random.default_rng(1).poisson(np.exp(1 + data["x"] / 2 + data["z"] / 2))
    model = build("x", data[:120], slm.Weights(links[:120, :120]), kind, family)
    with_draws, result = both_fits(model)
    assert not {"eta", "field", "y_unobserved"} & set(result["posterior"])

    found, expected = slm.moran(result, model), slm.moran(with_draws, model)
    assert_allclose(found["I"], expected["I"], atol=0.008)  # the replicates have an sd of 0.05
    assert_allclose(found["p"], expected["p"], atol=0.06)
    what = "response" if family == "threshold_probit" else "mean"
    assert gap(slm.fitted(result, model), slm.fitted(with_draws, model)) < 0.15
    found, expected = (
        slm.predict(fit, model, data, slm.Weights(links), what=what) for fit in (result, with_draws)
    )
    assert (abs(found["mean"] - expected["mean"]) < 0.1 * expected["sd"]).all()
    # One far draw can decide the sd of a new area's rate, so its interval is compared instead.
    assert_allclose(found[["2.5%", "97.5%"]], expected[["2.5%", "97.5%"]], rtol=0.12)


def test_a_few_draws_have_the_moments_of_all():
    rng = np.random.default_rng(0)
    draws = rng.gamma(20, size=(4000, 3)) @ rng.normal(size=(3, 3))
    nodes = thinned(draws, 16)
    few = draws[nodes.positions[nodes.allotted(1000)]]
    assert len(nodes.positions) == 16
    assert (abs(few.mean(axis=0) - draws.mean(axis=0)) < 0.03 * draws.std(axis=0)).all()
    assert_allclose(few.std(axis=0), draws.std(axis=0), rtol=0.05)


def test_gaussian_residuals_do_not_cancel_under_a_large_mean():
    data, W = table(), weights("knn")
    data["y"] += 1e7
    model = build("x", data, W, "slm")
    p = made_up(model)[1]
    p["beta"][:, 0] += 1e7 * (1 - p["rho"])
    result, y = made_up(model, **p)[0], data["y"].to_numpy()
    e = y - p["rho"][:, None] * (W.sparse @ y) - p["beta"] @ model.definition.X.T
    assert_allclose(slm.residuals(result, model), five_numbers(e), atol=1e-6)


def test_replicates_on_a_large_map_match_simulation():
    W = slm.Weights(contiguity(12_000))
    model = build("x", table(W.n), W, "slm")
    found = slm.moran(made_up(model, 4000)[0], model).loc["innovations"]
    e = np.random.default_rng(0).standard_normal((W.n, 1500))
    e -= e.mean(axis=0)
    simulated = (e * (W.sparse @ e)).sum(axis=0) / (e * e).sum(axis=0)
    expected = simulated.mean() + simulated.std() * np.array([0, -1.96, 1.96])
    assert_allclose(found[["replicated", "2.5%", "97.5%"]], expected, atol=0.12 * simulated.std())


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("dynamic", [False, True])
def test_a_panel_with_many_fixed_effects(dynamic):
    data = table(600).assign(id=np.arange(600) % 120, year=np.arange(600) // 120)
    W = weights("knn", 120)
    model = slm.build_model("y ~ x + fe(id)", data, W, id="id", time="year", dynamic=dynamic)
    with_draws, result = both_fits(model)
    assert "fe_id" not in result["posterior"]
    assert gap(slm.fitted(result, model), slm.fitted(with_draws, model)) < 0.15
    assert_allclose(slm.moran(result, model)["I"], slm.moran(with_draws, model)["I"], atol=0.004)
