"""Find the table among the lines of a file: its names, its first row and its last."""

import re
from itertools import islice, takewhile

import numpy as np

from graphem_core import InputError
from graphem_toolkit._common.words import count, quote
from graphem_toolkit._reading._lines import Grid, Line, split
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._options import Options
from graphem_toolkit._reading._shapes import time_heads
from graphem_toolkit._reading._spelling import DATE, is_number, is_value, most, parse_number
from graphem_toolkit._reading._vocabulary import kind_of, names_time, role_of

_MAX_PREAMBLE = 1000
_MAX_HEADER = 6
# Names are at most this many lines above the data, with units and formats between.
_NAMES_WITHIN = 4
# Export details that look like a row, as "Rows,30,,", are within this many lines of the names.
_DETAILS_WITHIN = 20
# Units, and the codes of type and width that a gauge writes in their place: 15s, 20d, 14n.
_UNIT = re.compile(
    r"[(\[].*[)\]]|units?|%|percent|°.*|deg.*|[kmµu]?[gsmlw](/.+)?|usd|eur|\d+[sdn]", re.IGNORECASE
)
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
        heading = _best_heading(grid, grid.lines(0, start))
    elif options.header is not False:
        start, heading = _find_header(grid, start, options.header, log)
    names = None
    used: list[Line] = []
    if heading and (names := _fit_names(grid, heading.text, start)):
        if not options.header_rows and _continues_header(grid, names, start):
            start += 1
        near = grid.lines(start - (options.header_rows or _MAX_HEADER), start)
        names, used = _join_names(grid, names, heading, near)
    elif heading:
        _refuse_names(grid, heading, log)
    elif options.header is not False and comment and start == 0:
        names = _fit_names(grid, comment, start)
    if start >= len(grid):
        raise InputError("there are names in it, but no rows of data.")
    stop = next((i for i in range(len(grid) - 1, start, -1) if _may_end(grid, i, start)), start) + 1
    for side, lines in (("above", grid.lines(0, start)), ("below", grid.lines(stop, len(grid)))):
        if aside := [line for line in lines if line.filled and line not in used]:
            first, n = f"{aside[0].place}: {quote(aside[0].text.strip())}", len(aside)
            log.stray_line = log.stray_line or first
            log.notes.append(f"Set aside {count(n, log.unit)} {side} the data, from {first}.")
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
        return top, _best_heading(grid, headings)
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
        return bool(line.n_words and _fit_names(grid, line.text, line.at + 1))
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
    if _counts_by_one(labels):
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


def _best_heading(grid: Grid, headings: list[Line]) -> Line:
    """Of a row of groups, a row of names and a row of units, pick the names."""

    def merit(line: Line) -> tuple[int, ...]:
        cells, last = line.filled, headings[-1]
        is_full = len(cells) == grid.width
        fits = line.block == last.block and (is_full or line is last or not grid.is_spaced)
        units = most(map(_UNIT.fullmatch, cells))
        # Of the rows that name the time, the lower ones give its format.
        timed = is_full and any(
            role_of(cell) in ("date", "time") and len(cell) > 2 for cell in cells
        )
        return (
            fits,
            not units,
            min(len(set(cells)), grid.width),
            timed,
            -line.at if timed else line.at,
        )

    return max(headings, key=merit)


def _join_names(
    grid: Grid, names: list[str], heading: Line, near: list[Line]
) -> tuple[list[str], list[Line]]:
    """Complete the ``names`` of a heading from lines ``near`` it. Return the lines used too.

    Lines are joined only where names repeat: "Close" above "AAA" gives "Close AAA".
    """
    n, at, pad = len(names), heading.at, [] if grid.is_spaced else [""]
    rows = {x.at: x.cells + pad * (n - len(x.cells)) for x in near if x.block == heading.block}
    rows = {i: row for i, row in rows.items() if len(row) == n} | {at: names}
    series = [j for j in grid.value_columns if 0 < j < n or n == len(grid.value_columns)]

    def distinct(names: list[str]) -> int:
        return len({names[j] for j in series} - {""})

    used, joined = [at], names
    for i in sorted(rows, key=lambda i: abs(i - at)):
        trial = _joined([rows[k] for k in sorted({*used, i})])
        if distinct(trial) > distinct(joined):
            used, joined = [*used, i], trial
    if distinct(joined) < len(series):
        used, joined = [at], list(names)
    # The time and the labels come first. They keep a name of their own, on whichever line it is.
    for i, row in sorted(rows.items(), reverse=True):
        leading = list(takewhile(lambda cell: names_time(cell) or kind_of(cell) == "run", row))
        alone = (i > at and not any(row[len(leading) :])) or not any(joined[: len(leading)])
        if leading and (i in used or alone) and row.count(leading[-1]) == 1:
            joined[: len(leading)], used = leading, [*used, i]
    return joined, [grid[i] for i in used]


def _joined(rows: list[list[str]]) -> list[str]:
    """Join rows of names. An empty cell above a name is merged with the cell to its left."""
    names, above = [], [""] * len(rows)
    for j, cells in enumerate(zip(*rows, strict=True)):
        top = next((i for i, cell in enumerate(cells) if cell), 0) if j > 1 else 0
        above = [*above[:top], *cells[top:]]
        names.append(" ".join(dict.fromkeys(filter(None, above))))
    return names


def _fit_names(grid: Grid, line: str, start: int) -> list[str] | None:
    """Match the cells of a line to the columns; None if they do not match."""
    names, rows = split(line, grid.separator), grid.rows_from(start)
    if len(names) > grid.width and grid.is_spaced:
        return _names_by_position(line, rows, grid.width)
    if len(names) >= grid.width or not (
        grid.is_spaced or any(any(row.cells[len(names) :]) for row in rows)
    ):
        return names + [""] * (grid.width - len(names))
    # R gives no name to its column of row names, and tables of months none to their years.
    labels = [row.cells[0] for row in rows]
    counted = _counts_by_one(labels) and (len(labels) > 2 or labels[:1] in (["0"], ["1"]))
    labelled = (counted and not _maybe_one_column(grid, start)) or not any(map(is_number, labels))
    return ["", *names] if len(names) == grid.width - 1 and labelled else None


def _counts_by_one(cells: list[str]) -> bool:
    """Whether cells are whole numbers, each one more than the last."""
    return all(map(str.isdecimal, cells)) and bool((np.diff([*map(int, cells)]) == 1).all())


def _maybe_one_column(grid: Grid, i: int) -> bool:
    """Whether a line like "1,5" may be one number with a decimal comma."""
    return grid.separator == "," and bool(re.fullmatch(r"-?\d+,\d+", grid[i].text.strip()))


def _names_by_position(line: str, rows: list[Line], width: int) -> list[str] | None:
    """Read names with spaces in them: they are two spaces apart, or stand above their column."""
    names = re.split(r"\s{2,}|\t", line.strip())
    if len(names) == width:
        return names
    cells = [list(re.finditer(r"-?[^\s-]+|-", row.text)) for row in rows]
    cells = [row for row in cells if len(row) == width]
    if not cells:
        return None
    centres = np.median([[sum(cell.span()) for cell in row] for row in cells], axis=0)
    words: list[list[str]] = [[] for _ in range(width)]
    for word in re.finditer(r"\S+", line):
        words[np.abs(centres - sum(word.span())).argmin()].append(word[0])
    fits = all(0 < len(name) <= 3 for name in words) and "  " in line.strip()
    return [" ".join(name) for name in words] if fits else None


def _refuse_names(grid: Grid, heading: Line, log: Log) -> None:
    """Stop at names that do not match the columns, unless they are plainly a title."""
    n_names, below = len(heading.filled), heading.at + 1
    adjacent = grid[below].block == heading.block and not heading.is_stub
    if adjacent and (n_names > 1 or _maybe_one_column(grid, below)):
        raise InputError(
            f"{heading.place} has {count(n_names, 'name')}, but the rows below have {grid.width} "
            "cells. Correct it"
            + log.unless_given("separator", ", or check --separator and --decimal")
            + log.unless_given("header", ", or pass --no-header if it is a title")
            + "."
        )
