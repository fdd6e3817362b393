"""Each rule over the hyperparameters, against known posteriors and against fine grids."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_slm as slm
from pymc_slm.inference.inla import Options, approximate, thresholds
from pymc_slm.inference.inla.integration.cloud import tabulated
from pymc_slm.inference.reader import read_model
from pymc_slm.results import marginal_of
from tests.graphs import contiguity
from validation.accuracy.simulated import simulated_cases
from validation.sweep.cases import simulated


def conjugate_scales(count):
    """Independent groups with gamma priors on their precisions, whose posterior is known."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(count, 12)) * np.arange(1, count + 1)[:, None]
    with pm.Model() as model:
        pm.Normal("y", 0, tau=pm.Gamma("tau", 2, 3, shape=count)[:, None], observed=y)
    shape, rate = 2 + 6, 3 + (y**2).sum(axis=1) / 2
    terms = 2 * np.log(3) + special.gammaln(shape) - shape * np.log(rate) - 6 * np.log(2 * np.pi)
    return model, stats.gamma(shape, scale=1 / rate), terms.sum()


@pytest.mark.parametrize(
    ("integration", "count", "tolerance"),
    [
        ("grid", 1, 0.005),
        ("grid", 3, 0.01),
        ("ccd", 1, 0.05),
        ("ccd", 5, 0.05),
        ("ccd", 17, 0.1),
        ("qmc", 1, 0.01),
        ("qmc", 3, 0.01),
        ("auto", 10, 0.03),
        ("auto", 16, 0.04),
    ],
)
@pytest.mark.filterwarnings("ignore:The hyperparameters are too far from Gaussian")
def test_each_rule_recovers_skewed_marginals(integration, count, tolerance):
    model, exact, evidence = conjugate_scales(count)
    result = slm.fit(model, integration=integration, draws=10)
    table = slm.summary(result, var_names=["tau"])
    assert result.attrs["log_marginal_likelihood"] == pytest.approx(evidence, abs=2 * tolerance)
    np.testing.assert_allclose((table["mean"] - exact.mean()) / exact.std(), 0, atol=tolerance)
    np.testing.assert_allclose(table["sd"], exact.std(), rtol=tolerance)
    for level, column in ((0.025, "2.5%"), (0.975, "97.5%")):
        gaps = (table[column] - exact.ppf(level)) / exact.std()
        np.testing.assert_allclose(gaps, 0, atol=3 * tolerance)


def test_the_plug_in_mode_and_a_single_value_condition_on_theta():
    model, exact, _ = conjugate_scales(1)
    row = slm.summary(slm.fit(model, integration="mode"), var_names=["tau"]).iloc[0]
    assert row["sd"] == 0 and row["mean"] == pytest.approx(exact.mean()[0], rel=2e-3)
    result = slm.fit(model, integration={"tau[0]": [0.25]})
    expected = stats.norm.logpdf(result["observed_data"]["y"], 0, 2).sum()
    assert result.attrs["log_marginal_likelihood"] == pytest.approx(expected)
    with pytest.warns(UserWarning, match="leaves out part"):
        slm.fit(model, integration={"tau[0]": np.linspace(0.1, 0.5, 9)})
    with pytest.raises(ValueError, match="hyperparameters are"):
        slm.fit(model, integration={"rho": [0.1]})


def fit_quietly(model, **options):
    with warnings.catch_warnings(action="ignore"):
        result = slm.fit(model, random_seed=0, **options)
        return result, slm.summary(result)


def assert_like_a_grid(model, tolerance=0.04):
    (result, ours), (exact, theirs) = (fit_quietly(model, integration=x) for x in ("qmc", "grid"))
    assert result.attrs["doubts"] == "[]" and result.attrs["integration_error"] < 0.05
    assert result.attrs["log_marginal_likelihood"] == pytest.approx(
        exact.attrs["log_marginal_likelihood"], abs=tolerance
    )
    gaps = (ours - theirs).div(theirs["sd"], axis=0).abs()
    assert gaps[["mean", "sd"]].max().max() < tolerance
    assert gaps[["2.5%", "50%", "97.5%"]].max().max() < 4 * tolerance
    return result, ours


def lagged(n, rho, slope=1):
    rng, W = np.random.default_rng(0), slm.Weights(contiguity(n))
    table = pd.DataFrame({"a": rng.normal(size=n), "g": np.arange(n) % 6})
    source = table["a"] * slope + rng.normal(size=n)
    return table.assign(y=np.linalg.solve(np.eye(n) - rho * W.sparse.toarray(), source)), W


def test_two_variances_of_which_only_the_sum_is_known():
    """The posterior is a thin arc, with an arm along which each variance vanishes."""
    y = np.random.default_rng(0).normal(size=400)
    with pm.Model() as model:
        total = (pm.HalfNormal("a") ** 2 + pm.HalfNormal("b") ** 2) ** 0.5
        pm.Normal("y", 0, pm.Deterministic("total", total), observed=y)
    # The prior is round, so the angle is uniform and independent of the radius.
    radius = np.linspace(0.7, 1.3, 601)
    weights = special.softmax(
        stats.norm.logpdf(y[:, None], 0, radius).sum(0) + stats.rayleigh.logpdf(radius)
    )
    mean = weights @ radius * 2 / np.pi
    sd = np.sqrt(weights @ radius**2 / 2 - mean**2)
    result = fit_quietly(model, integration="qmc")[0]
    table = slm.summary(result, var_names=["a", "b"])
    np.testing.assert_allclose(table[["mean", "sd"]], [[mean, sd]] * 2, atol=0.03 * sd)
    # A function of several hyperparameters is as sharp as the arc is thin.
    total = slm.summary(result, var_names=["total"]).iloc[0]
    expected = np.interp([0.025, 0.5, 0.975], np.cumsum(weights) - weights / 2, radius)
    np.testing.assert_allclose(total[["2.5%", "50%", "97.5%"]], expected, atol=0.1 * total["sd"])


def test_an_absent_group_effect_beside_a_lag():
    assert_like_a_grid(slm.build_model("y ~ a + iid(g)", *lagged(60, 0.4)))


def test_both_modes_of_a_combined_model():
    result, _ = assert_like_a_grid(slm.build_model("y ~ 1", *lagged(400, 0.85, slope=0), "sac"))
    assert (result["modes"]["mass"] > 0.03).sum() == 2


def test_mass_against_a_pole_leaves_impacts_without_a_variance():
    _, table = assert_like_a_grid(slm.build_model("y ~ a", *lagged(40, 0.97)))
    assert np.isnan(table.loc["total[a]", "sd"]) and np.isfinite(table.loc["beta[a]", "sd"])
    _, table = assert_like_a_grid(slm.build_model("y ~ a", *lagged(200, 0.5)))
    assert table["sd"].notna().all()


def test_counts_with_two_hyperparameters():
    table, W = lagged(50, 0.3)
    table["y"] = np.random.default_rng(0).poisson(np.exp(1 + table["y"] / 2))
    assert_like_a_grid(slm.build_model("y ~ a", table, W, "bym2", "poisson"))


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_an_unbounded_hyperparameter_in_any_unit(unit):
    y = unit * np.random.default_rng(0).normal(3, 1, 30)
    with pm.Model() as model:
        level = pm.StudentT("level", nu=4, mu=0, sigma=5 * unit)
        pm.Normal("y", level, pm.HalfNormal("sigma", unit), observed=y)
    _, table = assert_like_a_grid(model)
    assert table.loc["level", "mean"] == pytest.approx(y.mean(), abs=0.02 * unit)


def thin_shell(axes, width):
    """Only the length of `a` is known. Returns the model, and each element's mean and sd."""
    with pm.Model() as model:
        pm.Normal("y", (pm.HalfNormal("a", shape=axes) ** 2).sum() ** 0.5, width, observed=1.0)
    mean = special.gamma(axes / 2) / special.gamma((axes + 1) / 2) / np.sqrt(np.pi)
    return model, mean, np.sqrt(1 / axes - mean**2)


def test_a_rule_that_runs_out_of_points_answers_and_warns():
    """It finds the shell, but cannot cover it evenly."""
    model = thin_shell(6, 0.007)[0]
    with pytest.warns(UserWarning, match="may be off by"):
        result = slm.fit(model, draws=10)
    table = slm.summary(result, var_names="a")
    assert 0.1 < result.attrs["integration_error"] < np.inf
    assert (table["mean"] ** 2 + table["sd"] ** 2).sum() == pytest.approx(1, abs=0.05)


def test_an_improper_posterior_warns():
    with pm.Model() as model:
        pm.Normal("y", 0, pm.HalfFlat("sigma"), observed=[1.0])
    for integration in ("grid", "qmc"):
        assert fit_quietly(model, integration=integration)[0].attrs["doubts"] != "[]"


def test_progress_counts_down_to_nothing():
    calls = []
    model = slm.build_model("y ~ rw2(a, bins=10)", *lagged(40, 0.4))
    options = Options(draws=4, progress=lambda *call: calls.append(call))
    approximate(read_model(model), options, np.random.default_rng(0))
    _, steps, left = zip(*calls, strict=True)
    estimates = (np.cumsum(steps) + left) / sum(steps)
    assert left[-1] == 0 and estimates.min() > 0.5 and estimates.max() < 2


def test_a_thin_arm_where_the_field_vanishes_is_followed():
    """The values are from importance sampling of the evidence. NUTS gives 0.37 and 0.345."""
    result = slm.fit(simulated_cases()["student_t_sem_100"](), draws=5, progressbar=False)
    lam = slm.summary(result).loc["lam"]
    assert lam["mean"] == pytest.approx(0.382, abs=0.05 * 0.333)
    assert lam["sd"] == pytest.approx(0.333, rel=0.05)


def test_the_densities_of_hyperparameters_have_no_ripples():
    model, exact, _ = conjugate_scales(4)
    points = exact.ppf(np.linspace(0.025, 0.975, 200)[:, None])
    found = marginal_of(slm.fit(model, integration="qmc", draws=5), "tau").density(points.T)
    np.testing.assert_allclose(found, exact.pdf(points).T, rtol=0.03)


def test_smoothing_leaves_the_gap_between_two_modes_empty():
    rng = np.random.default_rng(0)
    x = rng.normal(size=10_000) + 30 * (np.arange(10_000) < 3500)
    assert (abs(tabulated(x, np.ones(len(x))) - 15) > 10).all()


def test_no_point_is_solved_where_a_vanishing_sd_turns_slopes_to_noise():
    name = "simulated-gns-poisson-smooth"
    result = slm.fit(simulated(name, "gns", "poisson", "rw2(a, bins=25) + b"), draws=5)
    assert result.attrs["integration_error"] < thresholds.SETTLED
