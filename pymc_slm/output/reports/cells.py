"""What a table is made of, whatever its format."""

from typing import NamedTuple

import numpy as np


def places(value: float, digits: int) -> int:
    """`digits`, or as many as show two figures of a number below the last decimal's unit."""
    if not 0 < abs(value) < 10.0**-digits:
        return digits
    return min(1 - int(np.floor(np.log10(abs(value)))), 15)


class Number(NamedTuple):
    """One value, or the two ends of an interval."""

    values: tuple[float, ...]
    digits: int
    brackets: str = ""
    mark: str = ""  # stars, or the sign of a median

    @property
    def figures(self) -> str:
        inside = ", ".join(f"{value:z.{self.digits}f}" for value in self.values)
        return f"{self.brackets[:1]}{inside}{self.brackets[1:]}"

    def __str__(self) -> str:
        return self.figures + self.mark


class Symbol(NamedTuple):
    """A name of ours that is a Greek letter wherever one can be shown."""

    name: str
    letter: str

    def __str__(self) -> str:
        return self.name


type Cell = str | Number | Symbol


class Section(NamedTuple):
    title: str
    rows: list[list[Cell]]  # a label, and then a cell for each model


class Layout(NamedTuple):
    header: list[str]
    sections: list[Section]
    note: str

    def lines(self) -> list[list[Cell]]:
        """The rows below the header. A section's title is a row of one cell."""
        lines: list[list[Cell]] = []
        for title, rows in self.sections:
            lines += [[title], *rows] if title else rows
        return lines


def one_line(text: object) -> str:
    """Line breaks and control characters would break any of the formats."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text))
