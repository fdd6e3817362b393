"""What the names in `shared=` and `correlated=` mean, and whether the responses can be so tied."""

import re
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import pandas as pd

from pymc_slm.common import show
from pymc_slm.model.design.design import Design
from pymc_slm.model.design.user_priors import columns_named
from pymc_slm.model.formula.syntax import spelling
from pymc_slm.model.priors.parameters import Vector
from pymc_slm.model.terms import Random
from pymc_slm.model.terms.areal import FIELD
from pymc_slm.model.terms.base import word

INNOVATIONS = "innovations"

type Designs = Mapping[str, Design]


class Tie(NamedTuple):
    """The first of the `responses` has the variable, or the parameters, that the others take."""

    kind: Literal["loading", "correlation", "innovations", "coefficient", "parameter"]
    name: str  # of the term's variable, of the parameter, or of the row in a summary
    responses: tuple[str, ...]

    @property
    def correlation(self) -> str:
        return "corr" if self.kind == INNOVATIONS else f"corr_{self.name}"

    @property
    def loading(self) -> str:
        return f"loading_{self.name}"

    @property
    def sigma(self) -> str:
        return "sigma" if self.kind == INNOVATIONS else f"sigma_{self.name}"

    @property
    def is_of_term(self) -> bool:
        return self.kind in ("loading", "correlation")

    def term(self, design: Design) -> Random:
        return next(t for t in design.all_effects if isinstance(t, Random) and t.name == self.name)

    def common(self, design: Design) -> list[str]:
        """The parameters that are the same for all its responses."""
        if not self.is_of_term:
            return [self.name] * (self.kind == "parameter")
        own = self.term(design).parameters(design.family, design.observed.response)
        return [parameter.name for parameter in own if parameter.name != self.sigma]

    def taken(self, design: Design) -> list[str]:
        """The parameters and coefficients that have no prior of their own after the first."""
        own = {"loading": [self.sigma], "coefficient": [self.name]}
        return [*self.common(design), *own.get(self.kind, ())]


def read_ties(designs: Designs, shared: Sequence[str], correlated: Sequence[str]) -> list[Tie]:
    ties = [tie for text in shared for tie in _shared(designs, text)]
    ties += [_correlated(designs, text) for text in correlated]
    claimed = pd.Series([n for t in ties for n in {t.name, *t.taken(designs[t.responses[0]])}])
    for name in claimed[claimed.duplicated()]:
        raise ValueError(f"shared= and correlated= tie {name} twice. Name it once.")
    return ties


def _holders(found: Mapping[str, object], text: str, argument: str) -> tuple[str, ...]:
    if len(holders := tuple(name for name, own in found.items() if own)) < 2:
        raise ValueError(
            f"{argument}= names {text!r}, which only {holders[0]!r} has, so nothing identifies how "
            "another response takes it. Put it in a second formula, with the same columns' names."
        )
    return holders


def _of_term(designs: Designs, text: str, argument: str) -> Tie | None:
    """A term is named as it is typed, with or without its options, or as its variable is."""
    bare = word(re.sub(r",\s*\w+\s*=[^,()]*", "", text))
    terms = {r: [t for t in d.all_effects if isinstance(t, Random)] for r, d in designs.items()}
    every = [term for own in terms.values() for term in own]
    named = [t for t in every if t.name == bare] or [
        t for t in every if spelling(t.text) == spelling(text)
    ]
    if not named:
        return None
    has = {r: any(term.name == named[0].name for term in own) for r, own in terms.items()}
    kind: Literal["loading", "correlation"] = "loading" if argument == "shared" else "correlation"
    return Tie(kind, named[0].name, _holders(has, text, argument))


def _unknown(designs: Designs, text: str, argument: str, others: str) -> ValueError:
    if text in (FIELD, *(design.kind for design in designs.values())):
        return ValueError(
            f"{argument}= cannot take the field of a kind. For a CAR field, write a term such as "
            f'bym2(id) in each formula. For an autoregressive one, pass correlated="{INNOVATIONS}".'
        )
    if text.startswith("dlag"):
        return ValueError(f"{argument}= cannot take {text}, whose knots are each response's own.")
    known = [t.text for d in designs.values() for t in d.all_effects if isinstance(t, Random)]
    return ValueError(
        f"{argument}= names {text!r}, which no model has. It takes {others}, and the random terms: "
        f"{show(list(dict.fromkeys(known)), 12) or 'there are none'}."
    )


def _shared(designs: Designs, text: str) -> list[Tie]:
    if (tie := _of_term(designs, text, "shared")) is not None:
        return [tie]
    rows = {name: _coefficients(design, text) for name, design in designs.items()}
    scalars = {name: design.parameters.get(text) for name, design in designs.items()}
    if any(rows.values()) and any(scalars.values()):
        raise ValueError(f"{text!r} is a covariate and a parameter. Rename the column.")
    if any(scalars.values()) and not any(isinstance(own, Vector) for own in scalars.values()):
        return [Tie("parameter", text, _holders(scalars, text, "shared"))]
    if not any(rows.values()):
        raise _unknown(designs, text, "shared", "covariates, parameters such as 'rho'")
    holders = _holders(rows, text, "shared")
    if len({frozenset(rows[name]) for name in holders}) > 1:
        own = "; ".join(f"{name!r} has {show(rows[name], 8)}" for name in holders)
        raise ValueError(
            f"The coefficients of {text!r} differ among the models: {own}. Give a factor the same "
            "levels in each, or name single rows, as in shared='beta[x]'."
        )
    if len({designs[name].family.link for name in holders}) > 1:
        raise ValueError(f"The links differ, so the coefficients of {text!r} are on other scales.")
    for linear in (designs[name].linear for name in holders):
        if {linear.coefficients[j] for j in linear.apart} & set(rows[holders[0]]):
            raise ValueError(f"shared= cannot take {text!r}, whose true values are modelled.")
    return [Tie("coefficient", row, holders) for row in rows[holders[0]]]


def _coefficients(design: Design, text: str) -> list[str]:
    """A covariate stands for its lag too."""
    linear, found = design.linear, list[str]()
    vector, inner = (
        row.groups() if (row := re.fullmatch(r"(beta|gamma)\[(.+)]", text)) else ("", text)
    )
    for own, names, factors in (
        ("beta", linear.names, linear.factors),
        ("gamma", linear.lag_names, linear.lag_factors),
    ):
        if vector in ("", own):
            found += [f"{own}[{names[j]}]" for j in columns_named(inner, names, factors)[0]]
    return found


def _correlated(designs: Designs, text: str) -> Tie:
    if (tie := _of_term(designs, text, "correlated")) is not None:
        return tie
    if text != INNOVATIONS:
        raise _unknown(designs, text, "correlated", repr(INNOVATIONS))
    holders = tuple(name for name, design in designs.items() if design.noise.has_innovations)
    if len(holders) < 2:
        raise ValueError(
            "Correlated innovations need two models of an autoregressive kind or of kind='iid', "
            "built with W. For rows with no map, correlate a term such as iid(id)."
        )
    ids = designs[holders[0]].rows.W.ids
    for name in holders:
        design, own = designs[name], designs[name].rows.W.ids
        if design.noise.is_unequal or design.rows.n_absent:
            fault = "variance=" if design.noise.is_unequal else "absent rows"
            raise ValueError(
                f"Correlated innovations do not go with the {fault} of {name!r}. Use case_weights= "
                "for known variances, and give an absent row its covariates and a missing response."
            )
        if len(odd := ids.symmetric_difference(own, sort=False)):
            raise ValueError(
                f"Correlated innovations need the same areas in each model, and {show(odd)} are in "
                f"only one of {holders[0]!r} and {name!r}. Give those a row with no response."
            )
    return Tie("innovations", FIELD, holders)
