"""The options that say how to read a file."""

import dataclasses
from typing import Annotated

from graphem_toolkit._cli.options import panel

_read = panel("Reading the files (each is found out if not given)")


@dataclasses.dataclass(frozen=True)
class Reading:
    """The keywords of `read_series`."""

    time: Annotated[
        str | None, _read("--time", "A,B", "The time column, or its parts, or 'none'.")
    ] = None
    run: Annotated[
        str | None, _read("--run", "A,B", "The columns that tell runs apart, or 'none'.")
    ] = None
    columns: Annotated[str | None, _read("--columns", "A,B", "The series to use.")] = None
    names: Annotated[
        str | None,
        _read("--names", "A,B", "The columns that name the series of a long table, or 'none'."),
    ] = None
    values: Annotated[
        str | None, _read("--values", "A,B", "The columns of a long table's values.")
    ] = None
    across: Annotated[
        bool | None, _read("--across/--no-across", None, "Whether time runs across the columns.")
    ] = None
    missing: Annotated[
        list[str] | None,
        _read("--missing", "X", "A code for a missing value, such as -99.9. Repeatable."),
    ] = None
    separator: Annotated[
        str | None, _read("--separator", "X", "One character, 'tab' or 'space'.")
    ] = None
    decimal: Annotated[str | None, _read("--decimal", "X", "The decimal mark: '.' or ','.")] = None
    date_order: Annotated[str | None, _read("--date-order", "X", "dmy, mdy or ymd.")] = None
    encoding: Annotated[str | None, _read("--encoding", "X", "Such as cp1251.")] = None
    header: Annotated[
        bool | None, _read("--header/--no-header", None, "Whether the columns have names.")
    ] = None
    header_rows: Annotated[int | None, _read("--header-rows", "N", "The lines of the header.")] = (
        None
    )
    skip: Annotated[int | None, _read("--skip", "N", "Lines to ignore at the top.")] = None
    sheet: Annotated[str | None, _read("--sheet", "NAME", "The sheet of a workbook.")] = None
    variable: Annotated[str | None, _read("--variable", "NAME", "The array of a MATLAB file.")] = (
        None
    )
    blank_rows: Annotated[
        str | None, _read("--blank-rows", "X", "What an empty row is: 'gap' or 'skip'.")
    ] = None
