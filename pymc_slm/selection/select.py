"""`select_variables`: its arguments, and the choice of method."""

from numbers import Integral

import numpy as np
import pymc as pm
from scipy.special import softmax

from pymc_slm.common import PerRow, Seed, Table, Value, WeightsLike, warn
from pymc_slm.fitting.fit import fit
from pymc_slm.model.building import build_model
from pymc_slm.selection.candidates import Candidates, SizePrior, Terms
from pymc_slm.selection.evidence import SubsetEvidence
from pymc_slm.selection.search import Score, Scored, sample_models, stepwise
from pymc_slm.selection.selection import Selection

_METHODS = ("auto", "enumerate", "search", "stepwise")
# The most optional terms that "auto" enumerates, by updating factors and by fitting each model.
_BY_FACTORS, _BY_FITS = 20, 6
_MOST_ENUMERATED = 24
_LARGEST_ERROR = 0.03


def select_variables(
    formula: str,
    data: Table,
    W: WeightsLike,
    kind: str = "slm",
    family: str = "gaussian",
    *,
    keep: Terms = (),
    size_prior: SizePrior = 0.5,
    method: str = "auto",
    steps: int | None = None,
    random_seed: Seed = None,
    **model_arguments: PerRow,
) -> Selection:
    """Weigh the sub-models of a formula: P(model | y) is proportional to p(y | model) P(model).

    A term enters with all its columns and their lags, and an interaction only with its parts. The
    intercept, smooths and group effects are always in. Each model has the priors that
    `build_model` gives it.

    Parameters
    ----------
    formula, data, W, kind, family, **model_arguments
        The largest model, as for `build_model`.
    keep : "a + b" or a list of terms
        Terms that every model has.
    size_prior : number, "beta-binomial" or sequence
        The prior probability of each optional term; or equal probability for each number of them;
        or a weight for each number from none to all. The default makes all models equally likely.
    method : "auto", "enumerate", "search" or "stepwise"
        "auto" enumerates up to 20 optional terms of a Gaussian regression, or 6 where each model
        needs its own fit, and searches stochastically beyond. "stepwise" minimises DIC.
    steps : int, optional
        The length of each chain of the search.
    random_seed : int or Generator, optional

    Returns
    -------
    An object with `.inclusion`, `.models`, `.result` and `.model(terms)`.

    Examples
    --------
    >>> data, W = slm.datasets.boston()
    >>> slm.select_variables("log(CMEDV) ~ CRIM + ZN + RM + AGE", data, W, keep="RM").inclusion
    """
    if method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(_METHODS)}, not {method!r}.")
    if steps is not None and not (isinstance(steps, Integral) and steps >= 10):
        raise ValueError(f"steps must be a whole number of at least 10, not {steps!r}.")
    rng = np.random.default_rng(random_seed)
    seed = int(rng.integers(2**32))
    full = build_model(formula, data, W, kind, family, **model_arguments)
    candidates = Candidates(full, keep, size_prior)

    if method == "stepwise":
        if np.ptp(candidates.log_size_prior) > 1e-9:
            raise ValueError("Stepwise selection goes by DIC alone. Remove size_prior.")
        scored = stepwise(candidates, _fits(candidates, "dic", seed))
        return Selection(candidates, scored, method, seed)

    for term, key, distribution in candidates.given:
        if isinstance(distribution, pm.Flat.rv_type | pm.HalfFlat.rv_type):
            raise ValueError(
                f"priors[{key!r}] is flat, which makes the odds of including {term} arbitrary. "
                "Give it a proper prior, keep the term, or use method='stepwise'."
            )
    quick, count = SubsetEvidence.of(candidates), candidates.size
    evidence = quick or _fits(candidates, "log_marginal_likelihood", seed)
    if method == "auto":
        method = "enumerate" if count <= (_BY_FACTORS if quick else _BY_FITS) else "search"
    if method == "search":
        chains, length = (100, 60 * count) if quick else (4, 40 * count)
        scored = sample_models(candidates, evidence, chains, steps or length, rng)
        if (error := scored.error).max() > _LARGEST_ERROR:
            warn(
                f"The chains of the search disagree: the inclusion probability of "
                f"{candidates.optional[error.argmax()]} has a Monte Carlo error of "
                f"{error.max():.2f}. Raise steps above {steps or length}."
            )
    elif count > _MOST_ENUMERATED:
        raise ValueError(
            f"{count} optional terms make 2**{count} models, and at most 2**{_MOST_ENUMERATED} can "
            "be listed. Use method='search', or keep some terms."
        )
    else:
        models = candidates.every()
        scores = quick(models, related=True) if quick else evidence(models)
        scored = Scored(models, scores, softmax(scores + candidates.log_prior(models)))
    return Selection(candidates, scored, method, seed)


def _fits(candidates: Candidates, attribute: str, seed: int) -> Score:
    """Score each model by an attribute of its own fit."""
    options: dict[str, Value] = {"criteria": True} if attribute == "dic" else {"draws": 10}

    def score(model: np.ndarray) -> float:
        try:
            result = fit(candidates.build(model), random_seed=seed, progressbar=False, **options)
            if not np.isfinite(value := result.attrs[attribute]):
                raise ValueError(f"The {attribute} is {value}, so models cannot be ranked.")
        except Exception as error:
            error.add_note(f"This is from the model with the terms {candidates.label(model)}.")
            raise
        return value

    return lambda models: np.array([score(model) for model in models])
