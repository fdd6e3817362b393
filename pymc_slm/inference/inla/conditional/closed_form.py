"""The exact solver for Gaussian data and a short latent vector, such as a regression."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
from scipy import sparse

from pymc_slm.inference.inla.solver import Description, Evidence, Moments, Request, State
from pymc_slm.inference.lgm import Affine, Factor, LatentModel, Point, Stencil, dense
from pymc_slm.numerics.likelihoods.base import LOG_2PI

LARGEST = 100
_NUMBERS_AT_ONCE = 2_000_000


def applies(model: LatentModel) -> bool:
    def has_roots(factor: Factor) -> bool:
        matrices = [matrix for _, matrix in factor.structures]
        small = len(matrices) == 1 and factor.residual.size <= 1500
        is_plain = factor.constraints is None and factor.explicit is None
        return is_plain and (small or all(map(is_diagonal, matrices)))

    pointwise = any(sites.eta.blocks for sites in model.sites)
    is_short = model.size <= LARGEST and not model.ties
    return is_short and not pointwise and all(map(has_roots, model.factors))


class ClosedForm:
    """Least squares, by QR throughout, so that large offsets in the data cost no accuracy.

    Each factor is compressed once to a triangle. After that nothing depends on the number of
    areas, and all values of theta are solved in one batch.
    """

    exact = True
    batched = True

    def __init__(self, model: LatentModel, request: Request) -> None:
        self.model, self.request, self.size = model, request, model.size
        self._parts = [
            (weight, *_compress(factor.residual, matrix, self.size))
            for factor in model.factors
            for weight, matrix in factor.structures
        ]
        self._rows = max(sum(table.shape[1] for *_, table in self._parts), self.size + 1)
        self.cost = 5e-6 + 1e-9 * self._rows * self.size**2 + model.computing_seconds

    def _scales(self, point: Point) -> list[np.ndarray]:
        """For each part, the coefficients of its matrices, as (monomials, batch)."""
        return [
            np.array([point.product(m) for m in monomials]) * np.sqrt(weight(point))
            for weight, monomials, _ in self._parts
        ]

    def _stacked(self, point: Point) -> np.ndarray:
        """M with |M [u, 1]|^2 equal to twice the energy, for each theta."""
        stacked, row = np.zeros((len(point), self._rows, self.size + 1)), 0
        for scales, (*_, table) in zip(self._scales(point), self._parts, strict=True):
            stacked[:, row : row + table.shape[1]] = np.tensordot(scales.T, table, 1)
            row += table.shape[1]
        return stacked

    def _triangles(self, point: Point) -> np.ndarray:
        return np.linalg.qr(self._stacked(point), mode="r")

    def _chunks(self, theta: np.ndarray, rows: int) -> list[np.ndarray]:
        return np.array_split(theta, 1 + len(theta) * rows * (self.size + 1) // _NUMBERS_AT_ONCE)

    def evidence(
        self, point: Point, starts: Sequence[State], steps: np.ndarray | None, slack: float
    ) -> Evidence:
        count = len(point)
        values, slopes = np.empty(count), None if steps is None else np.empty(steps.shape)
        for rows in filter(len, self._chunks(np.arange(count), self._rows)):
            chunk = Point(point.theta[rows], point.rough)
            stacked = self._stacked(chunk)
            triangles = np.linalg.qr(stacked, mode="r")
            diagonal = np.abs(np.diagonal(triangles, axis1=1, axis2=2))
            value = self.size * LOG_2PI / 2 - diagonal[:, -1] ** 2 / 2
            value += self.model.log_constant(chunk) - np.log(diagonal[:, :-1]).sum(axis=1)
            # A column that the earlier ones span has a flat prior and is not identified.
            spanned = diagonal <= 1e-14 * np.abs(triangles).max(axis=1)
            values[rows] = np.where(spanned[:, :-1].any(axis=1), np.nan, value)
            if steps is not None and slopes is not None:
                triangles[~np.isfinite(values[rows])] = np.eye(self.size + 1)
                slopes[rows] = self._slopes(Stencil(chunk, steps[rows]), stacked, triangles)
        return Evidence(values, [None] * count, np.ones(count, bool), slopes)

    def _slopes(self, stencil: Stencil, stacked: np.ndarray, triangles: np.ndarray) -> np.ndarray:
        """The expected slope of the energy is <M V, dM V>, where V V' = E([u, 1] [u, 1]')."""
        triangles[:, -1, -1] = 1
        root = np.linalg.inv(triangles)
        pull = stacked @ root @ root.transpose(0, 2, 1)
        slopes, row = stencil.slopes(self.model.log_constant(stencil.moved)), 0
        for scales, (*_, table) in zip(self._scales(stencil.moved), self._parts, strict=True):
            partials = np.einsum("mij,bij->mb", table, pull[:, row : row + table.shape[1]])
            for partial, scale in zip(partials, scales, strict=True):
                slopes -= partial[:, None] * stencil.slopes(scale)
            row += table.shape[1]
        return slopes

    def for_draws(self) -> Self:
        out = copy(self)
        out.request = replace(self.request, fields=[])
        return out

    def describe(
        self,
        theta: np.ndarray,
        states: Sequence[State],
        node_of_draw: np.ndarray,
        normals: Callable[[int], np.ndarray],
        rng: np.random.Generator,
    ) -> Description:
        request = self.request
        triangles = np.concatenate(
            [self._triangles(Point(chunk))[:, :-1] for chunk in self._chunks(theta, self._rows)]
        )
        roots = np.linalg.inv(triangles[:, :, :-1])
        means = -(roots @ triangles[:, :, -1:])[:, :, 0]

        def mean_and_root(query: Affine, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            point = Point(theta[nodes])
            mean = query.value(point, lambda block: means[nodes, block.span])
            return mean, query.jacobian(point, self.size) @ roots[nodes]

        def moments(query: Affine) -> Moments:
            mean, sd = np.empty((2, len(theta), query.size))
            for nodes in filter(len, self._chunks(np.arange(len(theta)), query.size)):
                mean[nodes], root = mean_and_root(query, nodes)
                sd[nodes] = np.sqrt(np.einsum("gkn,gkn->gk", root, root))
            return Moments(mean, sd)

        noise = normals(self.size)
        edges = np.searchsorted(node_of_draw, np.arange(len(theta) + 1))
        for node in np.flatnonzero(np.diff(edges)):
            own = slice(edges[node], edges[node + 1])
            noise[own] = noise[own] @ roots[node].T
        drawn = [i for block in request.drawn for i in range(block.start, block.span.stop)]
        joint_mean, joint_root = mean_and_root(request.joint, np.arange(len(theta)))
        return Description(
            moments(request.coefficients),
            [moments(query) for query in request.fields],
            joint_mean,
            joint_root @ joint_root.transpose(0, 2, 1),
            means[:, drawn],
            noise[:, drawn],
        )


def is_diagonal(matrix: sparse.csr_array) -> bool:
    return np.count_nonzero(matrix.data) == np.count_nonzero(matrix.diagonal())


def _compress(residual: Affine, structure: sparse.csr_array, size: int) -> tuple[list, np.ndarray]:
    """Monomials, and for each a short matrix T, with |sum(monomial T) [u, 1]|^2 = r' S r."""
    matrices = list(residual.terms.values()) or [np.zeros((residual.size, 1))]
    width = sum(matrix.shape[1] for matrix in matrices)
    if is_diagonal(structure):
        scale, step = np.sqrt(structure.diagonal())[:, None], max(2048, 8 * width)
        # In slabs that fit the cache, which is also faster than one tall factorisation.
        slabs = [
            _triangle(np.hstack([dense(m[i : i + step]) for m in matrices]) * scale[i : i + step])
            for i in range(0, residual.size, step)
        ]
    else:
        slabs = [np.linalg.cholesky(structure.toarray()).T @ np.hstack(list(map(dense, matrices)))]
    triangle = _triangle(np.vstack(slabs))
    monomials = list(dict.fromkeys(monomial for monomial, _ in residual.terms)) or [()]
    table, column = np.zeros((len(monomials), len(triangle), size + 1)), 0
    for (monomial, block), matrix in residual.terms.items():
        span = slice(size, size + 1) if block is None else block.span
        table[monomials.index(monomial), :, span] = triangle[:, column : column + matrix.shape[1]]
        column += matrix.shape[1]
    return monomials, table


def _triangle(matrix: np.ndarray) -> np.ndarray:
    return np.linalg.qr(matrix, mode="r") if len(matrix) > matrix.shape[1] else matrix
