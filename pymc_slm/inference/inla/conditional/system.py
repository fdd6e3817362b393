"""The sparse Gaussian given theta and given a quadratic stand-in for each likelihood term.

The matrix is [[Q, C'], [C, 0]] over the latent values and the multipliers of the constraints.
Its pattern is analysed once. Short blocks such as coefficients form a dense border.
"""

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from pymc_slm import linalg
from pymc_slm.common.memory import require_memory
from pymc_slm.inference.inla.conditional.cells import Cells, stand_in
from pymc_slm.inference.inla.conditional.hubs import without_hubs
from pymc_slm.inference.inla.conditional.rows import Evaluated, Layout, ObservedRows, Pairs
from pymc_slm.inference.inla.conditional.ties import TiedFactor, Ties
from pymc_slm.inference.lgm import (
    Affine,
    Aggregated,
    Block,
    Factor,
    LatentModel,
    Point,
    Scalar,
    concatenate,
)
from pymc_slm.inference.lgm.affine import SMALL_BLOCK
from pymc_slm.inference.lgm.scalars import Monomial, times
from pymc_slm.numerics.likelihoods.base import LOG_2PI

# The inverse on the system's pattern: its inner entries, its border and its corner.
Covariance = tuple[np.ndarray, np.ndarray, np.ndarray]

_SHORTER_ROWS = (
    "That grows with the square of the latent values in one observation. Under aggregate=, use "
    "larger cells, or matern(x, y, max_edge=...) in place of a term with a value for each cell."
)


class System:
    """What stays the same for every theta. Call `analyse` once the last `Pairs` are made."""

    def __init__(self, model: LatentModel) -> None:
        self.sites = [sites for sites in model.sites if sites.eta.blocks]
        regions = {k: s for k, s in enumerate(self.sites) if isinstance(s, Aggregated)}
        maps, departures = [sites.eta for sites in self.sites], {}
        for k, sites in regions.items():
            maps[k], departures[k] = stand_in(sites)
        self.eta = concatenate(maps)
        pinned = [_pin(factor) for factor in model.factors if len(factor.pins)]
        lifted = [without_hubs(factor) for factor in model.factors]
        factors, sums = [f for f, _ in lifted], [each for _, loose in lifted for each in loose]
        pinned += map(_pin, sums)
        factors += departures.values()
        self.model = replace(model, factors=[*factors, *(factor for _, factor in pinned)])
        constraints = concatenate([f.constraints for f in factors if f.constraints])
        self.multipliers = Block("multipliers", 0, constraints.size)
        dense = {block for tie in model.ties for block in (tie.block, *tie.source.blocks)}
        border = [b for b in model.blocks if b in dense or belongs_in_border(b, model)]
        inner = [block for block in model.blocks if block not in border]
        inner += [block for each in (*sums, *departures.values()) for block in each.residual.blocks]
        self.layout = Layout([*inner, self.multipliers, *(block for block, _ in pinned)], border)
        self.constraints = ObservedRows(constraints, self.layout)
        self.predictor = ObservedRows(self.eta, self.layout)
        needed = 60 * self.predictor.pair_count
        require_memory(needed, "the precision of the linear predictor", _SHORTER_ROWS)
        self.pairs, starts = Pairs(self.predictor), np.cumsum([0, *(each.size for each in maps)])
        self.is_region = np.repeat([k in regions for k in range(len(maps))], np.diff(starts)) > 0
        self.cells = [
            Cells(sites, departures[k].residual.blocks[0], starts[k], self.predictor)
            for k, sites in regions.items()
        ]
        self.cell_count = sum(each.rows.size for each in self.cells)
        volume = sum(factor.log_plane for factor in model.factors)
        self.ties = Ties(model.ties, self.layout) if model.ties else None
        tied = sum(tie.block.size for tie in model.ties)
        volume += (self.layout.size - tied - 2 * constraints.size) * LOG_2PI / 2
        self.log_constant = Scalar(lambda point: self.model.log_constant(point) + volume, ())
        self.counts: dict[str, list[None]] = {"factorisations": [], "selected_inverses": []}

    def analyse(self, queries: Iterable[Pairs]) -> None:
        layout, size = self.layout, self.layout.inner
        inner, self._border, self._corner = self._prior_terms()
        first = layout.start[self.multipliers]
        planes = (first + self.constraints.row) * size + self.constraints.pattern.indices
        pairs = [self.pairs, *queries]
        explicit = [
            (f.explicit, layout.span(*f.residual.blocks)) for f in self.model.factors if f.explicit
        ]
        given = [(span.start + own.rows) * size + span.start + own.cols for own, span in explicit]
        wanted = [planes, *given, *(keys for keys, _ in inner.values()), *(p.keys for p in pairs)]
        keys = np.sort(np.concatenate([np.arange(first) * (size + 1), *wanted]))
        keys = keys[np.diff(keys, prepend=-1) > 0]
        for pair in pairs:
            pair.locate(keys)
        self._planes = np.searchsorted(keys, planes)
        # Each such precision, its block's span, and where its entries are.
        self.explicit = [
            (*e, np.searchsorted(keys, k)) for e, k in zip(explicit, given, strict=True)
        ]
        self._inner = {key: (np.searchsorted(keys, k), data) for key, (k, data) in inner.items()}
        # An entry off the diagonal stands for two.
        self._multiplicity = np.where(keys % (size + 1), 2, 1).astype(np.int8)
        self.entries, self.lower = len(keys), np.tril_indices(layout.border)
        last = size + np.arange(layout.border)
        rows = np.concatenate([keys // max(size, 1), np.tile(last, size), last[self.lower[0]]])
        cols = [keys % max(size, 1), np.repeat(np.arange(size), len(last)), last[self.lower[1]]]
        tail = np.arange(first, layout.size)
        self.symbolic = linalg.analyse(
            layout.size, rows, np.concatenate(cols), tail, tail[: self.multipliers.size]
        )
        require_memory(3 * self.symbolic.bytes, "the Cholesky factor and its selected inverse")

    def _prior_terms(self) -> tuple[dict, dict, dict]:
        """Expand each r' S r into constant matrices, keyed by their function of theta."""
        inner: dict = {}
        border: dict = {}
        corner: dict = {}

        def add(table: dict, key: tuple, matrix: np.ndarray) -> None:
            table[key] = table[key] + matrix if key in table else matrix

        for factor in self.model.factors:
            parts = self.layout.split(factor.residual)
            entries = max((_least_entries(own) for own, _ in parts.values()), default=0)
            require_memory(45 * entries, f"the precision that {factor.name!r} gives", _SHORTER_ROWS)
            for weight, structure in factor.structures:
                for right, (right_inner, right_border) in parts.items():
                    on_inner, on_border = structure @ right_inner, structure @ right_border
                    for left, (left_inner, left_border) in parts.items():
                        key = times(left, right, (weight,))
                        add(corner, key, left_border.T @ on_border)
                        if left_inner.nnz:
                            add(inner, key, left_inner.T @ on_inner)
                            if right_border.any():
                                add(border, key, left_inner.T @ on_border)
        for key, matrix in inner.items():
            lower = sparse.tril(matrix, format="coo")
            inner[key] = lower.row.astype(np.int64) * self.layout.inner + lower.col, lower.data
        return inner, border, corner

    def prior(self, point: Point) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Inner entries, border and corner. The last column of the latter two is the gradient."""
        layout = self.layout
        inner, border = np.zeros(self.entries), np.zeros((layout.inner, layout.border + 1))
        corner = np.zeros((layout.border + 1, layout.border + 1))
        for key, (position, data) in self._inner.items():
            inner[position] += point.product(key)[0] * data
        for own, _, position in self.explicit:
            inner[position] += own.entries(point.theta[0])
        for total, terms in ((border, self._border), (corner, self._corner)):
            for key, matrix in terms.items():
                total += point.product(key)[0] * matrix
        if self.multipliers.size:
            planes = self.constraints.at(point)
            inner[self._planes] = planes.inner.data
            border[layout.span(self.multipliers)] = np.column_stack([planes.border, planes.offset])
        return inner, border, corner[:-1]

    def traces(self, covariance: Covariance) -> Iterator[tuple[Monomial, float]]:
        """tr(K^-1 M), for each matrix M that a function of theta multiplies in `prior`."""
        inner, border, corner = covariance
        inner = inner * self._multiplicity
        for key, (position, data) in self._inner.items():
            yield key, inner[position] @ data
        for key, matrix in self._border.items():
            yield key, 2 * np.einsum("ij,ij", border, matrix[:, :-1])
        for key, matrix in self._corner.items():
            yield key, np.einsum("ij,ij", corner, matrix[:-1, :-1])
        for key, planes in self.constraints.varying:
            crossed = np.einsum("ij,ij", border[self.layout.span(self.multipliers)], planes.border)
            yield key, inner[self._planes] @ planes.inner.data + 2 * crossed


class Problem:
    """The system at one theta."""

    def __init__(self, system: System, point: Point) -> None:
        self.system, self.point = system, point
        self.prior = system.prior(point)
        self.predictor = system.predictor.at(point)
        self.products = system.pairs.products(self.predictor)
        self._tying = system.ties.rows(point.theta[0]) if system.ties else np.zeros(0)
        self.cells = [each.rows.at(point) for each in system.cells]

    def with_predictor(self, rows: Evaluated) -> Self:
        """On the same pattern."""
        out = copy(self)
        out.predictor, out.products = rows, self.system.pairs.products(rows)
        return out

    def energy(self, u: np.ndarray) -> float:
        """From the residuals themselves: the expanded form would cancel catastrophically."""
        point, span = self.point, self.system.layout.span
        return sum(
            float(f.energy(point, f.residual.value(point, lambda b: u[None, span(b)]))[0])
            for f in self.system.model.factors
        )

    def gaussian(self, sites: np.ndarray) -> "Gaussian":
        """The prior times exp(linear * eta - precision * eta**2 / 2), given (precision, linear)."""
        system, predictor = self.system, self.predictor
        inner, border, corner = self.prior
        right = -np.concatenate([border[:, -1], corner[:, -1]])
        border, corner = border[:, :-1], corner[:, :-1]
        if system.sites:
            precision, linear = sites
            weights = precision[system.pairs.row] * self.products
            inner = inner + np.bincount(system.pairs.position, weights, len(inner))
            if predictor.has_border:
                weighted = precision[:, None] * predictor.border
                border = border + self.predictor.transposed @ weighted
                corner = corner + predictor.border.T @ weighted
            right += predictor.pull(linear - precision * predictor.offset)
        system.counts["factorisations"].append(None)
        if system.ties:
            matrix = inner, border, corner
            tied = TiedFactor(system.ties, self._tying, system.symbolic, matrix, right)
            return Gaussian(self, tied, tied.mean)
        factor = system.symbolic.factor(
            np.concatenate([inner, border.ravel(), corner[system.lower]])
        )
        return Gaussian(self, factor, factor.solve(right))


class Gaussian:
    """A factorised system, with its mean."""

    def __init__(
        self, problem: Problem, factor: linalg.CholeskyFactor | TiedFactor, mean: np.ndarray
    ) -> None:
        self.problem, self.factor, self.mean = problem, factor, mean
        self.eta = problem.predictor.value(self.mean)

    def log_evidence(self, u: np.ndarray | None = None) -> float:
        """The Laplace formula at u (by default the mean), without the pointwise likelihood."""
        problem, system = self.problem, self.problem.system
        constant = system.log_constant(problem.point)[0]
        return constant - problem.energy(self.mean if u is None else u) - self.factor.logdet / 2

    @cached_property
    def covariance(self) -> Covariance:
        system = self.problem.system
        system.counts["selected_inverses"].append(None)
        size, width = system.layout.inner, system.layout.border
        ends = [system.entries, system.entries + size * width]
        inner, border, lower = np.split(self.factor.selected_inverse(), ends)
        corner = np.zeros((width, width))
        corner[system.lower] = corner.T[system.lower] = lower
        return inner, border.reshape(size, width), corner

    def variances(self, rows: Evaluated, pairs: Pairs) -> np.ndarray:
        inner, border, corner = self.covariance
        terms = pairs.products(rows) * inner[pairs.position] * pairs.multiplicity
        total = np.bincount(pairs.row, terms, pairs.rows).astype(float)
        if rows.has_border:
            crossed = 2 * (rows.inner @ border) + rows.border @ corner
            total += np.einsum("ij,ij->i", crossed, rows.border)
        return np.maximum(total, 0)

    def eta_covariance(self, rows: Evaluated) -> np.ndarray:
        """Of each linear predictor with the same row of another map on its pattern."""
        inner, border, corner = self.covariance
        own, pairs = self.problem.predictor, self.problem.system.pairs
        ours, theirs = own.inner.data, rows.inner.data
        products = ours[pairs.left] * theirs[pairs.right] + theirs[pairs.left] * ours[pairs.right]
        terms = products * inner[pairs.position] * pairs.multiplicity / 2
        total = np.bincount(pairs.row, terms, pairs.rows).astype(float)
        total += np.einsum("ij,ij->i", own.inner @ border + own.border @ corner, rows.border)
        return total + np.einsum("ij,ij->i", rows.inner @ border, own.border)

    @cached_property
    def eta_variance(self) -> np.ndarray:
        # A row with no latent part has no variance; the floor keeps its arithmetic finite.
        variances = self.variances(self.problem.predictor, self.problem.system.pairs)
        return np.maximum(variances, 1e-14 * variances.max())


def belongs_in_border(block: Block, model: LatentModel) -> bool:
    if any(
        f.name == block.name and (f.constraints is not None or f.explicit) for f in model.factors
    ):
        return False
    if block.size <= SMALL_BLOCK:
        return True
    maps = [*(f.residual for f in model.factors), *(sites.eta for sites in model.sites)]
    matrices = [m for affine in maps for (_, own), m in affine.terms.items() if own is block]
    return any(m.shape[0] > block.size and m.nnz > 0.2 * m.shape[0] * block.size for m in matrices)


def _pin(factor: Factor) -> tuple[Block, Factor]:
    """Free unknowns a ~ Normal(-r[pins], 1 / k), which make a singular precision definite.

    They are eliminated after the constraints and integrate out exactly.
    """
    count, (weight, matrix) = len(factor.pins), factor.structures[0]
    diagonal = matrix.diagonal()[factor.pins]
    diagonal = np.where(diagonal > 0, diagonal, 1.0)
    block = Block(f"{factor.name} pins", 0, count)
    constant = np.log(diagonal).sum() - count * LOG_2PI
    return block, Factor(
        block.name,
        factor.residual.take(factor.pins) + Affine.identity(block, (count,)),
        [(weight, sparse.diags_array(diagonal, format="csr"))],
        Scalar(lambda point: (count * np.log(weight(point)) + constant) / 2, weight.axes),
    )


def _least_entries(rows: sparse.csr_array) -> int:
    """In rows' rows: each column meets at least those of the longest row that holds it."""
    lengths, longest = np.diff(rows.indptr).astype(np.int64), np.zeros(rows.shape[1], np.int64)
    np.maximum.at(longest, rows.indices, lengths.repeat(lengths))
    return int(longest.sum())
