"""The categories of an ordinal response, in their declared order."""

import numpy as np
import pandas as pd

from pymc_slm.common import show

# Each adds a hyperparameter, and a response with more is as good as continuous.
MOST_LEVELS = 25


def declared(values: pd.Series, name: str) -> tuple[np.ndarray, tuple] | None:
    """Each row's position among the categories of an ordered type, and all those categories."""
    if hasattr(getattr(values.dtype, "pyarrow_dtype", None), "index_type"):  # an Arrow dictionary
        values = values.array.__arrow_array__().to_pandas()
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return None
    factor = values.array
    if not factor.ordered:
        if factor.categories.dtype.kind not in "biuf":
            raise unordered(name, factor.categories)
        factor = factor.reorder_categories(factor.categories.sort_values())
    return np.where(factor.codes < 0, np.nan, factor.codes), _few(factor.categories.tolist(), name)


def numbered(y: np.ndarray, name: str) -> tuple[np.ndarray, tuple]:
    """The same for plain numbers, whose categories are the values that occur."""
    levels = np.unique(y[~np.isnan(y)])
    labels = levels.astype(int) if (levels == np.round(levels)).all() else levels
    return np.where(np.isnan(y), np.nan, np.searchsorted(levels, y)), _few(labels.tolist(), name)


def unordered(name: str, labels: pd.Index) -> TypeError:
    return TypeError(
        f"The response {name} holds labels ({show(labels)}) in no declared order. Give the order "
        "with pd.Categorical(values, categories=[lowest, ..., highest], ordered=True)."
    )


def _few(levels: list, name: str) -> tuple:
    if len(levels) > MOST_LEVELS:
        raise ValueError(
            f"The response {name} has {len(levels)} different values, and an ordinal family takes "
            f"at most {MOST_LEVELS}. Merge them with pd.cut, or use family='gaussian'."
        )
    return tuple(levels)
