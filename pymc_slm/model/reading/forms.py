"""Where a Matérn field keeps its values, on a mesh or at the sites, and what a fit then costs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_slm.linalg import analyse
from pymc_slm.model.terms import Call, Cross, Effect, MaternTerm, MeshTerm, Product
from pymc_slm.model.terms.at_sites import nested
from pymc_slm.model.terms.matern import is_stretched
from pymc_slm.numerics.fields import MeshField, SiteField, Surface
from pymc_slm.numerics.mesh import Mesh, Plane
from pymc_slm.numerics.mesh.core import frame_of
from pymc_slm.numerics.mesh.lattices import distinct

# With 30 neighbours the worst of 600 sites was 0.05 sd from the dense model, and with 15, 0.17.
NEIGHBOURS = (30, 20, 15)
_IF_STRETCHED = 45  # since the nearest sites are then not the most correlated
_PROBED, _GROWTH = 15, 1.6  # operations are counted for so many, and grow as this power of them
_FEW_VALUES, _MOST_VALUES = 1000, 150_000
_LEAST_FILL = 10  # times the operations that a factor would take if it had no entries of its own


class Sites(NamedTuple):
    plane: Plane
    neighbours: int


type Form = Mesh | Sites


def form_of(term: MaternTerm) -> Form:
    field = term.field
    return Sites(field.plane, field.neighbours) if isinstance(field, SiteField) else field.mesh  # type: ignore[attr-defined]


class Uses(NamedTuple):
    """The terms of one predictor that share a call's coordinates and options."""

    call: Call
    plane: Plane
    points: np.ndarray
    others: Sequence[Effect | None]  # for each term, what it is multiplied by

    def field(self, form: Form) -> Surface:
        if isinstance(form, Mesh):
            sites = distinct(self.points) if form.has_nugget else None
            return MeshField(form, is_stretched(self.call), sites)
        frame = frame_of(spaced := self.plane.space(self.points))
        sites = distinct(frame.inward(spaced))
        group = np.zeros(len(sites), dtype=np.int64)
        return SiteField(self.plane, frame, sites, group, form.neighbours, is_stretched(self.call))

    def factors(self, form: Form) -> list[Sequence[Effect]]:
        """Those of each term."""
        labels = pd.RangeIndex(len(self.points))
        term = MeshTerm.of(self.call, self.field(form), self.points, labels, False)
        return [[term] if other is None else nested([term, other]) for other in self.others]

    def at_sites(
        self, budget: float, counts: Sequence[int] = NEIGHBOURS, spare: float = 1.0
    ) -> Sites | None:
        """With as many neighbours as a factorisation of so many operations allows.

        All but the fewest must make do with the share `spare` of those.
        """
        terms = self.factors(Sites(self.plane, _PROBED))
        # A stretch has no one direction on a sphere, and a long factor keeps its constraints.
        is_possible = not (self.plane.is_globe and is_stretched(self.call)) and not any(
            isinstance(own[1], MaternTerm) or _is_held(own[1], len(own[0].levels))
            for own in terms
            if len(own) > 1
        )
        if not is_possible or (size := values_of(terms)) > _MOST_VALUES:
            return None
        work = 0.0 if size <= _FEW_VALUES else operations(terms, budget)
        counts = [_IF_STRETCHED, *counts] if is_stretched(self.call) else counts
        limits = {count: budget * (spare if count > min(counts) else 1) for count in counts}
        allowed = (n for n, most in limits.items() if work * (n / _PROBED) ** _GROWTH <= most)
        return next((Sites(self.plane, count) for count in allowed), None)


def _is_held(other: Effect, sites: int) -> bool:
    parts = other.unit_parts([0.5] * len(other.shape_names))
    return len(other.levels) >= sites and any(p.field.constraints is not None for p in parts)


def values_of(terms: Sequence[Sequence[Effect]]) -> int:
    return int(sum(np.prod([len(factor.levels) for factor in own]) for own in terms))


def operations(terms: Sequence[Sequence[Effect]], enough: float = np.inf) -> float:
    """Of one factorisation, for terms with these factors. Any beyond `enough` may be infinite."""
    blocks, projectors = [], []
    for factors in terms:
        links = [_links(factor) for factor in factors]
        if _LEAST_FILL * np.prod([own.nnz**2 / own.shape[0] for own in links]) / 4 > enough:
            return np.inf
        blocks.append(links[0] if len(links) == 1 else sparse.kron(*links))
        ones = np.ones(factors[0].matrix.shape[0])
        projectors.append(Product(Cross("", ()), tuple(factors), (), ones).cells)
    rows = sparse.hstack(projectors, format="csr")
    lower = sparse.tril(sparse.block_diag(blocks, format="csr") + rows.T @ rows, format="coo")
    return float(analyse(lower.shape[0], lower.row, lower.col).flops)


def _links(factor: Effect) -> sparse.csr_array:
    field = factor.unit_parts([0.5] * len(factor.shape_names))[0].field
    if not field.is_explicit:
        return sparse.csr_array(sum(abs(matrix) for matrix in field.precision().matrices()))
    lower = sparse.csr_array((np.ones(len(field.pattern[0])), field.pattern), (field.n, field.n))
    return lower + lower.T
