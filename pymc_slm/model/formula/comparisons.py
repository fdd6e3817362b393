"""Comparisons that would go wrong in silence: of unlike things, or of missing values."""

import ast
from collections.abc import Iterator, Mapping
from numbers import Real

import numpy as np
import pandas as pd

from pymc_slm.common import show
from pymc_slm.model.columns.cleaning import Column
from pymc_slm.model.formula.syntax import names_in, with_aliases, with_backticks

_COMPARING = ("isin", "between", "eq", "ne", "lt", "le", "gt", "ge")
# With these, an expression says itself what a missing value means.
_FOR_MISSING = {"fillna", "isna", "notna", "isnull", "notnull", "combine_first", "ffill", "bfill"}
_FOR_MISSING |= {"isnan", "isfinite", "nan_to_num", "fmin", "fmax"}


def _tree(code: str) -> ast.AST:
    return ast.parse(with_aliases(code).strip(), mode="eval")


def _text(node: ast.AST) -> str:
    return with_backticks(ast.unparse(node))


def _called(node: ast.AST) -> str | None:
    function = getattr(node, "func", None)
    return getattr(function, "attr", getattr(function, "id", None))


def _comparisons(root: ast.AST) -> Iterator[list[ast.expr]]:
    """The sides of each."""
    for node in ast.walk(root):
        match node:
            case ast.Compare(left=left, comparators=others):
                yield [left, *others]
            case ast.Call(func=ast.Attribute(value=left, attr=name), args=others):
                if name in _COMPARING:
                    yield [left, *others]


def values_compared(code: str) -> Iterator[str]:
    """The computed sides of comparisons, such as log(x) in log(x) > 0."""
    sides = (side for sides in _comparisons(_tree(code)) for side in sides)
    return (_text(side) for side in sides if isinstance(side, ast.Call | ast.BinOp))


def names_needed(code: str) -> set[str]:
    """Those without which `code` has no value, though `x == 1` or `x.isin(...)` would give one."""

    def needed(node: ast.AST) -> set[str]:
        if isinstance(node, ast.Name) or _called(node) == "Q":
            return names(node)
        if isinstance(node, ast.Call) and node.args and _called(node) in ("where", "mask"):
            # A branch passes on its own gaps, in the rows that take it.
            compared = (side for sides in _comparisons(node) for side in sides)
            return needed(node.args[0]).union(*map(needed, compared))
        return set().union(*map(needed, ast.iter_child_nodes(node)))

    def names(node: ast.AST) -> set[str]:
        return {name for name, _ in names_in(_text(node))}

    root = _tree(code)
    handled = (names(node) for node in ast.walk(root) if _called(node) in _FOR_MISSING)
    return needed(root).difference(*handled)


def constants_compared(code: str, context: Mapping[str, object]) -> Iterator[tuple[str, object]]:
    """Each name that `code` compares with a number or a text, and that constant."""
    for sides in _comparisons(_tree(code)):
        items = [item for side in sides for item in getattr(side, "elts", [side])]
        items = [item.operand if isinstance(item, ast.UnaryOp) else item for item in items]
        for name in (side.id for side in sides if isinstance(side, ast.Name)):
            for item in items:
                value = item.value if isinstance(item, ast.Constant) else context.get(_text(item))
                if isinstance(value, str | Real):
                    yield with_backticks(name).strip("`"), value


def check_comparison(code: str, name: str, column: Column, constant: object) -> None:
    if isinstance(constant, str):
        if isinstance(column, np.ndarray) and not np.isnan(column).all():
            raise ValueError(
                f"In {code}: {name!r} holds numbers, which never equal the text {constant!r}. "
                "Compare it with a number."
            )
    elif column.dtype.kind == "M":
        raise ValueError(
            f"In {code}: {name!r} holds dates, which never equal a number. Compare it with a date "
            f"in quotes, such as '2020-01-31', or compare {name}.dt.year."
        )
    elif isinstance(column, pd.Categorical) and column.categories.inferred_type == "string":
        raise ValueError(
            f"In {code}: {name!r} holds labels ({show(column.categories, 3)}), which never equal "
            "a number. Compare it with a label, in quotes. For the codes of a Stata file, use "
            "pd.read_stata(path, convert_categoricals=False)."
        )
