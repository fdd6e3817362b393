"""Multifrontal factorisation K = L S L' and its selected inverse.

A supernode of w columns and m rows has a dense m x m front, by columns, of which the lower
triangle is used. Its first w columns end up as the supernode's panel of L.
"""

import math

from .blas import (
    LEFT,
    LOWER,
    NON_UNIT,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    gemm,
    potrf,
    potri,
    symm,
    syrk,
    trsm,
)
from .jit import Floats, Indices, Offsets, helper, kernel, shift

# Below this many operations, a call to BLAS costs more than it saves.
SMALL = 1500


@helper
def _clear(front: Floats, m: int) -> None:
    if m <= 64:
        for i in range(m * m):
            front[i] = 0.0
    else:
        for j in range(m):
            for i in range(j * m + j, j * m + m):
                front[i] = 0.0


@helper
def _eliminate(front: Floats, m: int, w: int, sign: float) -> bool:
    if sign < 0:
        for j in range(w):
            for i in range(j * m + j, j * m + m):
                front[i] = -front[i]
    if w * m * m > SMALL:
        if potrf(LOWER, w, front, m, 0) != 0:
            return False
        if m > w:
            below, rest = shift(front, w), shift(front, w * m + w)
            trsm(RIGHT, LOWER, TRANSPOSED, NON_UNIT, m - w, w, 1.0, front, m, below, m)
            syrk(LOWER, PLAIN, m - w, w, -sign, below, m, 1.0, rest, m)
        return True
    for j in range(w):
        column = shift(front, j * m)
        if not column[j] > 0:
            return False
        column[j] = math.sqrt(column[j])
        scale = 1.0 / column[j]
        for i in range(j + 1, m):
            column[i] *= scale
        for k in range(j + 1, m):
            target = shift(front, k * m)
            multiple = column[k] if k < w else sign * column[k]
            for i in range(k, m):
                target[i] -= multiple * column[i]
    return True


@kernel
def factorise(
    count: int, first: Indices, row_start: Offsets, panel_start: Offsets, sign: Floats,
    parent: Indices, in_parent: Indices, front_start: Offsets, eldest: Indices,
    entry_start: Offsets, entry: Indices, place: Offsets,
    values: Floats, work: Floats, diagonal: Floats, panels: Floats, keep: bool,
) -> bool:  # fmt: skip
    """Fill L's diagonal and, if `keep`, its panels. False at a pivot of the wrong sign."""
    for s in range(count):
        w, m = first[s + 1] - first[s], row_start[s + 1] - row_start[s]
        front = shift(work, front_start[s])
        if eldest[s] < 0:
            _clear(front, m)
        for q in range(entry_start[s], entry_start[s + 1]):
            front[place[q]] += values[entry[q]]
        if not _eliminate(front, m, w, sign[s]):
            return False
        for j in range(w):
            diagonal[first[s] + j] = front[j * m + j]
        if keep:
            panel = shift(panels, panel_start[s])
            for i in range(w * m):
                panel[i] = front[i]
        if m > w:
            p = parent[s]
            above, height = shift(work, front_start[p]), row_start[p + 1] - row_start[p]
            if eldest[p] == s:
                _clear(above, height)
            position = shift(in_parent, row_start[s])
            for j in range(w, m):
                source, target = shift(front, j * m), shift(above, position[j] * height)
                for i in range(j, m):
                    target[position[i]] += source[i]
    return True


@helper
def _invert(front: Floats, panel: Floats, m: int, w: int, sign: float, scratch: Floats) -> None:
    """Given the inverse on the rows below the supernode, find it on the supernode's columns."""
    if w * m * m > SMALL:
        r, below = m - w, shift(front, w)
        for j in range(w):
            for i in range(j * m, j * m + w):
                front[i] = panel[i] if i >= j * m + j else 0.0
            for i in range(r):
                scratch[j * r + i] = panel[j * m + w + i]
        potri(LOWER, w, front, m, 0)
        if r > 0:
            trsm(RIGHT, LOWER, PLAIN, NON_UNIT, r, w, 1.0, panel, m, scratch, r)
            symm(LEFT, LOWER, r, w, -1.0, shift(front, w * m + w), m, scratch, r, 0.0, below, m)
        gemm(TRANSPOSED, PLAIN, w, w, r, -1.0, scratch, r + (r == 0), below, m, sign, front, m)
        return
    for j in range(w - 1, -1, -1):
        column, target = shift(panel, j * m), shift(front, j * m)
        for i in range(j + 1, m):
            target[i] = 0.0
        for k in range(j + 1, m):
            known, multiple = shift(front, k * m), column[k]
            total = known[k] * multiple
            for i in range(k + 1, m):
                total += known[i] * column[i]
                target[i] += known[i] * multiple
            target[k] += total
        scale = 1.0 / column[j]
        total = sign * scale
        for i in range(j + 1, m):
            target[i] *= -scale
            total -= target[i] * column[i]
        target[j] = total * scale


@kernel
def select_inverse(
    count: int, first: Indices, row_start: Offsets, panel_start: Offsets, sign: Floats,
    parent: Indices, in_parent: Indices, front_start: Offsets, eldest: Indices,
    entry_start: Offsets, entry: Indices, place: Offsets,
    panels: Floats, work: Floats, scratch: Floats, inverse: Floats,
) -> None:  # fmt: skip
    """Takahashi's recurrence, from the roots down; only the fronts in use are ever stored."""
    for s in range(count - 1, -1, -1):
        w, m = first[s + 1] - first[s], row_start[s + 1] - row_start[s]
        front = shift(work, front_start[s])
        if m > w:
            p = parent[s]
            above, height = shift(work, front_start[p]), row_start[p + 1] - row_start[p]
            position = shift(in_parent, row_start[s])
            for j in range(w, m):
                target, source = shift(front, j * m), shift(above, position[j] * height)
                for i in range(j, m):
                    target[i] = source[position[i]]
        _invert(front, shift(panels, panel_start[s]), m, w, sign[s], scratch)
        for q in range(entry_start[s], entry_start[s + 1]):
            inverse[entry[q]] = front[place[q]]
