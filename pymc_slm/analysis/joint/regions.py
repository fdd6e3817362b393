"""An aggregated model at the draws of its fit, as the model of its regions."""

import numpy as np

from pymc_slm.analysis.joint.model import Joint
from pymc_slm.analysis.joint.sums import EVERY, Some


class AtRegions(Joint):
    """Its eta is the link of each region's exact mean, less the region's offset."""

    def __init__(self, cells: Joint) -> None:
        design = cells.design
        assert design.regions is not None
        super().__init__(cells.result, design.observed, cells._picks)
        self._eta = np.empty((len(self.draws), len(self.design.rows)))
        for block in cells.blocks(cells.draws):
            self._eta[block] = design.regions.mixing((cells.eta(block) + design.response.shift).T).T
        self._eta -= self.design.response.shift

    def eta(self, draws: np.ndarray, rows: Some = EVERY) -> np.ndarray:
        return self._eta[draws][:, rows]
