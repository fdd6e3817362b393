"""Subjects who are followed over time, whose likelihood is a product over pieces of that time."""

from dataclasses import dataclass

import numpy as np

from pymc_slm.inference.lgm.affine import Affine
from pymc_slm.inference.lgm.model import Sites
from pymc_slm.numerics.likelihoods import Hazard


@dataclass(frozen=True, kw_only=True)
class Followed(Sites):
    """The solvers see a site for each piece. An observation is a subject, with all its pieces."""

    pieces: Hazard  # by subject, and then in order of time
    subject: np.ndarray  # of each piece
    at_entry: Affine  # each subject's first predictor, without the baseline hazard

    @property
    def first(self) -> np.ndarray:
        """Each subject's first piece."""
        return np.flatnonzero(np.diff(self.subject, prepend=-1))

    @property
    def last(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.subject, append=-1))

    def summed(self, by_piece: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_piece, self.first, axis=-1)

    def cdf(self, eta: np.ndarray) -> np.ndarray:
        """The probability of an event by each subject's own. As for any range, 1 if it had none."""
        hazard = self.summed((self.pieces.time + self.pieces.window / 2) * np.exp(eta))
        return np.where(self.pieces.y[self.last], -np.expm1(-hazard), 1.0)
