"""The publications' examples, against results that were recomputed without this package."""

import numpy as np
import pytest

import pymc_slm as slm
from validation import r_inla
from validation.papers import bgr2015, gbr2020, models
from validation.papers.__main__ import main
from validation.papers.posteriors import PROPAGATION, QUADRATURE, evidence, fit, summarise
from validation.papers.report import Report, Target, printed, shown
from validation.papers.sources import Sources, moments

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def sources(shared):
    return Sources(shared)


def assert_moments(result, reference, accuracy):
    ours = summarise(result).loc[reference.index]
    gaps = ((ours["mean"] - reference["mean"]) / reference["sd"]).abs()
    ratios = (ours["sd"] / reference["sd"] - 1).abs()
    assert (gaps < accuracy.location).all(), gaps.sort_values().tail(3)
    assert (ratios < accuracy.spread).all(), ratios.sort_values().tail(3)


def assert_matches(result, entry, accuracy):
    assert_moments(result, moments(entry), accuracy)
    assert abs(evidence(result) - entry["log_marginal_likelihood"]) < accuracy.evidence


@pytest.mark.parametrize("kind", models.KINDS)
def test_boston_matches_quadrature(sources, kind):
    entry = sources.reference("recomputed/gaussian")["boston_490"][kind]
    assert_matches(fit(models.boston_490(sources, kind)), entry, QUADRATURE)


@pytest.mark.parametrize("name", models.ITALY)
@pytest.mark.parametrize("way", ["at_ml", "published_grid", "whole_square"])
def test_italy_matches_quadrature(sources, name, way):
    integration = gbr2020.integrations(sources, name)[way]
    result = fit(models.italy(sources, name), "2 modes|leaves out part", integration=integration)
    reference, entry = gbr2020.recomputed(sources, name, way)
    assert_moments(result, reference, QUADRATURE)
    assert evidence(result) == pytest.approx(entry["log_marginal_likelihood"], abs=0.01)


def test_italy_has_two_modes_and_favours_gdp(sources):
    results = {}
    for name, lighter in {"intercept": 0.47, "gdp": 0.01}.items():
        with pytest.warns(UserWarning, match="2 modes"):
            results[name] = fit(models.italy(sources, name))
        assert float(results[name]["modes"]["mass"].min()) == pytest.approx(lighter, abs=0.01)
    assert summarise(results["intercept"])["mean"]["rho"] == pytest.approx(0.555, abs=0.004)
    table = slm.compare(results)
    np.testing.assert_allclose(table["log_marginal_likelihood"], [-1078.16, -1075.83], atol=0.01)
    assert table["probability"]["gdp"] == pytest.approx(0.91, abs=0.005)


def test_boston_besag(sources):
    result = fit(models.boston_car(sources, "icar"), "2 modes", draws=50)
    assert_moments(result, bgr2015.recomputed(sources, "besag"), QUADRATURE)
    assert evidence(result) == pytest.approx(144.63, abs=0.01)


def test_boston_leroux(sources):
    result = fit(models.boston_car(sources, "leroux"), draws=50)
    reference = bgr2015.recomputed(sources, "leroux_unit_interval")
    # The reference's grid is too coarse near lam = 1, where this variance grows logarithmically.
    reference.loc["beta[Intercept]", "sd"] = bgr2015.leroux_intercept_sd(sources)
    assert_moments(result, reference, QUADRATURE)


@pytest.mark.parametrize("kind", models.KINDS)
def test_katrina_matches_expectation_propagation(sources, kind):
    entry = sources.reference("recomputed/katrina")["ep"][kind]
    assert_matches(fit(models.katrina(sources, kind), draws=50), entry, PROPAGATION)


@pytest.mark.parametrize("kind", models.KINDS)
def test_katrina_laplace_gives_the_published_marginal_likelihood(sources, kind):
    table = sources.published("gbr2017_table2_katrina_criteria").set_index(["model", "criterion"])
    result = fit(models.katrina(sources, kind), strategy="laplace", draws=50)
    published = float(table["value"][kind, "log_marginal_likelihood"])
    assert evidence(result) == pytest.approx(published, abs=0.1)


def test_katrina_threshold_probit(sources):
    data = sources.table("katrina/katrina.csv")
    W = sources.weights("katrina/katrina_knn11_greatcircle.gal")
    priors = models.slm_priors("SLM", (-1, 1))
    model = slm.build_model(models.KATRINA, data, W, "slm", "threshold_probit", priors=priors)
    entry = {
        "rho": {"mean": 0.403, "sd": 0.093},
        "coefficients": {"flood_depth": {"mean": -0.161, "sd": 0.044}},
        "log_marginal_likelihood": -399.18,
    }
    assert_matches(fit(model, draws=50), entry, PROPAGATION)


def test_katrina_over_neighbours(sources):
    reference = sources.reference("recomputed/katrina_k")["ep"]
    results = {k: fit(model, draws=25) for k, model in models.katrina_by_k(sources).items()}
    for name, prior in models.K_PRIORS.items():
        table, entry = slm.compare(results, prior), reference[name]
        ours = table["log_marginal_likelihood"]
        np.testing.assert_allclose(ours, reference["log_marginal_likelihood"], atol=0.1, rtol=0)
        np.testing.assert_allclose(table["probability"], entry["probability"], rtol=0.1)
        assert table["probability"].idxmax() == entry["best_k"]
        averaged = slm.average(results, prior)
        assert_moments(averaged, moments(entry), PROPAGATION)
    # Under the prior 1 / k**2. Without the variance between models it would be 0.056.
    assert summarise(averaged)["sd"]["beta[flood_depth]"] == pytest.approx(0.065, abs=5e-4)


def test_censored_tracts_match_quadrature(sources):
    reference = sources.reference("recomputed/gaussian")["boston_506_sdem"]["log_median"]
    model = models.boston_censored(sources)
    ours = slm.predict(fit(model, draws=50), model)
    assert len(ours) == len(reference) == 17
    for tract, right in reference.items():
        for statistic in ("mean", "sd"):
            assert abs(ours[statistic][int(tract)] - right[statistic]) < 0.02 * right["sd"]


def test_censored_tracts_respect_their_limits(sources):
    side = sources.table("boston/boston.csv")["censored"].to_numpy()
    result = fit(models.boston_censored(sources, limits=True), draws=250)
    draws = np.exp(result["posterior"]["y"].values)
    intervals = np.exp(slm.summary(result, var_names="y")[["2.5%", "97.5%"]].to_numpy().T)
    for values in (draws, intervals):
        assert values[..., side == "right"].min() >= 50_000 * (1 - 1e-12)
        assert values[..., side == "left"].max() <= 5_000 * (1 + 1e-12)


def test_verdicts(tmp_path):
    table = Report(tmp_path).table("title", "", "")
    table.add("within the last digit", 16_264, printed("1.626e+04"))
    table.add("past the last digit", 0.1206, printed("0.120"))
    table.add("not a number", np.nan, printed("0.1", 1e9))
    table.add("a known error", 2, shown("1"), Target(2, 0))
    table.add("right only as published", 1, printed("1"), Target(2, 0.5))
    assert list(table.frame["verdict"]) == ["ok", "MISS", "MISS", "corrected", "MISS"]


@pytest.mark.parametrize(("loglik", "status"), [("59.7", 0), ("59.9", 1)])
def test_the_command_fails_on_a_miss(shared, tmp_path, loglik, status):
    (tmp_path / "data").symlink_to(shared / "data")
    for file in (shared / "reference").glob("*/*"):
        copy = tmp_path / file.relative_to(shared)
        copy.parent.mkdir(parents=True, exist_ok=True)
        text = file.read_text()
        copy.write_text(text.replace("59.7", loglik) if "lr_tests" in file.name else text)
    arguments = ["--data", str(tmp_path), "--only", "pb2023", "--output", str(tmp_path / "output")]
    assert main(arguments) == status


@pytest.mark.parametrize("case", ["scotland", "seeds"])
def test_the_posteriors_that_r_inla_saved(shared, case):
    found = r_inla.compared(case, shared)
    assert np.abs(found - [0, 1]).to_numpy().max() < r_inla.LIMIT
