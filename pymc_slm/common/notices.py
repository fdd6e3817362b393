"""Warnings, which point at the user's line however deep they arise, and values in messages."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

_PACKAGE = str(Path(__file__).parents[1])
type Doubt = Literal["degrees", "exposure", "one-way links"]
_EXPECTED: ContextVar[tuple[Doubt, ...]] = ContextVar("expected", default=())


class SlmWarning(UserWarning):
    """The class of every warning that this package gives.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=slm.SlmWarning):
    ...     result = slm.fit(slm.build_model("CMEDV ~ RM", *slm.datasets.boston()))
    """


def warn(message: str, kind: Doubt | None = None) -> None:
    if kind not in _EXPECTED.get():
        warnings.warn(message, SlmWarning, stacklevel=2, skip_file_prefixes=(_PACKAGE,))


@contextmanager
def expecting(*kinds: Doubt) -> Iterator[None]:
    """Give no warning of these kinds, which the caller knows to be groundless."""
    token = _EXPECTED.set(kinds)
    try:
        yield
    finally:
        _EXPECTED.reset(token)


def show(values: Sequence[object] | np.ndarray | pd.Index, limit: int = 5) -> str:
    """The first few values, for a message."""
    text = ", ".join(repr(v.item() if isinstance(v, np.generic) else v) for v in values[:limit])
    return text if len(values) <= limit else f"{text} and {len(values) - limit:,} more"
