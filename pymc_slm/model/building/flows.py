"""`flow_model`: flows between places, as a formula model whose areas are the pairs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_slm.common import Table, WeightsLike, warn
from pymc_slm.model.building.build import build_model
from pymc_slm.model.columns.cleaning import as_table
from pymc_slm.model.design import Design, design_of
from pymc_slm.model.design.places import (
    ENDS,
    Covariate,
    Places,
    cells_of,
    columns_used,
    for_each_end,
    in_order,
    place_columns,
    spelled,
    with_columns_for_calls,
)
from pymc_slm.model.families import FAMILIES
from pymc_slm.model.formula.expressions import Context, NoSuchColumn, callers_names
from pymc_slm.model.terms.flows import FlowLag, FlowRows
from pymc_slm.numerics.panel.absorption import Absorption, independent
from pymc_slm.weights import Weights, as_weights
from pymc_slm.weights.estimated import Estimated, refuse_estimated
from pymc_slm.weights.links import is_standardised
from pymc_slm.weights.pairs import DEPENDENCES, Pairs

# Each kind, and what it is once the lags of the places' covariates are columns.
_KINDS = {"slm": "slm", "sdm": "slm", "sem": "sem", "sdem": "sem", "slx": "iid", "iid": "iid"}
_OPTIONS = ("offset", "zero", "latent_noise", "case_weights", "trials", "cluster", "priors")
# A fit takes a few hundred log-determinants, so a table is refused if one takes longer than this.
_MOST_SECONDS = 20.0


def flow_model(
    formula: str,
    flows: Table,
    places: Table,
    W: WeightsLike,
    kind: str = "slm",
    family: str = "gaussian",
    *,
    dependence: str | Sequence[str] = DEPENDENCES,
    durbin: str | Sequence[str] | None = None,
    origin: str = "origin",
    destination: str = "destination",
    id: str = "id",
    context: Context | None = None,
    **options: Any,
) -> pm.Model:
    """Write the PyMC model of flows between places (LeSage and Pace, 2008).

    With a row of Y for each origin and a column for each destination, the lag model is
    Y = rho_origin W Y + rho_destination Y W′ + rho_both W Y W′ + X beta + noise.

    Parameters
    ----------
    formula
        As in `build_model`, on the columns of `flows`. `origin(x)` and `destination(x)` are a
        covariate of `places` at either end, `origin(lag(x))` is its neighbours' mean, and
        `intra(x)` acts on a place's flow to itself. `fe(origin)` gives each origin an effect.
    flows
        A row for each pair that exists. One whose response is NaN is predicted.
    places, W
        A row for each place, and their row-standardised weights. Where the origins and the
        destinations differ, either may be {"origin": ..., "destination": ...}.
    kind
        "slm" lags the flows, and "sem" their errors, by `lam_origin` and so on. "sdm" and "sdem"
        also lag the places' covariates. "slx" lags only those, and "iid" nothing.
    family
        As in `build_model`, but for ordinal ones.
    dependence
        Any of "origin", "destination" and "both".
    durbin
        The places' covariates to lag, such as ["log(income)"]. By default all.
    origin, destination, id
        The columns of `flows` that hold its two ends, and that of `places` with the same ids.
    context, **options
        `offset`, `zero`, `latent_noise`, `case_weights`, `trials`, `cluster` and `priors` are as in
        `build_model`.

    Examples
    --------
    >>> places, W = slm.datasets.boston()
    >>> places, W = places[:30], W.subset(places["id"][:30])
    >>> flows = places[["id"]].merge(places[["id"]], how="cross")
    >>> flows = flows.set_axis(["origin", "destination"], axis=1)
    >>> flows["trips"] = np.random.default_rng(0).normal(size=900)
    >>> model = slm.flow_model("trips ~ origin(RM) + destination(RM)", flows, places, W)
    >>> effects = slm.impacts(slm.fit(model))
    """
    dependences = _checked(kind, family, dependence, durbin, options)
    context, table = callers_names() if context is None else context, as_table(flows)
    first, second = map(_standardised, for_each_end(W))
    maps, keys = (first, second), (origin, destination, id)
    formula, covariates = with_columns_for_calls(formula)
    if kind != _KINDS[kind]:
        lags = _durbin_lags(covariates, durbin)
        formula, covariates = _plus(formula, [own.column for own in lags]), covariates + lags
    for name in (name for name in ("zero", "offset") if isinstance(options.get(name), str)):
        options[name], more = with_columns_for_calls(options[name])
        covariates += more
    own, tables = (
        tuple(dict.fromkeys(covariates)),
        map(in_order, for_each_end(places), [id] * 2, maps),
    )
    (a, names), (b, more_names) = map(columns_used, [own] * 2, ENDS, tables, [context] * 2)
    described = Places(keys, (a, b), own, names | more_names)
    pairs = Pairs(first, second, cells_of(table, keys, maps), dependences, described)
    if dependences and (seconds := pairs.filter.seconds) > _MOST_SECONDS:
        raise ValueError(
            f"This table is too large for the pairs that it lacks: each log-determinant would take "
            f"about {seconds:,.0f} s. Complete it, merge places, or pass dependence='origin'."
        )
    absent = _absent_neighbours(pairs, formula) if _KINDS[kind] == "slm" else {}
    table = table.assign(**place_columns(pairs), **absent)
    options |= {"id": False, "lag_intercept": False, "context": context}
    try:
        model = build_model(
            _plus(formula, [*absent]), table, pairs, _KINDS[kind], family, **options
        )
    except NoSuchColumn as error:
        if not any((name := error.name) in as_table(own) for own in for_each_end(places)):
            raise
        raise ValueError(
            f"{name!r} is a column of the places, and not of the flows. Say at which end it "
            f"acts: origin({name}) or destination({name})."
        ) from None
    _check(design_of(model), pairs)
    return model


def _checked(
    kind: str, family: str, dependence: str | Sequence[str], durbin: object, options: Mapping
) -> tuple[str, ...]:
    """The dependences that the kind has."""
    for name in sorted(set(options) - set(_OPTIONS)):
        raise TypeError(
            f"flow_model has no argument {name!r}. Its others are {', '.join(_OPTIONS)}."
        )
    if kind not in _KINDS:
        raise ValueError(f"Flows take the kinds {', '.join(_KINDS)}, and not {kind!r}.")
    if family in FAMILIES and FAMILIES[family].has_cutpoints:
        raise ValueError(
            f"Flows cannot take family={family!r}. Model the amounts, or one threshold."
        )
    if durbin is not None and kind == _KINDS[kind]:
        raise ValueError(f"durbin= does not fit kind={kind!r}. Choose 'sdm', 'sdem' or 'slx'.")
    chosen = {dependence} if isinstance(dependence, str) else set(dependence)
    if not chosen or chosen - set(DEPENDENCES):
        raise ValueError(
            f"dependence takes any of {', '.join(map(repr, DEPENDENCES))}, and not {dependence!r}. "
            "For none, pass kind='iid' or 'slx'."
        )
    if _KINDS[kind] == "iid" and dependence is not DEPENDENCES:
        raise ValueError(f"kind={kind!r} has no dependence between flows. Leave dependence= out.")
    return tuple(name for name in DEPENDENCES if name in chosen and _KINDS[kind] != "iid")


def _standardised(source: WeightsLike) -> Weights:
    if isinstance(source, Estimated):
        refuse_estimated("flow_model")
    if not is_standardised((W := as_weights(source)).sparse):
        raise ValueError('Flows need row-standardised weights. Pass slm.Weights(W, style="row").')
    return W if W.style == "row" else Weights(W, style="row")


def _plus(formula: str, columns: Sequence[str]) -> str:
    return " + ".join([formula, *(f"`{name}`" for name in columns)])


def _durbin_lags(
    covariates: list[Covariate], durbin: str | Sequence[str] | None
) -> list[Covariate]:
    plain = [own for own in dict.fromkeys(covariates) if own.end != "intra" and not own.is_lagged]
    if durbin is not None:
        wanted = {*map(spelled, [durbin] if isinstance(durbin, str) else durbin)}
        if unknown := wanted - {own.code for own in plain}:
            raise ValueError(
                f"durbin= lists {min(unknown)!r}, which is in no origin() or destination(). List "
                "what is inside those, as in ['log(income)']."
            )
        plain = [own for own in plain if own.code in wanted]
    if not plain:
        raise ValueError("This kind lags the places' covariates, and the formula has none.")
    return [own._replace(is_lagged=True) for own in plain]


def _absent_neighbours(W: Pairs, formula: str) -> dict[str, np.ndarray]:
    """The share of each lag that absent pairs would have made up, unless the effects span it.

    Their coefficients stand for those pairs' flows, and free the others from the origin of y.
    """
    shares = {f"absent[{name}]": 1 - lag @ np.ones(W.n) for name, lag in W.lags.items()}
    columns = np.column_stack([*shares.values()])
    if np.ptp(columns, axis=0).max() < 1e-9:
        return {}
    ends = zip(W.places.keys, FlowRows.of(W).ends, strict=False)  # type: ignore[attr-defined]
    effects = [own for key, own in ends if f"fe({key})" in "".join(formula.split())]
    left = Absorption(effects, None).within(columns) if effects else columns - columns.mean(axis=0)
    kept = independent(left.T @ left, (columns**2).sum(axis=0) + 1e-9)
    return dict([*shares.items()][k] for k in kept)


def _check(design: Design, W: Pairs) -> None:
    rows, y = design.rows, design.response.y
    assert isinstance(rows, FlowRows)
    if type(design.noise) is FlowLag:
        fixed = design.fixed_effects
        for key, own in zip(W.places.keys, rows.ends, strict=False):
            is_many = own.shape[1] <= len(design.linear.names)
            if is_many and not (fixed and fixed.absorption.spans(own)) and design.spans(own):
                raise ValueError(f"A dummy for each {key} biases the lags. Write fe({key}).")
    lacking = W.origins.n * W.destinations.n - W.n
    if (
        lacking > max(W.origins.n, W.destinations.n)
        and design.family.discrete
        and not (y == 0).any()
    ):
        warn(
            f"The table lacks {lacking:,} pairs and has no zeros. An absent pair is one that "
            "cannot have a flow. If those had none, add them with a count of zero."
        )
