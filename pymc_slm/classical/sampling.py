"""A maximum likelihood fit as a result, whose draws are of the estimates' sampling distribution."""

from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import ndtr, stdtrit

from pymc_slm.analysis.impacts.averages import attach, with_record
from pymc_slm.analysis.impacts.channels import channels_of, reported
from pymc_slm.analysis.impacts.flows import flow_effects
from pymc_slm.analysis.impacts.request import ImpactRequest
from pymc_slm.analysis.joint import Joint
from pymc_slm.analysis.joint.carried import carry
from pymc_slm.analysis.sandwich.spread import GROUP, Spread
from pymc_slm.classical.effects import effects_given
from pymc_slm.classical.equation import equation_of, has_several
from pymc_slm.classical.several import effects_at
from pymc_slm.common import prefix_of, warn
from pymc_slm.fitting.describe import model_attributes
from pymc_slm.model.design import Design
from pymc_slm.model.joining import members_of
from pymc_slm.model.terms.flows import FlowLag, FlowRows
from pymc_slm.results import FLOW_EFFECTS, Marginal, build_result, with_impacts
from pymc_slm.results.estimates import are_sds
from pymc_slm.results.responses import with_own_impacts
from pymc_slm.weights.pairs import nearest_root

_DRAWS, _FEWEST_DRAWS, _MOST_NUMBERS = 4000, 200, 20_000_000
_KNOTS = ndtr(np.linspace(-5, 5, 81))
# Dropping more than this share of the draws shows that the normal curve does not fit.
_MOST_DROPPED = 0.02


class Sampling(NamedTuple):
    """Each estimate is normal, or Student's t, about the truth. An sd is so on the log scale."""

    table: pd.DataFrame  # with `estimate` and `se`
    covariance: pd.DataFrame
    df: float  # unless the table has each row's
    sandwich: Spread | None = None

    def quantiles(self, probs: np.ndarray) -> np.ndarray:
        estimate, se = (self.table[[name]].to_numpy() for name in ("estimate", "se"))
        is_sd = are_sds(self.table.index)[:, None]
        df = self.table[["df"]].to_numpy() if "df" in self.table else self.df
        gaps = se * stdtrit(df, probs)
        with np.errstate(all="ignore"):
            return np.where(is_sd, estimate * np.exp(gaps / estimate), estimate + gaps)

    def marginal(self, rows: list[str]) -> Marginal:
        own = self._replace(table=self.table.loc[rows])
        mean, sd = (own.table[name].to_numpy() for name in ("estimate", "se"))
        return Marginal(mean, sd, own.quantiles(_KNOTS), np.tile(_KNOTS, (len(rows), 1)))

    def draws(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        """In mirrored pairs, with exactly the estimates' covariance."""
        names, matrix = self.covariance.index, self.covariance.to_numpy()
        z = rng.standard_normal((max(count // 2, len(names)), len(names)))
        z = np.linalg.qr(z)[0] * np.sqrt(len(z))
        se, estimate = np.sqrt(np.diag(matrix)), self.table["estimate"][names].to_numpy()
        values, vectors = np.linalg.eigh(matrix / np.outer(se, se))
        gaps = _mirrored(z) @ (vectors * np.sqrt(values.clip(0))).T * se
        if self.sandwich is not None:  # with its tails, and so a little more
            places = names.get_indexer(self.sandwich.names)
            gaps[:, places] = self.sandwich.gaps(_mirrored(z[:, places]))
            gaps[:, names == "sigma"] = (_mirrored(z) * se)[:, names == "sigma"]
        is_sd = are_sds(names)
        gaps[:, is_sd] = estimate[is_sd] * np.expm1((gaps[:, is_sd] / estimate[is_sd]).clip(max=20))
        return pd.DataFrame(estimate + gaps, columns=names)


def _mirrored(z: np.ndarray) -> np.ndarray:
    return np.stack([z, -z], axis=1).reshape(2 * len(z), z.shape[1])


def result_of(
    model: pm.Model, sampling: Sampling, attrs: dict, aliases: dict[str, str]
) -> xr.DataTree:
    members, rng = members_of(model), np.random.default_rng(0)
    if not np.isfinite(sampling.covariance.to_numpy()).all():
        raise ValueError(
            "This likelihood has no clear maximum, so the fit has no standard errors. Its "
            "estimates are in its .table. Use slm.fit."
        )
    design = members[0].design  # only a lone one has effects or missing responses
    width = sum(term.projector.shape[1] for term in design.effects) + (~design.response.known).sum()
    count = int(np.clip(_MOST_NUMBERS // max(width, 1), _FEWEST_DRAWS, _DRAWS))
    drawn = sampling.draws(count, rng)
    drawn = drawn.assign(**{alias: drawn[name] for alias, name in aliases.items()})
    rows, fixed = dict[str, list[str]](), dict[str, float]()
    for member in members:
        linear, name_in = member.design.linear, member.name
        drawn = _with_settings(member.design, drawn, sampling.table)
        drawn = _admissible(member.design, drawn, name_in)
        for key, W in member.design.estimated.items():
            if key not in (labels := W.scheme.split(key, W.scheme.typical)):
                rows[key] = [*labels]
        fixed |= {name_in(name): value for name, value in member.design.fixed.items()}
        both, k = [*map(name_in, linear.coefficients)], len(linear.names)
        rows |= {name_in("beta"): both[:k], name_in("gamma"): both[k:]}
    values = drawn.assign(**fixed)
    rows["corr"] = [name for name in drawn if name.startswith("corr[")]
    rows = {name: own for name, own in rows.items() if own}
    posterior = {name: values[own].to_numpy() for name, own in rows.items()}
    marginals: dict[str, tuple[Marginal, tuple[int, ...]]]
    marginals = {name: (sampling.marginal(own), (len(own),)) for name, own in rows.items()}
    for name in drawn.columns.difference([*chain(*rows.values())], sort=False):
        posterior[name], marginals[name] = drawn[name].to_numpy(), (sampling.marginal([name]), ())
    if len(members) == 1:
        posterior |= _effects(design, values, rng) | _missing(design, values, rng)
    shapes = {name: own.shape[1:] for name, own in posterior.items()}
    groups = {}
    if (spread := sampling.sandwich) is not None:
        groups[GROUP] = spread.as_group()
        attrs = attrs | spread.attrs | {"row_df": sampling.table["df"].clip(upper=1e9).to_dict()}
    result = build_result(
        {name: own[None] for name, own in posterior.items()},
        dims=model.named_vars_to_dims,
        coords=model.coords,
        marginals=marginals,
        groups=groups,
        attrs=model_attributes(model, shapes) | attrs,
    )
    carry(result, model)
    for member in members:
        table = sampling.table[[prefix_of(row) == member.prefix for row in sampling.table.index]]
        own = sampling._replace(table=table.rename(lambda row: row.removeprefix(prefix_of(row))))
        result = with_own_impacts(
            result, member.response, partial(_with_impacts, member.design, own)
        )
    return result


def _with_settings(design: Design, drawn: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """With those of the weights that have no covariance: any at a limit, and the last share."""
    for key, W in design.estimated.items():
        names = [*W.scheme.split(key, W.scheme.typical)] * (key not in design.fixed)
        free = [name for name in names if name in drawn]
        gap = (drawn[free] - table["estimate"][free]).sum(axis=1)
        for name in (name for name in names if name not in free):
            estimate, se = table.loc[name, ["estimate", "se"]]
            drawn = drawn.assign(**{name: estimate - gap * (se > 0)})
    return drawn


def _admissible(design: Design, drawn: pd.DataFrame, name_in: Callable[[str], str]) -> pd.DataFrame:
    """Without the pairs that leave the range where the model exists, or a stable one is stable."""
    inside = np.ones(len(drawn), dtype=bool)
    for name, W in ((name_in(own), W) for own, W in design.noise.matrices.items()):
        reached = np.append(drawn.get(name, ()), 0)
        if name in drawn and not W.curve.contains(reached.min(), reached.max()):
            inside &= drawn[name].between(*(np.array(W.rho_bounds) * (1 - 1e-6))).to_numpy()
    for key, W in design.estimated.items():
        for name in W.scheme.split(key, W.scheme.typical) if key not in design.fixed else ():
            inside &= drawn[name].between(0, W.scheme.upper).to_numpy()
    if isinstance(design.noise, FlowLag):
        own = design.fixed | {name: drawn[name].to_numpy() for name in drawn}
        inside &= nearest_root(*design.noise.stage.strengths(own)) > 0
    if (dynamic := design.dynamic) is not None:
        values = design.fixed | {name: drawn[name].to_numpy() for name in drawn}
        if dynamic.largest_root(design.fixed | drawn.mean().to_dict()) < 1:
            inside &= dynamic.largest_root(values) < 1
    if (share := 1 - inside.mean()) > _MOST_DROPPED:
        warn(
            f"The estimates lie so near their bounds that {share:.0%} of their normal distribution "
            "is outside. Standard errors and intervals are then rough. Use slm.fit."
        )
    if not (inside := np.repeat(inside.reshape(-1, 2).all(axis=1), 2)).any():
        raise ValueError("The standard errors are wider than the parameters' ranges. Use slm.fit.")
    return drawn[inside]


def _effects(design: Design, values: pd.DataFrame, rng: np.random.Generator) -> dict:
    """The effects given the coefficients, at the estimates of lam and of the variances."""
    if has_several(design):
        return effects_at(design, values, rng)
    equation, centre = equation_of(design), values.median()
    fixed, random, lam = design.fixed_effects, equation.random, centre.get("lam", 0.0)
    ratio = 0.0 if random is None else centre[f"sigma_{random.name}"] / centre["sigma"]
    G, flat, gaussian = effects_given(equation, equation.absorption, lam, ratio)
    if gaussian is None:
        return {}
    lags = {} if design.lag is None else {"rho": equation.lag("rho", equation.y)}
    lags |= equation.past
    sides = np.column_stack([equation.y - equation.known, equation.Z, *lags.values()])
    solved = gaussian.solve(G.T @ equation.filtered(sides, lam)).T
    drawn = solved[0] - values[[*equation.names, *lags]].to_numpy() @ solved[1:]
    drawn += centre["sigma"] * _mirrored(gaussian.noise(rng, len(values) // 2).T)
    found = {} if random is None else {random.name: ratio * drawn[:, flat:]}
    if fixed is not None:
        whole = np.zeros((len(values), fixed.absorption.levels))
        whole[:, fixed.absorption.kept] = drawn[:, :flat]
        ends = np.cumsum([len(factor.levels) for factor in fixed.factors])
        found |= dict(zip(fixed.variables, np.split(whole, ends[:-1], axis=1), strict=True))
    return found


def _missing(design: Design, values: pd.DataFrame, rng: np.random.Generator) -> dict:
    """Only independent responses can be missing."""
    response, linear = design.response, design.linear
    if not (rows := np.flatnonzero(~response.known)).size:
        return {}
    own = response.take(rows)
    sigma = values[["sigma"]].to_numpy()[::2]  # one for a pair, whose noise then cancels
    noise = _mirrored(sigma * rng.standard_normal((len(sigma), len(rows))))
    noise /= np.sqrt(1 if own.case_weights is None else own.case_weights)
    mean = values[linear.coefficients].to_numpy() @ linear.projector[rows].T + own.shift
    return {"y_unobserved": mean + noise}


def _with_impacts(design: Design, sampling: Sampling, result: xr.DataTree) -> xr.DataTree:
    """Their marginals are the delta method's, as in the fit's table."""
    joint = Joint(result, design)
    if isinstance(design.rows, FlowRows):
        if "impacts" in (result := flow_effects(joint, None, "response")).children:
            terms = result["impacts"].dataset["term"].values
            draws = {name: result["impacts"].dataset[name].values for name in FLOW_EFFECTS}
            own = {
                name: sampling.marginal([f"{name}[{t}]" for t in terms]) for name in FLOW_EFFECTS
            }
            result = with_impacts(result, terms, draws, own)
        return result
    if not (causes := reported(design)):
        return result
    channels = channels_of(joint, causes)
    parts = [row.partition("[")[0] for row in sampling.table.index]
    marginals = {
        name: sampling.marginal([f"{name}[{term}]" for term in channels.terms])
        for name in dict.fromkeys(parts)
        if name.endswith(("direct", "total"))
    }
    request = ImpactRequest(joint.regression, channels)
    if "long_total" in marginals:  # the process is stable
        request = ImpactRequest.of(joint, channels)
    result = with_record(attach(request, marginals), design, causes)
    impacts, counts = result.children["impacts"], [f"{name}_moments" for name in marginals]
    impacts.dataset = impacts.to_dataset().drop_vars(counts, errors="ignore")
    return result
