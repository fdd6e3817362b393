"""Random neighbour matrices."""

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, KDTree


def delaunay(n, seed=0):
    start, neighbours = Delaunay(
        np.random.default_rng(seed).random((n, 2))
    ).vertex_neighbor_vertices
    return sparse.csr_array((np.ones(len(neighbours)), neighbours, start), shape=(n, n))


def knn(n, k=6, seed=0):
    points = np.random.default_rng(seed).random((n, 2))
    nearest = KDTree(points).query(points, k + 1)[1][:, 1:]
    return sparse.csr_array((np.ones(n * k), nearest.ravel(), k * np.arange(n + 1)), shape=(n, n))


def lattice(side):
    path = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    return sparse.csr_array(sparse.kronsum(path, path))


def standardised(links):
    sums = links.sum(axis=1)
    return sparse.csr_array(sparse.diags_array(1 / np.where(sums == 0, 1, sums)) @ links)


def reweighted(links, low=0.2, seed=0):
    W = links.copy()
    W.data = np.random.default_rng(seed).uniform(low, 1, W.nnz)
    return W


def symmetric_part(W):
    return sparse.csr_array(W + W.T) / 2


def scattered(n):
    """A mainland, detached pairs and islands."""
    parts = [delaunay(n - 30), *[[[0, 1], [1, 0]]] * 10, sparse.csr_array((10, 10))]
    return sparse.csr_array(sparse.block_diag(parts))


def leaking(n):
    """Nearest neighbours, some of which have no links of their own."""
    return standardised(sparse.diags_array(1.0 * (np.arange(n) % 9 > 0)) @ knn(n))


KINDS = {
    "standardised": lambda n: standardised(delaunay(n)),
    "binary": delaunay,
    "scattered": lambda n: standardised(scattered(n)),
    "lattice": lambda n: lattice(int(n**0.5)),
    "distances": lambda n: standardised(symmetric_part(reweighted(delaunay(n)))),
    "signed": lambda n: symmetric_part(reweighted(delaunay(n) + sparse.eye_array(n), -1)),
    "knn": lambda n: standardised(knn(n)),
    "weighted knn": lambda n: 1e3 * reweighted(knn(n)),
    "signed knn": lambda n: reweighted(knn(n) + sparse.eye_array(n), -1),
    "leaking": leaking,
}
