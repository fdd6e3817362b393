import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from pymc_slm.linalg import Filter
from tests.linalg.graphs import KINDS, knn, standardised


def check_against_dense(W, rho):
    n = W.shape[0]
    A = np.eye(n) - rho * W.toarray()
    inverse, system = np.linalg.inv(A), pickle.loads(pickle.dumps(Filter(W).at(rho)))
    close = {"atol": 1e-9 * abs(inverse).max(), "rtol": 0}
    for shape in [(n,), (n, 40)]:
        b = np.random.default_rng(0).normal(size=shape)
        assert_allclose(system.solve(b), inverse @ b, **close)
        assert_allclose(system.solve_transposed(b), inverse.T @ b, **close)
    assert_allclose(system.inverse_diagonal(), inverse.diagonal(), **close)
    assert_allclose(system.logdet, np.linalg.slogdet(A)[1], atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rho", [0, 0.9, -2.7])
def test_every_kind_of_matrix(kind, rho):
    W = KINDS[kind](200)
    check_against_dense(W, rho / abs(W).sum(axis=1).max())


def test_wide_supernodes():
    check_against_dense(standardised(knn(400, 60)), 0.99)


@pytest.mark.parametrize("tiny", [0, 1e-13])
def test_pivoting_when_the_diagonal_vanishes(tiny):
    check_against_dense(sparse.csr_array([[1.0, 2, 0], [0, 1, 3], [1, 1, 1]]), 1 - tiny)


def test_a_chain_whose_symmetrising_scale_overflows():
    check_against_dense(sparse.diags_array([0.99, 0.01], offsets=[-1, 1], shape=(400, 400)), 0.8)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="square"):
        Filter(np.ones((2, 3)))
    with pytest.raises(ValueError, match="NaN"):
        Filter([[np.nan]])
    with pytest.raises(ValueError, match="finite"):
        Filter([[1]]).at(np.nan)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        Filter([[0, 1], [1, 0]]).at(1)
