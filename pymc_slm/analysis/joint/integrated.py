"""The variance that terms add to the predictor when they are integrated out."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pymc_slm.analysis.joint.draws import blocks
from pymc_slm.analysis.joint.model import Joint
from pymc_slm.analysis.joint.noise import Noise
from pymc_slm.analysis.joint.scenario import Scenario
from pymc_slm.analysis.joint.unequal_noise import noises_of
from pymc_slm.model.distributions.generic import Part
from pymc_slm.model.terms import Random, Smooth
from pymc_slm.model.terms.areal import FIELD
from pymc_slm.numerics.fields import Surface


class Integrated:
    """A term has its prior variance, averaged over its levels, and so needs none of them.

    The field of rows that are areas has each area's own.
    """

    def __init__(self, joint: Joint, scenario: Scenario, texts: Collection[str]) -> None:
        design, self.by_area, self._terms = scenario.design, list[Noise](), []
        new = {term.text: term for term in (*design.effects, design.noise)}
        fitted = {term.text: term for term in (*joint.design.effects, joint.design.noise)}
        self.zeros = None
        if joint.zeros and scenario.zeros:
            own = [term.text for term in joint.zeros.design.effects if term.text in texts]
            self.zeros = Integrated(joint.zeros, scenario.zeros, own) if own else None
            texts = [text for text in texts if text in fitted or text not in own]
        for text in texts:
            term = fitted.get(text)
            if not isinstance(term, Random) or any(
                isinstance(each, Smooth) for each in term.pieces
            ):
                raise ValueError(
                    f"marginalise= is for random effects and fields, and {text} is a coefficient "
                    "or a curve, which has no population of values. Pass it to exclude=."
                )
            if text == FIELD and design.rows.are_areas:
                areal = replace(
                    design.noise, variance=design.noise.variance and scenario.response.variance
                )
                self.by_area = noises_of(areal, joint.values)
            elif joint.multiplier.spreads or design.dynamic is not None:
                raise ValueError(
                    f"marginalise= cannot take {text} under a lag of the response, which spreads "
                    "it by the rows that share each level. Pass it to exclude=."
                )
            else:
                x = getattr(new[text], "x", np.ones(len(design.rows)))
                self._terms.append((_variance(joint, term), x**2))

    def sd(self, draws: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(draws, rows)."""
        parts = [np.outer(variance[draws], squares[rows]) for variance, squares in self._terms]
        return np.sqrt(sum([*parts, *(noise.variances(draws)[:, rows] for noise in self.by_area)]))


def _variance(joint: Joint, term: Random) -> np.ndarray:
    def of_margin(part: Part) -> np.ndarray:
        if isinstance(part.field, Surface):  # whose vertices may reach far beyond the data
            return np.ones(len(joint.draws))
        noise = Noise(part._replace(sigma=np.ones(len(joint.draws))))
        means = (noise.variances(own).mean(axis=1) for own in blocks(joint.draws, part.field.n))
        return np.concatenate(list(means))

    parts = term.components(joint.values)
    return np.sum([c.sigma**2 * np.prod([*map(of_margin, c.margins)], axis=0) for c in parts], 0)
