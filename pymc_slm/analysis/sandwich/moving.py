"""Give a posterior's draws the sandwich's spread (Müller, 2013; Shaby, 2014)."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from scipy.special import ndtri

from pymc_slm.analysis.sandwich.spread import GROUP, Spread
from pymc_slm.model.design import Design, clusters

_EVEN_DRAWS, _FEWEST_INSIDE = 2048, 100
_PLACE = ("centre", "lower", "upper")
type Draws = Mapping[str, np.ndarray]  # with the chains end to end


def gathered(design: Design, names: list[str], draws: Draws) -> np.ndarray:
    """The sandwich's parameters side by side."""
    free = design.is_free
    parts = [np.hstack([draws[n] for n in design.linear.variables])[:, free]] if free.any() else []
    return np.column_stack([*parts, *(draws[name] for name in names[free.sum() :])])


def scattered(design: Design, names: list[str], values: np.ndarray) -> dict[str, np.ndarray]:
    """The reverse."""
    linear, free = design.linear, design.is_free
    both = np.tile([design.fixed.get(name, 0.0) for name in linear.coefficients], (len(values), 1))
    both[:, free], k = values[:, : free.sum()], len(linear.names)
    found = {"beta": both[:, :k], "gamma": both[:, k:]}
    found = {name: found[name] for name in linear.variables}
    return found | dict(zip(names[free.sum() :], values[:, free.sum() :].T, strict=True))


class Clustered:
    """The parameters' posterior, which is cut off where the model ceases to exist."""

    def __init__(
        self, design: Design, spread: Spread, at: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> None:
        from scipy.stats.qmc import Sobol

        self.spread, self._design = spread, design
        self._centre, self._lower, self._upper = at, lower, upper
        points = Sobol(len(at), seed=0).random(_EVEN_DRAWS)
        values = at + spread.gaps(_normal(np.vstack([points, 1 - points])))
        self.even = values[self._inside(values)]  # quasi-random draws, for marginals
        if len(self.even) < _FEWEST_INSIDE:
            raise clusters.Refusal("parameters of dependence that the data hardly determine")

    def as_group(self) -> xr.Dataset:
        parts = zip(_PLACE, (self._centre, self._lower, self._upper), strict=True)
        return self.spread.as_group().assign({name: ("parameter", own) for name, own in parts})

    def _inside(self, values: np.ndarray) -> np.ndarray:
        design, names = self._design, self.spread.names
        inside = ((self._lower < values) & (values < self._upper)).all(axis=1)
        if design.dynamic is not None:
            both = dict(zip(names, np.vstack([self._centre, values]).T, strict=True))
            is_stable = np.atleast_1d(design.dynamic.largest_root(design.fixed | both) < 1)
            inside &= is_stable[1:] if is_stable[0] and len(is_stable) > 1 else True
        return inside

    def _like(self, old: np.ndarray) -> np.ndarray:
        """Each new draw is a function of an old one, so a sampler's faults stay in sight."""
        rng = np.random.default_rng(0)
        if len(old) < 2 * old.shape[1] + 2:
            return rng.choice(self.even, len(old))
        values = self._centre + self.spread.gaps(_normal(_white(old)))
        if (outside := ~self._inside(values)).any():
            values[outside] = rng.choice(self.even, outside.sum())
        return values

    def moved(self, draws: Draws) -> dict[str, np.ndarray]:
        """These draws of the model's own posterior, under the sandwich.

        Latent values follow by their regression on the parameters. Those of the noise are left out.
        """
        design, names = self._design, self.spread.names
        new = self._like(old := gathered(design, names, draws))
        centred, sizes = old - old.mean(axis=0), old.std(axis=0) + 1e-300
        shift, regress = (new - old) / sizes, np.linalg.pinv(centred / sizes, 1e-13)
        found = scattered(design, names, new)
        for name, values in draws.items():
            is_root = name.endswith("_root_raw")  # of a dynamic model, and between -1 and 1
            is_latent = (
                values.ndim > 1 and values.dtype.kind == "f" and name not in design.parameters
            )
            if name not in found and (is_latent or is_root):
                flat = values.reshape(len(values), -1)
                change = shift @ (regress @ (flat - flat[0]))
                change += flat
                found[name] = (change.clip(-1, 1) if is_root else change).reshape(values.shape)
        return found


def follow(result: xr.DataTree, design: Design, anew: xr.DataTree) -> xr.DataTree:
    """Draws that were made `anew` from the model, in one chain, under any sandwich of `result`."""
    if (spread := Spread.in_result(result)) is not None:
        posterior = Clustered(
            design, spread, *(result[GROUP].variables[name].values for name in _PLACE)
        )
        stored = anew["posterior"].data_vars
        for name, values in posterior.moved(
            {str(n): v.values[0] for n, v in stored.items()}
        ).items():
            anew["posterior"][name] = stored[name].copy(data=values[None])
    return anew


def _white(values: np.ndarray) -> np.ndarray:
    Q, R = np.linalg.qr(values - values.mean(axis=0))
    return Q * np.where(np.diag(R) < 0, -1, 1) * np.sqrt(len(Q))


def _normal(values: np.ndarray) -> np.ndarray:
    """The normal scores of each column's ranks, made uncorrelated."""
    return _white(ndtri((values.argsort(axis=0).argsort(axis=0) + 0.5) / len(values)))
