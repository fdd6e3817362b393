"""Whether the data can tell a loading or a correlation."""

import numpy as np

from pymc_slm.common import Values
from pymc_slm.model.design.design import Design
from pymc_slm.model.design.hyperparameters import key_of
from pymc_slm.model.joining.levels import factors_of, meet
from pymc_slm.model.joining.ties import Designs, Tie
from pymc_slm.model.terms import Group, MaternTerm


def check_identified(tie: Tie, designs: Designs, priors: Values) -> None:
    """One that has a prior or a value of the user's own is taken to be meant."""
    first, *others = tie.responses
    keys = {r: f"{r}::{tie.loading}" if tie.kind == "loading" else tie.correlation for r in others}
    linked, text = {first}, tie.term(designs[first]).text
    for _ in others:
        linked |= {
            b for b in others for a in linked if keys[b] in priors or _meet(tie, designs, a, b)
        }
    for name in (name for name in others if name not in linked):
        raise ValueError(
            f"Nothing identifies {keys[name]}: the responses of {name!r} and {first!r} have no "
            f"level of {text} in common, or lie on separate parts of its map. Check that the "
            "tables use the same labels and units, or give it a value in priors=."
        )
    is_open = len(others) == 1 and keys[others[0]] not in priors
    if is_open and all(_passes_for_noise(tie, designs[name]) for name in tie.responses):
        raise ValueError(
            f"Nothing identifies {keys[others[0]]}: {text} has one row at each level, so the data "
            "cannot tell it from each response's own noise. For correlated noise, build the "
            'models with W and kind="iid", and pass correlated="innovations".'
        )


def _seen(design: Design) -> np.ndarray:
    is_cell = design.regions is not None
    return np.flatnonzero(design.response.known | design.response.limited | is_cell)


def _meet(tie: Tie, designs: Designs, a: str, b: str) -> bool:
    rows = _seen(designs[a]), _seen(designs[b])
    pairs = zip(*(factors_of(tie.term(designs[name])) for name in (a, b)), strict=True)
    return all(meet(first, second, rows) for first, second in pairs)


def check_nearby(tie: Tie, designs: Designs) -> None:
    """Tables of points that are further apart than either is wide are in other units."""
    for factors in zip(*(factors_of(tie.term(designs[r])) for r in tie.responses), strict=True):
        if places := [f.plane.given(f.points) for f in factors if isinstance(f, MaternTerm)]:
            low, high = (np.array([end(p, axis=0) for p in places]) for end in (np.min, np.max))
            if (
                np.hypot(*(low.max(axis=0) - high.min(axis=0)).clip(0))
                > np.ptp([low, high], 0).max()
            ):
                raise ValueError(
                    f"The models' points of {factors[0].text} are far apart, so nothing identifies "
                    "what ties them. Check that the coordinates are in the same units."
                )


def _passes_for_noise(tie: Tie, design: Design) -> bool:
    term, given = tie.term(design), design.given.priors or {}
    noise = "sigma" if design.noise.names == ("sigma",) and design.sees_field else "sigma_noise"
    has_prior = any(key_of(name, given) in given for name in (noise, tie.sigma))
    is_direct = noise in design.parameters and design.regions is None
    if not (isinstance(term, Group) and is_direct) or has_prior:
        return False
    return bool(np.bincount(term.matrix[_seen(design)].indices).max() == 1)
