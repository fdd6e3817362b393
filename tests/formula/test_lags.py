"""W2.lag(x) in a formula, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_slm as slm
from pymc_slm.model.design import design_of
from tests.formula.helpers import N, ring, table

W, FAR = ring(), ring(reach=(3, 7))
DATA = table().sample(frac=1, random_state=0)
ORDER = np.ix_(DATA.index, DATA.index)
NEAR_DENSE, FAR_DENSE = W.sparse.toarray()[ORDER], FAR.sparse.toarray()[ORDER]


def build(formula, data=DATA, W2=FAR, **options):
    return slm.build_model(formula, data, W, id="tract", context={"W2": W2}, **options)


@pytest.mark.parametrize("kind", ["slm", "sdm", "sem"])
def test_impacts_and_scenarios(kind):
    model = build("y ~ z + W2.lag(log(z)) + x", kind=kind)
    assert_allclose(design_of(model).linear.X[:, 2], FAR_DENSE @ np.log(DATA.z))
    result = slm.fit(model, draws=25, random_seed=0, progressbar=False)
    draws = result.posterior.to_dataset().stack(s=["chain", "draw"])
    changed = DATA.assign(z=DATA.z + (DATA.tract == 105))
    rises = changed.z - DATA.z, FAR_DENSE @ np.log(changed.z / DATA.z)
    matrices, changes = [], []
    for own in (draws.isel(s=s) for s in range(draws.sizes["s"])):
        solved = np.linalg.inv(np.eye(N) - float(own.get("rho", 0)) * NEAR_DENSE)
        gamma = own.gamma.values if kind == "sdm" else [0, 0]
        plain, far = (
            solved @ (own.beta.values[j + 1] * np.eye(N) + gamma[j] * NEAR_DENSE) for j in (0, 1)
        )
        matrices.append(plain + far @ FAR_DENSE / DATA.z.to_numpy())
        changes.append(plain @ rises[0] + far @ rises[1])
    mean = np.mean(matrices, axis=0)
    found = slm.add_impacts(result, model, wrt="z")["impacts"]
    assert_allclose(
        [found.direct.mean(), found.total.mean()], [mean.trace() / N, mean.sum() / N], 1e-5
    )
    shuffled = changed.sort_values("x")
    change = slm.predict(result, model, shuffled, what="change")["mean"]
    assert_allclose(change[DATA.tract], np.mean(changes, axis=0), atol=1e-6)
    assert "total[W2.lag(log(z))]" in slm.summary(result).index
    with pytest.raises(ValueError, match="by area or group cannot follow"):
        slm.impacts(result, model, wrt="z", by="area")


def test_a_lag_inside_a_function_has_scenarios_and_no_slope():
    model = build("y ~ x + log(W2.lag(z))", kind="iid")
    result = slm.fit(model, draws=25, progressbar=False)
    assert slm.predict(result, model, DATA.assign(z=2 * DATA.z), what="change")["mean"].std() < 1e-9
    assert len(slm.impacts(result, model, wrt="x")) == 3
    with pytest.raises(ValueError, match=r"log\(W2.lag\(z\)\) is not"):
        slm.impacts(result, model, wrt="z")


def test_a_panel_lags_within_each_period():
    panel = pd.concat([DATA.assign(t=t, z=DATA.z * t) for t in (2, 1)]).sort_values("x")
    lags = pd.Series(FAR_DENSE @ DATA.z, DATA.index)[panel.index] * panel.t
    assert_allclose(design_of(build("y ~ W2.lag(z)", panel, time="t")).linear.X[:, 1], lags)
    with pytest.raises(ValueError, match="exactly one row for each area"):
        build("y ~ W2.lag(z)", panel, kind="none")


def test_weights_with_no_ids_need_an_order_that_is_not_in_doubt():
    bare, ordered = slm.Weights(FAR.links), DATA.sort_index()
    for formula, data, W2 in [("W2.lag(z)", ordered, bare), ("W2.lag(z, id=tract)", DATA, FAR)]:
        found = design_of(build(f"y ~ {formula}", data, W2)).linear.X[:, 1]
        assert_allclose(found, FAR.lag(data.z, id=data.tract))
    with pytest.raises(ValueError, match="W2 lacks the areas' ids"):
        build("y ~ W2.lag(z)", W2=bare)


@pytest.mark.filterwarnings("ignore")
def test_a_lag_as_an_instrument():
    data = DATA.assign(far=FAR_DENSE @ DATA.z)
    ours, plain = (
        design_of(build("y ~ x", data, endogenous=f"x ~ {z}")).effects[0].strength
        for z in ("W2.lag(z)", "far")
    )
    assert ours == pytest.approx(plain)
