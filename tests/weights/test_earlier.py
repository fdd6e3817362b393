"""Weights of earlier sales, which are nilpotent."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import pymc_slm as slm

RNG = np.random.default_rng(0)
SALES = pd.DataFrame(RNG.random((400, 3)), columns=["east", "north", "x"])
SALES["day"] = RNG.integers(0, 120, len(SALES))
POINTS = SALES[["east", "north"]]


@pytest.mark.parametrize("within", [None, 2, 45])
def test_links_are_the_nearest_of_the_earlier(within):
    age = SALES["day"].to_numpy()[:, None] - SALES["day"].to_numpy()
    gaps = np.where((age > 0) & (age <= (within or np.inf)), cdist(POINTS, POINTS), np.inf)
    expected = (gaps <= np.sort(gaps)[:, [4]]) & (gaps < np.inf)
    W = slm.Weights.earlier(POINTS, SALES["day"], 5, within=within)
    assert_array_equal(W.links.toarray(), expected)
    dates = pd.Timestamp("2020", tz="UTC") + pd.to_timedelta(SALES["day"], "D")
    for form in (dates, dates.dt.date, dates.dt.strftime("%Y-%m-%d")):
        assert slm.Weights.earlier(POINTS, form, 5, within=within and f"{within} days") == W


def test_mistakes():
    dates = pd.to_datetime(SALES["day"], unit="D")
    with pytest.raises(ValueError, match="180 days"):
        slm.Weights.earlier(POINTS, dates, 5, within=30)
    with pytest.raises(TypeError, match="to_datetime"):
        slm.Weights.earlier(POINTS, dates.dt.strftime("%d/%m/%Y"), 5)
    with pytest.raises(ValueError, match="different indexes"):
        slm.Weights.earlier(POINTS, dates[::-1], 5)


def test_a_lag_model_is_least_squares_and_predicts_later_sales():
    whole = slm.Weights.earlier(POINTS, SALES["day"], 5)
    matrix, rng = whole.sparse.toarray(), np.random.default_rng(1)
    y = np.linalg.solve(np.eye(400) - 0.6 * matrix, 5 + SALES["x"] + rng.normal(0, 0.3, 400))
    is_old = (SALES["day"] < 119).to_numpy()
    data, W = SALES.assign(y=y, id=SALES.index), whole.subset(SALES.index[is_old])
    assert W.rho_bounds == (-np.inf, np.inf) and W.logdet(0.9) == 0
    model = slm.build_model("y ~ x", data[is_old], W, id="id")
    # The first sales have no lag, and so an intercept of their own.
    X = np.column_stack([np.ones(400), SALES["x"], matrix.sum(axis=1), matrix @ y])
    b = np.linalg.lstsq(X[is_old], y[is_old])[0]
    total = b[1] * np.linalg.inv(np.eye(W.n) - b[3] * W.sparse).sum() / W.n
    rows, expected = ["beta[x]", "rho", "direct[x]", "total[x]"], [b[1], b[3], b[1], total]
    assert_allclose(slm.summary(slm.maximum_likelihood(model)).loc[rows, "mean"], expected, 1e-6)
    result = slm.fit(model, random_seed=0, progressbar=False)
    assert_allclose(slm.summary(result).loc[rows, "50%"], expected, 0.01)
    new = slm.predict(result, data.assign(y=data["y"].where(is_old)), W=whole)
    assert_allclose(new["mean"], X[~is_old] @ b, atol=0.02)
