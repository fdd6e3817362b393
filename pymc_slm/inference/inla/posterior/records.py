"""What a fit by INLA is asked for, and what it returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_slm.inference.inla.integration.choice import RULES
from pymc_slm.inference.inla.integration.rule import Filling, Rule
from pymc_slm.inference.inla.integration.search import Mode
from pymc_slm.inference.inla.solver import Description, Moments, Progress
from pymc_slm.inference.lgm import Point
from pymc_slm.results import Marginal

STRATEGIES = ("auto", "gaussian", "simplified_laplace", "laplace", "ep")
# Beyond this many joint values, their rows at thousands of points would take too much memory.
MOST_FILLED = 20


@dataclass(frozen=True)
class Options:
    strategy: str = "auto"
    integration: str | Mapping[str, Any] = "auto"
    draws: int = 4000
    leave_one_out: bool = False
    # Variables whose joint covariance at each node is wanted.
    joint: Sequence[str] = ()
    threads: int = 2
    progress: Progress = lambda stage, steps, left: None
    # Variables of which only the marginals of their linear functions are wanted, and no draws.
    nuisance: Sequence[str] = ()
    # Whether each draw's latent values must be solved at its very own theta, if theta scales them.
    exact_draws: bool = False
    # Whether draws are corrected and marginals shaped and checked, as a mere hint need not be.
    audited: bool = True

    def __post_init__(self) -> None:
        if self.strategy not in STRATEGIES:
            raise ValueError(f"strategy must be one of {STRATEGIES}, not {self.strategy!r}.")
        if not isinstance(self.integration, Mapping) and self.integration not in RULES:
            raise ValueError(
                f"integration must be one of {RULES} or a dict of grids, not {self.integration!r}."
            )


@dataclass
class Posterior:
    rule: Rule
    modes: list[Mode]
    strategy: str
    description: Description
    # Draws are in random order: theta is (draws, d), and the others (draws, *shape).
    theta: np.ndarray
    # An estimate of the worst error in a latent marginal given theta, in sds.
    error: float = np.nan
    draws: dict[str, np.ndarray] = field(default_factory=dict)
    marginals: dict[str, tuple[Marginal, tuple[int, ...]]] = field(default_factory=dict)
    divergences: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def states(self) -> list[Any]:
        """The solver's warm start at each node."""
        return [self.rule.target.states[index] for index in self.rule.index]

    def filling(self, along_pole: bool) -> Filling:
        """Points between the nodes for `linear_marginal`, unless there are many joint values."""
        if self.description.joint_mean.shape[1] > MOST_FILLED * (1 + along_pole):
            return Rule.filling(self.rule, along_pole)
        return self.rule.filling(along_pole)

    def points(self, filling: Filling | None) -> np.ndarray:
        """Theta at the nodes, and then at those points."""
        rule = self.rule
        return (
            rule.theta
            if filling is None
            else np.vstack([rule.theta, rule.space.natural(filling.t)])
        )

    def at_nodes(self, name: str, theta: np.ndarray | None = None) -> np.ndarray:
        """A hyperparameter, or a Deterministic of them, at each node or at `points`."""
        model = self.rule.target.model
        value = ({hyper.name: hyper.value for hyper in model.hypers} | model.affine)[name]
        found = value.value(Point(self.rule.theta if theta is None else theta))
        return found if value.size > 1 else found[:, 0]

    def linear_marginal(self, rows: np.ndarray, filling: Filling | None = None) -> Marginal:
        """The marginals of rows[point] @ joint, for the variables named in `Options.joint`."""
        rule = self.rule
        mean, covariance = self.description.joint_mean, self.description.joint_covariance

        def moments(rows: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> Moments:
            variance = np.einsum("gkm,gkm->gk", rows @ covariance, rows)
            return Moments(np.einsum("gkm,gm->gk", rows, mean), np.sqrt(np.maximum(variance, 0)))

        with np.errstate(all="ignore"):
            at_nodes = moments(rows[: len(mean)], mean, covariance)
            if filling is None or not filling.nodes.size:
                return rule.marginal(at_nodes)
            nodes, t, weights = filling
            filled = moments(rows[len(mean) :], rule.interpolate(mean, nodes, t), covariance[nodes])
            return rule.marginal(at_nodes, (weights, filled))
