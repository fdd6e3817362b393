"""How a change in a covariate enters the regression mean, and how the filter spreads it."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_slm.analysis.impacts.effects import impacts_of
from pymc_slm.analysis.joint import Joint, Multiplier, Regression
from pymc_slm.analysis.joint.interpolant import TOLERANCE
from pymc_slm.analysis.joint.multiplier import LagFilter
from pymc_slm.common import show, warn
from pymc_slm.model.changes.causes import Causes, Regressor, Slope, merged
from pymc_slm.model.design import Design
from pymc_slm.model.reading.lags import Through
from pymc_slm.model.terms import Product, Rows

INTERCEPTS = ("intercept", "(intercept)", "const")
# Each draw holds a number for each channel and term.
_MOST_PAIRS = 6000
# Of the largest multiplier, since the impacts of a column's terms may nearly cancel.
_TOLERANCE = 1e-7


class Varying(NamedTuple):
    """What a random term adds to each row's coefficient of a covariate."""

    term: str
    joint: Joint
    product: Product
    slope: np.ndarray | float = 1.0  # of the product's covariate in `term`

    def at(self, draws: np.ndarray, long_run: bool = False) -> np.ndarray:
        joint = self.joint
        values = (self.product.cells @ joint.values_of(self.product, draws).T).T * self.slope
        if long_run and "rho_time" in joint.values:
            return values / (1 - joint.values["rho_time"][draws, None])
        return values


class OfSide(NamedTuple):
    """How a covariate moves each row's predictor of `zero=`, or the log sd of its innovation."""

    term: str
    joint: Joint
    coefficients: str
    slopes: np.ndarray  # of that formula's columns, as (columns, rows)

    def at(self, draws: np.ndarray) -> np.ndarray:
        return self.joint.values[self.coefficients][draws].reshape(len(draws), -1) @ self.slopes


class Channels(NamedTuple):
    """The impact of term k is the sum over c of multiplier[c] * (loading[c, k] @ coefficients).

    Channel c changes row j by `slopes[c, j]` in X or, where `lagged[c]`, in what WX is the lag of.
    Every plain term has slope 1, so all of them share two channels.
    """

    terms: list[str]
    slopes: np.ndarray  # (channels, rows)
    lagged: np.ndarray  # (channels,)
    loading: np.ndarray  # (channels, terms, coefficients)
    varying: tuple[Varying, ...] = ()  # what is left out of that sum
    zeros: tuple[OfSide | Varying, ...] = ()
    variances: tuple[OfSide, ...] = ()
    # The lagged channels that pass through other weights than W, each with its matrix.
    others: tuple[tuple[int, sparse.csr_array], ...] = ()

    def labelled(self, label: str) -> "Channels":
        """The same, with a label after each term: a category of the response, or a setting."""
        parts = {
            name: tuple(each._replace(term=each.term + label) for each in getattr(self, name))
            for name in ("varying", "zeros", "variances")
        }
        return self._replace(terms=[term + label for term in self.terms], **parts)  # type: ignore[arg-type]

    def strengths(self, regression: Regression) -> np.ndarray:
        """(draws, channels, terms)."""
        pairs = sparse.csr_array(np.concatenate(self.loading))
        return (regression.coefficients @ pairs.T).reshape(
            len(regression.draws), *self.loading.shape[:2]
        )

    def pushes(self, rows: Rows) -> np.ndarray:
        """The change in each row's regression mean when the covariate rises everywhere."""
        pushes = np.where(self.lagged[:, None], rows.lag(self.slopes.T).T, self.slopes)
        for channel, matrix in self.others:
            pushes[channel] = matrix @ self.slopes[channel]
        return pushes

    def own(self, at: LagFilter) -> np.ndarray:
        """What returns to each row of its own rise: (channels, rows)."""
        own = at.diagonals()[self.lagged.astype(int)]
        for channel, matrix in self.others:
            own[channel] = at.diagonals(matrix)[1]
        return own * self.slopes

    def require_one_map(self, what: str) -> None:
        if self.others:
            raise ValueError(
                f"Impacts {what} cannot follow a lag under other weights, such as W2.lag(x). "
                "Take the average impacts, or compare predictions for a changed table."
            )


def reported(design: Design) -> Causes:
    """The causes that a fit reports: those that have a slope, as far as memory allows."""
    causes = merged(design)
    if steep := [
        c for c, own in causes.items() if not all(np.isfinite(s).all() for s in own.values())
    ]:
        warn(
            f"{show(steep)} has no impact, since one of its terms has no slope in some row. For "
            "x - x.mean() write center(x). Otherwise compare predictions for a changed table."
        )
    causes = {name: own for name, own in causes.items() if name not in steep}
    seen, wide = {_key(1.0)}, []
    for name in sorted(causes, key=lambda name: len(causes[name])):
        more = seen | set(map(_key, causes[name].values()))
        if (
            more != seen
            and len(more) * len(causes) * (1 + bool(design.linear.lagged)) > _MOST_PAIRS
        ):
            wide.append(name)
        else:
            seen = more
    if wide:
        warn(f"{show(wide)} is in too many terms for its impacts to be stored. Use impacts(wrt=).")
    return {name: own for name, own in causes.items() if name not in wide}


def _key(slope: Slope) -> bytes:
    """One number is a loading on the channel of slope 1."""
    return (
        b""
        if np.ndim(slope) == 0 or np.all(slope == 1)
        else np.asarray(slope, dtype=float).tobytes()
    )


def mean_channels(design: Design, causes: Causes) -> Channels:
    """Those through X and WX. Regressors with the same slope share a channel."""
    linear, n = design.linear, len(design.rows)
    places: dict[str, list[int]] = {}
    for j, name in enumerate([*linear.names, *linear.lag_names]):
        places.setdefault(name, []).append(j)
    found, entries = {(False, _key(1.0)): (0, np.ones(n))}, []
    others: list[tuple[int, sparse.csr_array]] = []
    for term, moved in enumerate(causes.values()):
        for (place, name), slope in moved.items():
            for j in places[name] if place == "mean" else ():
                own, is_lag = slope, j >= len(linear.names)
                if isinstance(slope, Through):  # which a Durbin model lags once more
                    matrix = design.rows.W.fixed().sparse @ slope.matrix if is_lag else slope.matrix
                    others.append((len(found), matrix))
                    own, key = slope.slope, (True, f"{term} {j}".encode())
                else:
                    key = (is_lag, _key(slope))
                size, own = (own, 1.0) if np.ndim(own) == 0 else (1.0, own)
                if key not in found:
                    found[key] = len(found), own * np.ones(n)
                entries.append((found[key][0], term, j, size))
    loading = np.zeros((len(found), len(causes), len(linear.coefficients)))
    for channel, term, j, size in entries:
        loading[channel, term, j] = size
    slopes = np.array([slope for _, slope in found.values()])
    lagged = np.array([lagged for lagged, _ in found])
    return Channels(list(causes), slopes, lagged, loading, others=tuple(others))


def channels_of(joint: Joint, causes: Causes) -> Channels:
    design = joint.design
    both = tuple(
        Varying(term, joint, product, moved[Regressor("varying", name)])
        for name, product in design.varying
        for term, moved in causes.items()
        if Regressor("varying", name) in moved
    )
    varying = tuple(each for each in both if each.product in design.effects)

    def of_side(place: str, coefficients: str) -> tuple[OfSide, ...]:
        found, ones = [], np.ones(len(design.rows))
        for term, moved in causes.items():
            if any(each.place == place for each in moved):
                names = getattr(design.response, place).names
                slopes = [moved.get(Regressor(place, name), 0.0) * ones for name in names]
                found.append(OfSide(term, joint, coefficients, np.array(slopes)))
        return tuple(found)

    if varying:
        mean_channels(design, causes).require_one_map("of a varying coefficient")
    of_zeros = (each for each in both if each.product in design.zero_effects)
    return mean_channels(design, causes)._replace(
        varying=varying,
        zeros=(*of_side("zero", "beta_zero"), *of_zeros),
        variances=of_side("variance", "delta"),
    )


def plain_channels(regression: Regression) -> Channels:
    """For coefficients that come with no formula."""
    names = [*regression.names, *regression.lag_names]
    terms = [
        name for name in dict.fromkeys(names) if name.lower().partition("[")[0] not in INTERCEPTS
    ]
    lagged = np.array([False, True] if regression.lag_names else [False])
    is_lag = np.arange(len(names)) >= len(regression.names)
    own = np.array(terms, dtype=str)[:, None] == np.array(names, dtype=str)
    loading = own & (is_lag == lagged[:, None, None])
    ones = np.ones((len(lagged), len(regression.rows)))
    return Channels(terms, ones, lagged, loading.astype(float))


def mean_multipliers(multiplier: Multiplier, channels: Channels, exact: bool = False) -> np.ndarray:
    """(draws, direct then total channels) on the link scale. `exact` spares interpolating."""
    out = multiplier.means()[:, :, channels.lagged.astype(int)]  # all that a slope of 1 needs
    uneven = (channels.slopes != 1).any(axis=1)
    uneven[[channel for channel, _ in channels.others]] = True
    if uneven.any():
        size = abs(channels.slopes).max(axis=1).clip(np.finfo(float).tiny)
        scaled = channels._replace(slopes=channels.slopes / size[:, None])

        def averaged(at: LagFilter) -> np.ndarray:
            pushes = scaled.pushes(at.rows)[uneven]
            return np.vstack([scaled.own(at)[uneven], at.solve(pushes)]).mean(axis=1)[None]

        if exact:
            found = np.array([averaged(multiplier.at(k)) for k in range(len(multiplier.rho))])
        else:
            found = multiplier.tabulate(averaged, _TOLERANCE).at()
        out[:, :, uneven] = found.reshape(len(out), 2, -1) * size[uneven]
    return out.reshape(len(out), -1)


def combine(multipliers: np.ndarray, strengths: np.ndarray) -> dict[str, np.ndarray]:
    """Impacts (draws, terms), from direct then total multipliers and `Channels.strengths`."""
    return {
        name: np.einsum("sc,sc...->s...", part, strengths) + 0.0  # no negative zeros
        for name, part in impacts_of(*np.split(multipliers, 2, axis=1)).items()
    }


def loadings(multiplier: Multiplier, channels: Channels, exact: bool = False) -> np.ndarray:
    """On the link scale impacts are linear in the coefficients: (draws, 3, terms, coefficients)."""
    loading = np.broadcast_to(channels.loading, (len(multiplier.rho), *channels.loading.shape))
    return np.stack([*combine(mean_multipliers(multiplier, channels, exact), loading).values()], 1)


class Spread:
    """Each row's direct and total multipliers on the link scale, as functions of rho.

    At a draw they are `basis[draw] @ values`, of shape (direct then total channels, rows).
    `solved` holds the filtered rows of `others`, which may depend on W, in the same way. Then come
    those of `transposed`, filtered backwards, and their lags backwards.
    """

    def __init__(
        self,
        regression: Regression,
        channels: Channels,
        others: Callable[[Rows], np.ndarray] | None = None,
        transposed: np.ndarray | None = None,
        tolerance: float = TOLERANCE,
    ) -> None:
        @lru_cache(1)  # for as long as W stays the same
        def right(rows: Rows) -> np.ndarray:
            return np.vstack([channels.pushes(rows), *([] if others is None else [others(rows)])])

        def multipliers(at: LagFilter) -> np.ndarray:
            back = [] if transposed is None else [at.solve(transposed, transposed=True)]
            back += [at.rows.lag(own.T, transposed=True).T for own in back]
            return np.vstack([channels.own(at), at.solve(right(at.rows)), *back])

        self.basis, values = regression.multiplier.tabulate(multipliers, tolerance)
        self.values, self.solved = np.split(values, [2 * len(channels.lagged)], axis=1)
