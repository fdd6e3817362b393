"""Panels against NUTS, and against many draws of their effects."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.model.fgraph import clone_model

import pymc_slm as slm
from tests.panel.panels import QUIET, build, simulate, weights

pytestmark = pytest.mark.filterwarnings("ignore:Absent rows")


@pytest.mark.filterwarnings("ignore:There are only", "ignore:A marginal is too irregular")
@pytest.mark.filterwarnings("ignore:.*leaves out part")
@pytest.mark.parametrize(("kind", "dynamic"), [("sem", False), ("slm", True)])
def test_many_effects_keep_only_their_marginals(kind, dynamic):
    W = weights(n=505)
    data = simulate(W, periods=5 if dynamic else 2).eval("y = y + 20")
    model = build("x + z + fe(id) + fe(year)", data, W, kind, dynamic=dynamic)
    with (by_hand := clone_model(model)):  # with too many unknowns for the closed form
        pm.Normal("spare", shape=101)
    brief, whole = slm.fit(model, **QUIET), slm.fit(by_hand, **QUIET | {"draws": 3000})
    assert "fe_id" in whole["posterior"] and "fe_id" not in brief["posterior"]
    assert brief.attrs["improper_priors"].startswith('["fe_id", "fe_year"')
    assert whole.attrs["improper_priors"] == '["fe_raw"]'
    draws = whole["posterior"]["fe_id"].quantile([0.025, 0.5, 0.975], ["chain", "draw"])
    found, exact = (slm.summary(r, var_names="fe_id").to_numpy() for r in (brief, whole))
    # A quantile of 12,000 draws has an error of 0.025 sd, which is partly common to the effects.
    assert abs(((found[:, 2:] - draws.values.T) / exact[:, 1:2]).mean(axis=0)).max() < 0.05
    if dynamic:  # for four axes the two solvers choose different rules, so both are given one
        axes = [brief["posterior"][rv.name] for rv in model.free_RVs if not rv.ndim]
        grid = {x.name: x.values.mean() + x.values.std() * np.linspace(-2.4, 2.4, 5) for x in axes}
        fits = (slm.fit(each, integration=grid, draws=5) for each in (model, by_hand))
        found, exact = (slm.summary(each, var_names="fe_id").to_numpy() for each in fits)
    assert abs((found - exact)[:, :2] / exact[:, 1:2]).max() < 0.002
    drawn = brief.copy()
    drawn["posterior"] = whole["posterior"]
    for table in (slm.fitted, slm.predict):
        first, second = (table(result, model) for result in (brief, drawn))
        gaps = (first - second)[["mean", "sd"]].div(second["sd"], axis=0)
        assert (gaps.abs().mean() < 0.05).all()


@pytest.mark.filterwarnings("ignore:The posterior has no")
def test_nuts_agrees_on_a_short_panel():
    W = weights(n=30)
    model = build("x + fe(id) + fe(year)", simulate(W, 2), W)
    inla, nuts = (
        slm.summary(
            slm.fit(model, m, **QUIET), var_names=["beta", "rho", "sigma", "fe_year[2001]", "total"]
        )
        for m in ("inla", "nuts")
    )
    assert (abs(inla["50%"] - nuts["50%"]) / inla["sd"]).max() < 0.1
    assert_allclose(nuts["sd"], inla["sd"], rtol=0.1)
