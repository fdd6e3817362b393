"""`relative_risk` and `exceedance`: each row's mean without its offset."""

from numbers import Real

import numpy as np
import pymc as pm
import xarray as xr

from pymc_slm.analysis.joint.carried import with_model
from pymc_slm.analysis.prediction.report import reported
from pymc_slm.analysis.prediction.request import Names, Request, Tabled, Transform
from pymc_slm.common import PerRow, Seed, Table, WeightsLike
from pymc_slm.model.building.patterns import find_cells
from pymc_slm.model.design import find_design

# In the attrs of a table and so of its columns, the value from which a map of them diverges.
CENTRE = "centre"


@with_model
def relative_risk(
    result: xr.DataTree,
    model: pm.Model | None = None,
    data: Table = None,
    W: WeightsLike = None,
    *,
    baseline: Table = None,
    exclude: Names = None,
    marginalise: Names = None,
    transform: Transform | None = None,
    part: object = None,
    summary: bool = True,
    ci_prob: float = 0.95,
    draws: int | None = None,
    random_seed: Seed = 0,
    **per_row: PerRow,
) -> Tabled:
    """Each row's mean without its offset: exp(η) for counts, and for binary data a probability.

    With the offset log(expected) it is the relative risk, and with log(population) the rate.
    For durations it is the hazard ratio exp(−α (η − mean η)), against the average fitted row.
    With `baseline` it is the ratio to the same row's there, and `transform` is applied last.
    The other arguments are those of `predict`, but `data` need not have the column of `offset=`.

    Returns
    -------
    DataFrame with a row for each of the table's, and the columns of `summary`.

    Examples
    --------
    >>> counts = slm.build_model("cases ~ iid(id)", panel, family="poisson", offset="log(expected)")
    >>> panel.join(slm.relative_risk(slm.fit(counts)))
    """
    asked = ("risk", data, W, per_row, baseline, exclude, marginalise, transform, part)
    request = Request(*asked, summary=summary, ci_prob=ci_prob, draws=draws, seed=random_seed)
    table = reported(result, model, request)
    if transform is None and (baseline is not None or (part != "zero" and is_relative(model))):
        table.attrs[CENTRE] = 1.0
    return table


def is_relative(model: pm.Model) -> bool:
    """Whether a risk may be a ratio to what was expected: the offset may also be a population."""
    if (design := find_design(model)) is None or find_cells(model) is not None:
        return False
    has_offset = design.family.link == "log" and design.response.offset is not None
    return has_offset or not design.family.risk_is_mean


@with_model
def exceedance(
    result: xr.DataTree,
    model: pm.Model | None = None,
    threshold: float | None = None,
    data: Table = None,
    W: WeightsLike = None,
    *,
    joint: bool = False,
    baseline: Table = None,
    exclude: Names = None,
    marginalise: Names = None,
    transform: Transform | None = None,
    part: object = None,
    summary: bool = True,
    draws: int | None = None,
    random_seed: Seed = 0,
    **per_row: PerRow,
) -> Tabled:
    """Each row's probability that its `relative_risk` exceeds `threshold`.

    For counts with the offset log(expected), that is P(relative risk > threshold). With
    `summary=False` it is whether each draw does. The other arguments are those of `relative_risk`.

    With `joint` it is the probability that the row and all surer rows exceed it together (Bolin and
    Lindgren, 2015). So the rows above 0.9 are the largest such set in which, with a probability of
    0.9, every row does. Of those above 0.9 separately, up to a tenth are expected not to.

    Examples
    --------
    >>> counts = slm.build_model("cases ~ iid(id)", panel, family="poisson", offset="log(expected)")
    >>> panel[slm.exceedance(slm.fit(counts), threshold=1.2) > 0.9]
    """
    if isinstance(threshold, bool) or not isinstance(threshold, Real) or not np.isfinite(threshold):
        raise TypeError(f"threshold must be one finite number, such as 1.2, not {threshold!r}.")
    asked = ("risk", data, W, per_row, baseline, exclude, marginalise, transform, part)
    request = Request(*asked, summary=summary, draws=draws, seed=random_seed, is_together=joint)
    if joint and not summary:
        raise ValueError("joint=True summarises the draws, and so does not go with summary=False.")
    if joint:
        shares = reported(result, model, request, lambda report: report.all_above(threshold))
        return shares.rename(f"P(all surer risks > {threshold:g})")
    if not summary:
        return reported(result, model, request) > threshold
    shares = reported(result, model, request, lambda report: report.above(threshold))
    return shares.rename(f"P(risk > {threshold:g})")
