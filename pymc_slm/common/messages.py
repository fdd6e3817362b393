"""Values in the text of a message."""

from collections.abc import Sequence

import numpy as np
import pandas as pd


def show(values: Sequence[object] | np.ndarray | pd.Index, limit: int = 5) -> str:
    """The first few values, for a message."""
    text = ", ".join(repr(v.item() if isinstance(v, np.generic) else v) for v in values[:limit])
    return text if len(values) <= limit else f"{text} and {len(values) - limit:,} more"
