"""A Stata file: its codes, and beside them the labels of its values and of its variables."""

import io

import numpy as np
import pandas as pd


def read_stata(raw: bytes) -> pd.DataFrame:
    """Its `attrs` hold "value_labels" and "variable_labels", each by column."""
    with pd.io.stata.StataReader(io.BytesIO(raw), convert_categoricals=False) as reader:
        table, sets = reader.read().replace("", np.nan), reader.value_labels()
        titles = {name: title for name, title in reader.variable_labels().items() if title}
        # pandas has no public way to a variable's format, or to the name of its set of labels.
        about = list(zip(table.columns, reader._fmtlist, reader._lbllist, strict=True))
    labels = {}
    for name, form, own in about:
        if form.startswith("%ty") and table[name].dtype.kind == "M":  # which is the year itself
            table[name] = table[name].dt.year
        if own in sets and table[name].dtype.kind in "iuf":
            labels[name] = {int(code): text for code, text in sets[own].items() if text.strip()}
    table.attrs = {"value_labels": labels, "variable_labels": titles}
    return table


def with_shared_ids(table: pd.DataFrame) -> pd.DataFrame:
    """Labels in place of codes, if columns that were encoded one by one disagree on a code."""
    sets = table.attrs.get("value_labels", {})
    pairs = {pair for labels in sets.values() for pair in labels.items()}
    if len(pairs) == len(dict(pairs)):
        return table
    return table.assign(**{name: table[name].map(labels) for name, labels in sets.items()})
