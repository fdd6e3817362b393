"""What cannot go with weights that are estimated."""

from pymc_slm.model.design.design import Design
from pymc_slm.weights.estimated import Estimated, refuse_estimated


def check_estimated(design: Design) -> None:
    """Before anything else is made of the design."""
    W, given = design.rows.weights, design.given
    if isinstance(W, Estimated) and design.dynamic is not None:
        refuse_estimated("dynamic=")
    if not design.estimated:
        return
    lags_vary = design.lag_settings is not None
    obstacles = {
        "dynamic=": design.dynamic is not None,
        "endogenous=": given.endogenous is not None,
        "A lag of covariates that are imputed or have errors": design.true_covariates is not None
        and design.reweighting is not None,
        "A lag in a panel that lacks rows (add them with NaN as the response, or if the areas did "
        "not exist pass absent='nonexistent')": design.spillovers is not None and lags_vary,
        "An ordinal lag model on a Blend whose matrices have different islands": (
            design.family.has_cutpoints and isinstance(design.lag, Estimated)
        )
        and not design.lag.has_steady_sums,  # type: ignore[union-attr]
    }
    for name in (name for name, applies in obstacles.items() if applies):
        refuse_estimated(name)
