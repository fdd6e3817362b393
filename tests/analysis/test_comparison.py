import numpy as np
import pandas as pd
import pytest

from pymc_slm.analysis.comparing.averaging import average
from pymc_slm.analysis.comparing.comparison import compare
from tests.results.synthetic import fake_result


def pair(**second):
    return {
        "a": fake_result(log_marginal_likelihood=-5000.0, family="gaussian"),
        "b": fake_result(**{"log_marginal_likelihood": -5000.0 + np.log(3), **second}),
    }


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        (None, 0.75),
        ([6, 1], 1 / 3),
        ({"b": 1, "a": 6}, 1 / 3),
        (pd.Series({"b": 1, "a": 6}), 1 / 3),
        ([1, 0], 0),
    ],
)
def test_probabilities_follow_bayes_rule(prior, expected):
    table = compare(pair(), prior)
    np.testing.assert_allclose(table["probability"], [1 - expected, expected])
    np.testing.assert_allclose(table["log_bayes_factor"], [-np.log(3), 0])


@pytest.mark.parametrize("function", [compare, average])
@pytest.mark.parametrize(
    ("second", "prior", "message"),
    [
        ({"response_digest": "other"}, None, "different responses or rows"),
        ({"improper_priors": ["beta[x]"]}, None, r"improper prior on beta\[x\]"),
        ({"family": "poisson"}, None, "density"),
        ({"log_marginal_likelihood": np.nan}, None, "no finite marginal likelihood"),
        ({}, [1], "one weight for each"),
        ({}, [1, -1], "not negative"),
        ({}, {"a": 1, "c": 1}, r"\['b', 'c'\]"),
    ],
)
def test_refusals(function, second, prior, message):
    with pytest.raises(ValueError, match=message):
        function(pair(**second), prior)


def test_only_dicts_of_results_are_taken():
    for wrong in ([fake_result()], fake_result()):
        with pytest.raises(TypeError, match="dict of named results"):
            compare(wrong)
    with pytest.raises(TypeError, match="Model 'b'"):
        compare({"a": fake_result(), "b": None})


def test_nuts_results_are_compared_by_criteria_only():
    results = {"inla": fake_result(dic=3.0), "nuts": fake_result(exact=False, dic=4.0)}
    table = compare(results)
    assert list(table["dic"]) == [3, 4] and table["probability"].isna().all()
    with pytest.raises(ValueError, match="criteria=True"):
        compare({**results, "bare": fake_result(exact=False)})
    with pytest.raises(ValueError, match="by INLA"):
        average(results)


def test_improper_priors():
    flat = fake_result(improper_priors=["beta[Intercept]"], waic=1.0)
    assert "improper" in compare({"a": flat, "b": flat}).attrs["notes"][0]
    table = compare({"a": flat, "b": fake_result(waic=2.0)}, criteria_only=True)
    assert table.to_dict("list") == {"waic": [1, 2]}


def test_without_a_digest_the_observed_data_decide():
    results = pair(response_digest=None)
    assert len(compare(results)) == 2
    results["b"]["observed_data"]["y"].values[0] = 9
    with pytest.raises(ValueError, match="different responses"):
        compare(results)
