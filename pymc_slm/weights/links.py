"""Checks and transformations of a sparse matrix of links."""

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_slm.linalg import LogDet
from pymc_slm.weights.ids import show
from pymc_slm.weights.limits import check_size

STYLES = ("row", "binary", "raw", "spectral")

# Files hold row-standardised weights to six digits or so.
_ROUNDED = 1e-5


def freeze(links: sparse.csr_array) -> sparse.csr_array:
    """Make a matrix that we own read-only, with sorted 32-bit indices."""
    links.sum_duplicates()
    links.indices = links.indices.astype(np.int32, copy=False)
    links.indptr = links.indptr.astype(np.int32, copy=False)
    for array in (links.data, links.indices, links.indptr):
        array.flags.writeable = False
    return links


def with_values(links: sparse.csr_array, values: np.ndarray) -> sparse.csr_array:
    """The same frozen pattern with other values."""
    return freeze(sparse.csr_array((values, links.indices, links.indptr), shape=links.shape))


def origins(links: sparse.csr_array) -> np.ndarray:
    """The row of each stored link."""
    return np.repeat(np.arange(links.shape[0], dtype=np.int32), np.diff(links.indptr))


def show_links(ids: pd.Index, rows: np.ndarray, columns: np.ndarray) -> str:
    """The first few links by their ids, for a message."""
    pairs = zip(ids[rows[:3]].tolist(), ids[columns[:3]].tolist(), strict=True)
    text = ", ".join(f"{row!r} -> {column!r}" for row, column in pairs)
    return text if len(rows) <= 3 else f"{text} and {len(rows) - 3:,} more"


def check_values(links: sparse.csr_array, ids: pd.Index) -> None:
    """Refuse weights that are not finite, are negative, or link an area to itself."""
    if (own := links.diagonal() != 0).any():
        raise ValueError(
            f"The areas {show(ids[own])} are their own neighbours, and W has a zero diagonal. To "
            'leave these self-links out, use Weights(..., self_links="drop").'
        )
    faults = (
        (~np.isfinite(links.data), "NaN or infinite", "Coincident points give 1 / 0. Replace them"),
        (links.data < 0, "negative", "Weights are strengths of links. Replace them"),
    )
    for bad, fault, remedy in faults:
        if bad.any():
            where = show_links(ids, origins(links)[bad], links.indices[bad])
            raise ValueError(f"The weights of the links {where} are {fault}. {remedy} (0 is none).")


def drops_self_links(self_links: str) -> bool:
    """The argument `self_links` as a flag."""
    if self_links not in ("error", "drop"):
        raise ValueError(f'self_links must be "error" or "drop", not {self_links!r}.')
    return self_links == "drop"


def is_plain(links: sparse.csr_array) -> bool:
    """Whether this is a neighbour list: all weights are one."""
    return bool((links.data == 1).all())


def _row_sums(links: sparse.csr_array) -> np.ndarray:
    return links @ np.ones(links.shape[0])


def is_standardised(links: sparse.csr_array, tolerance: float = _ROUNDED) -> bool:
    """Whether every row with links sums to one."""
    sums = _row_sums(links)
    return bool((np.abs(sums[sums != 0] - 1) <= tolerance).all())


def apply_style(links: sparse.csr_array, style: str) -> sparse.csr_array:
    """The matrix that models use."""
    if style == "binary":
        return with_values(links, np.ones(links.nnz))
    if style == "spectral":
        return with_values(links, links.data / _radius(links))
    if style == "raw" or is_standardised(links, tolerance=1e-15):
        return links
    sums = _row_sums(links)
    if not np.isfinite(sums).all():
        raise ValueError("The weights are so large that their sums overflow. Scale them down.")
    return with_values(links, links.data / np.repeat(sums, np.diff(links.indptr)))


def _radius(links: sparse.csr_array) -> float:
    if not links.nnz:
        return 1.0
    unit = links.data.max()
    if not (radius := LogDet(with_values(links, links.data / unit)).radius):
        raise ValueError(
            'style="spectral" divides by the largest eigenvalue, which is zero, since no chain of '
            'links returns to its start. Use style="row", or symmetrize() the weights.'
        )
    return unit * radius


def at_order(links: sparse.csr_array, k: int, cumulative: bool) -> sparse.csr_array:
    """Ones where the shortest chain from one area to another has k links, or at most k."""
    step, n = sparse.csr_array(links != 0), links.shape[0]
    reached = front = itself = sparse.eye_array(n, dtype=bool, format="csr")
    for _ in range(k):
        check_size(n, min(int((front @ np.diff(step.indptr)).sum()), n**2))
        front = (front @ step) > reached
        if not front.nnz:
            break
        reached = reached + front
    return sparse.csr_array(reached > itself if cumulative else front, dtype=float)


def neighbour_list(links: sparse.csr_array, style: str) -> tuple[sparse.csr_array, str]:
    """Links of one, and the style that gives the same matrix, if there is one. Else the inputs."""
    if is_plain(links):
        return links, style
    counts = np.diff(links.indptr)  # standardised, each of k neighbours has the weight 1 / k
    if style == "binary" or (np.abs(links.data * np.repeat(counts, counts) - 1) <= _ROUNDED).all():
        return apply_style(links, "binary"), "binary" if style == "binary" else "row"
    return links, style


def one_sided(links: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns of the links that outweigh their reverse by more than rounding."""
    excess = (links - links.T * (1 + 1e-10)).tocoo()
    return excess.row[excess.data > 0], excess.col[excess.data > 0]


def looks_like_distances(links: sparse.csr_array) -> bool:
    """Whether the values obey the triangle inequality too well for that to be chance.

    Weights fall with distance, so two close areas and a far one break the inequality. Values within
    a factor of two of each other cannot break it, and count for nothing.
    """
    seeds = np.unique(np.linspace(0, links.shape[0] - 1, 16).astype(int))
    around = [links.indices[links.indptr[seed] : links.indptr[seed + 1]][:10] for seed in seeds]
    sample = np.unique(np.concatenate([seeds, *around]))
    block = links[sample][:, sample].toarray()
    block = np.maximum(block, block.T)
    linked = np.triu(block > 0)
    i, j = np.nonzero(linked)
    pair, k = np.nonzero(linked[i] & linked[j])
    i, j = i[pair], j[pair]
    short, middle, long = np.sort([block[i, j], block[i, k], block[j, k]], axis=0)
    # Two equal sides, as weights in a few classes have, cannot break it either.
    telling = (long / 2 > short) & (long > middle)
    return bool(telling.sum() >= 20 and ((long - middle) <= short * (1 + _ROUNDED)).all())
