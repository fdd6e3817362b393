"""Reasons to doubt weights that were estimated."""

from collections.abc import Iterator

import numpy as np
import pymc as pm
import xarray as xr

from pymc_slm.analysis.by_hand.regression import draws_of_scalar
from pymc_slm.analysis.joint import draws_of
from pymc_slm.model.distributions.variable import fields_of
from pymc_slm.model.joining import members_of
from pymc_slm.weights.estimated import Estimated

# A coefficient so many sds from zero gives the weights something to act on.
_CLEAR = 2.5
# A decay whose mean is within so many sds of its limit, and this share of it, is held back.
_PRESSED, _NEAR = 1.5, 0.2

# The weights, the name of their settings, the draws of the first, and those of what they multiply.
type _Use = tuple[Estimated, str, np.ndarray | None, dict[str, np.ndarray | None]]


def weights_doubts(result: xr.DataTree, model: pm.Model) -> list[str]:
    doubts = []
    for W, key, setting, strengths in (_of_formulas if members_of(model) else _by_hand)(
        result, model
    ):
        known = [own for own in strengths.values() if own is not None]
        if setting is None or not np.ptp(setting) or len(known) < len(strengths):
            continue
        if not any((abs(own.mean(axis=0)) > _CLEAR * own.std(axis=0)).any() for own in known):
            doubts.append(
                f"The weights are not identified: {' and '.join(strengths)} could be zero, and "
                f"then they act on nothing. The posterior of {key} rests largely on its prior"
            )
        elif W.scheme.name == "decay":
            gap = W.scheme.upper - setting.mean()
            if gap < min(_PRESSED * setting.std(), _NEAR * W.scheme.upper):
                doubts.append(
                    f"The posterior of {key} is pressed against its limit of {W.scheme.upper:g}, "
                    "so the nearest neighbour may be all that counts. Raise upper= in the Decay"
                )
    return [*dict.fromkeys(doubts)]


def _of_formulas(result: xr.DataTree, model: pm.Model) -> Iterator[_Use]:
    for member in members_of(model):
        design = member.design

        def draws(name: str) -> np.ndarray | None:
            if name in design.fixed:  # noqa: B023
                return np.full(2, design.fixed[name])  # noqa: B023
            own = member.name(name)  # noqa: B023
            return draws_of(result, own) if own in result["posterior"].variables else None

        for key, W in design.estimated.items():
            names = [name for name, own in design.noise.matrices.items() if own == W]
            names += ["gamma"] * (design.reweighting is not None and design.rows.W == W)
            yield W, member.name(key), draws(key), {name: draws(name) for name in names}


def _by_hand(result: xr.DataTree, model: pm.Model) -> Iterator[_Use]:
    for field, given in fields_of(model):
        at = dict(zip(field.parameters, given.shape, strict=True))
        for W in dict.fromkeys(W for W in field.filters.values() if isinstance(W, Estimated)):
            names = [name for name, own in field.filters.items() if own == W]
            first = field.settings_of(names[0])[0]  # type: ignore[attr-defined]
            strengths = {name: draws_of_scalar(result, model, at[name]) for name in names}
            yield W, first.partition("[")[0], draws_of_scalar(result, model, at[first]), strengths
