"""The Matérn field at its sites alone, each given a few neighbours (Vecchia, 1988).

No mesh limits what it can hold, so it is as good for a short range as for a long one.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.interpolate import CubicHermiteSpline
from scipy.special import k0

from pymc_slm.linalg import CholeskyFactor, analyse
from pymc_slm.numerics.fields import screening
from pymc_slm.numerics.fields.base import Math, Operand
from pymc_slm.numerics.fields.surface import Surface, correlation, metric
from pymc_slm.numerics.mesh import Plane
from pymc_slm.numerics.mesh.lattices import Frame

# Beside the variance. It keeps sites that all but coincide from making a covariance singular.
_JITTER = 1e-8
# The correlation is tabulated in the log of h squared, to 1e-11.
_FIRST, _LAST, _DENSITY = -40, 8, 128
# Without a stretch, U is a polynomial in each unit of the log of the range, to about 1e-6. Any U is
# that of a proper density, so its error does not grow in the determinant.
_NODES = (1 + chebyshev.chebpts2(8)) / 2
_TO_POWERS = np.linalg.inv(np.vander(2 * _NODES - 1, increasing=True))
_KEPT_BYTES, _KEPT_FOR_NEW_SITES = 5e7, 6e8
_FEWEST_KEPT = {False: 3, True: 16}  # polynomials, or the roots of a batch of stretched gradients
# New sites take the field's own number of neighbours and at least the first, or if many the second.
_FOR_NEW_SITES, _FOR_MANY, _MANY = 20, 15, 100_000


@cache
def _cubics() -> np.ndarray:
    h = np.exp(np.arange(_FIRST * _DENSITY, _LAST * _DENSITY + 1) / _DENSITY / 2)
    spline = CubicHermiteSpline(range(len(h)), correlation(h), -h * h * k0(h) / _DENSITY / 2)
    return np.ascontiguousarray(spline.c.T)


class SiteField(Surface):
    """Precision U'U / sigma**2, where a row of U standardises one value given its neighbours.

    `points` are in the `frame`, in which a sphere's have three coordinates. Sites of different
    groups are independent.
    """

    is_explicit, structures = True, ()

    def __init__(
        self,
        plane: Plane,
        frame: Frame,
        points: np.ndarray,
        group: np.ndarray,
        neighbours: int,
        is_stretched: bool,
    ) -> None:
        super().__init__(plane, frame.diagonal, is_stretched)
        self.frame, self.points, self.group, self.neighbours = frame, points, group, neighbours
        self.n, self._roots = len(points), dict[tuple[float, ...], np.ndarray]()

    def __getstate__(self) -> dict[str, object]:
        return {name: own for name, own in vars(self).items() if name != "_table"} | {"_roots": {}}

    def on(self, points: np.ndarray, group: np.ndarray) -> "SiteField":
        return SiteField(self.plane, self.frame, points, group, self.neighbours, self.is_stretched)

    @cached_property
    def members(self) -> np.ndarray:
        return screening.screened(self.points, self.group, self.neighbours)

    def root_of(self, members: np.ndarray, shape: Sequence[float]) -> np.ndarray:
        """These rows of U, beside their members."""
        from pymc_slm.linalg.kernels.conditionals import inverse_root

        points = self.points * (np.sqrt(8) * self.diagonal / shape[0])
        if self.is_stretched:
            c, a, b = metric(shape)
            points = points @ [[c + 1 - a, -b], [-b, c + 1 + a]] / np.sqrt(2 * c + 2)
        out, cubics = np.full(members.shape, np.nan), _cubics()
        if np.isfinite(points).all():
            places = points.shape[1], np.ascontiguousarray(points)
            table = float(_FIRST), float(_DENSITY), len(cubics), cubics, 1 + _JITTER
            inverse_root(*members.shape, members, *places, *table, np.empty(out[0].size ** 2), out)
        return out

    def _root(self, shape: tuple[float, ...]) -> np.ndarray:
        if self.is_stretched or not 0 < shape[0] < np.inf:
            return self._kept(shape, lambda: self.root_of(self.members, shape))
        number, share = divmod(np.log(shape[0] / self.diagonal), 1)

        def polynomial() -> np.ndarray:
            ranges = self.diagonal * np.exp(number + _NODES)
            return np.tensordot(_TO_POWERS, [self.root_of(self.members, [r]) for r in ranges], 1)

        powers = (2 * share - 1) ** np.arange(len(_NODES))
        return np.tensordot(powers, self._kept((number, np.inf), polynomial), 1)

    def _kept(self, key: tuple[float, ...], compute: Callable[[], np.ndarray]) -> np.ndarray:
        found = self._roots.pop(key, None)
        found = self._roots[key] = compute() if found is None else found
        room = max(min(int(_KEPT_BYTES // found.nbytes), 500), _FEWEST_KEPT[self.is_stretched])
        for old in list(self._roots)[:-room]:
            self._roots.pop(old, None)
        return found

    @cached_property
    def _table(self) -> "_Squares":
        return _Squares(self.members, self.n)

    @property
    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return self._table.rows, self._table.cols

    def _entries(self, *shape: float) -> np.ndarray:
        return self._table.of(self._root(shape))

    def _log_determinant(self, *shape: float) -> np.ndarray:
        return 2 * np.log(self._root(shape)[:, -1]).sum(keepdims=True)

    def entries(self, shape: Sequence[Operand], math: Math) -> Operand:
        return math.call(self._entries, shape)

    def log_determinant(self, shape: Sequence[Operand], math: Math) -> Operand:
        return math.call(self._log_determinant, shape)[..., 0]

    def content(self) -> Sequence[Operand]:
        return self.points.tobytes(), self.group.tobytes(), self.diagonal, self.neighbours


class _Squares:
    """The lower triangle of U'U, for a U whose rows have these members."""

    def __init__(self, members: np.ndarray, n: int) -> None:
        # A member that is lacking has a weight of zero, and may as well be the site itself.
        own = np.where(members < 0, members[:, -1:], members)
        a, b = (own[:, side] for side in np.tril_indices(own.shape[1]))
        high, low = np.maximum(a, b).ravel(), np.minimum(a, b).ravel()
        numbers = sparse.csr_array((np.ones(len(high), dtype=np.int32), (high, low)), (n, n))
        numbers.data[:] = np.arange(numbers.nnz)
        self.rows, self.cols = (each.astype(np.int64) for each in numbers.tocoo().coords)
        self._places = numbers[high, low]

    def of(self, root: np.ndarray) -> np.ndarray:
        from pymc_slm.linalg.kernels.conditionals import add_squares

        add_squares(*root.shape, root, self._places, out := np.zeros(len(self.rows)))
        return out


class Kriging:
    """A field's later sites given its first `known`, as `Conditional` has it for other fields.

    All the sites are ordered together. The few new ones that known ones then depend on are solved
    for, and the others follow from their neighbours. The nearest known sites would not do, since
    from a gap in the data they are all on one side.
    """

    def __init__(self, field: SiteField, known: int) -> None:
        self._field, self._known = field, known
        self.n, self.new = field.n, np.arange(known, field.n)
        self._kept: dict[tuple[float, ...], tuple] = {}
        if not len(self.new):
            return
        unit = Frame.of(field.points).inward(field.points)
        count = max(_FOR_NEW_SITES, field.neighbours) if field.n < _MANY else _FOR_MANY
        members = screening.screened(unit, field.group, count, known)
        is_early = screening.ancestors(members, known)
        self._late, early = members[~is_early], members[is_early]
        self._solved = solved = np.sort(early[early[:, -1] >= known, -1])
        self._early = early[(early >= known).any(axis=1)]
        if len(solved):
            self._squares = squares = _Squares(self._early, field.n)
            self._among = squares.cols >= known
            self._between = (squares.rows >= known) & ~self._among
            self._rows = np.searchsorted(solved, squares.rows)
            columns = np.searchsorted(solved, squares.cols[self._among])
            self._symbolic = analyse(len(solved), self._rows[self._among], columns)

    def _at(self, shape: tuple[float, ...]) -> tuple[np.ndarray, CholeskyFactor, sparse.csr_array]:
        if shape not in self._kept:
            late = self._field.root_of(self._late, shape) if len(self._late) else np.zeros(0)
            factor = links = None
            if len(self._solved):
                entries, own = (
                    self._squares.of(self._field.root_of(self._early, shape)),
                    self._between,
                )
                factor = self._symbolic.factor(entries[self._among])
                places = self._rows[own], self._squares.cols[own]
                links = sparse.csr_array((entries[own], places), (len(self._solved), self._known))
            if self._kept and len(self._kept) * late.nbytes > _KEPT_FOR_NEW_SITES:
                self._kept.popitem()
            self._kept[shape] = late, factor, links
        return self._kept[shape]

    def columns(self, shape: Sequence[float], known: np.ndarray, z: np.ndarray) -> np.ndarray:
        """All the values, given the known ones and innovations for the others."""
        from pymc_slm.linalg.kernels.conditionals import substitute

        (late, factor, links), out = self._at(tuple(shape)), np.empty((self._field.n, z.shape[1]))
        out[: self._known], out[self._known :] = known, z
        if len(self._solved):
            out[self._solved] = factor.draw(out[self._solved]) - factor.solve(links @ known)
        substitute(*self._late.shape, self._late, late, out.shape[1], out)
        return out
