"""The main effects of a product, as in treated * post, that fixed effects absorb."""

from dataclasses import replace

import numpy as np

from pymc_slm.common import show, warn
from pymc_slm.model.design.design import Design
from pymc_slm.model.design.user_priors import coefficient_priors, read_priors
from pymc_slm.model.formula.recipe import Recipe, term_name, term_parts
from pymc_slm.model.terms import PanelRows


def without_absorbed(recipe: Recipe, design: Design) -> Recipe | None:
    """The recipe that omits them, if there are any. One with a prior of its own is wanted."""
    fixed, linear, rows = design.fixed_effects, design.linear, design.rows
    terms = {term_name(term): term_parts(term) for term in recipe.spec.formula if term.degree}
    lower = [name for name, own in terms.items() if any(own < other for other in terms.values())]
    if fixed is None or not lower:
        return None
    priors = coefficient_priors(read_priors(design), linear)[: len(linear.names)]
    is_free = [prior is None or prior.key == "beta" for prior in priors]
    gone = np.isin(linear.factors, lower) & is_free & fixed.absorption.absorbs(linear.X)
    if not gone.any():
        return None
    names = np.array(linear.names)
    lagged = gone & np.isin(linear.factors, [*recipe.lagged])
    if isinstance(rows, PanelRows):  # the lags of the periods' effects stand for such as post
        first = np.unique(rows.period, return_index=True)[1][rows.period]
        lagged &= (linear.X[first] != linear.X)[: rows.n_present].any(axis=0)
    if lagged.any() and not (own := fixed.absorption.absorbs(rows.lag(linear.X[:, lagged]))).all():
        name = names[lagged][~own][0]
        raise ValueError(
            f"{fixed.text} absorbs {name}, but not its spatial lag, which the product needs. To "
            f"keep only the lag, pass priors={{'beta[{name}]': 0}}."
        )
    warn(f"{show(names[gone], 8)} is omitted, since {fixed.text} absorbs it. Its products stay.")
    return replace(recipe, omitted=frozenset(names[gone].tolist()))
