"""Which columns of X a change of a covariate's origin or unit mixes into which.

Default priors need this to treat `year + I(year**2)` as they treat its centred form. It is found
by trying, so it holds for any function, such as `log(x):z` or the user's own.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from pymc_slm.model.columns.cleaning import Column
from pymc_slm.model.design.covariates import columns_in
from pymc_slm.model.design.design import Design
from pymc_slm.model.formula import syntax
from pymc_slm.model.formula.recipe import Recipe, regressors
from pymc_slm.model.terms import Linear

# A changed column is in the old span if it leaves less than this share of its length. It is the
# rounding of a cubic in calendar years.
_IN_SPAN = 1e-9
# A column with less than this share in a change is there by rounding.
_INVOLVED = 1e-4


def mixtures_of(design: Design) -> tuple[tuple[frozenset[int], ...], ...]:
    """`Linear.mixtures`."""
    linear, recipe = design.linear, design.recipe
    p = len(linear.names)
    found: list[set[frozenset[int]]] = [set() for _ in linear.coefficients]
    shared = [name for name in _shared(recipe) if not recipe.columns[name]]  # and not mere labels
    columns = design.recipe.read(design.arguments.data) if shared else {}
    if not (shared := [name for name in shared if isinstance(columns[name], np.ndarray)]):
        return tuple(() for _ in found)
    level = linear.level[:p] != 0
    centres = level.any() & ~level

    def centred(X: np.ndarray) -> np.ndarray:
        return design.within(X - X.mean(axis=0) * centres)

    lengths = np.linalg.norm(centred(linear.X), axis=0) + 1e-300
    Q, R = np.linalg.qr(centred(linear.X) / lengths)
    for X in _moved(recipe, columns, shared, len(design.rows)):
        changed = np.flatnonzero(np.isfinite(X).all(axis=0) & (X != linear.X).any(axis=0))
        new = centred(X)[:, changed]
        new /= np.linalg.norm(new, axis=0) + 1e-300
        inside = np.linalg.norm(new - Q @ (along := Q.T @ new), axis=0) < _IN_SPAN
        for j, weights in zip(
            changed[inside], np.linalg.lstsq(R, along[:, inside])[0].T, strict=True
        ):
            members = frozenset(np.flatnonzero(abs(weights) > _INVOLVED).tolist()) - {j}
            if members:
                found[j].add(members)
    _add_lags(found, linear)
    return tuple(tuple(sets) for sets in found)


def _shared(recipe: Recipe) -> list[str]:
    """The covariates of regressors that have one in common. Plain terms share none."""
    used = [
        columns_in(map(syntax.code_of, term.factors)) & recipe.columns.keys()
        for term, indices in recipe.spec.term_indices.items()
        for _ in indices[:2]
    ]
    counts = Counter(name for names in used for name in names)
    return sorted({name for names in used if any(counts[n] > 1 for n in names) for name in names})


def _moved(
    recipe: Recipe, columns: dict[str, Column], names: list[str], rows: int
) -> Iterator[np.ndarray]:
    for name in names:
        x = columns[name]
        # The first shift shows in centred powers, and the second in uncentred ones.
        for values in (x + x.std(), x + np.e * (abs(x.mean()) + x.std()), np.e * x):
            try:
                yield regressors(recipe, columns | {name: values}, rows)[0]
            except ValueError:  # a factor's levels and a spline's knots follow the data anyway
                continue


def _add_lags(found: list[set[frozenset[int]]], linear: Linear) -> None:
    """A lagged column mixes as its own does, if all that it needs is lagged too."""
    place = {j: len(linear.names) + k for k, j in enumerate(linear.lagged)}
    row_sums = frozenset(np.flatnonzero(linear.lag_level).tolist())
    for j in (j for j in place if j >= 0):
        for members in found[j]:
            if members <= place.keys():
                found[place[j]].add(frozenset(place[i] for i in members) | row_sums)
