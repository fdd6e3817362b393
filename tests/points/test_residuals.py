"""Checks of the correlation that a model of points leaves, and maps of relative risk."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import pymc_slm as slm
from pymc_slm.analysis.prediction.variogram import _pairs
from tests.points.gaussian_process import simulate, xy
from tests.points.test_matern import fit

DATA = simulate(150, range_=0.4).assign(t=np.arange(150) % 2)


@pytest.fixture(scope="module")
def fits():
    priors = {"range_matern_x_y": 0.4, "sigma_matern_x_y": 1.0}
    plain = slm.build_model("value ~ z", DATA, priors={"beta": 1.0})
    return fit(plain, draws=100), fit(
        slm.build_model("value ~ z + matern(x, y)", DATA, priors=priors), draws=100
    )


@pytest.mark.parametrize("by", [None, "t"])
def test_the_variogram_is_that_of_all_pairs(fits, by):
    table = slm.variogram(fits[0], coords=("x", "y"), by=by, bins=4, max_distance=0.4)
    e = (DATA.value - 1 - DATA.z).to_numpy()[:, None]
    distances = pdist(xy(DATA)) + 9 * bool(by) * pdist(DATA[["t"]])
    halves, which = pdist(e / e.std(ddof=1)) ** 2 / 2, (distances // 0.1).astype(int)
    assert table["pairs"].tolist() == np.bincount(which)[:4].tolist()
    assert np.allclose(table["gamma"], [halves[which == k].mean() for k in range(4)])
    assert np.allclose(table["replicated"], 1, atol=0.03)


def test_a_missing_field_shows_and_a_fitted_one_does_not(fits):
    plain, spatial = fits
    assert slm.variogram(plain, coords=DATA[["x", "y"]][::-1])["p"].iloc[0] < 0.01
    assert slm.moran(plain, coords=("x", "y")).loc["pearson", "p"] < 0.01
    assert slm.variogram(spatial)["p"].between(0.05, 0.95).all()
    assert 0.05 < slm.moran(spatial, by="t").loc["pearson", "p"] < 0.95
    assert len(slm.plot_variogram(spatial, bins=5).axes[0].lines[1].get_xdata()) == 5
    plt.close("all")
    for check in (slm.variogram, slm.moran):
        with pytest.raises(ValueError, match="coords="):
            check(plain)


def test_many_rows_give_enough_pairs_at_every_distance():
    rng = np.random.default_rng(0)
    counts = [len(own) for own in _pairs(rng.random((100_000, 2)), np.linspace(0, 0.4, 9), rng)]
    assert min(counts) > 7000 and max(counts) < 14_000


def test_maps_of_relative_risk_diverge_from_one():
    counts = np.random.default_rng(0).poisson(20 * np.exp(0.4 * DATA.z + 0.3))
    data = DATA.assign(n=counts, expected=20.0, people=1e5)
    for offset, diverges in (("log(expected)", True), ("log(people)", False)):
        priors = {"range_matern_x_y": 0.4, "sigma_matern_x_y": 0.1}
        model = slm.build_model(
            "n ~ z + matern(x, y)", data, family="poisson", offset=offset, priors=priors
        )
        risks = slm.relative_risk(result := fit(model, draws=20))
        scales = [
            slm.plot_map(risks[own], (10, 15), id=False).axes[0].images[0] for own in ("mean", "sd")
        ]
        scales.append(slm.plot_surface(result, data=data).axes[1]._colorbar)
        assert [own.cmap.name == "RdBu_r" for own in scales] == [diverges, False, diverges]
        assert not diverges or np.allclose(scales[0].norm([0.5, 1, 2]).sum(), 1.5)
        plt.close("all")
