"""`impacts`, `add_impacts` and `spillover`."""

import re
from collections.abc import Iterator, Mapping
from numbers import Integral

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_slm.analysis.by_hand.regression import Draws, has_identity_link, regression_by_hand
from pymc_slm.analysis.by_hand.written import Written
from pymc_slm.analysis.comparing.meanings import impact_scales
from pymc_slm.analysis.impacts.areas import by_area, from_source
from pymc_slm.analysis.impacts.averages import attach, lacks_effects, stand_in, with_record
from pymc_slm.analysis.impacts.channels import plain_channels
from pymc_slm.analysis.impacts.flows import flow_effects
from pymc_slm.analysis.impacts.orders import by_order
from pymc_slm.analysis.impacts.request import Asked, ImpactRequest, Names, listed, positions, some
from pymc_slm.analysis.impacts.scales import check_scale, scale_of
from pymc_slm.analysis.impacts.written import WrittenImpacts
from pymc_slm.analysis.joint import Joint, check_fit_of, check_single_model, migration
from pymc_slm.analysis.joint.carried import carries_model, model_in, with_any_model
from pymc_slm.analysis.summaries.grouping import groups_of
from pymc_slm.analysis.summaries.statistics import completed
from pymc_slm.common import PerRow, WeightsLike
from pymc_slm.linalg import single_threaded_blas
from pymc_slm.model.changes.causes import each_regressor, merged
from pymc_slm.model.design import find_design
from pymc_slm.model.design.design import FormulaModel
from pymc_slm.model.reading.absent import lenders
from pymc_slm.model.terms.flows import FlowRows
from pymc_slm.results import interval_probs, summary, variable_names
from pymc_slm.weights import as_weights, match_ids

_OF_FLOWS = (
    'The effects of a flow model take only terms=, and scale="response" or "link". For others, '
    'compare predictions: predict(result, places=changed, what="change").'
)
_LABELS = re.compile(r"(?<=.)\[(?!T\.)[^\[\]=]+=.*\]$")


@with_any_model
def impacts(
    result: xr.DataTree,
    model: pm.Model | None = None,
    *,
    beta: Draws = None,
    gamma: Draws = None,
    W: WeightsLike = None,
    rho: Draws = None,
    wrt: Names = None,
    terms: Names = None,
    merge: bool | None = None,
    at: Mapping[str, object] | None = None,
    contrasts: bool | None = None,
    scale: str = "response",
    part: str | None = None,
    by: PerRow = None,
    max_order: int = 5,
    ci_prob: float = 0.95,
    draws: int | None = None,
) -> pd.DataFrame:
    """Direct, indirect and total impacts, from the joint posterior.

    S[i, j] is the derivative of E[y_i | X, θ] in the covariate of area j. On the link scale,
    S = (I − ρW)⁻¹(β I + γ W). The direct impact is the mean of its diagonal, the total impact
    the mean of its row sums, and the indirect impact their difference. A dynamic panel adds those
    of a lasting change in the long run, `long_direct` and so on. An ordinal response has those on
    the probability of each category, as in `direct[income[y=good]]`.

    Parameters
    ----------
    result : DataTree
        From `fit` or `pm.sample`. With no other argument, its stored impacts are returned.
    model : pm.Model, optional
        By default the one that the result carries.
    beta, gamma : name, list of scalars' names, or array (chain, draw, term)
        For a model written by hand, the coefficients of X and of WX. The default is "beta".
    W, rho : weights; name, number or array (chain, draw)
        For a model written by hand. By default, those of its one `SpatialLag` or `SAC`.
    wrt : str or list of str, optional
        Columns of the table, whose impacts through all their terms follow by the chain rule.
        A factor has a row for each level but its reference.
        For a model written by hand, the names of its `pm.Data`, or labels of their columns.
    terms : str or list of str, optional
        Only these rows.
    merge : bool, optional
        By default, a column in several terms has one row, which is its average effect through
        them all. False gives a row to each regressor, with the others held still.
    at : {column: value or list of values}, optional
        The impacts if every row had these values, for each combination: `direct[size[age=10]]`.
        The rows are those of columns, as with `wrt`.
    contrasts : bool, optional
        By default a factor's level or a 0/1 column has the change from its reference: the direct
        impact switches one row, and the total impact all. False gives the derivative in the dummy.
    scale : "response", "link", "original" or "elasticity"
        On the response scale, which is the formula's left side, the latent noise is integrated out
        of E[y]. "original" undoes a log there, by E[y] = exp(m + s² / 2). "elasticity" has
        S[i, j] = d log E[y_i] / d log x_j, in columns x, and for a contrast the change in log E[y].
    part : "zero", "count" or "amount", optional
        Of a two-part family: the impacts on the probability of a zero of its own, or on the mean
        of the other values. By default they are on the overall mean.
    by : "area", "order", a column or a label for each row, optional
        Each area's `direct` impact and the spillovers that it has `received` and `emitted`, or
        the share of each power of W up to `max_order`. A column gives the means of the first three
        in each of its groups, such as spatial regimes. The table then has two index levels.
    ci_prob : float
    draws : int, optional
        How many draws `by="area"` uses. By default all, as far as 400 MB hold them.

    Returns
    -------
    DataFrame with the columns of `summary`, and rows such as `direct[crime]`.

    Examples
    --------
    >>> slm.impacts(result, wrt="CRIM")
    >>> slm.impacts(result, wrt="RM", at={"CRIM": [0, 10]}, scale="elasticity")
    >>> slm.impacts(result, by="area").loc["received[CRIM]"]
    """
    probs = interval_probs(ci_prob)
    given = {"beta": beta, "gamma": gamma, "W": W, "rho": rho}
    plain = all(value is None for value in (by, wrt, merge, at, contrasts, part, *given.values()))
    if not (plain and _holds(result, None, scale)):  # which needs no model to be rebuilt
        model = _own_model(result, model, given)
    design, groups = find_design(model), None
    if design is not None and isinstance(design.rows, FlowRows):
        if not plain or draws is not None or max_order != 5:
            raise ValueError(_OF_FLOWS)
        return _stored(add_impacts(result, model, scale=scale), ci_prob, terms)
    if not (by is None or (isinstance(by, str) and by in ("area", "order"))):
        if design is None:
            raise ValueError('For a model written by hand, by must be "area", "order" or None.')
        group, labels = groups_of(design.table, by)
        groups, by = (group[lenders(design.rows)], labels), "area"
    if not isinstance(max_order, Integral) or not 1 <= max_order <= 100:
        raise ValueError(f"max_order must be a whole number from 1 to 100, not {max_order!r}.")
    if max_order != 5 and by != "order":
        raise ValueError('max_order is for by="order". Pass that, or leave it out.')
    asked = _asked(result, model, wrt, terms, merge, scale, at, contrasts)._replace(part=part)
    if part is not None and design is None:
        raise ValueError("part= needs a model from build_model. Compare predictions instead.")
    if plain and _holds(result, model, scale):
        return _stored(result, ci_prob, terms)
    with single_threaded_blas():
        if by is None and (found := _as_written(result, model, given, wrt, scale)) is not None:
            return _stored(found, ci_prob, terms)
        if by is None:
            return _stored(_averaged(result, model, given, asked), ci_prob, None)
        tables = [
            by_area(own, probs, draws, prefix, groups)
            if by != "order"
            else by_order(own, probs, max_order, prefix)
            for _, request in _prepare(result, model, given, asked, True, draws)
            for prefix, horizon in request.horizons.items()
            for own in horizon.categories.values()
        ]
        return tables[0] if len(tables) == 1 else pd.concat(tables)


@with_any_model
def add_impacts(
    result: xr.DataTree,
    model: pm.Model | None = None,
    *,
    beta: Draws = None,
    gamma: Draws = None,
    W: WeightsLike = None,
    rho: Draws = None,
    wrt: Names = None,
    terms: Names = None,
    merge: bool | None = None,
    at: Mapping[str, object] | None = None,
    contrasts: bool | None = None,
    scale: str = "response",
) -> xr.DataTree:
    """A copy of `result` that holds these impacts, for `summary`, `agreement` and the plots.

    The arguments are those of `impacts`. Draws impacts that the result had are replaced.

    Examples
    --------
    >>> slm.summary(slm.add_impacts(pm.sample(model=model), model))
    """
    given = {"beta": beta, "gamma": gamma, "W": W, "rho": rho}
    plain = all(value is None for value in (wrt, terms, merge, at, contrasts, *given.values()))
    if not (plain and _holds(result, None, scale)):
        model = _own_model(result, model, given)
    asked = _asked(result, model, wrt, terms, merge, scale, at, contrasts)
    if plain and _holds(result, model, scale):
        return result.copy()
    if plain and (design := find_design(model)) is not None and isinstance(design.rows, FlowRows):
        if scale not in ("response", "link"):
            raise ValueError(_OF_FLOWS)
        if "impacts" not in (own := flow_effects(Joint.of(result, model), model, scale)).children:
            raise ValueError("The formula has no covariate of the places, and so no effects.")
        return own
    with single_threaded_blas():
        if terms is not None or (out := _as_written(result, model, given, wrt, scale)) is None:
            out = _averaged(result, model, given, asked)
    if (design := find_design(model)) is not None and not asked.is_by_column:
        design = scale_of(design, scale).seen(design)
        with_record(out, design, merged(design) if asked.merge else each_regressor(design))
    else:
        out.children["impacts"].attrs.update(merged="[]", rowless="[]")
    attrs = {"scale": scale, "chosen": int(not plain), "wrt": int(asked.is_by_column)}
    out.children["impacts"].attrs.update(attrs, at=int(at is not None))
    return out


@with_any_model
def spillover(
    result: xr.DataTree,
    model: pm.Model | None = None,
    *,
    source: PerRow,
    term: str | None = None,
    wrt: str | None = None,
    merge: bool | None = None,
    beta: Draws = None,
    gamma: Draws = None,
    W: WeightsLike = None,
    rho: Draws = None,
    at: Mapping[str, object] | None = None,
    contrasts: bool | None = None,
    scale: str = "response",
    ci_prob: float = 0.95,
    draws: int | None = None,
) -> pd.DataFrame:
    """The effect on every area of a unit rise of a covariate in one: a column of `impacts`' S.

    Parameters
    ----------
    source : an area's id, or a list of them
        Where the covariate rises. With `area=`, it rises in all the rows of those areas.
    term, wrt : str
        The term, or else the table's column. The other arguments are those of `impacts`.

    Returns
    -------
    DataFrame by id with the columns of `summary`. The source's own row is its direct effect.
    Combinations of `at` and categories of the response add levels to the index.

    Examples
    --------
    >>> effect = slm.spillover(result, source=120, term="CRIM")
    >>> slm.plot_map(effect["mean"].drop(120), slm.datasets.boston_tracts())
    """
    probs = interval_probs(ci_prob)
    if (term is None) == (wrt is None) or not isinstance(term or wrt, str):
        raise ValueError("Name one covariate, as term= or as wrt=.")
    given = {"beta": beta, "gamma": gamma, "W": W, "rho": rho}
    model = _own_model(result, model, given)
    asked, tables = _asked(result, model, wrt, term, merge, scale, at, contrasts), {}
    with single_threaded_blas():
        for label, request in _prepare(result, model, given, asked, True, draws):
            if len(levels := request.channels.terms) > 1:
                raise ValueError(f"{wrt!r} is a factor. Name one level, as in term={levels[0]!r}.")
            ids, area = request.regression.rows.map
            rows = np.isin(area, match_ids(source if np.ndim(source) else [source], ids))
            if not rows.any():
                raise ValueError(
                    f"The source {source!r} has no row, and so no covariate to change."
                )
            own = {
                k: from_source(each, rows, probs, draws) for k, each in request.categories.items()
            }
            tables[label[1:-1]] = own[None] if None in own else pd.concat(own, names=["category"])
    return tables[""] if at is None else pd.concat(tables, names=["at"])


def _own_model(
    result: xr.DataTree, model: pm.Model | None, given: dict[str, Draws]
) -> pm.Model | None:
    is_described = model is not None or any(value is not None for value in given.values())
    return model_in(result) if carries_model(result) and not is_described else model


def _asked(
    result: xr.DataTree,
    model: pm.Model | None,
    wrt: Names,
    terms: Names,
    merge: bool | None,
    scale: str,
    at: Mapping[str, object] | None,
    contrasts: bool | None,
) -> Asked:
    """With the defaults that suit the result."""
    check_scale(scale)
    asked, design = Asked(wrt, terms, True, scale, at), find_design(model)
    for name, value in {"merge": merge, "contrasts": contrasts}.items():
        if value not in (None, True, False):
            raise TypeError(f"{name} must be True or False, not {value!r}.")
    if merge is not None and (design is None or asked.is_by_column):
        raise ValueError(
            "merge= needs the model from build_model, and does not go with wrt=, at= or "
            "elasticities, which are of whole columns."
        )
    if design is None:
        is_formulas = {"at=": at is not None, "contrasts=True": contrasts}
        is_formulas[f'scale="{scale}"'] = scale not in ("response", "link") and model is not None
        for name in (name for name, applies in is_formulas.items() if applies):
            raise ValueError(f"{name} needs a model from build_model. Compare predictions instead.")
        return asked
    if merge is None:
        merge = asked.is_by_column or migration.merges_impacts(result, design)
    if contrasts is None:
        contrasts = at is not None or scale != "response" or migration.has_contrasts(result, design)
    return asked._replace(merge=merge, contrasts=contrasts)


def _as_written(
    result: xr.DataTree, model: pm.Model | None, given: dict[str, Draws], wrt: Names, scale: str
) -> xr.DataTree | None:
    """The result with a hand-written model's impacts, if they need the model's own expressions."""
    if model is None or isinstance(model, FormulaModel):
        return None
    if wrt is not None:
        if any(given[name] is not None for name in ("beta", "gamma", "rho")):
            raise ValueError("With wrt=, the model gives the coefficients and rho. Leave them out.")
        W = None if given["W"] is None else as_weights(given["W"])
        return WrittenImpacts(Written(result, model), scale).of_data(listed(wrt), W)
    if scale != "response" or has_identity_link(result, model):
        return None
    found = WrittenImpacts(Written(result, model), scale)
    regression = regression_by_hand(result, model, **given, needs_areas=False)
    names = ["beta" if given["beta"] is None else given["beta"], given["gamma"]]
    flat = [n for name in names for n in (name if isinstance(name, list | tuple) else [name])]
    return found.of_coefficients(regression, [n for n in flat if isinstance(n, str)])


def _holds(result: xr.DataTree, model: pm.Model | None, scale: str) -> bool:
    """Whether the stored impacts answer a request that names no term or variable."""
    check_scale(scale)
    if "impacts" not in result.children:
        return False
    attrs = result.children["impacts"].attrs
    if (design := find_design(model)) is not None:
        if attrs.get("chosen"):
            return False
        if "models" not in result.children:
            check_fit_of(result, design)
    if scale not in (held := impact_scales(result)) and "models" in result.children:
        raise ValueError(
            f'This average holds impacts on the {held[0]} scale only: pass scale="{held[0]}". For '
            f'the other, average the results of add_impacts(result, model, scale="{scale}").'
        )
    return scale in held


def _stored(result: xr.DataTree, ci_prob: float, terms: Names) -> pd.DataFrame:
    known = result.children["impacts"].variables["term"].values.tolist()
    names = variable_names(result, "impacts")
    if terms is None and not set(names) & set(result.children["posterior"].variables):
        return summary(result, ci_prob, names)
    # A model may have a variable of its own that is called "total".
    groups = {name: node for name, node in result.children.items() if name.startswith("impact")}
    alone = xr.DataTree(result.to_dataset(), children={"posterior": xr.DataTree(), **groups})
    chosen = known
    if terms is not None:  # a term stands for all its settings and categories
        plain = [_LABELS.sub("", name) for name in known]
        distinct = list(dict.fromkeys([*plain, *known]))
        wanted = [distinct[i] for i in positions(terms, distinct)]
        chosen = [k for term in wanted for k, p in zip(known, plain, strict=True) if term in (k, p)]
    return summary(alone, ci_prob, [f"{name}[{term}]" for name in names for term in chosen])


def _averaged(
    result: xr.DataTree, model: pm.Model | None, given: dict[str, Draws], asked: Asked
) -> xr.DataTree:
    requests, design = (own for _, own in _prepare(result, model, given, asked)), find_design(model)
    return attach(next(requests), None, None if design is None else Joint(result, design), requests)


def _prepare(
    result: xr.DataTree,
    model: pm.Model | None,
    given: dict[str, Draws],
    asked: Asked,
    needs_areas: bool = False,
    draws: int | None = None,
) -> Iterator[tuple[str, ImpactRequest]]:
    wrt, terms, scale = asked.wrt, asked.terms, asked.scale
    if wrt is not None and terms is not None:
        raise ValueError("Pass wrt= for columns of the table or terms= for terms, not both.")
    check_single_model(result)
    if (design := find_design(model)) is not None:
        if isinstance(design.rows, FlowRows):
            raise ValueError(_OF_FLOWS)
        if extra := [name for name, value in given.items() if value is not None]:
            raise ValueError(f"A model from build_model knows its own {extra[0]}. Leave it out.")
        check_fit_of(result, design)
        if lacks_effects(joint := Joint(result, design), scale_of(design, scale)):
            rng = np.random.default_rng(0)
            joint = completed(joint, model, draws, rng) if needs_areas else stand_in(joint, model)
        return asked.requests(joint)
    if (
        asked.is_by_column
        or scale == "original"
        or (model is None and all(value is None for value in given.values()))
    ):
        raise ValueError(
            "These impacts need the model, and this result does not carry it. Pass it after "
            "the result. For one written by hand, beta= and W= serve too, though not with wrt=."
        )
    regression = regression_by_hand(result, model, **given, needs_areas=needs_areas)
    if scale == "response" and not has_identity_link(result, model):
        raise ValueError(
            "The response is not evidently the Gaussian field itself. With its model, a "
            'hand-written one has mean impacts on its scale. For these, pass scale="link": on '
            "the linear predictor, which for a Gaussian response is the same."
        )
    channels = plain_channels(regression)
    if terms is not None:
        chosen = positions(terms, channels.terms)
        names = [channels.terms[i] for i in chosen]
        channels = channels._replace(terms=names, loading=channels.loading[:, chosen])
    return iter([("", ImpactRequest(regression, some(channels)))])
