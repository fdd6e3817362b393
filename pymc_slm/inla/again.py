"""Fresh joint draws of every latent value, at hyperparameters that a fit has already found."""

from collections.abc import Iterator

import numpy as np

from pymc_slm.inla.posterior import Options, Run
from pymc_slm.inla.rule import Rule
from pymc_slm.inla.target import Target
from pymc_slm.lgm import LatentModel


class _Unabridged(Run):
    def storable(self, size: int) -> bool:
        return True


class _AtOnePoint(Rule):
    def sample(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return self.scatter(count, rng)


def draws_at(
    model: LatentModel, theta: np.ndarray, options: Options, rng: np.random.Generator
) -> Iterator[dict[str, np.ndarray]]:
    """For each row of theta in turn, `options.draws` draws of every variable given it."""
    run = _Unabridged(model, options)
    target = Target(model, run.solver, {})
    with np.errstate(all="ignore"):
        index = target.evaluate(target.space.unbounded(theta))
    for position in index:
        with np.errstate(all="ignore"):
            found = run.described(_AtOnePoint(target, np.array([position]), np.zeros(1)), [], rng)
        yield found.draws
