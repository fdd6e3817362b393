"""The Boston housing data.

From Harrison and Rubinfeld (1978), with the corrections of Gilley and Pace (1996) and the tract
boundaries of Bivand (2017), as in the R package spData 2.2.1 (CC0).
"""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_slm.weights import Weights, read_weights

__all__ = ["boston", "boston_tracts"]

_FOLDER = Path(__file__).parent


def boston() -> tuple[pd.DataFrame, Weights]:
    """The 506 census tracts of Boston in 1970, and their row-standardised queen contiguity.

    Rows are in the order of the weights, and the column `id` holds their ids. The main columns:

    - `CMEDV`: median house value in USD 1000, capped at 50. `median` is recomputed from the counts
      by value band, in USD, and is missing in the 17 tracts that `censored` flags.
    - `CRIM` crime, `ZN` large-lot zoning, `INDUS` industry, `CHAS` on the river, `NOX` pollution,
      `RM` rooms, `AGE` share built before 1940, `DIS` distance to employment, `RAD` highway access,
      `TAX` tax rate, `PTRATIO` pupils per teacher, `LSTAT` per cent "lower status", `units` houses.
    - `BB`: per cent Black residents. `B`, a quadratic in that share, builds in the 1978 study's
      assumption about race and prices, and is here only to reproduce published fits.
    - `LON` and `LAT` lie outside their tracts. Map with `boston_tracts` instead.

    >>> data, W = slm.datasets.boston()
    """
    data = pd.read_csv(_FOLDER / "boston.csv", dtype={"poltract": "str"})
    return data, read_weights(_FOLDER / "boston_queen.gal")


def boston_tracts() -> Any:
    """The tracts' polygons, as a GeoDataFrame of `id` and `geometry` in the order of `boston()`.

    Coordinates are longitude and latitude (WGS84). Needs GeoPandas.

    >>> slm.datasets.boston_tracts().merge(data, on="id").plot("CMEDV")
    """
    try:
        import geopandas
    except ImportError as error:
        raise ImportError('The polygons need GeoPandas: pip install "pymc-slm[geo]".') from error
    features = json.loads((_FOLDER / "boston.geojson").read_text(encoding="utf-8"))
    return geopandas.GeoDataFrame.from_features(features, crs="EPSG:4326")[["id", "geometry"]]
