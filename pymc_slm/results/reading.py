"""One view of a result's variables and impacts, whether they have marginals, draws or both."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import xarray as xr
from scipy.special import ndtr

from pymc_slm.common import prefix_of
from pymc_slm.results.layout import MARGINAL_GROUPS, SAMPLE_DIMS, marginal_of
from pymc_slm.results.marginal import Marginal
from pymc_slm.results.storage import check_result, json_attr

# Samplers order variables as they please. Tables list these first, whatever the back-end.
_LEADING = ("beta", "gamma", "rho", "lam", "sigma")
_COHORT = re.compile(r"since\(.*\)\[.*, .*\]")


@dataclass(frozen=True, eq=False)
class Quantity:
    """The k scalars of one variable or impact, flattened in C order."""

    name: str
    group: str  # "posterior" or "impacts"
    coords: dict[str, np.ndarray]  # of the whole variable, by dimension
    rows: np.ndarray  # (k,) positions within the whole variable
    marginal: Marginal | None
    draws: np.ndarray | None  # (chain, draw, k)
    moments: np.ndarray  # (k,) how many moments exist: 0, 1 or 2

    @property
    def elements(self) -> list[str]:
        """Each scalar's coordinates as text, such as "crime"."""
        axes = [map(str, labels.tolist()) for labels in map(_readable, self.coords.values())]
        everything = [*map(", ".join, product(*axes))]
        return [everything[row] for row in self.rows.tolist()]

    @property
    def labels(self) -> list[str]:
        """Each scalar's row in a summary, such as "beta[crime]"."""
        return [f"{self.name}[{e}]" for e in self.elements] if self.coords else [self.name]

    def take(self, rows: np.ndarray | list[int]) -> "Quantity":
        """Some of the scalars."""
        return replace(
            self,
            rows=self.rows[rows],
            marginal=None if self.marginal is None else self.marginal.take(rows),
            draws=None if self.draws is None else self.draws[..., rows],
            moments=self.moments[rows],
        )

    def tabulated(self) -> Marginal:
        """The marginals, or failing those a table of the draws' quantiles."""
        if self.marginal is not None:
            return self.marginal
        probs = np.concatenate([[0], ndtr(np.linspace(-3.3, 3.3, 67)), [1]])
        table = self.statistics(probs.tolist())
        return Marginal(table[:, 0], table[:, 1], table[:, 2:], np.tile(probs, (len(table), 1)))

    def statistics(self, probs: Sequence[float]) -> np.ndarray:
        """Columns of means, sds and quantiles, with NaN for a moment that does not exist."""
        if self.marginal is not None:
            mean, sd = self.marginal.mean, self.marginal.sd
            quantiles = self.marginal.quantile(probs)
        else:
            assert self.draws is not None
            chains, count, k = self.draws.shape
            pooled = self.draws.reshape(chains * count, k).astype(float, copy=False)
            mean, sd = pooled.mean(axis=0), pooled.std(axis=0, ddof=1)
            quantiles = np.quantile(pooled, probs, axis=0).T
        mean, sd = np.where(self.moments > 0, mean, np.nan), np.where(self.moments > 1, sd, np.nan)
        return np.column_stack([mean, sd, quantiles])


def variable_names(result: xr.DataTree, group: str = "posterior") -> list[str]:
    """The variables of "posterior" or "impacts" that have draws or marginals."""
    check_result(result)
    draws, tables = (_stored(result, own) for own in (group, MARGINAL_GROUPS[group]))
    drawn = [name for name, values in draws.items() if set(SAMPLE_DIMS) <= set(values.dims)]
    tabled = [name.removesuffix(".mean") for name in map(str, tables) if name.endswith(".mean")]
    names = dict.fromkeys([*map(str, drawn), *tabled])
    prefixes = [*(f"{response}::" for response in json_attr(result, "responses", ())), ""]
    blocks = (
        [*(p + n for n in _LEADING), *(n for n in names if prefix_of(n) == p)] for p in prefixes
    )
    return [
        *dict.fromkeys([*(name for block in blocks for name in block if name in names), *names])
    ]


def _stored(result: xr.DataTree, group: str) -> Mapping[Hashable, xr.Variable]:
    return result.children[group].variables if group in result.children else {}


def _variables(result: xr.DataTree) -> list[tuple[str, str]]:
    return [(name, group) for group in MARGINAL_GROUPS for name in variable_names(result, group)]


def matching(result: xr.DataTree, wanted: str) -> list[Quantity]:
    """A variable or a row of the summary, or nothing if the result lacks it."""
    known = _variables(result)
    if matches := [quantity(result, name, group) for name, group in known if name == wanted]:
        return matches
    for name, group in known:
        if str(wanted).startswith(name + "["):
            whole = quantity(result, name, group)
            if wanted in (labels := whole.labels):
                return [whole.take([labels.index(wanted)])]
    return []


def names_term(name: str, column: str) -> bool:
    """Whether `name` is the term that has this column, as "g" and "C(g)" have "C(g)[T.b]"."""
    term = re.sub(r"\[.*?\](?=:|$)", "", column)
    bare = re.sub(r"(?:^|(?<=:))(?:C|factor)\((`[^`]*`|[^,()]*)(?:,.*?)?\)(?=:|$)", r"\1", term)
    return name.replace("`", "") in (text.replace("`", "") for text in (column, term, bare))


def selecting(result: xr.DataTree, wanted: str) -> list[Quantity]:
    """As `matching`, or else a term's rows: all for "region", or the impacts "total[region]"."""
    if matches := matching(result, wanted):
        return matches
    for listed in quantities(result):
        whole = quantity(result, listed.name, listed.group)
        if {dim.rpartition("::")[2] for dim in whole.coords} & {"term", "lag_term"}:
            name = str(wanted)
            if name.startswith(f"{whole.name}[") and name.endswith("]"):
                name = name[len(whole.name) + 1 : -1]
            if rows := [at for at, e in enumerate(whole.elements) if names_term(name, e)]:
                matches.append(whole.take(rows))
    return matches


def quantities(result: xr.DataTree, var_names: str | Iterable[str] | None = None) -> list[Quantity]:
    """The parameters and impacts of a result, or the variables and rows in `var_names`."""
    known = _variables(result)
    if var_names is None:
        latent = set(json_attr(result, "latent", []))
        return [
            _listed(quantity(result, name, group))
            for name, group in known
            if group == "impacts" or not (name in latent or name.endswith("_raw"))
        ]
    found = []
    for wanted in [var_names] if isinstance(var_names, str) else var_names:
        matches = selecting(result, wanted)
        if not matches:
            raise ValueError(
                f"The result has no variable or row {wanted!r}. Its variables are "
                f"{', '.join(name for name, _ in known)}; rows are named as in its summary."
            )
        found += matches
    return found


def _listed(whole: Quantity) -> Quantity:
    """Without the coefficients of an event study's cohorts, whose averages are the impacts."""
    if whole.name.rpartition("::")[2] not in ("beta", "gamma"):
        return whole
    kept = [at for at, label in enumerate(whole.elements) if not _COHORT.fullmatch(label)]
    return whole if len(kept) == len(whole.rows) else whole.take(np.array(kept, dtype=int))


def quantity(result: xr.DataTree, name: str, group: str = "posterior") -> Quantity:
    """One whole variable of a group."""
    marginal = marginal_of(result, name, group)
    stored, tables = _stored(result, group), _stored(result, MARGINAL_GROUPS[group])
    draws = None
    if name in stored:
        source, variable = stored, stored[name]
        if variable.dims[:2] != SAMPLE_DIMS:
            variable = variable.transpose(*SAMPLE_DIMS, ...)
        sizes = dict(zip(variable.dims[2:], variable.shape[2:], strict=True))
        draws = variable.values.reshape(*variable.shape[:2], np.prod(variable.shape[2:], dtype=int))
    else:
        source, sizes = tables, dict(tables[f"{name}.mean"].sizes)
    coords = {
        str(dim): source[dim].values if dim in source else np.arange(size)
        for dim, size in sizes.items()
    }
    k = int(np.prod([*sizes.values()]))
    moments = np.full(k, 2)
    if marginal is not None:
        if draws is not None:
            _check_aligned(name, coords, tables)
        moments = np.where(np.isnan(marginal.mean), 0, np.where(np.isnan(marginal.sd), 1, 2))
    if group == "impacts" and f"{name}_moments" in stored:
        moments = np.minimum(moments, stored[f"{name}_moments"].values)
    return Quantity(name, group, coords, np.arange(k), marginal, draws, moments)


def _check_aligned(name: str, coords: dict[str, np.ndarray], tables: Mapping) -> None:
    """Draws that were relabelled or reordered alone would put marginals under wrong labels."""
    same = tables[f"{name}.mean"].dims == tuple(coords) and all(
        np.array_equal(tables[dim].values, labels) for dim, labels in coords.items()
    )
    if not same:
        raise ValueError(
            f"The draws and the marginals of {name!r} have different labels. Select from the "
            "whole result, as in result.sel(...), not from one of its groups."
        )


def _readable(labels: np.ndarray) -> np.ndarray:
    return np.datetime_as_string(labels, unit="auto") if labels.dtype.kind == "M" else labels
