"""Fixed effects of two or three large factors, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import pymc_slm as slm
from pymc_slm.linalg import gram
from pymc_slm.model.terms.rows import indicator
from pymc_slm.numerics.panel.absorption import Absorption, independent
from pymc_slm.results import marginal_of

N = 3000


def levels(kind, rng):
    a, b = np.arange(N) % 300, rng.integers(60, size=N)
    return {
        "mixed": [a, b],
        "separate sets": [a, b // 3 + 20 * (a % 3)],
        "chain": [a, np.minimum(a + rng.integers(2, size=N), 250)],
        "scaled": [a, b, b],
        "nested third": [a, b, b // 4],
        "age, period and cohort": [a % 100, b, a % 100 - b],
    }[kind]


@pytest.mark.parametrize("most_direct", [0, 1000])
@pytest.mark.parametrize(
    "kind", ["mixed", "separate sets", "chain", "scaled", "nested third", "age, period and cohort"]
)
def test_baselines_and_projections(kind, most_direct, monkeypatch):
    monkeypatch.setattr(gram, "MOST_DIRECT", most_direct)
    rng = np.random.default_rng(0)
    codes = [np.unique(each, return_inverse=True)[1] for each in levels(kind, rng)]
    factors = sorted((indicator(c, c.max() + 1) for c in codes), key=lambda f: -f.shape[1])
    if kind == "scaled":  # as the lags of dummies are, by the row sums of W
        factors[-1] = sparse.diags_array(rng.uniform(1, 2, N), format="csr") @ factors[-1]
    weights, y = rng.uniform(0.2, 5, N), rng.normal(size=(N, 2))
    absorption, k = Absorption(factors, weights), factors[0].shape[1]

    root = np.sqrt(weights)[:, None]
    D = sparse.hstack(factors).toarray() * root
    fit, _, rank, _ = np.linalg.lstsq(D, y * root, rcond=1e-10)
    assert absorption.rank == rank
    assert_allclose(absorption.within(y), y - D @ fit / root, atol=1e-9)
    left = D[:, k:] - D[:, :k] @ np.linalg.lstsq(D[:, :k], D[:, k:])[0]
    kept = independent(left.T @ left, (D[:, k:] ** 2).sum(axis=0))
    assert absorption.kept[k:].tolist() == (k + kept).tolist()


@pytest.mark.parametrize(("kind", "most_direct"), [("mixed", 0), ("mixed", 1000), ("chain", 0)])
def test_effects_and_fitted_values(kind, most_direct, monkeypatch):
    monkeypatch.setattr(gram, "MOST_DIRECT", most_direct)
    monkeypatch.setattr("pymc_slm.model.design.design._MOST_DRAWN_EFFECTS", 0)
    monkeypatch.setattr("pymc_slm.inference.inla.posterior.absorbed._MANY", 0)
    rng = np.random.default_rng(0)
    (a, b), (x, y) = levels(kind, rng), rng.normal(size=(2, N))
    data = pd.DataFrame({"a": a, "b": b, "x": x, "y": x + y + np.sin(a) + np.cos(b)})
    model = slm.build_model("y ~ x + fe(a) + fe(b)", data, priors={"sigma_noise": 1.0})
    result = slm.fit(model, draws=5, progressbar=False)

    X = np.column_stack([np.eye(300)[a], np.eye(b.max() + 1)[b][:, 1:], x])
    covariance = np.linalg.inv(X.T @ X)
    mean, unit = covariance @ X.T @ data["y"], np.eye(len(covariance))
    rows = {"fe_a": unit[:300], "fe_b": np.vstack([0 * unit[0], unit[300:-1]]), "eta": X}
    is_probed = (kind, most_direct) == ("mixed", 0)
    for name, L in rows.items():
        found, sd = marginal_of(result, name, "posterior"), np.sqrt((L @ covariance * L).sum(1))
        assert_allclose(found.mean, L @ mean, atol=1e-3)
        assert_allclose(found.sd, sd, rtol=0.03 if is_probed else 1e-4)
        assert_allclose(found.quantile([0.975])[:, 0], found.mean + 1.96 * found.sd, atol=1e-3)


def test_an_estimated_log_determinant(monkeypatch):
    monkeypatch.setattr(gram, "MOST_DIRECT", 0)
    a, b = levels("mixed", np.random.default_rng(0))
    D = Absorption([indicator(a, 300), indicator(b, 60)], None).D
    inverse = gram.Inverse(sparse.csr_array(D.T @ D), [D], is_drawn=False)
    assert not hasattr(inverse, "factor")
    assert inverse.logdet == pytest.approx(np.linalg.slogdet((D.T @ D).toarray())[1], abs=3)


def test_a_prediction_across_sets_that_no_row_links_is_refused():
    rng, patient = np.random.default_rng(0), np.repeat(np.arange(20), 4)
    data = pd.DataFrame({"patient": patient, "doctor": patient % 2 * 3 + rng.integers(3, size=80)})
    model = slm.build_model("y ~ fe(patient) + fe(doctor)", data.assign(y=rng.normal(size=80)))
    result = slm.fit(model, draws=50, progressbar=False)
    assert len(slm.predict(result, pd.DataFrame({"patient": 0, "doctor": [0, 1, 2]}))) == 3
    with pytest.raises(ValueError, match=r"in 1 row \(1\): no chain"):
        slm.predict(result, pd.DataFrame({"patient": 0, "doctor": [0, 4]}))
