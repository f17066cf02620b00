"""Open a file, tell its format by its content, and read its cells."""

import io
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from graphem_core import GraphEMError, InputError
from graphem_toolkit._reading._arrays import read_matlab, read_npy, read_parquet
from graphem_toolkit._reading._lines import read_lines
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._names import Cells
from graphem_toolkit._reading._options import MAX_BYTES, MAX_WORKBOOK_BYTES, Options
from graphem_toolkit._reading._text import read_text
from graphem_toolkit._reading._workbook import read_workbook

Source = str | os.PathLike[str]

# The first bytes of each format. A file with none of these is text.
_ZIP = b"PK\x03\x04"
_FORMATS: dict[bytes, tuple[str, Callable[[BinaryIO, Options, Log], Cells]]] = {
    _ZIP: ("an xlsx workbook", read_workbook),
    b"PAR1\x15": ("Parquet", read_parquet),
    b"\x93NUMPY": ("an npy array of numbers", read_npy),
    b"MATLAB 5.0 MAT": ("a MATLAB file", read_matlab),
}
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "this is an old or password-protected Excel file; save it as xlsx or CSV.",
    b"MATLAB 7.3": "this is a MATLAB file of version 7.3; save it again with the flag -v7.",
    b"\x1f\x8b": "this file is compressed; unpack it first, or pipe it in and pass - as the file.",
}


def name_of(source: Source) -> str:
    """What messages call a source."""
    return "standard input" if source == "-" else os.fspath(source)


def read_cells(source: Source, options: Options, log: Log) -> Cells:
    """Read text, xlsx, Parquet, npy or MATLAB from a path, or from standard input for "-"."""
    with _open(source) as stream:
        start = stream.read(16)
        limit, what = (
            (MAX_WORKBOOK_BYTES, "a workbook; save it as CSV or Parquet")
            if start.startswith(_ZIP)
            else (MAX_BYTES, "a file")
        )
        if stream.seek(0, os.SEEK_END) > limit:
            raise InputError(f"it is larger than {limit / 1e6:,.0f} MB, the limit for {what}.")
        stream.seek(0)
        for mark in filter(start.startswith, _REFUSED):
            raise InputError(_REFUSED[mark])
        for mark in filter(start.startswith, _FORMATS):
            kind, read = _FORMATS[mark]
            try:
                return read(stream, options, log)
            except (GraphEMError, MemoryError):
                raise
            except Exception as error:  # the libraries raise many types for a damaged file
                raise InputError(f"cannot read it as {kind} ({error}); save it again.") from error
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
