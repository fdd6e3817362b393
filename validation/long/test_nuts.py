"""NUTS on latent fields and on two modes, against INLA on the same model."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_slm as slm
from tests.families import test_surveys as surveys
from tests.fitting.test_nuts import both_fits, check_criteria
from tests.graphs import contiguity


@pytest.fixture(scope="module")
def counts():
    """The counts with two left out, and their fits."""
    rng, W = np.random.default_rng(0), slm.Weights(contiguity(60))
    field = np.linalg.solve(np.eye(60) - 0.5 * W.sparse.toarray(), rng.normal(1, 0.5, 60))
    y = rng.poisson(np.exp(field)).astype(float)
    y[[3, 40]] = np.nan
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        level, lam = pm.Normal("level", 0, 3), pm.Uniform("lam", -1, 1)
        x = slm.SpatialError("x", mu=level, lam=lam, sigma=pm.HalfNormal("sigma"), W=W)
        with np.errstate(invalid="ignore"):  # PyMC casts the NaNs to integers
            pm.Poisson("y", pm.math.exp(x), observed=y)
    return y, *both_fits(model)


@pytest.mark.filterwarnings("ignore:Pareto k")
def test_missing_counts_are_predicted_alike(counts):
    y, inla, nuts = counts
    table = slm.agreement(inla, nuts, ["level", "lam", "sigma", "x", "y_unobserved"])
    assert len(table) == 65 and (table["verdict"] == "agrees").all()
    assert not nuts["sample_stats"]["diverging"].any()
    filled, known = nuts["posterior"]["y"].values, ~np.isnan(y)
    assert (filled[..., known] == y[known]).all()
    assert (filled[..., ~known].std(axis=(0, 1)) > 1).all()


def test_lam_mixes_when_events_are_rare():
    rng, W = np.random.default_rng(0), slm.Weights(contiguity(300))
    table = pd.DataFrame({"y": rng.binomial(1, 0.06, 300)})
    model = slm.build_model("y ~ 1", table, W, "sem", "logit")
    quiet = {"random_seed": 0, "progressbar": False}
    nuts = slm.fit(model, "nuts", chains=2, tune=500, cores=1, **quiet)
    assert az.ess(nuts, var_names=["lam"])["lam"] > 200
    assert (slm.agreement(slm.fit(model, **quiet), nuts)["verdict"] == "agrees").all()


def test_criteria_agree_for_counts(counts):
    check_criteria(*counts[1:])


@pytest.mark.filterwarnings("ignore:The posterior has")
@pytest.mark.filterwarnings("ignore:NUTS may not have converged")
@pytest.mark.filterwarnings("ignore:overflow encountered in dot")
def test_every_chain_weighs_the_modes_of_a_sac_model():
    rng, W = np.random.default_rng(1), slm.Weights(contiguity(100))
    x, noise = rng.normal(size=(2, 100))
    errors = np.linalg.solve(np.eye(100) + 0.9 * W.sparse, noise)
    y = np.linalg.solve(np.eye(100) - 0.9 * W.sparse, errors)
    model = slm.build_model("y ~ x", pd.DataFrame({"x": x, "y": y}), W, "sac")
    quiet = {"random_seed": 0, "progressbar": False}
    inla, nuts = (
        slm.fit(model, **quiet),
        slm.fit(model, "nuts", tune=300, chains=2, cores=1, **quiet),
    )
    exact = float(inla["grid"]["weight"] @ (inla["grid"]["rho"] > inla["grid"]["lam"]))
    assert 0.1 < exact < 0.9 and nuts["sample_stats"]["jumped"].mean() > 0.1
    above = (nuts["posterior"]["rho"] > nuts["posterior"]["lam"]).mean("draw")
    np.testing.assert_allclose(above, exact, atol=0.06)


def test_known_sampling_errors():
    model = surveys.survey("none", known_sd=surveys.DATA["se"].to_numpy())[1]
    sampled = slm.summary(surveys.fit(model, method="nuts", draws=500, cores=1)).iloc[:3]
    gaps = abs(sampled - slm.summary(surveys.fit(model)).iloc[:3])
    assert (gaps["mean"] < 0.2 * sampled["sd"]).all()


def test_chains_started_apart_each_take_the_users_target_accept():
    model = slm.build_model("log(CMEDV) ~ RM + LSTAT", *slm.datasets.boston(), "sac")
    options = {"chains": 2, "cores": 1, "draws": 300, "random_seed": 0, "progressbar": False}
    stats = slm.fit(model, "nuts", target_accept=0.995, **options)["sample_stats"]
    assert (stats["mean_tree_accept"].mean("draw") > 0.98).all()
