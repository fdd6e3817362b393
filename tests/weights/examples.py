"""Small weights with the awkward features: an island, text ids, unequal values."""

import numpy as np

# A path 1 - 2 - 3 - 5, with the island 4.
PATH = np.zeros((5, 5))
PATH[[0, 1, 1, 2, 2, 4], [1, 0, 2, 1, 4, 2]] = 1
NEIGHBOURS = {"a": ["b"], "b": ["a", "c"], "c": ["b", "e"], "d": [], "e": ["c"]}
WEIGHTED = PATH * np.arange(1, 26).reshape(5, 5) / 7


def standardised(matrix):
    sums = matrix.sum(axis=1, keepdims=True)
    return matrix / np.where(sums == 0, 1, sums)
