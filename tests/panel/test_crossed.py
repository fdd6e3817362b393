"""Fixed effects of two or three large factors, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

import pymc_slm as slm
from pymc_slm.linalg import gram
from pymc_slm.model.terms.rows import indicator
from pymc_slm.numerics.panel.absorption import Absorption, independent
from pymc_slm.results import marginal_of

KINDS = ["mixed", "separate sets", "chain", "scaled", "nested third", "age, period and cohort"]
# Rows, and the levels of two factors. Beyond 1,000 in the second, its equations are iterated.
SMALL, LARGE = (3000, 300, 60), (12_000, 1200, 1080)


def levels(kind, rng, size):
    rows, first, second = size
    a, b = np.arange(rows) % first, rng.integers(second, size=rows)
    return {
        "mixed": [a, b],
        "separate sets": [a, b // 3 + second // 3 * (a % 3)],
        "chain": [a, np.minimum(a + np.arange(rows) // first % 2, first - 50)],
        "scaled": [a, b, b],
        "nested third": [a, b, b // 4],
        "age, period and cohort": [a % 100, b, a % 100 - b],
    }[kind]


@pytest.mark.parametrize("kind", KINDS)
def test_baselines_and_projections(kind):
    check_projections(kind, SMALL)


def check_projections(kind, size):
    rng, N = np.random.default_rng(0), size[0]
    codes = [np.unique(each, return_inverse=True)[1] for each in levels(kind, rng, size)]
    factors = sorted((indicator(c, c.max() + 1) for c in codes), key=lambda f: -f.shape[1])
    if kind == "scaled":  # as the lags of dummies are, by the row sums of W
        factors[-1] = sparse.diags_array(rng.uniform(1, 2, N), format="csr") @ factors[-1]
    weights, y = rng.uniform(0.2, 5, N), rng.normal(size=(N, 2))
    absorption, k = Absorption(factors, weights), factors[0].shape[1]

    D = sparse.hstack(factors, format="csr")
    products = (D.T @ sparse.diags_array(weights) @ D).toarray()
    _, order, rank, _ = linalg.lapack.dpstrf(products, tol=1e-8)
    assert absorption.rank == rank
    basis = order[:rank] - 1
    sums = D[:, basis].T @ (weights[:, None] * y)
    exact = y - D[:, basis] @ np.linalg.solve(products[np.ix_(basis, basis)], sums)
    assert_allclose(absorption.within(y), exact, atol=1e-9)
    left = products[k:, k:] - products[k:, :k] @ np.linalg.solve(products[:k, :k], products[:k, k:])
    kept = independent(left, products.diagonal()[k:])
    assert absorption.kept[k:].tolist() == (k + kept).tolist()


@pytest.mark.parametrize(
    ("kind", "size"), [("mixed", (3000, 600, 60)), ("mixed", LARGE), ("chain", LARGE)]
)
def test_effects_and_fitted_values(kind, size):
    rng, (rows, first, _) = np.random.default_rng(0), size
    (a, b), (x, y) = levels(kind, rng, size), rng.normal(size=(2, rows))
    data = pd.DataFrame({"a": a, "b": b, "x": x, "y": x + y + np.sin(a) + np.cos(b)})
    model = slm.build_model("y ~ x + fe(a) + fe(b)", data, priors={"sigma_noise": 1.0})
    result = slm.fit(model, draws=5, progressbar=False)

    X = sparse.hstack([indicator(a, first), indicator(b, b.max() + 1)[:, 1:], x[:, None]]).tocsr()
    covariance = np.linalg.inv((X.T @ X).toarray())
    mean, unit = covariance @ (X.T @ data["y"]), sparse.eye_array(len(covariance), format="csr")
    later = sparse.vstack([0 * unit[:1], unit[first:-1]])
    is_probed = (kind, size) == ("mixed", LARGE)
    for name, L in {"fe_a": unit[:first], "fe_b": later, "eta": X}.items():
        found, sd = marginal_of(result, name, "posterior"), np.sqrt((L * (L @ covariance)).sum(1))
        assert_allclose(found.mean, L @ mean, atol=1e-3)
        assert_allclose(found.sd, sd, rtol=0.03 if is_probed else 1e-4)
        assert_allclose(found.quantile([0.975])[:, 0], found.mean + 1.96 * found.sd, atol=1e-3)


def test_an_estimated_log_determinant():
    a, b = levels("mixed", np.random.default_rng(0), LARGE)
    D = Absorption([indicator(a, LARGE[1]), indicator(b, LARGE[2])], None).D
    inverse = gram.Inverse(sparse.csr_array(D.T @ D), [D], is_drawn=False)
    assert not hasattr(inverse, "factor")
    assert inverse.logdet == pytest.approx(np.linalg.slogdet((D.T @ D).toarray())[1], abs=3)
