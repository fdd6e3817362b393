"""Arithmetic in the rows of a summary. It is parsed and walked, and never run as code."""

import ast
import re
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np

from pymc_slm.common import show

_OPERATORS: dict[type, Callable] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_FUNCTIONS: dict[str, Callable] = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "abs": np.abs}
_RELATIONS = {ast.Eq: "=", ast.Gt: ">", ast.GtE: ">", ast.Lt: "<", ast.LtE: "<"}


class Expression(NamedTuple):
    """The left side less the right."""

    tree: ast.expr
    relation: str  # "=", "<", ">", or "" for none
    rows: dict[str, str]  # by their names in the tree

    def __call__(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        def walk(node: ast.expr) -> np.ndarray:
            match node:
                case ast.Constant(value) if type(value) in (int, float):
                    return np.array(value, dtype=float)
                case ast.Name(name) if name in self.rows:
                    return values[self.rows[name]]
                case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                    return _OPERATORS[type(op)](walk(left), walk(right))
                case ast.UnaryOp(op, inner) if type(op) in _OPERATORS:
                    return _OPERATORS[type(op)](walk(inner))
                case ast.Call(ast.Name(name), [inner], []) if name in _FUNCTIONS:
                    return _FUNCTIONS[name](walk(inner))
            raise SyntaxError(
                re.sub(r"_row\d+", lambda m: self.rows.get(m[0], m[0]), ast.unparse(node))
            )

        with np.errstate(all="ignore"):
            return walk(self.tree)

    @property
    def has_pole(self) -> bool:
        return any(isinstance(node, ast.Div | ast.Pow | ast.Call) for node in ast.walk(self.tree))


def parse(text: str, labels: Collection[str]) -> Expression:
    """Labels may hold any brackets and signs, so they are found first, whatever their spacing."""
    squeezed = "".join(text.split())
    present = [label for label in labels if "".join(label.split()) in squeezed]
    rows, code = dict[str, str](), text
    for is_exact in (True, False):
        for label in sorted(present, key=len, reverse=True):
            loose = r"\s*".join(map(re.escape, "".join(label.split())))
            body, name = re.escape(label) if is_exact else loose, f"_row{len(rows)}"
            if is_exact and "[" not in label:  # it may stand inside another label
                continue
            code, count = re.subn(rf"(?<![\w.]){body}(?![\w\[])", name, code)
            rows |= {name: label} if count else {}
    unknown = text
    try:
        code = re.sub(r"(?<![<>=!])=(?!=)", "==", code).replace("^", "**")
        tree, relation = ast.parse(code.strip(), mode="eval").body, ""
        if isinstance(tree, ast.Compare) and len(tree.ops) == 1 and type(tree.ops[0]) in _RELATIONS:
            relation = _RELATIONS[type(tree.ops[0])]
            tree = ast.BinOp(tree.left, ast.Sub(), tree.comparators[0])
        found = Expression(tree, relation, rows)
        try:
            found(dict.fromkeys(rows.values(), np.ones(1)))
        except SyntaxError as error:
            unknown = error.msg
            raise
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise ValueError(
            f"Cannot read {unknown!r}. A hypothesis holds numbers, + - * / **, exp, log, sqrt, "
            f"abs, at most one of = < >, and rows of the summary: {show(list(labels), 12)}. Give "
            "several as a list."
        ) from None
    if not rows:
        raise ValueError(f"{text!r} names no row of the summary.")
    return found
