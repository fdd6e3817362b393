"""Prior sensitivity against exact refits, and predictive checks on models known to be wrong."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_slm as slm
from tests.families.regions import DENSE, EYE, N, W, fit, table

pytestmark = pytest.mark.filterwarnings("ignore:The posterior has no")


@pytest.mark.filterwarnings("ignore:The estimates of 'sigma' move")
def test_reweighting_matches_refits_and_names_what_rests_on_a_prior():
    def fitted(variance):
        priors = {
            "beta[z]": pm.Normal.dist(0.35, 0.12 * variance**0.5),
            "rho": pm.Uniform.dist(0, 0.7),
        }
        model = slm.build_model("eta ~ x + z", table()[0], W, priors=priors)
        return fit(model, draws=1000), model

    with pytest.warns(UserWarning, match=r"beta\[z\].* the prior of beta\[z\]"):
        found = slm.sensitivity(*(base := fitted(1)))
    assert (
        found.attrs["flat"] == ["rho"] and (found.loc[["beta[x]", "sigma"], "verdict"] == "").all()
    )
    before, own = slm.summary(base[0]), found.loc["beta[z]"]
    assert own.loc["beta[z]", "verdict"] in ("sign", "moves") and own["pareto_k"].max() < 0.7
    for name, variance in (("weaker", 2), ("stronger", 0.5)):
        after = slm.summary(fitted(variance)[0])
        assert_allclose(own[name], (after["mean"] - before["mean"]) / before["sd"], atol=0.08)
        assert_allclose(own[f"sd_{name}"], after["sd"] / before["sd"], atol=0.08)


def test_a_prior_that_decides_a_sign_by_hand():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("m", 0, 1), 1, observed=[2.6])  # 1.3 ± 0.71, and then 1.73 ± 0.82
    with pytest.warns(UserWarning, match="zero is in the interval of 'm' rests on the prior of m"):
        row = slm.sensitivity(fit(model, draws=1000), model).loc["m", "m"]
    assert row["weaker"] == pytest.approx((2.6 * 2 / 3 - 1.3) / 0.5**0.5, abs=0.06)


@pytest.mark.parametrize(("family", "fits"), [("poisson", False), ("zero_inflated_poisson", True)])
def test_the_check_finds_excess_zeros(family, fits):
    data, rng = table()
    data["y"] = rng.poisson(np.exp(1.7 + data["x"] / 3)) * (rng.random(N) < 0.6)
    model = slm.build_model("y ~ x", data, family=family)
    zeros = slm.predictive_check(result := fit(model, draws=100), model).loc["zeros"]
    assert zeros["observed"] == pytest.approx((data["y"] == 0).mean())
    assert 0.2 < zeros["p"] < 0.8 if fits else zeros["p"] < 0.005
    titles = [panel.get_title() for panel in slm.plot_check(result, model).axes]
    assert titles[1] == f"Share of zeros: p = {zeros['p']:.2f}"
    plt.close("all")


@pytest.mark.parametrize(("kind", "fits"), [("iid", False), ("sem", True)])
def test_the_check_finds_residual_dependence(kind, fits):
    data, rng = table()
    data["y"] = data["x"] + np.linalg.solve(EYE - 0.9 * DENSE, rng.normal(size=N))
    model = slm.build_model("y ~ x", data, W, kind)
    found = slm.predictive_check(fit(model, draws=100), model)["p"]
    assert 0.05 < found["sd"] < 0.95 and (found["moran_innovations"] > 0.05) == fits
