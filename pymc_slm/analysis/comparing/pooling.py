"""Pooling one variable over models: lining its scalars up by label, and mixing them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from pymc_slm.results import Marginal, Quantity, discrete, mix_marginals, quantity, variable_names


@dataclass(frozen=True)
class PooledShare:
    """One model's part in a variable: its scalars, where they go, and the value of the others."""

    own: Quantity | None
    places: np.ndarray
    fill: float


def read_all(fits: list[xr.DataTree], group: str) -> dict[str, list[Quantity | None]]:
    """Every variable in every model, or None where it lacks one."""
    names = [variable_names(fit, group) for fit in fits]
    return {
        name: [
            quantity(fit, name, group) if name in own else None
            for fit, own in zip(fits, names, strict=True)
        ]
        for name in dict.fromkeys(name for own in names for name in own)
        if not name.endswith("_raw")
    }


def all_labels(found: dict[str, list[Quantity | None]]) -> dict[str, np.ndarray]:
    """The labels of each dimension in any model, in order of first appearance."""
    coords: dict[str, np.ndarray] = {}
    for part in (part for parts in found.values() for part in parts if part is not None):
        for dim, labels in part.coords.items():
            known = coords.setdefault(dim, labels)
            if not np.array_equal(known, labels):
                new = labels[~pd.Index(labels).isin(known)]
                coords[dim] = np.concatenate([known.astype(object), new.astype(object)])
    return coords


def without(part: Quantity | None, labels: set[str]) -> Quantity | None:
    """A vector less the elements with these labels."""
    if part is None or not labels or len(part.coords) != 1:
        return part
    ((dim, own),) = part.coords.items()
    kept = np.flatnonzero([label not in labels for label in own])
    return replace(part.take(kept), coords={dim: own[kept]}, rows=np.arange(len(kept)))


def has_terms(part: Quantity | None) -> bool:
    axes = [] if part is None else list(part.coords.values())
    return bool(axes) and all(map(_is_text, axes))


def _is_text(labels: np.ndarray) -> bool:
    return len(labels) == 0 or isinstance(labels[0], str)


def line_up(
    parts: list[Quantity | None],
    coords: dict[str, np.ndarray],
    fill: float | None,
    fixed: list[float | None],
) -> list[PooledShare] | None:
    """Line the models' scalars up by label. None if they cannot be, or a value is unknown."""
    layouts = {tuple(part.coords) for part in parts if part is not None}
    if len(layouts) > 1:
        return None
    dims = next(iter(layouts), ())
    shares = []
    for part, value in zip(parts, fixed, strict=True):
        if part is None:
            if value is not None and (dims or np.ndim(value)):
                return None
            if (value := fill if value is None else value) is None:
                return None
            shares.append(PooledShare(None, np.empty(0, dtype=int), value))
            continue
        places = np.zeros(1, dtype=int)
        for dim in dims:
            everything, own = coords[dim], part.coords[dim]
            if np.array_equal(everything, own):
                positions = np.arange(len(own))
            else:
                index = pd.Index(everything)
                # Numbers may be mere positions, so only a term's name can be absent.
                gaps = len(own) < len(everything) and (fill is None or not _is_text(own))
                if gaps or not (index.is_unique and pd.Index(own).is_unique):
                    return None
                positions = index.get_indexer(own)
            places = (places[:, None] * len(everything) + positions).ravel()
        shares.append(PooledShare(part, places, fill or 0.0))
    return shares


def choose_draws(
    fits: list[xr.DataTree], weights: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """For each new draw (chain, draw), its model and its position among that model's draws."""
    shapes = [
        (fit["posterior"].sizes.get("chain", 0), fit["posterior"].sizes.get("draw", 0))
        for fit in fits
    ]
    shape = max(shapes, key=np.prod) if all(map(np.prod, shapes)) else (0, 0)
    total = shape[0] * shape[1]
    # Systematic resampling gives each model its share of the draws, to within one.
    edges = np.cumsum(weights)
    source = np.searchsorted(edges / edges[-1], (np.arange(total) + rng.random()) / total, "right")
    pick = np.empty(total, dtype=int)
    for model, start, count in zip(*np.unique(source, True, False, True), strict=True):
        pick[start : start + count] = np.resize(rng.permutation(np.prod(shapes[model])), count)
    order = rng.permutation(total)
    return source[order].reshape(shape), pick[order].reshape(shape)


def pool(
    shares: list[PooledShare],
    shape: tuple[int, ...],
    weights: np.ndarray,
    source: np.ndarray,
    pick: np.ndarray,
) -> tuple[Marginal, np.ndarray | None]:
    """One variable's marginals, and its draws if every model that is drawn from has them."""
    k = int(np.prod(shape))
    used = np.flatnonzero(weights)
    parts = [_filled(shares[model], k) for model in used]
    if k == 0:
        marginal = parts[0]
    elif k == 1 and all(part.x[0, 0] == part.x[0, -1] for part in parts):
        marginal = discrete([part.x[0, 0] for part in parts], weights[used])
    else:
        marginal = mix_marginals(weights[used], parts)

    drawn = {model: shares[model] for model in np.unique(source)}
    if any(share.own is not None and share.own.draws is None for share in drawn.values()):
        return marginal, None
    draws = np.empty((source.size, k))
    for model, share in drawn.items():
        rows = np.flatnonzero(source == model)
        draws[rows] = share.fill
        if share.own is not None and share.own.draws is not None:
            chosen = np.unravel_index(pick.flat[rows], share.own.draws.shape[:2])
            draws[rows[:, None], share.places] = share.own.draws[chosen]
    return marginal, draws.reshape(*source.shape, *shape)


def _filled(share: PooledShare, k: int) -> Marginal:
    """A model's marginals for all k scalars, with constants for those that it lacks."""
    own = None if share.own is None else share.own.tabulated()
    width = 2 if own is None else own.x.shape[1]
    mean, sd = np.full(k, float(share.fill)), np.zeros(k)
    x, cdf = np.full((k, width), float(share.fill)), np.ones((k, width))
    if own is not None:
        places = share.places
        mean[places], sd[places], x[places], cdf[places] = own.mean, own.sd, own.x, own.cdf
    return Marginal(mean, sd, x, cdf)
