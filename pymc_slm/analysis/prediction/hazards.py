"""`hazard_ratios`: of the coefficients, or of one term from row to row."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_slm.analysis.joint import Joint
from pymc_slm.analysis.joint.carried import with_model
from pymc_slm.analysis.prediction.report import reported
from pymc_slm.analysis.prediction.request import Request
from pymc_slm.analysis.prediction.risks import CENTRE
from pymc_slm.analysis.summaries.statistics import frame, statistics
from pymc_slm.common import Seed, Table
from pymc_slm.model.changes.omitted import terms_named
from pymc_slm.model.design import design_of
from pymc_slm.model.families.durations import require_durations
from pymc_slm.model.terms.areal import FIELD
from pymc_slm.results import interval_probs


@with_model
def hazard_ratios(
    result: xr.DataTree,
    model: pm.Model | None = None,
    term: str | None = None,
    data: Table = None,
    *,
    ci_prob: float = 0.95,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """The factor by which a unit of each regressor, or a whole term, multiplies the hazard.

    It is exp(β) under family="cox", and exp(−α β) under "weibull".

    Parameters
    ----------
    result, model : as in `predict`, for a model of durations
    term : str, optional
        Such as "matern(x, y)", "bym2(id)", or "field" for that of the model's kind. Its value in
        each row then takes the place of β, which gives a map with the covariates held equal.
    data : table, optional
        Other rows for that, such as a grid. They need only the term's own columns.
    ci_prob : float
    random_seed : int, Generator or None

    Returns
    -------
    DataFrame by regressor or by row, with the columns of `summary`.

    Examples
    --------
    >>> data = slm.datasets.boston()[0]
    >>> data["years"] = np.random.default_rng(0).exponential(np.exp(data["RM"] - 6))
    >>> result = slm.fit(slm.build_model("years ~ RM + iid(TOWN)", data, family="cox"))
    >>> slm.hazard_ratios(result)
    >>> slm.hazard_ratios(result, "iid(TOWN)")
    """
    assert model is not None
    design, probs = design_of(model), interval_probs(ci_prob)
    require_durations(design.family, "hazard_ratios")
    if term is not None:
        texts = [call.text for call in design.recipe.effects]
        texts += [cross.text for cross in design.recipe.products]
        texts += [*dict.fromkeys(design.linear.factors), *[FIELD] * bool(design.noise.names)]
        others = [text for text in texts if [text] != terms_named(design, [term], "term")]
        request = Request(
            "risk", data, exclude=others, ci_prob=ci_prob, seed=random_seed, is_hazard_ratio=True
        )
        table = reported(result, model, request)
        table.attrs[CENTRE] = 1.0
        return table
    if data is not None:
        raise ValueError("data= needs a term. For the hazards of whole rows, use relative_risk.")
    joint, linear = Joint.of(result, model), design.linear
    if joint.multiplier.spreads:
        raise ValueError(
            f"Under kind={design.kind!r} a coefficient spills over, and is no log hazard ratio. "
            'Use impacts(scale="link"), or relative_risk with baseline=.'
        )
    if not len(shown := np.flatnonzero(linear.level == 0)):
        raise ValueError("The model has no regressor. Name one of its other terms, as term=.")
    values = {name: own[:, None] for name, own in joint.values.items()}
    ratios = np.exp(design.family.log_hazard_ratio(joint.regression.coefficients[:, shown], values))
    names = np.array([*linear.names, *(f"lag of {name}" for name in linear.lag_names)])
    return frame(statistics(ratios, probs), pd.Index(names[shown], name="term"), probs)
