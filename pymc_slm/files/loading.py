"""The bytes of a file, within the limits, and its text."""

import gzip
import zlib
from pathlib import Path

MAX_FILE_BYTES = 2**30
# Tables compress about fivefold, so a gzip file that grows much more is something else.
MAX_EXPANSION = 100
FREE_EXPANSION_BYTES = 2**26


def load(path: Path) -> bytes:
    """The file's content, unpacked if it is gzipped."""
    size = path.stat().st_size
    if size > MAX_FILE_BYTES:
        raise ValueError(f"{path.name} has {size:,} bytes, past the limit of {MAX_FILE_BYTES:,}.")
    with path.open("rb") as file:
        start = file.read(4)
        if not start.startswith(b"\x1f\x8b"):
            return start + file.read(size)
    expansion = max(FREE_EXPANSION_BYTES, MAX_EXPANSION * size)
    try:
        return _unpack(path, min(expansion, MAX_FILE_BYTES))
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
                    "size. If it is the right file, unpack it first."
                )
        file.seek(0)
        return file.read(size)


def as_text(raw: bytes, encoding: str | None = None) -> str:
    """Text from any editor, with plain spaces and line feeds."""
    from bs4 import UnicodeDammit

    text = (
        UnicodeDammit(raw, user_encodings=["utf-8", "cp1252", "latin-1"]).unicode_markup or ""
        if encoding is None
        else raw.decode(encoding)
    )
    # Old Windows programs end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").removesuffix("\x1a").replace("\xa0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n")
