"""Compiled loops over models. Importing this file imports numba.

A model's columns are eliminated from the cross-products of [Z, y, z], with sigma**2 added to the
diagonal, for a few values of sigma at once. That leaves four `sums` for each: the penalised
products yy, yz and zz, and the log-determinant. Matrices are laid out as [row, column, value].
"""

import math

from pymc_slm.linalg.kernels.jit import Floats, Indices, helper, kernel, shift

# Terms this far below the largest, in the log, are left out of a sum.
DEPTH = 17.0


@helper
def _eliminate(source: Floats, target: Floats, pivot: int, size: int, width: int) -> None:
    """Write the Schur complement's upper triangle. Entry (0, 0) gathers the log-determinant."""
    row = shift(source, pivot * size * width)
    diagonal = shift(row, pivot * width)
    for i in range(pivot + 1, size):
        for v in range(width):
            ratio = row[i * width + v] / diagonal[v]
            for j in range(i, size):
                at = (i * size + j) * width + v
                target[at] = source[at] - ratio * row[j * width + v]
    for v in range(width):
        target[v] = source[v] + math.log(diagonal[v])


@helper
def _read(matrix: Floats, size: int, width: int, sums: Floats) -> None:
    corner = (size - 2) * (size + 1) * width
    for v in range(width):
        sums[4 * v] = matrix[corner + v]
        sums[4 * v + 1] = matrix[corner + width + v]
        sums[4 * v + 2] = matrix[corner + (size + 1) * width + v]
        sums[4 * v + 3] = matrix[v]


@kernel
def update_factors(
    models: Indices,
    count: int,
    groups: int,
    edges: Indices,
    size: int,
    width: int,
    stack: Floats,
    depth: Indices,
    sums: Floats,
) -> None:
    """Start each model from the groups that it shares with the one before it.

    `stack` holds the whole matrix, then room for one more for each group.
    """
    area = size * size * width
    for m in range(count):
        model, first = shift(models, m * groups), 0
        while m > 0 and first < groups and model[first] == model[first - groups]:
            first += 1
        for g in range(first, groups):
            level = depth[g]
            if model[g] and edges[g] < edges[g + 1]:
                source, level = shift(stack, level * area), level + 1
                for pivot in range(edges[g], edges[g + 1]):
                    _eliminate(source, shift(stack, level * area), pivot, size, width)
                    source = shift(stack, level * area)
            depth[g + 1] = level
        _read(shift(stack, depth[groups] * area), size, width, shift(sums, 4 * width * m))


@kernel
def fresh_factors(
    models: Indices,
    count: int,
    groups: int,
    edges: Indices,
    size: int,
    width: int,
    stack: Floats,
    columns: Indices,
    sums: Floats,
) -> None:
    """For unrelated models, which are quicker to factor from their own columns alone."""
    own = shift(stack, size * size * width)
    for m in range(count):
        columns[0], k = 0, 1
        for g in range(groups):
            if models[m * groups + g]:
                for column in range(edges[g], edges[g + 1]):
                    columns[k] = column
                    k += 1
        columns[k], columns[k + 1] = size - 2, size - 1
        k += 2
        for i in range(k):
            for j in range(i, k):
                entry = shift(stack, (columns[i] * size + columns[j]) * width)
                for v in range(width):
                    own[(i * k + j) * width + v] = entry[v]
        for pivot in range(1, k - 2):
            _eliminate(own, own, pivot, k, width)
        _read(own, k, width, shift(sums, 4 * width * m))


@helper
def _in_rho(sums: Floats, width: int, node: Floats, k: int) -> tuple[float, float, float]:
    """At one sigma, the integrand's log is a + rho (b + rho c), plus a function of rho alone.

    `node` holds its log weight, log sigma, 1 / sigma**2, and the weights that interpolate to it.
    """
    yy = yz = zz = logdet = 0.0
    for v in range(width):
        yy += node[3 + v] * sums[4 * v]
        yz += node[3 + v] * sums[4 * v + 1]
        zz += node[3 + v] * sums[4 * v + 2]
        logdet += node[3 + v] * sums[4 * v + 3]
    return node[0] + k * node[1] - (logdet + yy * node[2]) / 2, yz * node[2], -zz * node[2] / 2


@helper
def _at(rhos: Floats, i: int, b: float, c: float) -> float:
    return rhos[2 * i + 1] + rhos[2 * i] * (b + rhos[2 * i] * c)


@helper
def _best_rho(rhos: Floats, count: int, i: int, b: float, c: float) -> tuple[int, float]:
    top = _at(rhos, i, b, c)
    for step in (1, -1):
        while 0 <= i + step < count:
            value = _at(rhos, i + step, b, c)
            if not value > top:
                break
            i, top = i + step, value
    return i, top


@helper
def _over_rho(rhos: Floats, count: int, best: int, a: float, b: float, c: float) -> float:
    total = 0.0
    for step in (1, -1):
        i = best + min(step, 0)
        while 0 <= i < count:
            value = a + _at(rhos, i, b, c)
            if value < -DEPTH:
                break
            total += math.exp(value)
            i += step
    return total


@kernel
def integrate(
    sums: Floats,
    columns: Indices,
    count: int,
    width: int,
    sigmas: Floats,
    n_sigma: int,
    rhos: Floats,
    n_rho: int,
    dip: float,
    floor: Floats,
    out: Floats,
    shares: Floats,
) -> None:
    """Sum over nodes of sigma and rho, outwards from each model's peak; `rhos` has log weights.

    Sigma is followed across valleys as deep as `dip`. A model whose peak is under its `floor` gets
    just that peak. `shares` receives the most that one node of sigma, and of rho, ever holds.
    """
    best_i, best_j = n_rho // 2, n_sigma // 2
    for m in range(count):
        own, k, top, start = shift(sums, 4 * width * m), columns[m], -math.inf, best_j
        for step in (1, -1):
            i, j = best_i, start + min(step, 0)
            while 0 <= j < n_sigma:
                a, b, c = _in_rho(own, width, shift(sigmas, j * (width + 3)), k)
                i, value = _best_rho(rhos, n_rho, i, b, c)
                if a + value > top:
                    top, best_i, best_j = a + value, i, j
                elif a + value < top - dip:
                    break
                j += step
        out[m] = top
        if not top > floor[m]:
            continue
        total = peak = 0.0
        for step in (1, -1):
            i, j = best_i, best_j + min(step, 0)
            while 0 <= j < n_sigma:
                a, b, c = _in_rho(own, width, shift(sigmas, j * (width + 3)), k)
                i, value = _best_rho(rhos, n_rho, i, b, c)
                if a + value < top - DEPTH - dip:
                    break
                row = _over_rho(rhos, n_rho, i, a - top, b, c)
                total, peak = total + row, row if j == best_j else peak
                j += step
        out[m] += math.log(total)
        shares[0], shares[1] = max(shares[0], peak / total), max(shares[1], 1 / peak)
