"""Score tests against the dense Gaussian likelihood, and Moran's test against enumeration."""

import json
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import null_space

import pymc_slm as slm
from tests.classical.desk import panel, section

DATA, W = section(60)
PEERS = json.loads(Path(__file__).with_name("peers.json").read_text())


def dense_tests(y, X, lags, W, M, weights):
    """From the score and information of y ~ N(mean, cov), by differences of those two."""
    n, k, q = len(y), X.shape[1], lags.shape[1]

    def moments(p):
        A, B = np.eye(n) - p[0] * W, np.eye(n) - p[1] * M
        root = np.linalg.inv(B @ A)
        return np.linalg.solve(A, np.hstack([lags, X]) @ p[2:-1]), p[-1] * root / weights @ root.T

    b = np.linalg.solve(X.T * weights @ X, X.T * weights @ y)
    null = np.r_[np.zeros(2 + q), b, weights @ (y - X @ b) ** 2 / n]
    mean, cov = moments(null)
    pairs = [(moments(null + h), moments(null - h)) for h in 1e-5 * np.eye(3 + q + k)]
    dm, dc = (np.array([(up[i] - down[i]) / 2e-5 for up, down in pairs]) for i in (0, 1))
    Q = np.linalg.inv(cov)
    r, turned = Q @ (y - mean), Q @ dc
    score = dm @ r + (dc @ r @ r - np.trace(turned, axis1=1, axis2=2)) / 2
    information = dm @ Q @ dm.T + np.einsum("aij,bji->ab", turned, turned) / 2

    def joint(*own):
        at = [*own, *range(2 + q, 3 + q + k)]
        return score[at] @ np.linalg.solve(information[np.ix_(at, at)], score[at])

    g = range(2, 2 + q)
    return {
        "lag": joint(0),
        "error": joint(1),
        "sarma": joint(0, 1),
        "robust_lag": joint(0, 1) - joint(1),
        "robust_error": joint(0, 1) - joint(0),
        "durbin": joint(*g),
        "sdm": joint(0, *g),
        "sdem": joint(1, *g),
        "robust_durbin": joint(0, *g) - joint(0),
        "robust_lag_durbin": joint(0, *g) - joint(*g),
    }


def check(table, expected):
    np.testing.assert_allclose(table["statistic"][list(expected)], [*expected.values()], rtol=1e-6)


def test_case_weights_and_a_second_matrix():
    M = W.higher_order(2, cumulative=True)
    model = slm.build_model("y ~ x + c", DATA, W, "sac", M=M, case_weights="w")
    X, dense = np.column_stack([np.ones(60), DATA.x, DATA.c]), W.sparse.toarray()
    expected = dense_tests(
        DATA.y.values, X, dense @ X[:, 1:], dense, M.sparse.toarray(), DATA.w.values
    )
    check(slm.lm_tests(model), expected)


@pytest.mark.parametrize("effects", [["id"], ["t"], ["id", "t"]])
def test_panels_are_tested_with_dummies_or_without_what_those_take(effects):
    data, W = panel(15, 4)
    formula = "y ~ x + " + " + ".join(f"fe({name})" for name in effects)
    model = slm.build_model(formula, data, W, id="id", time="t")
    whole = W.sparse.toarray()[np.ix_(data.id, data.id)] * (data.t.values == data[["t"]].values)
    D = pd.get_dummies(data[effects].astype(str)).to_numpy(float)
    F, y, x = null_space(D.T), data.y.values, data[["x"]].values
    X = np.hstack([x, null_space(F.T)])
    plain = dense_tests(y, X, whole @ x, whole, whole, np.ones(60))
    check(table := slm.lm_tests(model, corrected=False), plain)
    small = F.T @ whole @ F
    expected = dense_tests(F.T @ y, F.T @ x, small @ F.T @ x, small, small, np.ones(len(small)))
    check(slm.lm_tests(model, corrected=True), expected)
    rest = null_space(X.T)
    roots = np.linalg.eigvalsh(rest.T @ (whole + whole.T) @ rest / 2)
    assert table.attrs["moran"]["expected"] == pytest.approx(roots.mean())
    assert table.attrs["moran"]["variance"] == pytest.approx(2 * roots.var() / (len(roots) + 2))


@pytest.mark.parametrize("peer", ["spdep", "spreg"])
def test_boston_matches_the_recorded_output_of_peers(peer):
    data, W = slm.datasets.boston()
    check(slm.lm_tests(slm.build_model(PEERS["formula"], data, W)), PEERS[peer])


def test_origins_and_units_do_not_matter():
    moved = DATA.assign(x=DATA.x * 1e-3 + 1e3, y=DATA.y * 1e6 + 1e11)
    tables = [slm.lm_tests(slm.build_model("y ~ x + g", data, W)) for data in (DATA, moved)]
    pd.testing.assert_frame_equal(*tables, rtol=1e-5)


def test_what_cannot_be_tested_is_left_out_or_refused():
    assert "durbin" not in slm.lm_tests(slm.build_model("y ~ x", DATA, W, "slx")).index
    with pytest.warns(UserWarning, match="no test for robust_error, robust_lag, sarma"):
        assert slm.lm_tests(slm.build_model("y ~ 1", DATA, W))["statistic"].count() == 3
    with pytest.raises(ValueError, match=r"term iid\(g\)"):
        slm.lm_tests(slm.build_model("y ~ x + iid(g)", DATA, W))


def test_moran_s_moments_and_p_value_are_those_of_every_arrangement():
    W = slm.Weights({0: [1, 2], 1: [2], 2: [0, 3], 3: [4], 4: [3, 1, 0], 5: []})
    x = np.array([1.0, 1, 2, 7, 4, 0])
    z = np.array(list(permutations(x - x.mean())))
    every = 6 / 5 * ((z @ W.sparse.toarray()) * z).sum(axis=1) / (z[0] @ z[0])
    test = slm.moran_test(x, W, permutations=20_000, alternative="greater")
    np.testing.assert_allclose(
        [test.I, test.expected, test.variance], [every[0], every.mean(), every.var()]
    )
    assert test.p_value == pytest.approx((every >= every[0] - 1e-12).mean(), abs=0.01)
    assert slm.moran_test(pd.Series(x)[::-1], W).statistic == pytest.approx(test.statistic)
    with pytest.raises(ValueError, match="areas 3 are missing"):
        slm.moran_test(np.where(x == 7, np.nan, x), W)
    with pytest.raises(ValueError, match="constant"):
        slm.moran_test(np.ones(6), W)
