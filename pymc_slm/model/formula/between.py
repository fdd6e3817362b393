"""between(x): each area's mean of x, which frees random effects from being unrelated to x."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_slm.model.formula.syntax import alias

NAME = "between"


class Between:
    """It remembers the fitted means, so that a scenario holds the area effects still."""

    __is_stateful_transform__ = True  # formulaic then passes it a state and the columns

    def __init__(self, areas: str | None) -> None:
        self.areas = areas  # the column of ids

    @staticmethod
    def get_required_variables(*arguments: object) -> tuple[()]:
        return ()

    def __call__(
        self, x: pd.Series, _state: dict, _context: Mapping[str, pd.Series], **unused: object
    ) -> np.ndarray:
        if np.asarray(x).dtype.kind not in "biuf":
            raise ValueError(
                "between() takes numbers. For a level of a factor, write between(g == 'a')"
            )
        areas = np.asarray(_context[alias(str(self.areas))])
        means = pd.Series(np.asarray(x, dtype=float)).groupby(areas).mean()
        means = _state.setdefault("means", means).combine_first(means)
        return means.to_numpy()[means.index.get_indexer(areas)]
