"""The closed form for a regression with one long block of flat effects, such as a panel's.

If the residual is r + D a, with a flat and D fixed, least squares takes D out of r once and for
all. What is left is a short regression, and a is its fit to r plus independent noise.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from math import comb
from typing import Self

import numpy as np
from scipy import sparse

from pymc_slm.inference.inla.conditional import closed_form
from pymc_slm.inference.inla.integration.rule import Rule
from pymc_slm.inference.inla.solver import Description, Moments, Request
from pymc_slm.inference.lgm import Affine, Block, Factor, LatentModel, Point, Scalar, dense
from pymc_slm.linalg import NotPositiveDefinite
from pymc_slm.linalg.gram import Inverse
from pymc_slm.numerics.likelihoods.base import LOG_2PI

# Beyond these many effects, with these many rows to spare, three moments describe each one.
_MANY, _SPARE_ROWS = 500, 200
# Enough to match the moments of four hyperparameters up to the fifth.
_NODES = 130
_NUMBERS_AT_ONCE = 200_000
# Rows with more flat effects than this are not those of a few factors.
_MOST_FACTORS = 8


class Absorbed(closed_form.ClosedForm):
    @classmethod
    def of(cls, model: LatentModel, request: Request) -> Self | None:
        """None unless the model has that form, and no queried value holds many of the effects."""
        if model.sites or not model.blocks:
            return None
        block = max(model.blocks, key=lambda block: block.size)
        owners = [factor for factor in model.factors if block in factor.residual.blocks]
        if len(owners) != 1 or len(owners[0].structures) != 1 or block in request.joint.blocks:
            return None
        others = [each for each in model.blocks if each is not block]
        short = closed_form.applies(replace(model, blocks=others))
        is_diagonal = closed_form.is_diagonal(owners[0].structures[0][1])
        maps = [owners[0].residual, request.coefficients, *request.fields]
        is_fixed = not any(key for each in maps for key, own in each.terms if own is block)
        if not (short and is_diagonal and is_fixed) or owners[0].residual.size <= block.size:
            return None
        own, *queried = (np.diff(_loading(each, block).indptr).max(initial=0) for each in maps)
        if max(queried) > (own if own <= _MOST_FACTORS else 1):
            return None
        try:
            return cls(model, request, block, owners[0])
        except NotPositiveDefinite:
            return None

    def __init__(self, model: LatentModel, request: Request, block: Block, factor: Factor) -> None:
        self._block, self._asked = block, request
        self.is_brief = block.size > _MANY and factor.residual.size - block.size > _SPARE_ROWS
        ((self._weight, structure),) = factor.structures
        D = _loading(factor.residual, block)
        weighted = sparse.csr_array(D.T @ structure)
        queries = [request.coefficients, *request.fields]
        loadings = [_loading(query, block) for query in queries]
        self._inverse = Inverse(weighted @ D, loadings, block in request.drawn)
        self._variances = dict(zip(queries, self._inverse.variances, strict=True))

        self._moved, start = {}, 0
        for own in (own for own in model.blocks if own is not block):
            self._moved[own] = Block(own.name, start, own.size)
            start += own.size
        rest = self._without(factor.residual).terms.items()
        fits = [(key, -self._inverse.solve(dense(weighted @ matrix))) for key, matrix in rest]
        self._fit = Affine(fits, (block.size,))

        def log_volume(point: Point) -> np.ndarray:
            return (block.size * (LOG_2PI - np.log(self._weight(point))) - self._inverse.logdet) / 2

        reduced = replace(
            model,
            blocks=list(self._moved.values()),
            factors=[replace(f, residual=self._at_fit(f.residual)) for f in model.factors],
            potentials=[*model.potentials, Scalar(log_volume, self._weight.axes)],
        )
        short = replace(
            request,
            coefficients=self._at_fit(request.coefficients),
            fields=[] if self.is_brief else [self._at_fit(query) for query in request.fields],
            joint=self._without(request.joint),
            drawn=reduced.blocks,
        )
        super().__init__(reduced, short)

    def _without(self, value: Affine) -> Affine:
        """Its terms in the other blocks, at their new places."""
        terms = value.terms.items()
        moved = (
            ((key, own and self._moved[own]), m)
            for (key, own), m in terms
            if own is not self._block
        )
        return Affine(moved, (value.size,))

    def _at_fit(self, value: Affine) -> Affine:
        if self._block not in value.blocks:
            return self._without(value)
        return self._without(value) + self._fit.apply(_loading(value, self._block))

    def _widened(self, moments: Moments, query: Affine, theta: np.ndarray) -> Moments:
        own = self._variances[query] / self._weight(Point(theta))[:, None]
        return Moments(moments.mean, np.sqrt(moments.sd**2 + own))

    def overall(self, rule: Rule) -> list[Moments]:
        """Each field's mean, sd and skewness over the whole rule, as one row.

        So many rows leave theta nearly Gaussian, and the effects more nearly so.
        """
        count = min(comb(len(rule.space) + 5, 5) + 4, _NODES)
        (positions, weights), whole, found = rule.thinned(count), copy(self), []
        theta, none = rule.theta[positions], np.zeros(0, int)
        scale = 1 / self._weight(Point(theta))[:, None]

        def moments(at_fit: Affine, variances: np.ndarray) -> np.ndarray:
            whole.request = replace(self.request, fields=[at_fit])
            (own,) = closed_form.ClosedForm.describe(
                whole, theta, [], none, lambda k: np.zeros((0, k)), np.random.default_rng(0)
            ).fields
            mean = weights @ own.mean
            gap, within = own.mean - mean, own.sd**2 + scale * variances
            sd = np.sqrt(weights @ (gap * gap + within))
            third = weights @ (gap * (gap * gap + 3 * within))
            return np.array([mean, sd, third / np.where(sd, sd * sd * sd, 1)])

        for query in self._asked.fields:
            at_fit, pieces = self._at_fit(query), 1 + query.size * len(theta) // _NUMBERS_AT_ONCE
            parts = np.array_split(np.arange(query.size), pieces)
            table = np.hstack([moments(at_fit.take(k), self._variances[query][k]) for k in parts])
            found.append(Moments(*table[:, None]))
        return found

    def for_draws(self) -> Self:
        out = super().for_draws()
        out._asked = replace(self._asked, fields=[])
        return out

    def describe(
        self,
        theta: np.ndarray,
        states: Sequence[np.ndarray | None],
        node_of_draw: np.ndarray,
        normals: Callable[[int], np.ndarray],
        rng: np.random.Generator,
    ) -> Description:
        found = super().describe(theta, states, node_of_draw, normals, rng)
        point, asked = Point(theta), self._asked
        found.coefficients = self._widened(found.coefficients, asked.coefficients, theta)
        pairs = zip(found.fields, asked.fields, strict=not self.is_brief)
        found.fields = [self._widened(*pair, theta) for pair in pairs]
        centres, noises = [found.centre[:, :0]], [found.noise[:, :0]]
        for block in asked.drawn:
            if block is not self._block:
                centres.append(found.centre[:, self._moved[block].span])
                noises.append(found.noise[:, self._moved[block].span])
                continue
            centres.append(self._fit.value(point, lambda own: found.centre[:, own.span]))
            noise = self._inverse.factor.draw(
                rng.standard_normal((block.size, len(node_of_draw)))
            ).T
            noise /= np.sqrt(self._weight(point)[node_of_draw, None])
            slopes = Affine(((k, m) for k, m in self._fit.terms.items() if k[1]), (block.size,))
            noises.append(
                noise
                + slopes.value(Point(theta[node_of_draw]), lambda own: found.noise[:, own.span])
            )
        return replace(found, centre=np.hstack(centres), noise=np.hstack(noises))


def _loading(value: Affine, block: Block) -> sparse.csr_array:
    """The matrix of a block, where it does not depend on theta."""
    matrix = value.terms.get(((), block))
    return sparse.csr_array((value.size, block.size) if matrix is None else matrix)
