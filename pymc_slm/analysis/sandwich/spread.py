"""A sandwich as a distribution with t tails, and as a group of a result."""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from scipy.special import ndtr, stdtrit

from pymc_slm.results import safe_labels

GROUP = "sandwich"
_SCORES = np.linspace(-5, 5, 101)


class Spread(NamedTuple):
    """The parameters are their centre plus t @ root, for independent t of `df` degrees of freedom.

    The root is triangular in the order of falling `df`, so that a coefficient which rests on few
    clusters lends its tails to no other, and nearly collinear ones still cancel.
    """

    names: list[str]
    root: np.ndarray
    own_root: np.ndarray  # of the model's own covariance
    df: np.ndarray
    label: str
    clusters: float

    @classmethod
    def of(
        cls,
        names: list[str],
        root: np.ndarray,
        own_root: np.ndarray,
        df: np.ndarray,
        label: str,
        clusters: float,
    ) -> Self:
        order, triangle = np.argsort(-df, kind="stable"), np.empty(root.shape)
        R = np.linalg.qr(root[:, order], mode="r")
        triangle[np.ix_(order, order)] = R * np.where(np.diag(R) < 0, -1, 1)[:, None]
        return cls(names, triangle, own_root, df, label, clusters)

    @property
    def attrs(self) -> dict:
        return {"cluster": self.label, "n_clusters": round(self.clusters)}

    def gaps(self, normal: np.ndarray) -> np.ndarray:
        """From the centre, for each row of independent standard normals."""
        tails = np.arcsinh(stdtrit(self.df[:, None], ndtr(_SCORES)))
        pairs = zip(normal.T, tails, strict=True)
        return np.sinh([np.interp(z, _SCORES, own) for z, own in pairs]).T @ self.root

    def degrees(self, slopes: np.ndarray) -> np.ndarray:
        """Of each row's combination of the parameters: the harmonic mean of theirs, by variance."""
        shares = slopes**2 * (self.root**2).sum(axis=0) + 1e-300
        return shares.sum(axis=1) / (shares @ (1 / self.df))

    def as_group(self) -> xr.Dataset:
        dims = ("component", "parameter")
        content = {"root": (dims, self.root), "own_root": (dims, self.own_root)}
        labels = {"parameter": safe_labels(self.names)}
        return xr.Dataset(content | {"df": ("parameter", self.df)}, labels)

    @classmethod
    def in_result(cls, result: xr.DataTree) -> Self | None:
        if (group := result.children.get(GROUP)) is None:
            return None
        names, *parts = (
            group.variables[name].values for name in ("parameter", "root", "own_root", "df")
        )
        root, own_root, df = parts
        label, count = result.attrs["cluster"], result.attrs["n_clusters"]
        return cls(names.tolist(), root, own_root, df, label, count)
