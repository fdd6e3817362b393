"""Each value of a Gaussian vector given a few others: the rows of a sparse inverse root.

Row i of `members` has k positions: those others, any of which may be -1 for none, and last its own.
"""

import math

from .jit import Floats, Indices, kernel, shift


@kernel
def inverse_root(
    n: int, k: int, members: Indices, d: int, points: Floats, first: float, density: float,
    pieces: int, cubics: Floats, diagonal: float, work: Floats, out: Floats,
) -> None:  # fmt: skip
    """The correlation is piecewise cubic in the log of the squared distance, from `first` on."""
    for i in range(n):
        own, u = shift(members, i * k), shift(out, i * k)
        for a in range(k):
            row = shift(work, a * k)
            for b in range(a):
                row[b] = 0.0
                if own[a] >= 0 and own[b] >= 0:
                    square = 1e-300
                    for axis in range(d):
                        square += (points[own[a] * d + axis] - points[own[b] * d + axis]) ** 2
                    place = max((math.log(square) - first) * density, 0.0)
                    if place < pieces:
                        c, t = shift(cubics, 4 * int(place)), place - int(place)
                        row[b] = c[3] + t * (c[2] + t * (c[1] + t * c[0]))
            row[a] = diagonal
        for a in range(k):  # Cholesky, with the reciprocals on the diagonal
            row = shift(work, a * k)
            for b in range(a + 1):
                total, other = row[b], shift(work, b * k)
                for j in range(b):
                    total -= row[j] * other[j]
                row[b] = total * other[b] if b < a else 1 / math.sqrt(total)
            u[a] = 0.0
        u[k - 1] = 1.0
        for a in range(k - 1, -1, -1):
            row = shift(work, a * k)
            u[a] *= row[a]
            for b in range(a):
                u[b] -= row[b] * u[a]


@kernel
def add_squares(n: int, k: int, root: Floats, places: Indices, out: Floats) -> None:
    """Add the lower triangle of each row's outer product to `out`, at these places."""
    at = 0
    for i in range(n):
        u = shift(root, i * k)
        for a in range(k):
            for b in range(a + 1):
                out[places[at]] += u[a] * u[b]
                at += 1


@kernel
def substitute(n: int, k: int, members: Indices, root: Floats, width: int, x: Floats) -> None:
    """Turn the innovations in the rows' own places of x, which has `width` columns, into values."""
    for i in range(n):
        own, u = shift(members, i * k), shift(root, i * k)
        target = shift(x, own[k - 1] * width)
        for a in range(k - 1):
            if own[a] >= 0:
                source, weight = shift(x, own[a] * width), u[a]
                for c in range(width):
                    target[c] -= weight * source[c]
        scale = 1 / u[k - 1]
        for c in range(width):
            target[c] *= scale
