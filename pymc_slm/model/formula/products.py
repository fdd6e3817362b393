"""The random terms of a formula's text: which are products, and which are given twice."""

from collections import Counter

from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term

from pymc_slm.model.formula import syntax
from pymc_slm.model.terms import TERMS, Call, Cross, DistributedLag


def call_of(code: str) -> Call | None:
    """The call, if this code is an offset or one of `TERMS`."""
    function = code.partition("(")[0]
    if function not in (*TERMS, "offset"):
        return None
    call = syntax.as_call(code)
    if call is None or call.function != function:
        return None
    if function == "fe" and len(call.arguments) == 1 and "slope" in call.keywords:
        return call._replace(arguments=(*call.arguments, call.keywords["slope"]))  # it is read too
    if function == "dlag":
        return DistributedLag.with_lags(call)
    return None if function == "offset" and len(call.arguments) != 1 else call


def cross_of(term: Term) -> Cross | None:
    """The product, if the term is one with a random term among its factors."""

    def piece(factor: Factor) -> Call | str:
        call = call_of(code := syntax.code_of(factor))
        return call if call is not None and call.function in TERMS else code

    cross = Cross(":".join(map(syntax.name_of, term.factors)), tuple(map(piece, term.factors)))
    if len(cross.pieces) < 2 or not cross.calls:
        return None
    for call in cross.calls:
        if call.earlier:
            raise ValueError(f"In {cross.text}: {call.function}() must be a term of its own.")
        if TERMS[call.function].absorbs_level:
            raise ValueError(
                f"In {cross.text}: {call.function}() must be a term of its own. Write iid() for "
                "effects that are pooled, or C() for a coefficient at each level."
            )
    if len(cross.calls) > 2:
        raise ValueError(
            f"{cross.text} multiplies {len(cross.calls)} random terms, and a product takes two. "
            "Join two groupings in one column, as in iid(age_and_sex)."
        )
    if len(cross.calls) == 2 and cross.calls[0].arguments == cross.calls[1].arguments:
        raise ValueError(
            f"{cross.text} has the same column on both sides, so the data reach only its "
            "diagonal. Add the two terms, or keep one."
        )
    return cross


def holds_spatial_term(text: str) -> bool:
    if not any(f"{name}(" in text for name, term in TERMS.items() if term.is_spatial):
        return False
    factors = (factor for term in syntax.sides(text, [])[1] for factor in term.factors)
    calls = (call_of(syntax.code_of(factor)) for factor in factors)
    return any(c and c.function in TERMS and TERMS[c.function].is_spatial for c in calls)


def refuse_repeats(text: str) -> None:
    """formulaic would merge a + a, a:b + b:a and a:a in silence, though a slip is likelier."""
    tokens = [token.token for token in tokenize(syntax.with_aliases(text))]
    sums: list[list[str]] = [[]]
    for token in tokens[tokens.index("~") + 1 :] if "~" in tokens else ():
        if token == "+":
            sums.append([])
        elif token != ":":
            sums[-1].append(syntax.spelling(syntax.with_backticks(token)))
    plain = [pieces for pieces in sums if not set(pieces) & set("()*/-")]
    counts = Counter(frozenset(pieces) for pieces in plain)
    for pieces in plain:
        functions = [piece.partition("(")[0] for piece in pieces if "(" in piece]
        is_term = any(function in TERMS for function in functions)
        if is_term and (counts[frozenset(pieces)] > 1 or len(set(pieces)) < len(pieces)):
            raise ValueError(f"The formula gives a term twice, in {':'.join(pieces)}. Keep one.")
