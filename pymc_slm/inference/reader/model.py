"""Walk a PyMC model, and sort its variables into latent, hyperparameter and observed."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import pymc as pm
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.multivariate import ZeroSumNormalRV
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Cast

from pymc_slm.inference.lgm import (
    Affine,
    Block,
    GaussianResponse,
    LatentModel,
    Point,
    Scalar,
    TooDense,
    UnequalResponse,
    concatenate,
)
from pymc_slm.inference.reader.automatic import automatic_sites
from pymc_slm.inference.reader.compound import known_sites
from pymc_slm.inference.reader.families import has_kink
from pymc_slm.inference.reader.gaussians import is_gaussian
from pymc_slm.inference.reader.graph import GraphReader
from pymc_slm.inference.reader.hyperparameters import read_hyper
from pymc_slm.inference.reader.innovations import Innovations, read_vector
from pymc_slm.inference.reader.limits import limit_sites
from pymc_slm.inference.reader.sums import aggregated, refuse_sums, summed
from pymc_slm.inference.reader.values import (
    Pointwise,
    Rewrite,
    Unsupported,
    Value,
    axes_of,
    evaluate,
    given_theta,
)
from pymc_slm.model.distributions.graphs import fixed_value, is_distribution
from pymc_slm.model.distributions.interval import Limits
from pymc_slm.model.distributions.support import restricts
from pymc_slm.model.distributions.whitening import Whitening


class Refusal(Exception):
    """A variable cannot be read with the present choice of hyperparameters."""

    def __init__(self, name: str, problem: Unsupported) -> None:
        self.name, self.problem = name, problem


def data_variables(model: pm.Model) -> list[Variable]:
    """The variables that carry information: observed ones, and those held within limits."""
    limited = [rv for rv in model.free_RVs if isinstance(model.rvs_to_transforms[rv], Limits)]
    return [*model.observed_RVs, *limited, *model.potentials]


def is_covariate(rv: Variable) -> bool:
    """Whether an observed variable is an uncertain covariate of a formula, and so no response."""
    return getattr(rv.tag, "is_covariate", False)


def restricted(model: pm.Model) -> list[Variable]:
    return [rv for rv in model.free_RVs if restricts(model.rvs_to_transforms[rv], rv)]


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except Unsupported as problem:
        raise Refusal(name, problem) from None
    except TooDense:
        reason = "every row depends on a great many latent values"
        raise Refusal(name, Unsupported(reason, rewrite=Rewrite.SPARSE)) from None


class ModelReader(GraphReader):
    def __init__(
        self,
        model: pm.Model,
        promoted: set[str],
        predicted: set[str],
        ignored: frozenset[str],
        may_tie: bool,
        may_sum: bool,
    ) -> None:
        super().__init__(set(model.basic_RVs), LatentModel(), may_tie)
        self.model, self.promoted, self.predicted = model, promoted, predicted
        self.observed, self.ignored, self.may_sum = set(model.observed_RVs), ignored, may_sum

    def read_all(self) -> LatentModel:
        self.may_sum = not self.may_tie  # only data give such a value a precision
        for rv in self.model.observed_RVs:
            self.value(rv)
        self.may_sum = False
        for rv in self.model.free_RVs:
            if rv.name in self.predicted:
                self.out.predicted.append(rv.name)
            elif not (self.ignored or self._could_be_latent(rv) or self._is_upstream(rv)):
                raise Refusal(rv.name, Unsupported("nothing depends on it", rewrite=Rewrite.REMOVE))
            else:
                self.value(rv)
        for potential in (p for p in self.model.potentials if p.name not in self.ignored):
            with _reading(potential.name):
                value = self.value(potential)
                given_theta(value, "this Potential", Rewrite.NO_POTENTIAL)
                terms = partial(evaluate, value)
                total = Scalar(lambda point, terms=terms: terms(point).sum(axis=1), axes_of(value))  # type: ignore[misc]
                self.out.potentials.append(total)
        for tie in self.out.ties:
            with _reading(tie.block.name):
                refuse_sums(tie.source)
        self.may_tie = False  # a Deterministic that needs a dense matrix is known by its draws
        for variable in () if self.ignored else self.model.deterministics:  # none is an obstacle
            self._deterministic(variable)
        self._note_initial_values()
        return self.out

    def _of_latent(self, node: Apply, inputs: list[Value]) -> list[Value]:
        try:
            return super()._of_latent(node, inputs)
        except Unsupported:
            if not self.may_sum or (total := summed(node, inputs)) is None:
                raise
            return [total]

    def _is_upstream(self, rv: Variable) -> bool:
        """Whether the data, a latent variable or a restricted one depend on it."""
        if rv in self.known:
            return True
        latent = [other for other in self.model.free_RVs if self._could_be_latent(other)]
        kept = (*latent, *restricted(self.model), *self.model.potentials)
        roots = [v for v in kept if v.name not in self.predicted]
        return rv in set(ancestors(roots))

    def _deterministic(self, variable: Variable) -> None:
        if any(parent.name in self.predicted for parent in self.parents(variable)):
            self.out.predicted.append(variable.name)
            return
        try:
            refuse_sums(value := self.value(variable))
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
            if rv.name in self.ignored:
                self.known[rv] = np.full(self.shape(rv), 0.5).astype(rv.dtype)
            elif isinstance(rv.owner.op, PartialObservedRV):
                self._partly_observed(*rv.owner.outputs, *rv.owner.inputs)
            elif rv in self.observed:
                self._observed(rv)
            elif self._could_be_latent(rv):
                x = self._new_latent(rv, self.shape(rv))
                self._gaussian(rv.name, rv, x, np.ones(x.size, dtype=bool), rv)
            else:
                self.out.hypers.append(read_hyper(rv, self.model.rvs_to_transforms[rv], self))
                self.known[rv] = self.out.hypers[-1].value
                if getattr(rv.tag, "is_loading", False):
                    self.out.loadings.append(self.out.hypers[-1].start)

    def _could_be_latent(self, rv: Variable) -> bool:
        transform = self.model.rvs_to_transforms[rv]
        harmless = transform is None or isinstance(transform, Whitening | Limits | ZeroSumTransform)
        if isinstance(transform, ZeroSumTransform) != isinstance(rv.owner.op, ZeroSumNormalRV):
            return False
        source = rv.owner.inputs[0] if isinstance(rv.owner.op, PartialObservedRV) else rv
        return is_gaussian(source) and harmless and rv.name not in self.promoted

    def _new_latent(self, rv: Variable, shape: tuple[int, ...]) -> Affine:
        block = Block(rv.name, self.out.size, int(np.prod(shape)))
        self.out.blocks.append(block)
        self.known[rv] = self.out.affine[rv.name] = Affine.identity(block, shape)
        return self.out.affine[rv.name]

    def _data(self, rv: Variable) -> np.ndarray:
        given = self.model.rvs_to_values[rv]
        y = np.asarray(self.value(given), dtype=float)
        if given.owner and isinstance(getattr(given.owner.op, "scalar_op", None), Cast):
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
        if not is_distribution(rv):
            reason = "it is an expression in a distribution, as pm.observe allows"
            raise Unsupported(reason, rewrite=Rewrite.OBSERVE)
        y, op, shape = self._data(rv), rv.owner.op, self.shape(rv)
        if shape != y.shape:
            raise ValueError(f"{rv.name!r} has shape {shape}, but its data have shape {y.shape}.")
        if is_gaussian(rv):
            try:
                return self._gaussian(rv.name, rv, Affine.of(y), np.zeros(y.size, dtype=bool), None)
            except Unsupported:
                if op.ndim_supp:
                    raise
        if (sites := known_sites(rv, y, self)) is None:
            sites = automatic_sites(rv, y, self.value, self.named)
            refuse_sums(sites.eta)
            above = ancestors(rv.owner.inputs, self.named)
            if any(has_kink(self.known[v]) for v in above if v in self.known):
                self.out.doubts.append(
                    f"The link of {rv.name!r} has a kink, which INLA smooths over"
                )
        sites.likelihood(Point(np.full((1, self.out.dimension), 0.5))).validate(repr(rv.name))
        self.out.sites.append(aggregated(sites))

    def _partly_observed(
        self, seen: Variable, unseen: Variable, dist: Variable, mask: Variable
    ) -> None:
        if not self._could_be_latent(unseen) or seen not in self.observed:
            raise Unsupported(
                "it has missing values and is not Gaussian", rewrite=Rewrite.DROP_ROWS
            )
        missing = np.asarray(self.value(mask), dtype=bool)
        parts = [Affine.of(self._data(seen)), self._new_latent(unseen, (int(missing.sum()),))]
        order = np.argsort(np.argsort(missing.ravel(), kind="stable")).reshape(missing.shape)
        self._gaussian(seen.name, dist, concatenate(parts).take(order), missing.ravel(), unseen)

    def _gaussian(
        self, name: str, dist: Variable, x: Affine, unknown: np.ndarray, free: Variable | None
    ) -> None:
        """Add the density of x, whose `unknown` entries are the latent variable `free`."""
        limits = None if free is None else self.model.rvs_to_transforms[free]
        if (reading := read_vector(name, dist, x, self, isinstance(limits, Limits))) is None:
            return
        refuse_sums(
            reading.sites.eta if isinstance(reading, Innovations) else reading.factor.residual
        )
        if isinstance(reading, Innovations):
            self.out.sites.append(reading.sites)
            self.out.potentials.append(reading.log_jacobian)
        else:
            self.out.factors.append(reading.factor)
        limited, sites = np.zeros(0, dtype=int), None
        if isinstance(limits, Limits):
            bounded = np.isfinite(limits.lower) | np.isfinite(limits.upper)
            limited = np.flatnonzero(unknown)[bounded]
            if limited.size:
                sites = limit_sites(name, x.take(limited), limits, bounded, dist, self)
                self.out.sites.append(sites)
        if (sites is None and unknown.all()) or is_covariate(dist):
            return

        def jacobian() -> Affine:
            return reading.filter(Affine.identity(Block(name, 0, x.size), (x.size,)))

        entries = x.ravel(), jacobian, np.flatnonzero(~unknown), limited, sites
        if isinstance(reading, Innovations):
            self.out.unequal.append(
                UnequalResponse(name, reading.sites, reading.log_jacobian, *entries)
            )
        else:
            self.out.responses.append(GaussianResponse(name, reading.factor, *entries))

    def _note_initial_values(self) -> None:
        for hyper in self.out.hypers:
            given = self.model.rvs_to_initial_values.get(self.model[hyper.name])
            if not isinstance(given, str | None) and (value := fixed_value(given)) is not None:
                own = hyper.coordinates(np.broadcast_to(value, hyper.shape).reshape(1, -1))
                self.out.initial |= dict(enumerate(own[0].astype(float), hyper.start))
