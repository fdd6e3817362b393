"""Random graphs and a quick evaluator, shared by the tests."""

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from scipy import sparse
from scipy.spatial import Delaunay, KDTree

PYTHON = Mode(linker="py", optimizer="fast_compile")
# Quicker for a graph that is run only a few times, where that needs no rewrites.
AS_WRITTEN = Mode(linker="py", optimizer="minimum_compile")


def evaluate(expression):
    return pytensor.function([], expression, mode=PYTHON)()


def random_links(n, seed, density=0.25):
    """Symmetric 0/1 links, often with islands and several components."""
    upper = np.triu(np.random.default_rng(seed).random((n, n)) < density, 1)
    upper[0, 1] = True
    return (upper | upper.T).astype(float)


def contiguity(n, seed=0, islands=0):
    triangles = Delaunay(np.random.default_rng(seed).random((n - islands, 2))).simplices
    edges = np.vstack([triangles[:, pair] for pair in ([0, 1], [1, 2], [0, 2])])
    links = sparse.csr_array((np.ones(len(edges)), edges.T), shape=(n, n))
    return ((links + links.T) > 0).astype(float)


def nearest(n, k=5, seed=0):
    points = np.random.default_rng(seed).random((n, 2))
    neighbours = KDTree(points).query(points, k + 1)[1][:, 1:]
    pairs = (np.repeat(np.arange(n), k), neighbours.ravel())
    return sparse.csr_array((np.ones(n * k), pairs), shape=(n, n))
