import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from pymc_slm.results import (
    Marginal,
    build_result,
    finish,
    json_attr,
    marginal_of,
    response_digest,
    summary,
    with_impacts,
)
from tests.results.synthetic import fake_result, gaussian, reloaded

DRAWS = np.random.default_rng(0).normal(size=(2, 50, 3))


def test_summary_comes_from_the_marginals():
    table = summary(fake_result(), ci_prob=0.89)
    assert list(table.columns) == ["mean", "sd", "5.5%", "50%", "94.5%"]
    assert list(table.index) == [
        *("beta[Intercept]", "beta[x]", "rho", "sigma", "direct[x]", "indirect[x]", "total[x]")
    ]
    expected = [6, 0.3, *stats.norm.ppf([0.055, 0.5, 0.945], 6, 0.3)]
    np.testing.assert_allclose(table.loc["total[x]"], expected)


def test_summary_of_draws_matches_pandas():
    result = fake_result(exact=False)
    draws = pd.Series(result["posterior"]["beta"].sel(term="x").values.ravel())
    expected = [draws.mean(), draws.std(), *draws.quantile([0.025, 0.5, 0.975])]
    np.testing.assert_allclose(summary(result).loc["beta[x]"], expected)


def test_latent_variables_appear_on_request_even_without_draws():
    result = build_result(
        {"b": DRAWS, "b_raw": DRAWS},
        dims={"field": ("site", None)},
        coords={"site": ["007", "010"]},
        marginals={"field": (gaussian([1, 2, 3, 4], [1, 1, 1, 1]), (2, 2))},
        attrs={"latent": ["field"]},
    )
    assert list(summary(result).index) == ["b[0]", "b[1]", "b[2]"]
    assert result["posterior"]["b"].dims == ("chain", "draw", "b_dim_0")
    assert summary(result, var_names="field").loc["field[010, 0]", "mean"] == 3
    assert list(summary(result, var_names=["field[007, 1]"])["mean"]) == [2]
    assert marginal_of(result, "b") is None


def test_missing_moments_are_nan_and_named(tmp_path):
    result = with_impacts(
        fake_result(),
        "abc",
        {"total": DRAWS.repeat(2, 0).repeat(20, 1)},
        moments={"total": [0, 1, 2]},
    )
    with pytest.warns(UserWarning, match=r"no mean or sd for total\[a\].*no sd for total\[b\]"):
        table = summary(reloaded(result, tmp_path), var_names="total")
    assert table.isna().sum(axis=1).tolist() == [2, 1, 0]
    assert len(table.attrs["notes"]) == 2
    assert marginal_of(result, "total") is None


def test_a_marginal_without_an_sd_is_named():
    base = gaussian(0, 1)
    heavy = Marginal(base.mean, [np.nan], base.x, base.cdf)
    result = build_result({}, dims={}, coords={}, marginals={"tau": (heavy, ())})
    with pytest.warns(UserWarning, match="no sd for tau"):
        assert summary(result).loc["tau", "97.5%"] == pytest.approx(1.959964)


@pytest.mark.parametrize(
    ("labels", "text"),
    [
        (["01", "1", "é $x$"], "01"),
        (pd.Index(["01", "1", "2"], dtype="str"), "01"),
        (pd.Categorical(["b", "a", "c"]), "b"),
        (pd.array([7, 8, 9], dtype="Int64"), "7"),
        ([1, "a", None], "1"),
        ([(1, "a"), (1, "b"), (2, "a")], "(1, 'a')"),
        (tuple(pd.date_range("2020-01-01", periods=3)), "2020-01-01"),
    ],
)
def test_any_labels_survive_saving(labels, text, tmp_path):
    result = build_result(
        {"b": DRAWS},
        dims={"b": ("id",)},
        coords={"id": labels},
        marginals={"b": (gaussian([1, 2, 3], [1, 1, 0]), (3,))},
        attrs={"latent": [], "fixed": {"rho": np.float64(0.5)}, "flag": True, "nothing": None},
    )
    again = reloaded(result, tmp_path)
    xr.testing.assert_identical(again, result)
    pd.testing.assert_frame_equal(summary(again), summary(result))
    assert summary(again).index[0] == f"b[{text}]"
    assert json_attr(again, "fixed") == {"rho": 0.5}


def test_finish_makes_foreign_trees_safe_and_leaves_them_alone(tmp_path):
    index = pd.MultiIndex.from_tuples([(1, "a"), (1, "b"), (2, "a")], names=["u", "v"])
    posterior = xr.Dataset(
        {"b": (("chain", "draw", "id"), DRAWS, {"odd": None})},
        coords=xr.Coordinates.from_pandas_multiindex(index, "id"),
        attrs={"settings": {"a": True}, "seed": 2**70},
    )
    tree = xr.DataTree.from_dict({"posterior": posterior})
    before = tree.copy(deep=True)
    again = reloaded(finish(tree, method="nuts", latent=["b"]), tmp_path)
    xr.testing.assert_identical(tree, before)
    assert again.attrs == {"method": "nuts", "latent": '["b"]', "pymc_slm_format": 2}
    np.testing.assert_array_equal(again["posterior"]["b"], DRAWS)


@pytest.mark.parametrize("read", [summary, finish, lambda result: marginal_of(result, "rho")])
def test_a_newer_format_is_refused(read):
    result = fake_result()
    result.attrs["pymc_slm_format"] = 3
    with pytest.raises(ValueError, match="pymc_slm_format 3.*Upgrade"):
        read(result)


def test_selections_keep_marginals_with_their_labels():
    result = fake_result({"a": (1, 1), "b": (2, 1)})
    assert summary(result.sel(term=["b"])).loc["beta[b]", "mean"] == 2
    assert summary(result.sel(term="b")).loc["beta", "mean"] == 2
    result["posterior"] = result["posterior"].to_dataset().sel(term=["b", "a"])
    with pytest.raises(ValueError, match="different labels"):
        summary(result)


def test_bad_requests_are_refused():
    result = fake_result()
    with pytest.raises(ValueError, match="ci_prob"):
        summary(result, ci_prob=95)
    with pytest.raises(ValueError, match="no variable or row 'lam'.*rho"):
        summary(result, var_names=["lam"])
    with pytest.raises(TypeError, match="open_datatree"):
        summary("result.nc")
    with pytest.raises(ValueError, match="2 labels"):
        build_result({"b": DRAWS}, dims={"b": ("id",)}, coords={"id": [1, 2]})


def test_the_digest_follows_values_and_ids_but_not_order():
    digest = response_digest([1.5, 2.5, np.nan], ["a", "b", "c"])
    assert digest == response_digest([2.5, 1.5], ["b", "a"])
    assert digest != response_digest([2.5, 1.5], ["a", "b"])
    assert digest != response_digest([1.5, 2.501], ["a", "b"])
