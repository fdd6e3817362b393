"""A table as an Excel workbook, in which numbers are numbers and text is never a formula."""

import io

import numpy as np

from pymc_slm.output.reports.cells import Cell, Layout, Number, Symbol


def as_workbook(layout: Layout) -> bytes:
    from xlsxwriter import Workbook

    book = Workbook(buffer := io.BytesIO(), {"in_memory": True})
    sheet = book.add_worksheet("Regression table")
    lines: list[list[Cell]] = [[*layout.header], *layout.lines()]
    note: list[Cell] = [layout.note]
    for row, line in enumerate([*lines, note]):
        for column, content in enumerate(line):
            style = book.add_format({"bold": row == 0, "italic": len(line) == 1})
            style.set_align("right" if column else "left")
            style.set_bottom(int(row in (0, len(lines) - 1)))
            if (
                isinstance(content, Number)
                and len(content.values) == 1
                and np.isfinite(content.values[0])
            ):
                style.set_num_format(_format(content))
                sheet.write_number(row, column, float(content.values[0]), style)
            elif text := content.letter if isinstance(content, Symbol) else str(content):
                style.set_quote_prefix()  # which keeps it text when someone edits the cell, too
                if text.startswith("<r>"):  # the library would take it for its own markup
                    sheet.write_rich_string(row, column, text[0], style, text[1:], style)
                else:
                    sheet.write_string(row, column, text, style)
            else:
                sheet.write_blank(row, column, None, style)
    for column, cells in enumerate(zip(*(line for line in lines if len(line) > 1), strict=True)):
        sheet.set_column(column, column, min(max(len(str(each)) for each in cells) + 3, 60))
    sheet.freeze_panes(1, 1)
    book.close()
    return buffer.getvalue()


def _format(number: Number) -> str:
    figures = f"{0:.{number.digits}f}"
    before, after = number.brackets[:1], number.brackets[1:] + number.mark
    return f'"{before}"' * bool(before) + figures + f'"{after}"' * bool(after)
