"""A mixture of several weights, in shares that are estimated."""

from collections.abc import Mapping
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_slm.common import FrozenDict, show
from pymc_slm.weights.core import Weights, as_weights
from pymc_slm.weights.estimated import Estimated
from pymc_slm.weights.ids import Labels
from pymc_slm.weights.links import is_standardised, origins
from pymc_slm.weights.schemes import Shares
from pymc_slm.weights.sources import Source

MOST_MATRICES = 5


class Blend(Estimated):
    """W = Σ share[k] W_k, where the shares are estimated and sum to one (Debarsy and LeSage, 2022).

    It goes wherever `W` or `M` does. The default prior is uniform over all shares.

    Parameters
    ----------
    matrices : {name: weights}
        From two to five, each row-standardised and on the same areas.

    Examples
    --------
    >>> data, W = slm.datasets.boston()
    >>> blend = slm.Blend({"near": W, "far": W.higher_order(2)})
    >>> result = slm.fit(slm.build_model("log(CMEDV) ~ CRIM + RM", data, blend))
    >>> shares = slm.summary(result, var_names="share")
    """

    matrices: Mapping[str, Weights]

    def __init__(self, matrices: Mapping[str, Source]) -> None:
        if not isinstance(matrices, Mapping) or not all(isinstance(n, str) for n in matrices):
            raise TypeError('Name each matrix, as in Blend({"border": W1, "trade": W2}).')
        if not 2 <= len(matrices) <= MOST_MATRICES:
            raise ValueError(f"A Blend takes 2 to {MOST_MATRICES} matrices, not {len(matrices)}.")
        given = {name: _standardised(name, source) for name, source in matrices.items()}
        ids = next((W.ids for W in given.values() if W.has_ids), [*given.values()][0].ids)
        given = {name: _on_areas(name, W, ids) for name, W in given.items()}
        for (first, a), (second, b) in combinations(given.items(), 2):
            if abs(a.sparse - b.sparse).max() < 1e-12:
                raise ValueError(f"{first!r} and {second!r} are the same matrix. Keep one.")
        self._mix(given)

    def _mix(self, matrices: dict[str, Weights]) -> None:
        first, *others = matrices.values()
        pattern = sparse.csr_array(sum((W.sparse for W in others), first.sparse))
        pattern.sort_indices()
        places = origins(pattern), pattern.indices
        table = np.array([W.sparse[places] if pattern.nnz else [] for W in matrices.values()])
        vars(self).update(matrices=FrozenDict(matrices), _table=table)
        self._begin(Shares(tuple(matrices)), pattern, first.ids)

    @classmethod
    def _of(cls, matrices: Mapping[str, Weights]) -> Self:
        blend = cls.__new__(cls)
        blend._mix(dict(matrices))
        return blend

    def entries(self, settings: np.ndarray) -> np.ndarray:
        return settings @ vars(self)["_table"]

    def subset(self, ids: Labels) -> Self:
        """The blend of each matrix's own subset."""
        return self._of({name: W.subset(ids) for name, W in self.matrices.items()})

    def with_ids(self, ids: pd.Index) -> Self:
        return self._of({name: Weights(W, ids=ids) for name, W in self.matrices.items()})

    def __reduce__(self) -> tuple:
        return self._of, (dict(self.matrices),)

    def __repr__(self) -> str:
        parts = (f"{name} ({W.sparse.nnz:,} links)" for name, W in self.matrices.items())
        return f"Blend: {self.n:,} areas, of {', '.join(parts)}"


def _standardised(name: str, source: Source) -> Weights:
    if not (W := as_weights(source)).sparse.nnz:
        raise ValueError(f"{name!r} has no links. Leave it out of the Blend.")
    if not is_standardised(W.sparse):
        raise ValueError(
            f"The rows of {name!r} do not sum to one, so its share would depend on its units. "
            'Pass slm.Weights(source, style="row").'
        )
    return W if W.style == "row" else Weights(W, style="row")


def _on_areas(name: str, W: Weights, ids: pd.Index) -> Weights:
    if W.ids.equals(ids):
        return W
    if W.n != len(ids) or not (W.has_ids and W.ids.isin(ids).all()):
        raise ValueError(
            f"{name!r} has {W.n:,} areas ({show(W.ids, 3)}), and another matrix has {len(ids):,} "
            f"({show(ids, 3)}). Give all the same ids, with Weights(source, ids=...)."
        )
    return W.subset(ids)
