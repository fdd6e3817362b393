"""The text me(x, sd): an ordinary term x, and the sd of the error that it is measured with."""

from formulaic.parser.types import Factor, Term

from pymc_slm.model.formula import syntax
from pymc_slm.model.terms import Call

NAME = "me"


def _call(factor: Factor) -> Call | None:
    if not factor.expr.startswith(f"{NAME}("):
        return None
    call = syntax.as_call(syntax.code_of(factor))
    return call if call is not None and call.function == NAME else None


def measured(term: Term) -> Call | None:
    """The call, if the term is one of me()."""
    calls = [call for factor in term.factors if (call := _call(factor))]
    if calls and len(term.factors) > 1:
        raise ValueError(
            f"{calls[0].text} must be a term of its own. For a product with an exact z, compute "
            "x * z and sd * abs(z) in the table, though their errors then count as independent."
        )
    return calls[0] if calls else None


def without_errors(terms: list[Term]) -> tuple[list[Term], dict[str, str]]:
    """The terms with x in place of each me(x, sd), and the code of each sd by the name of x."""
    plain, errors = [], {}
    for term in terms:
        if (call := measured(term)) is not None:
            given = [*call.arguments, *call.keywords.values()]
            if len(given) != 2 or set(call.keywords) - {"sd"}:
                raise ValueError(
                    f"Cannot read {call.text}. Write me(x, sd), where the sd of the error in x is "
                    "a number or a column."
                )
            is_plain = (
                given[0].isidentifier()
                or given[0].count("`") == 2
                and given[0][0] == given[0][-1] == "`"
            )
            code = given[0] if is_plain or syntax.as_call(given[0]) else f"I({given[0]})"
            term = syntax.parse(f"0 + {code}")[0]
            name = syntax.name_of(term.factors[0])
            if name in errors or term in terms:
                raise ValueError(f"The formula has {name} twice. Keep only {call.text}.")
            errors[name] = given[1]
        plain.append(term)
    return plain, errors
