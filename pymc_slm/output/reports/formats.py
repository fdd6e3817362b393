"""A table as plain text, Markdown, HTML and LaTeX. Users' text is escaped in each."""

import html
import re
import textwrap
import unicodedata
from functools import cache

from pymc_slm.output.reports.cells import Cell, Layout, Number, Symbol

_NARROWEST_NOTE = 60
# What means nothing in running text, and so is left by the library, but does in a table.
_TEX = {
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r'\texttt{"}',
    "-": "-{}",  # two would become a dash
    # After the \\ that ends a row, these would be its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
# LaTeX's default fonts lack these, and its T1 fonts need no package.
_IN_T1 = re.compile(r"(?i)\\(k\{|th$|dh$|dj$|ng$|guil|quote\w+base)")
# Other scripts and phonetic letters, for which the library's commands need packages. As they are,
# XeLaTeX and LuaLaTeX take them.
_AS_IS = re.compile("[\u0180-\u036f\u0400-\u1fff]")


def as_text(layout: Layout) -> str:
    rows = [layout.header, *(row for section in layout.sections for row in section.rows)]
    columns = list(zip(*rows, strict=True))
    marks = [max(1, *(len(getattr(cell, "mark", "")) for cell in column)) for column in columns]

    def padded(cell: Cell, mark: int) -> str:
        if not isinstance(cell, Number):
            return str(cell) + " " * mark
        return cell.figures + cell.mark.ljust(mark - bool(cell.brackets))

    widths = [max(len(padded(c, m)) for c in own) for own, m in zip(columns, marks, strict=True)]

    def line(row: list[Cell] | list[str], indent: str = "") -> str:
        cells = zip(row[1:], marks[1:], widths[1:], strict=True)
        label = (indent + str(row[0])).ljust(widths[0] + 1)
        return "  ".join([label, *(padded(cell, m).rjust(w) for cell, m, w in cells)]).rstrip()

    rule = "-" * (sum(widths) + 2 * len(widths) - 1)
    lines = [rule, line(layout.header)]
    for title, own in layout.sections:
        lines += [rule, *[title] * bool(title), *(line(row, "  " * bool(title)) for row in own)]
    return "\n".join([*lines, rule, *textwrap.wrap(layout.note, max(len(rule), _NARROWEST_NOTE))])


def _markdown(cell: Cell) -> str:
    if isinstance(cell, Number):
        return cell.figures + cell.mark.replace("*", r"\*")
    text = cell.letter if isinstance(cell, Symbol) else cell
    text = re.sub(r"[\\`*_\[\]|~$^@{}]|:(?=//|\w+:)|(?<=www)\.", r"\\\g<0>", text)
    return html.escape(text, quote=False)


def as_markdown(layout: Layout) -> str:
    count = len(layout.header) - 1
    rows = [[*map(_markdown, layout.header)], [":--", *["--:"] * count]]
    for row in layout.lines():
        cells = [*map(_markdown, row)]
        rows.append(cells if len(row) > 1 else [f"**{cells[0]}**", *[""] * count])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows) + f"\n{_markdown(layout.note)}\n"


def _html(cell: Cell) -> str:
    if isinstance(cell, Number):
        text = cell.figures.replace("-", "−") + f"<sup>{cell.mark}</sup>" * bool(cell.mark)
    else:
        text = html.escape(cell.letter if isinstance(cell, Symbol) else cell)
    # As references, the letters read the same whatever encoding a page declares.
    return text.encode("ascii", "xmlcharrefreplace").decode()


def as_html(layout: Layout) -> str:
    span, left = f'colspan="{len(layout.header)}"', 'style="text-align: left; font-weight: normal"'
    ruled = 'style="border-top: 1px solid"'
    names = "".join(f'<th scope="col">{_html(name)}</th>' for name in layout.header)
    lines = [
        # The classes keep MathJax from reading names that hold dollar signs.
        '<table class="tex2jax_ignore mathjax_ignore" '
        'style="border-collapse: collapse; text-align: right">',
        f"<thead {ruled}><tr>{names}</tr></thead>",
    ]
    for title, rows in layout.sections:
        lines.append(f"<tbody {ruled}>")
        lines += [f"<tr><th {span} {left}><em>{_html(title)}</em></th></tr>"] * bool(title)
        for label, *cells in rows:
            own = "".join(f'<td style="padding: 0.1em 0.6em">{_html(cell)}</td>' for cell in cells)
            lines.append(f'<tr><th scope="row" {left}>{_html(label)}</th>{own}</tr>')
        lines.append("</tbody>")
    note = f"<small>{_html(layout.note)}</small>"
    lines += [f"<tfoot {ruled}><tr><td {span} {left}>{note}</td></tr></tfoot>", "</table>\n"]
    return "\n".join(lines)


def _tex(cell: Cell) -> str:
    if isinstance(cell, Number):
        mark = cell.mark.replace("†", r"\dagger")
        return f"${cell.figures}^{{{mark}}}$" if mark else f"${cell.figures}$"
    text = unicodedata.normalize("NFC", cell.letter if isinstance(cell, Symbol) else cell)
    return re.sub(r"-\{\}(?!-)", "-", "".join(map(_tex_letter, text.replace("\u2011", "-"))))


@cache
def _tex_letter(letter: str) -> str:
    from pylatexenc.latexencode import unicode_to_latex

    if letter in _TEX or _AS_IS.match(letter):
        return _TEX.get(letter, letter)
    code = unicode_to_latex(letter, replacement_latex_protection="none", unknown_char_warning=False)
    if _IN_T1.match(code):
        return rf"{{\fontencoding{{T1}}\selectfont{code}}}"
    return code + "{}" * (code.startswith("\\") and code[-1].isalpha())


def as_latex(layout: Layout, caption: str | None, label: str | None) -> str:
    if label is not None and not re.fullmatch(r"[\w:./-]+", label, re.ASCII):
        raise ValueError(f"label must be a key such as 'tab:main', not {label!r}.")
    if label is not None and caption is None:
        raise ValueError("A label refers to a caption. Pass caption= too.")
    count = len(layout.header)

    def across(text: str) -> str:
        return rf"\multicolumn{{{count}}}{{l}}{{{text}}} \\"

    lines = [rf"\begin{{tabular}}{{l{'c' * (count - 1)}}}", r"\hline\hline"]
    lines.append(" & ".join(map(_tex, layout.header)) + r" \\")
    for title, rows in layout.sections:
        lines += [r"\hline", *[across(rf"\textit{{{_tex(title)}}}")] * bool(title)]
        lines += [r"\quad " * bool(title) + " & ".join(map(_tex, row)) + r" \\" for row in rows]
    lines.append(r"\hline\hline")
    notes = textwrap.wrap(layout.note, _NARROWEST_NOTE - 15 + 10 * count)
    lines += [*(across(rf"\footnotesize {_tex(note)}") for note in notes), r"\end{tabular}"]
    if caption is not None:
        top = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{_tex(caption)}}}"]
        lines = [*top, *[rf"\label{{{label}}}"] * bool(label), r"\medskip", *lines, r"\end{table}"]
    return "\n".join(lines) + "\n"
