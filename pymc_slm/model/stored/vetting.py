"""Whether a specification from a file holds only code that can do nothing but compute.

It is judged from its text. formulaic's parser is not called, since that evaluates some calls.
"""

import ast
import builtins
import re
from collections.abc import Collection, Iterator
from itertools import chain

import numpy as np
from formulaic.parser.algos.tokenize import tokenize

from pymc_slm.model.design.specification import Specification
from pymc_slm.model.formula import syntax
from pymc_slm.model.terms import TERMS
from pymc_slm.weights.pairs import Pairs

_NODES = (
    *(ast.Constant, ast.Name, ast.Load, ast.Call, ast.keyword, ast.Attribute),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
    *(ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Subscript, ast.Slice),
)
_FUNCTIONS = """I C Q factor center scale standardize poly bs cr cc cs Treatment Sum Helmert Diff
Poly log log2 log10 log1p exp exp2 exp10 expm1 sqrt sin cos abs min max round pow range list float
int str me offset between lag since"""
# Of NumPy, of columns, of weights and of `contr`. None opens a file or calls what a text names.
_ATTRIBUTES = {name for name, value in vars(np).items() if isinstance(value, np.ufunc)}
_MORE = """pi e inf nan where select clip round digitize interp array arange linspace isin between
fillna isna notna astype map values to_numpy mean median std var min max sum quantile eq ne lt le gt
ge dt year quarter month day hour dayofweek dayofyear days str lower upper strip startswith endswith
contains len cat codes lag treatment helmert diff poly SAS"""
_ATTRIBUTES |= set(_MORE.split())
# With any of these, Python and formulaic could disagree on where a quoted text or a name ends.
_MISLEADING = re.compile(r"[`\\]|_column_[0-9a-f]*_")


def unknown_code(specification: Specification, functions: Collection[str]) -> str | None:
    """The first piece that is no column, constant, arithmetic, comparison or known function."""
    columns = specification.data.columns
    for name in filter(_MISLEADING.search, columns):
        return name
    durbin = specification.durbin
    if not isinstance(durbin, str | bool | None):
        durbin = " + ".join(f"`{name}`" if name in columns else name for name in durbin)
    formulas = [specification.formula, specification.endogenous, durbin]
    formulas += [specification.zero, specification.variance]
    levels = [name for name in specification.data.index.names if re.fullmatch(r"[\w ]+", str(name))]
    per_row = [
        v for v in specification.by_row if isinstance(v, str) and v not in (*columns, *levels)
    ]
    known = {*_FUNCTIONS.split(), *TERMS, *functions}
    if isinstance(W := specification.W, Pairs):
        for own in W.places.covariates:
            names = W.places.tables[own.end == "destination"].columns
            for piece in chain(
                filter(_MISLEADING.search, names), _unknown_in(own.code, False, known, names)
            ):
                return piece
    for texts, is_formula in ((formulas, True), (per_row, False)):
        for text in (text for text in texts if isinstance(text, str)):
            for piece in _unknown_in(syntax.translate(text, columns), is_formula, known, columns):
                return piece
    return None


def _unknown_in(
    text: str, is_formula: bool, known: Collection[str], columns: Collection[str]
) -> Iterator[str]:
    parts = syntax.QUOTED.split(text)
    is_hidden = any(_MISLEADING.search(part[1:-1]) for part in parts[1::2])
    bare = "".join(parts[::2])
    if (
        is_hidden
        or _MISLEADING.search(bare)
        or {*"'\"#"} & {*bare}
        or re.search("'{3}|\"{3}", text)
    ):
        yield text
    codes, left = {0: text}, 0
    if is_formula:
        tokens = [(t.kind and t.kind.value, t.token) for t in tokenize(syntax.with_aliases(text))]
        codes = {at: code for at, (kind, code) in enumerate(tokens) if kind == "python"}
        tildes = (
            at for at, (kind, code) in enumerate(tokens) if kind == "operator" and "~" in code
        )
        left = max(tildes, default=0)
    for at, code in codes.items():
        # formulaic evaluates parts of the left side with no table, whose columns then hide nothing.
        hiding = () if at < left else columns
        for node in ast.walk(syntax.tree(code)):
            if not _is_known(node, known, hiding):
                yield syntax.with_backticks(ast.unparse(node)) or text


def _is_known(node: ast.AST, known: Collection[str], columns: Collection[str]) -> bool:
    match node:
        case ast.Call(func=ast.Name(id=name)):
            return name in known
        case ast.Call(func=function):
            return isinstance(function, ast.Attribute)
        case ast.Attribute(attr=name):
            return name in _ATTRIBUTES
        case ast.Name(id=name):  # a function that is passed to another may be called by it
            is_own = name in known or name in columns or not hasattr(builtins, name)
            return is_own and not name.startswith("__")
        case ast.keyword(arg=name):  # max() calls its key, and transforms take a _context
            return name not in (None, "key") and not str(name).startswith("_")
        case ast.Constant(value=str(value) | bytes(value)):
            return "\\" not in repr(value)
    return isinstance(node, _NODES)
