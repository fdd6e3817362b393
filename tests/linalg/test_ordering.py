import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_slm.linalg import analyse, dissection
from pymc_slm.linalg.cholesky import Supernodes, Symbolic
from tests.linalg.graphs import delaunay, knn, lattice, scattered, symmetric_part


def ordered(lower, uses, tail=()):
    """For so many factorisations, which decide whether dissection is worth a try."""
    tail = np.array(tail, np.int32)
    return Symbolic(Supernodes(lower.shape[0], lower.row, lower.col, tail, tail[:0], uses))


def random_graph(n):
    return symmetric_part(sparse.random_array((n, n), density=4 / n, rng=0))


def stars(n):
    leaves = np.arange(5, n)
    hubs = sparse.coo_array((np.ones(n - 1), (np.r_[leaves % 5, :4], np.r_[leaves, 1:5])), (n, n))
    return symmetric_part(hubs)


@pytest.mark.parametrize(
    "links",
    [delaunay(2500), scattered(2500), symmetric_part(knn(2500, 3)), random_graph(400), stars(400)],
)
def test_dissected_orders_factor_correctly(links):
    n, cuts = links.shape[0], dissection.separators(sparse.csr_array(links))
    assert len(set(cuts)) == len(cuts) < n / 5
    K = sparse.csc_array(sparse.diags_array(1 + links.sum(axis=1)) - links)
    lower, b = sparse.tril(K, format="coo"), np.random.default_rng(0).normal(size=n)
    factor, lu = ordered(lower, uses=10**9, tail=[7, 3]).factor(lower.data), splu(K)
    assert factor.logdet == pytest.approx(np.log(abs(lu.U.diagonal())).sum(), abs=1e-9)
    np.testing.assert_allclose(K @ factor.solve(b), b, atol=1e-10)
    inverse = lu.solve(np.eye(n))
    np.testing.assert_allclose(factor.selected_inverse(), inverse[lower.coords], atol=1e-10)


def test_the_first_cut_of_a_lattice_is_no_longer_than_its_side():
    links = lattice(40)
    side = dissection._bisect(links, np.random.default_rng(0))
    assert links[side == 0][:, side == 1].nnz == 0
    assert (side == 2).sum() <= 1.1 * 40 and min(np.bincount(side)[:2]) > 400


def test_dissection_is_used_where_it_saves_work():
    A = sparse.eye_array(200**2) + lattice(200)
    lower = sparse.tril(A @ A).tocoo()
    assert analyse(200**2, lower.row, lower.col).flops < 0.85 * ordered(lower, uses=1).flops
