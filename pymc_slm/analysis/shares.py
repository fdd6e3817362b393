"""`variance_shares`: how much of the predictor's variation each term makes."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_slm.analysis.joint import Joint
from pymc_slm.analysis.joint.carried import with_model
from pymc_slm.analysis.summaries.statistics import completed, frame, statistics, thinned
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.results import interval_probs
from pymc_slm.results.estimates import refuse_classical


@with_model
def variance_shares(
    result: xr.DataTree,
    model: pm.Model | None = None,
    *,
    ci_prob: float = 0.95,
    draws: int | None = None,
) -> pd.DataFrame:
    """Each term's share of the variance of the linear predictor over the rows.

    At each draw it is v_k / Σ v, where v_k is the variance over the rows of what term k adds, after
    any spatial multiplier. Covariances between terms are left out, so the shares sum to one. The
    offset, and noise that is not a field, take no part. The arguments are those of `fitted`.

    Returns
    -------
    DataFrame with the columns of `summary`. It has a row for the `regression`, for each other term
    as it was typed, and for the `field` of the model's kind.

    Examples
    --------
    >>> slm.variance_shares(slm.fit(slm.build_model("log(CMEDV) ~ RM + iid(TOWN)", data)))
    """
    refuse_classical(result, "variance_shares")
    probs, joint = interval_probs(ci_prob), Joint.of(result, model)
    with single_threaded_blas():
        joint, design = completed(joint, model, draws, np.random.default_rng(0)), joint.design
    chosen = thinned(len(joint.draws), 0, draws)
    true = design.true_covariates
    terms = {term.text: [term] for term in design.effects if term is not true}
    if np.ptp(design.linear.projector, axis=0).any():
        terms = {"regression": [design.linear, *filter(None, [design.reweighting, true])], **terms}
    names = [*terms, *["field"] * bool(joint.noise)]
    if not names:
        raise ValueError(
            "The predictor is the same in every row, so there is no variance to share."
        )
    parts = [joint.sum_of(own) for own in terms.values()]
    found = []
    with single_threaded_blas():
        for block in joint.blocks(chosen):
            added = [joint.multiplier.solve(block, part(block)) for part in parts]
            if joint.noise:
                added.append(joint.eta(block) - joint.multiplier.solve(block, joint.mean(block)))
            found.append(np.var(added, axis=2).T)
    variances = np.vstack(found)
    shares = variances / variances.sum(axis=1, keepdims=True)
    return frame(statistics(shares, probs), pd.Index(names, name="term"), probs)
