"""Numbers by which a result recognises the weights of its fit. Saved results hold them."""

import numpy as np
import pandas as pd

from pymc_slm.weights.core import Weights


def _probed(W: Weights, values: np.ndarray) -> float:
    return float(values @ (W.sparse @ values**2))


def probe(n: int) -> np.ndarray:
    """Values that tell one position from the next."""
    return np.sqrt(np.arange(1, n + 1) % 97 + 1)


def weights_checksum(W: Weights) -> float:
    """Up to rounding, it changes with the ids, links and weights, but not with the areas' order."""
    return _probed(W, 1 + pd.util.hash_array(W.ids.to_numpy(), categorize=False) % 997 / 997)


def weight_sums(*matrices: Weights | None) -> list[float]:
    """The same with positions in place of ids, for draws that are stored by position."""
    return [0.0 if W is None else _probed(W, probe(W.n)) for W in matrices]
