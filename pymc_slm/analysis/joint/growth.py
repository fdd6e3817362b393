"""The values of a random term at levels that were not fitted: new periods, groups and places."""

from functools import cached_property

import numpy as np

from pymc_slm.analysis.joint.model import Joint
from pymc_slm.model.distributions.generic import Part
from pymc_slm.model.terms import Random
from pymc_slm.numerics.fields import Field, SiteField, Surface
from pymc_slm.numerics.fields.conditioning import Conditional, for_each_draw
from pymc_slm.numerics.fields.sites import Kriging

# A Matérn field is solved at a few ranges, each for a share of the draws that spreads by no more
# than this in logs. There are at most so many shares, and fewer for a field at very many sites.
_SPREAD, _RANGES, _FEWER_RANGES, _MANY_SITES = 0.06, 24, 8, 100_000


class _GrowthAxis:
    """One margin of a term, as it was fitted and as it has grown."""

    def __init__(
        self, fitted: Part, grown: Part, kept: np.ndarray, sources: np.ndarray | None
    ) -> None:
        if isinstance(field := grown.field, Surface):
            count = _FEWER_RANGES if field.is_explicit and field.n > _MANY_SITES else _RANGES
            fitted = fitted._replace(shape=_binned(fitted.shape, count))
        self._fitted, self._given = fitted, _conditional(field, kept)
        self._sources = slice(None) if sources is None else sources
        self.added = len(self._given.new)

    @cached_property
    def _prior(self) -> Conditional | Kriging:
        return _conditional(self._fitted.field, np.zeros(0, dtype=int))

    def _shape(self, draws: np.ndarray) -> list[np.ndarray]:
        return [values[draws] for values in self._fitted.shape]

    def extended(self, draws: np.ndarray, known: np.ndarray, z: np.ndarray) -> np.ndarray:
        return for_each_draw(self._given, self._shape(draws), known[:, self._sources], z)

    def prior(self, draws: np.ndarray, copies: int, rng: np.random.Generator) -> np.ndarray:
        """(draws, fitted levels, copies), at sigma = 1."""
        z = rng.standard_normal((len(draws), self._fitted.field.n, copies))
        return for_each_draw(self._prior, self._shape(draws), z[:, :0], z)


def _conditional(field: Field, kept: np.ndarray) -> Conditional | Kriging:
    return Kriging(field, len(kept)) if isinstance(field, SiteField) else Conditional(field, kept)


def _binned(shape: tuple[np.ndarray, ...], count: int) -> tuple[np.ndarray, ...]:
    """A range and any stretch, each as the mean of its share. The most spread share is halved."""
    table = np.column_stack([np.log(shape[0]), *(np.arcsinh(own) for own in shape[1:])])
    shares = [np.arange(len(table))]
    while len(shares) < count:
        spreads = np.array([len(own) * table[own].var(axis=0) for own in shares])
        number, axis = np.unravel_index(spreads.argmax(), spreads.shape)
        own = shares[number]
        is_low = table[own, axis] < table[own, axis].mean()
        if spreads.sum() < _SPREAD**2 * len(table):
            break
        shares[number : number + 1] = own[is_low], own[~is_low]
    for own in shares:
        table[own] = table[own].mean(axis=0)
    return np.exp(table[:, 0]), *np.sinh(table[:, 1:].T)


class Growth:
    """Draws new values given the fitted ones, which keep their own constraints and scale.

    A product grows along one axis and then the other, with innovations that are correlated
    across the axis that stands still.
    """

    def __init__(self, joint: Joint, term: Random, rng: np.random.Generator) -> None:
        assert term.fitted is not None
        self._joint, self._fitted, self._rng = joint, term.fitted, rng
        self._components = term.fitted.components(joint.values)
        self._axes = [
            [
                _GrowthAxis(*each)
                for each in zip(old.margins, new.margins, term.kept, term.sources, strict=True)
            ]
            for old, new in zip(self._components, term.components(joint.values), strict=True)
        ]

    def __call__(self, draws: np.ndarray) -> np.ndarray:
        """(draws, values)."""
        joint, term = self._joint, self._fitted
        parts = [joint.stored(term.name + c.suffix)[draws] for c in self._components[:-1]]
        parts.append(joint.values_of(term, draws).reshape(len(draws), *term.sizes) - sum(parts))
        grown = [
            self._grown(draws, known, component.sigma[draws, None, None], *axes)
            for known, component, axes in zip(parts, self._components, self._axes, strict=True)
        ]
        return np.sum(grown, axis=0).reshape(len(draws), -1)

    def _grown(
        self,
        draws: np.ndarray,
        x: np.ndarray,
        sigma: np.ndarray,
        a: _GrowthAxis,
        b: _GrowthAxis | None = None,
    ) -> np.ndarray:
        rng, count = self._rng, len(draws)
        if b is None:
            return a.extended(draws, x[..., None], sigma * rng.standard_normal((count, a.added, 1)))
        if b.added:
            x = b.extended(draws, x.mT, sigma * a.prior(draws, b.added, rng).mT).mT
        if a.added:
            z = rng.standard_normal((count, b.added, a.added))
            x = a.extended(draws, x, sigma * b.extended(draws, b.prior(draws, a.added, rng), z).mT)
        return x
