import numpy as np
import pytest
from scipy import sparse

from pymc_slm.linalg import analyse, dissection, ordering
from tests.linalg.graphs import delaunay, knn, lattice, scattered, symmetric_part
from tests.linalg.test_cholesky import check_against_dense


def random_graph(n):
    return symmetric_part(sparse.random_array((n, n), density=4 / n, rng=0))


def stars(n):
    leaves = np.arange(5, n)
    hubs = sparse.coo_array((np.ones(n - 1), (np.r_[leaves % 5, :4], np.r_[leaves, 1:5])), (n, n))
    return symmetric_part(hubs)


@pytest.mark.parametrize(
    "links",
    [delaunay(500), scattered(400), symmetric_part(knn(500, 3)), random_graph(400), stars(400)],
)
def test_dissected_orders_factor_correctly(links, monkeypatch):
    monkeypatch.setattr(ordering, "DISSECTION_COST", 0)
    monkeypatch.setattr(dissection, "SMALLEST_PIECE", 20)
    # Keep the dissected order even where it fills more.
    monkeypatch.setattr(ordering, "min", lambda _, second, key: second, raising=False)
    check_against_dense(np.diag(1 + links.sum(axis=1)) - links.toarray(), tail=[7, 3])


def test_the_first_cut_of_a_lattice_is_no_longer_than_its_side():
    links = lattice(40)
    side = dissection._bisect(links, np.random.default_rng(0))
    assert links[side == 0][:, side == 1].nnz == 0
    assert (side == 2).sum() <= 1.1 * 40 and min(np.bincount(side)[:2]) > 400


def test_dissection_is_used_where_it_saves_work(monkeypatch):
    A = sparse.eye_array(200**2) + lattice(200)
    lower = sparse.tril(A @ A).tocoo()
    chosen = analyse(200**2, lower.row, lower.col).flops
    monkeypatch.setattr(ordering, "DISSECTION_COST", np.inf)
    assert chosen < 0.85 * analyse(200**2, lower.row, lower.col).flops
