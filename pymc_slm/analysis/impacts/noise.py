"""The latent noise of a formula model as a sum of fields, and its variance in each area."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_slm import fields
from pymc_slm.analysis.impacts.interpolant import Axis, Interpolant, axis_of
from pymc_slm.fields.structured import Structured
from pymc_slm.formula import Design
from pymc_slm.formula.kinds import KINDS
from pymc_slm.linalg import NotPositiveDefinite, analyse


class Noise(NamedTuple):
    """A field with mean zero, and the draws of its parameters."""

    field: fields.Field
    sigma: np.ndarray
    shape: tuple[np.ndarray, ...] = ()

    @property
    def axes(self) -> list[Axis]:
        if isinstance(self.field, fields.LerouxField):
            return [Axis(self.shape[0], 1 / self.field.curves[0].bounds[0], 1.0)]
        return list(map(axis_of, self.shape, self.field.curves))


def noise_of(design: Design, draws: Mapping[str, np.ndarray]) -> list[Noise]:
    """The fields that `build_model` writes for this design, on the areas of its W."""
    kind, W = KINDS[design.kind], design.W
    if not design.latent_noise:
        return []
    if design.kind in ("bym", "bym2"):
        spatial = fields.besag(W.symmetric_links(), scale=design.kind == "bym2")
        if design.kind == "bym":
            sigmas = draws["sigma_spatial"], draws["sigma_iid"]
        else:
            sigmas = (
                draws["sigma"] * draws["phi"] ** 0.5,
                draws["sigma"] * (1 - draws["phi"]) ** 0.5,
            )
        return [Noise(spatial, sigmas[0]), Noise(fields.independent(W.n), sigmas[1])]
    weights = None if design.grouped else design.case_weights
    field: fields.Field
    if design.kind == "icar":
        field = fields.besag(W.symmetric_links(), scale=False)
    elif design.kind == "leroux":
        field = fields.LerouxField(W.symmetric_links())
    elif kind.field == "Normal":
        field = Structured("IID", sparse.diags_array(np.ones(W.n) if weights is None else weights))
    else:
        field = fields.Autoregressive(kind.field, W if kind.has_lag else None, design.M, weights)
    return [Noise(field, draws["sigma"], tuple(draws[name] for name in field.parameters))]


class Precision:
    """The lower triangle of a field's precision at sigma = 1, on one pattern for every shape."""

    def __init__(self, field: fields.Field) -> None:
        self._field, n = field, field.n
        # The filters multiply out to a sum of these matrices, each times a product of parameters.
        terms = [sparse.eye_array(n, format="csr")]
        self._filters = list(getattr(field, "filters", {}).values())
        for W in self._filters:
            terms += [-(W.sparse @ term) for term in terms]
        self._pairs = list(combinations_with_replacement(range(len(terms)), 2))
        parts = []
        for structure in field.structures:
            for a, b in self._pairs:
                part = terms[a].T @ (structure @ terms[b])
                parts.append(sparse.tril(part if a == b else part + part.T, format="coo"))
        keys = np.concatenate([part.row.astype(np.int64) * n + part.col for part in parts])
        keys, entry = np.unique(keys, return_inverse=True)
        self.rows, self.cols = np.divmod(keys, n)
        starts = np.cumsum([0, *(part.nnz for part in parts)])
        data = np.concatenate([part.data for part in parts])
        self.parts = sparse.csc_array((data, entry, starts), shape=(len(keys), len(parts)))

    def weights(self, shape: Sequence) -> np.ndarray:
        """The factor of each column of `parts`, for numbers or for arrays of draws."""
        products = [np.ones_like(shape[0]) if len(shape) else 1.0]
        for value in shape[: len(self._filters)]:
            products += [value * product for product in products]
        pairs = [products[a] * products[b] for a, b in self._pairs]
        return np.array([weight * pair for weight in self._field.weights(shape) for pair in pairs])


def variance_of(noise: Noise) -> Callable[[np.ndarray], np.ndarray]:
    """A function from some draws to the field's variances, (draws, areas)."""
    field, scale = noise.field, noise.sigma[:, None] ** 2
    if isinstance(field, Structured):
        plain = field.name == "IID"
        unit = 1 / field.structures[0].diagonal() if plain else field.unit_gaussian().variances()
        return lambda draws: scale[draws] * unit

    precision = Precision(field)
    symbolic = analyse(field.n, precision.rows, precision.cols)
    diagonal = np.flatnonzero(precision.rows == precision.cols)

    def log_variances(*shape: float) -> np.ndarray:
        values = precision.parts @ precision.weights(shape)
        with suppress(NotPositiveDefinite):
            variances = symbolic.factor(values).selected_inverse()[diagonal]
            # This sum is about the condition number, and rounding grows with it.
            if variances @ values[diagonal] < 1e12 or not isinstance(field, fields.Autoregressive):
                return np.log(variances)[None]
        return np.log(_variances_by_solves(field, shape))[None]

    logs = Interpolant(log_variances, noise.axes, absolute=True)
    return lambda draws: np.exp(logs.at(draws)[:, 0]) * scale[draws]


def _variances_by_solves(field: fields.Field, shape: Sequence[float]) -> np.ndarray:
    """Slow, but right next to a bound, where the precision is singular to working accuracy."""
    systems = [curve.filter.at(value) for curve, value in zip(field.curves, shape, strict=True)]
    sd, variances = field.structures[0].diagonal() ** -0.5, np.zeros(field.n)
    for start in range(0, field.n, 64):
        columns = np.eye(field.n, min(64, field.n - start), -start) * sd[:, None]
        for system in reversed(systems):
            columns = system.solve(columns)
        variances += (columns**2).sum(axis=1)
    return variances
