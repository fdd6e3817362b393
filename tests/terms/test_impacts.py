"""Impacts of a coefficient that varies, against the dense matrix of effects at each draw."""

import numpy as np
import pandas as pd
import pytest

import pymc_slm as slm
from tests.formula.helpers import N, ring, table

W = ring()
LAG = W.sparse.toarray()


def fitted(formula, kind, data=None, **options):
    data = table() if data is None else data
    model = slm.build_model(formula, data, W, kind, id="tract", **options)
    result = slm.fit(model, draws=10, progressbar=False, random_seed=0)
    return result, model, result.posterior.to_dataset().stack(sample=("chain", "draw"))


def means(table):
    return table["mean"].to_numpy()


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_every_view_of_the_matrix(family):
    response, x = "y" if family == "gaussian" else "count", table().x.to_numpy()
    priors = {"rho": 0.4, "sigma": 0.3, "sigma_x_icar_tract": 0.2}
    result, model, draws = fitted(
        f"{response} ~ x + x:icar(tract)", "sdm", family=family, priors=priors
    )
    spread, matrices, first = np.linalg.inv(np.eye(N) - 0.4 * LAG), [], []
    for (level, beta), (gamma,), own in zip(
        *(draws[name].values.T for name in ("beta", "gamma", "x_icar_tract")), strict=True
    ):
        push = np.diag(beta + own) + gamma * LAG
        log_mean = spread @ (level + push @ x) + 0.09 * (spread**2).sum(axis=1) / 2
        slope = np.exp(log_mean)[:, None] if family == "poisson" else 1
        matrices.append(slope * spread @ push)
        first.append(slope * LAG @ (0.4 * np.diag(beta + own) + gamma * np.eye(N)))
    S = np.mean(matrices, axis=0)
    direct, close = np.diag(S), {"rtol": 1e-5, "atol": 1e-8}
    averages = [direct.mean(), S.sum() / N - direct.mean(), S.sum() / N]
    np.testing.assert_allclose(means(slm.impacts(result)), averages, **close)
    np.testing.assert_allclose(means(slm.impacts(result, model, wrt="x")), averages, **close)
    by_area = [*direct, *(S.sum(1) - direct), *(S.sum(0) - direct)]
    np.testing.assert_allclose(means(slm.impacts(result, model, by="area")), by_area, **close)
    column = slm.spillover(result, model, source=103, term="x")
    np.testing.assert_allclose(means(column), S[:, 2], **close)
    orders = slm.impacts(result, model, by="order")["mean"]
    assert orders["total[x]", 1] == pytest.approx(np.sum(first) / N / len(first), rel=1e-5)
    with pytest.raises(ValueError, match="coefficient of x varies"):
        slm.plot_map(result, (5, 6), source=103, term="x", W=W)


def test_a_random_slope_alone_and_through_a_transform():
    priors = {"sigma_noise": 1, "sigma_log_z_iid_g": 1}
    result, model, draws = fitted("y ~ log(z):iid(g)", "none", priors=priors)
    slopes = draws["log_z_iid_g"].mean("sample").sel(iid_g_level=table().g.to_numpy(str)).values
    np.testing.assert_allclose(means(slm.impacts(result)), [slopes.mean(), 0, slopes.mean()])
    by_area = slm.impacts(result, model, wrt="z", by="area").loc["direct[z]"]
    np.testing.assert_allclose(means(by_area), slopes / table().z, rtol=1e-6)
    assert list(by_area.index) == list(W.ids)


def test_the_long_run_of_a_dynamic_panel():
    data = pd.concat([table(seed=t).assign(t=t) for t in range(3)], ignore_index=True)
    priors = {"rho": 0.3, "sigma": 1, "rho_time": 0.2, "rho_space_time": 0.1}
    options = {"time": "t", "dynamic": True, "priors": priors | {"sigma_x_iid_tract": 1}}
    result, model, draws = fitted("y ~ x + x:iid(tract)", "slm", data, **options)
    slopes = (draws["beta"].sel(term="x") + draws["x_iid_tract"]).mean("sample").values
    S = np.linalg.inv(0.8 * np.eye(N) - 0.4 * LAG) * slopes
    found = slm.impacts(result).iloc[:, 0]
    assert found["long_direct[x]"] == pytest.approx(np.trace(S) / N, rel=1e-5)
    assert found["long_total[x]"] == pytest.approx(S.sum() / N, rel=1e-5)
    with pytest.raises(ValueError, match="makes it vary"):
        slm.impulse_response(result, model, "x")
