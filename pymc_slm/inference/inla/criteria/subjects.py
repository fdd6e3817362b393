"""Criteria and cross-validation that count subjects, each with all the pieces of its follow-up.

A subject's log-likelihood is ended * v - exp(z), where v is the log hazard at its exit and z the
log of all the hazard that it ran. z is taken as linear in the latent vector, with the level that
gives exp(z) its true mean. The subject's sites are then divided out of the posterior of (z, v), as
`groups` does for single rows, and one quadrature over z is left.

A tied event adds a function of v. That is taken as the same function of z, at their mean distance,
plus its slope times the change in that distance.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.special import exprel, log_softmax, logsumexp

from pymc_slm.inference.inla.conditional.system import System
from pymc_slm.inference.inla.criteria.expected import Expected, over_nodes, under_tilted
from pymc_slm.inference.inla.criteria.groups import (
    FEWEST_FELT,
    Blocks,
    Groups,
    GroupsLeftOut,
    Node,
    Target,
    inverse_of_left,
)
from pymc_slm.inference.inla.criteria.leave_one_out import LeftOut
from pymc_slm.inference.inla.posterior.records import Options
from pymc_slm.inference.inla.posterior.run import approximate
from pymc_slm.inference.inla.posterior.shapes import tilted_at
from pymc_slm.inference.lgm import Followed, LatentModel, Point
from pymc_slm.numerics.likelihoods import Hazard

# Dividing a group out leaves what it says of the baseline's bends. So one with more than this share
# of the events is left out in earnest.
_LARGEST_SHARE = 1 / 8
_REFITTED_NODES = 32
# Half of a window lies within the time at risk, which is 1 on the scale of z.
_WIDEST_WINDOW = 2 - 1e-6


class _Terms(NamedTuple):
    """Each subject's log-likelihood: `of_z`, plus `of_v` times v, plus a constant."""

    ended: np.ndarray
    of_z: Hazard
    of_v: np.ndarray
    constant: np.ndarray

    @classmethod
    def of(cls, last: Hazard, z: np.ndarray, v: np.ndarray) -> Self:
        """From each subject's last piece, for values near those."""
        x = last.window * np.exp(v)
        slope, window = x / 2 + 1 / exprel(x) - 1, np.minimum(x / np.exp(z), _WIDEST_WINDOW)
        of_z = Hazard(-slope, np.ones(len(z)), window, np.log(last.y + 0.5))
        return cls(last.y, of_z, last.y + slope, slope * (z - v))

    @property
    def of_surviving(self) -> Self:
        """To the recorded exit."""
        zeros, time = np.zeros(len(self.ended)), 1 + self.of_z.window / 2
        return type(self)(zeros, Hazard(zeros, time, zeros, np.log(0.5 / time)), zeros, zeros)


class _Cavity(NamedTuple):
    """Of each subject's z and v, which are the first two of the last axes."""

    mean: np.ndarray
    covariance: np.ndarray

    def _regression(self, terms: _Terms) -> tuple[Hazard, np.ndarray, np.ndarray]:
        """v is a line in z plus noise: the terms in z, the intercept, and the variance."""
        mean, last = self.mean.T[:2]
        (variance, both), (_, own) = self.covariance.T[:2, :2]
        slope = terms.of_v * both / variance
        return (
            terms.of_z.at(terms.of_z.y + slope),
            terms.constant + terms.of_v * last - slope * mean,
            terms.of_v**2 * (own - both**2 / variance).clip(0),
        )

    @property
    def _of_z(self) -> tuple[np.ndarray, np.ndarray]:
        return self.mean[:, 0], np.sqrt(self.covariance[:, 0, 0])

    def log_density(self, terms: _Terms) -> np.ndarray:
        term, intercept, noise = self._regression(terms)
        return tilted_at(term, *self._of_z).log_mass + intercept + noise / 2

    def left_out(self, terms: _Terms) -> LeftOut:
        cdf = np.where(terms.ended, -np.expm1(self.log_density(terms.of_surviving)), 1.0)
        return LeftOut(self.log_density(terms), cdf)

    def expected(self, terms: _Terms) -> Expected:
        """Under the cavity times the likelihood, which moves the noise by its variance."""
        term, intercept, noise = self._regression(terms)
        own = under_tilted(term, *self._of_z, tilted_at(term, *self._of_z))
        level = intercept + noise
        return Expected(
            own.mean + level, own.variance + noise, own.log_mean_density + level + noise / 2
        )


class _Without(NamedTuple):
    """At one theta."""

    cavity: _Cavity  # given all but the subject's group
    terms: _Terms
    log_group: np.ndarray  # the density of that group, given the rest
    eta: np.ndarray  # the posterior mean of each piece's predictor


def _summaries(sites: Followed, eta: np.ndarray, has_trend: bool) -> sparse.csr_array:
    """From pieces to each subject's z and v, and the trend of its log hazard, one after another.

    A group's sites tell much of the baseline's trend, which one subject's do not.
    """
    subject, pieces = sites.subject, np.arange(len(eta))
    share = sites.pieces.time * np.exp(eta)
    share /= sites.summed(share)[subject]
    weights = [share, 1.0 * np.isin(pieces, sites.last)]
    if has_trend:
        steps = pieces - sites.first[subject]
        gap = steps - sites.summed(share * steps)[subject]
        weights.append(share * gap / np.sqrt(sites.summed(share * gap**2) + 1e-12)[subject])
    rows = len(weights) * subject + np.arange(len(weights))[:, None]
    matrix = sparse.csr_array((np.ravel(weights), (rows.ravel(), np.tile(pieces, len(weights)))))
    matrix.eliminate_zeros()
    return matrix


def _divided(
    covariance: np.ndarray, precision: np.ndarray, pull: np.ndarray
) -> tuple[np.ndarray, ...]:
    """For each block, without its sites: the mean's shift, the covariance, and their log mass."""
    left = np.eye(pull.shape[1]) - covariance * precision[:, None, :]
    cavity = inverse_of_left(left) @ covariance
    shift = np.einsum("gij,gj->gi", cavity, pull)
    return shift, cavity, (np.linalg.slogdet(left)[1] - (shift * pull).sum(axis=1)) / 2


def _at_nodes(
    model: LatentModel, sites: Followed, theta: np.ndarray, groups: Groups, pieces: Hazard
) -> Iterator[_Without]:
    """`pieces` are the true ones, some of which `sites` may have been made to ignore."""
    (system := System(model)).analyse([])
    batch, target, n = Point(theta), Target.of(system, sites.name), len(groups.own)
    first, span = Node(system, target, batch.row(0), None), target.span
    has_trend, whole = groups.members.nnz > groups.members.shape[0], replace(sites, pieces=pieces)
    width, state, last = 2 + has_trend, first.state, sites.last
    target = target.seeing(sites.eta.apply(_summaries(whole, first.mean, has_trend)))
    members = sparse.csr_array(sparse.kron(groups.members, np.ones((1, width)), format="csr"))
    blocks = Blocks(Groups(members.sorted_indices(), groups.own.repeat(width)), system, target.rows)
    for index in range(len(theta)):
        node = Node(system, target, batch.row(index), state)
        state, eta, variance = node.state, node.gaussian.eta[span], node.gaussian.eta_variance[span]
        own, linear = node.sites[:, span]
        total, zeros = sites.summed(own), np.zeros(n)
        precision = np.column_stack([total, zeros, total])[:, :width]
        found, single = list(blocks.each(node)), np.empty((n, width, width))
        for rows, _, covariance in found:
            single[rows[:, ::width] // width] = _diagonal(covariance, width)
        level = np.log(sites.summed(pieces.time * np.exp(eta + variance / 2)))
        level -= single[:, 0, 0] / 2
        mean = np.column_stack([level, eta[last], zeros])[:, :width]
        seen, true = (_Terms.of(p.subset(last), level, eta[last]) for p in (sites.pieces, pieces))
        pull = np.column_stack([sites.summed(own * eta - linear) + seen.of_v, -seen.of_v, zeros])
        pull = pull[:, :width]
        shift, spread, log_mass = _divided(single, precision, pull)
        log_scale = _Cavity(mean + shift, spread).log_density(seen) - log_mass
        log_group = np.empty(n)
        for rows, is_own, covariance in found:
            subjects, is_own = rows[:, ::width] // width, is_own[:, ::width]
            moved, cavity, log_mass = _divided(
                covariance, precision.ravel()[rows], pull.ravel()[rows]
            )
            shift[subjects[is_own]] = moved.reshape(*subjects.shape, width)[is_own]
            spread[subjects[is_own]] = _diagonal(cavity, width)[is_own]
            log_group[subjects[is_own]] = (log_mass + log_scale[subjects].sum(axis=1)).repeat(
                is_own.sum(axis=1)
            )
        yield _Without(_Cavity(mean + shift, spread), true, log_group, eta)


def _diagonal(matrices: np.ndarray, width: int) -> np.ndarray:
    """(groups, subjects, width, width): each subject's own block."""
    count = matrices.shape[1] // width
    return np.einsum("giaib->giab", matrices.reshape(-1, count, width, count, width))


def _alone(sites: Followed) -> Groups:
    n = sites.at_entry.size
    return Groups(sparse.eye_array(n, format="csr"), np.arange(n))


def _refitted(model: LatentModel, sites: Followed, subjects: np.ndarray) -> LeftOut:
    """Those subjects stay in the model, but with no event and next to no time at risk."""
    is_out, pieces = np.isin(sites.subject, subjects), sites.pieces
    time = pieces.time * np.where(is_out, 1e-12, 1)
    muted = replace(pieces, y=pieces.y * ~is_out, time=time, window=pieces.window * ~is_out)
    rest = replace(sites, pieces=muted, family=lambda: muted)
    model = replace(
        model, sites=[rest if s is sites else s for s in model.sites], affine={}, derived={}
    )
    # Nothing reads the draws.
    rule = approximate(model, Options(draws=4, audited=False), np.random.default_rng(0)).rule
    nodes, weights = rule.thinned(_REFITTED_NODES)
    found = _at_nodes(model, rest, rule.theta[nodes], _alone(sites), pieces)
    log_density, cdf = np.swapaxes([own.cavity.left_out(own.terms) for own in found], 0, 1)
    return LeftOut(logsumexp(log_density, axis=0, b=weights[:, None]), weights @ cdf)


def _reweighted(
    model: LatentModel, sites: Followed, groups: Groups, weights: np.ndarray, found: list[_Without]
) -> LeftOut:
    ended = sites.pieces.y[sites.last]
    log_density, cdf = np.swapaxes([own.cavity.left_out(own.terms) for own in found], 0, 1)
    log_weights = log_softmax(np.log(weights)[:, None] - [own.log_group for own in found], axis=0)
    shares = np.exp(log_weights)
    out = LeftOut(logsumexp(log_weights + log_density, axis=0), (shares * cdf).sum(axis=0))
    is_strained = 1 / (1 / weights @ shares**2) < FEWEST_FELT
    events = groups.members @ ended
    is_large = (events > max(_LARGEST_SHARE * ended.sum(), 10))[groups.own]
    for group in np.unique(groups.own[is_strained | is_large]):
        without, own = _refitted(model, sites, groups.members[[group]].indices), groups.own == group
        out.log_cpo[own], out.pit[own] = without.log_cpo[own], without.pit[own]
    return out


def criteria_of_subjects(
    model: LatentModel, sites: Followed, theta: np.ndarray, weights: np.ndarray
) -> tuple[LeftOut, Expected, float]:
    """With the log density at the posterior means, for DIC."""
    found, each, mean, groups = [], [], 0.0, _alone(sites)
    for weight, own in zip(
        weights, _at_nodes(model, sites, theta, groups, sites.pieces), strict=True
    ):
        each.append(own.cavity.expected(own.terms))
        mean += weight * own.eta
        found.append(own._replace(eta=own.eta[:0].copy()))
    overall = over_nodes(Expected(*np.stack(each, axis=1)), weights)
    plug_in = float(sites.pieces.log_density(np.asarray(mean)).sum())
    return _reweighted(model, sites, groups, weights, found), overall, plug_in


def leave_subjects_out(
    model: LatentModel, sites: Followed, theta: np.ndarray, weights: np.ndarray, groups: Groups
) -> GroupsLeftOut:
    """As `leave_groups_out`, for groups of subjects."""
    found = _at_nodes(model, sites, theta, groups, sites.pieces)
    lean = [own._replace(eta=own.eta[:0].copy()) for own in found]
    sizes = np.diff(groups.members.indptr)[groups.own]
    return GroupsLeftOut(*_reweighted(model, sites, groups, weights, lean), sizes)
