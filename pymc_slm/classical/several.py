"""The likelihood where a filter has several parameters: estimated weights, and flows.

The innovations are a polynomial in a few scalars, with columns that are formed once. The
coefficients and sigma are concentrated out, and the log-determinants are exact.
"""

from functools import lru_cache
from math import prod
from operator import matmul

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import minimize

from pymc_slm.analysis.impacts.channels import loadings, mean_channels, reported
from pymc_slm.analysis.impacts.flows import FlowEffects
from pymc_slm.analysis.joint.multiplier import multiplier_for
from pymc_slm.classical.effects import Concentrated, Estimates
from pymc_slm.classical.equation import equation_of
from pymc_slm.classical.impacts import Row
from pymc_slm.classical.profile import AXES
from pymc_slm.common import Values, warn
from pymc_slm.model.design import Design
from pymc_slm.model.design.corrections import corrections_of
from pymc_slm.model.terms.flows import FlowLag, FlowRows
from pymc_slm.numerics.fields import EXACT, ConstrainedGaussian
from pymc_slm.numerics.fields.precision import Polynomial
from pymc_slm.numerics.panel import Absorption
from pymc_slm.results import FLOW_EFFECTS, IMPACTS
from pymc_slm.weights.pairs import CORNERS

# A setting this near to its limit, as a share of its range, is at it.
_AT_LIMIT = 1e-5
# The likelihood is very steep where a filter is nearly singular, so the search nears that by steps.
_MARGINS = (3e-2, 1e-3, 3e-5, 1e-6)
# Where a point costs less than this, the search also starts near each end of the settings' range.
_CHEAP_SECONDS = 5e-3


def gathered(design: Design, values: Values) -> dict[str, np.ndarray]:
    """With each blend's shares as one array too."""
    found = {name: np.asarray(own) for name, own in values.items()}
    for key, W in design.estimated.items():
        if key not in (names := W.scheme.split(key, W.scheme.typical)):
            found[key] = np.stack([found[name] for name in names], axis=-1)
    return found


def _gaussian(G: sparse.sparray) -> ConstrainedGaussian:
    return ConstrainedGaussian(sparse.csr_array(G.T @ G), None, np.zeros(0, dtype=int))


class Several(Concentrated):
    """Its `names` are searched. Of each blend's shares, one is what the others leave."""

    def __init__(self, design: Design, corrected: Absorption | None) -> None:
        self._design, self._corrected, self.random = design, corrected, None
        self.equation = equation = equation_of(design)
        self.k, self.n = len(equation.names), len(equation.y) - (corrected.rank if corrected else 0)
        self._box = dict.fromkeys(AXES, np.array([-1.0, 1.0]))
        self._held, self._rests = dict(design.fixed), dict[str, list[str]]()
        self._limits = {name: (-1.0, 1.0) for name in design.noise.names if name != "sigma"}
        self._limits |= {name: W.rho_bounds for name, W in design.noise.matrices.items()}
        self._dependences = [name for name in self._limits if name not in design.fixed]
        self._schemes = {k: W.scheme for k, W in design.estimated.items() if k not in design.fixed}
        for key, scheme in self._schemes.items():
            self._limits |= dict.fromkeys(scheme.split(key, scheme.typical), (0.0, scheme.upper))
        self.names = [name for name in self._limits if name not in design.fixed]
        has_lag = design.lag is not None or design.flow_lag is not None
        limits = (-1.0, 1.0) if has_lag else None
        self._corrections = corrections_of(design, corrected, limits) if corrected else []
        typical = gathered(design, self._typical | self._held | {"sigma": 1.0})
        self._field = design.noise.parts(typical)[0].field
        self._moves_effects = "lam" in self._field.filters and bool(
            corrected or equation.absorption
        )
        self._powers, self._places, self._table = self._monomials()
        self._regression = lru_cache(64)(self._regressed)
        self._volume = 0.0
        if corrected and not self._moves_effects:
            self._volume = (
                -_gaussian(corrected.D * equation.weights[:, None] ** 0.5).log_determinant / 2
            )

    @property
    def _typical(self) -> dict[str, float]:
        found = dict.fromkeys(self._dependences, 0.0)
        for key, scheme in self._schemes.items():
            found |= zip(scheme.split(key, scheme.typical), scheme.typical, strict=True)
        return found

    def _scalars(self, at: Values) -> list[float]:
        """The field's shape, and then the coefficients of any weights that lag covariates."""
        values, term = gathered(self._design, {**at, "sigma": 1.0}), self._design.reweighting
        more = term.W.coefficients([*values[term.W.scheme.name].ravel()]) if term else []
        return [*map(float, (*self._design.noise.parts(values)[0].shape, *more))]

    def _monomials(self) -> tuple[list, list[np.ndarray], np.ndarray]:
        """Each monomial, which of [Z, side] it has, and those columns, shortened if possible."""
        design, equation, count = self._design, self.equation, len(self._field.parameters)
        free, fixed = design.is_free, [design.fixed.get(n, 0.0) for n in design.linear.coefficients]
        y = np.column_stack([np.zeros(equation.Z.shape), equation.y])
        mu: list = [((), np.column_stack([-equation.Z, equation.known]))]
        if (term := design.reweighting) is not None:
            for k, lags in enumerate(np.hsplit(term.projector, len(term.W.changes))):
                own = np.hstack([np.zeros(design.linear.X.shape), lags])
                mu.append(((count + k,), np.column_stack([-own[:, free], own @ fixed])))
        shape = [Polynomial([((k,), 1.0)]) for k in range(count)]
        terms = self._field.residual(
            Polynomial([((), y)]), Polynomial(mu), shape, lambda m, v: v.after(m)
        ).terms
        places = [np.flatnonzero(own.any(axis=0)) for own in terms.values()]
        table = np.hstack([own[:, at] for own, at in zip(terms.values(), places, strict=True)])
        root = equation.weights[:, None] ** 0.5
        if self._moves_effects:
            return [*terms], places, table * root
        return [*terms], places, np.linalg.qr(design.within(table) * root, mode="r")

    def _regressed(self, *scalars: float) -> tuple[np.ndarray, float]:
        columns, start, volume = np.zeros((len(self._table), self.k + 1)), 0, self._volume
        for powers, at in zip(self._powers, self._places, strict=True):
            own = self._table[:, start : (start := start + len(at))]
            columns[:, at] += prod(scalars[k] for k in powers) * own
        shape, root = scalars[: len(self._field.parameters)], self.equation.weights[:, None] ** 0.5

        def filtered(effects: Absorption) -> sparse.csr_array:
            return sparse.csr_array(
                self._field.residual(0 * effects.D, effects.D, shape, matmul) * root
            )

        if self._moves_effects and self.equation.absorption:
            G = filtered(self.equation.absorption)
            columns -= G @ _gaussian(G).solve(G.T @ columns)
        if self._moves_effects and self._corrected:
            volume = -_gaussian(filtered(self._corrected)).log_determinant / 2
        return np.linalg.qr(columns, mode="r"), volume + self._field.log_determinant(
            shape, EXACT
        ) / 2

    def _settings(self, point: np.ndarray) -> dict[str, float]:
        at = (
            dict.fromkeys(AXES, 0.0)
            | self._held
            | dict(zip(self.names, point.tolist(), strict=True))
        )
        return at | {
            name: 1 - sum(at[own] for own in others) for name, others in self._rests.items()
        }

    def _side(self, at: dict[str, float]) -> tuple[np.ndarray, np.ndarray, float]:
        triangle, volume = self._regression(*self._scalars(at))
        return triangle, triangle[:, self.k], volume

    def _height(self, at: dict[str, float]) -> float:
        if not all(
            low - 1e-9 <= at[name] <= high + 1e-9 for name, (low, high) in self._limits.items()
        ):
            return -np.inf
        _, side, total = self._side(at)
        variance, squares = self._variance(side), side[self.k :] @ side[self.k :]
        if np.isfinite(total):
            total += sum(each(gathered(self._design, at), EXACT) for each in self._corrections)
        return float(total - (self.n * np.log(2 * np.pi * variance) + squares / variance) / 2)

    def __call__(self, point: np.ndarray) -> float:
        return self._height(self._settings(point))

    def _room(self, point: np.ndarray) -> np.ndarray:
        at = self._settings(point)
        room = {n: min(at[n] - low, high - at[n]) for n, (low, high) in self._limits.items()}
        for rest, others in self._rests.items():
            room |= {name: min(room[name], room[rest]) for name in others}
        stable = self._stability(at).min()
        room |= {name: min(room[name], stable) for name in self._dependences}
        return np.array([room[name] for name in self.names])

    def _derivatives(self, point: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The likelihood can be nearly flat in a setting, whose steps must then stay in range."""
        return super()._derivatives(point, np.minimum(steps, self._room(point).clip(1e-9) / 4))

    def _on_simplex(self, point: np.ndarray) -> dict[str, float]:
        at = self._settings(point)
        for key, scheme in self._schemes.items():
            if len(names := [*scheme.split(key, scheme.typical)]) > 1:
                total = sum(at[name] for name in names) + 1e-300
                at |= {name: at[name] / total for name in names}
        return at

    def _stability(self, at: dict[str, float]) -> np.ndarray:
        """The extreme roots of the filter of flows, which must be positive."""
        if not isinstance(noise := self._design.noise, FlowLag):
            return np.ones(1)
        return 1 - CORNERS @ noise.stage.strengths(at)

    def _slack(self, at: dict[str, float]) -> float:
        """How far the dependences are from a limit."""
        ends = (abs(at[name] - end) for name in self._dependences for end in self._limits[name])
        return min([*ends, *self._stability(at)])

    def _peak(self, at: dict[str, float]) -> dict[str, float]:
        """The nearest maximum, which may be at a limit."""
        for margin in _MARGINS:
            if self._slack(at := self._highest(at, margin)) > 2 * margin:
                break
        return at

    def _highest(self, start: dict[str, float], margin: float) -> dict[str, float]:
        box = np.array([self._limits[name] for name in self.names])
        is_open = np.isin(self.names, self._dependences)
        unit = np.where(is_open, 1.0, box[:, 1])
        box[is_open] = (box[is_open] + [margin, -margin]).clip(-20, 20)
        limits = [
            {"type": "ineq", "fun": lambda x: self._stability(self._settings(x * unit)) - margin}
        ]
        for key, scheme in self._schemes.items():
            if (is_share := np.isin(self.names, [*scheme.split(key, scheme.typical)])).sum() > 1:
                limits.append({"type": "eq", "fun": lambda x, own=is_share: x @ own - 1})
        found = minimize(
            lambda x: -max(self._height(self._on_simplex(x * unit)), -1e12) / self.n,
            np.array([start[name] for name in self.names]) / unit,
            method="SLSQP",
            bounds=box / unit[:, None],
            constraints=limits,
            options={"ftol": 1e-8 / self.n, "maxiter": 200},
        )
        return self._on_simplex(found.x * unit)

    def starts(self) -> list[np.ndarray]:
        """Settings often peak at a limit. So they are first found inside their bounds, and those
        that the best maximum has at a limit are held there."""
        if not self.names:
            return [np.zeros(0)]
        leaning = [{}] if self._field.seconds > _CHEAP_SECONDS else [{}, *self._ends()]
        # A lag and an error can each take the dependence, which gives two maxima.
        own = [name for name in self._dependences if name in AXES]
        highs = [{name: 0.5 if len(own) == 1 else 0.9} for name in own] or [{}]
        peaks = [self._peak(self._typical | high | end) for high in highs for end in leaning]
        peaks.sort(key=self._height, reverse=True)
        self._hold(peaks[0])
        points = [np.array([at[name] for name in self.names]) for at in peaks]
        gaps = (max(abs(at[name] - peaks[0][name]) for name in AXES) for at in peaks)
        rivals = (own for own, gap in zip(points, gaps, strict=True) if gap > 0.05)
        return [points[0], *[own for own in rivals if (self._room(own) > _AT_LIMIT).all()][:1]]

    def climb(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The likelihood may still rise where the dependence stops being stable."""
        is_at_edge = self._slack(self._settings(point)) < _AT_LIMIT
        return (point, None) if is_at_edge else super().climb(point)

    def _ends(self) -> list[dict[str, float]]:
        found = []
        for key, scheme in self._schemes.items():
            names = [*scheme.split(key, scheme.typical)]
            rest = dict.fromkeys(names, 0.2 / max(len(names) - 1, 1))
            found += [rest | {own: 0.8 * scheme.upper} for own in names]
        return found

    def _hold(self, best: dict[str, float]) -> None:
        for key, scheme in self._schemes.items():
            names = [*scheme.split(key, scheme.typical)]
            ends = {
                n: end
                for n in names
                for end in (0.0, scheme.upper)
                if abs(best[n] - end) < _AT_LIMIT * scheme.upper
            }
            if ends:
                listed = ", ".join(f"{name} = {end:g}" for name, end in ends.items())
                warn(
                    f"The likelihood is highest at a limit, {listed}. "
                    "That is held there, and the other standard errors take it as known. "
                    "slm.fit allows for its uncertainty."
                )
            self._held |= ends
            if len(names) > 1 and (rest := max(names, key=best.__getitem__)) not in ends:
                self._rests[rest] = [name for name in names if name != rest]
        self.names = [name for name in self.names if name not in (*self._held, *self._rests)]

    @property
    def n_held(self) -> int:
        """The parameters that were estimated, and lie at a limit."""
        free = sum(max(len(scheme.typical) - 1, 1) for scheme in self._schemes.values())
        return free + len(self._dependences) - len(self.names)

    def rows(self, estimates: Estimates) -> dict[str, Row]:
        """Of the parameters and the impacts, with their slopes in those that have a covariance."""
        design, values = self._design, self._design.fixed | estimates.values
        point = np.array([values[name] for name in self.names])
        at = self._settings(point) | values
        shown = [*design.linear.coefficients, *(n for n in self._limits if n not in design.fixed)]
        shown += ["sigma"] * ("sigma" not in design.fixed)
        rows = {name: (at[name], {name: 1.0}) for name in shown}
        rows |= {name: (at[name], dict.fromkeys(own, -1.0)) for name, own in self._rests.items()}
        spreads = dict(zip(estimates.values, np.diag(estimates.covariance) ** 0.5, strict=True))
        steps = np.nan_to_num([1e-3 * min(spreads[name], 0.1) for name in self.names], nan=1e-7)
        moved = [
            self._settings(own)
            for own in (point, *(point + np.diag(steps)), *(point - np.diag(steps)))
        ]
        table = gathered(design, {name: [own[name] for own in moved] for name in moved[0]})
        if design.lag is None:
            del table["rho"]
        multiplier = multiplier_for(design, table, len(moved))
        if isinstance(design.rows, FlowRows):
            effects = FlowEffects(design)
            names, terms = FLOW_EFFECTS, effects.terms
            weights = effects.loadings(multiplier) if terms else None
        else:
            channels = mean_channels(design, reported(design))
            names, terms, weights = IMPACTS, channels.terms, loadings(multiplier, channels, True)  # type: ignore[assignment]
        if weights is None:
            return rows
        found = weights @ [values[name] for name in design.linear.coefficients]
        slopes = np.subtract(*np.split(found[1:], 2)) / (2 * steps[:, None, None])
        for i, k in np.ndindex(found.shape[1:]):
            own = dict(zip(design.linear.coefficients, weights[0, i, k], strict=True))
            rows[f"{names[i]}[{terms[k]}]"] = (
                found[0, i, k],
                own | dict(zip(self.names, slopes[:, i, k], strict=True)),
            )
        return rows


def effects_at(design: Design, values: pd.DataFrame, rng: np.random.Generator) -> dict:
    """Draws of any fixed effects given each draw's parameters, at the errors' mean filter."""
    if (fixed := design.fixed_effects) is None:
        return {}
    D, weights = fixed.absorption.D, sparse.diags_array(design.row_weights**0.5)
    centre = gathered(design, values.mean().to_dict())
    (part,) = design.noise.parts(centre)
    G = sparse.csr_array(weights @ part.field.residual(0 * D, D, part.shape, matmul))
    gaussian, y = _gaussian(G), design.response.y - design.response.shift

    def best(at: Values) -> np.ndarray:
        own, coefficients = design.settled(at), [at[name] for name in design.linear.coefficients]
        (moved,) = design.noise.parts(
            dict(at) | {name: centre[name] for name in at if name.startswith("lam")}
        )
        left = part.field.residual(y, own.linear.projector @ coefficients, moved.shape, matmul)
        return -gaussian.solve(G.T @ (weights @ left[:, None]))[:, 0]

    free = values.columns[np.ptp(values.to_numpy(), axis=0) > 0]
    steps, middle = 1e-4 * values[free].std(), values.mean().to_dict()
    moves = (gathered(design, middle | {name: middle[name] + steps[name]}) for name in free)
    slopes = (np.array([*map(best, moves)]) - (level := best(centre))) / steps.to_numpy()[:, None]
    noise = centre["sigma"] * gaussian.noise(rng, len(values) // 2).T
    whole = np.zeros((len(values), fixed.absorption.levels))
    whole[:, fixed.absorption.kept] = level + (values - values.mean())[free].to_numpy() @ slopes
    whole[:, fixed.absorption.kept] += np.stack([noise, -noise], axis=1).reshape(len(values), -1)
    ends = np.cumsum([len(factor.levels) for factor in fixed.factors])
    return dict(zip(fixed.variables, np.split(whole, ends[:-1], axis=1), strict=True))
