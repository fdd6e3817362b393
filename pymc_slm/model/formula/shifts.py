"""lag(x, k): the same area's x, k periods before.

A lag of an expression is that expression of lagged columns. Those are added to the table under
names such as "lag(x, 1)", so that every term is still a function of its own row.
"""

import ast
import re
from collections.abc import Callable

from pymc_slm.model.formula import syntax

NAME = "lag"
_CALL = re.compile(rf"(?<![\w.]){NAME}\s*\(")
_COLUMN = re.compile(rf"{NAME}\((.+), (-?\d+)\)", re.DOTALL)


def shifted(column: str, periods: int) -> str:
    return f"{NAME}({column}, {periods})" if periods else column


def shift_of(name: str) -> tuple[str, int]:
    """The table's own column behind one of this name, and by how many periods it is lagged."""
    match = _COLUMN.fullmatch(name)
    return (match[1], int(match[2])) if match else (name, 0)


def _arguments(node: ast.AST) -> tuple[ast.expr, int] | None:
    if not (isinstance(node, ast.Call) and getattr(node.func, "id", None) == NAME):
        return None
    rest = [*node.args[1:], *(each.value for each in node.keywords if each.arg == "k")]
    count = ast.unparse(rest[0]) if rest else "1"
    is_whole = re.fullmatch(r"[-+]?\d+", count) and len(rest) < 2
    if not (is_whole and node.args and len(node.args) + len(node.keywords) == 1 + len(rest)):
        raise ValueError(
            f"Cannot read {syntax.with_backticks(ast.unparse(node))}. Write lag(x, k), with one "
            "whole number of periods written out, and a negative one for a lead."
        )
    return node.args[0], int(count)


class _Inwards(ast.NodeTransformer):
    def __init__(self, is_lagged: Callable[[str, int], bool], periods: int = 0) -> None:
        self._is_lagged, self._periods = is_lagged, periods

    def _column(self, name: str, node: ast.expr) -> ast.expr:
        if not (self._periods and self._is_lagged(name, self._periods)):
            return node
        return ast.Name(syntax.alias(shifted(name, self._periods)))

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._column(syntax.with_backticks(node.id).strip("`"), node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (found := _arguments(node)) is not None:
            return _Inwards(self._is_lagged, self._periods + found[1]).visit(found[0])
        function = node.func
        if getattr(function, "id", None) == "Q" and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value), node)
        self.generic_visit(node)
        if isinstance(function, ast.Name):  # which a column of the same name does not hide
            node.func = function
        return node


def on_columns(code: str, is_lagged: Callable[[str, int], bool]) -> str:
    """The code with no call of lag(), and a lagged column for each name that `is_lagged`."""
    if not _CALL.search(code):
        return code
    tree = _Inwards(is_lagged).visit(syntax.tree(code))
    text = syntax.with_backticks(ast.unparse(tree))
    return f"`{text}`" if isinstance(tree, ast.Name) and text[0] != "`" else text


def unlagged(code: str) -> str | None:
    """What the code is a lag of, if it lags all its columns alike, and leads none."""
    counts: set[int] = set()
    plain = on_columns(code, lambda _, periods: bool(counts.add(periods)))  # type: ignore[func-returns-value]
    if len(counts) != 1 or min(counts) < 0:
        return None
    names = syntax.names_in(on_columns(code, lambda *_: True))
    return plain if all(use == "function" or shift_of(name)[1] for name, use in names) else None
