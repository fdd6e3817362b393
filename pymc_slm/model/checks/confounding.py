"""Random terms that the data cannot tell from each other, from the noise or from a factor."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_slm.common import Values, warn
from pymc_slm.model.design.design import Design
from pymc_slm.model.design.hyperparameters import key_of
from pymc_slm.model.distributions.generic import Part
from pymc_slm.model.terms import MaternTerm, Product, Random, Term
from pymc_slm.model.terms.rows import first_levels


class _Source(NamedTuple):
    """One field with a free variance, and what says that another has the same covariance."""

    text: str
    key: Hashable


def check_confounding(design: Design, priors: Values) -> None:
    """A scale with a prior or a value of the user's own is taken to be meant."""
    terms = [term for term in design.effects if isinstance(term, Random)]
    free = [term for term in terms if key_of(f"sigma_{term.name}", priors) not in priors]
    values: dict = dict.fromkeys(design.parameters, 0.5)
    values |= {key: W.scheme.typical.squeeze() for key, W in design.estimated.items()}
    sources = [source for term in free for source in _sources(term, values)]
    if sources and not any(key_of(name, priors) in priors for name in design.noise.names):
        text = f"the field of kind={design.kind!r}"
        parts = design.noise.parts(values)
        sources += [_Source(text, _key([part], [design.rows.area])) for part in parts]
    for a, b in combinations(sources, 2):
        if a.key == b.key:
            raise ValueError(
                f"{a.text} is confounded with {b.text}: both hold the same field, so the data "
                "cannot tell their variances apart. Keep one of the two."
            )
    for term in (term for term in terms if design.spans(term.projector)):
        raise ValueError(
            f"{term.text} is confounded with the formula's ordinary terms or fixed effects: they "
            "give each of its levels a coefficient already. Keep one of the two."
        )
    if "sigma_noise" in design.parameters and key_of("sigma_noise", priors) not in priors:
        for term in (term for term in free if isinstance(term, Product)):
            _warn_if_noise(design, term, values)


def _sources(term: Random, values: Values) -> Iterator[_Source]:
    levels = [_places(factor) for factor in term.pieces]
    x = term.x.tobytes() if isinstance(term, Product) and term.cross.covariates else b""
    for component in term.components(values):
        yield _Source(term.text, _key(component.margins, levels, x))


def _places(factor: Term) -> np.ndarray:
    """Each row's level, or its distance from the first row, which no mesh changes."""
    if isinstance(factor, MaternTerm):
        places = np.hypot(*(factor.points - factor.points[0]).T)
        by = getattr(factor, "by", None)
        return places if by is None else np.append(places, pd.factorize(first_levels(by.matrix))[0])
    return first_levels(factor.projector)


def _key(margins: Sequence[Part], levels: Sequence[np.ndarray], x: bytes = b"") -> Hashable:
    """The groups of rows that are independent, and within them each structure with its groups."""
    groups, structures = np.zeros(len(levels[0]), dtype=np.int64), set()
    for part, index in zip(margins, levels, strict=True):
        if part.field.name == "IID":
            groups = groups * part.field.n + index
        elif part.field.name == "Matern":
            structures.add((part.field.name, 0, index.tobytes()))
        else:
            size = sum(matrix.nnz for matrix in part.field.structures)
            structures.add((part.field.name, size, pd.factorize(index)[0].tobytes()))
    return pd.factorize(groups)[0].tobytes(), frozenset(structures), x


def _warn_if_noise(design: Design, term: Product, values: Values) -> None:
    names = {part.field.name for each in term.components(values) for part in each.margins}
    cells = first_levels(term.cells)[design.response.known]
    if names == {"IID"} and not term.cross.covariates and len(np.unique(cells)) == len(cells):
        warn(
            f"{term.text} has one row in each cell, so it is confounded with the noise: the data "
            f"tell only the sum of sigma_{term.name}**2 and sigma_noise**2. Remove the term."
        )
