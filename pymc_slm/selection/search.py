"""Ways through the space of models when not all can be scored."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_slm.selection.candidates import Candidates

type Score = Callable[[np.ndarray], np.ndarray]


class Scored(NamedTuple):
    models: np.ndarray
    scores: np.ndarray
    probability: np.ndarray
    error: np.ndarray = np.zeros(())  # of each term's inclusion probability, from Monte Carlo


class _Memory:
    """Numbers the models in the order that they are first met, and scores each once."""

    def __init__(self, score: Score) -> None:
        self._score = score
        self._numbers: dict[bytes, int] = {}
        self._scores: list[float] = []

    def __len__(self) -> int:
        return len(self._scores)

    def look_up(self, models: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        keys = [model.tobytes() for model in models]
        if new := {key: row for row, key in enumerate(keys) if key not in self._numbers}:
            self._numbers |= {key: len(self) + i for i, key in enumerate(new)}
            self._scores += self._score(models[list(new.values())]).tolist()
        numbers = [self._numbers[key] for key in keys]
        return np.array(numbers, dtype=int), np.array([self._scores[n] for n in numbers])

    def contents(self) -> tuple[np.ndarray, np.ndarray]:
        models = np.frombuffer(b"".join(self._numbers), dtype=bool).reshape(len(self), -1)
        return models, np.array(self._scores)


def sample_models(
    candidates: Candidates, evidence: Score, chains: int, steps: int, rng: np.random.Generator
) -> Scored:
    """Metropolis chains that add, drop or swap terms.

    The first half of the run finds models, among which probabilities are in their exact ratios.
    The second half measures the share of that set, and of each model outside it, by visits.
    """
    memory, count, every = _Memory(evidence), candidates.size, np.arange(chains)
    state = candidates.at_random(chains, max(count // 2, 1), rng)
    number, value = memory.look_up(state)
    value += candidates.log_prior(state)
    visits, known = np.empty((steps, chains), dtype=int), 0
    for step in range(steps):
        proposal = _propose(state, rng)
        prior = candidates.log_prior(proposal)
        open_ = every[np.isfinite(prior)]
        numbers, scores = memory.look_up(proposal[open_])
        scores += prior[open_]
        take = np.log(rng.random(len(open_))) < scores - value[open_]
        moved = open_[take]
        state[moved], number[moved], value[moved] = proposal[moved], numbers[take], scores[take]
        visits[step] = number
        known = len(memory) if step < steps // 2 else known

    models, scores = memory.contents()
    exact = softmax(scores[:known] + candidates.log_prior(models[:known]))
    visits = visits[steps // 2 :]
    probability = np.bincount(visits.ravel(), minlength=len(models)) / visits.size
    probability[:known] = exact * probability[:known].sum()
    typical = exact @ models[:known]
    by_chain = [np.where(own[:, None] < known, typical, models[own]).mean(0) for own in visits.T]
    return Scored(models, scores, probability, np.std(by_chain, axis=0, ddof=1) / np.sqrt(chains))


def _propose(state: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A symmetric move: flip one term, swap one that is in for one that is out, or flip several."""
    proposal, (chains, count) = state.copy(), state.shape
    move, order = rng.random(chains), rng.random(state.shape)
    swaps = np.flatnonzero((move < 0.35) & state.any(axis=1) & ~state.all(axis=1))
    proposal[swaps, (order + state).argmax(axis=1)[swaps]] = False
    proposal[swaps, (order + ~state).argmax(axis=1)[swaps]] = True
    # Terms that help only together, and sizes beyond a gap in the prior, need longer jumps.
    flips = np.where(move < 0.35, 0, np.where(move < 0.9, 1, 1 + rng.geometric(0.6, chains)))
    return proposal ^ (order.argsort(axis=1).argsort(axis=1) < np.minimum(flips, count)[:, None])


def stepwise(candidates: Candidates, criterion: Score) -> Scored:
    """From the full model, drop or add the term that lowers the criterion most, while one does."""
    memory, flips = _Memory(criterion), np.eye(candidates.size, dtype=bool)
    model = np.ones(candidates.size, dtype=bool)
    while True:
        near = np.vstack([model, model ^ flips])
        near = near[np.isfinite(candidates.log_prior(near))]
        numbers, scores = memory.look_up(near)
        if scores.argmin() == 0:
            return Scored(*memory.contents(), 1.0 * (np.arange(len(memory)) == numbers[0]))
        model = near[scores.argmin()]
