"""`cluster=`: which rows may have dependent errors, and which models can allow for that."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_slm.model.design.cluster_argument import Conley, FreePanel, columns_of
from pymc_slm.model.design.design import Design
from pymc_slm.model.families.response import rows_of
from pymc_slm.model.terms import Dynamic, FixedEffects, PanelRows, Spillovers
from pymc_slm.model.terms.basis import sort_priors
from pymc_slm.model.terms.fixed import Fixed
from pymc_slm.model.terms.flows import FlowLag
from pymc_slm.weights import geometry

# Those whose score is (y - mean) / variance, whatever their dispersion.
_FAMILIES = ("gaussian", "poisson", "negative_binomial", "logit", "probit", "gamma", "tweedie")
# With fewer modelled periods, the corrected score varies more than its slope says.
ENOUGH_PERIODS = 8
_TIME = re.compile(r"`?(t|yr|(.*_)?(year|quarter|month|week|day|date|time|period|wave))`?", re.I)


class Grouping(NamedTuple):
    """Each row's cluster. Two-way clustering adds two groupings, and subtracts their overlap."""

    codes: np.ndarray
    sign: float = 1.0
    near: sparse.csr_array | None = None  # the pairs of clusters that are dependent too


def is_automatic(design: Design) -> bool:
    return design.given.cluster == "auto" or isinstance(design.given.cluster, FreePanel)


def panel_of(design: Design) -> tuple[np.ndarray, np.ndarray] | None:
    """Each row's area and period, as positions."""
    if isinstance(rows := design.rows, PanelRows):
        return rows.unit, rows.period
    if isinstance(keys := design.given.cluster, FreePanel):
        area, time = (_codes(design, name) for name in keys)
        return area, time
    return _panel_of_effects(design)


def _panel_of_effects(design: Design) -> tuple[np.ndarray, np.ndarray] | None:
    """Without id= and time=, effects such as fe(year) show a panel. Counts are always looked at."""
    if (area := _area_effect(design)) is None:
        return None
    times = [f for f in design.fixed_effects.factors if _is_time(f)]  # type: ignore[union-attr]
    return area.matrix.indices, times[0].matrix.indices if times else np.arange(len(design.rows))


def _is_time(factor: Fixed) -> bool:
    return factor.levels.dtype.kind == "M" or bool(_TIME.fullmatch(factor.call.arguments[0]))


def _area_effect(design: Design) -> Fixed | None:
    """The factor with most levels, other than time."""
    factors = () if design.fixed_effects is None else design.fixed_effects.factors
    others = [factor for factor in factors if not _is_time(factor) and factor.centres is None]
    if not others or (design.family.is_linear and not any(map(_is_time, factors))):
        return None
    return max(others, key=lambda factor: len(factor.levels))


def is_short(design: Design) -> bool:
    """Whether it is a dynamic panel of few periods, with effects of the areas."""
    rows, absorption = design.rows, design.absorption
    if design.dynamic is None or absorption is None or not isinstance(rows, PanelRows):
        return False
    return len(rows.periods) < ENOUGH_PERIODS and absorption.spans(rows.by_area)


def obstacle(design: Design) -> str | None:
    """What keeps a model from having a sandwich. A new term is refused until it is listed here."""
    family, noise = design.family, design.noise
    if family.name not in _FAMILIES:
        return f"family={family.name!r}"
    if noise.names and not (design.sees_field and family.is_linear):
        remedy = "; kind='none' or latent_noise=False has none"
        return f"the latent field of kind={design.kind!r}{remedy}"
    found = {
        "endogenous=": design.given.endogenous is not None,
        "covariates that are imputed or have errors": design.true_covariates is not None,
        "known_sd=": design.response.known_sd is not None,
        "dependence between flows": isinstance(noise, FlowLag),
        "weights that are estimated": bool(design.estimated),
        "variance=": design.given.variance is not None,
        "censoring=": design.response.censoring is not None,
        "a fixed sigma": "sigma" in design.fixed and bool(noise.matrices or design.dynamic),
        "priors of coefficients that are neither Normal nor flat": bool(
            sort_priors(design.linear.priors).others
        ),
    }
    known = FixedEffects | Dynamic | Spillovers
    found |= {f"the term {t.text}": not isinstance(t, known) for t in design.effects}
    return next((text for text, applies in found.items() if applies), None)


class Refusal(ValueError):
    def __str__(self) -> str:
        return f"cluster= cannot go with {self.args[0]}. Leave it out."

    def of(self, design: Design) -> ValueError:
        """For what only a fit can show. The model's own intervals are then known to be wrong."""
        if not is_automatic(design) or design.family.is_quasi:
            return self
        return ValueError(
            f"The residuals call for clustering by area, which cannot go with {self.args[0]}. "
            "Change that, or pass cluster=False for the model's own narrower intervals."
        )


def check_cluster(design: Design) -> None:
    if design.given.cluster is False or is_automatic(design):
        return
    if reason := obstacle(design):
        raise Refusal(reason)
    for grouping in groupings(design):
        if count_of(grouping, design.response.known) < 2:
            raise ValueError(
                "cluster= leaves fewer than two independent groups of responses. Name a finer "
                "grouping, or a smaller radius."
            )
        rows = design.rows
        if is_short(design) and np.ptp(grouping.codes[rows.grid], axis=0).any():  # type: ignore[attr-defined]
            raise Refusal("a short dynamic panel, unless each area stays in one cluster")


def count_of(grouping: Grouping, known: np.ndarray) -> float:
    """How many independent clusters have a response."""
    used = 1.0 * (np.bincount(grouping.codes, known) > 0)
    return used.sum() if grouping.near is None else used.sum() ** 2 / (used @ grouping.near @ used)


def groupings(design: Design) -> list[Grouping]:
    """Clusters are numbered by their labels, so that the order of the rows changes nothing."""
    cluster, table = design.given.cluster, design.arguments.data
    if is_automatic(design) and (panel := panel_of(design)) is not None:
        return [Grouping(np.unique(panel[0], return_inverse=True)[1])]
    if isinstance(cluster, Conley):
        points = table[list(cluster.coordinates)].astype(float)
        places, codes = np.unique(points.to_numpy(), axis=0, return_inverse=True)
        frame = pd.DataFrame(places, columns=points.columns)
        cloud = geometry.Cloud(frame, bool(cluster.great_circle))
        pairs = cloud.pairs_within(cluster.radius)[0]
        near = cloud.both_ways(pairs, np.ones(len(pairs)))
        return [Grouping(codes.ravel(), near=near + sparse.eye_array(len(places), format="csr"))]
    if cluster == "row" or is_automatic(design):
        return [Grouping(design.rows.ids.astype(str).argsort(kind="stable").argsort())]
    each = [_codes(design, name) for name in columns_of(cluster)]
    if len(each) == 1:
        return [Grouping(each[0])]
    both = np.unique(each[0] * (each[1].max() + 1) + each[1], return_inverse=True)[1]
    coarse = [codes for codes in each if codes.max() < both.max()]
    if len(coarse) < 2:  # one lies within the other
        return [Grouping((coarse or each)[0])]
    return [*map(Grouping, each), Grouping(both, -1.0)]


def _codes(design: Design, name: str) -> np.ndarray:
    table = design.arguments.data
    codes = pd.factorize(table[name], sort=True)[0].astype(np.int64)
    if (codes < 0).any():
        lacking = rows_of(table.index, codes < 0)
        raise ValueError(f"cluster= needs {name!r}, which is missing in {lacking}. Fill it in.")
    return codes


def label_of(design: Design) -> str:
    """For tables."""
    cluster = design.given.cluster
    if isinstance(cluster, Conley):
        return f"Conley, {cluster.radius:g}{' km' * bool(cluster.great_circle)}"
    if cluster == "auto" and not isinstance(design.rows, PanelRows):
        return "row" if (own := _area_effect(design)) is None else own.call.arguments[0].strip("`")
    if is_automatic(design):
        area = cluster.area if isinstance(cluster, FreePanel) else design.given.id
        return area.lstrip("_") if isinstance(area, str) else "area"
    return " and ".join(name.lstrip("_") for name in columns_of(cluster)) or "row"
