"""One number for each thing that a design's draws depend on. Saved results hold them."""

import numpy as np
from scipy import sparse

from pymc_slm.linalg.dummies import Matrix
from pymc_slm.model.design.design import Design
from pymc_slm.model.families.response import SIDES
from pymc_slm.weights.estimated import Estimated
from pymc_slm.weights.pairs import Pairs

# Far above what rounding moves a fingerprint by, and far below what a change in one row does.
TOLERANCE = 1e-7


def fingerprints(design: Design) -> dict[str, float]:
    """By what an error calls it. Whatever the design lacks, or has to no effect, is left out."""
    response = design.response
    arrays = {
        "offset": response.shift,
        "trials": response.totals - 1,
        "case_weights": 0 if response.case_weights is None else response.case_weights - 1,
        "known_sd": 0 if response.known_sd is None else response.known_sd,
        "covariates": design.linear.stored,
        **{f"{name}=": side.X for name in SIDES if (side := getattr(response, name)) is not None},
    }
    if response.censoring is not None:
        arrays["response or its limits"] = np.arctan(response.censoring).T
    if (spells := response.follow_up) is not None:
        arrays["entry, strata or intervals"] = spells.at_risk @ _probe(len(spells.intervals))
        arrays["subjects"] = spells.subject
    for name, W in (("weights W", design.rows.weights), ("weights M", design.rows.M)):
        W = W.settled(W.scheme.unusual) if isinstance(W, Estimated) else W
        arrays[name] = 0 if W is None else W.sparse @ _probe(W.n)
    if isinstance(pairs := design.rows.weights, Pairs):
        sides = pairs.origins, pairs.destinations
        arrays["weights W"] = np.concatenate([W.sparse @ _probe(W.n) for W in sides])
    if design.regions is not None:
        own, mixing, _ = design.regions
        arrays["regions"] = mixing.matrix @ _probe(len(design.rows))
        arrays["trials"] = own.totals - 1
        arrays["case_weights"] = 0 if own.case_weights is None else own.case_weights - 1
    arrays["correction of dummies"] = np.array([float(design.corrects_dummies)])
    found = {name: _of(values) for name, values in arrays.items() if np.sum(values != 0)}
    for term in design.all_effects:
        projector = term.projector
        rows = _of(projector @ _probe(projector.shape[1]))
        found[f"term {' + '.join(term.variables)}"] = rows + _of(term.settings)
    return found | {f"parameter {name}": 0.0 for name in design.parameters}


def _probe(n: int) -> np.ndarray:
    """Weights that never repeat."""
    return 2 + np.cos(np.arange(n))


def _of(values: Matrix) -> float:
    """It changes with the order, signs and size of each column, whatever the others' units."""
    if not values.size:
        return 0.0
    columns = values
    if not sparse.issparse(values):
        columns = values if np.isfinite(values).all() else np.nan_to_num(values)
        columns = columns.reshape(len(values), -1)
    size = abs(columns).mean(axis=0)
    size[size == 0] = 1
    each = (_probe(columns.shape[0]) - 2) @ columns / size + np.log(size)
    return float(_probe(len(each)) @ each)
