"""Quantile residuals against dense algebra, and joint exceedance against a known posterior."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_slm as slm
from pymc_slm.analysis.prediction.excursions import excursion_function
from pymc_slm.output.plots.quantiles import normal_band
from tests.families.regions import DENSE, EYE, N, W, fit, table


@pytest.mark.parametrize("options", [{}, {"criteria": True}])
def test_an_observed_field_gives_its_standardised_conditionals(options):
    data, _ = table()
    priors = {"beta": pm.Normal.dist(0, 1), "lam": 0.5, "sigma": 0.7}
    result = fit(slm.build_model("eta ~ x", data, W, "sem", priors=priors), **options)
    X, spread = np.column_stack([np.ones(N), data["x"]]), np.linalg.inv(EYE - 0.5 * DENSE)
    precision = np.linalg.inv(X @ X.T + 0.49 * spread @ spread.T)
    exact = precision @ data["eta"] / np.sqrt(np.diag(precision))
    assert_allclose(slm.quantile_residuals(result), exact, atol=1e-6)


def test_a_count_is_spread_evenly_over_its_step():
    y = np.random.default_rng(0).poisson(0.7, 2000).astype(float)
    y[5] = np.nan
    priors = {"beta": np.log(0.7), "sigma_iid_g": 1e-4}
    data = pd.DataFrame({"y": y, "g": np.arange(2000) % 3})
    result = fit(slm.build_model("y ~ iid(g)", data, family="poisson", priors=priors))
    levels, y = stats.norm.cdf(found := slm.quantile_residuals(result)), data["y"].dropna()
    assert found.index.equals(y.index)
    shares = (levels - stats.poisson.cdf(y - 1, 0.7)) / stats.poisson.pmf(y, 0.7)
    assert stats.kstest(shares, "uniform").pvalue > 0.001
    assert_allclose(shares, shares.clip(0, 1), atol=1e-3)


def test_overdispersion_leaves_the_band():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.negative_binomial(2, 0.25, 300)})
    for family, is_right in (("poisson", False), ("negative_binomial", True)):
        result = fit(slm.build_model("y ~ 1", data, family=family), criteria=True)
        found, (ranks, low, high) = (
            slm.plot_qq(result).axes[0].lines[1].get_ydata(),
            normal_band(300, 0.999),
        )
        assert ((low < found[ranks - 1]) & (found[ranks - 1] < high)).all() == is_right


def test_the_band_holds_whole_samples():
    ranks, low, high = normal_band(150, 0.9)
    samples = np.sort(np.random.default_rng(1).normal(size=(4000, 150)))[:, ranks - 1]
    assert ((low < samples) & (samples < high)).all(axis=1).mean() == pytest.approx(0.9, abs=0.025)


def test_many_nearly_sure_places_are_not_overstated():
    """Ordered by their own draws' luck, the first two thirds would seem certain."""
    means = np.random.default_rng(0).uniform(3.4, 4, 1500)
    draws = np.random.default_rng(1).normal(means, 1, (4000, 1500))
    found = excursion_function(np.array_split(draws, 7, axis=1), 0.0)
    for level in (0.99, 0.95, 0.85):
        error = 3.5 * np.sqrt(level * (1 - level) / 4000)
        assert stats.norm.cdf(means[found > level]).prod() == pytest.approx(level, abs=error)


def test_the_set_exceeds_in_that_share_of_draws_and_no_larger_one_does():
    data, rng = table()
    model = slm.build_model(
        "y ~ x", data.assign(y=rng.poisson(5 * np.exp(data["eta"]))), W, family="poisson"
    )
    result = fit(model, draws=250)
    joint = slm.exceedance(result, threshold=5, joint=True)
    events = slm.exceedance(result, threshold=5, summary=False).values.reshape(-1, N)
    inside = np.asarray(joint > 0.8)
    assert events[:, inside].all(axis=1).mean() == joint[inside].min()
    assert joint[~inside].max() <= 0.8
    assert 3 < inside.sum() < (slm.exceedance(result, threshold=5) > 0.8).sum()


def test_a_joined_response_has_the_same_residuals_with_or_without_stored_criteria():
    data, rng = table(g=np.arange(N) % 8)
    data["y"] = rng.poisson(np.exp(data["eta"]))
    parts = {"a": ("eta", "gaussian"), "b": ("y", "poisson")}
    models = {
        k: slm.build_model(f"{y} ~ x + iid(g)", data, family=f) for k, (y, f) in parts.items()
    }
    model = slm.join(models, shared="iid(g)")
    plain, scored = fit(model), fit(model, criteria=True)
    pit = scored["criteria"]["a::y_pit"]
    assert_allclose(slm.quantile_residuals(scored, response="a"), stats.norm.ppf(pit))
    found = [slm.quantile_residuals(result, response="b") for result in (plain, scored)]
    assert_allclose(*found, atol=0.03)


def test_censored_rows_keep_their_places_where_only_the_others_are_pooled():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"g": np.arange(240) // 4})
    time = np.exp(rng.normal(0, 0.8, 60))[data["g"]] * rng.weibull(1.5, 240)
    # Censored rows come one to a group, so that they cannot be pooled.
    data["ended"] = np.arange(240) % 8 > 0
    data["y"] = np.where(data["ended"], time, time / 2)
    model = slm.build_model("y ~ iid(g)", data, family="weibull", event="ended")
    levels = fit(model, criteria=True, draws=25)["criteria"]["y_pit"].values
    assert_allclose(levels[~data["ended"]], 1, atol=1e-9)
    assert (levels[data["ended"]] < 1 - 1e-6).all()
