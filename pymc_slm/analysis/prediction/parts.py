"""Reports of the parts of a response: its categories, or its zeros and its counts."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pymc_slm.joint import Joint
from pymc_slm.weights.ids import show


def by_part(
    joint: Joint,
    part: object,
    rng: np.random.Generator,
    report: Callable[[Joint, np.random.Generator], pd.DataFrame],
) -> pd.DataFrame:
    """The report of one part. With none it is of the whole response, or of every category."""
    family = joint.design.family
    parts = family.parts(joint.design.response)
    if part is not None:
        if part not in list(parts):
            known = f"Choose from {show(list(parts), 12)}" if parts else "Leave part out"
            raise ValueError(f"family={family.name!r} has no part {part!r}. {known}.")
        return report(joint.seen_as(parts[part]), rng)
    if not family.has_cutpoints:
        return report(joint, rng)
    seed = rng.integers(2**63)  # the same latent values for each, so that probabilities add up
    tables = [report(joint.seen_as(own), np.random.default_rng(seed)) for own in parts.values()]
    return pd.concat(tables, keys=list(parts), names=["category"])
