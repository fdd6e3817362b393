"""Solves with supernodal panels, in place. `x` holds k right-hand sides, row by row."""

from .blas import LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED, gemm, trsm
from .jit import Floats, Indices, Offsets, kernel, shift

# Below this many operations, a call to BLAS costs more than it saves.
SMALL = 600


@kernel
def forward(
    count: int, first: Indices, row_start: Offsets, panel_start: Offsets, rows: Indices,
    panels: Floats, k: int, x: Floats, scratch: Floats,
) -> None:  # fmt: skip
    """x becomes L^-1 x."""
    for s in range(count):
        w, m = first[s + 1] - first[s], row_start[s + 1] - row_start[s]
        panel, row = shift(panels, panel_start[s]), shift(rows, row_start[s])
        own = shift(x, first[s] * k)
        if k == 1:
            for j in range(w):
                column = shift(panel, j * m)
                own[j] = value = own[j] / column[j]
                for i in range(j + 1, m):
                    x[row[i]] -= column[i] * value
        elif w < 3 or w * m * k < SMALL:
            for j in range(w):
                source, scale = shift(own, j * k), 1.0 / panel[j * m + j]
                for c in range(k):
                    source[c] *= scale
                for i in range(j + 1, m):
                    target, value = shift(x, row[i] * k), panel[j * m + i]
                    for c in range(k):
                        target[c] -= value * source[c]
        else:
            trsm(RIGHT, LOWER, TRANSPOSED, NON_UNIT, k, w, 1.0, panel, m, own, k)
            gemm(PLAIN, TRANSPOSED, k, m - w, w, 1.0, own, k, shift(panel, w), m, 0.0, scratch, k)
            for i in range(w, m):
                target, source = shift(x, row[i] * k), shift(scratch, (i - w) * k)
                for c in range(k):
                    target[c] -= source[c]


@kernel
def backward(
    count: int, first: Indices, row_start: Offsets, panel_start: Offsets, rows: Indices,
    panels: Floats, k: int, x: Floats, scratch: Floats,
) -> None:  # fmt: skip
    """x becomes L^-T x."""
    for s in range(count - 1, -1, -1):
        w, m = first[s + 1] - first[s], row_start[s + 1] - row_start[s]
        panel, row = shift(panels, panel_start[s]), shift(rows, row_start[s])
        own = shift(x, first[s] * k)
        if k == 1:
            for j in range(w - 1, -1, -1):
                column, value = shift(panel, j * m), own[j]
                for i in range(j + 1, m):
                    value -= column[i] * x[row[i]]
                own[j] = value / column[j]
        elif w < 3 or w * m * k < SMALL:
            for j in range(w - 1, -1, -1):
                target, scale = shift(own, j * k), 1.0 / panel[j * m + j]
                for i in range(j + 1, m):
                    source, value = shift(x, row[i] * k), panel[j * m + i]
                    for c in range(k):
                        target[c] -= value * source[c]
                for c in range(k):
                    target[c] *= scale
        else:
            for i in range(w, m):
                source, target = shift(x, row[i] * k), shift(scratch, (i - w) * k)
                for c in range(k):
                    target[c] = source[c]
            gemm(PLAIN, PLAIN, k, w, m - w, -1.0, scratch, k, shift(panel, w), m, 1.0, own, k)
            trsm(RIGHT, LOWER, PLAIN, NON_UNIT, k, w, 1.0, panel, m, own, k)


@kernel
def condition(
    count: int, first: Indices, row_start: Offsets, panel_start: Offsets, rows: Indices,
    panels: Floats, k: int, z: Floats, negative: Indices,
) -> None:  # fmt: skip
    """Set z at the negative nodes, where it must come in as zero, so that L S z vanishes there."""
    for s in range(count):
        w, m = first[s + 1] - first[s], row_start[s + 1] - row_start[s]
        panel, row = shift(panels, panel_start[s]), shift(rows, row_start[s])
        sign = 1.0 - 2.0 * negative[first[s]]
        for i in range(m):
            if negative[row[i]]:
                target = shift(z, row[i] * k)
                for j in range(i if i < w else w):
                    source, value = shift(z, row[j] * k), sign * panel[j * m + i]
                    for c in range(k):
                        target[c] += value * source[c]
                if i < w:
                    for c in range(k):
                        target[c] /= panel[i * m + i]
