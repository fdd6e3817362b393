"""Nested dissection: cut a graph by small separators, which are then eliminated last."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

# Minimum degree does as well as further cuts on pieces this small.
PIECES, SMALLEST_PIECE = 100, 1000
COARSEST, TRIALS, PATIENCE = 150, 6, 200


def separators(graph: sparse.csr_array) -> np.ndarray:
    """The nodes of the separators of a symmetric graph, with the first cut last."""
    n, rng = graph.shape[0], np.random.default_rng(0)
    nodes = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)  # neighbours close in memory
    found, todo = [nodes[:0]], [(nodes, graph[nodes][:, nodes])]
    while todo:
        nodes, graph = todo.pop()
        label = csgraph.connected_components(graph, connection="strong")[1]
        if not label.any():
            label = _bisect(graph, rng)
            if not 0 < 5 * (label == 2).sum() < len(nodes):
                continue
            found.append(nodes[label == 2])
            sizes = np.bincount(label)[:2]
        else:
            sizes = np.bincount(label)
        for piece in np.flatnonzero(sizes > max(SMALLEST_PIECE, n // PIECES)):
            inside = np.flatnonzero(label == piece)
            todo.append((nodes[inside], graph[inside][:, inside]))
    return np.concatenate(found[::-1])


def _bisect(graph: sparse.csr_array, rng: np.random.Generator) -> np.ndarray:
    """Label the nodes of a connected graph 0 or 1 by side, and 2 in the separator."""
    from .kernels.separator import coarsen, refine

    n = graph.shape[0]
    start, neighbours = graph.indptr.astype(np.int64), graph.indices.astype(np.int32, copy=False)
    strength, weight = np.ones(graph.nnz, np.int32), np.ones(n, np.int32)
    scratch = np.empty(graph.nnz + n + 2, np.int64), np.empty(3 * n, np.int32)
    finer = []
    while n > COARSEST:
        group, visit = np.empty(n, np.int32), rng.permutation(n).astype(np.int32)
        links = np.empty((2, start[n]), np.int32)
        coarse = np.empty(n + 1, np.int64), links[0], links[1], np.empty(n, np.int32)
        work = np.full(2 * n, -1, np.int32)
        count = coarsen(n, start, neighbours, strength, weight, visit, group, *coarse, work)
        if count > 0.9 * n:
            break
        finer.append((n, start, neighbours, weight, group))
        n, (start, neighbours, strength, weight) = count, coarse

    sides = np.ones((TRIALS, n), np.int32)
    sides[np.arange(TRIALS), rng.integers(n, size=TRIALS)] = 2
    costs = [refine(n, start, neighbours, weight, side, n, *scratch) for side in sides]
    side = sides[np.argmin(costs)]
    for *level, group in reversed(finer):
        side = side[group]
        refine(*level, side, PATIENCE, *scratch)
    return side
