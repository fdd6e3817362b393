"""The linear predictor for other data: changed covariates, new rows, new areas, or all of those."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from pymc_slm.analysis.joint.covariates import FreshErrors
from pymc_slm.analysis.joint.extension import Extension
from pymc_slm.analysis.joint.growth import Growth
from pymc_slm.analysis.joint.model import Joint
from pymc_slm.analysis.joint.multiplier import Multiplier, multiplier_for
from pymc_slm.analysis.joint.noise import Noise
from pymc_slm.analysis.joint.sums import EVERY, ByDraws, Projector, Some, Sums, remembering
from pymc_slm.analysis.joint.unequal_noise import noises_of
from pymc_slm.model.changes.omitted import values_kept
from pymc_slm.model.design import Design
from pymc_slm.model.families import Response
from pymc_slm.model.families.response import PER_ROW, SIDES
from pymc_slm.model.terms import Random, Term
from pymc_slm.model.terms.areal import FIELD
from pymc_slm.model.terms.rows import indicator
from pymc_slm.model.terms.uncertain import TrueCovariates
from pymc_slm.weights import Weights
from pymc_slm.weights.estimated import Estimated, refuse_estimated

# A shift that rests on at most this many values is interpolated, and not solved at each draw.
_FEW_VALUES = 16
START = 1  # the version of `sums` that is the baseline's mean


class Scenario:
    """eta = baseline + shift. Two scenarios with one `seed` draw the same new values.

    Where each row is an area, the baseline is the posterior of eta, and in new areas it is drawn
    given that. The shift is what changed covariates add when the innovations are held still, or,
    under `variance=` and a link, their ratios to their sds. Other rows, and rows without the
    field, have no baseline: the shift is the sum of all their terms.

    `zeros` is the same for the random terms of zero=. The terms `omitted` are set to zero.
    `as_fitted` puts the fitted covariates back.
    """

    def __init__(
        self,
        joint: Joint,
        design: Design,
        seed: int,
        omitted: Collection[str] = (),
        as_fitted: bool = False,
    ) -> None:
        fitted, rows = joint.design, design.rows
        self._joint, self._seed, self._omitted, self.design = joint, seed, omitted, design
        self._areas = rows.areas_of(fitted.rows)
        self._new = np.setdiff1d(np.arange(rows.n_areas), self._areas)
        for name in ("W", "M") if rows.has_map else ():
            _check_links(name, getattr(fitted.rows, name), getattr(rows, name), self._areas)
        is_redone = design.lag_settings == "decay" and rows.W != fitted.rows.W
        if design.reweighting and (omitted or not rows.are_areas) and is_redone:
            refuse_estimated("A Durbin model's prediction on another map, with exclude= or area=,")
        self.old_rows = places = rows.places_of(fitted.rows, self._areas)
        self._before = design.response
        if places is not None:
            self._before = _restored(design.response, fitted.response, places)
        self.response = self._before if as_fitted else design.response
        if omitted and (zero := self.response.zero) is not None:
            kept = values_kept(fitted.sides["zero"].linear, omitted)
            self.response = replace(self.response, zero=zero._replace(X=zero.X * kept))
        self.zeros = joint.zeros and Scenario(
            joint.zeros, design.zeros, seed + 1, omitted, as_fitted
        )
        self._has_baseline = rows.are_areas and bool(joint.noise) and FIELD not in omitted
        self._multiplier = multiplier_for(design, joint.values, len(joint.draws))
        pairs = list(zip(self._terms(design), self._terms(fitted), strict=True))
        if design.noise.is_term and FIELD not in omitted and (len(self._new) or not rows.are_areas):
            pairs.append((design.noise.after(fitted.noise, self._areas), fitted.noise))
        found = [self._projected(term, old, as_fitted) for term, old in pairs]
        self._own, self._now, self._then = (list(each) for each in zip(*found, strict=True))
        self._drawn = {
            term: own for k, term in enumerate(self._own) if (own := self._drawing(term, k))
        }

    def _terms(self, design: Design) -> list[Term]:
        """Those whose columns the table gives."""
        return list(design.terms)

    def _projected(self, term: Term, old: Term, as_fitted: bool) -> tuple:
        """The term whose values are used, its projector, and that in the baseline."""
        rows, places, kept = self.design.rows, self.old_rows, values_kept(old, self._omitted)
        if isinstance(term, Random) and not kept.any():
            term, now = old, sparse.csr_array((len(rows), len(kept)))
            then = now
        else:
            now = then = term.projector
            if places is not None and term.text != FIELD:
                then = term.restored(old.projected_like(term), places, rows)
        if not kept.all():
            now, then = (each @ sparse.diags_array(1.0 * kept) for each in (now, then))
        now = then if as_fitted else now
        if self._has_baseline and places is not None and not kept.all():
            gone = old.projector @ sparse.diags_array(1.0 * ~kept)
            then = then + indicator(places, len(rows)).T @ gone
        return term, now, then

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, *stream])

    def _drawing(self, term: Term, number: int) -> ByDraws | None:
        """What draws the term's new values, if it has any."""
        if isinstance(term, TrueCovariates):
            fresh = FreshErrors(self._joint, term, self._rng(1, number))
            return fresh if fresh.rows.size else None
        is_grown = isinstance(term, Random) and term.fitted is not None
        return Growth(self._joint, term, self._rng(1, number)) if is_grown else None  # type: ignore[arg-type]

    @property
    def added(self) -> int:
        """How many values are drawn anew at each draw."""
        pairs = zip(self._own, self._now, strict=True)
        sizes = (matrix.shape[1] for term, matrix in pairs if term in self._drawn)
        return len(self._new) + sum(sizes) + (self.zeros.added if self.zeros else 0)

    @cached_property
    def _changes(self) -> list[Projector]:
        return [_change(now, then) for now, then in zip(self._now, self._then, strict=True)]

    @cached_property
    def _pushes(self) -> list[Projector]:
        """The projectors of what the multiplier turns into the shift."""
        return self._changes if self._has_baseline else self._now

    @cached_property
    def sums(self) -> Sums:
        values = [self._drawn.get(t) or partial(self._joint.values_of, t) for t in self._own]
        starts = [self._then] * (self._has_baseline and len(self._new) > 0)
        return Sums(len(self.design.rows), values, self._pushes, *starts)

    @cached_property
    def _noises(self) -> list[Noise]:
        """On the new map, with the variances that the fitted areas had."""
        areal = self.design.noise
        if areal.variance is not None:
            areal = replace(areal, variance=self._before.variance)
        return noises_of(areal, self._joint.values)

    @cached_property
    def has_changes(self) -> bool:
        """Whether anything differs in the fitted rows."""
        now, then = self.response, self._before
        pairs = [(getattr(now, name), getattr(then, name)) for name in PER_ROW]
        pairs += [(now.zero.X, then.zero.X)] if now.zero and then.zero else []
        changes = [*self._changes, *(_change(a, b) for a, b in pairs if a is not None)]
        is_changed = bool(self._omitted) or self._variance_change is not None
        is_changed |= bool(self.zeros and self.zeros.has_changes)
        return is_changed or any(abs(each).sum() for each in changes)

    @cached_property
    def _variance_change(self) -> np.ndarray | None:
        """That of the columns of `variance=` in the fitted rows, if it can move the mean."""
        now, then, design = self.response.variance, self._before.variance, self.design
        if now is None or then is None or design.family.is_linear or not self._has_baseline:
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
        return self._joint.errors(self.design)

    @property
    def default_rows(self) -> np.ndarray:
        """The new areas if nothing else has changed, and otherwise every row."""
        are_new = len(self._new) and self.design.rows.are_areas and not self.has_changes
        return self._new if are_new else np.arange(len(self.design.rows))

    @property
    def is_sum(self) -> bool:
        """Whether eta is just `sums`."""
        return not (self._has_baseline or self._multiplier.spreads)

    @property
    def couples(self) -> bool:
        """Whether a few rows cost as much as all."""
        is_solved = self._multiplier.spreads and self.factors is None
        return is_solved or self._variance_change is not None

    @property
    def keeps_fitted_rows(self) -> bool:
        """Whether the baseline is the fitted eta and no more."""
        return self._has_baseline and not len(self._new)

    @cached_property
    def factors(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The shift as (draws, k) @ (k, rows), if it rests on few values."""
        joint, rows = self._joint, len(self.design.rows)
        moved = [np.flatnonzero(abs(push).sum(axis=0)) for push in self._pushes]
        triples = [
            each for each in zip(self._own, self._pushes, moved, strict=True) if len(each[2])
        ]
        is_drawn = any(term in self._drawn for term, *_ in triples)
        if sum(map(len, moved)) > _FEW_VALUES or is_drawn or self._variance_change is not None:
            return None
        if not triples:
            return np.zeros((len(joint.draws), 1)), np.zeros((1, rows))
        values = np.hstack([joint.values_of(term, joint.draws)[:, own] for term, _, own in triples])
        pushes = np.hstack([sparse.csr_array(push[:, own]).toarray() for _, push, own in triples])
        return self._multiplier.tabulate(lambda at: at.solve(pushes.T), 1e-10).weighted(values)

    def eta(self, draws: np.ndarray, rows: Some = EVERY) -> np.ndarray:
        shift = self._shift(draws, rows)
        return shift + self._baseline(draws, rows) if self._has_baseline else shift

    def _shift(self, draws: np.ndarray, rows: Some) -> np.ndarray:
        if self.couples:
            push = self.sums(draws)
            if self._variance_change is not None:
                push = push + self._rescaled(draws, self._variance_change)
            return self._multiplier.solve(draws, push)[:, rows]
        if self._multiplier.spreads and self.factors is not None:
            return self.factors[0][draws] @ self.factors[1][:, rows]
        return self.sums(draws, rows)

    @cached_property
    def _source(self) -> np.ndarray:
        """Each area's position among the fitted ones, followed by the new ones."""
        return np.argsort(np.append(self._areas, self._new))

    def _baseline(self, draws: np.ndarray, rows: Some) -> np.ndarray:
        source, fitted = self._source[rows], len(self._areas)
        out = self._joint.eta(draws, source.clip(0, fitted - 1))
        if (is_new := source >= fitted).any():
            out[:, is_new] = self._in_new_areas(draws)[:, source[is_new] - fitted]
        return out

    @cached_property
    def _in_new_areas(self) -> ByDraws:
        if self.design.noise.is_term:
            return remembering(lambda draws: self.sums(draws, self._new, START))
        extension = Extension(self._noises[0], self._new, self._rng(0))
        source = self._source[extension.needed].clip(0, len(self._areas) - 1)

        def drawn(draws: np.ndarray) -> np.ndarray:
            mean = self.sums(draws, extension.needed, START)
            return extension(draws, self._joint.eta(draws, source), mean)

        return remembering(drawn)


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
    if (scheme := getattr(old, "scheme", None)) != getattr(new, "scheme", None):
        raise ValueError(
            f"{name} must be estimated as it was when fitting, or fixed if it was: "
            f"{scheme or 'it was fixed'}."
        )
    if isinstance(old, Estimated) and isinstance(new, Estimated):
        old, new = (W.settled(old.scheme.unusual) for W in (old, new))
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
