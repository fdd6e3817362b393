import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

from pymc_slm.analysis.comparing.averaging import average
from pymc_slm.analysis.comparing.comparison import compare
from pymc_slm.results import build_result, json_attr, marginal_of, summary, with_impacts
from tests.results.synthetic import fake_result, gaussian, reloaded


@pytest.fixture(scope="module")
def results():
    small = fake_result({"Intercept": (0, 1), "x": (1, 0.2)}, {"sigma": (2, 0.1)})
    large = fake_result(
        {"z": (5, 1), "x": (2, 0.1), "Intercept": (1, 1)},
        log_marginal_likelihood=-10 + np.log(3),
        seed=1,
    )
    return {"small": small, "large": large}


def test_marginals_are_mixed_by_label_with_the_variance_between_models(results):
    row = summary(average(results)).loc["beta[x]"]
    assert row["mean"] == pytest.approx(1.75)
    assert row["sd"] ** 2 == pytest.approx(0.25 * 0.04 + 0.75 * 0.01 + 0.25 * 0.75)
    for column, prob in [("2.5%", 0.025), ("50%", 0.5), ("97.5%", 0.975)]:
        exact = optimize.brentq(
            lambda x, p=prob: stats.norm.cdf(x, [1, 2], [0.2, 0.1]) @ [0.25, 0.75] - p, -5, 5
        )
        assert row[column] == pytest.approx(exact, abs=0.003 * row["sd"])


def test_absent_terms_count_as_zero(results):
    table = summary(average(results))
    expected = {"beta[z]": 3.75, "total[z]": 11.25, "rho": 0.375}
    assert table.loc[list(expected), "mean"].to_dict() == pytest.approx(expected)
    assert list(table.loc[list(expected), "2.5%"]) == [0, 0, 0]
    empty = fake_result({"Intercept": (0, 1)})
    halved = summary(average({"empty": empty, "full": fake_result()}))
    assert halved.loc["total[x]", "mean"] == pytest.approx(3)


def test_draws_stay_joint_and_are_reproducible(results):
    averaged = average(results)
    posterior, small = averaged["posterior"], averaged["models"]["source"].values == 0
    assert abs(small.sum() - 1000) <= 1
    np.testing.assert_array_equal(posterior["rho"] == 0, small)
    np.testing.assert_array_equal(posterior["beta"].sel(term="z") == 0, small)
    np.testing.assert_allclose(averaged["impacts"]["total"], 3 * posterior["beta"][..., 1:])
    assert len(np.unique(posterior["sigma"])) == 4000
    xr.testing.assert_identical(averaged, average(results))
    assert not averaged.identical(average(results, random_seed=1))


def test_an_average_is_a_result_like_any_other(results, tmp_path):
    again = reloaded(average(results), tmp_path)
    pd.testing.assert_frame_equal(summary(again), summary(average(results)))
    third = fake_result({"Intercept": (3, 1), "w": (-1, 0.3)}, seed=2)
    assert compare({"both": again, "third": third})["probability"]["both"] == pytest.approx(2 / 3)
    nested = summary(average({"both": again, "third": third}, [2, 1]))
    flat = summary(average({**results, "third": third}))
    assert (nested - flat).abs().div(flat["sd"], axis=0).max().max() < 0.006


def test_conditioning_values_become_a_parameter():
    values = np.linspace(0.2, 0.8, 121)
    fits = {
        rho: fake_result(
            {"x": (rho, 0.1)},
            {},
            fixed={"rho": rho, "sigma": 1},
            log_marginal_likelihood=stats.norm.logpdf(rho, 0.5, 0.05),
        )
        for rho in values
    }
    averaged = average(fits)
    table = summary(averaged)
    np.testing.assert_allclose(table.loc["rho"], [0.5, 0.05, 0.4, 0.5, 0.6], atol=1e-6)
    assert table.loc["beta[x]", "sd"] == pytest.approx(np.hypot(0.1, 0.05))
    assert json_attr(averaged, "fixed") == {"sigma": 1}
    np.testing.assert_array_equal(
        averaged["posterior"]["rho"], values[averaged["models"]["source"]]
    )
    mixed = average(
        {"fixed": fits[0.2], "free": fake_result()}, [np.exp(-10), stats.norm.pdf(6) * 20]
    )
    assert summary(mixed).loc[["rho", "sigma"], "mean"].tolist() == pytest.approx([0.35, 1])


def test_what_is_not_known_to_be_zero_is_left_out():
    results = {"t": fake_result(None, {"nu": (5, 1)}), "bare": fake_result(None, {}, impacts=False)}
    with pytest.warns(UserWarning, match="nu: some models lack it.*direct, indirect, total: some"):
        assert list(summary(average(results)).index) == ["beta[Intercept]", "beta[x]"]
    results["bare"] = fake_result(None, {})
    assert summary(average(results, absent={"nu": 1})).loc["nu", "mean"] == pytest.approx(3)
    with pytest.raises(ValueError, match="no model has"):
        average(results, absent={"mu": 0})


def test_impacts_from_draws_keep_their_missing_moments():
    draws = np.random.default_rng(0).normal(size=(4, 1000, 1))
    heavy = with_impacts(
        fake_result(),
        ["x"],
        dict.fromkeys(["direct", "indirect", "total"], draws),
        moments={"total": 1},
    )
    with pytest.warns(UserWarning, match=r"no sd for total\[x\]"):
        row = summary(average({"heavy": heavy, "plain": fake_result()})).loc["total[x]"]
    assert row["mean"] == pytest.approx((draws.mean() + 6) / 2)
    assert row["2.5%"] == pytest.approx(np.quantile(draws, 0.05), abs=0.02)


def test_fields_are_matched_by_id_without_draws():
    def with_field(ids, means):
        return build_result(
            {"sigma": np.ones((2, 10))},
            dims={"field": ("area",)},
            coords={"area": ids},
            marginals={"field": (gaussian(means, np.ones(len(ids))), (len(ids),))},
            attrs={"latent": ["field"], "log_marginal_likelihood": 0.0, "response_digest": "a"},
        )

    first = with_field(["p", "q"], [1, 2])
    averaged = average({1: first, 2: with_field(["q", "p"], [4, 1])})
    np.testing.assert_allclose(marginal_of(averaged, "field").mean, [1, 3])
    with pytest.warns(UserWarning, match="Left out.*field"):
        average({1: first, 2: with_field(["q", "r"], [4, 1])})
