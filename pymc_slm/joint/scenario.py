"""The linear predictor for other data: changed covariates, new areas, or both."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from pymc_slm.families import Response
from pymc_slm.families.response import PER_ROW, SIDES
from pymc_slm.formula import Design
from pymc_slm.joint.covariates import FreshErrors
from pymc_slm.joint.growth import Growth
from pymc_slm.joint.interpolant import Tabulated
from pymc_slm.joint.model import Joint, Projector
from pymc_slm.joint.multiplier import Multiplier, multiplier_of
from pymc_slm.joint.noise import Extension, Noise
from pymc_slm.joint.unequal import UnequalExtension, UnequalNoise, noises_of
from pymc_slm.terms import Random, Rows, Term
from pymc_slm.weights import Weights

# A shift that rests on at most this many values is interpolated, and not solved at each draw.
_FEW_VALUES = 16


class Scenario:
    """eta = baseline + shift. The baseline has the fitted covariates in the fitted rows.

    There it is the posterior of eta, and in new areas it is drawn conditionally on that.
    The shift is what the changed covariates add when the innovations are held still, or, under
    `variance=` and a link, their ratios to their sds.
    """

    def __init__(self, joint: Joint, design: Design, rng: np.random.Generator) -> None:
        fitted, rows = joint.design, design.rows
        self._joint, self.design = joint, design
        self._areas = rows.areas_of(fitted.rows)
        self.has_new_areas = rows.W.n > fitted.rows.W.n
        for name in ("W", "M"):
            _check_links(name, getattr(fitted.rows, name), getattr(rows, name), self._areas)
        self.old_rows = places = rows.places_of(fitted.rows, self._areas)
        self._multiplier = multiplier_of(rows, joint.values.get("rho"), len(joint.draws))

        self._own = terms = self._terms(design)
        now = then = [term.projector for term in terms]
        self.before = design.response
        if places is not None:
            pairs = zip(terms, self._terms(fitted), strict=True)
            then = [term.restored(old.projected_like(term), places, rows) for term, old in pairs]
            self.before = _restored(design.response, fitted.response, places)
        self._changes = [_change(a, b) for a, b in zip(now, then, strict=True)]
        self._growths: dict[Term, Growth | FreshErrors] = {
            term: Growth(joint, term, rng)
            for term in terms
            if isinstance(term, Random) and term.fitted is not None
        }
        if (own := design.true_covariates) and (fresh := FreshErrors(joint, own, rng)).rows.size:
            self._growths[own] = fresh
        self._mean, self._change = partial(self._sum, then), partial(self._sum, self._changes)

    def _sum(self, projectors: list[Projector], draws: np.ndarray) -> np.ndarray:
        total = np.zeros((len(self.design.rows), len(draws)))
        for values, matrix in zip(self.values(draws), projectors, strict=True):
            total += matrix @ values.T
        return total.T

    def values(self, draws: np.ndarray) -> list[np.ndarray]:
        """Each term's, with any new levels: (draws, values)."""
        growths, joint = self._growths, self._joint
        return [growths[t](draws) if t in growths else joint.values_of(t, draws) for t in self._own]

    def _terms(self, design: Design) -> list[Term]:
        """Those whose columns the table gives."""
        return list(design.terms)

    @cached_property
    def _extensions(self) -> dict[str, Extension | UnequalExtension]:
        return {
            noise.suffix: UnequalExtension(noise, self._areas)
            if isinstance(noise, UnequalNoise)
            else Extension(noise, self._areas)
            for noise in self._noises
        }

    @cached_property
    def _noises(self) -> list[Noise]:
        """On the new map, with the variances that the fitted areas had."""
        areal = self.design.noise
        if areal.variance is not None:
            areal = replace(areal, variance=self.before.variance)
        return noises_of(areal, self._joint.values)

    @cached_property
    def _moved(self) -> list[np.ndarray]:
        """For each term, the values whose weight changes in some row."""
        return [np.flatnonzero(abs(change).sum(axis=0)) for change in self._changes]

    @cached_property
    def has_changes(self) -> bool:
        """Whether anything differs in the fitted rows."""
        pairs = [(getattr(self.design.response, n), getattr(self.before, n)) for n in PER_ROW]
        if self.before.zero and self.design.response.zero:
            pairs.append((self.design.response.zero.X, self.before.zero.X))
        changed = (_change(a, b).any() for a, b in pairs if a is not None)
        return any(map(len, self._moved)) or any(changed) or self._variance_change is not None

    @cached_property
    def _variance_change(self) -> np.ndarray | None:
        """That of the columns of `variance=` in the fitted rows, if it can move the mean."""
        now, then = self.design.noise.variance, self.before.variance
        if now is None or then is None or self.design.family.is_linear:
            return None
        change = _change(now.X, then.X)[self._areas]
        return change if change.any() else None

    def _rescaled(self, draws: np.ndarray, change: np.ndarray) -> np.ndarray:
        """What the innovations add to the filter's input as their sds change."""
        joint, added = self._joint, np.zeros((len(draws), len(self.design.rows)))
        growth = np.expm1(joint.values["delta"][draws].reshape(len(draws), -1) @ change.T)
        added[:, self._areas] = growth * joint.innovations(draws)
        return self._errors.solve(draws, added)

    @cached_property
    def _errors(self) -> Multiplier:
        M, joint = self.design.noise.matrices.get("lam"), self._joint
        rows = self.design.rows if M is None else Rows.of(M)
        return multiplier_of(rows, joint.values.get("lam"), len(joint.draws))

    @property
    def default_rows(self) -> np.ndarray:
        """The new areas if nothing else has changed, and otherwise every row."""
        rows = np.arange(len(self.design.rows))
        if self.has_new_areas and self.design.rows.are_areas and not self.has_changes:
            return np.setdiff1d(rows, self._areas)
        return rows

    @cached_property
    def factors(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The shift as (draws, k) @ (k, rows), if it rests on few values."""
        joint, count = self._joint, sum(map(len, self._moved))
        if count > _FEW_VALUES or (count and self._growths) or self._variance_change is not None:
            return None
        if count == 0:
            return np.zeros((len(joint.draws), 1)), np.zeros((1, len(self.design.rows)))
        triples = [t for t in zip(self._own, self._changes, self._moved, strict=True) if len(t[2])]
        values = np.hstack([joint.values_of(term, joint.draws)[:, own] for term, _, own in triples])
        pushes = np.hstack(
            [sparse.csr_array(change[:, own]).toarray() for _, change, own in triples]
        )
        table: Tabulated = self._multiplier.tabulate(lambda at: at.solve(pushes.T), 1e-10)
        return table.weighted(values)

    def shift(self, draws: np.ndarray) -> np.ndarray:
        if self.factors is not None:
            return self.factors[0][draws] @ self.factors[1]
        push = self._change(draws)
        if self._variance_change is not None:
            push += self._rescaled(draws, self._variance_change)
        return self._multiplier.solve(draws, push)

    def baseline(self, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        joint, rows, areas = self._joint, self.design.rows, self._areas
        if rows.are_areas and not self.has_new_areas:
            return joint.eta(draws)[:, np.argsort(areas)]
        mean = self._multiplier.solve(draws, self._mean(draws))
        if not joint.noise:
            return mean
        known = (
            joint.eta(draws) - mean[:, areas] if rows.are_areas else joint.stored("field")[draws]
        )
        if not self.has_new_areas:
            return mean + known[:, np.argsort(areas)[rows.area]]
        *first, last = self._extensions
        parts = {suffix: joint.stored(f"field{suffix}")[draws] for suffix in first}
        parts[last] = known - sum(parts.values())
        field = sum(self._extensions[key].draw(draws, part, rng) for key, part in parts.items())
        return mean + np.asarray(field)[:, rows.area]


def _change(new: Projector, old: Projector) -> Projector:
    """new - old, without what is only rounding."""
    change = new - old
    if isinstance(change, np.ndarray):
        change[abs(change) <= 1e-12 * abs(old).max(axis=0)] = 0
    return change


def _restored(new: Response, fitted: Response, places: np.ndarray) -> Response:
    """The new per-row values, with the fitted ones put back in the fitted rows."""
    changes = {}
    for name in PER_ROW:
        old, values = getattr(fitted, name), getattr(new, name)
        if (old is None) != (values is None):
            raise ValueError(
                f"{name} must be given both when fitting and when predicting, or never."
            )
        if old is not None:
            changes[name] = values.copy()
            changes[name][places] = old
    for name in SIDES:
        if (side := getattr(new, name)) is not None:
            changes[name] = side._replace(X=side.X.copy())
            changes[name].X[places] = getattr(fitted, name).X
    return replace(new, **changes)


def _check_links(name: str, old: Weights | None, new: Weights | None, areas: np.ndarray) -> None:
    if old is None or new is None:
        return
    before, after = old.sparse, new.sparse[areas][:, areas]
    if new.n == old.n and abs(after - before).max() > 1e-9 * abs(before).max():
        raise ValueError(
            f"{name} has the fitted areas but other weights. The parameters hold only for the "
            "weights that they were fitted with: fit the model again."
        )
    # New nearest neighbours may displace many links, but a wrong order keeps almost none.
    kept = (before != 0).multiply(after != 0).nnz
    if kept < min(before.nnz, after.nnz) / 2:
        raise ValueError(
            f"The extended {name} keeps only {kept} of the {before.nnz} links among the fitted "
            "areas. Give it the same ids; if it has none, the fitted areas must come first."
        )
    if old.style != new.style:
        raise ValueError(
            f"The extended {name} has style {new.style!r}, and the fitted one {old.style!r}. "
            f"Pass slm.Weights({name}, style={old.style!r})."
        )
