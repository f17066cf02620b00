"""Read a known matrix of the model."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from graphem_core import GraphEMWarning, InputError
from graphem_toolkit._reading._log import Log, blaming
from graphem_toolkit._reading._names import Cells, named_frame
from graphem_toolkit._reading._options import Options
from graphem_toolkit._reading._sources import Source, name_of, read_cells
from graphem_toolkit._reading._values import to_series


class Matrix(NamedTuple):
    """A matrix, and the labels of its rows and columns. They are empty if the file has none."""

    values: NDArray[np.float64]
    rows: list[str]
    columns: list[str]


def _cells(path: Source, header_rows: int | None, log: Log) -> Cells:
    """The reading options do not apply to a matrix, so their advice is not passed on."""
    cells = read_cells(path, Options(blank_rows="skip", header_rows=header_rows), log)
    if log.guessed_encoding:
        message = (
            f"{name_of(path)}: The file is not UTF-8, and was read as {log.guessed_encoding}, so "
            "its names may be misread; save it as UTF-8."
        )
        warnings.warn(message, GraphEMWarning, stacklevel=2)
    return cells


def read_labelled(path: Source) -> pd.DataFrame:
    """Read the cells under a header as they are, with text and gaps."""
    log = Log(from_file=True)
    with blaming(name_of(path)):
        cells = _cells(path, 1, log)
        # A table of series may have footnotes, but here such a line is a row with a fault.
        if log.stray_line:
            raise InputError(f"{log.stray_line}. This row lacks its number.")
        return named_frame(cells, Options(across=True), log)


def read_matrix(path: Source) -> Matrix:
    """Read a 2-D matrix with no gaps."""
    log = Log(from_file=True)
    with blaming(name_of(path)):
        cells = _cells(path, None, log)
        if cells.n_levels > 1:
            raise InputError("it has three axes; a matrix has two.")
        frame = named_frame(cells, Options(across=True), log)
        frame = frame.dropna(how="all")
        unnamed = int(frame.columns[0] == "Unnamed: 0")
        matrix = to_series(
            frame.iloc[:, unnamed:], Options(decimal=cells.decimal), log, chosen=False
        )
        if len(texts := frame.columns[1 + unnamed :].difference(matrix.columns)):
            raise InputError(f"column {texts[0]!r} holds no numbers; only the first may be labels.")
        if cells.names and not cells.typed and all(map(str.isdecimal, cells.names)):
            # In a matrix of text, "0 1" is likelier a row than the header of one.
            matrix.loc[0] = [float(name) for name in cells.names]
            matrix = matrix.sort_index()
        log.refuse(matrix.isna(), " is missing; a matrix needs every entry.")
    rows = frame.iloc[:, 0] if frame.shape[1] > matrix.shape[1] else []
    columns = matrix.columns if cells.names and len(frame) == len(matrix) else []
    return Matrix(np.array(matrix, dtype=np.float64), [str(row) for row in rows], list(columns))
