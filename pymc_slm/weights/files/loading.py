"""The bytes of a file, within the limits."""

import codecs
import gzip
import zlib
from pathlib import Path

from pymc_slm.weights import limits


def load(path: Path) -> bytes:
    """The file's content, unpacked if it is gzipped."""
    size = path.stat().st_size
    if size > limits.MAX_FILE_BYTES:
        raise ValueError(
            f"{path.name} has {size:,} bytes, past the limit of {limits.MAX_FILE_BYTES:,}."
        )
    with path.open("rb") as file:
        start = file.read(4)
        if not start.startswith(b"\x1f\x8b"):
            return start + file.read(size)
    expansion = max(limits.FREE_EXPANSION_BYTES, limits.MAX_EXPANSION * size)
    try:
        return _unpack(path, min(expansion, limits.MAX_FILE_BYTES))
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path.name} is a truncated or damaged gzip file: {error}.") from None


def _unpack(path: Path, limit: int) -> bytes:
    with gzip.open(path) as file:
        # A first pass that keeps nothing, so that refusing a file takes no memory.
        size = 0
        while chunk := file.read(2**20):
            size += len(chunk)
            if size > limit:
                raise ValueError(
                    f"{path.name} expands past the limit of {limit:,} bytes for a gzip file of its "
                    "size. If it does hold weights, unpack it first."
                )
        file.seek(0)
        return file.read(size)


def as_utf8(raw: bytes) -> bytes:
    """Text from any editor as UTF-8, with plain spaces and line feeds."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raw = raw.decode("utf-16", errors="replace").encode()
    if not raw.isascii():
        try:
            text = raw.decode("utf-8")
        except UnicodeDecodeError:
            text = raw.decode("cp1252", errors="replace")
        raw = text.lstrip("\ufeff").replace("\xa0", " ").encode()
    # Old Windows programs end a file with Ctrl-Z.
    return raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n").removesuffix(b"\x1a")
