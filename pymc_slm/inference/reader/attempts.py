"""Read a model again and again, with more of it given up to theta, until a reading succeeds."""

from contextlib import suppress

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_slm.inference.lgm import LatentModel
from pymc_slm.inference.reader.ambiguities import refuse_ambiguities
from pymc_slm.inference.reader.closures import refuse_closures
from pymc_slm.inference.reader.hyperparameters import MOST_HYPERPARAMETERS
from pymc_slm.inference.reader.model import ModelReader, Refusal, data_variables, restricted
from pymc_slm.inference.reader.plain import plain_model
from pymc_slm.inference.reader.values import UnreadableModel

# A longer Gaussian variable that enters non-linearly is a field, which NUTS suits better.
MOST_PROMOTED = 15
# So few Gaussian values are cheaper as hyperparameters than under a dense matrix.
MOST_PROMOTED_FIRST = 4


def read_model(model: pm.Model) -> LatentModel:
    """The latent Gaussian form of a model. Raises `UnreadableModel` if it has none.

    Gaussian variables are latent, and all others are hyperparameters. A small Gaussian variable
    that turns out to enter non-linearly becomes a hyperparameter too, and reading starts again.
    """
    try:
        return _read(_checked(model), frozenset())
    except Refusal as refusal:
        raise UnreadableModel(
            f"INLA cannot read {refusal.name!r}: {refusal.problem}. "
            'Fit this model with method="nuts", or see slm.explain(model) for a rewrite.'
        ) from None


def _checked(model: pm.Model) -> pm.Model:
    model = plain_model(model)
    refuse_ambiguities(model)
    refuse_closures(model)
    return model


def obstacles(model: pm.Model) -> dict[str, tuple[str, str]]:
    """The reason and rewrite for each variable that cannot be read, as the others stand in."""
    try:
        model = _checked(model)
    except UnreadableModel as error:  # it comes before any variable is read, and has its remedy
        return {"the model": (str(error).rstrip("."), "")}
    found: dict[str, tuple[str, str]] = {}
    while True:
        try:
            _read(model, frozenset(found))
        except Refusal as refusal:
            if refusal.name not in found:
                found[refusal.name] = str(refusal.problem), refusal.problem.rewrite
                continue
        except ValueError:  # a stand-in can be an invalid parameter
            if not found:
                raise
        return found


def _read(model: pm.Model, ignored: frozenset[str]) -> LatentModel:
    """Sums of means are taken for those of regions, unless they then lead to no reading."""
    with suppress(Refusal):
        return _attempted(model, ignored, may_sum=True)
    return _attempted(model, ignored, may_sum=False)


def _attempted(model: pm.Model, ignored: frozenset[str], may_sum: bool) -> LatentModel:
    may_tie, has_tried_ties = False, False
    promoted: set[str] = set()
    predicted: set[str] = set()
    informed = {variable.name for variable in ancestors(data_variables(model))}
    # Drawing a variable afterwards would ignore a transform that changes its distribution.
    informed |= {variable.name for variable in ancestors(restricted(model))}
    complaint = None
    while True:
        reader = ModelReader(model, promoted, predicted, ignored, may_tie, may_sum)
        try:
            with np.errstate(all="ignore"):
                return reader.read_all()
        except Refusal as refusal:
            if refusal.name not in informed and refusal.name not in predicted:
                predicted.add(refusal.name)
                continue
            complaint = complaint or refusal
            room = min(MOST_HYPERPARAMETERS - reader.out.dimension, MOST_PROMOTED)
            small = [
                b for b in refusal.problem.candidates if sum(block.size for block in b) <= room
            ]
            small = [b for b in small if all(block.name in model.named_vars for block in b)]
            is_tiny = bool(small) and sum(block.size for block in small[0]) <= MOST_PROMOTED_FIRST
            if reader.could_tie and not (is_tiny or has_tried_ties):
                may_tie, has_tried_ties, complaint = True, True, None
            elif small:
                promoted |= {block.name for block in small[0]}
            elif may_tie:
                may_tie = False
            else:
                raise complaint from None
