"""`maximum_likelihood` and what it returns."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm

from pymc_slm.classical.equation import Equation, equation_of, obstacle
from pymc_slm.classical.information import covariance, curve_slope
from pymc_slm.classical.profile import AXES, Maximum, Profile, find_modes
from pymc_slm.formula import Design, design_of, find_design
from pymc_slm.joint import multiplier_of


@dataclass(frozen=True, eq=False, repr=False)
class MaximumLikelihood:
    """A Gaussian model at its maximum likelihood."""

    table: pd.DataFrame  # `estimate` and `se` of parameters and impacts
    covariance: pd.DataFrame  # of the estimated parameters
    log_likelihood: float
    n_observations: int
    modes: pd.DataFrame  # each local maximum, highest first
    model: pm.Model

    @property
    def n_parameters(self) -> int:
        """How many parameters were estimated, sigma included."""
        return len(self.covariance)

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return float(np.log(self.n_observations) * self.n_parameters - 2 * self.log_likelihood)

    def __repr__(self) -> str:
        design = design_of(self.model)
        lines = [
            f"Maximum likelihood, kind={design.kind!r}: {design.arguments.formula}",
            f"{self.n_observations:,} observations, {self.n_parameters} parameters, "
            f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.3f}",
            self.table.to_string(float_format="{:.5g}".format),
        ]
        if len(self.modes) > 1:
            lines.append(f"The likelihood has {len(self.modes)} local maxima: see .modes.")
        return "\n".join(lines)


def maximum_likelihood(model: pm.Model) -> MaximumLikelihood:
    """Maximise the likelihood of a Gaussian model from `build_model`.

    With e = (I - lam M)((I - rho W) y - X beta - W X gamma) and case weights w, that is
    log|I - rho W| + log|I - lam M| + sum of log Normal(e_i | 0, sigma**2 / w_i). Priors are
    ignored, but a parameter that `priors` fixes at a number stays fixed. Standard errors come from
    the expected information, and those of impacts from the delta method.

    Parameters
    ----------
    model : pm.Model
        Of kind "slm", "sem", "sdm", "sdem", "slx", "sac", "gns" or "iid".

    Returns
    -------
    An object with `.table`, `.covariance`, `.log_likelihood`, `.aic`, `.bic` and `.modes`.

    Examples
    --------
    >>> data, W = slm.datasets.boston()
    >>> slm.maximum_likelihood(slm.build_model("log(CMEDV) ~ CRIM + RM", data, W)).table
    """
    design = _gaussian_design(model)
    equation = equation_of(design)
    profile = Profile(equation)
    _check_rank(profile)
    modes = find_modes(profile)
    best, n, k = modes[0], profile.n, profile.k
    coefficients, variance = profile.estimates(best.point)

    estimated = equation.names + equation.free + ["sigma"] * ("sigma" not in design.fixed)
    values = dict(zip(equation.names, coefficients, strict=True)) | {"sigma": np.sqrt(variance)}
    values |= dict(zip(AXES, best.point, strict=True)) | design.fixed
    matrix = np.full((len(estimated), len(estimated)), np.nan)
    if best.converged:
        matrix = covariance(equation, best, coefficients, values["sigma"])
    if not equation.matrices and "sigma" in estimated:
        matrix[:k, :k] *= n / (n - k)  # least squares, with its usual standard errors

    # Each row's value, and its derivatives in the parameters.
    shown = design.linear.coefficients + estimated[k:]
    rows = {name: (values[name], {name: 1.0}) for name in shown}
    rows |= _impacts(design, values, best.room[0] if "rho" in estimated else None)
    slopes = np.array([[own.get(name, 0.0) for name in estimated] for _, own in rows.values()])
    slopes = slopes.reshape(len(rows), len(estimated))
    table = pd.DataFrame(
        {
            "estimate": [value for value, _ in rows.values()],
            "se": np.sqrt(((slopes @ matrix) * slopes).sum(axis=1)),
        },
        index=list(rows),
    )
    found = _mode_table(equation, modes)
    _warn(found, best)
    spread = pd.DataFrame(matrix, index=estimated, columns=estimated)
    return MaximumLikelihood(table, spread, best.log_likelihood, n, found, model)


def _gaussian_design(model: pm.Model) -> Design:
    if not isinstance(model, pm.Model):
        raise TypeError(f"Pass a model from build_model, not a {type(model).__name__}.")
    design = find_design(model)
    if design is None:
        raise ValueError(
            "maximum_likelihood needs the very model that build_model returned: in a copy or a "
            "hand-written model it cannot tell coefficients from random effects. Use slm.fit."
        )
    if reason := obstacle(design):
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


def _check_rank(profile: Profile) -> None:
    triangle = profile.triangle(0.0)[:, : profile.k]
    lost = abs(np.diag(triangle)) <= 1e-12 * np.linalg.norm(triangle, axis=0)
    if lost.any():
        raise ValueError(
            f"In the rows that have a response, {profile.equation.names[lost.argmax()]} is zero "
            "or collinear with other columns, so it has no estimate. Remove that term."
        )


def _impacts(
    design: Design, values: dict[str, float], room: float | None
) -> dict[str, tuple[float, dict[str, float]]]:
    """Each impact is beta + (rho beta + gamma) times the mean of part of (I - rho W)^-1 W."""
    rho = values["rho"]

    def means(at: np.ndarray) -> np.ndarray:
        return multiplier_of(design.rows, None if design.lag is None else at, len(at)).means()

    parts = means(np.array([rho]))[0]
    changes = np.zeros(2) if room is None else curve_slope(means, rho, room)
    rows = {}
    for impact, mix in {"direct": (1, 0), "indirect": (-1, 1), "total": (0, 1)}.items():
        own, part, change = sum(mix), parts @ mix, changes @ mix
        for term in (term for term in design.linear.names if term != "Intercept"):
            beta, gamma = f"beta[{term}]", f"gamma[{term}]"
            spread = rho * values[beta] + values.get(gamma, 0.0)
            rows[f"{impact}[{term}]"] = (
                own * values[beta] + spread * part,
                {beta: own + rho * part, gamma: part, "rho": values[beta] * part + spread * change},
            )
    return rows


def _mode_table(equation: Equation, modes: list[Maximum]) -> pd.DataFrame:
    columns = {n: [mode.point[AXES.index(n)] for mode in modes] for n in equation.matrices}
    return pd.DataFrame(columns | {"log_likelihood": [mode.log_likelihood for mode in modes]})


def _warn(modes: pd.DataFrame, best: Maximum) -> None:
    def place(number: int) -> str:
        return ", ".join(f"{n} = {modes[n][number]:.4g}" for n in modes.columns if n in AXES)

    if not best.converged:
        warnings.warn(
            f"The likelihood has no clear maximum inside the bounds: it is flat or still rising at "
            f"{place(0)}. There are no standard errors. Check the weights, or use slm.fit.",
            stacklevel=3,
        )
    if len(modes) > 1:
        gap = abs(best.log_likelihood - modes["log_likelihood"][1])
        warnings.warn(
            f"The likelihood has a second maximum at {place(1)}, lower by {gap:.2f} in the log. "
            f"Estimates and standard errors describe only the one at {place(0)}; slm.fit covers "
            "both.",
            stacklevel=3,
        )
