"""The rows of an xlsx or xls workbook, as the text that a CSV file would hold."""

import io
import re
import warnings
from collections.abc import Iterator
from typing import Any

from scenarios.errors import InputError
from scenarios.files.formats import XLS
from scenarios.files.numbers import stored_value
from scenarios.files.text import open_zip


def sheet_rows(content: bytes, source: str) -> dict[str, Iterator[tuple[int, list[str]]]]:
    """Each visible sheet's numbered rows, read as they are asked for."""
    return _xls_sheets(content, source) if content.startswith(XLS) else _xlsx_sheets(content, source)


def _xls_sheets(content: bytes, source: str) -> dict[str, Iterator[tuple[int, list[str]]]]:
    import xlrd

    try:
        workbook = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())
        formats = [workbook.format_map[style.format_key].format_str for style in workbook.xf_list]
    except Exception as error:  # Nor has xlrd a common base class for a damaged file.
        raise _damaged(source, error) from None

    def text(cell: Any) -> str:
        is_error = cell.ctype == xlrd.XL_CELL_ERROR  # Its value is then a code, which would pass for a number.
        return _text(
            xlrd.error_text_from_code.get(cell.value, "#ERROR") if is_error else cell.value, formats[cell.xf_index]
        )

    sheets = (sheet for sheet in workbook.sheets() if not sheet.visibility)
    return {sheet.name: enumerate((list(map(text, row)) for row in sheet.get_rows()), start=1) for sheet in sheets}


def _xlsx_sheets(content: bytes, source: str) -> dict[str, Iterator[tuple[int, list[str]]]]:
    import openpyxl  # It parses with defusedxml where that is installed, so entities are refused.

    open_zip(content, source).close()
    try:
        with warnings.catch_warnings(action="ignore"):  # Styles that openpyxl does not know.
            workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except Exception as error:  # openpyxl has no common base class for a damaged file.
        raise _damaged(source, error) from None
    sheets = [sheet for sheet in workbook.worksheets if sheet.sheet_state == "visible"]
    return {sheet.title: _rows(sheet, source) for sheet in sheets}


def _damaged(source: str, error: Exception) -> InputError:
    return InputError(source, f"is not a readable Excel workbook: {error!r}", "Save it again, or as CSV.")


def _rows(sheet: Any, source: str) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # Some writers state a wrong size.
    try:
        for number, cells in enumerate(sheet.iter_rows(), start=1):
            yield number, [_text(cell.value, cell.number_format) for cell in cells]
    except Exception as error:
        raise _damaged(source, error) from None


def _text(value: Any, number_format: str | None) -> str:
    text = stored_value(value)
    if text.isdigit() and re.fullmatch("0+", number_format or ""):  # 007, shown by its format.
        return text.zfill(len(number_format or ""))
    return text
