"""Weights that fall with distance, at a rate that is estimated."""

from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_slm.common import show
from pymc_slm.weights import degrees, geometry
from pymc_slm.weights.core import Weights
from pymc_slm.weights.estimated import Estimated
from pymc_slm.weights.ids import Labels, make_ids, match_ids
from pymc_slm.weights.links import origins
from pymc_slm.weights.schemes import Fading

# At the default upper limit, a typical point's farthest neighbour weighs e^-10 of its nearest.
_LARGEST_POWER, _FALL = 6.0, 10.0


class Decay(Estimated):
    """W[i, j] ∝ distance^−decay among each point's neighbours, with rows that sum to one.

    It goes wherever `W` or `M` does. The decay is estimated, and by default uniform up to `upper`.

    Parameters
    ----------
    points, ids, great_circle
        As in `Weights.knn`.
    k, radius
        One of the two: the neighbours are the `k` nearest, or all within `radius`.
    function : "power" or "exponential"
        The second has exp(−decay × distance), and allows points to coincide.
    upper : float, optional
        The largest decay. By default it is 6 for a power, and for an exponential one at which a
        typical point's nearest neighbour has nearly all the weight.

    Examples
    --------
    >>> data, W = slm.datasets.boston()
    >>> decay = slm.Decay(data[["LON", "LAT"]], k=10, ids=data["id"])
    >>> result = slm.fit(slm.build_model("log(CMEDV) ~ CRIM + RM", data, decay))
    >>> rate = slm.summary(result).loc["decay"]
    """

    scheme: Fading
    distances: np.ndarray  # of the links, in the order of `sparse`

    def __init__(
        self,
        points: geometry.Points,
        k: int | None = None,
        *,
        radius: float | None = None,
        function: str = "power",
        upper: float | None = None,
        ids: str | Labels | None = None,
        great_circle: bool | None = None,
    ) -> None:
        if (k is None) == (radius is None):
            raise ValueError("Give a Decay its neighbours, by k= or by radius= and not both.")
        if function not in ("power", "exponential"):
            raise ValueError(f'function must be "power" or "exponential", not {function!r}.')
        if upper is not None:
            geometry.check_positive("upper", upper)
        cloud = degrees.cloud_of(points, ids, great_circle, radius)
        if k is None:
            pairs = cloud.pairs_within(radius)[0]
        links = cloud.both_ways(pairs, np.ones(len(pairs))) if k is None else cloud.nearest(k)
        near = Weights(links, geometry.ids_of(points, ids))
        ends = origins(links.sorted_indices()), links.sorted_indices().indices
        distances = cloud.distances(*ends)
        if function == "power" and (same := distances == 0).any():
            raise ValueError(
                f"The points {show(near.ids[np.unique(ends[0][same])])} coincide with others, and "
                'zero has no negative power. Merge or move them, or pass function="exponential".'
            )
        self._fade(links.sorted_indices(), distances, near.ids, function, upper)
        if vars(self)["_beyond"].max() <= 1e-9 * (1 if function == "power" else distances.max()):
            raise ValueError(
                "Each point's neighbours are equally far from it, so the decay would change "
                "nothing. Raise k or the radius."
            )

    def _fade(
        self,
        pattern: sparse.csr_array,
        distances: np.ndarray,
        ids: pd.Index,
        function: str,
        upper: float | None,
    ) -> None:
        counts = np.diff(pattern.indptr)
        starts, counts = pattern.indptr[:-1][counts > 0], counts[counts > 0]
        beyond = np.log(distances) if function == "power" else distances.copy()
        beyond -= np.minimum.reduceat(beyond, starts).repeat(counts)
        spans = np.maximum.reduceat(beyond, starts)
        spans = spans[spans > 0] if spans.any() else np.ones(1)
        if upper is None:
            upper = (
                _LARGEST_POWER if function == "power" else float(f"{_FALL / np.median(spans):.1g}")
            )
        distances.flags.writeable = False
        vars(self).update(distances=distances, _beyond=beyond, _rows=(starts, counts))
        self._begin(Fading(function, float(upper), np.pi / spans.max()), pattern, ids)

    @classmethod
    def _of(
        cls,
        distances: np.ndarray,
        indices: np.ndarray,
        starts: np.ndarray,
        ids: pd.Index,
        function: str,
        upper: float,
    ) -> Self:
        pattern = sparse.csr_array((np.ones(len(indices)), indices, starts), (len(ids),) * 2)
        pattern.check_format()  # compiled kernels trust the indices
        decay = cls.__new__(cls)
        decay._fade(pattern, distances, make_ids(ids), function, upper)
        return decay

    @property
    def parts(self) -> tuple:
        """All that it is made of."""
        own, scheme = self._sparse, self.scheme
        return self.distances, own.indices, own.indptr, self.ids, scheme.function, scheme.upper

    def entries(self, settings: np.ndarray) -> np.ndarray:
        (starts, counts), values = vars(self)["_rows"], np.exp(-settings[0] * vars(self)["_beyond"])
        return values / np.add.reduceat(values, starts).repeat(counts)

    def subset(self, ids: Labels) -> Self:
        """Among these points, each of which keeps those of its neighbours that remain."""
        keep = match_ids(ids, self._ids)
        own = self._pattern.matrix(np.arange(len(self.distances)) + 1)[keep][:, keep]
        own.sort_indices()
        rest = self._ids[keep], *self.parts[4:]
        return self._of(self.distances[own.data - 1], own.indices, own.indptr, *rest)

    def with_ids(self, ids: pd.Index) -> Self:
        return self._of(*self.parts[:3], ids, *self.parts[4:])  # type: ignore[call-arg]

    def __reduce__(self) -> tuple:
        return self._of, self.parts

    def __repr__(self) -> str:
        return (
            f"Decay: {self.n:,} points, {len(self.distances):,} links, {self.scheme.function}, "
            f"from 0 to {self.scheme.upper:g}"
        )
