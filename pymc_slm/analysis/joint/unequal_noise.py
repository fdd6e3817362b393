"""A field whose innovations have an sd for each area, or Student t tails, at its draws."""

from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from pymc_slm.analysis.joint.noise import Noise
from pymc_slm.analysis.joint.sums import EVERY, Some
from pymc_slm.common import Values
from pymc_slm.linalg import CholeskyFactor, NotPositiveDefinite, analyse
from pymc_slm.model.distributions.generic import Part
from pymc_slm.model.families.variance import sd_ratios
from pymc_slm.model.terms import Areal
from pymc_slm.model.terms.rows import indicator
from pymc_slm.numerics.fields.precision import Polynomial
from pymc_slm.numerics.likelihoods.neighbours import (
    NormalConditionals,
    SlopePattern,
    StudentConditionals,
)

# Variances up to this many are kept, since each draw's costs a factorisation.
_MOST_KEPT = 10_000_000
# Variances whose ratio is under this would spoil a factorisation.
_EVEN = 1e-4


def noises_of(areal: Areal, values: Values) -> list[Noise]:
    parts = areal.parts(values)
    return [UnequalNoise(p, areal, values) if areal.is_unequal else Noise(p) for p in parts]


class Weighted:
    """J' diag(weights) J, on one pattern."""

    def __init__(self, J: SlopePattern) -> None:
        self.J, self._size = J, J.pattern.shape[1]
        member = indicator(J.rows, J.pattern.shape[0])
        self._left, self._right = sparse.tril(member @ member.T, format="coo").coords
        keys = J.cols[self._left].astype(np.int64) * self._size + J.cols[self._right]
        self._keys, self._entry = np.unique(keys, return_inverse=True)
        rows, cols = np.divmod(self._keys, self._size)
        self._symbolic, self.diagonal = analyse(self._size, rows, cols), rows == cols

    def factor(self, entries: np.ndarray, sd: np.ndarray) -> CholeskyFactor:
        scaled = entries / sd[self.J.rows]
        return self._symbolic.factor(
            np.bincount(self._entry, scaled[self._left] * scaled[self._right])
        )

    def places(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Where these entries of the product, or of its inverse, are held."""
        high = np.maximum(rows, cols).astype(np.int64)
        return np.searchsorted(self._keys, high * self._size + np.minimum(rows, cols))


def _inverse(whole: Weighted, entries: np.ndarray, sd: np.ndarray) -> np.ndarray:
    try:
        return whole.factor(entries, sd).selected_inverse()
    except NotPositiveDefinite:  # on a pole to rounding, so a draw just inside it stands in
        is_own = whole.J.rows == whole.J.cols
        return whole.factor(entries * (1 + 1e-5 * is_own), sd).selected_inverse()


class UnequalNoise(Noise):
    def __init__(self, part: Part, areal: Areal, values: Values) -> None:
        super().__init__(part)
        self._side, self._values = areal.variance, values
        self.nu = values["nu"] if areal.is_robust else None
        x = Polynomial([((), sparse.eye_array(self.field.n, format="csr"))])
        self._slope = self.in_powers(x, Polynomial())
        self.J = SlopePattern(list(self._slope.values()))
        self._known: dict[bytes, np.ndarray] = {}

    def entries(self, draws: np.ndarray, J: SlopePattern | None = None) -> np.ndarray:
        shape, one = self.shape(draws), np.ones(len(draws))
        factors = [prod((shape[k] for k in key), start=one) for key in self._slope]
        return (J or self.J).entries(factors)

    def residual_sd(self, draws: np.ndarray, areas: Some = EVERY) -> np.ndarray:
        """For Student t innovations it is their scale."""
        sd, side = super().residual_sd(draws, areas), self._side
        if side is None:
            return sd
        return sd * sd_ratios(side._replace(X=side.X[areas]), self._values["delta"][draws])

    def fresh_innovations(self, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.nu is None:
            return super().fresh_innovations(draws, rng)
        sd = self.residual_sd(draws)
        return sd * rng.standard_t(self.nu[draws, None], sd.shape)

    @cached_property
    def _whole(self) -> Weighted:
        return Weighted(self.J)

    def variances(self, draws: np.ndarray) -> np.ndarray:
        if (key := draws.tobytes()) in self._known:
            return self._known[key]
        sds = self.residual_sd(draws)
        out = sds**2
        for i, entries in enumerate(self.entries(draws) if self.field.parameters else ()):
            try:
                out[i] = self._whole.factor(entries, sds[i]).selected_inverse()[
                    self._whole.diagonal
                ]
            except NotPositiveDefinite:  # beside a pole, where every innovation reaches every area
                usual = super().residual_sd(draws[[i]])
                out[i] = super().variances(draws[[i]]) * out[i].mean() / (usual**2).mean()
        if len(self.sigma) * self.field.n <= _MOST_KEPT:
            self._known[key] = out
        return out

    @cached_property
    def _transposed(self) -> Weighted:
        return Weighted(SlopePattern([matrix.T for matrix in self._slope.values()]))

    def gains(self, draws: np.ndarray, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """(B * B) @ right, where B = J^-1 takes the innovations to the field.

        For positive values it is the field's variances, if they are those of the innovations.
        """
        if not self.field.parameters:
            return right
        whole, out = self._transposed if transposed else self._whole, np.zeros(right.shape)
        for i, entries in enumerate(self.entries(draws, whole.J)):
            low, high = np.sort(abs(right[i]))[[0, -1]]
            if low > _EVEN * high and np.ptp(np.sign(right[i])) == 0:
                terms = [(np.sign(right[i, 0]), abs(right[i]))]
            else:
                terms = [(high, 2 + right[i] / (high or 1)), (-2 * high, np.ones(len(right[i])))]
            for weight, variances in terms:
                out[i] += weight * _inverse(whole, entries, variances**0.5)[whole.diagonal]
        return out

    def own_gains(self, draws: np.ndarray) -> np.ndarray:
        """The diagonal of B * B, from B = (J'J)^-1 J'."""
        J, out = self.J, np.ones((len(draws), self.field.n))
        places = self._whole.places(J.rows, J.cols)
        for i, entries in enumerate(self.entries(draws) if self.field.parameters else ()):
            out[i] = np.bincount(J.rows, _inverse(self._whole, entries, out[i])[places] * entries)
        return out**2

    def given_the_rest(
        self, draws: np.ndarray, x: np.ndarray, residual: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        given = NormalConditionals(self.J, self.entries(draws), residual, self.residual_sd(draws))
        return x + given.mean, given.sd

    def heavy_conditionals(self, draws: np.ndarray, residual: np.ndarray) -> StudentConditionals:
        assert self.nu is not None
        sd, nu = self.residual_sd(draws), self.nu[draws, None]
        return StudentConditionals(self.J, self.entries(draws), residual, sd, nu)
