"""The record of a latent Gaussian model.

    p(theta, u, y) = p(theta) * prod(Gaussian factors) * prod_i p(y_i | eta_i)

on the plane of the constraints. Priors of latent variables and Gaussian observations are both
factors, so an observed field needs no noise term.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from pymc_slm.inference.lgm.affine import Affine, Block
from pymc_slm.inference.lgm.explicit import Explicit
from pymc_slm.inference.lgm.scalars import Monomial, Point, Scalar, times
from pymc_slm.numerics.likelihoods import Likelihood

Latent = Callable[[Block], np.ndarray]
Dot = Callable[[sparse.csr_array, Affine], Affine]


@dataclass(frozen=True)
class Hyper:
    """A variable that is integrated numerically. It takes `size` axes of theta from `start`."""

    name: str
    start: int
    shape: tuple[int, ...]
    lower: np.ndarray
    upper: np.ndarray
    value: Affine
    # Log prior density of each element, (batch, size).
    log_prior: Callable[[Point], np.ndarray]
    # Where the axes are not its elements: their names, and the map from (batch, elements) to them.
    names: list[str] | None = None
    coordinates: Callable[[np.ndarray], np.ndarray] = np.asarray

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + len(self.lower))

    @property
    def labels(self) -> list[str]:
        if self.names or not self.shape:
            return self.names or [self.name]
        return [f"{self.name}[{index}]" for index in range(len(self.lower))]


@dataclass(frozen=True)
class Factor:
    """exp(log_normaliser - r' S r / 2), with r the residual and S = sum of weight * matrix."""

    name: str
    residual: Affine
    structures: list[tuple[Scalar, sparse.csr_array]]
    log_normaliser: Scalar
    # Expressions that are exactly zero, and the log Jacobian that makes their density the
    # density on the plane.
    constraints: Affine | None = None
    log_plane: float = 0.0
    # Residuals that, once held still, make S positive definite.
    pins: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    # The residual again, with a solver's own way to multiply by the field's matrices.
    residual_by: Callable[[Dot], Affine] | None = None
    # S, if it has no `structures`.
    explicit: Explicit | None = None

    def energy(self, point: Point, residual: np.ndarray) -> np.ndarray:
        """r' S r / 2 for residuals of shape (batch, size)."""
        total = self.explicit.forms(point, residual) if self.explicit else np.zeros(len(residual))
        for weight, matrix in self.structures:
            total += weight(point) * np.einsum("bi,ib->b", residual, matrix @ residual.T)
        return total / 2

    def log_density(self, point: Point, latent: Latent) -> np.ndarray:
        return self.log_normaliser(point) - self.energy(point, self.residual.value(point, latent))


@dataclass(frozen=True)
class Sites:
    """Observations with a pointwise likelihood, whose parameters may depend on theta."""

    name: str
    eta: Affine
    family: Callable[..., Likelihood]
    # Each gives (batch, size) values for a batch of theta.
    parameters: tuple[Callable[[Point], np.ndarray], ...] = ()
    # Whether they are no observations, but the innovations of a vector that has no factor.
    is_innovation: bool = False

    def likelihood(self, point: Point) -> Likelihood:
        """At one theta, or with a leading axis on the parameters for a batch of them."""
        values = [parameter(point) for parameter in self.parameters]
        return self.family(*(value[0] if len(point) == 1 else value for value in values))

    def predictor(self, point: Point, latent: Latent) -> np.ndarray:
        return self.eta.value(point, latent)

    def take(self, rows: np.ndarray) -> Self:
        return replace(
            self, eta=self.eta.take(rows), family=lambda *values: self.family(*values).subset(rows)
        )


@dataclass(frozen=True)
class GaussianResponse:
    """A Gaussian vector whose entries are known exactly, known to lie in limits, or missing."""

    name: str
    factor: Factor
    value: Affine
    # The factor's residual as a function of the vector alone, built on demand.
    jacobian: Callable[[], Affine]
    # Positions of the entries that are known exactly, and of those that `limits` bounds.
    exact: np.ndarray
    limited: np.ndarray
    limits: Sites | None

    @cached_property
    def _adjoints(self) -> list[tuple[Monomial, sparse.csr_array]]:
        """J' S as a sum of monomial * matrix, where J is the Jacobian of the residual."""
        return [
            (times(monomial, (weight,)), sparse.csr_array(matrix.T) @ structure)
            for (monomial, _), matrix in self.jacobian().terms.items()
            for weight, structure in self.factor.structures
        ]

    def precision_among(self, chosen: np.ndarray) -> list[tuple[Monomial, sparse.csr_array]]:
        """These rows and columns of the precision Q = J' S J, as a sum of monomial * matrix."""
        return [
            (times(left, right), adjoint[chosen] @ sparse.csr_array(matrix)[:, chosen])
            for (right, _), matrix in self.jacobian().terms.items()
            for left, adjoint in self._adjoints
        ]

    @cached_property
    def precisions(self) -> Affine:
        """The diagonal of Q."""
        terms = (
            ((times(left, right), None), adjoint.multiply(matrix.T).sum(axis=1)[:, None])
            for (right, _), matrix in self.jacobian().terms.items()
            for left, adjoint in self._adjoints
        )
        return Affine(terms, (self.value.size,))

    def scores(self, point: Point, residuals: np.ndarray) -> np.ndarray:
        """Q (x - mean). Given the other entries, entry i has mean x_i - score_i / Q_ii."""
        out = np.zeros_like(residuals)
        for key, adjoint in self._adjoints:
            out += point.product(key)[:, None] * (adjoint @ residuals.T).T
        return out

    def score_map(self) -> Affine:
        """The scores as an affine map of the latent vector."""
        terms = (
            ((times(key, monomial), block), matrix)
            for key, adjoint in self._adjoints
            for (monomial, block), matrix in self.factor.residual.apply(adjoint).terms.items()
        )
        return Affine(terms, (self.value.size,))


@dataclass(frozen=True)
class UnequalResponse:
    """As `GaussianResponse`, for a vector whose density is that of its innovations' sites."""

    name: str
    innovations: Sites
    log_jacobian: Scalar
    value: Affine
    jacobian: Callable[[], Affine]
    exact: np.ndarray
    limited: np.ndarray
    limits: Sites | None


@dataclass(frozen=True)
class Derived:
    """A Deterministic that is not affine in the latent vector, and so is known by draws."""

    shape: tuple[int, ...]
    blocks: list[Block]
    value: Callable[[Point, Latent], np.ndarray]


@dataclass(frozen=True)
class Tie:
    """A block that equals M(theta) @ source, where M is no short sum of constant matrices."""

    block: Block
    source: Affine
    # From one theta and a matrix X, to M(theta) @ X.
    apply: Callable[[np.ndarray, np.ndarray], np.ndarray]
    axes: frozenset[int]

    def value(self, point: Point, latent: Latent) -> np.ndarray:
        pairs = zip(point.theta, self.source.value(point, latent), strict=True)
        return np.array([self.apply(theta, own[:, None])[:, 0] for theta, own in pairs])


@dataclass
class LatentModel:
    hypers: list[Hyper] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    factors: list[Factor] = field(default_factory=list)
    sites: list[Sites] = field(default_factory=list)
    responses: list[GaussianResponse] = field(default_factory=list)
    unequal: list[UnequalResponse] = field(default_factory=list)
    # Latent variables and the Deterministics that are affine in them.
    affine: dict[str, Affine] = field(default_factory=dict)
    derived: dict[str, Derived] = field(default_factory=dict)
    # Further terms of the log density that involve theta alone.
    potentials: list[Scalar] = field(default_factory=list)
    # Axes of theta at whose bounds a field's variance has a pole, and the order of that pole.
    poles: dict[int, int] = field(default_factory=dict)
    # Axes of theta that are a field's range: positive, but no variance.
    ranges: set[int] = field(default_factory=set)
    # Variables that no observation depends on and that are not Gaussian: drawn afterwards.
    predicted: list[str] = field(default_factory=list)
    # Reasons to expect the approximation to be poor.
    doubts: list[str] = field(default_factory=list)
    # Whether exact log-determinants cost a factorisation, so that rough ones are worth using.
    has_costly_determinant: bool = False
    # Blocks that are functions of others, as a Gaussian process is of its standard normals.
    ties: list[Tie] = field(default_factory=list)
    # Blocks of one value that is no variable, and that a constraint holds to a long sum of others.
    sums: dict[Block, Affine] = field(default_factory=dict)
    # Rough seconds for the functions of one theta, where they are more than a few scalars.
    computing_seconds: float = 0.0
    # Axes whose sign only a covariance tells, so that the search must try both.
    loadings: list[int] = field(default_factory=list)
    # Where the user would have the search start, by axis.
    initial: dict[int, float] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def dimension(self) -> int:
        return sum(len(hyper.lower) for hyper in self.hypers)

    @property
    def limits(self) -> list[Sites]:
        """The sites that bound the entries of a response."""
        both = [each.limits for each in self.responses] + [each.limits for each in self.unequal]
        return [sites for sites in both if sites is not None]

    def summed(self, count: int, latent: Latent) -> dict[Block, np.ndarray]:
        """The values of `sums`, given so many of the others."""
        point = Point(np.zeros((count, 0)))
        return {block: total.value(point, latent) for block, total in self.sums.items()}

    def theta_of(self, draws: Callable[[str], np.ndarray], count: int) -> np.ndarray:
        """(count, d), given the draws of each variable by name."""
        columns = [np.zeros((count, 0))]
        for hyper in self.hypers:
            columns.append(hyper.coordinates(draws(hyper.name).reshape(count, -1)))
        return np.hstack(columns)

    def log_hyperprior(self, point: Point) -> np.ndarray:
        """(batch, d): one term for each axis."""
        return np.hstack([np.zeros((len(point), 0)), *(h.log_prior(point) for h in self.hypers)])

    def typical_theta(self) -> np.ndarray:
        """One row, inside the range of every hyperparameter so far."""
        lower = np.concatenate([np.zeros(0), *(hyper.lower for hyper in self.hypers)])
        upper = np.concatenate([np.zeros(0), *(hyper.upper for hyper in self.hypers)])
        step = np.minimum(0.5, (upper - lower) / 4)
        return np.clip(0.5, lower + step, upper - step)[None]

    @property
    def is_scaled(self) -> bool:
        """Whether theta multiplies latent values on their way to the data, as if non-centred."""
        maps = [*(sites.eta for sites in self.sites), *(r.factor.residual for r in self.responses)]
        return bool(self.ties) or any(key and block for each in maps for key, block in each.terms)

    def log_constant(self, point: Point) -> np.ndarray:
        """The terms of log p(u, y | theta) that do not involve u."""
        total = np.zeros(len(point))
        for term in (*self.potentials, *(factor.log_normaliser for factor in self.factors)):
            total += term(point)
        for sites in self.sites:
            if not sites.eta.blocks:
                total += sites.likelihood(point).log_density(sites.eta.value(point)).sum(axis=1)
        return total

    def log_joint(self, point: Point, latent: Latent) -> np.ndarray:
        """log p(theta, u, y), which equals the PyMC model's logp without Jacobians."""
        tied, given = {tie.block: tie.value(point, latent) for tie in self.ties}, latent
        tied |= self.summed(len(point), latent)

        def latent(block: Block) -> np.ndarray:  # type: ignore[no-redef]
            return tied[block] if block in tied else given(block)

        total = self.log_hyperprior(point).sum(axis=1) + self.log_constant(point)
        for factor in self.factors:
            total -= factor.energy(point, factor.residual.value(point, latent))
        for sites in self.sites:
            if sites.eta.blocks:
                eta = sites.predictor(point, latent)
                total += sites.likelihood(point).log_density(eta).sum(axis=1)
        return total
