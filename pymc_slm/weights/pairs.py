"""The neighbours of flows, which follow from those of their origins and their destinations."""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_slm.linalg.flows import Across, Eigen, Factored, Spectral
from pymc_slm.weights.core import Weights

DEPENDENCES = ("origin", "destination", "both")
# With more absent pairs than this share of the others, a sparse factorisation is the quicker.
_FEW_ABSENT = 1 / 3
_MOST_KEPT = 50_000  # log-determinants


def dependence_names(prefix: str) -> list[str]:
    """Those of the three parameters, where `prefix` is "rho" or "lam"."""
    return [f"{prefix}_{name}" for name in DEPENDENCES]


class Pairs(Weights):
    """Its areas are the flows, and its ids their cells. It has no one matrix, so `sparse` is empty.

    `places` says how the places' covariates become columns of the flows.
    """

    origins: Weights
    destinations: Weights
    dependences: tuple[str, ...]
    places: Any

    def __init__(
        self,
        origins: Weights,
        destinations: Weights,
        cells: np.ndarray,
        dependences: tuple[str, ...],
        places: Any,
    ) -> None:
        if not 0 <= cells.min() <= cells.max() < origins.n * destinations.n:
            raise ValueError("A flow is between places that are not on the maps.")
        self._fill(sparse.csr_array((len(cells),) * 2), pd.Index(cells), "raw")
        vars(self).update(origins=origins, destinations=destinations, places=places, _known={})
        vars(self).update(dependences=dependences)

    @property
    def parts(self) -> tuple:
        """All that it is made of."""
        return self.origins, self.destinations, self.cells, self.dependences, self.places

    @property
    def cells(self) -> np.ndarray:
        return self._ids.to_numpy()

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions of each flow's origin and destination."""
        return np.divmod(self.cells, self.destinations.n)

    @property
    def index(self) -> pd.MultiIndex:
        levels = [self.origins.ids, self.destinations.ids]
        return pd.MultiIndex(levels, self.ends, names=DEPENDENCES[:2], verify_integrity=False)

    @property
    def is_complete(self) -> bool:
        return self.n == self.origins.n * self.destinations.n

    @cached_property
    def lags(self) -> dict[str, Across]:
        """Of the dependences that it has."""
        first, second = self.origins.sparse, self.destinations.sparse
        same = [sparse.eye_array(own.shape[0], format="csr") for own in (first, second)]
        sides = {
            "origin": (first, same[1]),
            "destination": (same[0], second),
            "both": (first, second),
        }
        return {name: Across(*sides[name], self.cells) for name in self.dependences}

    @cached_property
    def eigen(self) -> tuple[Eigen, Eigen]:
        first = Eigen(self.origins.sparse)
        return first, first if self.origins == self.destinations else Eigen(
            self.destinations.sparse
        )

    @cached_property
    def filter(self) -> Spectral | Factored:
        if self.origins.n * self.destinations.n - self.n <= _FEW_ABSENT * self.n:
            return Spectral(self.eigen, self.cells)
        return Factored({DEPENDENCES.index(name): lag for name, lag in self.lags.items()})

    def log_determinant(self, rho: Sequence[float]) -> float:
        """For the strengths of all three dependences. A grid asks again at each sigma."""
        if not nearest_root(*rho) > 0:
            return -np.inf
        known, key = vars(self)["_known"], tuple(rho)
        if (found := known.get(key)) is None:
            if len(known) > _MOST_KEPT:
                known.clear()
            found = known[key] = self.filter.logdet(rho)
        return found

    @cached_property
    def digest(self) -> str:
        parts = super().digest, self.origins.digest, self.destinations.digest, self.dependences
        return hashlib.sha256(str(parts).encode()).hexdigest()

    def fixed(self, *arguments: object) -> NoReturn:
        raise ValueError("This needs a map of areas, and the rows of a flow model are pairs.")

    subset = symmetric_links = fixed  # type: ignore[assignment]
    links = property(fixed)  # type: ignore[assignment]

    def __reduce__(self) -> tuple:
        return Pairs, self.parts

    def __repr__(self) -> str:
        return f"Pairs: {self.n:,} flows, {self.origins.n:,} by {self.destinations.n:,} places"


# With eigenvalues of 1 or -1 at each end, a root of the filter is 1 - CORNERS @ rho.
CORNERS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])


def nearest_root(origin: Any, destination: Any, both: Any) -> Any:
    """Where it is positive, the filter is stable under any row-standardised weights."""
    return 1 - np.maximum(both + abs(origin + destination), abs(origin - destination) - both)
