"""The linear predictor for other data: changed covariates, new areas, or both."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_slm.analysis.impacts.noise import noise_of
from pymc_slm.analysis.impacts.solves import Filters
from pymc_slm.analysis.prediction.extension import Extension
from pymc_slm.analysis.prediction.latent import Latent
from pymc_slm.formula import Design
from pymc_slm.weights import Weights, match_ids

_PER_ROW = ("X", "X_unlagged", "offset", "trials", "case_weights")


class Scenario:
    """eta = baseline + shift. The baseline has the fitted covariates in the fitted rows.

    There it is the posterior of eta, and in new areas it is drawn conditionally on that.
    The shift is what the changed covariates add when the innovations are held still.
    """

    def __init__(self, latent: Latent, data: Any, W: Any, per_row: dict[str, Any]) -> None:
        fitted = latent.design
        self._latent = latent
        self.design = design = fitted.for_data(data, W, **per_row)
        self._areas = _old_areas(fitted.W, design.W)
        self.has_new_areas = design.W.n > fitted.W.n
        for name in ("W", "M"):
            _check_links(name, getattr(fitted, name), getattr(design, name), self._areas)
        # Where each fitted row is now. Grouped rows have no identity beyond their labels.
        self.old_rows = _same_rows(fitted, design, self._areas) if design.grouped else self._areas
        self.before = design if self.old_rows is None else _baseline(fitted, design, self.old_rows)
        rho = latent.regression.rho
        self._filters = None if rho is None else Filters(design.W, rho)
        self._extensions = []
        if self.has_new_areas:
            noise = noise_of(design, latent.parameters)
            self._extensions = [Extension(part, self._areas) for part in noise]

    @cached_property
    def has_changes(self) -> bool:
        """Whether anything differs in the fitted rows."""
        now, then = self.design, self.before
        pairs = [(getattr(now, name), getattr(then, name)) for name in _PER_ROW]
        pairs += [(a.index, b.index) for a, b in zip(now.effects, then.effects, strict=True)]
        return any(
            a is not None and (abs(a - b) > 1e-12 * abs(b).max(axis=0)).any() for a, b in pairs
        )

    @property
    def default_rows(self) -> np.ndarray:
        """The new areas if nothing else has changed, and otherwise every row."""
        rows = np.arange(len(self.design.y))
        if self.has_new_areas and not (self.has_changes or self.design.grouped):
            return np.setdiff1d(rows, self._areas)
        return rows

    def _filtered(self, draws: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return mean if self._filters is None else self._filters.solve(draws, mean)

    def shift(self, draws: np.ndarray) -> np.ndarray:
        change = self._latent.mean(draws, self.design) - self._latent.mean(draws, self.before)
        return self._filtered(draws, change) if change.any() else change

    def baseline(self, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        latent, design, areas = self._latent, self.design, self._areas
        if not (self.has_new_areas or design.grouped):
            return latent.eta(draws)[:, np.argsort(areas)]
        mean = self._filtered(draws, latent.mean(draws, self.before))
        if not design.latent_noise:
            return mean
        known = (
            latent.stored("field")[draws] if design.grouped else latent.eta(draws) - mean[:, areas]
        )
        if not self.has_new_areas:
            return mean + known[:, np.argsort(areas)[design.area]]
        parts = [known]
        if len(self._extensions) == 2:
            spatial = latent.stored("field_spatial")[draws]
            parts = [spatial, known - spatial]
        pairs = zip(self._extensions, parts, strict=True)
        field = np.sum([extension.draw(draws, part, rng) for extension, part in pairs], axis=0)
        return mean + field[:, design.area]


def _old_areas(old: Weights, new: Weights) -> np.ndarray:
    try:
        return match_ids(old.ids, new.ids)
    except ValueError as error:
        raise ValueError(
            "The table and W must hold every fitted area as well as any new ones, with the same "
            f"ids, since predictions are conditional on them. {error}"
        ) from None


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


def _same_rows(fitted: Design, design: Design, areas: np.ndarray) -> np.ndarray | None:
    before, after = (pd.Index(d.ids, tupleize_cols=False) for d in (fitted, design))
    rows = np.arange(len(before))
    if not before.equals(after):
        if not (len(before) == len(after) and before.is_unique and after.is_unique):
            return None
        rows = after.get_indexer(before)
    return rows if (rows >= 0).all() and (design.area[rows] == areas[fitted.area]).all() else None


def _baseline(fitted: Design, design: Design, rows: np.ndarray) -> Design:
    """The new design, with the fitted values put back in the fitted rows."""

    def restored(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        out = new.copy()
        out[rows] = old
        return out

    changes: dict[str, Any] = {}
    for name in _PER_ROW:
        old, new = getattr(fitted, name), getattr(design, name)
        if (old is None) != (new is None):
            raise ValueError(
                f"{name} must be given both when fitting and when predicting, or never."
            )
        changes[name] = None if old is None else restored(old, new)
    lagged = (
        restored(fitted.WX, design.WX)
        if design.grouped
        else design.W.sparse @ changes["X_unlagged"]
    )
    pairs = zip(fitted.effects, design.effects, strict=True)
    effects = tuple(replace(new, index=restored(old.index, new.index)) for old, new in pairs)
    return replace(design, **changes, WX=lagged, effects=effects)
