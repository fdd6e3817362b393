"""Likelihood-ratio and Hausman tests, with Bayes factors beside them."""

import numpy as np
import pymc as pm
from scipy.special import betaincc, chdtrc

from pymc_slm.analysis import compare
from pymc_slm.classical.equation import Equation, equation_of
from pymc_slm.classical.estimate import MaximumLikelihood, maximum_likelihood
from pymc_slm.classical.hypothesis import Hypothesis
from pymc_slm.classical.nesting import check_nested
from pymc_slm.classical.profile import Profile
from pymc_slm.classical.random_effects import TWO_MODELS, fixed_against_random
from pymc_slm.common import warn
from pymc_slm.fitting.fit import fit
from pymc_slm.formula import build_model, design_of


def lr_test(
    a: MaximumLikelihood | pm.Model, b: MaximumLikelihood | pm.Model, *, bayes_factor: bool = False
) -> Hypothesis:
    """Test a model against a larger one by twice the gain in maximised log-likelihood.

    Parameters
    ----------
    a, b : models, or their `maximum_likelihood` fits
        In either order. They must share their data, and one must be a special case of the other.
    bayes_factor : bool
        Also fit both by INLA, under their priors, for `.log_bayes_factor`.

    Examples
    --------
    >>> slm.lr_test(sem, sdem, bayes_factor=True).p_value  # doctest: +SKIP
    """
    small, large = sorted(map(_fitted, (a, b)), key=lambda each: each.n_parameters)
    inner, outer = design_of(small.model), design_of(large.model)
    check_nested(inner, outer)
    if (small.corrected or large.corrected) and (small.corrected, small.n_effects) != (
        large.corrected,
        large.n_effects,
    ):
        raise ValueError(
            "A corrected likelihood is of what the fixed effects leave of the data, so it compares "
            "only with one that has the same effects. Fit both with corrected=False."
        )
    if small.n_parameters == large.n_parameters:
        raise ValueError("These are the same model, so there is no restriction to test.")
    statistic = max(2 * (large.log_likelihood - small.log_likelihood), 0.0)
    df = large.n_parameters - small.n_parameters
    name = f"Likelihood-ratio test of {inner.kind} against {outer.kind}"
    log_factor = _log_bayes_factor(small.model, large.model) if bayes_factor else None
    return Hypothesis(name, statistic, df, float(chdtrc(df, statistic)), log_factor)


def hausman_test(
    model: MaximumLikelihood | pm.Model,
    other: MaximumLikelihood | pm.Model | None = None,
    *,
    bayes_factor: bool = False,
) -> Hypothesis:
    """The spatial Hausman test of Pace and LeSage: SEM against iid, or SDEM against SLX.

    If the error model is right, least squares estimates the same coefficients. The statistic is
    d' (V_ols - V_ml)^-1 d, for their difference d and their covariances under that model. A small
    p-value points to misspecification, such as an omitted variable.

    `.statistic` and `.p_value` are those of spatialreg 1.2-6, which in V_ols takes the errors'
    covariance to be B^-1 B^-1, for B = I - lam M. It is B^-1 B^-T, and the two agree only if M is
    symmetric. `.corrected` uses the latter, with a p-value that is exact given lam. There is a
    warning when the two fall on opposite sides of 5%, or spatialreg's statistic is negative.

    Given two panel models, it tests random effects against fixed ones instead. The statistic is
    then d' (V_fixed - V_random)^-1 d, over the coefficients and spatial parameters that they
    share. `.corrected` is Mundlak's likelihood-ratio test of the areas' mean covariates, which
    cannot be negative. A small p-value favours fixed effects.

    Parameters
    ----------
    model : a model of kind "sem" or "sdem", or its `maximum_likelihood` fit
    other : a model or a fit, optional
        The same panel model as `model`, with `iid(id)` in one of them and `fe(id)` in the other.
    bayes_factor : bool
        Also give `.log_bayes_factor` for this model against the same with lam = 0.

    Examples
    --------
    >>> slm.hausman_test(slm.build_model("log(CMEDV) ~ CRIM", data, W, "sem"))  # doctest: +SKIP
    """
    if other is not None:
        if bayes_factor:
            raise ValueError(
                "Fixed effects have a flat prior, and so no Bayes factor. "
                "Compare models with and without between(x)."
            )
        models = (
            each.model if isinstance(each, MaximumLikelihood) else each for each in (model, other)
        )
        return fixed_against_random(*models)
    fitted = _fitted(model)
    design = design_of(fitted.model)
    if design.effects:
        raise ValueError(TWO_MODELS)
    baseline = {"sem": "iid", "sdem": "slx"}.get(design.kind)
    if baseline is None:
        raise ValueError(
            f"hausman_test takes a model of kind 'sem' or 'sdem', not {design.kind!r}, and makes "
            "the least squares fit itself."
        )
    statistic, df, corrected = _hausman(equation_of(design), fitted.modes["lam"][0])
    p_value = float(chdtrc(df, abs(statistic)))
    if statistic < 0 or (p_value < 0.05) != (corrected.p_value < 0.05):
        warn(
            f"spatialreg's form of the Hausman test gives {statistic:.4g} (p = {p_value:.3g}), but "
            "the form that allows for asymmetric weights and the sample's size gives "
            f"p = {corrected.p_value:.3g}. Rely on the latter, in .corrected."
        )
    log_factor = None
    if bayes_factor:
        arguments = vars(design.arguments.but(kind=baseline, M=None))
        log_factor = _log_bayes_factor(build_model(**arguments), fitted.model)
    name = f"Spatial Hausman test of {design.kind} against {baseline}, as in spatialreg"
    return Hypothesis(name, statistic, df, p_value, log_factor, corrected)


def _hausman(equation: Equation, lam: float) -> tuple[float, int, Hypothesis]:
    """spatialreg's statistic and degrees of freedom, and the corrected test.

    Both estimators are linear in the whitened data, so d = G'e and Var(d) = sigma**2 G'G.
    """
    variance = Profile(equation).estimates(np.array([0, lam]))[1]
    root, y = np.sqrt(equation.weights)[:, None], (equation.y - equation.known)[:, None]
    basis = np.linalg.qr(equation.Z * root)[0]  # the test is the same in any basis
    columns, y = (root * (x - lam * equation.lag("lam", x)) for x in (basis / root, y))
    ordinary = equation.solve("lam", lam, basis * root, transposed=True) / root
    efficient = np.linalg.pinv(columns).T
    directions, sizes, _ = np.linalg.svd(ordinary - efficient, full_matrices=False)
    directions = directions[:, sizes > 1e-9 * np.linalg.norm(ordinary)]
    (n, k), df = basis.shape, directions.shape[1]
    if not 0 < df < n - k:
        raise ValueError(
            "There is nothing to test: the two estimators are the same here, or there are too few "
            "rows for so many coefficients."
        )
    statistic = float(((directions.T @ y) ** 2).sum() / variance)
    # With sigma estimated, the statistic is n times a share of the residual sum of squares.
    tail = betaincc(df / 2, (n - k - df) / 2, min(statistic / n, 1))
    p_value = chdtrc(df, statistic) if "sigma" in equation.fixed else tail
    corrected = Hypothesis("Corrected", statistic, df, float(p_value))

    twice = equation.solve("lam", lam, equation.solve("lam", lam, basis))
    gap, spread = (ordinary - efficient).T @ y, basis.T @ twice - efficient.T @ efficient
    published = gap.T @ np.linalg.lstsq(spread, gap, rcond=1e-12)[0]
    return published.item() / variance, k, corrected


def _fitted(model: MaximumLikelihood | pm.Model) -> MaximumLikelihood:
    return model if isinstance(model, MaximumLikelihood) else maximum_likelihood(model)


def _log_bayes_factor(small: pm.Model, large: pm.Model) -> float:
    results = {"smaller": fit(small, progressbar=False), "larger": fit(large, progressbar=False)}
    return float(np.diff(compare(results)["log_marginal_likelihood"])[0])
