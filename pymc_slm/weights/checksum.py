"""A number by which a result recognises the weights of its fit."""

import pandas as pd

from pymc_slm.weights.core import Weights


def weights_checksum(W: Weights) -> float:
    """Up to rounding, it changes with the ids, links and weights, but not with the areas' order."""
    probe = 1 + pd.util.hash_array(W.ids.to_numpy(), categorize=False) % 997 / 997
    return float(probe @ (W.sparse @ probe**2))
