"""Walk a PyMC model, and sort its variables into latent, hyperparameter and observed."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pymc as pm
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.transforms import Ordered, ZeroSumTransform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_slm.distributions.interval import Limits
from pymc_slm.distributions.ranges import RangedRV
from pymc_slm.distributions.support import default_limits, restricts, transform_limits
from pymc_slm.distributions.whitening import Whitening
from pymc_slm.lgm import (
    Affine,
    Block,
    GaussianResponse,
    Hyper,
    LatentModel,
    Point,
    Scalar,
    TooDense,
    concatenate,
)
from pymc_slm.reader.automatic import automatic_sites
from pymc_slm.reader.closures import refuse_closures
from pymc_slm.reader.compound import compound_sites
from pymc_slm.reader.families import has_kink, recognise
from pymc_slm.reader.gaussians import is_gaussian, read_gaussian
from pymc_slm.reader.graph import GraphReader
from pymc_slm.reader.hyperpriors import direct_density, graph_density
from pymc_slm.reader.limits import limit_sites
from pymc_slm.reader.values import (
    Pointwise,
    UnreadableModel,
    Unsupported,
    as_affine,
    as_scalar,
    broadcast,
    given_theta,
)

MOST_HYPERPARAMETERS = 30
# A longer Gaussian variable that enters non-linearly is a field, which NUTS suits better.
MOST_PROMOTED = 15
_INSTEAD = {
    "CARRV": " (slm.CAR is the same model)",
    "ICARRV": " (use slm.ICAR)",
    "RandomWalkRV": " (use slm.RW1)",
}


class _Refusal(Exception):
    """A variable cannot be read with the present choice of hyperparameters."""

    def __init__(self, name: str, reason: str, candidates: list[list[Block]]) -> None:
        self.name, self.reason, self.candidates = name, reason, candidates


def data_variables(model: pm.Model) -> list[Variable]:
    """The variables that carry information: observed ones, and those held within limits."""
    limited = [rv for rv in model.free_RVs if isinstance(model.rvs_to_transforms[rv], Limits)]
    return [*model.observed_RVs, *limited, *model.potentials]


def _restricted(model: pm.Model) -> list[Variable]:
    return [rv for rv in model.free_RVs if restricts(model.rvs_to_transforms[rv], rv)]


def read_model(model: pm.Model) -> LatentModel:
    """The latent Gaussian form of a model. Raises `UnreadableModel` if it has none.

    Gaussian variables are latent, and all others are hyperparameters. A small Gaussian variable
    that turns out to enter non-linearly becomes a hyperparameter too, and reading starts again.
    """
    refuse_closures(model)
    promoted: set[str] = set()
    predicted: set[str] = set()
    informed = {variable.name for variable in ancestors(data_variables(model))}
    # Drawing a variable afterwards would ignore a transform that changes its distribution.
    informed |= {variable.name for variable in ancestors(_restricted(model))}
    complaint = None
    while True:
        reader = _ModelReader(model, promoted, predicted)
        try:
            with np.errstate(all="ignore"):
                return reader.read_all()
        except _Refusal as refusal:
            if refusal.name not in informed and refusal.name not in predicted:
                predicted.add(refusal.name)
                continue
            complaint = complaint or refusal
            room = min(MOST_HYPERPARAMETERS - reader.out.dimension, MOST_PROMOTED)
            small = [b for b in refusal.candidates if sum(block.size for block in b) <= room]
            if not small:
                raise UnreadableModel(
                    f"INLA cannot read {complaint.name!r}: {complaint.reason}. "
                    'Fit this model with method="nuts".'
                ) from None
            promoted |= {block.name for block in small[0]}


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except Unsupported as problem:
        raise _Refusal(name, str(problem), problem.candidates) from None
    except TooDense:
        raise _Refusal(name, "every row depends on a great many latent values", []) from None


class _ModelReader(GraphReader):
    def __init__(self, model: pm.Model, promoted: set[str], predicted: set[str]) -> None:
        super().__init__(set(model.basic_RVs))
        self.model, self.promoted, self.predicted = model, promoted, predicted
        self.observed = set(model.observed_RVs)
        self.out = LatentModel()

    def read_all(self) -> LatentModel:
        for rv in self.model.observed_RVs:
            self.value(rv)
        for rv in self.model.free_RVs:
            if rv.name in self.predicted:
                self.out.predicted.append(rv.name)
            elif not self._could_be_latent(rv) and not self._is_upstream(rv):
                raise _Refusal(rv.name, "nothing depends on it", [])
            else:
                self.value(rv)
        for potential in self.model.potentials:
            with _reading(potential.name):
                value = self.value(potential)
                given_theta(value, "this Potential")
                total = as_affine(value, "this Potential").apply(
                    np.ones((1, np.prod(value.shape, dtype=int)))
                )
                self.out.potentials.append(as_scalar(total, "this Potential"))
        for variable in self.model.deterministics:
            self._deterministic(variable)
        return self.out

    def _is_upstream(self, rv: Variable) -> bool:
        """Whether the data, a latent variable or a restricted one depend on it."""
        if rv in self.known:
            return True
        latent = [other for other in self.model.free_RVs if self._could_be_latent(other)]
        kept = (*latent, *_restricted(self.model), *self.model.potentials)
        roots = [v for v in kept if v.name not in self.predicted]
        return rv in set(ancestors(roots))

    def _deterministic(self, variable: Variable) -> None:
        if any(parent.name in self.predicted for parent in self.parents(variable)):
            self.out.predicted.append(variable.name)
            return
        try:
            value = self.value(variable)
        except (Unsupported, TooDense):
            value = None
        if value is None or isinstance(value, Pointwise):
            self.out.derived[variable.name] = self.derived(variable, value)
        else:
            self.out.affine[variable.name] = Affine.of(value)

    def random_variable(self, rv: Variable) -> None:
        if rv.name in self.predicted:
            raise Unsupported(f"it depends on {rv.name!r}, which is not Gaussian")
        with _reading(rv.name):
            if isinstance(rv.owner.op, PartialObservedRV):
                self._partly_observed(*rv.owner.outputs, *rv.owner.inputs)
            elif rv in self.observed:
                self._observed(rv)
            elif self._could_be_latent(rv):
                x = self._new_latent(rv, self.shape(rv))
                self._gaussian(rv.name, rv, x, np.ones(x.size, dtype=bool), rv)
            else:
                self._hyperparameter(rv)

    def _could_be_latent(self, rv: Variable) -> bool:
        transform = self.model.rvs_to_transforms[rv]
        harmless = transform is None or isinstance(transform, Whitening | Limits | ZeroSumTransform)
        if isinstance(transform, ZeroSumTransform) != (
            type(rv.owner.op).__name__ == "ZeroSumNormalRV"
        ):
            return False
        source = rv.owner.inputs[0] if isinstance(rv.owner.op, PartialObservedRV) else rv
        return is_gaussian(source.owner.op) and harmless and rv.name not in self.promoted

    def _new_latent(self, rv: Variable, shape: tuple[int, ...]) -> Affine:
        block = Block(rv.name, self.out.size, int(np.prod(shape)))
        self.out.blocks.append(block)
        self.known[rv] = self.out.affine[rv.name] = Affine.identity(block, shape)
        return self.out.affine[rv.name]

    def _data(self, rv: Variable) -> np.ndarray:
        given = self.model.rvs_to_values[rv]
        y = np.asarray(self.value(given), dtype=float)
        if (
            given.owner is not None
            and type(getattr(given.owner.op, "scalar_op", None)).__name__ == "Cast"
        ):
            # PyMC rounds fractional counts down in silence, so look beneath its cast.
            y = np.asarray(self.value(given.owner.inputs[0]), dtype=float)
        if not np.isfinite(y).all():
            raise ValueError(
                f"The observed values of {rv.name!r} hold NaN or infinity. To have missing "
                "values predicted, pass a plain array with NaN rather than pm.Data."
            )
        self.known[rv] = y
        return y

    def _observed(self, rv: Variable) -> None:
        y, op, shape = self._data(rv), rv.owner.op, self.shape(rv)
        if shape != y.shape:
            raise ValueError(f"{rv.name!r} has shape {shape}, but its data have shape {y.shape}.")
        if is_gaussian(op):
            try:
                return self._gaussian(rv.name, rv, Affine.of(y), np.zeros(y.size, dtype=bool), None)
            except Unsupported:
                if op.ndim_supp:
                    raise
        known = type(op).__module__.startswith(("pytensor", "pymc_slm"))
        sites = compound_sites(rv, y, self)
        if sites is None and known and not isinstance(op, RangedRV):
            sites = recognise(rv.name, op, y, self.parameters(rv))
        if sites is None:
            sites = automatic_sites(rv, y, self.value, self.named)
            above = ancestors(rv.owner.inputs, self.named)
            if any(has_kink(self.known[v]) for v in above if v in self.known):
                self.out.doubts.append(
                    f"The link of {rv.name!r} has a kink, which INLA smooths over"
                )
        sites.likelihood(Point(np.full((1, self.out.dimension), 0.5))).validate(repr(rv.name))
        self.out.sites.append(sites)

    def _partly_observed(
        self, seen: Variable, unseen: Variable, dist: Variable, mask: Variable
    ) -> None:
        if not self._could_be_latent(unseen) or seen not in self.observed:
            raise Unsupported("it has missing values and is not Gaussian")
        missing = np.asarray(self.value(mask), dtype=bool)
        parts = [Affine.of(self._data(seen)), self._new_latent(unseen, (int(missing.sum()),))]
        order = np.argsort(np.argsort(missing.ravel(), kind="stable")).reshape(missing.shape)
        self._gaussian(seen.name, dist, concatenate(parts).take(order), missing.ravel(), unseen)

    def _gaussian(
        self, name: str, dist: Variable, x: Affine, unknown: np.ndarray, free: Variable | None
    ) -> None:
        """Add the density of x, whose `unknown` entries are the latent variable `free`."""
        reading = read_gaussian(name, dist.owner.op, x, self.parameters(dist), self.out)
        if reading is None:
            return
        self.out.factors.append(reading.factor)
        limits = None if free is None else self.model.rvs_to_transforms[free]
        limited, sites = np.zeros(0, dtype=int), None
        if isinstance(limits, Limits):
            bounded = np.isfinite(limits.lower) | np.isfinite(limits.upper)
            limited = np.flatnonzero(unknown)[bounded]
            if limited.size:
                sites = limit_sites(name, x.take(limited), limits, bounded, dist, self)
                self.out.sites.append(sites)
        if sites is not None or not unknown.all():
            self.out.responses.append(
                GaussianResponse(
                    name,
                    reading.factor,
                    x.ravel(),
                    lambda: reading.filter(Affine.identity(Block(name, 0, x.size), (x.size,))),
                    np.flatnonzero(~unknown),
                    limited,
                    sites,
                )
            )

    def _hyperparameter(self, rv: Variable) -> None:
        op, shape = rv.owner.op, self.shape(rv)
        size = int(np.prod(shape))
        if not rv.dtype.startswith("float") or type(op).__name__ in ("CensoredRV", "DiracDeltaRV"):
            raise Unsupported("it is unobserved and not continuous")
        parents = [(p, self.value(p)) for p in self.parents(rv)]
        if getattr(op, "ndim_supp", 0) or self.out.dimension + size > MOST_HYPERPARAMETERS:
            raise Unsupported(
                f"it is not one of the Gaussian distributions that INLA knows, and with {size} "
                f"values it cannot be among the {MOST_HYPERPARAMETERS} scalar hyperparameters"
                + _INSTEAD.get(type(op).__name__, "")
            )
        given = [(p, value.shape, given_theta(value, "its prior")) for p, value in parents]
        natural = default_limits(rv)
        transform = self.model.rvs_to_transforms[rv]
        imposed = transform_limits(transform, rv)
        is_ordered = isinstance(transform, Ordered) and transform.ascending and len(shape) == 1
        if is_ordered and natural is not None and np.isinf(natural).all():
            imposed = np.append(0 if transform.positive else -np.inf, np.zeros(size - 1)), np.inf
        if natural is None or imposed is None:
            raise Unsupported("its range is not a fixed interval")
        lower = np.broadcast_to(np.maximum(natural[0], imposed[0]), shape).ravel()
        upper = np.broadcast_to(np.minimum(natural[1], imposed[1]), shape).ravel()
        if not (lower < upper).all():
            raise ValueError(f"The prior of {rv.name!r} has its lower limit above its upper one.")

        start = self.out.dimension
        axes = [Scalar(lambda p, a=a: p.theta[:, a], [a]) for a in range(start, start + size)]  # type: ignore[misc]
        unit = np.tri(size) if is_ordered else np.eye(size)
        value = Affine(((((axis,), None), unit[:, [i]]) for i, axis in enumerate(axes)), shape)
        density = direct_density(op)
        if density is None:
            log_prior = graph_density(rv, shape, value.value, given)
        else:
            params = [given_theta(broadcast(p, shape), "its prior") for p in self.parameters(rv)]
            log_prior = lambda p: density(value.value(p), *(f(p) for f in params))  # noqa: E731
        hyper = Hyper(rv.name, start, shape, lower, upper, value, log_prior, is_ordered)
        self.out.hypers.append(hyper)
        self.known[rv] = value
