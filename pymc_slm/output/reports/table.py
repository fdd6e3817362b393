"""What `regression_table` returns."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import pandas as pd

from pymc_slm.files.writing import write_file
from pymc_slm.output.reports import formats
from pymc_slm.output.reports.cells import Layout, one_line
from pymc_slm.output.reports.workbook import as_workbook

type Target = str | PathLike


@dataclass(frozen=True, eq=False, repr=False)
class RegressionTable:
    """Models side by side. Each `to_` method also writes its text to a `path`, if given one."""

    _layout: Layout
    frame: pd.DataFrame  # the unrounded numbers, by the summary's rows and by (model, statistic)

    def to_latex(
        self, path: Target | None = None, *, caption: str | None = None, label: str | None = None
    ) -> str:
        """A `tabular` that needs no package, inside a `table` if it has a caption."""
        caption = None if caption is None else one_line(caption)
        return _written(formats.as_latex(self._layout, caption, label), path)

    def to_markdown(self, path: Target | None = None) -> str:
        """A pipe table."""
        return _written(formats.as_markdown(self._layout), path)

    def to_html(self, path: Target | None = None) -> str:
        """A `table` element, which Word opens too."""
        return _written(formats.as_html(self._layout), path)

    def to_excel(self, path: Target) -> None:
        """An .xlsx workbook, whose cells hold the unrounded estimates."""
        if Path(path).suffix.lower() != ".xlsx":
            raise ValueError(f"Cannot write {Path(path).name!r}. End the name in .xlsx.")
        write_file(path, self.workbook())

    def workbook(self) -> bytes:
        """What `to_excel` writes."""
        return as_workbook(self._layout)

    def __repr__(self) -> str:
        return formats.as_text(self._layout)

    def _repr_html_(self) -> str:
        return self.to_html()


def _written(text: str, path: Target | None) -> str:
    if path is not None:
        write_file(path, text.encode())
    return text
