"""NUTS with a Metropolis jump between the two modes in which rho and lam trade places.

A trajectory seldom crosses the valley between them, so chains alone cannot weigh the modes. A pilot
run in each gives a linear map from one to the other. The map only proposes, and PyMC's own
density accepts or refuses, so the sampler stays exact and owes nothing to INLA.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from scipy.special import expit

from pymc_slm.model.distributions.support import default_limits

type Point = dict[str, np.ndarray]

_PILOT_TUNING, _PILOT_DRAWS = 300, 400
# Longer variables are fields, which are much alike in both modes, and stay where they are.
_LONGEST_MAPPED = 30
# A side needs so many draws for each mapped value. With fewer, NUTS has left it by itself.
_DRAWS_A_VALUE = 4


class Side(NamedTuple):
    """The mean of a mode's draws, and a square root of their covariance."""

    mean: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, draws: np.ndarray, order: list[int]) -> "Side":
        """The root is triangular in this order of the values."""
        root = np.linalg.cholesky(np.cov(draws[:, order].T))
        return cls(draws.mean(axis=0), root[np.argsort(order)])


def _nearer(x: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The mode of each point, by its first two values. `centres` are shares of their ranges."""
    return ((expit(x[..., None, :2]) - centres) ** 2).sum(axis=-1).argmin(axis=-1)


class Jump(BlockedStep):
    """Maps a point to the same place in the other mode. The rivals are the first two `vars`."""

    name = "jump"
    stats_dtypes_shapes: dict[str, Any] = {"jumped": (bool, [])}

    def __init__(
        self,
        vars: list[Any],
        logp: Callable[[Point], float],
        centres: np.ndarray,
        sides: Sequence[Side],
        **_: Any,
    ) -> None:
        self.vars, self._logp, self._centres, self._sides = vars, logp, centres, sides
        self.rng = np.random.default_rng(0)  # PyMC gives each chain its own

    def step(self, point: Point) -> tuple[Point, list[dict[str, bool]]]:
        values = [point[each.name] for each in self.vars]
        x = np.concatenate(values, axis=None)
        own = int(_nearer(x, self._centres))
        here, there = self._sides[own], self._sides[1 - own]
        to = there.mean + there.root @ np.linalg.solve(here.root, x - here.mean)
        pieces = np.split(to, np.cumsum([value.size for value in values])[:-1])
        moved = point | {
            each.name: piece.reshape(value.shape)
            for each, piece, value in zip(self.vars, pieces, values, strict=True)
        }
        # Only from the other side would the same rule lead back.
        crosses = _nearer(to, self._centres) != own
        volume = np.linalg.slogdet(there.root)[1] - np.linalg.slogdet(here.root)[1]
        jumped = bool(
            crosses and self._logp(moved) - self._logp(point) + volume > -self.rng.exponential()
        )
        return moved if jumped else point, [{"jumped": jumped}]


def jumping_steps(
    model: pm.Model,
    starts: Sequence[dict[str, float]],
    settings: dict[str, Any],
    seed: int,
    cores: int | None,
) -> list[BlockedStep]:
    """NUTS with these `settings`, and the jump. There is a start in each mode, by variable."""
    rivals = [model.rvs_to_values[model[name]] for name in starts[0]]
    nuts = pm.NUTS(model=model, **settings)
    pilot = pm.sample(
        _PILOT_DRAWS,
        tune=_PILOT_TUNING,
        step=nuts,
        chains=len(starts),
        cores=cores,
        initvals=list(starts),
        model=model,
        random_seed=seed,
        quiet=True,
        compute_convergence_checks=False,
        idata_kwargs={"include_transformed": True},
    )["posterior"]
    count = _PILOT_DRAWS * len(starts)
    draws = {v: pilot[v.name].values.reshape(count, -1) for v in model.value_vars}
    mapped = rivals + [
        v for v, own in draws.items() if v not in rivals and own.shape[1] <= _LONGEST_MAPPED
    ]
    x = np.hstack([draws[v] for v in mapped])
    lower, upper = np.transpose([default_limits(model[name]) for name in starts[0]])
    centres = (np.array([list(start.values()) for start in starts]) - lower) / (upper - lower)
    first, order = _nearer(x, centres) == 0, list(range(x.shape[1]))
    if min(first.sum(), (~first).sum()) < _DRAWS_A_VALUE * len(order):
        return [nuts]
    # In the other mode each rival plays the other's part.
    sides = Side.of(x[first], order), Side.of(x[~first], [1, 0, *order[2:]])
    return [nuts, Jump(mapped, model.compile_logp(), centres, sides, model=model)]
