"""`hypothesis`, against least squares and the draws themselves."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_slm as slm
from tests.panel.panels import QUIET, build, simulate, weights

W = weights(n=30)
DATA = simulate(W).assign(rel=lambda d: d["g"] - 3, half=lambda d: d.index % 3)
DATA["band"] = pd.cut(DATA["z"], [-9, -0.5, 9])


@pytest.fixture(scope="module")
def result():
    return slm.fit(build("x + C(rel) + band + I(z - w) + fe(id)", DATA, W), **QUIET)


def test_least_squares_has_its_t_and_f_tests():
    fit = slm.maximum_likelihood(build("x + z + w", DATA, W, "iid", cluster=False))
    X, y = np.column_stack([np.ones(len(DATA)), DATA[["x", "z", "w"]]]), DATA["y"].to_numpy()
    (b, (squares,), *_), df = np.linalg.lstsq(X, y), len(y) - 4
    V, R = np.linalg.inv(X.T @ X) * squares / df, np.array([[0, 1, 2, 0], [0, 0, 0, 1]])
    texts = ["beta[x] + 2*beta[z] = 1", "beta[w] == 0", "beta[z] / beta[x]", "beta[w] > 0"]
    table, d = slm.hypothesis(fit, texts), R @ b - [1, 0]
    slopes = np.vstack([R, [0, -b[2] / b[1] ** 2, 1 / b[1], 0]])
    se = np.sqrt(np.diag(slopes @ V @ slopes.T))
    np.testing.assert_allclose(table[["mean", "sd"]][:3].T, [[*d, b[2] / b[1]], se], rtol=1e-6)
    joint = stats.f.sf(d @ np.linalg.solve(R @ V @ R.T, d) / 2, 2, df)
    expected = [2 * stats.t.sf(abs(d[0]) / se[0], df), stats.t.sf(d[1] / se[1], df), joint]
    np.testing.assert_allclose(table["p_value"].iloc[[0, 3, 4]], expected, rtol=1e-5)


def test_any_row_is_read_whatever_its_brackets_and_signs(result):
    table = slm.summary(result)
    assert "beta[C(rel)[T.-2]]" in table.index and "beta[band[T.(-0.5, 9.0]]]" in table.index
    texts = [row.replace(" ", "") for row in table.index]
    np.testing.assert_allclose(slm.hypothesis(result, texts)[table.columns], table, rtol=1e-7)
    impacts = result["impacts"].sel(term="C(rel)[T.-2]")
    ratio = (impacts["direct"] - result["posterior"]["rho"]) / result["posterior"]["sigma"]
    found = slm.hypothesis(result, "(direct[C(rel)[T.-2]] - rho) / sigma").iloc[0]
    np.testing.assert_allclose(found[["mean", "50%"]], [ratio.mean(), ratio.median()])


def test_a_redundant_equality_adds_nothing(result):
    texts = [f"{name}[I(z - w)] = 0" for name in ("direct", "indirect", "total")]
    two, three = (slm.hypothesis(result, own).attrs["joint"] for own in (texts[:2], texts))
    assert three["df"] == two["df"] and three["F"] == pytest.approx(two["F"], rel=0.01)


@pytest.mark.parametrize(
    "text",
    ["__import__('os').getcwd()", "rho.real", "beta[y] = 0", "0 < rho < 1", "1 = 1", "rho +", ""],
)
def test_nothing_else_is_read(result, text):
    with pytest.raises(ValueError, match="Cannot read|names no row"):
        slm.hypothesis(result, text)


def test_clustered_tests():
    fit = slm.maximum_likelihood(build("x + z + w", DATA, W, "iid", cluster="half"))
    texts = [f"beta[{name}] = 0" for name in "xzw"]
    found = slm.hypothesis(fit, texts[:2])["p_value"][:2]
    np.testing.assert_allclose(found, fit.summary()["p_value"][1:3], rtol=1e-6)
    with pytest.raises(ValueError, match="rank of 2"):
        slm.hypothesis(fit, texts)
