"""`maximum_likelihood` and what it returns."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_slm.analysis.joint.carried import model_in
from pymc_slm.analysis.sandwich import (
    Spread,
    dependence_of,
    is_wanted,
    sandwich,
    warn_of_serial_errors,
)
from pymc_slm.classical.effects import Concentrated, Estimates
from pymc_slm.classical.equation import Equation, equation_of, has_several, obstacle
from pymc_slm.classical.impacts import Row, impact_rows
from pymc_slm.classical.information import covariance
from pymc_slm.classical.profile import AXES, Profile, find_modes
from pymc_slm.classical.sampling import Sampling, result_of
from pymc_slm.classical.several import Several
from pymc_slm.classical.system import System
from pymc_slm.common import prefix_of, warn
from pymc_slm.fitting.joined import check_members
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.model.design import Design, design_of, find_design
from pymc_slm.model.design.clusters import Refusal
from pymc_slm.model.joining import JoinedModel, members_of
from pymc_slm.model.terms import Dynamic, FixedEffects, Linear, PanelRows
from pymc_slm.model.terms.group import Group
from pymc_slm.model.terms.reweighting import Reweighting
from pymc_slm.numerics.panel import Absorption
from pymc_slm.results import interval_probs, quantile_labels
from pymc_slm.results.estimates import METHOD, STATISTICS, wald_columns
from pymc_slm.results.summaries import cluster_note


@dataclass(frozen=True, eq=False, repr=False)
class MaximumLikelihood:
    """A Gaussian model at its maximum likelihood."""

    table: pd.DataFrame  # `estimate` and `se` of parameters and impacts
    covariance: pd.DataFrame  # of the estimated parameters
    log_likelihood: float
    n_observations: int
    modes: pd.DataFrame  # each local maximum, highest first
    model: pm.Model
    n_effects: int = 0  # fixed ones
    corrected: bool = False
    df: float = np.inf  # of Student's t, which is exact for least squares
    sandwich: Spread | None = None  # if clustered, when `table` has each row's own `df`
    aliases: dict[str, str] = field(default_factory=dict)  # of rows that responses share
    n_held: int = 0  # settings of the weights whose estimates lie at a limit

    @property
    def n_parameters(self) -> int:
        """How many parameters were estimated, sigma and any fixed effects included."""
        return len(self.covariance) + self.n_effects + self.n_held

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return float(np.log(self.n_observations) * self.n_parameters - 2 * self.log_likelihood)

    def summary(self, ci_prob: float = 0.95) -> pd.DataFrame:
        """`table`, with each row's `z`, its two-sided `p_value` and its confidence interval."""
        table, probs = self.table, interval_probs(ci_prob)[::2]
        ends = Sampling(table, self.covariance, self.df).quantiles(np.array(probs)).T
        tests = wald_columns(table["estimate"], table["se"], table.get("df", self.df))
        return table.assign(**tests, **dict(zip(quantile_labels(probs), ends, strict=True)))

    def as_result(self) -> xr.DataTree:
        """In the layout of a result, with draws from the estimates' sampling distribution."""
        return self._result.copy()

    @cached_property
    def _result(self) -> xr.DataTree:
        attrs = {name: getattr(self, name) for name in (*STATISTICS, "df", "corrected")}
        attrs |= {"method": METHOD, "n_effects": self.n_effects}
        if self.corrected and (absorption := design_of(self.model).absorption) is not None:
            attrs["n_effects"] = absorption.rank  # with any that are written as dummies
        sampling = Sampling(self.table, self.covariance, self.df, self.sandwich)
        with single_threaded_blas():
            return result_of(self.model, sampling, attrs, self.aliases)

    def __repr__(self) -> str:
        lines = [
            *(
                f"Maximum likelihood, kind={own.design.kind!r}: {own.design.arguments.formula}"
                for own in members_of(self.model)
            ),
            f"{self.n_observations:,} observations, {self.n_parameters} parameters, "
            f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.3f}",
            self.summary().to_string(float_format="{:.5g}".format),
        ]
        if self.sandwich is not None:
            lines.append(cluster_note(self.sandwich.attrs))
        if len(self.modes) > 1:
            lines.append(f"The likelihood has {len(self.modes)} local maxima: see .modes.")
        return "\n".join(lines)


def maximum_likelihood(model: pm.Model, *, corrected: bool | None = None) -> MaximumLikelihood:
    """Maximise the likelihood of a Gaussian model from `build_model`.

    With e = (I - lam M)((I - rho W) y - X beta - W X gamma) and case weights w, that is
    log|I - rho W| + log|I - lam M| + sum of log Normal(e_i | 0, sigma**2 / w_i). Priors are
    ignored, but a parameter that `priors` fixes at a number stays fixed. Standard errors come from
    the expected information or the model's `cluster=`, and those of impacts from the delta method.

    Parameters
    ----------
    model : pm.Model
        Of kind "slm", "sem", "sdm", "sdem", "slx", "sac", "gns" or "iid". It may have `fe` terms
        and, in a panel, one `iid` term or a lagged response. Models without those may be joined,
        and their standard errors then come from the observed information. So do those of estimated
        weights and of a `flow_model`, which may have `fe` terms.
    corrected : bool, optional
        By default the bias that fixed effects or their dummies cause is corrected, as by `fit`, and
        the likelihood is of what they leave of the data. False gives splm's plain estimates.

    Returns
    -------
    An object with `.table`, `.summary()`, `.covariance`, `.log_likelihood`, `.aic`, `.bic` and
    `.modes`. It goes where a result does, as in `summary`, `impacts`, `predict` and `compare`.

    Examples
    --------
    >>> data, W = slm.datasets.boston()
    >>> slm.maximum_likelihood(slm.build_model("log(CMEDV) ~ CRIM + RM", data, W)).table
    """
    if isinstance(model := model_in(model), JoinedModel):
        with single_threaded_blas():
            return _of_system(model, corrected)
    return maximised(model, corrected, may_cluster=True)


def _of_system(model: JoinedModel, corrected: bool | None) -> MaximumLikelihood:
    for member in (members := members_of(model)):
        design, reason = member.design, obstacle(member.design)
        if design.corrects_dummies and corrected is not False:
            reason = reason or "its dummies bias rho (corrected=False accepts that)"
        if reason or not design.response.known.all():
            raise ValueError(
                "maximum_likelihood joins Gaussian regressions with no effects and no missing "
                f"response. {member.response!r} is not one, as {reason or 'it lacks some'}. "
                "slm.fit handles it as it is."
            )
    check_members(model)
    best, *_ = peaks = (system := System(model)).peaks()
    names, values, rows = best.values.index, system.completed(best.values), dict[str, Row]()
    for member in members:
        shown = [*member.design.linear.coefficients, *member.design.parameters]
        own = {"rho": 0.0} | {name: values[member.name(name)] for name in shown}
        room = None
        if (W := member.design.lag) is not None and "rho" not in member.design.fixed:
            room = min(abs(bound - own["rho"]) for bound in W.rho_bounds)
        free = [n for n in shown if n not in member.design.fixed or "[" in n]
        found = {n: (own[n], {n: 1.0}) for n in free} | impact_rows(member.design, own, room)
        for row, (value, slopes) in found.items():
            sources = [system.aliases.get(name, name) for name in map(member.name, slopes)]
            rows[member.name(row)] = value, dict(zip(sources, slopes.values(), strict=True))
    rows |= {name: (values[name], {name: 1.0}) for name in names if name not in rows}
    matrix = np.full((len(names),) * 2, np.nan) if best.covariance is None else best.covariance
    places = [name for name in names if name.removeprefix(prefix_of(name)) in AXES]
    modes = pd.DataFrame([{**p.values[places], "log_likelihood": p.log_likelihood} for p in peaks])
    _warn(modes, best.covariance is not None)
    table, spread = _tabled(rows, list(names), matrix)[0], pd.DataFrame(matrix, names, names)
    n = sum(len(member.design.rows) for member in members)
    return MaximumLikelihood(
        table, spread, best.log_likelihood, n, modes, model, aliases=system.aliases
    )


def _tabled(
    rows: dict[str, Row], names: list[str], matrix: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """By the delta method, and each row's slopes in the parameters of these names."""
    slopes = np.array([[own.get(name, 0.0) for name in names] for _, own in rows.values()])
    slopes = slopes.reshape(len(rows), len(names))
    table = pd.DataFrame({"estimate": [value for value, _ in rows.values()]}, list(rows))
    return table.assign(se=np.sqrt(((slopes @ matrix) * slopes).sum(axis=1))), slopes


def maximised(model: pm.Model, corrected: bool | None, may_cluster: bool) -> MaximumLikelihood:
    design = _gaussian_design(model)
    if corrected not in (None, True, False):
        raise TypeError(f"corrected must be True or False, not {corrected!r}.")
    if has_several(design):
        return _of_several(model, design, corrected)
    fixed, equation = design.fixed_effects, equation_of(design)
    is_plain = not (equation.matrices or design.effects)  # least squares needs no correction
    absorption = design.absorption if corrected is not False and not is_plain else None
    if design.effects or absorption is not None:
        estimates = with_effects(design, equation, absorption)
    else:
        estimates = _plain(equation)
    n, effects, df = len(equation.y), design.absorbed, np.inf
    only_fixed = absorption is not None and design.effects == (fixed,)
    if not (equation.matrices or "sigma" in design.fixed) and (is_plain or only_fixed):
        k = len(equation.names)  # least squares, with its usual standard errors
        df = n - effects - k
        estimates.covariance[:k, :k] *= (n - (0 if absorption is None else absorption.rank)) / df
    matrix, maxima, estimated = estimates.covariance, estimates.maxima, list(estimates.values)
    best, values = maxima[0], {"rho": 0.0} | design.fixed | estimates.values
    clustered = (
        _cluster(design, estimates, absorption is None and design.absorption is not None)
        if best.converged and may_cluster
        else None
    )

    # Each row's value, and its derivatives in the parameters.
    shown = design.linear.coefficients + estimated[len(equation.names) :]
    rows = {name: (values[name], {name: 1.0}) for name in shown}
    rows |= impact_rows(design, values, best.room[0] if "rho" in estimated else None)
    table, slopes = _tabled(rows, estimated, matrix)
    if clustered is not None:
        df = float(np.median(clustered.df))
        own = clustered.degrees(slopes[:, [estimated.index(name) for name in clustered.names]])
        table["df"] = np.where(table.index == "sigma", np.inf, own)
    places = {name: [mode.point[AXES.index(name)] for mode in maxima] for name in equation.matrices}
    found = pd.DataFrame(places | {"log_likelihood": [mode.log_likelihood for mode in maxima]})
    _warn(found, best.converged)
    spread = pd.DataFrame(matrix, index=estimated, columns=estimated)
    is_corrected = absorption is not None
    return MaximumLikelihood(
        table, spread, best.log_likelihood, n, found, model, effects, is_corrected, df, clustered
    )


def _of_several(model: pm.Model, design: Design, corrected: bool | None) -> MaximumLikelihood:
    if is_wanted(design):  # as it can be of flows with no dependence
        raise Refusal("maximum likelihood for flows")
    absorption = None if corrected is False else design.absorption
    with single_threaded_blas():
        likelihood = Several(design, absorption)
        estimates = likelihood.estimates(likelihood.starts())
        rows, names = likelihood.rows(estimates), list(estimates.values)
    table, (best, *_) = _tabled(rows, names, estimates.covariance)[0], estimates.maxima
    places = {
        n: [own.point[AXES.index(n)] for own in estimates.maxima] for n in design.noise.matrices
    }
    found = pd.DataFrame(places or {n: [estimates.values[n]] for n in likelihood.names})
    found["log_likelihood"] = [own.log_likelihood for own in estimates.maxima]
    _warn(found, best.converged)
    spread, n = pd.DataFrame(estimates.covariance, names, names), len(design.rows)
    fit = table, spread, best.log_likelihood, n, found, model, design.absorbed
    return MaximumLikelihood(*fit, absorption is not None, n_held=likelihood.n_held)


def _cluster(design: Design, estimates: Estimates, is_biased: bool) -> Spread | None:
    """Any sandwich, which takes its place in the estimates' covariance."""
    names, matrix = list(estimates.values), estimates.covariance
    own = np.ix_(*[[names.index(name) for name in dependence_of(design)]] * 2)
    if design.dynamic is not None and not is_biased:  # the bias itself would look like that
        warn_of_serial_errors(design, estimates.values, matrix[own])
    if not is_wanted(design):
        return None
    try:
        spread = sandwich(design, estimates.values, matrix[own])
    except Refusal as refusal:
        raise refusal.of(design) from None
    places = [names.index(name) for name in spread.names]
    matrix[places], matrix[:, places] = 0, 0
    matrix[np.ix_(places, places)] = spread.root.T @ spread.root
    return spread


def _plain(equation: Equation) -> Estimates:
    profile = Profile(equation)
    profile.check_rank()
    maxima = find_modes(profile)
    best = maxima[0]
    coefficients, variance = profile.estimates(best.point)
    values = dict(zip(equation.names, coefficients, strict=True))
    values |= {name: best.point[AXES.index(name)] for name in equation.free}
    values |= {} if "sigma" in equation.fixed else {"sigma": np.sqrt(variance)}
    matrix = np.full((len(values),) * 2, np.nan)
    if best.converged:
        matrix = covariance(equation, best, coefficients, np.sqrt(variance))
    return Estimates(values, matrix, maxima)


def with_effects(design: Design, equation: Equation, corrected: Absorption | None) -> Estimates:
    plain = Concentrated(design, equation, None)
    starts = plain.starts()
    if corrected is not None:
        # That likelihood can rise again beyond its maximum, so start from the plain one's.
        starts = [plain.climb(start)[0] for start in starts]
        return Concentrated(design, equation, corrected).estimates(starts)
    found = plain.estimates(starts)
    best, values = found.maxima[0], equation.fixed | found.values
    if design.effects != (design.fixed_effects,) or not best.converged:
        return found
    # Fixed effects alone get the expected information, as a model without effects does.
    (rho, lam), coefficients = best.point, np.array([values[name] for name in equation.names])
    left = equation.y - rho * equation.lag("rho", equation.y) - equation.Z @ coefficients
    whole = replace(equation, known=left - design.within((left - equation.known)[:, None])[:, 0])
    sigma = values["sigma"]
    matrix = covariance(whole, best, coefficients, sigma, lambda J: plain.project(J, lam)[0])
    return found._replace(covariance=matrix)


def _gaussian_design(model: pm.Model) -> Design:
    if not isinstance(model, pm.Model):
        raise TypeError(f"Pass a model from build_model, not a {type(model).__name__}.")
    design = find_design(model)
    if design is None:
        raise ValueError(
            "maximum_likelihood needs a model from build_model: in a hand-written one it cannot "
            "tell coefficients from random effects. Use slm.fit."
        )
    accepted: tuple[type, ...] = (Linear, FixedEffects, Dynamic)
    random = [term for term in design.effects if type(term) is Group]
    is_estimated = len(random) == 1 and f"sigma_{random[0].name}" not in design.fixed
    if isinstance(design.rows, PanelRows) and is_estimated:
        accepted += (Group,)
    if several := has_several(design):
        accepted = (Linear, Reweighting, FixedEffects)
    if reason := obstacle(design, accepted, several):
        raise ValueError(
            "maximum_likelihood is for a Gaussian response that is observed directly and in full. "
            f"This model is not one, as {reason}. slm.fit handles it as it is."
        )
    if model.potentials or len(model.observed_RVs) > 1:
        raise ValueError(
            "The model has gained a Potential or an observed variable since build_model made it, "
            "which maximum_likelihood would miss. Use slm.fit."
        )
    return design


def _warn(modes: pd.DataFrame, converged: bool) -> None:
    def place(number: int) -> str:
        return ", ".join(f"{n} = {modes[n][number]:.4g}" for n in modes.columns[:-1])

    if not converged:
        warn(
            f"The likelihood has no clear maximum inside the bounds: it is flat or still rising at "
            f"{place(0)}. There are no standard errors. Check the weights, or use slm.fit."
        )
    if len(modes) > 1:
        gap = abs(modes["log_likelihood"][0] - modes["log_likelihood"][1])
        warn(
            f"The likelihood has a second maximum at {place(1)}, lower by {gap:.2f} in the log. "
            f"Estimates and standard errors describe only the one at {place(0)}; slm.fit covers "
            "both."
        )
