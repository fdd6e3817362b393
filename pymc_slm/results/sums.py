"""Variables that a file leaves out, because they are sums of others: the linear predictor is one.

The file holds the matrices in place of the draws, so restoring them needs no model.
"""

import json
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

GROUP, _SAMPLE = "sums", ("chain", "draw")
# Of a variable's largest value. A sampler's own arithmetic rounds differently.
_ROUNDING = 1e-13


class Summand(NamedTuple):
    """In each draw, scale * matrix @ source. Without a source the matrix is one column."""

    source: str | None
    scale: np.ndarray  # (chain, draw)
    matrix: np.ndarray | sparse.csr_array

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        if isinstance(matrix := self.matrix, np.ndarray):
            return {"scale": self.scale, "matrix": matrix}
        parts = {name: getattr(matrix, name) for name in ("data", "indices", "indptr")}
        return {"scale": self.scale, "shape": np.array(matrix.shape), **parts}


def without_sums(result: xr.DataTree, sums: dict[str, list[Summand]]) -> xr.DataTree:
    """A copy without those of these variables that their summands give, in fewer numbers."""
    posterior = result.children["posterior"].to_dataset(inherit=False)
    arrays: dict[str, np.ndarray] = {}
    sources: dict[str, list] = {}
    for name, summands in sums.items():
        own = {
            f"{len(sources)}.{number}.{part}": array
            for number, summand in enumerate(summands)
            for part, array in summand.arrays.items()
        }
        draws = posterior[name]
        if 2 * sum(array.nbytes for array in own.values()) > draws.nbytes or draws.dtype != float:
            continue
        gap = _summed(posterior, summands).reshape(draws.shape) - draws.values
        if np.abs(gap, out=gap).max() <= _ROUNDING * np.abs(draws.values).max():
            sources[name] = [draws.dims, draws.shape[2:], [each.source for each in summands]]
            arrays |= own
    if not sources:
        return result
    variables = {
        key: (_SAMPLE if "scale" in key else [f"{key}.{axis}" for axis in range(own.ndim)], own)
        for key, own in arrays.items()
    }
    attrs = {"sources": json.dumps(sources), "order": json.dumps([*posterior.data_vars])}
    result = result.copy()
    result["posterior"].dataset = posterior.drop_vars(sources)  # type: ignore[assignment]
    result[GROUP] = xr.DataTree(
        xr.Dataset(variables, {d: posterior[d].values for d in _SAMPLE}, attrs)
    )
    return result


def with_sums(result: xr.DataTree) -> xr.DataTree:
    """The result as it was before `without_sums`."""
    if (group := result.children.get(GROUP)) is None:
        return result
    posterior = result.children["posterior"].to_dataset(inherit=False)
    sample = [posterior.sizes[dim] for dim in _SAMPLE]
    for position, (name, own) in enumerate(json.loads(group.attrs["sources"]).items()):
        dims, shape, sources = own
        summands = (_read(group, f"{position}.{i}.", source) for i, source in enumerate(sources))
        posterior[name] = dims, _summed(posterior, summands).reshape(*sample, *shape)
    order = [*json.loads(group.attrs["order"]), *posterior.coords]
    result = result.drop_nodes(GROUP)
    result["posterior"].dataset = posterior[order]  # type: ignore[assignment]
    return result


def _read(group: xr.DataTree, prefix: str, source: str | None) -> Summand:
    def part(name: str) -> np.ndarray:
        return group.variables[prefix + name].values

    if prefix + "matrix" in group.variables:
        return Summand(source, part("scale"), part("matrix"))
    matrix = sparse.csr_array((part("data"), part("indices"), part("indptr")), tuple(part("shape")))
    matrix.check_format()  # SciPy's products trust the indices
    return Summand(source, part("scale"), matrix)


def _summed(posterior: xr.Dataset, summands: Iterable[Summand]) -> np.ndarray:
    total = np.zeros(())
    for source, scale, matrix in summands:
        values = scale.reshape(-1, 1)
        if source is not None:
            values = posterior[source].values.reshape(scale.size, -1) * values
        own = values @ matrix.T if isinstance(matrix, np.ndarray) else (matrix @ values.T).T
        total = np.add(total, own, order="C")
    return total
