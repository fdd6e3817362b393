"""Methods that only large models get, at sizes that call for them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_slm as slm
from pymc_slm.model.building.places import matern_terms
from pymc_slm.model.design import design_of
from pymc_slm.model.terms import MeshTerm
from pymc_slm.results import marginal_of
from tests.analysis.dense import table, weights
from tests.analysis.test_without_draws import QUIET, gap
from tests.distributions.test_whitening import check_whitening
from tests.fitting.regressions import simulate
from tests.fitting.test_likelihood import assert_equals_dense_likelihood
from tests.inla.test_criteria import SCORES
from tests.inla.test_integration import lagged, thin_shell
from tests.linalg import graphs, test_logdet
from tests.panel.test_crossed import KINDS, LARGE, check_projections
from tests.points import test_mending as mending
from tests.points.gaussian_process import correlation, xy
from validation.points import speed


@pytest.mark.parametrize("name", ["sac", "icar"])
def test_whitening_with_only_a_fields_smoothest_modes(name):
    check_whitening(name, False, 2010)


@pytest.mark.parametrize("kind", graphs.KINDS)
def test_every_kind_of_matrix_without_its_eigenvalues(kind):
    test_logdet.test_every_kind_of_matrix(kind, 14)


@pytest.mark.parametrize("kind", ["sdm", "sem", "gns"])
def test_sparse_standard_errors_equal_dense_ones(kind):
    data, W, M = simulate(1010)
    options = {"case_weights": "w", "offset": "o", "M": None if kind == "sdm" else M}
    assert_equals_dense_likelihood(slm.build_model("y ~ a + b", data, W, kind, **options))


@pytest.mark.parametrize("kind", KINDS)
def test_projections_by_iteration(kind):
    check_projections(kind, LARGE)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_criteria_of_many_rows_need_few_nodes(family):
    """So many rows leave the hyperparameters Gaussian, for which nine nodes are enough."""
    data, W = lagged(6300, 0.4, slope=0.6)
    if family == "gaussian":
        model = slm.build_model("y ~ a", data, W)
    else:
        rng, rows = np.random.default_rng(1), np.arange(6300)
        g, h = rows % 300, rows // 30
        y = rng.poisson(np.exp(1 + rng.normal(0, 0.5, 300)[g] + rng.normal(0, 0.5, 210)[h]))
        table = data.assign(y=y, g=g, h=h)
        model = slm.build_model("y ~ a + iid(g) + iid(h)", table, family="poisson")
    result = slm.fit(model, criteria=True, **QUIET)
    expected = slm.fit(model, criteria=True, integration="ccd", draws=5, **QUIET)
    assert "log_likelihood" in expected and "log_likelihood" not in result
    for key in [*SCORES, "log_cpo"]:
        assert result.attrs[key] == pytest.approx(expected.attrs[key], abs=0.05), key


def test_criteria_need_no_draws_of_a_large_field():
    data, W = lagged(6300, 0.4, slope=0.6)
    data["y"] = np.random.default_rng(1).poisson(np.exp(1 + data["y"] / 2))
    model = slm.build_model("y ~ a", data, W, "sem", "poisson")
    drawn, lean = (slm.fit(model, criteria=True, draws=draws, **QUIET) for draws in (5, 1000))
    assert "field" in drawn["posterior"] and "field" not in lean["posterior"]
    for key in [*SCORES, "log_cpo"]:
        assert lean.attrs[key] == pytest.approx(drawn.attrs[key], abs=0.05), key


def test_impacts_through_a_large_effect():
    """6,300 values are too many to keep 4,000 draws, but not 3,600."""
    n = 6300
    rng, data = np.random.default_rng(2), table(2 * n).assign(family=np.arange(2 * n) % n)
    data["count"] = rng.poisson(np.exp(2 + data["x"] / 2 + rng.normal(0, 0.5, n)[data["family"]]))
    W = weights("knn", 2 * n)
    model = slm.build_model(
        "count ~ x + iid(family)", data, W, "slx", "poisson", latent_noise=False
    )
    with_draws, result = (slm.fit(model, draws=draws, **QUIET) for draws in (900, 1000))
    assert "iid_family" in with_draws["posterior"] and "iid_family" not in result["posterior"]
    assert gap(slm.impacts(result), slm.impacts(with_draws)) < 0.08
    assert gap(slm.impacts(slm.add_impacts(result, wrt="x")), slm.impacts(with_draws)) < 0.08
    found, expected = (
        np.corrcoef(np.ravel(fit["impacts"]["direct"]), np.ravel(fit["posterior"]["beta"][..., 1]))
        for fit in (result, with_draws)
    )
    assert_allclose(found, expected, atol=0.02)


@pytest.mark.filterwarnings(r"ignore:The posterior has \d+ modes")
@pytest.mark.parametrize(("axes", "width"), [(3, 0.011), (2, 0.0011)], ids=["nodes", "indices"])
def test_auto_leaves_a_grid_that_outgrows_its_limits(axes, width):
    model, mean, sd = thin_shell(axes, width)
    result = slm.fit(model, draws=10, **QUIET)
    assert result.attrs["integration"] == "qmc"
    assert_allclose(
        slm.summary(result, var_names="a").iloc[:, :2], [[mean, sd]] * axes, atol=0.05 * sd
    )


def test_a_coarse_default_of_many_rows_gets_a_finer_mesh(tmp_path):
    data = speed.simulated(20_000).eval("field = truth - 1 - z")
    model = mending.build(data, {"range_matern_x_y": speed.RANGE, "sigma_matern_x_y": 1.0})
    coarse = mending.on_a_coarse_mesh(model, data, 0.05)
    term = mending.mended(coarse, data, slm.fit(model, draws=5, **QUIET), tmp_path)
    assert type(term) is MeshTerm and not term.mesh.has_nugget
    assert len(term.mesh.vertices) > 2 * len(design_of(coarse).effects[0].mesh.vertices)


def test_a_product_that_cannot_afford_a_finer_mesh_gets_a_nugget():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((2500, 2)), columns=["x", "y"]).assign(year=np.arange(2500) % 10)
    lags = abs(np.subtract.outer(*[data["year"].to_numpy()] * 2))
    root = np.linalg.cholesky(correlation(xy(data), xy(data), 0.15) * 0.7**lags)
    truth, name = root @ rng.normal(size=2500), "matern_x_y_ar1_year"
    model = slm.build_model(
        "value ~ matern(x, y):ar1(year)",
        data.assign(value=truth + rng.normal(0, 0.3, 2500)),
        priors={f"range_{name}": 0.15, f"sigma_{name}": 1.0, f"rho_{name}": 0.7},
    )
    result = slm.fit(model, draws=5, **QUIET)
    (term,) = matern_terms(design_of(slm.model_of(result)))
    eta, noise = marginal_of(result, "eta"), slm.summary(result).loc["sigma_noise"]
    assert term.mesh.has_nugget and noise["2.5%"] < 0.3 < noise["97.5%"]
    assert 0.92 < np.mean(abs(eta.mean - truth) < 1.96 * eta.sd) < 0.98
