"""A linear predictor: a sum of terms. The mean is one, and so are `zero=` and `variance=`."""

import re
from dataclasses import dataclass

from pymc_slm.common import ReadOnly
from pymc_slm.model.formula.recipe import Recipe, term_name, term_parts
from pymc_slm.model.formula.syntax import spelling
from pymc_slm.model.terms import Dynamic, FixedEffects, Linear, Product, Spillovers, Term
from pymc_slm.model.terms.uncertain import TrueCovariates


@dataclass(frozen=True, eq=False, repr=False)
class Predictor(ReadOnly):
    """Each term has a projector on the table's rows, and `for_rows` gives it one on any others."""

    recipe: Recipe  # how a table becomes columns
    linear: Linear
    effects: tuple[Term, ...]

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self.linear, *self.effects)

    def _only[T](self, kind: type[T]) -> T | None:
        return next((term for term in self.effects if isinstance(term, kind)), None)

    @property
    def fixed_effects(self) -> FixedEffects | None:
        return self._only(FixedEffects)

    @property
    def spillovers(self) -> Spillovers | None:
        return self._only(Spillovers)

    @property
    def dynamic(self) -> Dynamic | None:
        return self._only(Dynamic)

    @property
    def true_covariates(self) -> TrueCovariates | None:
        return self._only(TrueCovariates)

    @property
    def absorbed(self) -> int:
        """How many effects fe() estimates."""
        return 0 if self.fixed_effects is None else self.fixed_effects.absorption.rank

    @property
    def varying(self) -> list[tuple[str, Product]]:
        """Each varying coefficient, after the name of its covariate in the regression if it is."""
        known = {term_parts(term): term_name(term) for term in self.recipe.spec.formula}
        found = []
        for term in self.effects:
            if isinstance(term, Product) and (codes := term.cross.covariates):
                typed = ":".join(re.sub(r"^`([^`]*)`$", r"\1", code) for code in codes)
                found.append((known.setdefault(frozenset(map(spelling, codes)), typed), term))
        return found
