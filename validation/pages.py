"""Tables in Markdown, and their places in the pages."""

from collections.abc import Iterable
from pathlib import Path

FOLDER = Path(__file__).parent


def line(cells: Iterable[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def table(columns: list[str], rows: Iterable[Iterable[object]]) -> str:
    return "\n".join([line(columns), "|---" * len(columns) + "|", *map(line, rows)])


def write(page: str, columns: list[str], rows: Iterable[Iterable[object]]) -> None:
    """Put each row, as it comes, in the page's table that has these columns.

    It replaces the row with the same first cell, so a part of a check can be run alone.
    """
    path, header = FOLDER / page, line(columns)
    print(header)
    for row in map(line, rows):
        print(row, flush=True)
        lines = path.read_text("utf-8").split("\n")
        at, key = lines.index(header) + 2, row[: row.index(" | ") + 2]
        while lines[at] and not lines[at].startswith(key):
            at += 1
        lines[at : at + bool(lines[at])] = [row]
        path.write_text("\n".join(lines), "utf-8")
