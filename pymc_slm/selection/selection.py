"""What `select_variables` returns."""

from functools import cached_property
from numbers import Integral

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import log_softmax, softmax

from pymc_slm.analysis.comparing.averaging import average
from pymc_slm.common import warn
from pymc_slm.fitting.fit import fit
from pymc_slm.selection.candidates import Candidates, Terms
from pymc_slm.selection.search import Scored

_COLUMNS = ("n_terms", "log_marginal_likelihood", "probability", "dic")
_LARGEST_ERROR = 0.03  # in a probability


class Selection:
    """The sub-models of a formula, weighed.

    Attributes
    ----------
    inclusion : Series
        Each term's posterior probability; after stepwise selection, 1 if it was chosen.
    inclusion_error : Series
        The Monte Carlo standard error of that, which is zero except after a search.
    models : DataFrame
        The models that were scored, best first, with a column of booleans for each optional term.
    method : str
    """

    def __init__(self, candidates: Candidates, scored: Scored, method: str, seed: int) -> None:
        self._candidates, self._seed, self.method = candidates, seed, method
        order = np.argsort(-scored.probability, kind="stable")
        if method == "stepwise":
            order = np.lexsort((-scored.probability, scored.scores))
        self._models, self._scores, self._probability = (part[order] for part in scored[:3])

        optional, kept = candidates.optional, candidates.kept
        terms = pd.Index([t for t in dict.fromkeys(candidates.factors) if t in optional + kept])
        shares = [min(self._probability[column].sum(), 1.0) for column in self._models.T]
        inclusion = pd.Series(shares, optional, name="inclusion")
        self.inclusion = inclusion.reindex(terms, fill_value=1.0)
        error = pd.Series(np.broadcast_to(scored.error, len(optional)), optional, name="error")
        self.inclusion_error = error.reindex(terms, fill_value=0.0)

        labels = [f"`{term}`" if term in _COLUMNS else term for term in optional]
        self.models = pd.DataFrame(self._models, columns=labels, copy=True)
        self.models["n_terms"] = self._models.sum(axis=1)
        if method == "stepwise":
            self.models["dic"] = self._scores
        else:
            self.models["log_marginal_likelihood"] = self._scores
            self.models["probability"] = self._probability

    def model(self, terms: Terms | int = 0) -> pm.Model:
        """The candidate with these terms and the kept ones, or with this row number in `.models`.

        It is the full model with the other coefficients fixed at zero, which has the same
        marginal likelihood as the shorter formula on the same rows.

        >>> selection = slm.select_variables("log(CMEDV) ~ CRIM + ZN + RM", data, W)
        >>> slm.fit(selection.model("CRIM + RM"))
        """
        candidates = self._candidates
        if isinstance(terms, Integral | int):
            return candidates.build(self._models[terms])
        named = candidates.named(terms)
        return candidates.build(np.array([term in named for term in candidates.optional]))

    @cached_property
    def result(self) -> xr.DataTree:
        """`average()`, made on first use; after stepwise selection, the chosen model's fit."""
        if self.method == "stepwise":
            return fit(self.model(), criteria=True, random_seed=self._seed, progressbar=False)
        return self.average()

    def average(self, coverage: float = 0.999, max_models: int = 200) -> xr.DataTree:
        """Fit the leading models until they hold `coverage` of the probability, and average them.

        If that needs more than `max_models`, half of those are the leading ones, and the others
        are drawn from the rest by their probabilities and stand for them all. The result's
        `attrs["coverage"]` is what the fitted models hold.

        >>> selection = slm.select_variables("log(CMEDV) ~ CRIM + ZN + RM", data, W)
        >>> slm.summary(selection.average(coverage=0.9999))
        """
        if self.method == "stepwise":
            raise ValueError(
                "Stepwise selection gives no probabilities to average by: use .result."
            )
        if not (0 < coverage <= 1 and max_models >= 1):
            raise ValueError("coverage must be above 0 and at most 1, and max_models at least 1.")
        weights, error = _stand_ins(self._probability, coverage, max_models, self._seed)
        rows = np.flatnonzero(weights)
        results = {
            self._candidates.label(self._models[row]): fit(
                self.model(row), random_seed=[self._seed, row], progressbar=False
            )
            for row in rows.tolist()
        }
        evidence = np.array([each.attrs["log_marginal_likelihood"] for each in results.values()])
        if (gap := abs(evidence - self._scores[rows])).max() > 0.05:
            warn(
                f"Fitted alone, the model {list(results)[gap.argmax()]} has a log marginal "
                f"likelihood {gap.max():.2f} away from that in .models, so one is inaccurate."
            )
        # This prior gives each model its weight as its probability.
        prior = softmax(np.log(weights[rows]) - evidence)
        result = average(results, prior, random_seed=self._seed)
        del result.attrs["log_marginal_likelihood"]  # which is that of the leading models alone
        result.attrs.update(self._overall_evidence())
        result.attrs["coverage"] = float(min(self._probability[rows].sum(), 1.0))
        if error > _LARGEST_ERROR:
            warn(
                f"The average rests on {len(rows)} leading models and stand-ins, so a term's "
                f"probability in it may be off by {error:.2f}. Raise max_models in .average()."
            )
        return result

    def _overall_evidence(self) -> dict[str, float]:
        """p(y) = p(y | best) P(best) / P(best | y), if the prior's normaliser is known."""
        log_prior = self._candidates.log_prior(self._models)
        if self.method == "enumerate":
            log_prior = log_softmax(log_prior)
        elif self._candidates.has_interactions:
            return {}
        value = self._scores[0] + log_prior[0] - np.log(self._probability[0])
        return {"log_marginal_likelihood": float(value)}

    def __repr__(self) -> str:
        design, best = self._candidates.design, self._candidates.label(self._models[0])
        how = f"probability {self._probability[0]:.3f}"
        if self.method == "stepwise":
            how = f"DIC {self._scores[0]:.2f}"
        table = self.inclusion.to_frame()
        if self.method == "search":
            table["error"] = self.inclusion_error
        return (
            f"Selection for {design.response.name}, kind={design.kind!r}: "
            f"{len(self._models):,} models, method={self.method!r}\n"
            f"Best optional terms ({how}): {best}\n" + table.to_string(float_format="{:.3f}".format)
        )


def _stand_ins(
    probability: np.ndarray, coverage: float, most: int, seed: int
) -> tuple[np.ndarray, float]:
    """A weight for each model, of which at most so many are not zero, and the error they leave."""
    mass = np.cumsum(probability[probability > 0])
    count = min(int(np.searchsorted(mass, coverage)) + 1, len(mass))
    if count <= most:
        return probability * (np.arange(len(probability)) < count), 0.0
    drawn = most // 2
    weights = probability * (np.arange(len(probability)) < most - drawn)
    rest = mass[-1] - weights.sum()
    if not drawn:
        return weights, rest
    # Leaving the rest out would understate every term that the leading models lack.
    places = mass[-1] - rest * (np.arange(drawn) + np.random.default_rng(seed).random()) / drawn
    np.add.at(weights, np.searchsorted(mass, places), rest / drawn)
    return weights, rest / (2 * drawn**0.5)
