"""The text of a formula: R's spellings, its two sides, and the names that it uses."""

import ast
import re
from collections.abc import Collection, Iterator

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term

from pymc_slm.model.terms import Call

QUOTED = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')""")
_DOTTED = re.compile(r"(?<![\w.])[^\W\d]\w*(?:\.\w+)+")
_TAKE_LABELS = ("C", "factor")
_ALIAS = re.compile(r"_column_([0-9a-f]*)_")
# Of the regressors, which are a dense matrix.
MOST_COLUMNS = 5000


def alias(name: str) -> str:
    """An identifier for any column, which no other shares.

    formulaic's own stand-ins clash (`a<1` and `a>1`), or are no identifiers (`class`, `m²`).
    """
    return f"_column_{name.encode().hex()}_"


def with_aliases(code: str) -> str:
    parts = QUOTED.split(code)
    parts[1::2] = [alias(part[1:-1]) if part[0] == "`" else part for part in parts[1::2]]
    return "".join(parts)


def _unaliased(name: str) -> str:
    return with_backticks(name)[1:-1] if _ALIAS.fullmatch(name) else name


def with_backticks(code: str) -> str:
    return _ALIAS.sub(lambda match: f"`{bytes.fromhex(match[1]).decode()}`", code)


def _aliased_in_calls(text: str) -> str:
    """Bare columns keep their backticks, and those in Python code get aliases."""
    text = with_aliases(text)
    for token in reversed(list(tokenize(text))):
        if token.kind is not None and token.kind.value == "name":
            start = token.source_start
            text = text[:start] + with_backticks(token.token) + text[start + len(token.token) :]
    return text


def translate(text: str, columns: Collection[str]) -> str:
    """R's spellings in Python's: `^` is a power, and `a.b` may be a column."""

    def quote(match: re.Match) -> str:
        return f"`{match[0]}`" if match[0] in columns else match[0]

    parts = QUOTED.split(text)
    for i in range(0, len(parts), 2):
        plain = parts[i].replace("^", "**").replace("as.factor(", "factor(")
        parts[i] = _DOTTED.sub(quote, plain)
    return "".join(parts).strip()


def has_dot(text: str) -> bool:
    """Whether the formula may use `.` for all other columns."""
    return re.search(r"(?<![\w)`])\.(?!\w)", text) is not None


def parse(text: str, available: Collection[str] = ()) -> Formula:
    """A formulaic formula, in which `.` stands for the `available` columns."""
    try:
        if "**" in text:
            _refuse_bare_powers(text)
        aliased = _aliased_in_calls(text) if "`" in text else text
        return Formula(aliased, _context={"__formulaic_variables_available__": list(available)})
    except (FormulaicError, SyntaxError) as error:
        cause = re.sub(r"\x1b\[[\d;]*m", "", with_backticks(str(error))).split("\n")[0]
        advice = "Check its brackets and operators."
        if "|" in text:
            advice = "Write (1 | group) as iid(group), and y ~ x | a + b as y ~ x + fe(a) + fe(b)."
        elif re.search(r"\w\([^()\[\]'\"]*:", text):
            advice = "A call cannot hold a:b. Put the combinations in a column, and pass that."
        elif "`" not in text:
            advice += " A column name that holds spaces or signs needs backticks: `median income`."
        raise ValueError(f"Cannot read the formula {text!r}: {cause} {advice}") from None


def _refuse_bare_powers(text: str) -> None:
    tokens = list(tokenize(text))
    for before, token in zip(tokens, tokens[1:], strict=False):
        if token.token == "**" and before.token not in (")", "."):
            raise ValueError(
                f"In a formula, a power of {before.token} crosses it with itself and leaves it as "
                f"it was. For its square, write I({before.token}**2)."
            )


def sides(text: str, available: Collection[str]) -> tuple[Factor, list[Term]]:
    """The response (a formulaic factor) and the terms on the right."""
    parsed = parse(text, available)
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if left is None or len(left) == 0:
        raise ValueError(f"The formula {text!r} has no response. Write it as 'y ~ x1 + x2'.")
    if not isinstance(left, SimpleFormula) or not isinstance(right, SimpleFormula):
        raise ValueError(
            f"The formula {text!r} has several parts. For fixed effects write fe(a) + fe(b), for "
            "random ones iid(group), and for lagged terms pass durbin=."
        )
    require_few_columns(len(right))
    single = len(left) == 1 and len(left[0].factors) == 1 and not _subtracts(text)
    if not single or left[0].factors[0].expr.startswith("cbind("):
        raise ValueError(
            f"The left side of {text!r} must be one column or expression. Wrap arithmetic in "
            "I(...), as in I(a / b), and give a binomial's totals as trials=."
        )
    for term in (term for term in right if len(term.factors) > 1):
        if any(factor.eval_method.value == "literal" for factor in term.factors):
            raise ValueError(
                f"The term {with_backticks(str(term))} multiplies by a number. Write I(2 * x)."
            )
    return left[0].factors[0], list(right)


def require_few_columns(count: int) -> None:
    if count > MOST_COLUMNS:
        raise ValueError(
            f"There are {count:,} coefficients or more, and the limit is {MOST_COLUMNS:,}. For a "
            "factor with many levels write iid() or fe(), and leave out the highest products."
        )


def _subtracts(formula: str) -> bool:
    """Whether the left side has a bare minus, which formulaic reads as removing a term."""
    left = "".join(QUOTED.split(formula)[::2]).partition("~")[0]
    while (shorter := re.sub(r"(?<=\w)\([^()]*\)|\{[^{}]*\}|\[[^][]*\]", "", left)) != left:
        left = shorter
    # What remains after a function's name is inside a call, whatever brackets it has.
    return "-" in re.split(r"\w\(", left)[0]


def code_of(factor: Factor) -> str:
    """A formulaic factor as Python, with backticks around a bare column."""
    return f"`{factor.expr}`" if factor.eval_method.value == "lookup" else name_of(factor)


def name_of(factor: Factor) -> str:
    return with_backticks(factor.expr)


def tree(code: str) -> ast.expr:
    try:
        return ast.parse(with_aliases(code).strip(), mode="eval").body
    except SyntaxError:
        raise ValueError(f"{code!r} is neither a column of the table nor an expression.") from None


def as_call(code: str) -> Call | None:
    node = tree(code)
    if not isinstance(node, ast.Call):
        return None

    def text(part: ast.expr) -> str:
        return with_backticks(ast.unparse(part))

    keywords = {str(keyword.arg): text(keyword.value) for keyword in node.keywords}
    return Call(code, text(node.func), tuple(map(text, node.args)), keywords)


def names_in(code: str) -> Iterator[tuple[str, str]]:
    """Each name in `code` with its use: as a "function", as "labels" or as a "value"."""
    root = tree(code)
    uses: dict[ast.AST, str] = {}
    local = set()
    found = []
    for node in ast.walk(root):  # parents come before their children
        if isinstance(node, ast.Call):
            uses[node.func] = "function"
            called = getattr(node.func, "id", None)
            if node.args and called in _TAKE_LABELS:
                uses[node.args[0]] = "labels"
            if node.args and called == "Q" and isinstance(node.args[0], ast.Constant):
                found.append((str(node.args[0].value), uses.get(node, "value")))
        elif isinstance(node, ast.Compare):
            uses.update(dict.fromkeys([node.left, *node.comparators], "labels"))
        elif isinstance(node, ast.Attribute):
            uses[node.value] = "labels"
        elif isinstance(node, ast.arg):
            local.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            local.add(node.id)
        elif isinstance(node, ast.Name):
            found.append((_unaliased(node.id), uses.get(node, "value")))
    return ((name, use) for name, use in found if name not in local)


def spelling(name: str) -> str:
    """A term's or column's name without what formulaic may change in it."""
    name = name.replace("^", "**").replace("as.factor(", "C(").replace('"', "'")
    return re.sub(r"[\s`]", "", re.sub(r"\bfactor\(", "C(", name))


def parts_of(name: str) -> list[str]:
    """The name of an interaction, or of one of its columns, cut at its own colons."""
    parts, depth = [""], 0
    for piece in re.findall(r"`[^`]*`|.", name, re.DOTALL):
        depth += (piece in "([{") - (piece in ")]}")
        if piece == ":" and depth == 0:
            parts.append("")
        else:
            parts[-1] += piece
    return parts


def is_product(code: str) -> bool:
    """Whether it is I(a * b), with no division by anything but a number."""
    node = tree(code)
    if not (isinstance(node, ast.Call) and getattr(node.func, "id", None) == "I" and node.args):
        return False
    node = node.args[0]
    while isinstance(node, ast.BinOp) and isinstance(node.right, ast.Constant):
        node = node.left
    divisors = (n.right for n in ast.walk(node) if isinstance(getattr(n, "op", None), ast.Div))  # type: ignore[attr-defined]
    is_times = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)
    return is_times and all(isinstance(each, ast.Constant) for each in divisors)
