"""Moran's test of a plain variable."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from pymc_slm.analysis.joint import blocks
from pymc_slm.common import Seed, WeightsLike, show
from pymc_slm.weights import as_weights
from pymc_slm.weights.ids import Labels
from pymc_slm.weights.values import Variable, by_area

# Permutations whose I differs by less than this many sds tie with the observed one.
_TIE = 1e-9


@dataclass(frozen=True, repr=False)
class MoranTest:
    """Moran's I, with its mean and variance where there is no spatial correlation."""

    I: float  # noqa: E741
    expected: float
    variance: float
    p_value: float
    alternative: str
    method: str

    @property
    def statistic(self) -> float:
        """The standard deviate z."""
        return float((self.I - self.expected) / np.sqrt(self.variance))

    def __repr__(self) -> str:
        return (
            f"Moran's I {self.I:.4f} (expected {self.expected:.4f}, sd {self.variance**0.5:.4f}): "
            f"z = {self.statistic:.4f}, p = {self.p_value:.4g} ({self.alternative}, {self.method})"
        )


def moran_test(
    values: Variable,
    W: WeightsLike,
    *,
    permutations: int = 0,
    randomisation: bool = True,
    alternative: str = "two-sided",
    id: Labels | bool | None = None,
    random_seed: Seed = 0,
) -> MoranTest:
    """Test a variable for spatial correlation by I = (n / ΣW) x′Wx / x′x, with x centred.

    Residuals have other moments: use `lm_tests` for those of least squares, and `moran` for a fit.

    Parameters
    ----------
    values, W : a number for each area, and the weights
    permutations : int
        Take the p-value from so many shuffles of the values, and not from a normal curve.
    randomisation : bool
        The exact variance over all shuffles (Cliff and Ord, 1981), or if False for normal values.
    alternative : "two-sided", "greater" or "less"
    id : the id of each value, optional
        As in `Weights.lag`.
    random_seed : int, Generator or None

    Returns
    -------
    An object with `.I`, `.expected`, `.variance`, `.statistic` (which is z) and `.p_value`.

    Examples
    --------
    >>> slm.moran_test(data["CRIM"], W, permutations=999)
    """
    if alternative not in ("two-sided", "greater", "less"):
        raise ValueError(f'alternative must be "two-sided", "greater" or "less": {alternative!r}.')
    if not isinstance(permutations, Integral) or isinstance(permutations, bool) or permutations < 0:
        raise ValueError(f"permutations must be a whole number, such as 999, not {permutations!r}.")
    weights = as_weights(W)
    matrix, x = weights.sparse, _centred(by_area(values, weights.ids, id)[0], weights.ids)
    if not matrix.nnz:
        raise ValueError("Moran's I needs links between the areas, and W has none.")
    n = len(x)
    scale, expected = n / matrix.sum(), -1 / (n - 1)
    seen = scale * x @ (matrix @ x)
    variance = _second_moment(matrix, n * (x**4).sum() if randomisation else None) - expected**2
    if not variance > 1e-9 * expected**2:
        raise ValueError("I is the same however the values are arranged, so there is no test.")
    z = (seen - expected) / np.sqrt(variance)
    above, below, method = ndtr(-z), ndtr(z), "randomisation" if randomisation else "normality"
    if permutations:
        rng, found = np.random.default_rng(random_seed), []
        for block in blocks(np.arange(permutations), n):
            shuffled = rng.permuted(np.tile(x, (len(block), 1)), axis=1).T
            found.append(scale * np.einsum("ij,ij->j", shuffled, matrix @ shuffled))
        gaps = (np.concatenate(found) - seen) / np.sqrt(variance)
        above, below = ((1 + (s * gaps >= -_TIE).sum()) / (1 + permutations) for s in (1, -1))
        method = f"{permutations:,} permutations"
    p_value = {"greater": above, "less": below}.get(alternative, min(2 * above, 2 * below, 1))
    return MoranTest(float(seen), expected, float(variance), float(p_value), alternative, method)


def _centred(x: np.ndarray, ids: Labels) -> np.ndarray:
    """With length one."""
    if x.size != len(x) or len(x) < 4:
        raise ValueError(f"moran_test takes one variable on four or more areas, not {x.shape}.")
    x = x.ravel()
    if (bad := ~np.isfinite(x)).any():
        raise ValueError(
            f"The values of the areas {show(np.asarray(ids)[bad])} are missing or infinite. Leave "
            "those out, of the weights too: W.subset(ids of the rest)."
        )
    if np.ptp(x) <= 1e-14 * abs(x).max():
        raise ValueError("The values are constant, so they have no correlation.")
    x = (x - x.mean()) / np.ptp(x)
    return x / np.linalg.norm(x)


def _second_moment(W: sparse.csr_array, kurtosis: float | None) -> float:
    n, both = float(W.shape[0]), (W + W.T) / W.sum()
    s1, s2 = (both * both).sum() / 2, (both.sum(axis=1) ** 2).sum()
    if kurtosis is None:
        return (n**2 * s1 - n * s2 + 3) / (n**2 - 1)
    plain = n * ((n**2 - 3 * n + 3) * s1 - n * s2 + 3)
    return (plain - kurtosis * ((n**2 - n) * s1 - 2 * n * s2 + 6)) / ((n - 1) * (n - 2) * (n - 3))
