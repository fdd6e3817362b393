"""Weights from a file."""

from os import PathLike
from pathlib import Path

from pymc_slm.weights.core import Weights


def read_weights(path: str | PathLike, style: str | None = None) -> Weights:
    """Read a GAL file with integer ids."""
    import gzip

    raw = Path(path).read_bytes()
    lines = (gzip.decompress(raw) if raw[:2] == b"\x1f\x8b" else raw).decode().split("\n")
    pairs = zip(lines[1::2], lines[2::2], strict=False)
    return Weights({int(a.split()[0]): list(map(int, b.split())) for a, b in pairs}, style=style)
