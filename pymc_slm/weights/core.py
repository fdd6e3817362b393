"""The immutable spatial weights matrix."""

import copy
import hashlib
from functools import cached_property
from numbers import Integral
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pymc_slm.common import warn
from pymc_slm.linalg import LogDet
from pymc_slm.weights import degrees, distances, earlier, edges, geometry, values
from pymc_slm.weights import links as matrices
from pymc_slm.weights.files import writing
from pymc_slm.weights.ids import IdTable, Labels, as_labels, make_ids, match_ids, show
from pymc_slm.weights.limits import check_size
from pymc_slm.weights.sources import Source, read_source, rename

_LIKE_DISTANCES = (
    "These values look like distances (they obey the triangle inequality), so far areas would "
    "count the most. Pass inverse distances, or use Weights.knn or Weights.distance_band. "
    'style="binary" keeps only the links, and style="raw" insists on the values.'
)


class Weights:
    """Spatial weights: W[i, j] is how much area j counts in the neighbourhood of area i.

    Parameters
    ----------
    source
        A SciPy sparse matrix, a square array or DataFrame, a libpysal `Graph` or `W`, another
        `Weights`, or a dict from each id to its neighbours (a list, or a dict of weights).
    ids
        The areas' ids, 0 to n - 1 by default. A source with the same ids is put in this order.
    style
        "row" divides each row by its sum, "spectral" divides all by the largest eigenvalue,
        "binary" sets every link to one, and "raw" keeps the values. By default a neighbour list
        (all ones) is "row", as are rows that already sum to one, and other weights are "raw".
    self_links
        "error", or "drop" to empty the diagonal before the style is applied.

    Examples
    --------
    >>> W = slm.Weights({"a": ["b"], "b": ["a", "c"], "c": ["b"]})
    >>> W.sparse.toarray()[1]
    array([0.5, 0. , 0.5])
    """

    _links: csr_array
    _sparse: csr_array
    _ids: pd.Index
    _style: str

    def __init__(
        self,
        source: Source,
        ids: Labels | None = None,
        style: str | None = None,
        *,
        self_links: str = "error",
    ) -> None:
        drops = matrices.drops_self_links(self_links)
        if style is not None and style not in matrices.STYLES:
            raise ValueError(f'style must be "row", "binary", "spectral" or "raw", not {style!r}.')
        if isinstance(source, Weights):
            self._fill(*rename(source.links, source.ids, ids), style or source.style)
            return
        links, ids = read_source(source, ids)
        links.eliminate_zeros()
        if drops:
            if matrices.is_standardised(links):
                style = style or "row"
            links.data[matrices.origins(links) == links.indices] = 0
            links.eliminate_zeros()
        matrices.check_values(links, ids)
        if matrices.is_plain(links) or matrices.is_standardised(links):
            style = style or "row"
        elif style in (None, "row") and matrices.looks_like_distances(links):
            if style is None:
                raise ValueError(_LIKE_DISTANCES)
            warn(_LIKE_DISTANCES)
        self._fill(links, ids, style or "raw")

    def _fill(self, links: csr_array, ids: pd.Index, style: str) -> None:
        links = matrices.freeze(links)
        styled = matrices.apply_style(links, style)
        vars(self).update(_links=links, _sparse=styled, _ids=ids, _style=style)

    @classmethod
    def _from_checked(cls, links: csr_array, ids: pd.Index, style: str) -> "Weights":
        weights = cls.__new__(cls)
        weights._fill(links, make_ids(ids), style)
        return weights

    @classmethod
    def from_edges(
        cls,
        table: IdTable,
        source: str,
        target: str,
        weight: str | None = None,
        *,
        ids: Labels | None = None,
        style: str | None = None,
        self_links: str = "error",
    ) -> "Weights":
        """Weights from a table with a row for each link: W[source, target] = weight, or 1.

        `source`, `target` and `weight` name columns. A row without a target is an island. `ids`
        gives all areas in the order wanted, islands too. If the table lists each pair of
        neighbours once, call `symmetrize()` on the result.

        >>> trade = pd.DataFrame({"to": list("aabc"), "from": list("bcaa"), "value": [3, 1, 2, 5]})
        >>> slm.Weights.from_edges(trade, "to", "from", "value", style="row")
        """
        links, own = edges.read_edges(table, source, target, weight, ids)
        weights = cls(links, own, style, self_links=self_links)
        edges.report_one_way(weights.links)
        return weights

    @classmethod
    def from_geometry(
        cls,
        frame: geometry.Shapes,
        rule: str = "queen",
        *,
        ids: str | Labels | None = None,
        style: str | None = None,
        snap: float | None = None,
    ) -> "Weights":
        """Link the polygons of a GeoDataFrame that meet at a point ("queen") or a line ("rook").

        `ids` is a column name or one id for each row, and the index by default. Borders up to
        `snap` apart, in the map's units, count as one. Thin gaps that remain get a warning, unless
        `snap` is 0.

        >>> slm.Weights.from_geometry(slm.datasets.boston_tracts(), "rook", ids="id")
        """
        names = geometry.ids_of(frame, ids)
        return cls(geometry.touching(frame, names, rule, snap), names, style)

    @classmethod
    def knn(
        cls,
        points: geometry.Points,
        k: int,
        *,
        ids: str | Labels | None = None,
        style: str | None = None,
        great_circle: bool | None = None,
    ) -> "Weights":
        """Link each point to the `k` others nearest to it. The links are not symmetric.

        `points` is a GeoDataFrame of points, or a table or array of coordinates. With
        `great_circle` those are longitudes and latitudes, and distances are in km on the globe.
        That is the default under a geographic CRS, and for columns named like lon and lat.

        >>> slm.Weights.knn(data[["LON", "LAT"]], k=6)
        """
        cloud = degrees.cloud_of(points, ids, great_circle, None)
        return cls(cloud.nearest(k), geometry.ids_of(points, ids), style)

    @classmethod
    def earlier(
        cls,
        points: geometry.Points,
        time: ArrayLike,
        k: int,
        *,
        within: object = None,
        ids: str | Labels | None = None,
        style: str | None = None,
        great_circle: bool | None = None,
    ) -> "Weights":
        """Link each point to the `k` nearest of those with an earlier `time`, such as past sales.

        `time` has a number or a date for each point. Points of the same time are not linked, so the
        first are islands. `within` is the most by which a neighbour may be earlier: a number, or
        for dates a span such as "180 days". The other arguments are those of `knn`.

        >>> dates = pd.date_range("2020-01-01", periods=len(data))
        >>> slm.Weights.earlier(data[["LON", "LAT"]], dates, k=6, within="365 days")
        """
        is_indexed = isinstance(time, pd.Series) and isinstance(points, pd.DataFrame | pd.Series)
        if is_indexed and not time.index.equals(points.index):  # type: ignore[union-attr]
            raise ValueError("points and time have different indexes. Take both from one table.")
        cloud = degrees.cloud_of(points, ids, great_circle, None)
        return cls(
            earlier.nearest_earlier(cloud, time, k, within), geometry.ids_of(points, ids), style
        )

    @classmethod
    def distance_band(
        cls,
        points: geometry.Points,
        radius: float,
        *,
        ids: str | Labels | None = None,
        style: str | None = None,
        great_circle: bool | None = None,
    ) -> "Weights":
        """Link the points that are at most `radius` apart, in the units of their coordinates.

        On the globe that is km. The other arguments are those of `knn`.

        >>> slm.Weights.distance_band(data[["LON", "LAT"]], radius=5, great_circle=True)
        """
        cloud = degrees.cloud_of(points, ids, great_circle, radius)
        return cls(distances.band(cloud, radius), geometry.ids_of(points, ids), style)

    @classmethod
    def inverse_distance(
        cls,
        points: geometry.Points,
        power: float = 1.0,
        radius: float | None = None,
        *,
        ids: str | Labels | None = None,
        style: str | None = None,
        great_circle: bool | None = None,
    ) -> "Weights":
        """Weights distance ** -power up to `radius`, or between all pairs. The style is "row".

        The other arguments are those of `knn`.

        >>> slm.Weights.inverse_distance(data[["LON", "LAT"]], 2, radius=5, great_circle=True)
        """
        cloud = degrees.cloud_of(points, ids, great_circle, radius)
        links = distances.inverse(cloud, power, radius)
        return cls(cls(links, geometry.ids_of(points, ids), "raw"), style=style or "row")

    @classmethod
    def kernel(
        cls,
        points: geometry.Points,
        bandwidth: float,
        function: str = "triangular",
        *,
        radius: float | None = None,
        ids: str | Labels | None = None,
        style: str | None = None,
        great_circle: bool | None = None,
    ) -> "Weights":
        """Weights K(distance / bandwidth) up to the bandwidth. The style is "row".

        `function` is "triangular", "uniform", "epanechnikov", "bisquare", "gaussian" or
        "exponential". The last two are cut off at `radius` instead, if that is given. The other
        arguments are those of `knn`.

        >>> slm.Weights.kernel(data[["LON", "LAT"]], 2, "gaussian", radius=6, great_circle=True)
        """
        cloud = degrees.cloud_of(points, ids, great_circle, radius or bandwidth)
        links = distances.kernel(cloud, bandwidth, function, radius)
        return cls(cls(links, geometry.ids_of(points, ids), "raw"), style=style or "row")

    # The matrices and the index are handed out as shallow copies of read-only arrays, because
    # SciPy's and pandas's in-place methods would otherwise swap the arrays under us.
    @property
    def sparse(self) -> csr_array:
        """The matrix that models use, with the style applied."""
        return copy.copy(self._sparse)

    @property
    def links(self) -> csr_array:
        """The weights as they came, before any style."""
        return copy.copy(self._links)

    @property
    def ids(self) -> pd.Index:
        """The areas' ids, in the order of the matrix."""
        return self._ids.view()

    @property
    def style(self) -> str:
        """One of "row", "binary", "spectral" and "raw"."""
        return self._style

    @property
    def n(self) -> int:
        """The number of areas."""
        return len(self._ids)

    @property
    def islands(self) -> pd.Index:
        """The ids of the areas with no neighbours, whose rows are zero."""
        return self._ids[np.diff(self._links.indptr) == 0]

    @cached_property
    def has_ids(self) -> bool:
        """False when the ids are merely 0 to n - 1, in order."""
        return not (self._ids.dtype == np.int64 and self._ids.equals(pd.RangeIndex(self.n)))

    @cached_property
    def digest(self) -> str:
        """A hash of the ids, the links and the style, the same in every process."""
        ids, links = self._ids, self._links
        digest = hashlib.sha256(f"{self._style} {self.n} {links.nnz} {ids.dtype.kind}".encode())
        names = ids.to_numpy().tobytes() if ids.dtype == np.int64 else ascii(ids.tolist()).encode()
        for part in (links.indptr.tobytes(), links.indices.tobytes(), links.data.tobytes(), names):
            digest.update(part)
        return digest.hexdigest()

    @cached_property
    def curve(self) -> LogDet:
        """log|I - rho W| as a function of rho, made on first use and kept."""
        return LogDet(self.sparse)

    @property
    def rho_bounds(self) -> tuple[float, float]:
        """The interval around zero in which I - rho W is invertible."""
        return self.curve.bounds

    def logdet(self, rho: ArrayLike) -> float | np.ndarray:
        """log|I - rho W|, for a number, an array or a PyTensor value inside `rho_bounds`."""
        return values.log_determinant(rho, self.curve)

    def subset(self, ids: Labels) -> "Weights":
        """The weights among these areas, in the order given, with the style applied afresh.

        >>> W.subset(data["id"][data["CMEDV"] < 50])
        """
        labels = as_labels(ids)
        if labels.dtype.kind == "b":
            raise TypeError("subset takes ids, not a mask. Pass W.ids[mask].")
        check_size(len(labels))
        keep = match_ids(labels, self._ids)
        return self._from_checked(self._links[keep][:, keep], self._ids[keep], self._style)

    def higher_order(self, k: int, *, cumulative: bool = False) -> "Weights":
        """Link the areas that are exactly `k` steps apart, or with `cumulative` at most `k`.

        All new links count alike, and the style is applied afresh.

        >>> W.higher_order(2)  # neighbours of neighbours
        """
        if not isinstance(k, Integral) or isinstance(k, bool) or k < 1:
            raise ValueError(f"k must be a whole number from 1 up, not {k!r}.")
        links = matrices.at_order(self.links, int(k), cumulative)
        if not links.nnz:
            raise ValueError(f"No two areas are {k} steps apart. Choose a lower order.")
        return self._from_checked(links, self._ids, self._style)

    def lag(
        self, x: values.Variable, id: Labels | bool | None = None, time: Labels | None = None
    ) -> values.Variable:
        """W x, in the order and the form of x: an array, a Series, a DataFrame or a tensor.

        Rows are matched to areas by `id`, or by an index that holds the ids, and are otherwise
        taken in order. An island's lag is 0, and that of a missing value's neighbours is missing.
        With `id` and `time`, rows are areas in periods, and an area with no row is a missing value.

        >>> data["crime_nearby"] = W.lag(data["CRIM"], id=data["id"])
        """
        if time is not None:
            return values.lag_by_period(x, self._sparse, self._ids, id, time)
        return values.lag(x, self._sparse, self._ids, id)

    def symmetrize(self) -> "Weights":
        """Weights in which every link runs both ways, with the larger of its two values.

        The style is then applied afresh, so a row-standardised `.sparse` is still not symmetric.
        """
        links, style = matrices.neighbour_list(self._links, self._style)
        return self._from_checked(links.maximum(links.T).tocsr(), self._ids, style)

    def symmetric_links(self) -> csr_array:
        """The symmetric matrix on which CAR models are built.

        It holds the links, or ones if the style is "binary" or the links are a row-standardised
        neighbour list. Links that are not symmetric are an error.
        """
        links, _ = matrices.neighbour_list(self._links, self._style)
        rows, columns = matrices.one_sided(links)
        if len(rows):
            raise ValueError(
                "This model needs symmetric links, but the reverse of "
                f"{matrices.show_links(self._ids, rows, columns)} is absent or weaker. Use "
                "W.symmetrize(), which makes every link run both ways."
            )
        return matrices.freeze(links.maximum(links.T).tocsr())

    def write(self, path: str | PathLike) -> None:
        """Save as .gal, .gwt, .graph (R-INLA) or .mtx, gzipped if the name ends in .gz.

        The file holds the links, and `read_weights` restores the ids and the style too.
        """
        writing.write(Path(path), self._links, self._ids, self._style)

    def fixed(self) -> "Weights":
        """Itself. Weights that are estimated refuse."""
        return self

    def with_ids(self, ids: pd.Index) -> "Weights":
        """The same as `Weights(self, ids)`, of its own class."""
        return Weights(self, ids=ids)

    def __len__(self) -> int:
        return self.n

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Weights):
            return NotImplemented
        return self is other or self.digest == other.digest

    def __hash__(self) -> int:
        return int(self.digest[:15], 16)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("Weights cannot be changed. Make new ones: Weights(W, style=...).")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("Weights cannot be changed.")

    def __reduce__(self) -> tuple:
        return self._from_checked, (self._links, self._ids, self._style)

    def __deepcopy__(self, memo: dict) -> "Weights":
        return self

    def __repr__(self) -> str:
        links, counts = self._links, np.diff(self._links.indptr)
        words = {"row": "row-standardised", "raw": "raw, as given", "spectral": "spectrally scaled"}
        done = words.get(self._style, self._style)
        unanswered, _ = matrices.one_sided(matrices.neighbour_list(links, self._style)[0])
        symmetry = "asymmetric" if len(unanswered) else "symmetric"
        components = connected_components(links.copy(), directed=False, return_labels=False)
        islands = self.islands
        return (
            f"Weights: {self.n:,} areas, {links.nnz:,} {symmetry} links, {done}\n"
            f"  ids: {show(self._ids, 3)}\n"
            f"  neighbours: {counts.min()} to {counts.max()}, mean {counts.mean():.1f}\n"
            f"  components: {components:,}\n"
            f"  islands: {show(islands) if len(islands) else 'none'}"
        )


def as_weights(source: Source) -> Weights:
    """The source itself if it is a `Weights`, and `Weights(source)` otherwise."""
    return source.fixed() if isinstance(source, Weights) else Weights(source)
