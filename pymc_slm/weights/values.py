"""Values by area, matched to the ids of weights, and their spatial lag."""

from functools import singledispatch

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from pymc_slm.linalg import LogDet
from pymc_slm.weights.ids import IdLookup, Labels, as_labels, match_ids, show

type Variable = pd.Series | pd.DataFrame | ArrayLike


def _numbers(values: Variable) -> np.ndarray:
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            return values.to_numpy(dtype=float, na_value=np.nan)
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise TypeError('Pass numbers, one for each area, such as data["price"].') from None


def by_area(
    values: Variable, ids: pd.Index, id: Labels | bool | None
) -> tuple[np.ndarray, np.ndarray]:
    """The values as numbers in the order of `ids`, and the position there of each given row."""
    numbers = _numbers(values)
    if numbers.ndim not in (1, 2) or len(numbers) != len(ids):
        raise ValueError(
            f"The values have shape {numbers.shape}, but W has {len(ids):,} areas. If rows were "
            "filtered out, use W.subset(ids of the rest). For a panel, pass id= and time=."
        )
    areas = _areas(values, ids, id)
    if len(areas) != len(ids):
        raise ValueError(f"id has {len(areas):,} values for {len(ids):,} rows. Pass one for each.")
    if (twice := np.bincount(areas) > 1).any():
        raise ValueError(f"Duplicate ids: {show(ids[np.flatnonzero(twice)])}. Give each one row.")
    return numbers[np.argsort(areas)], areas


def _areas(values: Variable, ids: pd.Index, id: Labels | bool | None) -> np.ndarray:
    index = values.index if isinstance(values, pd.Series | pd.DataFrame) else None
    if id is True or isinstance(id, str):
        raise TypeError('id takes the ids themselves, as in id=data["code"].')
    if id is not None and id is not False:
        if index is not None and isinstance(id, pd.Series) and not id.index.equals(index):
            raise ValueError("The values and id have different indexes. Take both from one table.")
        return match_ids(id, ids)
    if id is False or index is None:
        return np.arange(len(ids))
    # Row numbers, perhaps with gaps where rows were filtered out, say nothing of the areas.
    counts = index.name is None and index.dtype.kind in "iu" and index.is_monotonic_increasing
    if counts and (index[0] == 0 or not index.isin(ids).all()):
        return np.arange(len(ids))
    if ((areas := IdLookup(ids).find(as_labels(index))) >= 0).all():
        return areas
    raise ValueError(
        f"The index of the values ({show(index, 3)}) holds neither W's ids nor row numbers in "
        'order. Pass id=data["code"] to match rows to areas, or id=False if they are in W\'s order.'
    )


# `distributions` registers these two for PyTensor's values.
@singledispatch
def log_determinant(rho: ArrayLike, curve: LogDet) -> float | np.ndarray:
    return curve(rho)


@singledispatch
def lag(values: Variable, matrix: csr_array, ids: pd.Index, id: Labels | bool | None) -> Variable:
    numbers, areas = by_area(values, ids, id)
    return _like(values, (matrix @ numbers)[areas])


def lag_by_period(
    values: Variable, matrix: csr_array, ids: pd.Index, id: Labels | bool | None, time: Labels
) -> Variable:
    numbers = _numbers(values)
    if numbers.ndim not in (1, 2) or not np.shape(id) == np.shape(time) == numbers.shape[:1]:  # type: ignore[arg-type, call-overload]
        raise ValueError(
            'A panel needs the area and the period of each row: id=data["code"], time=data["year"].'
        )
    indexes = [own.index for own in (values, id, time) if isinstance(own, pd.Series | pd.DataFrame)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise ValueError("The values, id and time have different indexes. Take all from one table.")
    (code, labels), (period, periods) = pd.factorize(pd.Index(id)), pd.factorize(pd.Index(time))
    if len(lacking := np.flatnonzero((code < 0) | (period < 0))):
        raise ValueError(f"The area or the period is missing at positions {show(lacking)}.")
    area = match_ids(labels, ids)[code]
    if (twice := pd.Index(area * len(periods) + period).duplicated()).any():
        raise ValueError(
            f"The areas {show(ids[area[twice]])} appear twice in a period. Give each one row in it."
        )
    grid = np.full((len(ids), len(periods), *numbers.shape[1:]), np.nan)
    grid[area, period] = numbers
    return _like(values, (matrix @ grid.reshape(len(ids), -1)).reshape(grid.shape)[area, period])


def _like(values: Variable, lagged: np.ndarray) -> Variable:
    if isinstance(values, pd.Series):
        return pd.Series(lagged, values.index, name=values.name)
    if isinstance(values, pd.DataFrame):
        return pd.DataFrame(lagged, values.index, values.columns)
    return lagged
