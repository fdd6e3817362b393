"""Lagrange multiplier (score) tests of spatial dependence, after least squares."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
from scipy import sparse
from scipy.special import chdtrc, ndtr

from pymc_slm.analysis.joint.carried import model_in
from pymc_slm.classical.equation import absent_rows, equation_of, obstacle
from pymc_slm.classical.estimate import MaximumLikelihood
from pymc_slm.common import warn
from pymc_slm.common.memory import require_memory
from pymc_slm.model.design import Design, design_of
from pymc_slm.model.design.corrections import with_lags_of_periods
from pymc_slm.model.reading.origins import with_lagged_intercepts
from pymc_slm.model.terms import INTERCEPT, FixedEffects, Linear, PanelRows
from pymc_slm.numerics.panel import Absorption

# What each row tests, and what it allows to be locally present.
_TESTS = {
    "error": (["lam"], []),
    "lag": (["rho"], []),
    "robust_error": (["lam"], ["rho"]),
    "robust_lag": (["rho"], ["lam"]),
    "sarma": (["rho", "lam"], []),
    "durbin": (["gamma"], []),
    "robust_durbin": (["gamma"], ["rho"]),
    "robust_lag_durbin": (["rho"], ["gamma"]),
    "sdm": (["rho", "gamma"], []),
    "sdem": (["lam", "gamma"], []),
}
# A direction that keeps less than this share of its length or information holds only rounding.
_LOST = 1e-9


def lm_tests(model: pm.Model | MaximumLikelihood, *, corrected: bool | None = None) -> pd.DataFrame:
    """Test the least squares fit of a model's regressors for spatial dependence.

    Each statistic is s′ J⁻¹ s, for the scores s of the parameters tested and their information J,
    at ρ = λ = 0. A robust test first takes out what the other parameter's score explains.

    Parameters
    ----------
    model : a Gaussian model from `build_model`, or its `maximum_likelihood` fit
        Its ρ and λ are set to zero, and any lagged covariates stay. It may be a static panel,
        pooled or with `fe` terms. Where W's row sums vary they are a regressor, as in a lag model,
        unless the model has `lag_intercept=False`. That gives the tests of spdep and spreg.
    corrected : bool, optional
        By default they allow for the degrees of freedom that fixed effects or their dummies take.
        False gives the tests of splm and spreg, which reject too often in short panels.

    Returns
    -------
    DataFrame with the columns `statistic`, `df` and `p_value`, and these rows:

    - `error`, `lag`, `robust_error`, `robust_lag` and the joint `sarma` (Anselin et al., 1996).
    - `moran`: the z of the residuals' I under its exact moments, with a two-sided p-value.
      `.attrs["moran"]` holds I and those moments.
    - If some covariates have no lag, the tests of Koley and Bera (2024): `durbin` for those lags,
      `robust_durbin` allowing for ρ, `robust_lag_durbin` for ρ allowing for them, and the joint
      `sdm` and `sdem`.

    Examples
    --------
    >>> slm.lm_tests(model)
    """
    if corrected not in (None, True, False):
        raise TypeError(f"corrected must be True or False, not {corrected!r}.")
    design = _design(model)
    if corrected is not False and design.arguments.lag_intercept in (None, True):
        unasked = design.arguments.but(lag_intercept=None)
        design = with_lagged_intercepts(replace(design, arguments=unasked))
    if corrected is not False and design.lag is None and not design.arguments.allow_bias:
        is_free = design.is_free
        design = with_lags_of_periods(design, design.rows.W, is_free)
    fit = _LeastSquares(design)
    rows = fit.tests(corrected is not False)
    if lacking := [name for name, row in rows.items() if np.isnan(row[0])]:
        warn(
            f"These covariates and weights cannot tell the alternatives apart, so there is no test "
            f"for {', '.join(lacking)}. That happens when the model has only an intercept."
        )
    moments = fit.moran()
    z = (moments["I"] - moments["expected"]) / np.sqrt(moments["variance"])
    listed = list(rows.items())
    listed.insert(5, ("moran", (z, np.nan, 2 * ndtr(-abs(z)))))
    table = pd.DataFrame.from_dict(dict(listed), "index", columns=["statistic", "df", "p_value"])
    table.attrs["moran"] = moments
    return table


def _design(model: pm.Model | MaximumLikelihood) -> Design:
    if not isinstance(model := model_in(model), pm.Model):
        raise TypeError(f"Pass a model from build_model, not a {type(model).__name__}.")
    design = design_of(model)
    reason = obstacle(design, (Linear, FixedEffects))
    if not (reason or design.response.known.all()):
        reason = "some responses are missing (subset the table, and use W.subset(ids))"
    if isinstance(design.rows, PanelRows) and design.rows.unmapped:  # the tests lag, if it does not
        reason = reason or absent_rows(design.rows.unmapped)
    if reason:
        raise ValueError(
            "lm_tests is for a Gaussian regression, with or without fe() terms, that least squares "
            f"can fit. This model is not one, as {reason}. slm.moran checks any fitted model."
        )
    if not design.rows.W.sparse.nnz:
        raise ValueError("W has no links, so there is no dependence to test.")
    return design


type Matrix = np.ndarray | sparse.csr_array


def _inner(a: Matrix, b: Matrix) -> float:
    return float((a * b).sum())


class Form:
    """Q S Q, for the symmetric part S of a matrix, and the projection Q off some columns.

    The columns are orthonormal, and come in blocks, each dense or sparse.
    """

    def __init__(self, matrix: sparse.csr_array, blocks: Sequence[Matrix] = ()) -> None:
        self._whole = sparse.csr_array((matrix + matrix.T) / 2)
        self._half = [self._whole @ block for block in blocks]
        self._core = [block.T @ half for block in blocks for half in self._half]
        self.trace = float(self._whole.trace()) - sum(map(_inner, blocks, self._half))

    def times(self, other: "Form") -> float:
        """The trace of the product of two forms that have the same columns."""
        half, core = map(_inner, self._half, other._half), map(_inner, self._core, other._core)
        return _inner(self._whole, other._whole) - 2 * sum(half) + sum(core)

    def covariance(self, other: "Form", rank: int) -> float:
        """Of their values at white noise, once each is centred by the noise's own mean square."""
        return 2 * (self.times(other) - self.trace * other.trace / rank)


class _LeastSquares:
    """Every vector is multiplied by the root of the case weights, so that the noise is white."""

    def __init__(self, design: Design) -> None:
        self.design, equation = design, equation_of(design)
        self._root = np.sqrt(equation.weights)[:, None]
        self._effects = _effect_basis(equation.absorption, self._root)
        self._basis = np.linalg.qr(self._root * design.within(equation.Z))[0]
        self._y = equation.y[:, None]
        self._e = self._rest(self._y - equation.known[:, None])
        self._errors = (design.noise.matrices.get("lam") or design.rows.W).sparse

    def _rest(self, columns: np.ndarray) -> np.ndarray:
        """What the regression leaves. A second pass removes the rounding of large means."""
        columns = self._root * self.design.within(columns)
        for _ in range(2):
            columns = columns - self._basis @ (self._basis.T @ columns)
        return columns

    def _new_lags(self) -> np.ndarray:
        """An orthonormal basis of what the missing lags of covariates would add."""
        linear = self.design.linear
        wanted = [name not in (INTERCEPT, *linear.lag_names) for name in linear.names]
        lags = self.design.rows.lag(linear.X[:, wanted])
        if not lags.size:
            return lags
        spread = np.linalg.norm(self._root * (lags - lags.mean(axis=0)), axis=0)
        sizes = np.maximum(spread, 1e-5 * np.linalg.norm(self._root * lags, axis=0)) + 1e-300
        basis, lengths, _ = np.linalg.svd(self._rest(lags) / sizes, full_matrices=False)
        return basis[:, lengths > _LOST]

    def tests(self, corrected: bool) -> dict[str, tuple[float, float, float]]:
        """With `corrected`, of the data that the fixed effects leave (Lee and Yu, 2010)."""
        e, root, W = self._e[:, 0], self._root[:, 0], self.design.rows.W.sparse
        blocks = _effect_basis(self.design.absorption, self._root) if corrected else []
        n = len(e) - sum(block.shape[1] for block in blocks)
        sigma = np.sqrt(e @ e / n)
        whitened = [sparse.csr_array(m * root[:, None] / root) for m in (W, self._errors)]
        forms = [Form(matrix, blocks) for matrix in whitened]
        lagged_mean = self._rest(W @ (self._y - self._e / self._root)) / sigma
        slopes = np.hstack([lagged_mean, np.zeros((len(e), 1)), self._new_lags()])
        scores, information = slopes.T @ e / sigma, slopes.T @ slopes
        scores[:2] += [
            e @ (matrix @ e) / sigma**2 - form.trace
            for matrix, form in zip(whitened, forms, strict=True)
        ]
        information[:2, :2] += [[a.covariance(b, n) for b in forms] for a in forms]
        places = {"rho": [0], "lam": [1], "gamma": list(range(2, len(scores)))}
        rows = {}
        for name, sides in _TESTS.items():
            if all(places[part] for side in sides for part in side):
                tested, given = ([at for part in side for at in places[part]] for side in sides)
                rows[name] = _score_test(scores, information, tested, given)
        return rows

    def moran(self) -> dict[str, float]:
        e, W, blocks = self._e[:, 0], self._errors, [*self._effects, self._basis]
        form, rank = Form(W, blocks), len(e) - sum(block.shape[1] for block in blocks)
        scale = len(e) / W.sum()
        return {
            "I": float(scale * e @ (W @ e) / (e @ e)),
            "expected": float(scale * form.trace / rank),
            "variance": float(scale**2 * form.covariance(form, rank) / (rank * (rank + 2))),
        }


def _effect_basis(absorption: Absorption | None, root: np.ndarray) -> list[Matrix]:
    if absorption is None:
        return []
    others = absorption.rank - absorption.main.shape[1]
    require_memory(40 * others * len(root), "the smaller fe() factors", "Use fewer levels.")
    main = sparse.csr_array(
        absorption.main * np.sqrt(absorption.weights)[:, None] / np.sqrt(absorption.totals)
    )
    return [main, *(root * block for block in absorption.basis(False, max(others, 1)))]


def _score_test(
    scores: np.ndarray, information: np.ndarray, tested: Sequence[int], given: Sequence[int]
) -> tuple[float, float, float]:
    order = [*given, *tested]
    block = information[np.ix_(order, order)]
    sizes = np.sqrt(np.diag(block).clip(1e-300))
    block = block / np.outer(sizes, sizes)
    if np.linalg.eigvalsh(block)[0] < _LOST**1.5:
        return np.nan, len(tested), np.nan
    white = np.linalg.solve(np.linalg.cholesky(block), scores[order] / sizes)[len(given) :]
    return float(white @ white), len(tested), float(chdtrc(len(tested), white @ white))
