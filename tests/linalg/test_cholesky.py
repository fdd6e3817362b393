import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_slm.linalg import NotPositiveDefinite, analyse
from tests.linalg.graphs import delaunay, knn, lattice, standardised


def check_against_dense(K, tail=(), negative=()):
    rng, n = np.random.default_rng(0), len(K)
    rows, cols = rng.permutation(np.argwhere(np.tril(K))).T
    flip = rng.random(len(rows)) < 0.5
    rows, cols = np.where(flip, cols, rows), np.where(flip, rows, cols)
    symbolic = analyse(n, rows, cols, tail, negative)
    factor, inverse = symbolic.factor(K[rows, cols]), np.linalg.inv(K)
    close = {"atol": 1e-10 * abs(inverse).max(), "rtol": 0}
    assert_allclose(factor.logdet, np.linalg.slogdet(K)[1], atol=1e-9)
    assert symbolic.logdet(K[rows, cols]) == factor.logdet
    assert_allclose(factor.selected_inverse(), inverse[rows, cols], **close)
    for shape in [(n,), (n, 0), (n, 1), (n, 3), (n, 70)]:
        b = np.asfortranarray(rng.normal(size=shape))
        assert_allclose(factor.solve(b), inverse @ b, **close)
    free = np.setdiff1d(np.arange(n), negative)
    root = factor.draw(np.eye(n))[free]
    assert_allclose(root @ root.T, inverse[np.ix_(free, free)], **close)


def random_precision(n, density, rng):
    links = np.tril(rng.normal(size=(n, n)) * (rng.random((n, n)) < density), -1)
    links += links.T
    return links + np.diag(abs(links).sum(axis=1) + rng.uniform(0.1, 1, n))


@given(st.integers(1, 150), st.sampled_from([0, 0.01, 0.03, 0.1, 1]), st.integers(0, 999))
def test_random_patterns(n, density, seed):
    check_against_dense(random_precision(n, density, np.random.default_rng(seed)))


@pytest.mark.parametrize("links", [delaunay(700), knn(500, 11), lattice(20)])
def test_spatial_precisions(links):
    A = np.eye(links.shape[0]) - 0.9 * standardised(links).toarray()
    check_against_dense(A.T @ A)


@given(st.integers(30, 120), st.integers(1, 20), st.integers(0, 8), st.integers(0, 999))
def test_constraints_with_positive_nodes_anywhere_in_the_tail(n, constraints, late, seed):
    rng = np.random.default_rng(seed)
    Q = random_precision(n + late, 0.04, rng)
    C = rng.normal(size=(constraints, n + late)) * (rng.random((constraints, n + late)) < 0.2)
    C[:, :constraints] = np.eye(constraints)
    K = np.block([[Q, C.T], [C, np.zeros((constraints, constraints))]])
    check_against_dense(K, rng.permutation(np.arange(n, len(K))), np.arange(n + late, len(K)))


def test_thousands_of_multipliers_and_a_hub_stay_sparse():
    groups = 5000
    n, areas = 3 * groups + 1, np.arange(2 * groups)
    rows = np.r_[areas, 2 * groups + areas // 2, np.full(2 * groups, n - 1), n - 1]
    cols = np.r_[areas, areas, areas, n - 1]
    multipliers = np.arange(2 * groups, n - 1)
    symbolic = analyse(n, rows, cols, np.r_[multipliers, n - 1], multipliers)
    assert symbolic.nnz < 3 * n and symbolic.bytes < 60 * n and symbolic.supernodes.workspace < 200
    hub = analyse(n, np.zeros(n, int), np.arange(n))
    assert hub.nnz == 2 * n - 1


def test_fill_is_near_that_of_superlu():
    K = sparse.csc_array(20 * sparse.eye_array(5000) - delaunay(5000))
    lower = sparse.tril(K).tocoo()
    reference = splu(K, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}).L.nnz
    assert analyse(5000, lower.row, lower.col).nnz < 1.1 * reference


@pytest.mark.parametrize("n", [3, 60])
@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf])
@pytest.mark.parametrize("entry", [0, 1, -1])
def test_bad_pivots_are_refused(n, bad, entry):
    rows, cols = np.tril_indices(n)
    values = np.where(rows == cols, 0.5, 0.01)
    values[entry] = bad
    with pytest.raises(NotPositiveDefinite):
        analyse(n, rows, cols).factor(values)


def test_bad_input_is_refused():
    for arguments, message in [
        (([0, 2], [0, 1]), "between"),
        (([0, 1], [1, 0]), "twice"),
        (([0], [0, 1]), "entries"),
        (([0], [0], [1, 1]), "twice"),
        (([0], [0], [1], [0]), "also be in tail"),
    ]:
        with pytest.raises(ValueError, match=message):
            analyse(2, *arguments)
    symbolic = analyse(2, [0, 1], [0, 1])
    with pytest.raises(ValueError, match="2 values"):
        symbolic.factor([1.0])
    with pytest.raises(ValueError, match="shape"):
        symbolic.factor([1.0, 1.0]).solve(np.ones(3))
    with pytest.raises(NotPositiveDefinite):
        analyse(2, [0, 1], [0, 1], [1], [1]).factor([1.0, 1.0])


def test_threads_and_pickles_give_the_same_numbers():
    lower = sparse.tril(20 * sparse.eye_array(2000) - delaunay(2000)).tocoo()
    symbolic = analyse(2000, lower.row, lower.col)
    factor = pickle.loads(pickle.dumps(symbolic.factor(lower.data)))
    with ThreadPoolExecutor(3) as pool:
        for inverse in pool.map(lambda _: symbolic.factor(lower.data).selected_inverse(), range(6)):
            assert_array_equal(inverse, factor.selected_inverse())
