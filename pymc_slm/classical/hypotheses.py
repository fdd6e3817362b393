"""Likelihood-ratio and Hausman tests, with Bayes factors beside them."""

from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import betaincc, chdtrc

from pymc_slm.analysis.comparing.comparison import compare
from pymc_slm.analysis.joint.carried import model_in
from pymc_slm.classical.equation import Equation, equation_of, has_several
from pymc_slm.classical.estimate import MaximumLikelihood, maximum_likelihood, with_effects
from pymc_slm.classical.hypothesis import Hypothesis
from pymc_slm.classical.nesting import check_nested
from pymc_slm.classical.profile import Profile
from pymc_slm.classical.random_effects import TWO_MODELS, fixed_against_random
from pymc_slm.classical.several import Several
from pymc_slm.fitting.fit import fit
from pymc_slm.model.building import build_model
from pymc_slm.model.design import design_of, find_design
from pymc_slm.results.estimates import is_classical
from pymc_slm.weights.estimated import refuse_estimated

# Added effects count as ordinary coefficients up to this share of the rows.
_FEW_EFFECTS = 0.05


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
    >>> kinds = [slm.build_model("log(CMEDV) ~ RM", data, W, kind) for kind in ("sem", "sdem")]
    >>> slm.lr_test(*map(slm.maximum_likelihood, kinds)).p_value
    """
    small, large = sorted(map(_fitted, (a, b)), key=lambda each: each.n_parameters)
    inner, outer = design_of(small.model), design_of(large.model)
    check_nested(inner, outer)
    if small.n_parameters == large.n_parameters:
        raise ValueError("These are the same model, so there is no restriction to test.")
    statistic = max(2 * (_height_beside(large, small) - small.log_likelihood), 0.0)
    df = large.n_parameters - small.n_parameters
    name = f"Likelihood-ratio test of {inner.kind} against {outer.kind}"
    log_factor = _log_bayes_factor(small.model, large.model) if bayes_factor else None
    return Hypothesis(name, statistic, df, float(chdtrc(df, statistic)), log_factor)


def _height_beside(large: MaximumLikelihood, small: MaximumLikelihood) -> float:
    """A corrected likelihood is of what the effects leave, so both must leave the same."""
    inner, outer = design_of(small.model), design_of(large.model)
    own = inner.absorption if small.corrected else None
    other = outer.absorption if large.corrected else None
    ranks = [0 if each is None else each.rank for each in (own, other)]
    if ranks[0] == ranks[1]:
        return large.log_likelihood
    is_mixed = inner.fixed_effects is not None and small.corrected != large.corrected
    added = large.n_parameters - small.n_parameters
    if is_mixed or added > _FEW_EFFECTS * (large.n_observations - ranks[0]):
        raise ValueError(
            "A corrected likelihood is of what the fixed effects leave of the data, so it compares "
            "only with one that has the same effects, or a few more. For the plain test, which "
            "rejects too often in a short panel, fit both with corrected=False."
        )
    if has_several(outer):
        likelihood = Several(outer, own)
        return likelihood.estimates(likelihood.starts()).maxima[0].log_likelihood
    return with_effects(outer, equation_of(outer), own).maxima[0].log_likelihood


def hausman_test(
    model: MaximumLikelihood | pm.Model,
    other: MaximumLikelihood | pm.Model | None = None,
    *,
    bayes_factor: bool = False,
    corrected: bool = True,
) -> Hypothesis:
    """The spatial Hausman test of Pace and LeSage: SEM against iid, or SDEM against SLX.

    If the error model is right, least squares estimates the same coefficients. The statistic is
    d' (V_ols - V_ml)^-1 d, for their difference d and their covariances under that model. A small
    p-value points to misspecification, such as an omitted variable. It is exact given lam.

    Given two panel models, it tests random effects against fixed ones instead, by Mundlak's
    likelihood-ratio test of the areas' mean covariates. A small p-value favours fixed effects.

    Parameters
    ----------
    model : a model of kind "sem" or "sdem", or its `maximum_likelihood` fit
    other : a model or a fit, optional
        The same panel model as `model`, with `iid(id)` in one of them and `fe(id)` in the other.
    bayes_factor : bool
        Also give `.log_bayes_factor` for this model against the same with lam = 0.
    corrected : bool
        False gives the published forms, which can be negative, with the other in `.corrected`. For
        one model that is spatialreg 1.2-6's, which is right only for a symmetric M. For two it is
        d' (V_fixed - V_random)^-1 d, over the parameters that they share.

    Examples
    --------
    >>> slm.hausman_test(slm.build_model("log(CMEDV) ~ CRIM", data, W, "sem"))
    """
    for given in (own for own in (model, other) if own is not None):
        _check_one_matrix(model_in(given))
    if other is not None:
        if bayes_factor:
            raise ValueError(
                "Fixed effects have a flat prior, and so no Bayes factor. "
                "Compare models with and without between(x)."
            )
        return fixed_against_random(model_in(model), model_in(other), corrected)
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
    statistic, df, exact = _hausman(equation_of(design), fitted.modes["lam"][0])
    log_factor = None
    if bayes_factor:
        arguments = vars(design.arguments.but(kind=baseline, M=None))
        log_factor = _log_bayes_factor(build_model(**arguments), fitted.model)
    exact = replace(exact, name=f"Spatial Hausman test of {design.kind} against {baseline}")
    if corrected:
        return replace(exact, log_bayes_factor=log_factor, corrected=exact)
    name, p_value = f"{exact.name}, as in spatialreg", float(chdtrc(df, abs(statistic)))
    return Hypothesis(name, statistic, df, p_value, log_factor, exact)


def _check_one_matrix(model: object) -> None:
    if isinstance(model, pm.Model) and (design := find_design(model)) is not None:
        if design.estimated:
            refuse_estimated("hausman_test")
        if has_several(design):
            raise ValueError("hausman_test is not for flows. Compare their kinds with slm.compare.")


def _hausman(equation: Equation, lam: float) -> tuple[float, int, Hypothesis]:
    """spatialreg's statistic and degrees of freedom, and the corrected test.

    Both estimators are linear in the whitened data, so d = G'e and Var(d) = sigma**2 G'G.
    """
    variance = Profile(equation).estimates(np.array([0, lam]))[1]
    root, y = np.sqrt(equation.weights)[:, None], (equation.y - equation.known)[:, None]
    basis = np.linalg.qr(equation.Z * root)[0]  # the test is the same in any basis
    columns, y = (equation.filtered(x, lam) for x in (basis / root, y))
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
    if isinstance(model, xr.DataTree) and is_classical(model):  # as it was when it was saved
        return maximum_likelihood(model, corrected=bool(model.attrs["corrected"]))
    return model if isinstance(model, MaximumLikelihood) else maximum_likelihood(model)


def _log_bayes_factor(small: pm.Model, large: pm.Model) -> float:
    results = {"smaller": fit(small, progressbar=False), "larger": fit(large, progressbar=False)}
    return float(np.diff(compare(results)["log_marginal_likelihood"])[0])
