"""The models to choose among, each a row of booleans over the optional terms, and their prior."""

from collections.abc import Iterable, Sequence
from numbers import Real

import numpy as np
import pymc as pm
from scipy.special import gammaln

from pymc_slm.common import show
from pymc_slm.model.building import build_model
from pymc_slm.model.design import design_of
from pymc_slm.model.formula import syntax
from pymc_slm.model.formula.recipe import term_name, term_parts
from pymc_slm.model.reading.absent import refusal
from pymc_slm.model.terms import INTERCEPT, FixedEffects, Linear, PanelRows
from pymc_slm.model.terms.group import Group
from pymc_slm.model.terms.smooth import Smooth

type Terms = str | Iterable[str]
type SizePrior = float | str | Sequence[float]
# The terms that are known to mean the same in every sub-model. Any other is refused.
_ACCEPTED: tuple[type, ...] = (Linear, Smooth, Group, FixedEffects)


class Candidates:
    """The sub-models of `full`. An interaction comes only with the terms that it is made of."""

    def __init__(self, full: pm.Model, keep: Terms, size_prior: SizePrior) -> None:
        self.full, self.design = full, design_of(full)
        design = self.design
        if isinstance(rows := design.rows, PanelRows) and rows.n_absent:
            raise refusal(rows, rows.absent, "select_variables cannot allow for that")
        others = [term.text for term in design.terms if type(term) not in _ACCEPTED]
        if others := [f"the term {text}" for text in others] + ["aggregate="] * bool(
            design.regions
        ):
            raise ValueError(
                f"select_variables does not take {others[0]}. Fit the models that you "
                "have in mind with fit_many, and compare them."
            )
        self.priors = design.linear.priors
        self.factors = np.array(design.linear.factors + design.linear.lag_factors, dtype=object)
        self._parts = {
            term_name(term): term_parts(term)
            for term in design.recipe.spec.formula
            if term.degree and term_name(term) in design.linear.factors
        }
        level = self.factors[design.linear.level != 0]
        wanted = {*self.named(keep), *level} - {INTERCEPT}
        self.kept = [
            t for t in self._parts if any(self._parts[t] <= self._parts[w] for w in wanted)
        ]
        self.optional = [term for term in self._parts if term not in self.kept]
        if not self.optional:
            raise ValueError("There is nothing to select: every term of the formula is kept.")
        parts = [self._parts[term] for term in self.optional]
        self.needs = [(i, j) for i, a in enumerate(parts) for j, b in enumerate(parts) if b < a]
        self.size, self.has_interactions = len(self.optional), bool(self.needs)
        self.log_size_prior = _log_size_prior(size_prior, self.size)
        # The distributions that the user gave to optional terms.
        self.given = [
            (term, prior.key, prior.value.owner.op)
            for prior, term in zip(self.priors, self.factors, strict=True)
            if term in self.optional and prior is not None and not isinstance(prior.value, float)
        ]
        for term, key, distribution in self.given:
            if getattr(distribution, "ndim_supp", 0):
                raise ValueError(
                    f"priors[{key!r}] is a joint prior, which does not say what becomes of it "
                    f"when {term} leaves. Give optional terms independent priors."
                )

    def named(self, terms: Terms) -> list[str]:
        """The formula's own names for terms given as "a + b" or as a list."""
        columns = self.design.arguments.data.columns
        texts = [terms] if isinstance(terms, str) else list(terms)
        if not all(isinstance(text, str) for text in texts):
            raise TypeError(f"Terms must be names, as in 'a + b' or ['a', 'b'], not {texts!r}.")
        exact = {*self._parts, INTERCEPT, *(effect.text for effect in self.design.effects)}
        by_parts = {parts: term for term, parts in self._parts.items()}
        found = []
        for text in texts:
            if text in exact:
                found += [text] * (text in self._parts)
                continue
            for term in syntax.parse(syntax.translate(text, columns).lstrip("~")):
                parts = term_parts(term)
                if parts in by_parts:
                    found.append(by_parts[parts])
                elif term.degree and term_name(term) not in exact:
                    raise ValueError(
                        f"{term_name(term)} is not a term of the formula. Its terms are "
                        f"{show(list(self._parts), 30)}."
                    )
        return found

    def log_prior(self, models: np.ndarray) -> np.ndarray:
        """Normalised unless `has_interactions`, and -inf for those that are not candidates."""
        allowed = np.ones(len(models), dtype=bool)
        for term, part in self.needs:
            allowed &= models[:, part] | ~models[:, term]
        return np.where(allowed, self.log_size_prior[models.sum(axis=1)], -np.inf)

    def every(self) -> np.ndarray:
        """All candidates, in an order in which neighbours share their first terms."""
        codes = np.arange(2**self.size, dtype=">u4").view(np.uint8).reshape(-1, 4)
        models = np.unpackbits(codes, axis=1).view(bool)[:, 32 - self.size :]
        return models[np.isfinite(self.log_prior(models))]

    def at_random(self, count: int, largest: int, rng: np.random.Generator) -> np.ndarray:
        """Scattered candidates, with at most `largest` terms if the prior allows that."""
        sizes = np.flatnonzero(np.isfinite(self.log_size_prior))
        sizes = rng.choice(sizes[sizes <= max(largest, sizes[0])], count)
        turn = rng.random((count, self.size))
        # Parts come before their interactions; the lower orders are settled first.
        for term, part in sorted(self.needs, key=lambda n: len(self._parts[self.optional[n[0]]])):
            turn[:, term] = np.maximum(turn[:, term], turn[:, part] + 1e-9)
        return turn.argsort(axis=1).argsort(axis=1) < sizes[:, None]

    def label(self, model: np.ndarray) -> str:
        return " + ".join(np.array(self.optional, dtype=object)[model]) or "1"

    def build(self, model: np.ndarray) -> pm.Model:
        """The full model with absent terms fixed at zero, so rows, codings and priors stay."""
        design = self.design
        absent = set(np.array(self.optional, dtype=object)[~model])
        gone = {j for j, term in enumerate(self.factors) if term in absent}
        priors = dict(design.arguments.priors or {})
        for prior in self.priors:
            if prior is not None and set(prior.columns) <= gone:
                priors.pop(prior.key, None)
        names = design.linear.coefficients
        priors |= {names[j]: 0.0 for j in sorted(gone)}
        return build_model(**vars(design.arguments.but(priors=priors)))


def _log_size_prior(prior: SizePrior, count: int) -> np.ndarray:
    """The log prior of one model of each size."""
    size = np.arange(count + 1)
    log_models = gammaln(count + 1) - gammaln(size + 1) - gammaln(count - size + 1)
    if isinstance(prior, Real) and 0 < float(prior) < 1:
        return size * np.log(float(prior)) + (count - size) * np.log1p(-float(prior))
    if isinstance(prior, str) and prior == "beta-binomial":
        return -log_models - np.log(count + 1)
    weights = np.zeros(0) if isinstance(prior, str) else np.asarray(prior, dtype=float)
    if weights.shape != size.shape or not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
        raise ValueError(
            "size_prior must be each term's probability (above 0 and below 1), 'beta-binomial', "
            f"or a weight for each number of optional terms from 0 to {count}, not {prior!r}."
        )
    with np.errstate(divide="ignore"):
        return np.log(weights / weights.sum()) - log_models
