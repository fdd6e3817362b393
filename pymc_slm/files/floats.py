"""Floats of 4 bytes, as Stata stores numbers, read as the decimals that were typed."""

import numpy as np


def is_float32(dtype: object) -> bool:
    return getattr(dtype, "kind", None) == "f" and getattr(dtype, "itemsize", None) == 4


@np.errstate(all="ignore")
def as_typed(values: np.ndarray) -> np.ndarray:
    """The shortest decimal that rounds to each float32: 0.2, and not 0.20000000298.

    Whole numbers stay as they are.
    """
    typed, exponent = values.astype(float), np.floor(np.log10(np.abs(values, dtype=float)))
    is_open = values != np.round(values)
    for digits in (6, 7, 8):  # no two decimals of six digits share a float32
        scale = 10.0 ** (digits - 1 - exponent)
        decimals = np.round(values * scale) / scale
        fits = is_open & (decimals.astype(np.float32) == values)
        typed[fits], is_open = decimals[fits], is_open & ~fits
    return typed
