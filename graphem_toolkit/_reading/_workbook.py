"""Read a sheet of an xlsx workbook."""

import warnings
import zipfile
from datetime import datetime, time
from itertools import zip_longest
from typing import Any, BinaryIO

import attrs

from graphem_core import InputError
from graphem_toolkit._common.words import count, quote, some
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._names import Cells
from graphem_toolkit._reading._options import Options, check_size
from graphem_toolkit._reading._spelling import find_decimal
from graphem_toolkit._reading._text import read_text


def read_workbook(stream: BinaryIO, options: Options, log: Log) -> Cells:
    """Write a sheet out as lines, so that titles, headers and totals are found as in text."""
    import openpyxl

    with warnings.catch_warnings():
        # These are about styles and extensions, which have no bearing on the values.
        warnings.filterwarnings("ignore", module="openpyxl")
        if "xl/workbook.xml" not in zipfile.ZipFile(stream).namelist():
            raise InputError("this is an archive, not an xlsx workbook; save the table as CSV.")
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        sheet = _choose_sheet(book, options.sheet, log)
        rows, unfilled = _rows(sheet)
        if unfilled:
            formulas = openpyxl.load_workbook(stream, read_only=True)[sheet.title]
            _report_formulas(formulas, unfilled, log)
    decimal = options.decimal or _decimal_of_text(rows, log)
    columns = map(_elapsed, zip_longest(*rows))
    lines = [_line(row, decimal) for row in zip(*columns, strict=True)]
    return read_text(lines, attrs.evolve(options, separator=",", decimal=decimal), log)


def _choose_sheet(book: Any, wanted: str | None, log: Log) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if wanted is not None:
        if wanted not in sheets:
            raise InputError(f"--sheet is {quote(wanted)}; the sheets are {some(sheets, 20)}.")
        return sheets[wanted]
    tables = [name for name, sheet in sheets.items() if _has_numbers(sheet)] or list(sheets)[:1]
    if len(sheets) > 1:
        others = [name for name in sheets if name != tables[0]]
        log.tell_choice(f"sheet {quote(tables[0])}", others, "sheet", doubtful=len(tables) > 1)
    return sheets[tables[0]]


def _has_numbers(sheet: Any) -> bool:
    sheet.reset_dimensions()
    rows = sheet.iter_rows(max_row=200, values_only=True)
    return sum(any(isinstance(cell, int | float) for cell in row) for row in rows) > 2


def _rows(sheet: Any) -> tuple[list[list[Any]], set[str]]:
    """The values, and the cells that are listed without one. A saved "" has the type of text."""
    # Some programs write a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    rows, unfilled = [], set()
    for row in sheet.iter_rows():
        rows.append([cell.value for cell in row])
        check_size(len(rows), len(row))
        empty = (cell for cell in row if cell.value is None and cell.data_type == "n")
        unfilled |= {cell.coordinate for cell in empty if hasattr(cell, "coordinate")}
    return rows, unfilled


def _report_formulas(sheet: Any, unfilled: set[str], log: Log) -> None:
    sheet.reset_dimensions()
    formulas = (
        cell.coordinate for row in sheet.iter_rows() for cell in row if cell.data_type == "f"
    )
    if unsaved := [place for place in formulas if place in unfilled]:
        log.warnings.append(
            f"Found {count(len(unsaved), 'formula')} with no saved value ({some(unsaved, 3)}), and "
            "left those cells empty. Open the workbook in a spreadsheet program and save it."
        )


def _decimal_of_text(rows: list[list[Any]], log: Log) -> str:
    """Only numbers that were typed as text have a decimal mark."""
    texts = dict.fromkeys(cell for row in rows for cell in row if isinstance(cell, str))
    try:
        return find_decimal(list(texts)[:5000], ",")
    except InputError as doubt:
        if not any(isinstance(cell, float) for row in rows for cell in row):
            raise
        log.warnings.append(f"Commas in text were read as thousands separators. {doubt}")
        return "."


def _elapsed(column: tuple[Any, ...]) -> list[Any]:
    """Formatted as a time of day, a duration past 24 hours comes as a date in 1900."""
    timed, epoch = any(isinstance(cell, time) for cell in column), datetime(1899, 12, 31)
    return [
        c - epoch if timed and isinstance(c, datetime) and c.year == 1900 else c for c in column
    ]


def _line(row: tuple[Any, ...], decimal: str) -> str:
    """Text is quoted, so that a label like #7 starts no comment. A remark on its own may."""
    texts = ["" if cell is None else " ".join(str(cell).split()) for cell in row]
    if texts and not any(texts[1:]) and texts[0].startswith(("# ", "//")):
        return texts[0] + "\n"
    for j, (cell, text) in enumerate(zip(row, texts, strict=True)):
        text = text.replace(".", decimal) if isinstance(cell, float) else text
        in_quotes = "," in text or (text and isinstance(cell, str) and text.strip("-=+|: "))
        texts[j] = '"' + text.replace('"', '""') + '"' if in_quotes else text
    return ",".join(texts) + "\n"
