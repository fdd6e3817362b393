"""The contract of a conditional solver: all that integration over theta knows of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from pymc_slm.inference.lgm import Affine, Block, Point

# Called with the name of a stage, the number of steps just finished, and an estimate of those left
# in the whole fit. A step is one solution at one theta.
Progress = Callable[[str, int, int], None]
# Where a solver that iterates may start. A weighted average of states is a state.
State = np.ndarray | None


def silent(stage: str, steps: int, left: int) -> None:
    """The `Progress` that shows nothing."""


class Evidence(NamedTuple):
    """For each row of theta: log p(y | theta), a warm start, and whether iteration converged."""

    log_evidence: np.ndarray
    states: Sequence[State]
    converged: np.ndarray
    # If steps were given, the change in log evidence for one step along each axis, as (rows, d).
    slopes: np.ndarray | None = None
    # Where a coarser approximation had to serve, which leaves a small step in the evidence.
    coarse: np.ndarray | bool = False


class Moments(NamedTuple):
    """Of each element at each node of the integration rule, as (nodes, elements)."""

    mean: np.ndarray
    sd: np.ndarray
    skew: np.ndarray | None = None

    def columns(self, chosen: slice | np.ndarray) -> "Moments":
        skew = None if self.skew is None else self.skew[:, chosen]
        return Moments(self.mean[:, chosen], self.sd[:, chosen], skew)


@dataclass(frozen=True)
class Request:
    """What to find out at each node."""

    # Short vectors such as coefficients, joined. They get the most careful treatment.
    coefficients: Affine
    fields: list[Affine]
    # A short vector whose whole covariance is wanted.
    joint: Affine
    drawn: list[Block]
    left_out: bool


@dataclass
class Description:
    """The answers to a `Request`."""

    coefficients: Moments
    fields: list[Moments]
    joint_mean: np.ndarray
    joint_covariance: np.ndarray
    # The drawn blocks side by side: their mean at each node, and each draw's offset from it.
    centre: np.ndarray
    noise: np.ndarray
    # Each site's linear predictor without its own observation. The skewness is that which the
    # other sites give it, on the scale of its posterior sd.
    cavities: Moments | None = None
    # The coefficients under the plain Gaussian approximation, where a strategy corrects it.
    uncorrected: Moments | None = None
    counts: dict[str, int] = field(default_factory=dict)


class Solver(Protocol):
    # Rough seconds for one theta, from operation counts, so that it is the same on any machine.
    cost: float
    # Whether the evidence is exact, and whether a batch costs little more than one point.
    exact: bool
    batched: bool

    def evidence(
        self, point: Point, starts: Sequence[State], steps: np.ndarray | None, slack: float
    ) -> Evidence:
        """`steps` asks for slopes. `slack` is an error in log evidence that would do no harm."""
        ...

    def for_draws(self) -> "Solver":
        """The same, with no time spent on the marginals of fields."""
        ...

    def describe(
        self,
        theta: np.ndarray,
        states: Sequence[State],
        node_of_draw: np.ndarray,
        normals: Callable[[int], np.ndarray],
        rng: np.random.Generator,
    ) -> Description:
        """`node_of_draw` is sorted. `normals(k)` gives k well-balanced normals for each draw."""
        ...
