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
