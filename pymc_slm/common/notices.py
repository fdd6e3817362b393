"""Warnings that point at the user's line, however deep in the package they arise."""

import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


def warn(message: str) -> None:
    warnings.warn(message, stacklevel=2, skip_file_prefixes=(_PACKAGE,))
