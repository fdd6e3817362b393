"""The contract of a Gaussian field, from which every back-end derives what it needs."""

import hashlib
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_slm.linalg import LogDet
from pymc_slm.numerics.fields.constrained import ConstrainedGaussian
from pymc_slm.numerics.fields.precision import Polynomial, Precision, Shape
from pymc_slm.weights import Weights

# A number or a vector in whichever algebra the caller works: NumPy, PyTensor, the reader's affine
# maps or `Polynomial`. They share only their operators.
type Operand = Any
# Multiplies a constant sparse matrix into such a vector.
type Dot = Callable[[sparse.csr_array, Operand], Operand]


class Math(NamedTuple):
    """An array namespace, and how it evaluates a log-determinant curve and other functions."""

    xp: ModuleType
    logdet: Callable[[LogDet, Operand], Operand]
    # Applies a NumPy function from some numbers to a vector, which becomes the last axis.
    call: Callable[[Callable[..., np.ndarray], Sequence[Operand]], Operand]


def _at_each(function: Callable[..., np.ndarray], values: Sequence[Operand]) -> np.ndarray:
    table = np.stack(np.broadcast_arrays(*values), axis=-1).astype(float)
    found = [function(*row) for row in table.reshape(-1, len(values))]
    return np.reshape(found, (*table.shape[:-1], -1 if found else 1))


_NEAR_ZERO = 1e-9  # stands for a bound at zero, which has no reciprocal
EXACT = Math(np, lambda curve, rho: curve(rho), _at_each)
ROUGH = Math(np, lambda curve, rho: curve.rough(rho), _at_each)


class Field:
    """A Gaussian vector x, given a mean input mu, a scale sigma and scalar shape parameters.

    With r = residual(x, mu) and S = sum_k weights_k * structures_k, on the plane
    ``constraints @ r = 0``::

        log p(x) = -r' (S / sigma**2 + fixed) r / 2 + log_normaliser(sigma, shape)

    Methods use plain operators only, so that one statement serves NumPy arrays, PyTensor
    graphs and the affine maps of the INLA reader.
    """

    name: str
    n: int
    structures: tuple[sparse.csr_array, ...]
    parameters: tuple[str, ...] = ()
    # Its precision has too many terms for INLA to multiply out.
    is_vast = False
    # Precision that sigma does not scale: the proper prior of a trend.
    fixed: sparse.csr_array | None = None
    constraints: sparse.csr_array | None = None
    # Entries that, once held still, make a singular precision positive definite.
    pins: np.ndarray = np.zeros(0, dtype=int)
    # Near a bound of a shape parameter, the variance grows as this power of 1 / distance.
    pole_order = 0
    # The curves log|I - rho W| that `log_determinant` uses.
    curves: tuple[LogDet, ...] = ()
    # The matrix W of each parameter rho for which x passes through (I - rho W)^-1.
    filters: Mapping[str, Weights] = {}
    # A likely value of a shape parameter that has no upper bound.
    typical = 1.0
    # Whether S is no short sum, so that it has `entries` and no `structures`.
    is_explicit = False

    @property
    def dependences(self) -> tuple[str, ...]:
        """The parameters to which `pole_order` applies."""
        return self.parameters

    @property
    def seconds(self) -> float:
        """Roughly, of the log-determinants at one point, if no table gives them."""
        return 0.0

    @property
    def simplified(self) -> "Field":
        """One that resembles it, and reads only the first of its parameters, for samplers."""
        return self

    def coordinates(self, shape: Sequence[np.ndarray]) -> np.ndarray | None:
        """For draws of many parameters, a few columns in which its variances are smooth."""
        return None

    @property
    def has_poles(self) -> bool:
        """Whether the field passes through a filter (I - rho W)^-1."""
        return self.pole_order == 2

    @property
    def dimension(self) -> int:
        """The dimension of the plane on which the field lives."""
        return self.n - (0 if self.constraints is None else self.constraints.shape[0])

    @property
    def rank(self) -> int:
        """The number of directions that sigma scales."""
        return self.dimension

    def weights(self, shape: Sequence[Operand]) -> Sequence[Operand]:
        return () if self.is_explicit else (1.0,)

    @property
    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the lower triangle of S."""
        raise NotImplementedError

    def entries(self, shape: Sequence[Operand], math: Math) -> Operand:
        """Those of S on its pattern."""
        raise NotImplementedError

    def matrix(self, shape: Sequence[float]) -> sparse.csr_array:
        """S at one value of each parameter."""
        if self.is_explicit:
            lower = sparse.csr_array((self.entries(shape, EXACT), self.pattern), (self.n, self.n))
            return sparse.csr_array(lower + sparse.tril(lower, -1).T)
        pairs = zip(self.weights(shape), self.structures, strict=True)
        return sparse.csr_array(sum(weight * matrix for weight, matrix in pairs))

    def residual(self, x: Operand, mu: Operand, shape: Sequence[Operand], dot: Dot) -> Operand:
        return x - mu

    def log_determinant(self, shape: Sequence[Operand], math: Math) -> Operand:
        """log|precision of x| at sigma = 1, on the plane of the constraints."""
        raise NotImplementedError

    def bounds(self, parameter: str) -> tuple[float, float]:
        """The interval in which a shape parameter gives a valid density."""
        raise NotImplementedError

    def allows(self, parameter: str, lower: float, upper: float) -> bool:
        low, high = self.bounds(parameter)
        return low - 1e-9 * abs(low) <= lower and upper <= high + 1e-9 * abs(high)

    def poles(self, parameter: str, values: np.ndarray) -> tuple[float, float]:
        """The reciprocals of the nearest singular values of a parameter, below and above these."""
        lower, upper = self.bounds(parameter)
        return 1 / min(lower, -_NEAR_ZERO), 1 / upper

    def precision(self) -> Precision:
        """The precision of x at sigma = 1, without `fixed`, for any shape parameters."""
        x = Polynomial([((), sparse.eye_array(self.n, format="csr"))])
        shape = [Polynomial([((k,), 1.0)]) for k in range(len(self.parameters))]
        slope = self.residual(x, Polynomial(), shape, lambda matrix, v: v.after(matrix))
        return Precision(slope, self.structures, self.weights)

    def variances(self, precision: Precision, shape: Shape) -> np.ndarray:
        """The marginal variances at sigma = 1, for one value of each shape parameter."""
        values = precision.entries()(shape)
        if self.constraints is None:
            return precision.symbolic.factor(values).selected_inverse()[precision.on_diagonal]
        lower = sparse.csr_array((values, (precision.rows, precision.cols)), (self.n, self.n))
        planes = self.constraints @ precision.slope(shape)
        return ConstrainedGaussian(lower, planes, self.pins).variances()

    def from_innovations(self, mu: np.ndarray, e: np.ndarray, shape: Sequence[float]) -> np.ndarray:
        """x, for a field whose residuals e are independent."""
        return mu + e

    def rough_mean(self, mu: Operand, shape: Sequence[Operand], dot: Dot, steps: int) -> Operand:
        """E[x] to within `steps` sparse products. Samplers centre on it."""
        return mu

    def content(self) -> Sequence[Operand]:
        """The matrices and numbers that tell this field from others of its class."""
        return (*self.structures, self.fixed, self.constraints)

    def log_normaliser(self, sigma: Operand, shape: Sequence[Operand], math: Math) -> Operand:
        constant = float(self.dimension * np.log(2 * np.pi))
        return (self.log_determinant(shape, math) - constant) / 2 - self.rank * math.xp.log(sigma)

    def check(self, parameter: str, lower: float, upper: float) -> None:
        """Raise unless the parameter may range over (lower, upper)."""
        if not self.allows(parameter, lower, upper):
            low, high = self.bounds(parameter)
            what = f"is {lower:g}" if lower == upper else f"has a prior on ({lower:g}, {upper:g})"
            raise ValueError(
                f"{parameter} of {self.name} {what}, which reaches past its bounds "
                f"({low:.6g}, {high:.6g}). Keep it within them, for example with "
                "pm.Uniform(lower, upper) or slm.ScaledBeta."
            )

    def draw(
        self,
        rng: np.random.Generator,
        mu: np.ndarray,
        sigma: float,
        shape: Sequence[float],
        known: tuple[sparse.csr_array, np.ndarray] | None = None,
    ) -> np.ndarray:
        """One draw for each column of `mu`, given `A @ x = values` if `known` is (A, values)."""
        inner = self.matrix(shape) / sigma**2
        inner = inner if self.fixed is None else inner + self.fixed
        jacobian = self.precision().slope(shape)
        at_zero = self.residual(np.zeros_like(mu), mu, shape, operator.matmul)
        planes = [] if known is None else [known]
        if self.constraints is not None:
            planes.append((self.constraints @ jacobian, -self.constraints @ at_zero))
        gaussian = ConstrainedGaussian(
            jacobian.T @ inner @ jacobian,
            sparse.vstack([matrix for matrix, _ in planes]) if planes else None,
            self.pins,
        )
        values = np.vstack([value for _, value in planes]) if planes else None
        mean = gaussian.solve(-jacobian.T @ (inner @ at_zero), values)
        return mean + gaussian.noise(rng, mu.shape[1])

    @cached_property
    def digest(self) -> str:
        state = hashlib.blake2b(f"{self.name}{self.parameters}".encode(), digest_size=12)
        for part in self.content():
            if sparse.issparse(part):
                for array in (part.indptr, part.indices, part.data):
                    state.update(np.ascontiguousarray(array))
            else:
                state.update(repr(part).encode())
        return state.hexdigest()

    # PyTensor merges and caches operations by equality, so fields are equal by content.
    def __hash__(self) -> int:
        return hash((self.name, self.n))

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Field) and self.digest == other.digest)

    def __repr__(self) -> str:
        return f"{self.name}({self.n}, {self.digest})"


def poles_of(curve: LogDet, values: np.ndarray) -> tuple[float, float]:
    """`Field.poles` of a filter. The true bounds are costly, so are found only if needed."""
    if abs(values).max() * curve.radius < 1:
        radius = curve.radius or 0.5 / max(float(abs(values).max()), 1.0)
        return -radius, radius
    low, high = curve.bounds
    if not (low < values.min() and values.max() < high):
        raise ValueError(
            f"Draws of a spatial parameter range over ({values.min():.6g}, {values.max():.6g}), "
            f"which is not inside the bounds ({low:.6g}, {high:.6g}) of these weights. Use weights "
            "in the style that the model was fitted with."
        )
    return 1 / low, 1 / high
