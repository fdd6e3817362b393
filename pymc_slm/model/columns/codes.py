"""Numbers with labels, as Stata has them: codes in arithmetic, and labels as a factor's levels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from pymc_slm.common import show

# Where a formula's context holds the labels, by column and code. No variable can have this name.
VALUE_LABELS = "labels="


class Coded(pd.Series):
    """Whatever is computed from it is a plain Series. It compares with labels as with codes."""

    _metadata = ["_name", "labels"]
    labels: Mapping[int, str]

    @classmethod
    def of(cls, codes: np.ndarray, labels: Mapping[int, str]) -> Coded:
        column = cls(codes, copy=False)
        column.labels = labels
        return column

    @property
    def is_factor(self) -> bool:
        """Whether every value has a label, unlike a count with one for "10 or more"."""
        return set(self.dropna()) <= set(self.labels)

    @property
    def level_names(self) -> dict[float, str]:
        """Codes that share a label stay apart, and one that has none is its own."""
        names = {code: f"{code:.15g}" for code in self.dropna().unique()}
        names |= {code: " ".join(label.split()) for code, label in self.labels.items()}
        counts = Counter(names.values())
        return {
            code: name if counts[name] == 1 else f"{name} ({code:.15g})"
            for code, name in sorted(names.items())
        }

    def _codes(self, value: object) -> list:
        if not isinstance(value, str):
            return [value]
        if not (codes := [code for code, label in self.labels.items() if label == value]):
            raise ValueError(
                f"{value!r} is not among the labels {show([*self.labels.values()], 12)}"
            )
        return codes

    def isin(self, values: Iterable) -> pd.Series:
        return super().isin([code for value in values for code in self._codes(value)])

    def __eq__(self, other: object) -> pd.Series:  # type: ignore[override]
        return self.isin([other]) if isinstance(other, str) else super().__eq__(other)

    def __ne__(self, other: object) -> pd.Series:  # type: ignore[override]
        return ~self.isin([other]) if isinstance(other, str) else super().__ne__(other)


def as_levels(values: pd.Series) -> pd.Series:
    """Codes as a factor of their labels, in the codes' order. Other values stay as they are."""
    if not isinstance(values, Coded):
        return values
    return pd.Series(pd.Categorical(values.to_numpy()).rename_categories(values.level_names))
