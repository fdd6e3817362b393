"""Dependence over time, and products of fields."""

from collections.abc import Sequence
from typing import Unpack

import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import NormalRV
from scipy import sparse

from pymc_slm.common import Tensor, Value
from pymc_slm.common.memory import require_memory
from pymc_slm.model.distributions.algebra import sparse_dot
from pymc_slm.model.distributions.arguments import Dims, FieldKeywords, Parameter
from pymc_slm.model.distributions.base import FieldDistribution, field_variable
from pymc_slm.model.distributions.generic import Hint, Part
from pymc_slm.model.distributions.graphs import fixed_value
from pymc_slm.model.distributions.indexing import projected
from pymc_slm.model.distributions.separable import Separable
from pymc_slm.model.distributions.smooths import locations_of
from pymc_slm.model.distributions.variable import FieldRV, arguments_of
from pymc_slm.numerics.fields import AR1Field, KroneckerField, independent

# What a fit holds for each cell: the precision, its factor and the marginals. It is the least seen.
_BYTES_A_CELL = 5000


class AR1(FieldDistribution):
    """A stationary autoregression: sd sigma, and correlation rho ** k between times k apart.

    Parameters
    ----------
    rho : scalar
        In (-1, 1), or in (0, 1) if some gap is not a whole number.
    sigma, tau : scalar
        The marginal sd, and not that of the innovations.
    locations : increasing vector
        The times. Or pass `n`, for the times 0 to n - 1.

    Examples
    --------
    >>> with pm.Model():
    ...     slm.AR1("u", rho=pm.Uniform("rho", -1, 1), sigma=pm.HalfNormal("sigma"), n=20)
    """

    @classmethod
    def dist(
        cls,
        *,
        rho: Parameter,
        locations: ArrayLike | None = None,
        n: int | None = None,
        **kwargs: Unpack[FieldKeywords],
    ) -> TensorVariable:
        return field_variable(AR1Field(locations_of(locations, n)), (rho,), **kwargs)


def Kronecker(
    name: str,
    a: TensorVariable,
    b: TensorVariable,
    *,
    sigma: Parameter | None = None,
    tau: Parameter | None = None,
    mu: Parameter = 0.0,
    hint: Hint | None = None,
    dims: Dims = None,
) -> TensorVariable:
    """The field with covariance sigma**2 K_a ⊗ K_b, where K_a and K_b are those of two fields.

    It obeys the constraints of both: ICAR by RW1 sums to zero over each period and each area.

    Parameters
    ----------
    a, b : fields made with `.dist()`
        Their parameters may be variables of the model. For independent copies of a field, take
        `pm.Normal.dist(shape=count)` as the other.
    sigma, tau : scalar
    mu, hint
        As for every field, with a value for each cell.
    dims : str or pair of str, optional
        With a pair the result is a matrix. Otherwise it is a vector, in which the cell (i, j) is
        at i * len(b) + j, as in `np.kron`.

    Examples
    --------
    >>> space, time = slm.ICAR.dist(W=W, scale=True), slm.RW1.dist(n=20, scale=True)
    >>> with pm.Model():
    ...     u = slm.Kronecker("u", space, time, sigma=pm.HalfNormal("sigma"))  # area * 20 + year
    """
    if sigma is not None and tau is not None:
        raise ValueError("Pass sigma or tau, not both: tau is 1 / sigma**2.")
    first, second = _factor(a), _factor(b)
    require_room(name, first.field.n, second.field.n)
    scale = pt.as_tensor(tau) ** -0.5 if tau is not None else 1.0 if sigma is None else sigma
    for own in (first.sigma, second.sigma):
        scale = scale if fixed_value(own) == 1 else scale * own
    part = Part(KroneckerField(first.field, second.field), scale, (*first.shape, *second.shape))
    mean = pt.as_tensor(mu, dtype="float64").ravel()
    if hint is not None:
        guess, precision = (
            pt.broadcast_to(pt.as_tensor(each).ravel(), (first.field.n * second.field.n,))
            for each in hint
        )
        hint = guess - mean, precision
    cells = add_cells(name, part, hint)
    if (known := fixed_value(mean)) is None or known.any():
        cells = mean + cells
    if isinstance(dims, Sequence) and not isinstance(dims, str) and len(dims) == 2:
        cells = cells.reshape((first.field.n, second.field.n))
    return pm.Deterministic(name, cells, dims=dims)


def add_cells(name: str, part: Part, hint: Hint | None) -> Tensor:
    """Add a product's own values to the model in context, as `name`_raw. Return its cells."""
    assert isinstance(part.field, KroneckerField)
    cells = part.field.cells
    if hint is not None and cells is not None:
        hint = _pooled(cells.T, hint[0]), _pooled((cells * cells).T, hint[1])
    raw = part._replace(suffix="").add(f"{name}_raw", hint=hint)
    if raw in pm.modelcontext(None).free_RVs and Separable.suits(raw.owner.op):
        pm.modelcontext(None).rvs_to_transforms[raw] = Separable(raw)
    return raw if cells is None else projected(cells, raw)


def _pooled(matrix: sparse.sparray, values: Value) -> Value:
    known = fixed_value(values)
    return sparse_dot(sparse.csr_array(matrix), values) if known is None else matrix @ known


def require_room(what: str, rows: int, columns: int) -> None:
    require_memory(
        _BYTES_A_CELL * rows * columns,
        f"the {rows:,} × {columns:,} cells of {what}",
        "Use fewer levels: join areas or periods, or give a walk bins=.",
    )


def _factor(dist: TensorVariable) -> Part:
    node = getattr(dist, "owner", None)
    op = None if node is None else node.op
    if node is None or dist.name is not None or dist.ndim != 1:
        op = None
    elif isinstance(op, NormalRV) and dist.type.shape[0] is not None:
        mu, sd = op.dist_params(node)
        if sd.type.shape in ((), (1,)):
            return _centred(Part(independent(dist.type.shape[0]), sd.squeeze()), mu)
    if not isinstance(op, FieldRV) or op.benchmark is not None:
        raise TypeError(
            "Each factor of Kronecker must be one field made with .dist() and without "
            "constraint=, such as slm.ICAR.dist(W=W), slm.AR1.dist(rho=rho, n=20) or "
            f"pm.Normal.dist(shape=20), not {dist!r}."
        )
    arguments = arguments_of(dist)
    return _centred(Part(op.field, arguments.sigma, tuple(arguments.shape)), arguments.mu)


def _centred(part: Part, mu: Tensor) -> Part:
    if (known := fixed_value(mu)) is None or known.any():
        raise ValueError("The factors of Kronecker must have mean zero. Give mu= to Kronecker.")
    return part
