"""The response of an aggregated model, and the weights that carry its cells to its regions."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pymc_slm.common import show
from pymc_slm.model.design.design import Design, Regions
from pymc_slm.model.design.specification import Specification
from pymc_slm.model.families.positive import check_log_offset
from pymc_slm.model.reading.exposures import NO_EXPOSURE, unobserved_without_exposure
from pymc_slm.model.reading.responses import read_response
from pymc_slm.model.reading.steps import check_per_row
from pymc_slm.numerics.mixing import Mixing

_COUNTS = ("poisson", "negative_binomial")
_FAMILIES = (*_COUNTS, "logit", "probit", "gaussian", "student_t", "gamma", "tweedie")


def check_aggregate(arguments: Specification) -> None:
    """What can go with it is listed, so that a new family is refused until it is considered."""
    if (membership := arguments.aggregate) is None:
        return
    if (family := arguments.family) not in _FAMILIES:
        raise ValueError(
            f"aggregate= cannot go with family={family!r}. Choose from {', '.join(_FAMILIES)}."
        )
    if membership.weights is not None and family in _COUNTS:
        raise ValueError(
            "A region's count is the sum of its cells', which takes no weights=. Give each cell's "
            "exposure as offset='log(people)'."
        )
    given = {
        f"{name}=": getattr(arguments, name) is not None
        for name in ("censoring", "endogenous", "variance")
    }
    given["cluster="] = arguments.cluster is not False
    given["time= under an autoregressive kind"] = arguments.time is not None
    given[f"missing={arguments.missing!r}, since every cell adds to its region"] = (
        arguments.missing != "error"
    )
    for text in (text for text, applies in given.items() if applies):
        raise ValueError(f"aggregate= cannot go with {text}. Leave it out.")


def with_regions(design: Design) -> Design:
    if (membership := design.arguments.aggregate) is None:
        return design
    for term in filter(None, (design.fixed_effects, design.true_covariates)):
        raise ValueError(f"aggregate= cannot go with {term.text}. Write a plain term, or iid().")
    (table, _, trials, case_weights, region, weights, _), family = membership, design.family
    if lacking := [name for name in design.recipe.response_columns if name not in table]:
        raise ValueError(f"The response is by region, and the regions lack {show(lacking)}.")
    given = {"trials": trials, "case_weights": case_weights}
    per_row = {name: values for name, values in given.items() if values is not None}
    response = read_response(design.recipe, table, family, [], None, None)
    for name, values in per_row.items():
        if name not in family.takes:
            raise ValueError(f"With aggregate=, family={family.name!r} takes no {name}=.")
        is_idle = (values == 0) & (response.y == 0) & (name == "trials")
        response = replace(response, y=np.where(is_idle, np.nan, response.y))
        response.refuse(np.isnan(values) & response.known, f"{name} is missing", "Fill it in.")
        per_row[name] = np.where(response.known | (values > 0), values, 1.0)
    check_per_row(per_row, table.index)

    weights = np.ones(len(region)) if weights is None else weights
    is_void = np.bincount(region, weights) == 0
    remedy = "Correct the weights, or set the response to NaN."
    response.refuse(is_void & response.known, "The cells' weights are all zero", remedy)
    weights = weights + is_void[region]
    if family.name not in _COUNTS:
        weights = weights / np.bincount(region, weights)[region]
    offset = design.response.shift
    if family.link == "log":
        check_log_offset(design.response)
        # Empty cells add nothing, but a region keeps them if it has no others.
        is_empty = (offset == NO_EXPOSURE) | (weights == 0)
        is_void = np.bincount(region, ~is_empty) == 0
        weights = weights * (~is_empty | is_void[region])
    matrix = sparse.csr_array((weights, (region, np.arange(len(region)))))
    matrix.eliminate_zeros()
    mixing = Mixing(matrix, family.link)
    if design.response.offset is not None:
        per_row["offset"] = np.where(is_void & (family.link == "log"), NO_EXPOSURE, mixing(offset))
    response = unobserved_without_exposure(replace(response, **per_row), family)  # type: ignore[arg-type]
    return replace(design, regions=Regions(response, mixing, mixing.averaging(offset)))
