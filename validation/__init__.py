"""Checks of the package that are too slow, or need too much data, for the test suite."""

from pathlib import Path


def data_sets(folder: str) -> Path:
    """Read `--data`, which every check takes as the folder that holds `data`."""
    return Path(folder, "data")
