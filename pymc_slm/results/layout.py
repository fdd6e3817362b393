"""The groups of a result, and how they are assembled."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_slm.results.completeness import list_groups
from pymc_slm.results.marginal import Marginal
from pymc_slm.results.storage import FORMAT, check_result, safe_attrs, safe_dataset, safe_labels

SAMPLE_DIMS, CHAINS = ("chain", "draw"), 4
IMPACTS = ("direct", "indirect", "total")
FLOW_EFFECTS = ("origin", "destination", "intra", "network", "total")
# Impacts have terms of their own, so their marginals cannot share the posterior's group.
MARGINAL_GROUPS = {"posterior": "marginals", "impacts": "impact_marginals"}

Coords = Mapping[str, ArrayLike | Collection[Hashable] | None]
Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]


def build_result(
    posterior: Mapping[str, np.ndarray],
    *,
    dims: Mapping[str, Sequence[str | None]],
    coords: Coords,
    marginals: Mapping[str, tuple[Marginal, tuple[int, ...]]] | None = None,
    observed: Mapping[str, ArrayLike] | None = None,
    constant: Mapping[str, ArrayLike] | None = None,
    groups: Mapping[str, xr.Dataset] | None = None,
    attrs: Mapping[str, object] | None = None,
) -> xr.DataTree:
    """Assemble a result in the layout of `pm.sample`, ready to be saved.

    Parameters
    ----------
    posterior : {name: array (chain, draw, *shape)}
    dims, coords : as in a `pm.Model`
        Unnamed dimensions are called `{name}_dim_{axis}`, and unlabelled ones count from 0.
    marginals : {name: (Marginal, shape)}
        In C order. These may include variables that have no draws.
    observed, constant : {name: array}
    groups : {name: Dataset}
        Further groups.
    attrs : dict
        The root's attributes; see `finish`.
    """

    def named(name: str, ndim: int) -> tuple[str, ...]:
        given = dims.get(name) or ()
        given = (given,) if isinstance(given, str) else tuple(given)
        if len(given) > ndim:
            raise ValueError(f"{name!r} has {ndim} dimensions, but its dims are {given}.")
        given += (None,) * (ndim - len(given))
        return tuple(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(given))

    labels = _Labels(coords)
    draws = {
        name: (SAMPLE_DIMS + named(name, np.ndim(values) - 2), values)
        for name, values in posterior.items()
    }
    children = {"posterior": labels.dataset(draws)}
    children["posterior"].attrs = {"inference_library": "pymc_slm"}
    if marginals:
        tables: Variables = {}
        for name, (marginal, shape) in marginals.items():
            tables |= _marginal_variables(name, marginal, named(name, len(shape)), tuple(shape))
        children["marginals"] = labels.dataset(tables)
    arrays = {name: np.atleast_1d(values) for name, values in (observed or {}).items()}
    for group_name, data in (("observed_data", arrays), ("constant_data", constant)):
        if data:
            children[group_name] = labels.dataset(
                {name: (named(name, np.ndim(v)), np.asarray(v)) for name, v in data.items()}
            )
    for name, group in (groups or {}).items():
        children[name] = safe_dataset(group)
    nodes = {name: xr.DataTree(data) for name, data in children.items()}
    for node in nodes.values():
        node.attrs = safe_attrs(node.attrs)
    result = xr.DataTree()
    result.children = nodes  # the constructor would copy each one
    result.attrs = safe_attrs({**(attrs or {}), "pymc_slm_format": FORMAT})
    list_groups(result)
    return result


def with_impacts(
    result: xr.DataTree,
    terms: Iterable[str],
    draws: Mapping[str, np.ndarray],
    marginals: Mapping[str, Marginal] | None = None,
    moments: Mapping[str, ArrayLike] | None = None,
) -> xr.DataTree:
    """A copy of `result`, sharing its arrays, with these impacts in place of any that it had.

    The mappings are keyed by "direct", "indirect" and "total". `draws` have shape
    (chain, draw, term) or (draws, term). `moments` says for each term how many exist: 0, 1 or 2.
    """
    check_result(result)
    terms = list(terms)
    posterior = result.children["posterior"].variables
    sample = {dim: posterior[dim].values for dim in SAMPLE_DIMS if dim in posterior}
    shape = *(result.children["posterior"].sizes.get(dim, 0) for dim in SAMPLE_DIMS), len(terms)
    variables: Variables = {
        name: ((*SAMPLE_DIMS, "term"), np.reshape(values, shape)) for name, values in draws.items()
    }
    for name, count in (moments or {}).items():
        counts = np.broadcast_to(count, len(terms)).astype(np.int64)
        variables[name.removesuffix("_moments") + "_moments"] = (("term",), counts)
    tables: Variables = {}
    for name, marginal in (marginals or {}).items():
        tables |= _marginal_variables(name, marginal, ("term",), (len(terms),))

    labels = _Labels({**sample, "term": terms})
    children = dict(result.children)
    children["impacts"] = xr.DataTree(labels.dataset(variables))
    children.pop("impact_marginals", None)
    if tables:
        children["impact_marginals"] = xr.DataTree(labels.dataset(tables))
    result = xr.DataTree(result.to_dataset(), children=children, name=result.name)
    list_groups(result, keep=True)
    return result


def set_marginals(result: xr.DataTree, group: str, marginals: Mapping[str, Marginal]) -> None:
    """Put these in place of any that the variables of "posterior" or "impacts" had."""
    node, source = result.children.get(MARGINAL_GROUPS[group]), result.children[group]
    data = xr.Dataset(coords={"term": source["term"].values}) if node is None else node.to_dataset()
    tables: Variables = {}
    for name, marginal in marginals.items():
        like = source.variables[name][0, 0] if node is None else node.variables[f"{name}.mean"]
        tables |= _marginal_variables(name, marginal, tuple(map(str, like.dims)), like.shape)
    result[MARGINAL_GROUPS[group]] = xr.DataTree(
        data.drop_vars(tables, errors="ignore").assign(tables)
    )
    list_groups(result, keep=True)


def marginal_of(result: xr.DataTree, name: str, group: str | None = None) -> Marginal | None:
    """The stored marginals of a variable or an impact, flattened in C order, or None.

    `group`, "posterior" or "impacts", is needed only if a variable is named like an impact.

    Examples
    --------
    >>> 1 - marginal_of(result, "rho").cdf_at(0.5)  # P(rho > 0.5)
    """
    check_result(result)
    if group is None:
        in_posterior = name in result.children["posterior"].variables
        own = marginal_of(result, name, "posterior")
        return own if in_posterior or own is not None else marginal_of(result, name, "impacts")
    node = result.children.get(MARGINAL_GROUPS[group])
    tables = {} if node is None else node.variables
    if f"{name}.mean" not in tables:
        return None
    mean, sd, x, cdf = (tables[f"{name}.{part}"].values for part in ("mean", "sd", "x", "cdf"))
    knots = x.shape[-1]
    return Marginal(mean.ravel(), sd.ravel(), x.reshape(-1, knots), cdf.reshape(-1, knots))


def _marginal_variables(
    name: str, marginal: Marginal, dims: tuple[str, ...], shape: tuple[int, ...]
) -> Variables:
    if len(marginal) != np.prod(shape, dtype=int):
        raise ValueError(f"{name!r} has shape {shape}, but {len(marginal)} marginals.")
    knot_dims, knot_shape = (*dims, f"{name}.knot"), (*shape, marginal.x.shape[1])
    return {
        f"{name}.mean": (dims, marginal.mean.reshape(shape)),
        f"{name}.sd": (dims, marginal.sd.reshape(shape)),
        f"{name}.x": (knot_dims, marginal.x.reshape(knot_shape)),
        f"{name}.cdf": (knot_dims, marginal.cdf.reshape(knot_shape)),
    }


class _Labels:
    """Builds datasets that share their indexes, which are the slow part of a small dataset."""

    def __init__(self, coords: Coords) -> None:
        self._coords = coords
        self._built: dict[str, tuple[xr.Index, xr.Variable]] = {}

    def dataset(self, variables: Variables) -> xr.Dataset:
        sizes = {
            dim: size
            for dims, values in variables.values()
            for dim, size in zip(dims, np.shape(values), strict=True)
            if not dim.endswith(".knot")
        }
        built = {dim: self._index(dim, size) for dim, size in sizes.items()}
        coords = xr.Coordinates(
            {dim: variable for dim, (_, variable) in built.items()},
            indexes={dim: index for dim, (index, _) in built.items()},
        )
        return xr.Dataset(variables, coords)

    def _index(self, dim: str, size: int) -> tuple[xr.Index, xr.Variable]:
        if dim not in self._built:
            given = self._coords.get(dim)
            labels = np.arange(size) if given is None else safe_labels(given)
            index = xr.indexes.PandasIndex(labels, dim, coord_dtype=labels.dtype)
            self._built[dim] = index, index.create_variables()[dim]
        if (count := self._built[dim][1].size) != size:
            raise ValueError(f"Dimension {dim!r} has {count} labels, but a variable has {size}.")
        return self._built[dim]
