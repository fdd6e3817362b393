"""A polynomial in each element of A x, without storing A x. `x` holds k vectors, row by row.

A is a sparse matrix on the first `inner` rows of x, beside a dense one on the other p.
"""

from .blas import PLAIN, TRANSPOSED, gemm
from .jit import Floats, Offsets, kernel, shift

# Coefficients of each polynomial, and rows of A that are handled together.
TERMS, CHUNK = 11, 32


@kernel
def evaluate(
    n: int, starts: Offsets, columns: Offsets, entries: Floats, inner: int, p: int, dense: Floats,
    coefficients: Floats, reach: Floats, k: int, x: Floats, pull: bool, out: Floats, work: Floats,
) -> None:  # fmt: skip
    """Add to `out` the sum of f(A x), or A' f(A x) if `pull`. Each f is flat past its reach."""
    for first in range(0, n, CHUNK):
        rows, block = min(CHUNK, n - first), shift(dense, first * p)
        gemm(PLAIN, PLAIN, k, rows, p, 1.0, shift(x, inner * k), k, block, max(p, 1), 0.0, work, k)
        for i in range(first, first + rows):
            own, f, limit = shift(work, (i - first) * k), shift(coefficients, i * TERMS), reach[i]
            for q in range(starts[i], starts[i + 1]):
                source, entry = shift(x, columns[q] * k), entries[q]
                for c in range(k):
                    own[c] += entry * source[c]
            # In locals, the compiler knows that writing to `own` leaves them alone.
            f0, f1, f2, f3, f4, f5 = f[0], f[1], f[2], f[3], f[4], f[5]
            f6, f7, f8, f9, f10 = f[6], f[7], f[8], f[9], f[10]
            for c in range(k):
                z = own[c] if own[c] < limit else limit
                z = z if z > -limit else -limit
                square = z * z
                even = f2 + square * (f4 + square * (f6 + square * (f8 + square * f10)))
                odd = f1 + square * (f3 + square * (f5 + square * (f7 + square * f9)))
                own[c] = f0 + z * odd + square * even
            if pull:
                for q in range(starts[i], starts[i + 1]):
                    target, entry = shift(out, columns[q] * k), entries[q]
                    for c in range(k):
                        target[c] += entry * own[c]
            else:
                for c in range(k):
                    out[c] += own[c]
        if pull and p:
            gemm(
                PLAIN, TRANSPOSED, k, p, rows, 1.0, work, k, block, p, 1.0, shift(out, inner * k), k
            )
