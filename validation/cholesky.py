"""Compare the time and fill of our sparse Cholesky with CHOLMOD's.

    python validation/cholesky.py 10000 100000

CHOLMOD comes from cvxopt, which is GPL and not a dependency; without it only our rows are shown:

    uv run --with cvxopt python validation/cholesky.py 10000 100000

Each graph gives two matrices: one with the pattern of I - rho W, and the precision A'A of a spatial
lag field. Times are CPU seconds on one thread, the best of three for the numerical steps. `stored`
counts the zeros that supernodes add below the diagonal too, as CHOLMOD reports nothing else.
"""

import argparse
import time

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import Delaunay, KDTree
from threadpoolctl import threadpool_limits

from pymc_slm.linalg import analyse

try:
    import cvxopt
    from cvxopt import cholmod
except ImportError:
    cvxopt = None


def timed(function, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = function()
        times.append(time.process_time() - start)
    return result, min(times)


def matrices(n):
    """Lower triangles of positive definite matrices, by graph and kind."""
    points = np.random.default_rng(0).random((n, 2))
    nearest = KDTree(points).query(points, 7)[1][:, 1:]
    graphs = {
        "contiguity": Delaunay(points).vertex_neighbor_vertices,
        "6 nearest": (6 * np.arange(n + 1), nearest.ravel()),
    }
    for name, (start, neighbours) in graphs.items():
        links = sparse.csr_array((np.ones(len(neighbours)), neighbours, start), shape=(n, n))
        both = links.maximum(links.T)
        A = sparse.eye_array(n) - 0.5 * sparse.diags_array(1 / links.sum(axis=1)) @ links
        yield name, "filter", sparse.tril(sparse.diags_array(both.sum(axis=1)) - 0.5 * both).tocoo()
        yield name, "precision", sparse.tril(A.T @ A).tocoo()


def ours(K):
    symbolic, analysis = timed(lambda: analyse(K.shape[0], K.row, K.col))
    factor, numeric = timed(lambda: symbolic.factor(K.data), 3)
    _, first, row_start, *_ = symbolic.supernodes.for_solves
    width, height = np.diff(first), np.diff(row_start)
    return {
        "analyse": analysis,
        "factor": numeric,
        "inverse": timed(factor.selected_inverse, 3)[1],
        "stored": int((width * height - width * (width - 1) // 2).sum()),
        "logdet": factor.logdet,
    }


def theirs(K):
    rows, cols = (cvxopt.matrix(index.astype(np.int64)) for index in (K.row, K.col))
    matrix = cvxopt.spmatrix(cvxopt.matrix(K.data), rows, cols, K.shape)
    factor, analysis = timed(lambda: cholmod.symbolic(matrix))
    numeric = timed(lambda: cholmod.numeric(matrix, factor), 3)[1]
    logdet = 2 * np.log(cholmod.diag(factor)).sum()
    stored = len(cholmod.getfactor(factor))
    return {"analyse": analysis, "factor": numeric, "stored": stored, "logdet": logdet}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sizes", type=int, nargs="+", help="numbers of areas")
    sizes = parser.parse_args().sizes
    solvers = {"pymc-slm": ours} | ({"CHOLMOD": theirs} if cvxopt else {})
    for *_, K in matrices(30_000):  # load or compile every kernel before timing
        analyse(K.shape[0], K.row, K.col).factor(K.data).selected_inverse()
    table = {}
    with threadpool_limits(1):
        for n in sizes:
            for graph, kind, K in matrices(n):
                rows = {(n, graph, kind, name): solver(K) for name, solver in solvers.items()}
                logdets = [row.pop("logdet") for row in rows.values()]
                np.testing.assert_allclose(logdets, logdets[0], rtol=1e-9)
                table |= rows
    print(pd.DataFrame.from_dict(table, orient="index").to_string(float_format="%.4f", na_rep=""))


if __name__ == "__main__":
    main()
