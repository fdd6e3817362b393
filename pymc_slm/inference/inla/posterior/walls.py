"""Coefficients that the data bound on one side only, such as that of a level with no events.

Such a posterior is the prior cut off by a wall, which no three moments describe and Hamiltonian
steps are slow to fill. But it hardly depends on the other coefficients, so a Gibbs step by
quadrature gives its marginal and its draws.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import ndtr, softmax

from pymc_slm.inference.inla.posterior.records import Posterior
from pymc_slm.inference.lgm import Affine, Aggregated, Block, LatentModel, Point
from pymc_slm.results import Marginal

# The sd that a coefficient must give some predictor, and the lopsidedness of its interval in sds.
_WIDE, _LOPSIDED = 1.5, 0.2
# The share of its sd by which the other values may move its mean.
_LEFT_TO_OTHERS = 0.1
# So few of the fit's own draws show a share above this, and then spare those of the judge.
_FEW, _FAR_BEYOND = 8, 0.5
_GIVEN, _POINTS, _MOST_NUMBERS = 64, 240, 2e8
_LEVELS = ndtr(np.linspace(-4, 4, 33))

type Values = dict[Block, np.ndarray]


def mend_walled(
    model: LatentModel,
    posterior: Posterior,
    judged: Callable[[int], Posterior],
    rng: np.random.Generator,
) -> None:
    """Replace their marginals and draws. `judged` gives so many draws from a fixed seed."""
    used = {block for sites in model.sites for block in sites.eta.blocks} - {*model.sums}
    if any(isinstance(sites, Aggregated) for sites in model.sites):
        return
    if model.ties or model.limits or any(block.name not in posterior.draws for block in used):
        return
    values, judged, moved, budget = _values(model, posterior), cache(judged), set(), _MOST_NUMBERS
    for name, j, direction in _candidates(model, posterior):
        line, (table, shape) = _Line(model, direction, posterior.theta), posterior.marginals[name]
        if not line.reach * table.sd[j] > _WIDE or (budget := budget - line.numbers) < 0:
            continue
        now = posterior.draws[name].reshape(len(posterior.theta), -1)[:, j]
        if line.conditionals(posterior, now, table.sd[j], _FEW)[-1] > _FAR_BEYOND:
            continue
        given = (judge := judged(_GIVEN)).draws[name].reshape(_GIVEN, -1)[:, j]
        edges, cdf, own, share = line.conditionals(judge, given, table.sd[j], _GIVEN)
        if not (share < _LEFT_TO_OTHERS and own.sd[0] > table.sd[j] / 2):
            continue
        posterior.marginals[name] = table.replaced([j], own), shape
        # Each draw's wall is where its other values put it, and one shape serves them all.
        offsets = line.predictor(judge.theta, _values(model, judge)) - given
        x = edges + offsets.mean()
        common = np.mean([np.interp(x - o, edges, c) for o, c in zip(offsets, cdf, strict=True)], 0)
        drawn = np.interp((rng.permutation(len(now)) + 0.5) / len(now), common, x)
        steps = drawn - line.predictor(posterior.theta, values)
        for block, move in direction.items():
            values[block] = values[block] + np.outer(steps, move)
            moved.add(block)
    for name, variable in (model.affine | model.derived).items():
        if name in posterior.draws and moved & set(variable.blocks):
            anew = variable.value(Point(posterior.theta), values.__getitem__)
            posterior.draws[name] = anew.reshape(posterior.draws[name].shape)


def _candidates(model: LatentModel, posterior: Posterior) -> Iterator[tuple[str, int, Values]]:
    """A variable's lopsided element, and the move of its blocks that changes no other element.

    Blocks that a later variable maps one to one are only that variable's coordinates.
    """
    owners = {
        block: name
        for name, value in model.affine.items()
        if value.size == sum(block.size for block in value.blocks) and not value.axes
        if name in posterior.draws and name in posterior.marginals
        for block in value.blocks
    }
    for name in dict.fromkeys(owners.values()):
        value, table = model.affine[name], posterior.marginals[name][0]
        priors = [f for f in model.factors if set(f.residual.blocks) & set(value.blocks)]
        is_scaled = any(f.explicit or any(w.axes for w, _ in f.structures) for f in priors)
        if is_scaled or any(f.constraints is not None for f in priors):
            continue  # a field, whose scale is estimated
        low, middle, high = table.quantile([0.025, 0.5, 0.975]).T
        chosen = np.flatnonzero(abs(low + high - 2 * middle) > _LOPSIDED * table.sd).tolist()
        if not (chosen and priors):
            continue
        square = sparse.hstack([sparse.csc_array(value.terms[(), b]) for b in value.blocks], "csc")
        with suppress(RuntimeError):  # if it is singular
            factor, ends = splu(square), np.cumsum([block.size for block in value.blocks])[:-1]
            for j in chosen:
                move = factor.solve(1.0 * (np.arange(value.size) == j))
                own = dict(zip(value.blocks, np.split(move, ends), strict=True))
                sums = model.summed(1, lambda b, own=own: own.get(b, np.zeros(b.size))[None])  # type: ignore[misc]
                yield name, j, own | {block: total[0] for block, total in sums.items()}


def _values(model: LatentModel, posterior: Posterior) -> Values:
    draws, count = posterior.draws, len(posterior.theta)
    found = {b: draws[b.name].reshape(count, -1) for b in model.blocks if b.name in draws}
    return found | model.summed(count, found.__getitem__)


class _Line:
    """The exact posterior along one direction."""

    def __init__(self, model: LatentModel, direction: Values, theta: np.ndarray) -> None:
        self._model, self._direction, self._first = model, direction, Point(theta[:1])
        slopes = [self._slope(sites.eta, self._first)[0] for sites in model.sites]
        self.reach = max(abs(slope).max() for slope in slopes)
        rows = [np.flatnonzero(abs(slope) > 1e-9 * self.reach) for slope in slopes]
        pairs = zip(model.sites, rows, strict=True)
        self._parts = [(sites, own, sites.eta.take(own)) for sites, own in pairs if len(own)]
        self.numbers = _GIVEN * _POINTS * sum(map(len, rows))

    def _slope(self, affine: Affine, point: Point) -> np.ndarray:
        own = Affine(
            [(k, m) for k, m in affine.terms.items() if k[1] in self._direction], affine.shape
        )
        return own.value(point, lambda block: self._direction[block][None])

    def _log_density(self, point: Point, values: Values, steps: np.ndarray) -> np.ndarray:
        def along(affine: Affine, steps: np.ndarray) -> np.ndarray:
            at = affine.value(point, values.__getitem__)
            return at + steps[:, None] * self._slope(affine, point)

        total, three = np.zeros(len(steps)), np.linspace(steps[0], steps[-1], 3)
        for factor in self._model.factors:
            if self._direction.keys() & factor.residual.blocks:
                energies = factor.energy(point, along(factor.residual, three))
                total -= np.polynomial.Polynomial.fit(three, energies, 2)(steps)
        for sites, rows, eta in self._parts:
            total += sites.likelihood(point).subset(rows).log_density(along(eta, steps)).sum(axis=1)
        return np.nan_to_num(total, nan=-np.inf, neginf=-np.inf)

    def conditionals(
        self, judge: Posterior, now: np.ndarray, sd: float, count: int
    ) -> tuple[np.ndarray, np.ndarray, Marginal, float]:
        """Points, CDFs there given some draws, their mixture, and their means' share of its sd."""
        # The points crowd at the wall, which is the interval's end nearer to the median.
        low, middle, high = np.quantile(now, [0.025, 0.5, 0.975])
        wall, far = low if middle - low < high - middle else high, 100 * sd * self.reach
        edges = wall + np.sinh(np.linspace(-1, 1, _POINTS + 1) * np.arcsinh(far)) / self.reach
        x, values = (edges[1:] + edges[:-1]) / 2, _values(self._model, judge)
        logs = [
            self._log_density(
                Point(theta[None]), {b: v[[k]] for b, v in values.items()}, x - now[k]
            )
            for k, theta in enumerate(judge.theta[:count])
        ]
        mass = softmax(logs + np.log(np.diff(edges)), axis=1)
        means, cdf = mass @ x, np.pad(mass.cumsum(axis=1), ((0, 0), (1, 0)))
        mean = means.mean(keepdims=True)
        whole = np.sqrt((mass @ (x - mean) ** 2).mean(keepdims=True))
        knots = np.interp(_LEVELS, cdf.mean(axis=0), edges)
        return edges, cdf, Marginal(mean, whole, knots[None], _LEVELS[None]), means.std() / whole[0]

    def predictor(self, theta: np.ndarray, values: Values) -> np.ndarray:
        """The mean of the predictors that it moves, in the coefficient's unit, at each draw."""
        top, bottom = np.zeros(len(theta)), 0.0
        for *_, eta in self._parts:
            slope = self._slope(eta, self._first)
            top += eta.apply(slope).value(Point(theta), values.__getitem__)[:, 0]
            bottom += (slope**2).sum()
        return top / bottom
