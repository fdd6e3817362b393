"""Saving and loading, and what readers say of results that are incomplete or are none."""

import h5py
import matplotlib.pyplot as plt
import pandas as pd
import pytest
import xarray as xr

import pymc_slm as slm
from tests.fitting.regressions import simulate

pytestmark = pytest.mark.filterwarnings("error:This result is incomplete")


@pytest.fixture(scope="module")
def fitted():
    data, W, _ = simulate()
    model = slm.build_model("y ~ a + C(g, contr.treatment('q'))", data, W, "sdm")
    plt.switch_backend("Agg")
    yield slm.fit(model, draws=20, random_seed=0), model
    plt.close("all")


def test_an_interrupted_save_keeps_the_old_file(fitted, tmp_path, monkeypatch):
    result, path, write = fitted[0], tmp_path / "fit.nc", xr.DataTree.to_netcdf
    slm.save(result, path)
    with xr.open_datatree(path) as lazy:
        slm.save(lazy, path)

    def interrupted(tree, *arguments, **options):
        write(tree.drop_nodes("impacts"), *arguments, **options)
        raise KeyboardInterrupt

    monkeypatch.setattr(xr.DataTree, "to_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        slm.save(result, path)
    assert list(tmp_path.iterdir()) == [path]
    pd.testing.assert_frame_equal(slm.summary(slm.load(path)), slm.summary(result))


@pytest.mark.parametrize("lost", ["impacts", "grid", "impact_marginals/total.cdf"])
def test_every_reader_notices_a_loss(fitted, tmp_path, lost):
    (result, model), path = fitted, tmp_path / "fit.nc"
    result.to_netcdf(path)
    with h5py.File(path, "r+") as file:
        del file[lost]
    with xr.open_datatree(path) as cut:
        for read in [
            lambda: slm.load(path),
            lambda: slm.summary(cut, var_names="rho"),
            lambda: slm.impacts(cut, model),
            lambda: slm.predict(cut, model),
            lambda: slm.fitted(cut, model),
            lambda: slm.compare({"cut": cut, "whole": result}),
            lambda: slm.average({"cut": cut, "whole": result}),
            lambda: slm.agreement(result, cut),
            lambda: slm.plot_marginals(cut),
        ]:
            with pytest.raises(UserWarning, match=f"has lost {lost.partition('/')[0]}"):
                read()


def test_saving_accepts_a_loss_that_was_meant(fitted, tmp_path):
    with pytest.warns(UserWarning, match="has lost grid"):
        slm.save(fitted[0].drop_nodes("grid"), tmp_path / "fit.nc")
    assert "grid" not in slm.load(tmp_path / "fit.nc").children


def test_bad_files_and_paths(fitted, tmp_path):
    path = tmp_path / "fit.nc"
    with pytest.raises(FileNotFoundError):
        slm.load(path)
    with pytest.raises(FileNotFoundError, match="no folder"):
        slm.save(fitted[0], path / "fit.nc")
    slm.save(fitted[0], path)
    path.write_bytes(path.read_bytes()[:-5000])
    with pytest.raises(ValueError, match="truncated"):
        slm.load(path)


def test_advice_fits_the_mistake(fitted):
    result, model = fitted
    for given, advice in [
        ("fit.nc", r"slm.load\('fit.nc'\)"),
        ({"lag": result}, "one of the results"),
        (model, "slm.fit"),
        (result["posterior"].to_dataset(), "whole result"),
    ]:
        with pytest.raises(TypeError, match=advice):
            slm.summary(given)
    with pytest.raises(ValueError, match="var_names='rho'"):
        slm.summary(result, "rho")
    data, W, _ = simulate()
    with pytest.raises(ValueError, match="add_impacts"):
        slm.plot_impacts(slm.fit(slm.build_model("y ~ 1", data, W), draws=5))


def test_a_factor_is_chosen_by_its_name(fitted):
    result = fitted[0]
    rows = [row for row in slm.summary(result).index if "[T." in row]
    assert len(rows) == 10
    assert list(slm.summary(result, var_names="g").index) == rows
    assert list(slm.summary(result, var_names=["beta[g]", "total[g]"]).index) == rows[:2] + rows[8:]
    assert len(slm.summary(result, var_names="a")) == 5
    assert [t.get_text()[:3] for t in slm.plot_impacts(result, "g").axes[0].get_yticklabels()] == [
        "g: "
    ] * 2
    assert len(slm.plot_marginals(result, "gamma[g]").axes) == 2
