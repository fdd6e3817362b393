"""Comparisons that could never hold, and so would select all rows or none in silence."""

import ast
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_slm.common import show
from pymc_slm.formula.syntax import with_aliases, with_backticks
from pymc_slm.terms.tables import Column


def constants_compared(code: str) -> Iterator[tuple[str, object]]:
    """Each name that `code` compares with a number or a text, and that constant."""
    for node in ast.walk(ast.parse(with_aliases(code).strip(), mode="eval")):
        match node:
            case ast.Compare(left=left, comparators=others):
                sides = [left, *others]
            case ast.Call(func=ast.Attribute(value=left, attr="isin" | "eq" | "ne"), args=others):
                sides = [left, *others]
            case _:
                continue
        items = [item for side in sides for item in getattr(side, "elts", [side])]
        items = [item.operand if isinstance(item, ast.UnaryOp) else item for item in items]
        for name in (side.id for side in sides if isinstance(side, ast.Name)):
            for item in items:
                if isinstance(item, ast.Constant) and item.value is not None:
                    yield with_backticks(name).strip("`"), item.value


def check_comparison(code: str, name: str, column: Column, constant: object) -> None:
    if isinstance(constant, str):
        if isinstance(column, np.ndarray) and not np.isnan(column).all():
            raise ValueError(
                f"In {code}: {name!r} holds numbers, which never equal the text {constant!r}. "
                "Compare it with a number."
            )
    elif isinstance(column, pd.Categorical) and column.categories.inferred_type == "string":
        raise ValueError(
            f"In {code}: {name!r} holds labels ({show(column.categories, 3)}), which never equal "
            "a number. Compare it with a label, in quotes. For the codes of a Stata file, use "
            "pd.read_stata(path, convert_categoricals=False)."
        )
