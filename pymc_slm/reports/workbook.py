"""A table as an Excel workbook, in which numbers are numbers and text is never a formula."""

import io

import numpy as np

from pymc_slm.reports.cells import Cell, Layout, Number, Symbol


def as_workbook(layout: Layout) -> bytes:
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Border, Font, Side

    book = Workbook()
    sheet = book.active
    lines: list[list[Cell]] = [[*layout.header], *layout.lines()]
    sheet.title = "Regression table"
    note: list[Cell] = [layout.note]
    for row, line in enumerate([*lines, note], 1):
        for column, content in enumerate(line, 1):
            cell = sheet.cell(row, column)
            if (
                isinstance(content, Number)
                and len(content.values) == 1
                and np.isfinite(content.values[0])
            ):
                cell.value, cell.number_format = float(content.values[0]), _format(content)
            elif text := content.letter if isinstance(content, Symbol) else str(content):
                # The prefix keeps it text when someone edits the cell, too.
                cell.value, cell.data_type, cell.quotePrefix = text, "s", True
            cell.alignment = Alignment(horizontal="left" if column == 1 else "right")
            cell.font = Font(name="Calibri", size=11, bold=row == 1, italic=len(line) == 1)
            if row in (1, len(lines)):
                cell.border = Border(bottom=Side("thin"))
    for column, cells in enumerate(zip(*(line for line in lines if len(line) > 1), strict=True), 1):
        letter = sheet.cell(1, column).column_letter
        sheet.column_dimensions[letter].width = min(max(len(str(each)) for each in cells) + 3, 60)
    sheet.freeze_panes = "B2"
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _format(number: Number) -> str:
    figures = f"{0:.{number.digits}f}"
    before, after = number.brackets[:1], number.brackets[1:] + number.mark
    return f'"{before}"' * bool(before) + figures + f'"{after}"' * bool(after)
