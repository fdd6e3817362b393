"""`regression_table`: which rows and numbers go in it."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd
import xarray as xr

from pymc_slm.analysis.comparing.comparison import (
    check_comparable,
    compare,
    model_probabilities,
    named_results,
)
from pymc_slm.analysis.comparing.meanings import impact_scales
from pymc_slm.common import show
from pymc_slm.model.formula.syntax import parts_of
from pymc_slm.output.labels import SCALE_WORDS, UserLabels, enclosed, key_of, readable
from pymc_slm.output.reports.cells import Cell, Layout, Number, Section, Symbol, one_line, places
from pymc_slm.output.reports.table import RegressionTable
from pymc_slm.results import FLOW_EFFECTS, interval_probs, json_attr, names_term, quantities
from pymc_slm.results.estimates import Estimated, as_results, is_classical
from pymc_slm.results.responses import JOINED_AS, side_by_side
from pymc_slm.weights.pairs import dependence_names

_IMPACTS = {name: f"{name} effects".capitalize() for name in FLOW_EFFECTS[:-1]} | {
    prefix + name: f"{words}{name} impacts".capitalize()
    for prefix, words in (("", ""), ("long_", "long-run "))
    for name in ("direct", "indirect", "total")
}
_BY_TERM = {"beta": "Coefficients", "gamma": "Spatial lags"}
_LETTERS = {"rho": "ρ", "lam": "λ", "sigma": "σ"}
_METHODS = {"inla": "INLA", "nuts": "NUTS", "maximum_likelihood": "ML", "corrected": "Corrected ML"}
# By their attributes: the label and the decimals.
_STATISTICS = {
    "n_observations": ("Observations", 0),
    "n_clusters": ("Clusters", 0),
    "first_stage_f": ("First-stage F", 1),
    "log_likelihood": ("Log-likelihood", 2),
    "aic": ("AIC", 2),
    "bic": ("BIC", 2),
    "log_marginal_likelihood": ("Log marginal likelihood", 2),
    "dic": ("DIC", 2),
    "waic": ("WAIC", 2),
    "log_cpo": ("Sum of log CPO", 2),
}
_COMPARED = ("log_likelihood", "aic", "bic", "log_marginal_likelihood", "dic", "waic", "log_cpo")
_LEVELS = (0.1, 0.05, 0.01)


@side_by_side
def regression_table(
    results: Mapping[Hashable, xr.DataTree | Estimated],
    *,
    labels: Mapping[str, str] | None = None,
    digits: int = 3,
    uncertainty: str = "se",
    ci_prob: float = 0.95,
    stars: bool = False,
    terms: str | Sequence[str] | None = None,
    impacts: bool = True,
) -> RegressionTable:
    """Coefficients, dependence parameters, impacts and fit statistics of models, side by side.

    Parameters
    ----------
    results : {name: result}
        From `fit`, `maximum_likelihood`, `average` or `load`, in any mixture.
    labels : dict, optional
        What to print for a term, a parameter, or any other heading of a row.
    digits : int
        Decimals. A number that would round to zero gets more.
    uncertainty : "se" or "interval"
        Under each estimate, its standard error or posterior sd, or its `ci_prob` interval.
    stars : bool
        Mark estimates whose 90%, 95% and 99% intervals exclude zero.
    terms : list of str, optional
        Only these terms, in this order.
    impacts : bool

    Returns
    -------
    A table that prints, shows in a notebook, and has `to_latex`, `to_markdown`, `to_html`,
    `to_excel` and the numbers in `.frame`.

    Examples
    --------
    >>> fits = {"Posterior": result, "ML": slm.maximum_likelihood(model)}
    >>> table = slm.regression_table(fits, labels={"CRIM": "Crime"})
    >>> table.to_latex("table.tex", caption="House values")
    """
    if uncertainty not in ("se", "interval"):
        raise ValueError(f'uncertainty must be "se" or "interval", not {uncertainty!r}.')
    if not isinstance(digits, Integral) or not 0 <= digits <= 15:
        raise ValueError(f"digits must be a whole number from 0 to 15, not {digits!r}.")
    given, fits = UserLabels(labels), named_results(as_results(results))
    numbers = {name: _numbers(fit, ci_prob) for name, fit in fits.items()}
    spelt = _first_spellings(row for own in numbers.values() for row in own.index)
    numbers = {name: own.rename(index=spelt) for name, own in numbers.items()}
    names = _Names(given, spelt.values(), fits.values())
    apart = {key: _incomparable(fits, key) for key in _COMPARED}
    style = _Style(int(digits), uncertainty == "interval", stars)
    sections, shown = [], []
    for title, rows in _rows(list(numbers.values()), terms, impacts).items():
        lines: list[list[Cell]] = []
        for row in rows:
            pairs = [style.cells(own, row) for own in numbers.values()]
            lines += [[names.of_row(row), *(p[0] for p in pairs)], ["", *(p[1] for p in pairs)]]
        sections += [Section(names.of(title), lines)] * bool(lines)
        shown += rows
    sections.append(Section("", _statistics(fits, apart, names, impacts)))
    given.report_unused("table")
    parts = [own.reindex(shown).drop(columns="stars") for own in numbers.values()]
    frame = pd.concat(parts, axis=1, keys=pd.Index(list(fits), tupleize_cols=False))
    has_medians = any((own["mean"].isna() & own["median"].notna()).any() for own in parts)
    note = style.note(list(fits.values()), ci_prob, has_medians)
    if any(own for key, own in apart.items() if key != "log_marginal_likelihood"):
        note += " Likelihoods and criteria are left out where the data, or what corrected effects"
        note += " leave of them, differ."
    if apart["log_marginal_likelihood"]:
        note += " Marginal likelihoods are left out where the data or the improper priors differ."
    return RegressionTable(Layout(["", *map(one_line, fits)], sections, note), frame)


def _numbers(result: xr.DataTree, ci_prob: float) -> pd.DataFrame:
    probs = [*interval_probs(ci_prob), *(p for a in _LEVELS for p in (a / 2, 1 - a / 2))]
    parts = quantities(result)
    table = np.concatenate([np.empty((0, 2 + len(probs))), *(p.statistics(probs) for p in parts)])
    rows = [label for part in parts for label in part.labels]
    frame = pd.DataFrame(table[:, :5], rows, ["mean", "sd", "lower", "median", "upper"])
    # Zero is on the edge of the range of scales and shares, so excluding it says nothing.
    signed = (*_BY_TERM, *_IMPACTS, "rho", "endogeneity", "delta")
    signed += ("lam",) * (result.attrs.get("kind") in ("sem", "sdem", "sac", "gns"))
    of_flows = dependence_names("lam") if "flows" in result.attrs else []
    is_signed = np.array(
        [row in of_flows or (row.startswith(signed) and row[:4] != "lam_") for row in rows], bool
    )
    frame["stars"] = ((table[:, 5::2] > 0) | (table[:, 6::2] < 0)).sum(axis=1) * is_signed
    return frame[~frame.index.duplicated()]


def _split(row: str) -> tuple[str, str]:
    name, bracket, term = row.partition("[")
    return (name, term[:-1]) if bracket and name in _BY_TERM | _IMPACTS else ("", row)


def _same(name: str, term: str) -> bool:
    """Whatever the spacing, since formulaic respells I(x**2)."""
    return names_term("".join(name.split()), "".join(term.split())) or key_of(name) == key_of(term)


def _first_spellings(texts: Iterable[str]) -> dict[str, str]:
    first: dict[str, str] = {}
    found = {}
    for text in texts:
        name, term = _split(text)
        term = first.setdefault(":".join(sorted(parts_of(term))), term)
        found[text] = f"{name}[{term}]" if name else term
    return found


def _incomparable(fits: dict[Hashable, xr.DataTree], key: str) -> set[Hashable]:
    """The models that have this statistic, and are outside the largest set that it compares."""
    have = [name for name, fit in fits.items() if key in fit.attrs]

    def agree(*names: Hashable) -> bool:
        try:
            check_comparable(pair := {name: fits[name] for name in names})
            if key == "log_marginal_likelihood":
                model_probabilities(pair, None)
            elif all(map(is_classical, pair.values())):
                compare(pair)
        except ValueError:
            return False
        return True

    def shown(names: list[Hashable]) -> list[Hashable]:
        largest = max(([b for b in names if agree(a, b)] for a in names), key=len)
        return largest if len(largest) > 1 or len(names) == 1 else []

    # Each response of joined models is compared apart, and with the single models.
    response = {name: fits[name].attrs.get(JOINED_AS) for name in have}
    joined = set(response.values()) - {None} or set(response.values())
    groups = ([name for name in have if response[name] in (own, None)] for own in joined)
    return set(have).difference(*map(shown, groups))


def _rows(
    tables: list[pd.DataFrame], terms: str | Sequence[str] | None, impacts: bool
) -> dict[str, list[str]]:
    """By section, the rows that any model has."""
    rows = list(dict.fromkeys(row for table in tables for row in table.index))
    order = list(dict.fromkeys(term for name, term in map(_split, rows) if name))
    if terms is not None:
        wanted = [terms] if isinstance(terms, str) else terms
        if absent := [name for name in wanted if not any(_same(name, term) for term in order)]:
            raise ValueError(f"No model has the term {show(absent)}. They have {show(order, 30)}.")
        order = list(dict.fromkeys(term for name in wanted for term in order if _same(name, term)))

    def by_term(titles: dict[str, str]) -> dict[str, list[str]]:
        return {
            title: [row for term in order if (row := f"{name}[{term}]") in rows]
            for name, title in titles.items()
        }

    others = [row for row in rows if not _split(row)[0]]
    others.sort(key=lambda row: (not row.startswith("rho"), row != "lam", row != "sigma"))
    return by_term(_BY_TERM) | {"Parameters": others} | by_term(_IMPACTS if impacts else {})


class _Names:
    """What is printed for a heading, and for a row of the summaries."""

    def __init__(self, given: UserLabels, rows: Iterable[str], fits: Iterable[xr.DataTree]) -> None:
        self._given, self._terms = given, readable((_split(row)[1] for row in rows), fits, given)

    def of(self, name: str) -> str:
        return one_line(readable([name], (), self._given)[name])

    def of_row(self, row: str) -> Cell:
        if (label := self._given(row)) is not None:
            return one_line(label)
        if row in _LETTERS:
            return Symbol(row, _LETTERS[row])
        name, term = _split(row)
        label = one_line(self._terms[term])
        return f"W {enclosed(label)}" if name == "gamma" else label


@dataclass(frozen=True)
class _Style:
    digits: int
    has_intervals: bool
    has_stars: bool

    def cells(self, numbers: pd.DataFrame, row: str) -> tuple[Cell, Cell]:
        """An estimate, and what goes under it."""
        if row not in numbers.index:
            return "", ""
        mean, sd, lower, median, upper, stars = numbers.loc[row]
        value, mark = (median, "†") if np.isnan(mean) else (mean, "")
        if lower == upper and not sd > 0:  # fixed by the model
            return Number((value,), places(value, self.digits)), ""
        is_interval = self.has_intervals or np.isnan(sd)
        under = (lower, upper) if is_interval else (sd,)
        # An estimate near zero needs no more decimals than its uncertainty does.
        spread = (upper - lower) / 4 if np.isnan(sd) else sd
        is_legible = round(spread, self.digits) and round(value, self.digits)
        digits = self.digits if is_legible else places(spread, self.digits)
        estimate = Number((value,), digits, "", "*" * int(stars * self.has_stars) + mark)
        return estimate, Number(under, digits, "[]" if is_interval else "()")

    def note(self, fits: list[xr.DataTree], ci_prob: float, has_medians: bool) -> str:
        level, kinds = f"{100 * ci_prob:g}%", set(map(is_classical, fits))
        words = {
            False: ("Posterior means", "sds", "credible"),
            True: ("Maximum likelihood (ML) estimates", "standard errors", "confidence"),
        }
        notes = [
            f"{what}, with {level} {interval} intervals."
            if self.has_intervals
            else f"{what}, with {spread} in parentheses."
            for what, spread, interval in (words[kind] for kind in sorted(kinds))
        ]
        parts = (part for fit in fits for part in quantities(fit))
        if not self.has_intervals and any((part.moments < 2).any() for part in parts):
            notes.append(f"Brackets hold the {level} interval where there is no sd.")
        notes += ["† The median, as there is no mean."] * has_medians
        notes += ["*, **, ***: the 90%, 95%, 99% interval excludes zero."] * self.has_stars
        return " ".join(notes)


def _effects(fit: xr.DataTree) -> list[str]:
    """A result records all its fixed effects as one term."""
    texts = json_attr(fit, "effects", [])
    return [each for text in texts for each in re.split(r"(?<=\)) \+ (?=fe\()", text)]


def _has_effect(fit: xr.DataTree, effect: str, spelt: dict[str, str]) -> str:
    """Regressors count too, if they give each level the coefficient that fe() would."""
    if "effects" not in fit.attrs:
        return ""
    own = [*map(spelt.get, _effects(fit)), *json_attr(fit, "panel_effects", [])]
    code, coords = re.escape(effect[3:-1]), fit["posterior"].coords
    level = re.compile(rf"({code}|C\({code}(, [^:]*)?\))\[[^\]]*\]")
    terms = coords["term"].values if effect.startswith("fe(") and "term" in coords else ()
    return "Yes" if effect in own or any(level.fullmatch(str(term)) for term in terms) else "No"


def _statistics(
    named: dict[Hashable, xr.DataTree],
    apart: dict[str, set[Hashable]],
    names: _Names,
    impacts: bool,
) -> list[list[Cell]]:
    fits = list(named.values())
    rows: list[list[Cell]] = []
    for label in ("Response", "Family"):
        own = [str(fit.attrs.get(label.lower(), "")) for fit in fits]
        cells = [names.of(text) for text in own]
        if any(own) and (label == "Response" or set(own) - {"gaussian", ""}):
            rows.append([names.of(label), *cells])
    scales = [impact_scales(fit)[0] if "impacts" in fit.children else "" for fit in fits]
    if impacts and set(scales) - {"response", ""}:
        rows.append([names.of("Impacts"), *(names.of(SCALE_WORDS.get(s, "")) for s in scales)])
    spelt = _first_spellings(text for fit in fits for text in _effects(fit))
    for effect in dict.fromkeys(spelt.values()):
        rows.append([names.of(effect), *(_has_effect(fit, effect, spelt) for fit in fits)])
    methods = ("corrected" if f.attrs.get("corrected") else f.attrs.get("method", "") for f in fits)
    rows.append([names.of("Method"), *(names.of(_METHODS.get(m, str(m))) for m in methods)])
    if any("cluster" in fit.attrs for fit in fits):
        kinds = (names.of(str(fit.attrs.get("cluster", "No"))) for fit in fits)
        rows.append([names.of("Clustered"), *kinds])
    for key, (label, digits) in _STATISTICS.items():
        left_out = apart.get(key, ())
        values = [np.nan if n in left_out else f.attrs.get(key, np.nan) for n, f in named.items()]
        numbers: list[Cell] = ["" if np.isnan(v) else Number((float(v),), digits) for v in values]
        if any(numbers):
            rows.append([names.of(label), *numbers])
    return rows
