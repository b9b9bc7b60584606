"""The rows of an xlsx workbook, as the text that a CSV file would hold."""

import io
import re
import warnings
from collections.abc import Iterator
from typing import Any

from scenarios.errors import InputError
from scenarios.files.numbers import stored_value
from scenarios.files.text import open_zip


def sheet_rows(content: bytes, source: str) -> dict[str, Iterator[tuple[int, list[str]]]]:
    """Each visible sheet's numbered rows, read as they are asked for."""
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
    return InputError(source, f"is not a readable xlsx workbook: {error!r}", "Save it again, or as CSV.")


def _rows(sheet: Any, source: str) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # Some writers state a wrong size.
    try:
        for number, cells in enumerate(sheet.iter_rows(), start=1):
            yield number, [_text(cell) for cell in cells]
    except Exception as error:
        raise _damaged(source, error) from None


def _text(cell: Any) -> str:
    text = stored_value(cell.value)
    if text.isdigit() and re.fullmatch("0+", cell.number_format):  # 007, shown by its format.
        return text.zfill(len(cell.number_format))
    return text
