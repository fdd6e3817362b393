"""A correlation matrix among responses: its prior, and each response given the earlier ones.

Matrices are lists of scalars, so that the same lines serve numbers, draws and a model's variables.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_slm.common import Value
from pymc_slm.model.design.hyperparameters import under_prior
from pymc_slm.model.priors import ScaledBeta
from pymc_slm.model.priors.parameters import Between

type Matrix = list[list[Value]]

_CONCENTRATION = 2.0  # of the LKJ prior, whose density then vanishes where a matrix is singular


def as_matrix(pairs: Sequence[Value], size: int) -> Matrix:
    """From the correlations of the pairs (0, 1), (0, 2), ..., (1, 2), ..."""
    matrix: Matrix = [[1.0] * size for _ in range(size)]
    for (a, b), value in zip(combinations(range(size), 2), pairs, strict=True):
        matrix[a][b] = matrix[b][a] = value
    return matrix


def fixed_pairs(name: str, prior: Value, size: int) -> list[float] | None:
    """The correlations, if the user's `prior` is one number for all pairs, or their matrix."""
    if prior is None or (isinstance(prior, pt.TensorVariable) and size == 2):
        return None
    try:
        matrix = np.array(prior, dtype=float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    matrix = matrix + (1 - matrix) * np.eye(size) if matrix.ndim == 0 else matrix
    is_shaped = matrix.shape == (size, size) and (matrix.diagonal() == 1).all()
    if not (is_shaped and np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 1e-8):
        raise ValueError(
            f"priors[{name!r}] must be a number or a {size} × {size} matrix that gives a positive "
            "definite correlation matrix, or for two responses a distribution within (-1, 1)."
        )
    return matrix[np.triu_indices(size, 1)].tolist()


def add_correlations(name: str, responses: Sequence[str], prior: Value) -> Matrix:
    """Add them to the model in context, unless the `prior` fixes them.

    LKJ's partial correlations are independent Betas (Lewandowski, Kurowicka and Joe, 2009).
    """
    size = len(responses)
    if (fixed := fixed_pairs(name, prior, size)) is not None:
        return as_matrix(fixed, size)
    if prior is not None:
        pairs = [under_prior(Between(name, ScaledBeta, -1.0, 1.0), name, prior, f"{name}_raw")]
    else:
        root: Matrix = []
        for k in range(size):
            row, rest = [], 1.0
            for j in range(k):
                shape = _CONCENTRATION + (size - 2 - j) / 2
                share = ScaledBeta(name + f"_{j}_{k}" * (size > 2) + "_raw", shape, shape)
                row.append(_scalar(share * rest))
                rest = _scalar(rest * (1 - share**2) ** 0.5)
            root.append([*row, rest])
        pairs = [_scalar(sum(map(pt.mul, a, b))) for a, b in combinations(root, 2)]
    for rv in ancestors(pairs):
        if rv in pm.modelcontext(None).free_RVs:
            rv.tag.tie = name
    labels = [", ".join(pair) for pair in combinations(responses, 2)]
    pm.modelcontext(None).add_coord(f"{name}_pair", labels)
    pm.Deterministic(name, pt.stack(pairs), dims=f"{name}_pair")
    return as_matrix(pairs, size)


def conditional(matrix: Matrix, own: int, others: Sequence[int]) -> tuple[list[Value], Value]:
    """The regression of one standardised response on others: its slopes, and the sd left."""
    table = [[matrix[a][b] for b in (*others, own)] for a in (*others, own)]
    for p in range(len(others)):  # Gauss and Jordan's elimination
        pivot = [_scalar(entry / table[p][p]) for entry in table[p]]
        table = [
            pivot if i == p else [_scalar(a - row[p] * b) for a, b in zip(row, pivot, strict=True)]
            for i, row in enumerate(table)
        ]
    return [row[-1] for row in table[:-1]], table[-1][-1] ** 0.5


def _scalar(value: Value) -> Value:
    """INLA's reader takes a power as one function of theta. It would multiply sums out."""
    return value**1.0
