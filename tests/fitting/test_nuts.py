"""NUTS through `fit`, against INLA on the same model."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_slm as slm
from pymc_slm.inference.nuts.sampling import _with_defaults
from pymc_slm.inference.nuts.scales import competing_scales
from pymc_slm.model.distributions import modes
from tests.graphs import contiguity

QUIET = {"random_seed": 0, "progressbar": False, "criteria": True}


def both_fits(model):
    return slm.fit(model, **QUIET), slm.fit(model, "nuts", cores=1, **QUIET)


@pytest.fixture(scope="module")
def gaussian():
    data, W = slm.datasets.boston()
    return both_fits(slm.build_model("log(CMEDV) ~ CRIM + RM", data, W, "sdm"))


@pytest.mark.filterwarnings("ignore:Pareto k")
def test_a_gaussian_formula_model_agrees_with_inla(gaussian):
    table = slm.agreement(*gaussian)
    assert {"rho", "sigma", "gamma[RM]", "indirect[CRIM]"} <= set(table.index)
    assert (table["verdict"] == "agrees").all()
    assert not gaussian[1]["sample_stats"]["diverging"].any()


def test_arviz_reads_both_results(gaussian):
    plt.switch_backend("agg")
    for result in gaussian:
        table, ours = az.summary(result, var_names=["rho"], round_to="none"), slm.summary(result)
        assert abs(table.loc["rho", "mean"] - ours.loc["rho", "mean"]) < 0.1 * ours.loc["rho", "sd"]
        assert table.loc["rho", "r_hat"] < 1.01
        figure = az.plot_dist(result, var_names=["rho"], backend="matplotlib").viz["figure"].item()
        curve = max(figure.axes[0].lines, key=lambda line: len(line.get_xdata())).get_xdata()
        assert curve.min() < ours.loc["rho", "2.5%"] < ours.loc["rho", "97.5%"] < curve.max() < 1
        plt.close(figure)


@pytest.mark.parametrize(("unknown", "adaptation"), [(20, "low_rank"), (300, None)])
def test_a_metric_with_correlations_is_only_for_few_unknowns(unknown, adaptation):
    data, W = slm.datasets.boston()
    data.loc[data.index[:unknown], "CMEDV"] = np.nan
    model = slm.build_model("CMEDV ~ RM", data, W, censoring=(None, 50.0))
    assert _with_defaults(model, {})["nuts"].get("adaptation") == adaptation


def check_criteria(inla, nuts):
    for name in ("waic", "dic"):
        assert nuts.attrs[name] == pytest.approx(inla.attrs[name], abs=2)


def test_criteria_agree_for_a_gaussian_response(gaussian):
    inla, nuts = gaussian
    check_criteria(inla, nuts)
    np.testing.assert_allclose(nuts["criteria"]["y_pit"], inla["criteria"]["y_pit"], atol=0.01)


@pytest.mark.parametrize(
    ("areas", "family", "given", "depth"),
    [
        (600, "negative_binomial", {}, 6),
        (100, "negative_binomial", {}, None),
        (600, "poisson", {}, None),
        (600, "negative_binomial", {"nuts": {"max_treedepth": 5}}, None),
        (600, "negative_binomial", {"nuts_sampler": "pymc"}, None),
    ],
)
def test_trajectories_are_long_where_variances_compete_on_a_large_map(areas, family, given, depth):
    data = pd.DataFrame({"y": np.random.default_rng(0).poisson(2, areas)})
    model = slm.build_model("y ~ 1", data, slm.Weights(contiguity(areas)), "bym2", family)
    assert _with_defaults(model, given)["nuts"].get("mindepth") == depth


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_a_field_is_tuned_alike_as_a_kind_and_as_a_term(family):
    data = pd.DataFrame({"y": np.random.default_rng(0).poisson(2, 600), "id": range(600)})
    W, tunings = slm.Weights(contiguity(600)), []
    for formula, kind in (("y ~ 1", "bym2"), ("y ~ bym2(id)", "none")):
        model = slm.build_model(formula, data, W, kind, family)
        knees = [each.knee for each in competing_scales(model).values()]
        tunings.append((_with_defaults(model, {})["nuts"], knees))
    assert tunings[0] == tunings[1]
    assert ("mindepth" in tunings[0][0]) == len(tunings[0][1]) == (family != "poisson")


def test_a_large_constrained_field_gets_its_smoothest_modes():
    field = slm.ICAR.dist(W=slm.Weights(contiguity(2010))).owner.op.field
    basis, structure = modes.Modes(field, hinted=True).basis, field.structures[0].toarray()
    np.testing.assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-10)
    np.testing.assert_allclose(field.constraints @ basis, 0, atol=1e-10)
    roughness = np.diag(basis.T @ structure @ basis)
    np.testing.assert_allclose(roughness[:10], np.linalg.eigvalsh(structure)[1:11], rtol=0.01)
