"""What the command does with a Stata file's labels: match areas by them, and name rows."""

import re
from collections.abc import Mapping

import pandas as pd

from pymc_slm.common import show
from pymc_slm.model.design import Design
from pymc_slm.model.formula.syntax import parts_of
from pymc_slm.weights.ids import IdLookup, as_labels

type ValueLabels = Mapping[str, Mapping[int, str]]

# Text in quotes and levels in brackets match first, and so stay as they are.
_NAME = re.compile(r"""'[^']*'|"[^"]*"|\[[^\]]*\]|(?<![\w.])\w+(?!\w|\(|=[^=])""")


def labelled(table: pd.DataFrame, labels: ValueLabels) -> pd.DataFrame:
    """The labelled columns, as text. A code with no label is its own."""
    columns = {}
    for name, own in labels.items():
        columns[name] = table[name].map(own).fillna(table[name].dropna().map("{:.15g}".format))
    return pd.DataFrame(columns, table.index)


def names_of_areas(
    table: pd.DataFrame, labels: ValueLabels, ids: pd.Index, id: str | None, formula: str
) -> pd.DataFrame:
    """The columns of areas whose labels, and not their codes, are the map's ids."""
    areas = {id, *re.findall(r"\b(?:icar|bym2|leroux)\(\s*`?(\w+)", formula)}
    names = labelled(table, {name: own for name, own in labels.items() if name in areas})
    lookup, chosen = IdLookup(ids), []
    for name in names:
        by_code, by_label = (lookup.find(as_labels(own[name].dropna())) for own in (table, names))
        if min(by_code.min(initial=0), by_label.min(initial=0)) >= 0 and any(by_code != by_label):
            raise ValueError(
                f"Both the codes and the labels of {name!r} are ids of the map, and they name "
                "different areas. In Stata, decode the variable or drop its value labels."
            )
        if (by_label >= 0).sum() > (by_code >= 0).sum():
            chosen.append(name)
    return names[chosen]


def as_fitted(
    table: pd.DataFrame, labels: ValueLabels, fitted: pd.DataFrame, then: ValueLabels
) -> pd.DataFrame:
    """New rows in the fit's own terms. Labels count, since two files may number them otherwise."""
    named = table.assign(**labelled(table, labels))
    for name in table.columns.intersection(fitted.columns):
        if name in then and named[name].dtype.kind not in "fiu":
            codes = pd.Series(list(then[name]), list(then[name].values()))
            codes = codes[~codes.index.duplicated(keep=False)]  # a shared label names no one code
            is_same = table[name].map(then[name]) == named[name]
            own = pd.to_numeric(table[name], errors="coerce")
            is_free = ~own.isin(then[name]) | ~own.isin(labels.get(name, then[name]))
            own = own.where(is_same, named[name].map(codes).fillna(own.where(is_free)))
            if (lost := named[name][own.isna()].dropna()).size:
                raise ValueError(
                    f"The column {name!r} has the labels {show(lost.unique())}, and the fit had "
                    f"{show(codes.index, 12)}. Label it alike, and give a new group a new code."
                )
            table = table.assign(**{name: own})
        elif fitted[name].dtype.kind not in "fiub":
            table = table.assign(**{name: _typed_like(named[name], fitted[name].dropna())})
    return table


def _typed_like(new: pd.Series, old: pd.Series) -> pd.Series:
    """A file cannot say that 12 or 2020-01-31 is text. Codes such as 007 may have lost zeros."""
    content = pd.api.types.infer_dtype(old.to_numpy())
    if content == "date" and new.dtype.kind == "M":
        return new.dt.date
    is_plain = content == "string" and old.str.fullmatch(r"0|[1-9][\d-]*").all()
    return new.astype(str).where(new.notna()) if is_plain and new.dtype.kind in "iuM" else new


def row_names(design: Design, titles: Mapping[str, str]) -> dict[str, str]:
    """Each term with its columns' labels in place of their names: log(Income)."""
    linear, named = design.linear, {}
    # The table itself adds the levels to a factor's label, though not inside an interaction.
    terms = [
        name if len(parts_of(term)) > 1 else term
        for name, term in zip(linear.names, linear.factors, strict=True)
    ]
    for term in (*terms, design.response.name):
        bare = re.sub(r"^(?:C|factor)\((\w+)\)$", r"\1", term)
        if (text := _NAME.sub(lambda found: titles.get(found[0], found[0]), bare)) != bare:
            named[term] = text
    return named
