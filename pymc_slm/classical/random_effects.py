"""The test of random effects against fixed ones, in a panel."""

from dataclasses import replace

import numpy as np
import pymc as pm
from scipy.special import chdtrc

from pymc_slm.classical.effects import Concentrated
from pymc_slm.classical.equation import equation_of
from pymc_slm.classical.estimate import maximised
from pymc_slm.classical.hypothesis import Hypothesis
from pymc_slm.model.design import Design, design_of
from pymc_slm.model.terms.group import Group
from pymc_slm.numerics.panel import Absorption
from pymc_slm.weights.checksum import weight_sums

TWO_MODELS = (
    "To test random effects against fixed ones, pass two static panel models that differ only in "
    "that one has iid(id) where the other has fe(id). Build both from one table, in one order."
)
# Each area's mean of a column adds nothing if the others leave less than this share of it.
_REDUNDANT = 1e-8


def fixed_against_random(first: pm.Model, second: pm.Model, corrected: bool) -> Hypothesis:
    models = sorted((first, second), key=lambda m: equation_of(design_of(m)).random is not None)
    fixed, random = map(design_of, models)
    group = equation_of(random).random
    if (
        group is None
        or fixed.fixed_effects is None
        or fixed.dynamic is not None
        or fixed.kind != random.kind
        or not np.array_equal(fixed.response.y, random.response.y)
        or weight_sums(fixed.rows.W, fixed.rows.M) != weight_sums(random.rows.W, random.rows.M)
        or not fixed.fixed_effects.absorption.spans(group.projector)
        or len(_absorbed(fixed) ^ _absorbed(random)) != 1
    ):
        raise ValueError(TWO_MODELS)
    consistent, efficient = (maximised(model, True, may_cluster=False) for model in models)
    shared = [name for name in consistent.covariance.index if name != "sigma"]
    if not set(shared) <= set(efficient.covariance.index):
        raise ValueError(TWO_MODELS)
    mundlak = _mundlak(random, group)
    if corrected:
        return replace(mundlak, corrected=mundlak)
    errors = consistent.table["se"][shared].to_numpy()
    gap = (consistent.table["estimate"] - efficient.table["estimate"])[shared].to_numpy() / errors
    spread = (consistent.covariance - efficient.covariance).loc[shared, shared]
    statistic = float(gap @ np.linalg.solve(spread / np.outer(errors, errors), gap))
    p_value = float(chdtrc(len(shared), abs(statistic)))
    name = "Hausman test of random against fixed effects"
    return Hypothesis(name, statistic, len(shared), p_value, corrected=mundlak)


def _absorbed(design: Design) -> set[str]:
    return set(() if design.fixed_effects is None else design.fixed_effects.variables)


def _mundlak(design: Design, group: Group) -> Hypothesis:
    equation = equation_of(design)
    means = equation.Z - Absorption([group.projector], None).within(equation.Z)
    basis = np.linalg.qr(design.within(equation.Z))[0]
    added = design.within(means) / (np.linalg.norm(means, axis=0) + 1e-300)
    columns, sizes, _ = np.linalg.svd(added - basis @ (basis.T @ added), full_matrices=False)
    columns = columns[:, sizes > _REDUNDANT]
    if not (df := columns.shape[1]):
        raise ValueError(
            "No covariate varies both within and between the areas: there is nothing to test."
        )
    names = equation.names + [f"mean {j}" for j in range(df)]
    heights = []
    for own in (equation, replace(equation, Z=np.hstack([equation.Z, columns]), names=names)):
        likelihood = Concentrated(design, own, None)
        heights.append(likelihood.estimates(likelihood.starts()).maxima[0].log_likelihood)
    statistic = max(2 * (heights[1] - heights[0]), 0.0)
    name = "Mundlak's test of random against fixed effects"
    return Hypothesis(name, statistic, df, float(chdtrc(df, statistic)))
