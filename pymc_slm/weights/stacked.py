"""The weights of a panel: those of each period, on that period's rows."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_slm.linalg import LogDet
from pymc_slm.linalg.blocks import BlockLogDet, Repeated
from pymc_slm.weights.core import Weights


class Stacked(Weights):
    """Block-diagonal weights. Each block is a period's weights, and its areas' rows."""

    blocks: tuple[tuple[Weights, np.ndarray], ...]

    def __init__(self, blocks: Sequence[tuple[Weights, np.ndarray]]) -> None:
        matrices = [(W.sparse, places.astype(np.int32)) for W, places in blocks]
        order = np.concatenate([places for _, places in matrices])
        lengths = np.concatenate([np.diff(matrix.indptr) for matrix, _ in matrices])
        arrays = (
            np.concatenate([matrix.data for matrix, _ in matrices]),
            np.concatenate([places[matrix.indices] for matrix, places in matrices]),
            np.append(0, np.cumsum(lengths)),
        )
        links = sparse.csr_array(arrays, shape=(len(order),) * 2)[np.argsort(order)]
        self._fill(links, pd.RangeIndex(len(order)), "raw")
        vars(self).update(blocks=tuple(blocks), _style=blocks[0][0].style)

    @cached_property
    def distinct(self) -> list[tuple[Weights, np.ndarray]]:
        """Each different matrix, and the rows of its areas in the periods that have it."""
        found: dict[Weights, list[np.ndarray]] = {}
        for W, places in self.blocks:
            found.setdefault(W, []).append(places)
        return [(W, np.column_stack(places)) for W, places in found.items()]

    @cached_property
    def curve(self) -> LogDet:
        return BlockLogDet(self.sparse, [Repeated(W.curve, places) for W, places in self.distinct])

    def __reduce__(self) -> tuple:
        return Stacked, (self.blocks,)
