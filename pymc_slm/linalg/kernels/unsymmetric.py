"""Multifrontal A = L U' without pivoting, on a symmetric pattern, and the diagonal of A^-1.

Fronts are as in `symmetric`, with both triangles in use. L has ones on its diagonal.
"""

from .blas import LEFT, LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED, UNIT, UPPER, gemm, trsm
from .jit import Floats, Indices, Offsets, helper, kernel, shift

# Below this many operations, a call to BLAS costs more than it saves.
SMALL = 1000
BLOCK = 32


@helper
def _eliminate(front: Floats, m: int, w: int) -> None:
    for begin in range(0, w, BLOCK):
        corner, b = shift(front, begin * m + begin), w - begin if w - begin < BLOCK else BLOCK
        size = m - begin if w * m * m <= SMALL else b
        for j in range(b):
            column = shift(corner, j * m)
            scale = 1.0 / column[j]
            for i in range(j + 1, size):
                column[i] *= scale
            for k in range(j + 1, size):
                target, multiple = shift(corner, k * m), corner[k * m + j]
                for i in range(j + 1, size):
                    target[i] -= multiple * column[i]
        r = m - begin - size
        if r > 0:
            below, beside = shift(corner, b), shift(corner, b * m)
            trsm(RIGHT, UPPER, PLAIN, NON_UNIT, r, b, 1.0, corner, m, below, m)
            trsm(LEFT, LOWER, PLAIN, UNIT, b, r, 1.0, corner, m, beside, m)
            gemm(PLAIN, PLAIN, r, r, b, -1.0, below, m, beside, m, 1.0, shift(beside, b), m)


@kernel
def factorise(
    count: int, first: Indices, row_start: Offsets, panel_start: Offsets, sign: Floats,
    parent: Indices, in_parent: Indices, front_start: Offsets, eldest: Indices,
    entry_start: Offsets, entry: Indices, place: Offsets,
    below: Floats, mirrored: Floats, work: Floats, pivots: Floats, lower: Floats, upper: Floats,
    keep: bool,
) -> float:  # fmt: skip
    """Fill the pivots and, if `keep`, the panels. The result bounds any one update of an entry."""
    growth = 0.0
    for s in range(count):
        w, m = first[s + 1] - first[s], row_start[s + 1] - row_start[s]
        front = shift(work, front_start[s])
        if eldest[s] < 0:
            for i in range(m * m):
                front[i] = 0.0
        for q in range(entry_start[s], entry_start[s + 1]):
            j = place[q] // m
            front[place[q]] += below[entry[q]]
            front[(place[q] - j * m) * m + j] += mirrored[entry[q]]
        _eliminate(front, m, w)
        for j in range(w):
            pivots[first[s] + j] = front[j * m + j]
            column_sum = row_sum = 0.0
            for i in range(j + 1, m):
                column_sum += abs(front[j * m + i])
                row_sum += abs(front[i * m + j])
            if column_sum * row_sum > growth:
                growth = column_sum * row_sum
            if keep:
                at = panel_start[s] + j * m
                for i in range(j, m):
                    lower[at + i], upper[at + i] = front[j * m + i], front[i * m + j]
                lower[at + j] = 1.0
        if m > w:
            p = parent[s]
            above, height = shift(work, front_start[p]), row_start[p + 1] - row_start[p]
            if eldest[p] == s:
                for i in range(height * height):
                    above[i] = 0.0
            position = shift(in_parent, row_start[s])
            for j in range(w, m):
                source, target = shift(front, j * m), shift(above, position[j] * height)
                for i in range(w, m):
                    target[position[i]] += source[i]
    return growth


@helper
def _invert(front: Floats, lower: Floats, upper: Floats, m: int, w: int) -> None:
    """Given the inverse on the rows and columns past the supernode, complete it."""
    for j in range(w):
        for i in range(m):
            front[j * m + i] = 1.0 if i == j else 0.0
    if w * m * m > SMALL:
        r, below, beside = m - w, shift(front, w), shift(front, w * m)
        rest, upper_below = shift(beside, w), shift(upper, w)
        gemm(PLAIN, PLAIN, r, w, r, -1.0, rest, m, shift(lower, w), m, 0.0, below, m)
        trsm(RIGHT, LOWER, PLAIN, UNIT, m, w, 1.0, lower, m, front, m)
        gemm(TRANSPOSED, PLAIN, w, w, r, -1.0, upper_below, m, below, m, 1.0, front, m)
        gemm(TRANSPOSED, PLAIN, w, r, r, -1.0, upper_below, m, rest, m, 0.0, beside, m)
        trsm(LEFT, LOWER, TRANSPOSED, NON_UNIT, w, m, 1.0, upper, m, front, m)
        return
    for j in range(w - 1, -1, -1):
        column, row, target = shift(lower, j * m), shift(upper, j * m), shift(front, j * m)
        for k in range(j + 1, m):
            known, multiple, total = shift(front, k * m), column[k], 0.0
            for i in range(j + 1, m):
                target[i] -= known[i] * multiple
                total += row[i] * known[i]
            known[j] = -total / row[j]
        total = 1.0
        for i in range(j + 1, m):
            total -= row[i] * target[i]
        target[j] = total / row[j]


@kernel
def inverse_diagonal(
    count: int, first: Indices, row_start: Offsets, panel_start: Offsets, sign: Floats,
    parent: Indices, in_parent: Indices, front_start: Offsets,
    lower: Floats, upper: Floats, work: Floats, diagonal: Floats,
) -> None:  # fmt: skip
    """The diagonal of A^-1 in elimination order, by Erisman and Tinney's recurrence."""
    for s in range(count - 1, -1, -1):
        w, m = first[s + 1] - first[s], row_start[s + 1] - row_start[s]
        front = shift(work, front_start[s])
        if m > w:
            p = parent[s]
            above, height = shift(work, front_start[p]), row_start[p + 1] - row_start[p]
            position = shift(in_parent, row_start[s])
            for j in range(w, m):
                target, source = shift(front, j * m), shift(above, position[j] * height)
                for i in range(w, m):
                    target[i] = source[position[i]]
        _invert(front, shift(lower, panel_start[s]), shift(upper, panel_start[s]), m, w)
        for j in range(w):
            diagonal[first[s] + j] = front[j * m + j]
