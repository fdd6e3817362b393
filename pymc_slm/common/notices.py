"""Warnings that point at the user's line, however deep in the package they arise."""

import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class SlmWarning(UserWarning):
    """The class of every warning that this package gives.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=slm.SlmWarning):
    ...     result = slm.fit(slm.build_model("CMEDV ~ RM", *slm.datasets.boston()))
    """


def warn(message: str) -> None:
    warnings.warn(message, SlmWarning, stacklevel=2, skip_file_prefixes=(_PACKAGE,))
