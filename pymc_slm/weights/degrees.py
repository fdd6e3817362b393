"""Whether points are on the globe, and which columns of a table are their coordinates."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pymc_slm.common import warn
from pymc_slm.weights.geometry import Cloud, Points, coordinates_of
from pymc_slm.weights.ids import ID_LIKE, Labels

_CHOICE = "Pass great_circle=True for km on the globe, or False for the coordinates as they are."


def named_angles(names: Iterable[object], values: np.ndarray) -> list[int] | None:
    """Where the longitude and the latitude are, if columns are so named and their values fit."""
    spaced = (re.sub("(?<=[a-z])(?=[A-Z])", " ", str(name)) for name in names)
    words = [set(re.findall("[a-z]+", name.lower())) for name in spaced]
    east = [j for j, own in enumerate(words) if own & {"lon", "long", "lng", "longitude"}]
    north = [j for j, own in enumerate(words) if own & {"lat", "latitude"}]
    if len(east) != 1 or len(north) != 1 or east == north:
        return None
    return east + north if (np.abs(values[:, east + north]) <= (360, 90)).all() else None


def cloud_of(
    points: Points, ids: str | Labels | None, great_circle: bool | None, length: float | None
) -> Cloud:
    """The points, on the globe or off it. `length` is any radius or bandwidth."""
    if great_circle not in (None, True, False):
        raise TypeError(f"great_circle must be True or False, not {great_circle!r}.")
    is_table = isinstance(points, pd.DataFrame) and not hasattr(type(points), "geometry")
    if isinstance(points, pd.DataFrame) and is_table and points.shape[1] > 2:
        points = points.drop(columns=[ids] if isinstance(ids, str) else [], errors="ignore")
        if keys := [name for name in points if points.shape[1] > 2 and ID_LIKE.search(str(name))]:
            raise ValueError(
                f"The column {keys[0]!r} would count as a coordinate. Name it with ids=, or if it "
                "is one, pass an array."
            )
    if great_circle is not None:
        return Cloud(points, bool(great_circle))
    if crs := getattr(points, "crs", None) if not is_table else None:
        cloud = Cloud(points, crs.is_geographic)
        if cloud.on_globe and cloud.n > 1 and isinstance(length, int | float) and 0 < length < 180:
            # A length that as km would leave most points alone was probably meant in degrees.
            gaps = cloud.tree.query(cloud.points, 2)[0][:, 1]
            if length < np.median(gaps):
                raise ValueError(
                    f"Most points have no other within {length} km. Is that in degrees? {_CHOICE}"
                )
        return cloud
    values = coordinates_of(points)
    if is_table and (order := named_angles(getattr(points, "columns", ()), values)):
        if values.shape[1] > 2:
            raise ValueError(f"Other columns stand beside the longitude and latitude. {_CHOICE}")
        if length is not None and length != np.inf:
            raise ValueError(f"Is the distance {length} in km or in degrees? {_CHOICE}")
        return Cloud(values[:, order], True)
    if _look_like_degrees(values, getattr(points, "columns", ())):
        warn(
            f"The coordinates seem to be in degrees, which overstate east-west distances. {_CHOICE}"
        )
    return Cloud(values, False)


def _look_like_degrees(coordinates: np.ndarray, names: Labels) -> bool:
    reach = np.abs(coordinates).max(axis=0)
    if len(reach) != 2 or reach.min() > 90 or reach.max() > 360:
        return False
    if any(str(name).lower() in ("lat", "latitude") for name in names):
        return True
    # Simulated points and grid cells start near the origin, or are whole numbers.
    far = np.abs(coordinates).max(axis=1).min() > 10 and np.ptp(coordinates, axis=0).max() < 75
    return bool(far and (coordinates != np.rint(coordinates)).any())
