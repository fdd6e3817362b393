"""Solve once more at a few nodes, for the moments that the criteria need, and combine them."""

from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple, cast

import numpy as np

from pymc_slm.common import prefix_of
from pymc_slm.common.memory import require_memory
from pymc_slm.inference.inla.conditional.pools import Share
from pymc_slm.inference.inla.criteria import deviance, expected, leave_one_out, pooled
from pymc_slm.inference.inla.criteria.densities import (
    Group,
    carrier_of,
    densities,
    groups_of,
    is_independent,
)
from pymc_slm.inference.inla.criteria.expected import Expected
from pymc_slm.inference.inla.criteria.leave_one_out import LeftOut, Reweighted
from pymc_slm.inference.inla.criteria.refit import refit
from pymc_slm.inference.inla.criteria.subjects import criteria_of_subjects
from pymc_slm.inference.inla.posterior.records import Options, Posterior
from pymc_slm.inference.inla.posterior.run import solver_for
from pymc_slm.inference.inla.posterior.shapes import cavities_of, tilted_at
from pymc_slm.inference.inla.solver import Moments, Request
from pymc_slm.inference.lgm import (
    Affine,
    Aggregated,
    Followed,
    GaussianResponse,
    LatentModel,
    Point,
    Sites,
    UnequalResponse,
    concatenate,
)
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.numerics.likelihoods import Interval, NoisyInterval, Pooled, Tilted

# Nodes times observations, where each needs a formula and where each needs a quadrature. Many
# observations leave theta near Gaussian and the terms smooth in it, so that few nodes suffice.
_BY_FORMULA, _BY_QUADRATURE = 700_000, 150_000
# With three hyperparameters, this many keep four moments, and the criteria to about 0.05.
_FEWEST_NODES = 35
# Each costs as much as the fit. More outliers than this show a model that is simply wrong.
MOST_REFITS = 20


class Scores(dict[str, float]):
    """Sums over all the observed variables, and over those of each prefix, as in "men::dic"."""

    def add(self, variable: str, **terms: float) -> None:
        for key, term in terms.items():
            for name in dict.fromkeys([key, prefix_of(variable) + key]):
                self[name] = self.get(name, 0.0) + float(term)

    def add_dic(self, variable: str, mean: float, plug_in: float) -> None:
        """From the mean log density, and that at the posterior means."""
        self.add(variable, dic=2 * plug_in - 4 * mean, dic_parameters=2 * (plug_in - mean))

    def add_waic(self, variable: str, fit: float, penalty: float) -> None:
        self.add(variable, waic=-2 * (fit - penalty), waic_parameters=penalty)


@dataclass
class Assessment:
    # By observed variable: exact values first, and then limited ones.
    left_out: list[tuple[str, LeftOut]] = field(default_factory=list)
    scores: Scores = field(default_factory=Scores)
    doubts: list[str] = field(default_factory=list)


class _Part(NamedTuple):
    """Observations of one sort. `expected` is at each node."""

    group: Group
    expected: Expected
    left_out: Reweighted


def assess(model: LatentModel, posterior: Posterior, options: Options) -> Assessment:
    """The criteria of a fitted model. DIC and WAIC are on the deviance scale."""
    with single_threaded_blas(), np.errstate(all="ignore"):
        solved = posterior.rule.target.model  # in which rows may be pooled
        parts, scores = [], Scores()
        of_subjects = [
            _of_subjects(model, own, posterior, scores)
            for own in model.sites
            if isinstance(own, Followed)
        ]
        if not _pointwise(solved):
            return Assessment(of_subjects, scores)
        stage = _Stage(solved, posterior, options)
        for group in _pointwise(solved):
            own = stage.parts(group)
            parts += own
            mean = stage.weights @ stage.expected_joint(group, own)
            scores.add_dic(group.name, mean, stage.plug_in(group))
    for part in parts:
        overall = expected.over_nodes(part.expected, stage.weights)
        scores.add_waic(part.group.name, overall.log_mean_density.sum(), overall.variance.sum())
    parts = _rejoined(parts)
    doubts = _refit_outliers(model, posterior, options, parts)
    left_out = [(part.group.name, LeftOut(*part.left_out[:2])) for part in parts]
    return Assessment(left_out + of_subjects, scores, doubts)


def _pointwise(model: LatentModel) -> list[Group]:
    """Those of which each site is an observation."""
    return [g for g in groups_of(model) if not isinstance(getattr(g, "source", g), Followed)]


def _of_subjects(
    model: LatentModel, sites: Followed, posterior: Posterior, scores: Scores
) -> tuple[str, LeftOut]:
    nodes, weights = posterior.rule.thinned(max(_BY_QUADRATURE // sites.eta.size, _FEWEST_NODES))
    left_out, overall, plug_in = criteria_of_subjects(
        model, sites, posterior.rule.theta[nodes], weights
    )
    scores.add_dic(sites.name, overall.mean.sum(), plug_in)
    scores.add_waic(sites.name, overall.log_mean_density.sum(), overall.variance.sum())
    return sites.name, left_out


def _rejoined(parts: list[_Part]) -> list[_Part]:
    """With the shares of each variable as one part again, in its place and its rows' order."""
    joined = []
    for _, run in groupby(parts, lambda part: id(getattr(part.group, "source", part))):
        own = list(run)
        if not isinstance(first := own[0].group, Share):
            joined += own
            continue
        order = np.argsort(np.concatenate([cast(Share, part.group).rows for part in own]))
        expected = np.concatenate([part.expected for part in own], axis=-1)[..., order]
        left_out = np.hstack([part.left_out for part in own])[:, order]
        joined.append(_Part(first.source, Expected(*expected), Reweighted(*left_out)))
    return joined


def _refit_outliers(
    model: LatentModel, posterior: Posterior, options: Options, parts: list[_Part]
) -> list[str]:
    """Correct the parts in place where reweighting is strained, and return any doubts."""
    strained = [
        (part.left_out.strain[row], part, int(row))
        for part in parts
        for row in np.flatnonzero(part.left_out.strain > 1)
    ]
    strained.sort(key=lambda item: -item[0])
    doubtful = len(strained[MOST_REFITS:])
    for _, part, row in strained[:MOST_REFITS]:
        assert not isinstance(part.group, UnequalResponse)
        try:
            without = refit(model, part.group, np.array([row]), options)
        except ValueError:  # as when the posterior is improper without this observation
            doubtful += 1
            continue
        part.left_out.log_cpo[row] = posterior.rule.log_marginal_likelihood - without.log_evidence
        part.left_out.pit[row] = without.pit[0]
        doubtful += bool(without.doubts) and not posterior.rule.doubts
    if not doubtful:
        return []
    return [
        f"The CPO and PIT of {doubtful} influential observations may be inaccurate. To check "
        "one, fit again with its response missing"
    ]


class _Stage:
    """The moments of whatever the observations depend on, at the nodes of a thinned rule."""

    def __init__(self, model: LatentModel, posterior: Posterior, options: Options) -> None:
        rule, self.by_tilting = posterior.rule, posterior.strategy == "ep"
        rows = sum(carrier_of(group).size for group in groups_of(model))
        budget = _BY_FORMULA if posterior.strategy == "exact" else _BY_QUADRATURE
        positions, self.weights = rule.thinned(max(budget // max(rows, 1), _FEWEST_NODES))
        self.theta, self.centre = rule.theta[positions], Point((rule.weights @ rule.theta)[None])
        self.point = Point(self.theta)

        fields = {key: value for group in _pointwise(model) for key, value in self._wanted(group)}
        joint = {id(r): deviance.mean_parameters(r) for r in model.responses if _is_tobit(r)}
        width = sum(value.size for value in joint.values())
        remedy = "Use fewer effects in the mean of a censored field, or leave criteria out."
        require_memory(8 * width * (len(positions) * width + 8 * rows), "DIC", remedy)
        request = Request(
            concatenate([]), list(fields.values()), concatenate(list(joint.values())), [], True
        )
        self.description = solver_for(model, request, options).describe(
            self.theta,
            [posterior.states[position] for position in positions],
            np.zeros(0, dtype=int),
            lambda count: np.zeros((0, count)),
            np.random.default_rng(0),  # no draw is asked for
        )
        self.moments = dict(zip(fields, self.description.fields, strict=True))
        self.cavities = cavities_of(model, self.description)
        self.spans, start = {}, 0
        for key, value in joint.items():
            self.spans[key] = slice(start, start := start + value.size)

    @staticmethod
    def _wanted(group: Group) -> list[tuple[tuple[int, str], Affine]]:
        wanted = {"carrier": carrier_of(group)}
        if isinstance(group, GaussianResponse):
            if group.exact.size:
                wanted["score"] = group.score_map().take(group.exact)
            if group.limits is None and not is_independent(group):
                wanted["polar"] = deviance.polarised(group)
            wanted |= {b.name: Affine.identity(b, (b.size,)) for b in group.value.blocks}
        return [((id(group), role), value) for role, value in wanted.items()]

    def parts(self, group: Group) -> list[_Part]:
        if isinstance(group, Sites):
            return [self._sites(group)]
        assert isinstance(group, GaussianResponse), "unequal innovations take the draws' criteria"
        parts = []
        if group.exact.size:
            precision = group.precisions.take(group.exact).value(self.point)
            score = self.moments[id(group), "score"]
            left_out = leave_one_out.of_gaussian(precision, score, self.weights)
            parts.append(_Part(group, expected.of_gaussian(precision, score), left_out))
        return parts if group.limits is None else [*parts, self._limits(group, group.limits)]

    def _sites(self, sites: Sites) -> _Part:
        eta = self.moments[id(sites), "carrier"]
        if not sites.eta.blocks:
            terms = sites.likelihood(self.point).log_density(eta.mean)
            left_out = leave_one_out.of_known_predictors(sites, self.theta, self.weights)
            return _Part(sites, Expected(terms, np.zeros_like(terms), terms), left_out)
        if isinstance(sites.likelihood(self.centre), Pooled):
            given = self.cavities[id(sites)], eta, self.theta, self.weights
            return _Part(sites, *pooled.criteria_of(sites, *given))
        cavity, tilted = self._tilted(sites)
        if isinstance(sites, Aggregated):  # whose predictor is no linear map
            self.moments[id(sites), "carrier"] = Moments(tilted.mean, np.sqrt(tilted.variance))
        found = []
        for node, theta in enumerate(self.theta):
            likelihood = sites.likelihood(Point(theta[None]))
            if self.by_tilting:
                own = Tilted(*(values[node] for values in tilted))
                each = expected.under_tilted(likelihood, cavity.mean[node], cavity.sd[node], own)
            else:
                skew = None if eta.skew is None else eta.skew[node]
                each = expected.under_marginal(likelihood, eta.mean[node], eta.sd[node], skew)
            found.append(each)
        left_out = leave_one_out.of_sites(sites, cavity, tilted, self.theta, self.weights)
        return _Part(sites, Expected(*np.stack(found, axis=1)), left_out)

    def _limits(self, response: GaussianResponse, sites: Sites) -> _Part:
        """A limited entry is its mean given the others plus noise, and its term is in that mean."""
        cavity, tilted = self._tilted(sites)
        noise = 1 / response.precisions.take(response.limited).value(self.point)
        # The floor stands for a mean that is known exactly.
        variance = np.maximum(cavity.sd**2 - noise, 1e-12 * noise)
        found = []
        for theta, mean, own, added in zip(self.theta, cavity.mean, variance, noise, strict=True):
            limits = cast(Interval, sites.likelihood(Point(theta[None])))
            likelihood = NoisyInterval(limits.y, limits.upper, np.sqrt(added))
            moments = likelihood.tilted(mean, own, mean, np.sqrt(own))
            found.append(expected.under_tilted(likelihood, mean, np.sqrt(own), moments))
        left_out = leave_one_out.of_sites(sites, cavity, tilted, self.theta, self.weights)
        return _Part(sites, Expected(*np.stack(found, axis=1)), left_out)

    def _tilted(self, sites: Sites) -> tuple[Moments, Tilted]:
        cavity = self.cavities[id(sites)]
        found = [
            tilted_at(sites.likelihood(Point(theta[None])), mean, sd)
            for theta, mean, sd in zip(self.theta, cavity.mean, cavity.sd, strict=True)
        ]
        return cavity, Tilted(*np.stack(found, axis=1))

    def expected_joint(self, group: Group, parts: list[_Part]) -> np.ndarray:
        """E log p(y | latent, theta) at each node."""
        sums = [part.expected.mean.sum(axis=1) for part in parts]
        if isinstance(group, GaussianResponse) and group.exact.size and not is_independent(group):
            if group.limits is None:
                residual, polar = (self.moments[id(group), role] for role in ("carrier", "polar"))
                sums[0] = deviance.without_limits(group, self.point, residual, polar)
            else:
                span, joint = self.spans[id(group)], self.description
                means, covariances = (
                    joint.joint_mean[:, span],
                    joint.joint_covariance[:, span, span],
                )
                nodes = zip(self.theta, means, covariances, strict=True)
                sums[0] = np.array([deviance.with_limits(group, *node) for node in nodes])
        return np.sum(sums, axis=0)

    def plug_in(self, group: Group) -> float:
        """log p(y | latent, theta) at the posterior means of theta and of the group's carrier."""

        def mean(role: str) -> np.ndarray:
            return (self.weights @ self.moments[id(group), role].mean)[None]

        return densities(group, self.centre, mean("carrier"), lambda b: mean(b.name)).joint[0]


def _is_tobit(response: GaussianResponse) -> bool:
    """Whether it is a field that has both exact and limited entries."""
    mixed = response.limits is not None and response.exact.size > 0
    return mixed and not is_independent(response)
