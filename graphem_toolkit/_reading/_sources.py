"""Open a file, tell its format by its content, and read its cells."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import pandas as pd

from graphem_core import GraphEMError, InputError
from graphem_core._checks import import_extra
from graphem_toolkit._reading._arrays import read_matlab, read_npy
from graphem_toolkit._reading._lines import read_lines
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._names import Cells, flatten
from graphem_toolkit._reading._options import MAX_BYTES, MAX_WORKBOOK_BYTES, Options, check_size
from graphem_toolkit._reading._text import read_text
from graphem_toolkit._reading._workbook import read_workbook

Source = str | os.PathLike[str]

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
        _check_bytes(stream, MAX_BYTES, "a file")
        start = stream.read(16)
        stream.seek(0)
        for mark, message in _REFUSED.items():
            if start.startswith(mark):
                raise InputError(message)
        if start.startswith(b"PK\x03\x04"):
            _check_bytes(stream, MAX_WORKBOOK_BYTES, "a workbook; save it as CSV or Parquet")
            with _decoding("an xlsx workbook"):
                return read_workbook(stream, options, log)
        if start.startswith(b"PAR1\x15"):
            with _decoding("Parquet"):
                return _frame_cells(_read_parquet(stream, log), array=False)
        if (is_npy := start.startswith(b"\x93NUMPY")) or start.startswith(b"MATLAB 5.0 MAT"):
            with _decoding("an npy array of numbers" if is_npy else "a MATLAB file"):
                read = read_npy if is_npy else read_matlab
                return _frame_cells(read(stream, options, log), array=True)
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


def _read_parquet(stream: BinaryIO, log: Log) -> pd.DataFrame:
    pyarrow = import_extra("pyarrow", "parquet", "Reading Parquet")
    from pyarrow import parquet

    file = parquet.ParquetFile(stream)
    check_size(file.metadata.num_rows, file.metadata.num_columns)
    table = file.read()
    nested = [field.name for field in table.schema if pyarrow.types.is_nested(field.type)]
    log.set_aside(nested, "each cell holds several values")
    return table.drop_columns(nested).to_pandas()


def _frame_cells(frame: pd.DataFrame, *, array: bool) -> Cells:
    if frame.empty:
        raise InputError("there is no data in it.")
    numbered = array and isinstance(frame.columns, pd.RangeIndex)
    heads = (name if isinstance(name, tuple) else [name] for name in frame.columns)
    names = [f"x{j + 1}" if numbered else " ".join(map(str, head)) for j, head in enumerate(heads)]
    frame, levels = flatten(frame.set_axis(names, axis=1))
    header = None if numbered and not levels else [str(name) for name in frame.columns]
    frame = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1))
    return Cells(frame, header, typed=True, n_levels=len(levels), turned=array)
