"""The least squares fits behind a control function."""

from collections.abc import Callable

import numpy as np

from pymc_slm.common import show, warn
from pymc_slm.model.design.design import Design
from pymc_slm.model.terms.control import Control

type Operator = Callable[[np.ndarray], np.ndarray]

_WEAK = 10.0  # the rule of Staiger and Stock (1997)
_SPANNED = 1e-8  # the share of a column's spread that others may leave of it, by rounding
_LARGEST_LAM = 0.98  # as a share of its bound


class Stage:
    """Weighted least squares, within any fixed effects, on a growing set of columns."""

    def __init__(self, design: Design) -> None:
        self._design, n, weights = design, len(design.rows), design.response.case_weights
        self.root = np.ones((n, 1)) if weights is None else np.sqrt(weights)[:, None]
        self.names: list[str] = []
        self.basis, self._columns = np.empty((n, 0)), np.empty((n, 0))

    @property
    def df(self) -> int:
        return len(self.basis) - len(self.names) - self._design.absorbed

    def whitened(self, columns: np.ndarray) -> np.ndarray:
        return self.root * self._design.within(columns)

    def rest(self, columns: np.ndarray) -> np.ndarray:
        columns = self.whitened(columns)
        for _ in range(2):  # the second pass removes the rounding of large means
            columns = columns - self.basis @ (self.basis.T @ columns)
        return columns

    def spans(self, x: np.ndarray) -> bool:
        size = np.linalg.norm(self.root) * max(x.std(), 1e-5 * abs(x).max())
        return bool(np.linalg.norm(self.rest(x[:, None])) <= _SPANNED * size)

    def extend(self, columns: np.ndarray, names: np.ndarray | list | tuple) -> None:
        """Pass over columns that add nothing, such as a regressor listed as an instrument."""
        for x, name in zip(columns.T, names, strict=True):
            if not self.spans(x):
                rest = self.rest(x[:, None])
                self.basis = np.hstack([self.basis, rest / np.linalg.norm(rest)])
                self._columns = np.hstack([self._columns, self.whitened(x[:, None])])
                self.names.append(str(name))

    def control(
        self,
        x: np.ndarray,
        name: str,
        lags: dict[str, Operator],
        filtered: Operator,
        strength: float,
    ) -> Control:
        rest = self.rest(x[:, None])
        sd, inverse = (
            np.linalg.norm(rest) / self.df**0.5,
            np.linalg.inv(self.basis.T @ self._columns),
        )
        own = np.hstack([rest, sd * self.basis]) / self.root
        columns = {f"endogeneity_{name}": filtered(own)}
        columns |= {f"endogeneity_{part}{name}": filtered(lag(own)) for part, lag in lags.items()}
        estimate = inverse @ (self.basis.T @ self.whitened(x[:, None]))[:, 0]
        stage = (tuple(self.names), estimate, sd * inverse, float(sd), self.df)
        return Control(name, columns, *stage, strength, self._design.rows.index)


def strength_of(stage: Stage, included: int, X: np.ndarray, names: np.ndarray) -> float:
    """The first stage's F, or for several regressors the statistic of Cragg and Donald (1993)."""
    if (count := len(stage.names) - included) < len(names):
        raise ValueError(
            f"The endogenous regressors {show(names)} need {len(names)} or more instruments that "
            f"are not in the formula, nor collinear with its terms or effects. There are {count}."
        )
    rest = stage.rest(X)
    lengths = np.linalg.norm(rest, axis=0) + 1e-300
    triangle = np.linalg.qr(rest / lengths, mode="r")
    if (
        stage.df <= len(names)
        or any(map(stage.spans, X.T))
        or abs(np.diag(triangle)).min() < _SPANNED
    ):
        raise ValueError(
            f"The instruments and the other terms reproduce {show(names)} exactly, so nothing of "
            "it is endogenous. Remove the instrument that is computed from it."
        )
    explained = stage.basis[:, included:].T @ stage.whitened(X) / lengths
    smallest = np.linalg.svd(explained @ np.linalg.inv(triangle), compute_uv=False)[-1]
    if (strength := float(smallest**2 * stage.df / count)) < _WEAK:
        warn(
            f"The instruments of {show(names)} are weak: the first stage's F is {strength:.3g}, "
            f"below {_WEAK:g}. The estimates then lean on the priors, and a slight fault of an "
            "instrument biases them greatly. Find stronger instruments."
        )
    return strength


def error_filter(design: Design, stage: Stage) -> Operator:
    """(I - lam M)^-1, which carries what the innovations share with v into the predictor.

    INLA needs constant columns, so lam is held at a consistent estimate. The coefficient of v's
    lag takes up most of the difference.
    """
    M = design.noise.matrices.get("lam")
    if M is None or not design.rows.are_areas:
        return lambda columns: columns
    u = _two_stage_residuals(design, stage)
    lagged = M.sparse @ u
    # The innovations are uncorrelated with their lag, which is a quadratic in lam.
    twice = M.sparse @ lagged
    roots = np.roots([lagged @ twice, -(u @ twice + lagged @ lagged), u @ lagged]).real
    limit = _LARGEST_LAM / (M.curve.radius or 1.0)
    lam = np.clip(min(roots, key=abs, default=0.0), -limit, limit)
    return M.curve.filter.at(float(np.round(lam / limit, 4) * limit)).solve


def _two_stage_residuals(design: Design, stage: Stage) -> np.ndarray:
    """Of the response on the scale of the predictor, with lagged instruments for any Wy."""
    response, lag, X = design.response, design.rows.lag, design.linear.projector
    with np.errstate(all="ignore"):
        y = design.family.guess(response, lambda values: np.where(response.known, values, 0))[0]
    y = np.where(np.isfinite(y), y, design.family.centre_and_unit(response)[0])[:, None]
    Z = stage.basis / stage.root
    if design.lag is not None:
        X = np.hstack([X, lag(y)])
    if design.lag is not None or design.linear.lagged:
        Z = np.hstack([Z, lag(Z)])
    y, X, Z = map(stage.whitened, (y, X, Z))
    X = X / (np.linalg.norm(X, axis=0) + 1e-300)
    fitted = Z @ np.linalg.lstsq(Z, X, rcond=1e-10)[0]
    return ((y - X @ np.linalg.lstsq(fitted, y)[0]) / stage.root)[:, 0]
