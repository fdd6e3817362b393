"""What tables and figures print for the terms and rows of results, whose own names are code."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping

import xarray as xr

from pymc_slm.common import show, warn
from pymc_slm.model.formula.syntax import parts_of, spelling
from pymc_slm.results import json_attr

_ROW = re.compile(
    r"(beta|gamma|beta_zero|delta|(?:long_)?(?:direct|indirect|total))\[(?!T\.)(.+)\]", re.DOTALL
)
_SETTING = re.compile(r"(.+)\[(?!T\.)([^\[\]=]+=[^\[\]]*)\]")
_FACTOR = re.compile(r"(?:C|factor)\((`[^`]*`|(?:[^,()]|\([^()]*\))*)(?:,.*?)?\)(?=\[|$)")
_LEVEL = re.compile(r"(`[^`]*`|.+?\)|[^\[(]+)\[(?:([TSHD])\.)?(.*)\]")
_CODINGS = {"S": " (sum coding)", "H": " (Helmert)", "D": " (difference)"}
SCALE_WORDS = {
    "response": "on the response",
    "link": "on the link scale",
    "original": "in original units",
    "elasticity": "as elasticities",
}


def key_of(text: str) -> str:
    """One spelling of a row or a term, in which a:b is b:a."""
    name, term = row.groups() if (row := _ROW.fullmatch(text)) else ("", text)
    return name + "[" + ":".join(sorted(map(spelling, parts_of(term))))


class UserLabels:
    """The user's labels, and which of them have been used."""

    def __init__(self, labels: Mapping[str, str] | None) -> None:
        if not isinstance(labels, Mapping | None):
            raise TypeError('labels must be a dict, such as {"CRIM": "Crime rate"}.')
        self._labels = {key_of(str(name)): (name, label) for name, label in (labels or {}).items()}
        self._used: set[str] = set()

    def __call__(self, name: str) -> str | None:
        self._used.add(key := key_of(name))
        return str(self._labels[key][1]) if key in self._labels else None

    def report_unused(self, where: str) -> None:
        if unused := [name for key, (name, _) in self._labels.items() if key not in self._used]:
            warn(f"No row of the {where} is called {show(unused)}.")


def readable(
    names: Iterable[str],
    results: Iterable[xr.DataTree] = (),
    given: Callable[[str], str | None] = lambda _: None,
) -> dict[str, str]:
    """A label for each term or row: "rel: -4" for C(rel, contr.treatment(-1))[T.-4].

    The `results` tell a column's name from code, and `given` has the user's label of a term or of
    a part of one. Names that only this would make alike stay as they are.
    """
    columns = {c for r in results for own in json_attr(r, "covariates", {}).values() for c in own}

    def label(name: str, given: Callable[[str], str | None]) -> str:
        if (own := given(name)) is not None:
            return own
        if name in columns:
            return name
        if row := _ROW.fullmatch(name):
            return f"{row[1]}[{label(row[2], given)}]"
        if setting := _SETTING.fullmatch(name):
            return f"{label(setting[1], given)} ({setting[2].replace('=', ' = ')})"
        if len(parts := parts_of(name)) > 1 and all(p and p == p.strip() for p in parts):
            return " × ".join(enclosed(label(part, given)) for part in parts)
        level = _LEVEL.fullmatch(name)
        if level and (level[2] or _FACTOR.match(name) or level[1] in columns or given(level[1])):
            return f"{label(level[1], given)}: {level[3]}{_CODINGS.get(level[2], '')}"
        if factor := _FACTOR.fullmatch(name):
            return label(factor[1], given)
        return _arithmetic(name)

    plain = {name: label(name, lambda _: None) for name in names}
    counts = Counter(plain.values())
    found = {name: label(name, given) for name in plain}
    return {n: n if own == plain[n] and counts[own] > 1 else own for n, own in found.items()}


def enclosed(label: str) -> str:
    """In brackets if it is a sum or the like, so that it can be part of a product."""
    outside = re.sub(r"\(.*\)|: .*", "", label)
    return f"({label})" if re.search(r" [-+*/×<>=!&|]+ ", outside) else label


def _arithmetic(code: str) -> str:
    code = re.sub(r"""\bQ\((['"])(.*?)\1\)""", r"\2", code)
    code = re.sub(r"\bnp\.(?=\w+\()", "", re.sub(r"^I\((.*)\)$", r"\1", code))
    code = re.sub(r" \*\* ([23])(?![\w.])", lambda power: "²³"[int(power[1]) - 2], code)
    return code.replace(" ** ", "^").replace("`", "")
