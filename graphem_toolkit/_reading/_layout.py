"""Find the table among the lines of a file: its names, its first row and its last."""

import re
from itertools import islice

import numpy as np

from graphem_core import InputError
from graphem_toolkit._common.words import count, quote
from graphem_toolkit._reading._header import (
    best_heading,
    counts_by_one,
    fit_names,
    join_names,
    refuse_names,
)
from graphem_toolkit._reading._lines import Grid, Line
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._options import Options
from graphem_toolkit._reading._shapes import time_heads
from graphem_toolkit._reading._spelling import DATE, is_value, parse_number
from graphem_toolkit._reading._vocabulary import kind_of, role_of

_MAX_PREAMBLE = 1000
_MAX_HEADER = 6
# Names are at most this many lines above the data, with units and formats between.
_NAMES_WITHIN = 4
# Export details that look like a row, as "Rows,30,,", are within this many lines of the names.
_DETAILS_WITHIN = 20
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|mean|average|avg|median)\b.*", re.IGNORECASE)


def find_layout(
    grid: Grid, options: Options, comment: str | None, log: Log
) -> tuple[range, list[str] | None]:
    """Find the lines of data, and the names if there is a header.

    ``comment`` is the comment above the first line, which may hold the names.
    """
    start, heading = _first_row(grid), None
    if options.header_rows:
        start = min(options.header_rows, len(grid))
        heading = best_heading(grid, grid.lines(0, start))
    elif options.header is not False:
        start, heading = _find_header(grid, start, options.header, log)
    names = None
    used: list[Line] = []
    if heading and (names := fit_names(grid, heading.text, start)):
        if not options.header_rows and _continues_header(grid, names, start):
            start += 1
        near = grid.lines(start - (options.header_rows or _MAX_HEADER), start)
        names, used = join_names(grid, names, heading, near)
    elif heading:
        refuse_names(grid, heading, log)
    elif options.header is not False and comment and start == 0:
        names = fit_names(grid, comment, start)
    if start >= len(grid):
        raise InputError("there are names in it, but no rows of data.")
    stop = next((i for i in range(len(grid) - 1, start, -1) if _may_end(grid, i, start)), start) + 1
    for side, lines in (("above", grid.lines(0, start)), ("below", grid.lines(stop, len(grid)))):
        if aside := [line for line in lines if line.filled and line not in used]:
            log.notes.append(
                f"Set aside {count(len(aside), log.unit)} {side} the data, from {aside[0].place}: "
                f"{quote(aside[0].text.strip())}."
            )
    return range(start, stop), names


def _first_row(grid: Grid) -> int:
    """The first line that has values, and no word where a value belongs."""
    for i, line in enumerate(islice(grid, _MAX_PREAMBLE)):
        clean = line.n_values and not (line.n_words or line.is_stub)
        if clean and len(line.cells) >= min(grid.width, 2) and not _names_follow(grid, i):
            return i
    return next((line.at for line in grid if line.n_values), 0)


def _names_follow(grid: Grid, i: int) -> bool:
    """Whether a full row of names comes before a full row of values, as after "Rows,30,,"."""
    n = len(grid.value_columns)
    lines = islice(grid, i, i + _DETAILS_WITHIN)
    return n > 1 and next((x.n_words for x in lines if n in (x.n_values, x.n_words)), 0) == n


def _find_header(grid: Grid, start: int, header: bool | None, log: Log) -> tuple[int, Line | None]:
    """The first line of data and the line of names, given the first clean line of data."""
    # Rows with a stray word, or with only gaps, are data too, if there are names above them.
    top = start
    while top > 0 and _could_be_data(grid, grid[top - 1]):
        top -= 1
    for line in grid.lines(top, start + 1):
        if _lists_times(grid, line):
            return line.at + 1, line
    first, headings = grid[top], _headings_above(grid, top)
    if headings and (headings[-1].at == top - 1 or top == start):
        return top, best_heading(grid, headings)
    numbers_among_names = top < start and _is_heading(grid, first) and _is_whole(first)
    if numbers_among_names or header or _is_numbered(grid, first, log):
        return top + 1, first
    has_title = 0 < top == start
    return top, grid[top - 1] if has_title else None


def _could_be_data(grid: Grid, line: Line) -> bool:
    return len(line.cells) == grid.width and 2 * line.n_values >= line.n_words


def _headings_above(grid: Grid, i: int) -> list[Line]:
    return [line for line in grid.lines(i - _NAMES_WITHIN, i) if _is_heading(grid, line)]


def _is_heading(grid: Grid, line: Line) -> bool:
    """Whether a line has words, and a cell for most columns."""
    if grid.is_spaced:
        return bool(line.n_words and fit_names(grid, line.text, line.at + 1))
    return line.n_words > 0 and 2 * len(line.filled) >= len(grid.value_columns) + (grid.width > 2)


def _continues_header(grid: Grid, names: list[str], i: int) -> bool:
    """Whether numbers with no time before them, such as depths, tell repeated names apart."""
    if i + 1 >= len(grid) or len(set(names)) == len(names):
        return False
    cells, dated = grid[i].cells, DATE.fullmatch(grid[i + 1].cells[0])
    return bool(dated) and not cells[0] and len(set(zip(names, cells, strict=False))) == len(names)


def _lists_times(grid: Grid, line: Line) -> bool:
    """Whether a line of values is a header of times: dates, or numbers above labelled rows."""
    rows = [row.cells for row in grid.rows_from(line.at + 1)]
    heads, *below = (time_heads([*dict.fromkeys(filter(is_value, r))]) for r in [line.cells, *rows])
    if not heads or not below or len(line.cells) < grid.width - 1:
        return False
    numbers = [time for time in heads.times.values() if isinstance(time, float)]
    if not numbers:
        return 2 * len(heads.times) > grid.width - 4 and not (below[0] and below[0].sure)
    words = {j for row in rows for j, cell in enumerate(row) if cell and not is_value(cell)}
    if words <= set(grid.value_columns) or _headings_above(grid, line.at):
        return False
    # Eight measurements are in order by chance once in 20,000 rows.
    alone = len(numbers) > 7 and not any(below)
    under = [parse_number(cell.replace(",", "."), ".") or 0 for cell in rows[0]]
    rounder = not any(n % 0.25 for n in numbers) and any(n % 0.25 for n in under)
    even = np.allclose(np.diff(numbers, 2), 0)
    named = kind_of(line.cells[0]) or role_of(line.cells[0])
    return heads.sure or (len(numbers) > 3 and bool(even or rounder or alone or named))


def _is_whole(line: Line) -> bool:
    return all(map(str.isdecimal, filter(is_value, line.cells)))


def _is_numbered(grid: Grid, line: Line, log: Log) -> bool:
    """Whether a line of whole numbers above rows of fractions is a header: 0,1,2 from pandas."""
    if line.cells == ["", "0"]:
        return True
    labels = line.cells if line.cells[0] else line.cells[1:]
    if len(set(labels)) < max(2, len(labels)) or not all(map(str.isdecimal, labels)):
        return False
    whole_below = [_is_whole(row) for row in grid.rows_from(line.at + 1)]
    if line.cells[0] and all(whole_below):
        return False
    if counts_by_one(labels):
        return True
    if not any(whole_below):
        log.warnings.append(
            f"The first row ({line.place}) has only whole numbers, and was read as data. If they "
            "are the names of the columns, pass --header."
        )
    return False


def _may_end(grid: Grid, i: int, start: int) -> bool:
    """Whether a line may be the last of the data, and is no total and no footnote."""
    line = grid[i]
    is_code = len(line.cells) == 1 and line.is_stub  # for a missing value, as NOAA gives it
    # A word like "Total" stands at the start of its row, or in place of a value.
    pairs = enumerate(zip(line.cells, grid[start].cells, strict=False))
    totals = [j for j, (cell, top) in pairs if _TOTAL.fullmatch(cell) and not _TOTAL.fullmatch(top)]
    if not line.filled or is_code or {0, *grid.value_columns}.intersection(totals):
        return False
    is_text = not line.n_values and grid.width > 1
    prose = not is_value(line.filled[0]) and len(line.filled) != grid.width
    return not (line.n_words and (is_text or prose))
