"""A text file as words that know their line, so that every error can name one."""

from collections.abc import Callable, Iterator
from typing import NoReturn
from urllib.parse import unquote

import numpy as np
import pandas as pd

from pymc_slm.files.cells import whole_number


class Words:
    """The words of a text, held as offsets into it. Methods take the positions of words."""

    def __init__(self, text: bytes, name: str) -> None:
        self.name, self.text = name, text
        self._bytes = np.frombuffer(text, dtype=np.uint8)
        edges = np.flatnonzero(np.diff(self._bytes > 32, prepend=False, append=False))
        self._starts, self._ends = edges[::2].astype(np.int32), edges[1::2].astype(np.int32)
        breaks = np.flatnonzero(self._bytes == ord("\n"))
        self.lines = (np.searchsorted(breaks, self._starts) + 1).astype(np.int32)
        if not len(self):
            raise ValueError(f"{name}, line 1: the file is empty.")
        # Of the lines that are not blank: the position of the first word, and the number of words.
        self.firsts = np.flatnonzero(np.diff(self.lines, prepend=0))
        self.widths = np.diff(self.firsts, append=len(self))

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, at: int) -> str:
        return self.text[self._starts[at] : self._ends[at]][:60].decode(errors="replace")

    def place(self, at: int) -> str:
        return f"{self.name}, line {self.lines[at]}"

    def places(self, firsts: np.ndarray) -> Callable[[int], str]:
        """Of the links that start at these words. The link -1 stands for the end of the file."""
        return lambda link: self.place(firsts[link] if link >= 0 else -1)

    def fail(self, at: int, problem: str) -> NoReturn:
        raise ValueError(f"{self.place(at)}: {problem}")

    def _each(self, which: np.ndarray | slice) -> Iterator[bytes]:
        spans = map(slice, memoryview(self._starts[which]), memoryview(self._ends[which]))
        return map(self.text.__getitem__, spans)

    def digits(self, which: np.ndarray | slice) -> np.ndarray:
        """The value of each word that is all digits, without padding, and -1 for the others."""
        starts = self._starts[which]
        lengths = self._ends[which] - starts
        values = np.zeros(len(starts), dtype=np.int64)
        plain = (lengths <= 18) & ((self._bytes[starts] != ord("0")) | (lengths == 1))
        for place in range(min(int(lengths.max(initial=0)), 18)):
            digit = self._bytes.take(starts + place, mode="clip") - np.uint8(ord("0"))
            inside = place < lengths
            plain &= ~inside | (digit < 10)
            np.copyto(values, values * 10 + digit, where=inside)
        return np.where(plain, values, -1)

    def count(self, at: int, what: str) -> int:
        """The word as a number of things."""
        number = whole_number(self[at].lstrip("0") if self[at][1:2].isdigit() else self[at])
        if number is None or number < 0:
            self.fail(at, f"expected {what}, but found {self[at]!r}.")
        return number

    def numbers(self, which: np.ndarray) -> np.ndarray:
        """The words as floats."""
        words = self._each(which)
        try:
            return np.fromiter(map(float, words), dtype=float, count=len(which))
        except ValueError:
            at = which[-1 - len(list(words))]  # the last that was read
        remedy = " Write decimals with a point, and no commas." if "," in self[at] else ""
        self.fail(at, f"expected a weight, but found {self[at]!r}.{remedy}")

    def labels(self, which: np.ndarray, escaped_text: bool = False) -> tuple[np.ndarray, pd.Index]:
        """The distinct ids in order of appearance, and each word's position among them."""
        values = self.digits(which)
        if not escaped_text and (values >= 0).all():
            codes, distinct = pd.factorize(values)
            return codes, pd.Index(distinct)
        codes, distinct = pd.factorize(np.fromiter(self._each(which), object, len(which)))
        names = [word.decode(errors="replace") for word in distinct]
        if escaped_text:
            ids = pd.Index([unquote(name) for name in names], dtype="str")
        else:
            names = [name[1:-1] if name[0] == name[-1] == '"' else name for name in names]
            numbers = [whole_number(name) for name in names]
            ids = pd.Index(names if None in numbers else numbers)
        merged, ids = ids.factorize()
        return merged[codes], ids
