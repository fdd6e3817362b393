"""Results that earlier releases saved still give their answers, with their models built afresh."""

import functools
import json
import tarfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_slm as slm
from tests.release import cases, second_cases

# Twenty-five areas leave some impacts without a variance, which is said each time.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RELEASE_OF = {name: release for release in (cases, second_cases) for name in release.NAMES}
each_case = pytest.mark.parametrize("name", RELEASE_OF)
# Impacts are interpolated in rho until the last Chebyshev coefficient is below this share.
INTERPOLATION = 1e-5


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    for release in (cases, second_cases):
        with tarfile.open(Path(__file__).with_name(release.ARCHIVE)) as archive:
            archive.extractall(folder / release.ARCHIVE, filter="data")
    return folder


@pytest.fixture(scope="module")
def reopen(folder):
    @functools.cache
    def reopen(name):
        release = RELEASE_OF[name]
        own = folder / release.ARCHIVE
        data = pd.read_csv(own / "data.csv")
        with xr.open_datatree(own / f"{name}.nc") as file:
            given = (name, file.load(), release.build(name, data), data)
        return given, json.loads((own / f"{name}.json").read_text())

    return reopen


@pytest.mark.parametrize("name", second_cases.RESTORING)
def test_a_changed_default_names_the_arguments_that_restore_the_model(name, reopen):
    (_, result, _, data), _ = reopen(name)
    advice = " and ".join(f"{key}={value!r}" for key, value in second_cases.RESTORING[name].items())
    with pytest.raises(ValueError, match=f"build the model with {advice}"):
        slm.fitted(result, second_cases.build(name, data, restored=False))


def beside(table, recorded):
    """A table's values in the recorded columns, and the recorded values."""
    recorded = pd.DataFrame(recorded).set_index("index")
    assert [str(row) for row in table.index] == list(recorded.index)
    return table[recorded.columns].to_numpy(float), recorded.to_numpy(float)


@each_case
def test_summaries_impacts_and_fitted_values_are_the_same(name, reopen):
    given, answers = reopen(name)
    for key, table in RELEASE_OF[name].exact_tables(*given).items():
        got, expected = beside(table, answers["exact"][key])
        share = 1e-10 if key in ("summary", "impacts") else INTERPOLATION
        margin = share * np.nanmedian(abs(expected))
        np.testing.assert_allclose(got, expected, rtol=share, atol=margin, err_msg=key)


@pytest.mark.parametrize("name", [*cases.FORMULAS, *second_cases.FORMULAS])
def test_predictions_agree_within_monte_carlo_error(name, reopen):
    given, answers = reopen(name)
    for key, table in RELEASE_OF[name].simulated_tables(*given, seed=1000).items():
        (got, centre), (_, spread) = (beside(table, part) for part in answers["simulated"][key])
        np.testing.assert_array_equal(np.isnan(got), np.isnan(centre), err_msg=key)
        error = spread + INTERPOLATION * (1 + abs(centre))
        if key == "predict" and cases.FORMULAS[name][2] not in ("gaussian", "student_t"):
            error[:, 2:] += 0.25  # a quantile of whole numbers can step without ever having done so
        # The gaps are in sds between seeds, so their root mean square should be near 1.
        assert np.sqrt(np.nanmean(((got - centre) / error) ** 2)) < 2, key


@each_case
def test_figures_show_the_same_numbers(name, reopen):
    plt.switch_backend("Agg")
    (_, result, *_), answers = reopen(name)
    for key, figure in RELEASE_OF[name].figures(name, result).items():
        got = cases.plotted(figure)
        plt.close(figure)
        np.testing.assert_allclose(got, answers["figures"][key], 1e-5, 1e-8, err_msg=key)


@each_case
def test_a_lost_group_is_noticed(name, reopen):
    (_, result, *_), _ = reopen(name)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "This result is incomplete")
        slm.summary(result)
    for group in set(result.children) - {"posterior", "constant_data", "observed_data"}:
        cut = result.copy()
        del cut[group]
        with pytest.warns(UserWarning, match=f"has lost {group}"):
            slm.summary(cut)


def test_saved_results_compare_and_average_as_they_did(folder, reopen):
    results = {name: reopen(name)[0][1] for name in cases.AVERAGED}
    expected = pd.read_csv(folder / cases.ARCHIVE / "compare.csv", index_col=0)
    np.testing.assert_allclose(slm.compare(results)[expected.columns], expected)
    rows = ["total[x]", "direct[z]", "rho"]
    saved = slm.summary(reopen("average")[0][1], var_names=rows)
    pd.testing.assert_frame_equal(slm.summary(slm.average(results), var_names=rows), saved)
