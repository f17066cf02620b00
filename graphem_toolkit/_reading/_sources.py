"""Open a file, tell its format by its content, and read its cells."""

import csv
import io
import os
import sys
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import attrs
import numpy as np
import pandas as pd

from graphem_core import GraphEMError, InputError
from graphem_core._errors import import_extra
from graphem_toolkit._common.words import quote, some
from graphem_toolkit._reading._lines import read_lines
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._options import MAX_BYTES, MAX_WORKBOOK_BYTES, Options, check_size
from graphem_toolkit._reading._text import Cells, read_text

Source = str | os.PathLike[str]

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "this is an old or password-protected Excel file; save it as xlsx or CSV.",
    b"\x1f\x8b": "this file is compressed; unpack it first, or pipe it in and pass - as the file.",
}


def name_of(source: Source) -> str:
    """What messages call a source."""
    return "standard input" if source == "-" else os.fspath(source)


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Put a name in front of the message of any bad input."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error.__cause__
    except OSError as error:
        raise InputError(f"{name}: cannot read it ({error.strerror or error}).") from error


def read_cells(source: Source, options: Options, log: Log) -> Cells:
    """Read text, xlsx, Parquet or npy from a path, or from standard input for "-"."""
    with _open(source) as stream:
        _check_bytes(stream, MAX_BYTES, "a file")
        start = stream.read(8)
        stream.seek(0)
        for mark, message in _REFUSED.items():
            if start.startswith(mark):
                raise InputError(message)
        if start.startswith(b"PK\x03\x04"):
            return _read_workbook(stream, options, log)
        if start.startswith(b"PAR1\x15"):
            return _read_parquet(stream)
        if start.startswith(b"\x93NUMPY"):
            return _array_cells(_read_array(stream))
        log.unit = "line"
        return read_text(read_lines(stream, options.encoding, log), options, log)


def _open(source: Source) -> BinaryIO:
    if source == "-":
        return io.BytesIO(sys.stdin.buffer.read(MAX_BYTES + 1))
    stream = Path(source).open("rb")  # noqa: SIM115 (the caller closes it)
    if stream.seekable():
        return stream
    with stream:
        return io.BytesIO(stream.read(MAX_BYTES + 1))


def _check_bytes(stream: BinaryIO, limit: int, kind: str) -> None:
    if stream.seek(0, os.SEEK_END) > limit:
        raise InputError(f"it is larger than {limit / 1e6:,.0f} MB, the limit for {kind}.")
    stream.seek(0)


@contextmanager
def _decoding(kind: str) -> Iterator[None]:
    """Report a damaged file; the libraries raise errors of many types for one."""
    try:
        yield
    except (GraphEMError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"cannot read it as {kind} ({error}); save it again.") from error


def _read_array(stream: BinaryIO) -> np.ndarray[Any, Any]:
    """Read an npy file, never running the pickles that one may hold."""
    with _decoding("an npy array of numbers"):
        return np.lib.format.read_array(stream, allow_pickle=False)


def _array_cells(array: np.ndarray[Any, Any]) -> Cells:
    if array.ndim not in (1, 2) or not (array.dtype.names or array.dtype.kind in "biuf"):
        raise InputError(
            f"the array has shape {array.shape} and type {array.dtype}; save real numbers with "
            "shape (steps, series), one file for each run."
        )
    check_size(len(array), array[:1].size)
    with _decoding("a table"):
        frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("="), copy=False))
    return _frame_cells(frame, named=bool(array.dtype.names))


def _read_parquet(stream: BinaryIO) -> Cells:
    import_extra("pyarrow", "parquet", "Reading Parquet")
    from pyarrow import parquet

    with _decoding("Parquet"):
        file = parquet.ParquetFile(stream)
        check_size(file.metadata.num_rows, file.metadata.num_columns)
        frame = file.read().to_pandas()
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    return _frame_cells(frame, named=True)


def _frame_cells(frame: pd.DataFrame, *, named: bool) -> Cells:
    if frame.empty:
        raise InputError("there is no data in it.")
    names = [str(name) for name in frame.columns] if named else None
    frame = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1))
    return Cells(frame, names, typed=True)


def _read_workbook(stream: BinaryIO, options: Options, log: Log) -> Cells:
    """Write a sheet out as lines, so that titles, headers and totals are found as in text."""
    import openpyxl

    _check_bytes(stream, MAX_WORKBOOK_BYTES, "a workbook; save it as CSV or Parquet")
    with _decoding("an xlsx workbook"), warnings.catch_warnings():
        # These are about styles and extensions, which have no bearing on the values.
        warnings.filterwarnings("ignore", module="openpyxl")
        if "xl/workbook.xml" not in zipfile.ZipFile(stream).namelist():
            raise InputError("this is an archive, not an xlsx workbook; save the table as CSV.")
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        rows = _rows(_choose_sheet(book, options.sheet, log))
    width = max(map(len, rows), default=0)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    lines = text.getvalue().splitlines(keepends=True)
    return read_text(lines, attrs.evolve(options, separator=","), log)


def _choose_sheet(book: Any, wanted: str | None, log: Log) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if wanted is not None:
        if wanted not in sheets:
            raise InputError(f"--sheet is {quote(wanted)}; the sheets are {some(sheets, 20)}.")
        return sheets[wanted]
    tables = [name for name, sheet in sheets.items() if _has_numbers(sheet)] or list(sheets)[:1]
    if len(sheets) > 1:
        others = some(quote(name) for name in sheets if name != tables[0])
        (log.warnings if len(tables) > 1 else log.notes).append(
            f"Read sheet {quote(tables[0])}, and not {others}; --sheet chooses another."
        )
    return sheets[tables[0]]


def _has_numbers(sheet: Any) -> bool:
    sheet.reset_dimensions()
    rows = sheet.iter_rows(max_row=200, values_only=True)
    return sum(any(isinstance(cell, int | float) for cell in row) for row in rows) > 2


def _rows(sheet: Any) -> list[list[str]]:
    # Some programs write a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    rows = []
    for row in sheet.iter_rows(values_only=True):
        rows.append(["" if cell is None else " ".join(str(cell).split()) for cell in row])
        check_size(len(rows), len(row))
    return rows
