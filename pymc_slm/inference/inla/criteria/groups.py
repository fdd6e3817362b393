"""Each observation's density given all but a group of them, from the full posterior.

This is the leave-group-out of Liu and Rue (2022). Given theta, the group's terms are divided out of
the Gaussian approximation. Dividing by the group's own density then takes it out of theta's too.
A group that moves theta beyond the nodes' reach is left out in earnest, by a fit without it.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import log_softmax, logsumexp, ndtr

from pymc_slm.common.memory import require_memory
from pymc_slm.inference.inla.conditional.linearisation import propagate_any
from pymc_slm.inference.inla.conditional.rows import ObservedRows, Pairs
from pymc_slm.inference.inla.conditional.sites import Terms, cavities
from pymc_slm.inference.inla.conditional.system import Problem, System
from pymc_slm.inference.inla.criteria.refit import refit
from pymc_slm.inference.inla.posterior.records import Options
from pymc_slm.inference.lgm import Affine, Followed, GaussianResponse, LatentModel, Point, Sites
from pymc_slm.numerics.likelihoods.base import LOG_2PI

_NUMBERS_AT_ONCE = 2_000_000
# A number gathered for a pair costs about this many operations of a solve; and a cap on them.
_SLOWER_BY_PAIR, _MOST_IN_GAPS = 5, 100_000_000
_TIE = 1e-8  # correlations that differ by less are one level
# What is left of a precision is found by subtraction, and below this share it is only rounding.
_LEAST_LEFT = 1e-10
# Weights that leave less than this share of the nodes in effect have moved theta by over an sd.
FEWEST_FELT = 0.3


class Groups(NamedTuple):
    """Sets of observations, and for each observation the one that is left out with it."""

    members: sparse.csr_array  # (groups, observations), with sorted indices
    own: np.ndarray

    def among(self, chosen: np.ndarray) -> "Groups":
        """Those of the marked observations, with only such members."""
        used, own = np.unique(self.own[chosen], return_inverse=True)
        return Groups(self.members[used][:, np.flatnonzero(chosen)].sorted_indices(), own)


class GroupsLeftOut(NamedTuple):
    log_density: np.ndarray
    pit: np.ndarray
    size: np.ndarray  # of the group


class Undetermined(ValueError):
    """Without some group, nothing in the model determines its predictions."""


class Target(NamedTuple):
    """The variable that is predicted: its scores, or its place among the system's predictors."""

    observed: Sites | GaussianResponse
    rows: Affine
    span: slice
    is_other: bool = False  # whether `rows` are some other map than those predictors

    def seeing(self, rows: Affine) -> "Target":
        return self._replace(rows=rows, is_other=True)

    @classmethod
    def of(cls, system: System, name: str) -> "Target":
        for response in (each for each in system.model.responses if each.name == name):
            scores = response.score_map().take(response.exact)
            return cls(response, scores, slice(0, scores.size))
        start = 0
        for sites in system.sites:
            span = slice(start, start := start + sites.eta.size)
            if sites.name == name:
                return cls(sites, system.eta.take(np.arange(span.start, span.stop)), span)
        raise ValueError(f"No latent value moves {name!r}. Use fit(criteria=True).")


class Node:
    """The posterior at one theta, as a mean and a symmetric matrix over the observations.

    For pointwise terms they are the moments of eta. For a Gaussian response y they are
    P (y - E[y]) and P, its precision once the latent vector is integrated out.
    """

    def __init__(
        self, system: System, target: Target, point: Point, start: np.ndarray | None
    ) -> None:
        problem, self.direct, self.state = Problem(system, point), None, None
        if system.sites:
            self.terms = Terms(problem)
            found = propagate_any(problem, self.terms, start)
            if not found.converged:
                raise ValueError(
                    "Expectation propagation did not converge. Refit without each group."
                )
            self.gaussian, self.sites, self.state = found.gaussian, found.sites, found.next_sites
            self._rows = found.gaussian.problem.predictor
        else:
            self.gaussian, self.sites = problem.gaussian(np.zeros((2, 0))), np.zeros((2, 0))
        if isinstance(response := target.observed, GaussianResponse):
            terms = response.precision_among(response.exact)
            self.direct = sparse.csr_array(sum(point.product(key)[0] * m for key, m in terms))
        self.span = target.span
        if self.direct is not None or target.is_other:
            self._rows = ObservedRows(target.rows, system.layout).at(point)
            self.span = slice(0, target.rows.size)
        self.mean = self._rows.value(self.gaussian.mean)[self.span]

    def rows(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The matrix, a few rows at a time."""
        n = len(self.mean)
        step = max(1, _NUMBERS_AT_ONCE // max(n, len(self.gaussian.mean)))
        for some in (slice(start, min(start + step, n)) for start in range(0, n, step)):
            columns = self._rows.columns(
                slice(self.span.start + some.start, self.span.start + some.stop)
            )
            block = self._rows.times(self.gaussian.factor.solve(columns))[self.span].T
            yield some, block if self.direct is None else self.direct[some].toarray() - block

    def nearest(self, size: int) -> Groups:
        """Each observation with those most correlated with it: `size` in all, and any that tie."""
        sd = np.sqrt(np.concatenate([np.diagonal(block[:, some]) for some, block in self.rows()]))
        chosen, last = [], min(size, len(sd))
        for some, block in self.rows():
            strength = abs(block) / np.maximum(np.outer(sd[some], sd), np.finfo(float).tiny)
            limit = np.partition(strength, -last, axis=1)[:, [-last]]
            inside = (strength >= limit - _TIE) & (strength > _TIE)
            np.fill_diagonal(inside[:, some], True)
            chosen.append(sparse.csr_array(inside, dtype=float))
        members = sparse.vstack(chosen, format="csr")
        keys = [row.tobytes() for row in np.split(members.indices, members.indptr[1:-1])]
        _, first, own = np.unique(np.array(keys, dtype=object), True, True)
        return Groups(members[first], own)


class Blocks:
    """The entries of a node's matrix within each group, for all groups of one size at once."""

    def __init__(self, groups: Groups, system: System, observed: Affine) -> None:
        members, self._own = groups.members, groups.own
        self.sizes = np.diff(members.indptr).astype(np.int64)
        require_memory(64 * (self.sizes**2).sum(), "the groups' covariances", "Use smaller groups.")
        self._members, self._pattern = members, sparse.csr_array(members.T @ members)
        self._gaps = _gaps(system, observed, self._pattern)

    def _matrix(self, node: Node) -> sparse.csr_array:
        if self._gaps is None:
            parts = [self._pattern[some].astype(bool).multiply(own) for some, own in node.rows()]
            return sparse.vstack(parts, format="csr")
        (rows, pairs, left, right), n = self._gaps, len(node.mean)
        found = node.gaussian.variances(rows.at(node.gaussian.problem.point), pairs)
        below = sparse.coo_array(
            ((found[left] + found[right] - found[n:]) / 2, (left, right)), (n, n)
        )
        matrix = sparse.csr_array(below + below.T + sparse.diags_array(found[:n]))
        return matrix if node.direct is None else node.direct - matrix

    def each(self, node: Node) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """(groups, size) observations, which of them are the groups' own, and their matrices."""
        matrix, members = self._matrix(node), self._members
        for size in np.unique(self.sizes):
            groups = np.flatnonzero(self.sizes == size)
            rows = members.indices[members.indptr[groups, None] + np.arange(size)]
            left, right = np.broadcast_arrays(rows[:, :, None], rows[:, None, :])
            entries = matrix[left.ravel(), right.ravel()].reshape(left.shape)
            yield rows, self._own[rows] == groups[:, None], entries


def _gaps(
    system: System, observed: Affine, pattern: sparse.csr_array
) -> tuple[ObservedRows, Pairs, np.ndarray, np.ndarray] | None:
    """The observations, and the differences within groups, whose variances give the covariances.

    One selected inverse holds those, once the system's pattern has them. That is linear in the rows
    where a solve for each row is not, but large or scattered groups fill the factor: then None.
    """
    n, layout = observed.size, system.layout
    solves = n * (n + 4 * system.symbolic.nnz)
    width = ObservedRows(observed, layout).pair_count / n * 4 + layout.border
    most = _MOST_IN_GAPS if pattern.nnz > 2 * n else np.inf  # pairs cost no more than a fit does
    if system.cells or pattern.nnz * width > min(solves / _SLOWER_BY_PAIR, most):
        return None
    left, right = sparse.tril(pattern, -1, format="coo").coords
    unit = sparse.eye_array(n, format="csr")
    rows = ObservedRows(observed.apply(sparse.vstack([unit, unit[left] - unit[right]])), layout)
    with suppress(MemoryError):
        system.analyse([pairs := Pairs(rows)])
        if system.symbolic.flops < solves:
            return rows, pairs, left, right
    system.analyse([])
    return None


def nearest_groups(model: LatentModel, name: str, theta: np.ndarray, size: int) -> Groups:
    """Of this size, by the correlations at one theta."""
    (system := System(model)).analyse([])
    target = Target.of(system, name)
    if isinstance(target.observed, Followed):  # whose groups must not depend on when they left
        target = target.seeing(target.observed.at_entry)
    return Node(system, target, Point(theta[None]), None).nearest(size)


def leave_groups_out(
    model: LatentModel, name: str, theta: np.ndarray, weights: np.ndarray, groups: Groups
) -> GroupsLeftOut:
    """For one observed variable, on which no other's density depends, and weighted thetas."""
    system, batch = System(model), Point(theta)
    system.analyse([])
    observed = (target := Target.of(system, name)).observed
    blocks, found, sites = Blocks(groups, system, target.rows), [], None
    for index in range(len(theta)):
        node = Node(system, target, batch.row(index), sites)
        found.append((_of_sites if node.direct is None else _of_gaussian)(node, blocks))
        sites = node.state
    log_density, cdf, log_group = np.swapaxes(found, 0, 1)
    log_weights = log_softmax(np.log(weights)[:, None] - log_group, axis=0)
    log_density, shares = logsumexp(log_weights + log_density, axis=0), np.exp(log_weights)
    pit, felt = (shares * cdf).sum(axis=0), 1 / (1 / weights @ shares**2)
    for group in np.unique(groups.own[felt < FEWEST_FELT]):
        rows = groups.members[[group]].indices
        without, own = refit(model, observed, rows, Options()), groups.own[rows] == group
        log_density[rows[own]], pit[rows[own]] = without.log_density[own], without.pit[own]
    return GroupsLeftOut(log_density, pit, blocks.sizes[groups.own])


def inverse_of_left(left: np.ndarray) -> np.ndarray:
    """Of matrices that would be the identity if leaving out a group lost nothing."""
    try:
        inverse = np.linalg.inv(left)
    except np.linalg.LinAlgError:
        raise Undetermined from None
    diagonal = np.einsum("gii->gi", inverse)
    if not (np.abs(diagonal) < 1 / _LEAST_LEFT).all():
        raise Undetermined
    return inverse


def _of_gaussian(node: Node, blocks: Blocks) -> np.ndarray:
    """y_I given the rest has precision P_II, and lies P_II^-1 score_I from its mean."""
    assert node.direct is not None
    out, unit = np.empty((3, len(node.mean))), node.direct.diagonal() ** -0.5
    for rows, own, precision in blocks.each(node):
        scale = unit[rows][:, :, None] * unit[rows][:, None, :]
        covariance, score = inverse_of_left(precision * scale) * scale, node.mean[rows]
        gap, variance = np.einsum("gij,gj->gi", covariance, score), np.einsum("gii->gi", covariance)
        whole = np.linalg.slogdet(precision)[1] - (gap * score).sum(axis=1)
        z = gap / np.sqrt(variance)
        parts = -(z**2 + np.log(variance) + LOG_2PI) / 2, ndtr(z), whole[:, None] / 2 + 0 * z
        out[:, rows[own]] = [part[own] for part in parts]
    return out


def _of_sites(node: Node, blocks: Blocks) -> np.ndarray:
    """A group's density is that of its sites under its cavity, each scaled to its tilted mass."""
    is_own = np.zeros(node.sites.shape[1], dtype=bool)
    is_own[node.span] = True
    (precision, linear), eta, terms = node.sites[:, is_own], node.mean, node.terms.subset(is_own)
    variance = node.gaussian.eta_variance[is_own]
    pull = precision * eta - linear
    single = [each[is_own] for each in cavities(node.gaussian, node.sites)]
    log_scales = terms.tilted(*single, eta, np.sqrt(variance)).log_mass
    log_scales += (np.log(single[1] / variance) + pull**2 * single[1]) / 2
    mean, spread, log_group = np.empty((3, len(eta)))
    for rows, own, covariance in blocks.each(node):
        left = np.eye(rows.shape[1]) - covariance * precision[rows][:, None, :]
        cavity = inverse_of_left(left) @ covariance
        shift = np.einsum("gij,gj->gi", cavity, pull[rows])
        whole = (log_scales[rows] - shift * pull[rows] / 2).sum(1) + np.linalg.slogdet(left)[1] / 2
        mean[rows[own]], spread[rows[own]] = (
            (eta[rows] + shift)[own],
            np.einsum("gii->gi", cavity)[own],
        )
        log_group[rows[own]] = np.broadcast_to(whole[:, None], rows.shape)[own]
    if not (spread > 0).all():
        raise Undetermined
    # Its own site says about where each tilted density lies.
    near = 1 / (1 / spread + precision.clip(0))
    guess = near * (mean / spread + np.where(precision > 0, linear, 0))
    log_density = terms.tilted(mean, spread, guess, np.sqrt(near)).log_mass
    return np.array([log_density, terms.parts[0].predictive_cdf(mean, spread), log_group])
