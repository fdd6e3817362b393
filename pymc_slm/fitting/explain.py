"""`explain`: what INLA sees in a model, or what stands in its way."""

from dataclasses import dataclass, field

import numpy as np
import pymc as pm

from pymc_slm.inference.inla import Options
from pymc_slm.inference.inla.posterior.run import Run
from pymc_slm.inference.inla.thresholds import fewest_nodes
from pymc_slm.inference.lgm import Aggregated, Followed, LatentModel, Point, Sites
from pymc_slm.inference.reader import UnreadableModel, obstacles, read_model

# Beyond these seconds of overhead, a point takes about this many times the solver's own count.
_OVERHEAD, _PER_COST = 0.1, 2.0


@dataclass(frozen=True, repr=False)
class Explanation:
    """It prints as a report. `obstacles` gives each variable's reason and rewrite."""

    latent: dict[str, int] = field(default_factory=dict)
    hyperparameters: list[str] = field(default_factory=list)
    likelihoods: dict[str, str] = field(default_factory=dict)
    seconds: float = np.nan
    doubts: list[str] = field(default_factory=list)
    obstacles: dict[str, tuple[str, str]] = field(default_factory=dict)

    @property
    def readable(self) -> bool:
        return not self.obstacles

    def __repr__(self) -> str:
        if self.obstacles:
            lines = ['INLA cannot fit this model as it stands. method="nuts" may.']
            for name, (reason, rewrite) in self.obstacles.items():
                lines += [f"- {name}: {reason}.", *([f"  Rewrite: {rewrite}"] if rewrite else [])]
            return "\n".join(lines)
        latent = ", ".join(f"{name} ({size:,})" for name, size in self.latent.items())
        lines = [
            "INLA can fit this model.",
            f"Latent values ({sum(self.latent.values()):,}): {latent or 'none'}",
            f"Hyperparameters ({len(self.hyperparameters)}): "
            + (", ".join(self.hyperparameters) or "none"),
            *(f"Likelihood of {name}: {text}" for name, text in self.likelihoods.items()),
            f"Likely cost: about {float(f'{self.seconds:.1g}'):g} s, within a factor of five",
            *(f"Doubt: {doubt}." for doubt in self.doubts),
        ]
        return "\n".join(lines)


def explain(model: pm.Model | None = None) -> Explanation:
    """Say how INLA reads a model, without fitting it.

    INLA needs p(θ) p(u | θ) Π p(yᵢ | ηᵢ, θ), with a Gaussian latent vector u, few hyperparameters
    θ, and predictors η that are linear in u.

    Parameters
    ----------
    model : pm.Model, default the one in context

    Returns
    -------
    A report that prints itself. It has `readable`, and then `latent`, `hyperparameters`,
    `likelihoods` and `seconds`; or else `obstacles`, each with the rewrite that removes it.

    Examples
    --------
    >>> print(slm.explain(model))
    """
    check_model(model, "explain")
    try:
        latent = read_model(model := pm.modelcontext(model))
    except UnreadableModel:
        return Explanation(obstacles=obstacles(model))
    tied = {*latent.sums, *(tie.block for tie in latent.ties)}
    likelihoods = {r.name: f"Gaussian, {r.value.size:,} values, exact" for r in latent.responses}
    return Explanation(
        {block.name: block.size for block in latent.blocks if block not in tied},
        [label for hyper in latent.hypers for label in hyper.labels],
        likelihoods | {sites.name: _described(sites, latent) for sites in latent.sites},
        _seconds(latent),
        latent.doubts,
    )


def check_model(model: object, function: str) -> None:
    if model is None or isinstance(model, pm.Model):
        return
    advice = ""
    if type(model).__module__.startswith("bambi"):
        advice = (
            " For Bambi, call model.build() and pass model.backend.model. Its Intercept is at the "
            "covariates' means, unless the model has center_predictors=False."
        )
    raise TypeError(
        f"{function} needs a pm.Model, as from build_model, not {type(model).__name__}.{advice}"
    )


def _described(sites: Sites, model: LatentModel) -> str:
    with np.errstate(all="ignore"):
        likelihood = sites.likelihood(Point(model.typical_theta()))
    name = type(likelihood).__name__ if likelihood.is_known else "PyMC's own density"
    method = "by expectation propagation" if sites.eta.blocks else "exact"
    if isinstance(sites, Aggregated):
        name += f" of sums over {sites.cells.size:,} cells"
    if isinstance(sites, Followed):
        name += f" of {sites.at_entry.size:,} subjects in intervals"
    return f"{name}, {sites.eta.size:,} values, {method}"


def _seconds(model: LatentModel) -> float:
    solver = Run(model, Options(draws=4)).solver
    points = 3 * fewest_nodes(model.dimension, solver.cost)
    return _OVERHEAD * (1 + model.dimension) + _PER_COST * solver.cost * points
