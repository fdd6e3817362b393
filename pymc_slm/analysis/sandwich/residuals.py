"""A model as a regression whose errors it takes to be white, and what that leaves of the data.

A linear model has e = S (I - lam M)((I - rho W) y - Z b - the lags in time - the effects), with S
the root of the case weights. A generalised one has the working residuals of its last Newton step.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from pymc_slm.linalg.cholesky import analyse
from pymc_slm.model.design import Design
from pymc_slm.model.families import Given
from pymc_slm.model.terms import PanelRows
from pymc_slm.numerics.panel import Absorption
from pymc_slm.weights import Weights

type Point = Mapping[str, float]

# Columns of length one may be redundant, and this keeps their cross-products definite.
_RIDGE = 1e-9
_NEWTON_STEPS, _LONGEST_STEP = 100, 3.0


class Nuisance:
    """Sparse columns whose coefficients are free: effects, missing responses, and their spillovers.

    `within` takes them out, if there is a quicker way than a factorisation.
    """

    def __init__(
        self, columns: sparse.sparray, within: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> None:
        lengths = np.sqrt((columns * columns).sum(axis=0))
        self._lengths, self._within = np.where(lengths, lengths, 1), within
        self.unit = sparse.csr_array(columns @ sparse.diags_array(1 / self._lengths))
        if within is None and (count := len(lengths)):
            gram = self.unit.T @ self.unit + _RIDGE * sparse.eye_array(count)
            lower = sparse.tril(gram, format="coo")
            self._factor = analyse(count, lower.row, lower.col).factor(lower.data)

    def coefficients(self, vectors: np.ndarray) -> np.ndarray:
        found = self._factor.solve(self.unit.T @ vectors)
        found += self._factor.solve(self.unit.T @ (vectors - self.unit @ found))  # for the ridge
        return found / self._lengths[:, None]

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        if not (len(self._lengths) and vectors.size):
            return vectors
        if self._within is not None:
            return self._within(vectors)
        return vectors - self.unit @ (self.coefficients(vectors) * self._lengths[:, None])


class Residuals(NamedTuple):
    """All is whitened, and has the nuisance taken out."""

    e: np.ndarray
    Z: np.ndarray  # the columns of the free coefficients
    basis: np.ndarray  # orthonormal, of Z
    nuisance: Nuisance
    used: np.ndarray  # the rows that have a residual
    rank: int  # of the nuisance
    # For each parameter of dependence: -de / d parameter, and the matrix G by which e enters that.
    slopes: Mapping[str, tuple[np.ndarray, LinearOperator]] = {}

    def leave(self, vectors: np.ndarray) -> np.ndarray:
        """What the nuisance and Z leave."""
        rest = self.nuisance(vectors if self.used.all() else vectors * self.used[:, None])
        return rest - self.basis @ (self.basis.T @ rest)

    @property
    def freedom(self) -> int:
        return int(self.used.sum()) - self.rank - self.basis.shape[1]


def orthonormal(columns: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(columns, axis=0)
    basis, lengths, _ = np.linalg.svd(columns / np.where(sizes, sizes, 1), full_matrices=False)
    return basis[:, lengths > 1e-11]


def dependence_of(design: Design) -> list[str]:
    """The free parameters of dependence, in space and then in time."""
    lags = () if design.dynamic is None else design.dynamic.names
    return [name for name in (*design.noise.matrices, *lags) if name not in design.fixed]


def _regressors(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """The columns with free coefficients, and what the others add."""
    X, names = design.linear.projector, design.linear.coefficients
    return X[:, design.is_free], X @ np.array([design.fixed.get(n, 0.0) for n in names])


def _effects(design: Design) -> list[sparse.csr_array]:
    return [] if design.fixed_effects is None else list(design.fixed_effects.absorption.factors)


def _weighted(design: Design, weights: np.ndarray) -> Nuisance:
    """The fixed effects under these weights of the rows, by their `within`."""
    root, factors = np.sqrt(weights)[:, None], _effects(design)
    columns = sparse.hstack([sparse.csr_array((len(root), 0)), *factors], format="csr") * root
    if not factors:
        return Nuisance(columns)
    is_own = design.family.is_linear and np.array_equal(weights, design.row_weights)
    within = design.within if is_own else Absorption(factors, weights).within
    if (weights == 1).all():
        return Nuisance(columns, within)
    safe = np.where(root, root, 1)
    return Nuisance(columns, lambda vectors: root * within(vectors / safe))


def residuals(design: Design, point: Point | None = None) -> Residuals | None:
    """At these parameters, or else at rough estimates that depend on no back-end.

    The coefficients take their best values. None if those are infinite.
    """
    if not design.family.is_linear:
        return _generalised(design, {**design.fixed, **(point or {})})
    equation = _Equation(design)
    return equation.rough() if point is None else equation.at({**design.fixed, **point})


def _generalised(design: Design, point: Point) -> Residuals | None:
    response, family, known = design.response, design.family, design.response.known
    if design.fixed_effects is not None:
        known = known & design.fixed_effects.is_live
    X, start = _regressors(design)
    values = {name: np.full((1, 1), point[name]) for name in design.parameters}

    def moments(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        given = Given((eta + response.shift)[None], response, values)
        return family.mean(given)[0], family.variance(given)[0]

    # The first step leads from a constant to the model's own predictors, which may hold none.
    eta = np.full(len(start), family.centre_and_unit(response)[0])
    if design.fixed_effects is not None:
        eta = family.rough_predictor(response)
    for _ in range(_NEWTON_STEPS):
        mean, variance = moments(eta)
        slope = (moments(eta + 1e-4)[0] - moments(eta - 1e-4)[0]) / 2e-4
        live = known & (variance > 0) & (slope > 0)
        sd = np.sqrt(np.where(live, variance, 1))
        root, pearson = live * slope / sd, np.where(live, response.y - mean, 0) / sd
        nuisance = _weighted(design, root**2)
        Z = nuisance(root[:, None] * X)
        found = Residuals(pearson, Z, orthonormal(Z), nuisance, live, design.absorbed)
        e = found.leave((pearson + root * (eta - start))[:, None])[:, 0]
        step = (pearson - e) / np.where(live, root, 1)
        if np.linalg.norm(pearson - e) < 1e-5 * max(1, np.sqrt(np.mean(e * e))):
            # Under separation the coefficients run on, though the fit gains nothing.
            running = found.basis @ (found.basis.T @ (pearson - e)) / np.where(live, root, 1)
            is_finite = abs(running).max() < 0.1 and (live == known).mean() > 0.5
            return found._replace(e=e) if is_finite else None
        eta = eta + step.clip(-_LONGEST_STEP, _LONGEST_STEP)
    return None


class _Equation:
    def __init__(self, design: Design) -> None:
        self.design, self.n, response = design, len(design.rows), design.response
        self.X, self.known = _regressors(design)
        self.y, self.matrices = response.filled, design.noise.matrices
        weights = np.ones(self.n) if response.case_weights is None else response.case_weights
        # A missing response that reaches other rows is a free coefficient. Any other has no weight.
        reaches = bool(self.matrices) or design.spillovers is not None
        self.missing = np.flatnonzero(~response.known & reaches)
        self.weights = weights * (response.known | reaches)
        self.lags = {}
        if design.dynamic is not None:
            self.lags = dict(zip(design.dynamic.names, design.dynamic.columns.T, strict=True))
        self._projected = lru_cache(1)(self._project)

    def _filter(self, name: str, value: float) -> sparse.csr_array:
        one = sparse.eye_array(self.n, format="csr")
        return one - value * self.matrices[name].sparse if value else one

    def _project(self, rho: float, lam: float) -> tuple[sparse.csr_array, Residuals]:
        design, missing = self.design, self.missing
        white = sparse.diags_array(np.sqrt(self.weights)) @ self._filter("lam", lam)
        others = [] if design.spillovers is None else [design.spillovers.matrix]
        others.append(self._filter("rho", rho)[:, missing])
        if lam or len(missing):
            nuisance = Nuisance(white @ sparse.hstack([*_effects(design), *others], format="csr"))
        else:
            nuisance = _weighted(design, self.weights)
        Z, rank = nuisance(white @ self.X), design.absorbed + sum(c.shape[1] for c in others)
        used = self.weights > 0
        return white, Residuals(self.y, Z, orthonormal(Z), nuisance, used, rank)

    def _parts(self, point: Point) -> tuple[sparse.csr_array, Residuals, np.ndarray]:
        rho, lam = point.get("rho", 0.0), point.get("lam", 0.0)
        white, found = self._projected(rho if len(self.missing) else 0.0, lam)
        side = self.y - self.known - (rho * self.design.rows.lag(self.y) if rho else 0.0)
        side = side - sum(point.get(name, 0.0) * column for name, column in self.lags.items())
        return white, found, (white @ side)[:, None]

    def rough(self) -> Residuals:
        """The likelihood's maximum, with no correction, to a hundredth of each range."""
        point, free = dict(self.design.fixed), dependence_of(self.design)
        lags = [column for name, column in self.lags.items() if name in free]

        def best(names: list[str]) -> tuple[float, Residuals]:
            if names:
                name, W = names[0], self.matrices[names[0]]

                def loss(value: float) -> float:
                    point[name] = value
                    return best(names[1:])[0] - float(W.curve(value)) / self.n

                reach = 0.99 / (W.curve.radius or 1.0)
                limits = {"bounds": (-reach, reach), "options": {"xatol": reach / 50}}
                point[name] = minimize_scalar(loss, **limits).x
                rest, found = best(names[1:])
                return rest - float(W.curve(point[name])) / self.n, found
            white, found, side = self._parts(point)
            if lags:
                Z = np.hstack([found.Z, found.nuisance(white @ np.column_stack(lags))])
                found = found._replace(Z=Z, basis=orthonormal(Z))
            e = found.leave(side)[:, 0]
            return np.log(e @ e) / 2, found._replace(e=e)

        return best([name for name in ("lam", "rho") if name in free])[1]

    def at(self, point: Point) -> Residuals:
        white, found, side = self._parts(point)
        e, y, names = found.leave(side)[:, 0], self.y.copy(), dependence_of(self.design)
        if len(self.missing):
            sizes = np.linalg.norm(found.Z, axis=0) + 1e-300
            b = np.linalg.lstsq(found.Z / sizes, found.nuisance(side))[0] / sizes[:, None]
            rest = side - white @ (self.X @ b)
            y[self.missing] -= found.nuisance.coefficients(rest)[-len(self.missing) :, 0]
        slopes = {}
        for name, G in self._forms(point, white, names).items():
            if name == "lam":
                column = G @ e
            else:
                column = white @ (self.design.rows.lag(y) if name == "rho" else self.lags[name])
            slopes[name] = found.nuisance(column[:, None])[:, 0], G
        return found._replace(e=e, slopes=slopes)

    def _forms(
        self, point: Point, white: sparse.csr_array, names: list[str]
    ) -> dict[str, LinearOperator]:
        if not names:
            return {}
        rows, root, of = self.design.rows, np.sqrt(self.weights), aslinearoperator
        errors, forms = of(sparse.diags_array(1 / root)), {}
        if "lam" in self.matrices:
            errors = _inverse(self.matrices["lam"], point["lam"]) @ errors
            forms["lam"] = of(sparse.diags_array(root) @ self.matrices["lam"].sparse) @ errors
        lags = {"rho": rows.W.sparse}
        if isinstance(rows, PanelRows) and self.lags:
            follows = np.diff(np.asarray(rows.steps)) == 1
            places = rows.grid[1:][follows].ravel(), rows.grid[:-1][follows].ravel()
            back = sparse.csr_array((np.ones(len(places[0])), places), (self.n, self.n))
            lags |= {"rho_time": back, "rho_space_time": rows.W.sparse @ back}
            errors = _through_time(rows, point) @ errors
        elif "rho" in self.matrices:
            errors = _inverse(rows.W, point["rho"]) @ errors
        forms |= {name: of(white) @ of(lag) @ errors for name, lag in lags.items()}
        return {name: forms[name] for name in names}


def _operator(n: int, forward: Callable, back: Callable) -> LinearOperator:
    return LinearOperator((n, n), forward, back, forward, float, back)


def _inverse(W: Weights, value: float) -> LinearOperator:
    if not value:
        return aslinearoperator(sparse.eye_array(W.n))
    system = W.curve.filter.at(value)
    return _operator(W.n, system.solve, system.solve_transposed)


def _through_time(rows: PanelRows, point: Point) -> LinearOperator:
    """What shocks do to the response of a dynamic panel, in their periods and all later ones."""
    W = rows.one_matrix
    assert W is not None
    inverse = _inverse(W, point.get("rho", 0.0))
    step = point.get("rho_time", 0.0) * sparse.eye_array(W.n)
    step = sparse.csr_array(step + point.get("rho_space_time", 0.0) * W.sparse)

    def run(pushes: np.ndarray, is_back: bool = False) -> np.ndarray:
        solve, carry = (inverse.H, step.T) if is_back else (inverse, step)
        out, last = np.empty(pushes.shape), np.zeros((W.n, *pushes.shape[1:]))
        gaps, order = np.diff(np.asarray(rows.steps)) - 1, -1 if is_back else 1
        for own, gap in zip(rows.grid[::order], [0, *gaps[::order]], strict=True):
            for _ in range(gap):  # the process goes on through periods that are not modelled
                last = solve @ (carry @ last)
            out[own] = last = solve @ (pushes[own] + carry @ last)
        return out

    return _operator(len(rows), run, lambda pushes: run(pushes, True))
