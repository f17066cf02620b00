"""Find the table among the lines of a file: its names, its first row and its last."""

import re

import attrs
import numpy as np

from graphem_toolkit._common.words import count, quote
from graphem_toolkit._reading._header import best_heading, fit_names, join_names, refuse_names
from graphem_toolkit._reading._lines import Grid
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._options import Options
from graphem_toolkit._reading._shapes import time_heads
from graphem_toolkit._reading._spelling import DATE, is_value, parse_number
from graphem_toolkit._reading._vocabulary import kind_of, role_of

_MAX_PREAMBLE = 1000
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|mean|average|avg|median)\b.*", re.IGNORECASE)
_MAX_HEADER = 6


@attrs.frozen
class Layout:
    """The rows of data are ``lines[start:stop]``; ``names`` is None where there is no header."""

    start: int
    stop: int
    width: int
    names: list[str] | None


def find_layout(grid: Grid, options: Options, comment: str | None, log: Log) -> Layout:
    """Find the table. ``comment`` is the comment above the first line, which may hold the names."""
    start, at = _first_row(grid), None
    if options.header_rows:
        start = min(options.header_rows, len(grid.lines))
        at = best_heading(grid, list(range(start)))
    elif options.header is not False:
        start, at = _find_header(grid, start, options.header, log)
    names = None
    used: list[int] = []
    if at is not None and (names := fit_names(grid, grid.lines[at], start)):
        if not options.header_rows and _continues_header(grid, names, start):
            start += 1
        near = range(max(0, start - (options.header_rows or _MAX_HEADER)), start)
        block = [i for i in near if grid.numbers[i] - grid.numbers[at] == i - at]
        names, used = join_names(grid, names, at, block)
    elif at is not None:
        refuse_names(grid, at, log)
    elif options.header is not False and comment and start == 0:
        names = fit_names(grid, comment, start)
    stop = _last_row(grid, start) + 1
    for place, lines in (("above", range(start)), ("below", range(stop, len(grid.lines)))):
        aside = [i for i in lines if i not in used and any(grid.cells(i))]
        if aside:
            log.notes.append(
                f"Set aside {count(len(aside), log.unit)} {place} the data, from {log.unit} "
                f"{grid.numbers[aside[0]]}: {quote(grid.lines[aside[0]].strip())}."
            )
    return Layout(start, stop, max(grid.width, len(names or ())), names)


def _first_row(grid: Grid) -> int:
    """The first line that has values, and no word where a value belongs."""
    for i in range(min(len(grid.lines), _MAX_PREAMBLE)):
        n_values, n_words = grid.tally(i)
        clean = n_values and not n_words and len(grid.cells(i)) >= min(grid.width, 2)
        clean = clean and not grid.is_stub(i)
        if clean and (n_values == len(grid.value_columns) or not _names_follow(grid, i)):
            return i
    return next((i for i in range(len(grid.lines)) if grid.tally(i)[0]), 0)


def _names_follow(grid: Grid, i: int) -> bool:
    """Whether a full row of names comes before a full row of values, as after "Rows,30,,"."""
    n = len(grid.value_columns)
    tallies = map(grid.tally, range(i + 1, min(i + 20, len(grid.lines))))
    return n > 1 and next((tally for tally in tallies if n in tally), None) == (0, n)


def _find_header(grid: Grid, start: int, header: bool | None, log: Log) -> tuple[int, int | None]:
    """The first line of data and the line of names, given the first clean line of data."""
    # Rows with a stray word, or with only gaps, are data too, if there are names above them.
    top = start
    while top > 0 and _could_be_data(grid, top - 1):
        top -= 1
    for i in range(top, start + 1):
        if _lists_times(grid, i):
            return i + 1, i
    headings = [i for i in range(max(0, top - 4), top) if _is_heading(grid, i)]
    if top - 1 in headings or (headings and top == start):
        return top, best_heading(grid, headings)
    if top < start and _is_heading(grid, top) and _only_whole_numbers(grid, top):
        return top + 1, top
    if header or _is_numbered(grid, top, log):
        return top + 1, top
    has_title = top > 0 and top == start
    return top, top - 1 if has_title else None


def _could_be_data(grid: Grid, i: int) -> bool:
    n_values, n_words = grid.tally(i)
    return len(grid.cells(i)) == grid.width and 2 * n_values >= n_words


def _is_heading(grid: Grid, i: int) -> bool:
    """Whether a line has words, and a cell for most columns."""
    n_filled = sum(map(bool, grid.cells(i)))
    if grid.separator == " ":
        return bool(grid.tally(i)[1]) and fit_names(grid, grid.lines[i], i + 1) is not None
    return bool(grid.tally(i)[1]) and 2 * n_filled >= len(grid.value_columns) + (grid.width > 2)


def _continues_header(grid: Grid, names: list[str], i: int) -> bool:
    """Whether numbers with no time before them, such as depths, tell repeated names apart."""
    if i + 1 >= len(grid.lines) or len(set(names)) == len(names):
        return False
    cells = grid.cells(i)
    dated = DATE.fullmatch(grid.cells(i + 1)[0])
    return bool(dated) and not cells[0] and len(set(zip(names, cells, strict=False))) == len(names)


def _lists_times(grid: Grid, i: int) -> bool:
    """Whether a line of values is a header of times: dates, or numbers above labelled rows."""
    rows = [grid.cells(k) for k in range(i, min(i + 6, len(grid.lines)))]
    heads, *below = (time_heads([*dict.fromkeys(filter(is_value, row))]) for row in rows)
    if not heads or not below or len(rows[0]) < grid.width - 1:
        return False
    numbers = [time for time in heads.times.values() if isinstance(time, float)]
    if not numbers:
        return 2 * len(heads.times) > grid.width - 4 and not (below[0] and below[0].sure)
    words = {j for row in rows[1:] for j, cell in enumerate(row) if cell and not is_value(cell)}
    if words <= set(grid.value_columns) or any(_is_heading(grid, k) for k in range(i)[-4:]):
        return False
    # Eight measurements are in order by chance once in 20,000 rows.
    alone = len(numbers) > 7 and not any(below)
    under = [parse_number(cell.replace(",", "."), ".") or 0 for cell in rows[1]]
    rounder = not any(n % 0.25 for n in numbers) and any(n % 0.25 for n in under)
    even, named = np.allclose(np.diff(numbers, 2), 0), kind_of(rows[0][0]) or role_of(rows[0][0])
    return heads.sure or (len(numbers) > 3 and bool(even or rounder or alone or named))


def _only_whole_numbers(grid: Grid, i: int) -> bool:
    return all(cell.isdecimal() for cell in grid.cells(i) if is_value(cell))


def _is_numbered(grid: Grid, i: int, log: Log) -> bool:
    """Whether a line of whole numbers above rows of fractions is a header: 0,1,2 from pandas."""
    cells = grid.cells(i)
    labels = cells[1:] if cells[0] == "" else cells
    if cells == ["", "0"]:
        return True
    below = range(i + 1, min(i + 6, len(grid.lines)))
    if len(set(labels)) < max(2, len(labels)) or not all(map(str.isdecimal, labels)):
        return False
    if cells[0] and all(_only_whole_numbers(grid, row) for row in below):
        return False
    if [int(label) - int(labels[0]) for label in labels] == list(range(len(labels))):
        return True
    if not any(_only_whole_numbers(grid, row) for row in below):
        log.warnings.append(
            f"The first row ({log.unit} {grid.numbers[i]}) has only whole numbers, and was read "
            "as data. If they are the names of the columns, pass --header."
        )
    return False


def _last_row(grid: Grid, start: int) -> int:
    """The last line of data, above any totals and footnotes."""
    for i in range(len(grid.lines) - 1, start, -1):
        cells = grid.cells(i)
        filled = [cell for cell in cells if cell]
        n_values, n_words = grid.tally(i)
        is_code = len(cells) == 1 and grid.is_stub(i)  # for a missing value, as NOAA gives it
        if not filled or is_code or _is_total(grid, cells, grid.cells(start)):
            continue
        is_text = n_words and not n_values and grid.width > 1
        prose = n_words and not is_value(filled[0]) and len(filled) != grid.width
        if not (is_text or prose):
            return i
    return start


def _is_total(grid: Grid, cells: list[str], first_row: list[str]) -> bool:
    """Whether a row has a word like "Total" at its start or in place of a value."""
    places = [j for j in (0, *grid.value_columns) if j < min(len(cells), len(first_row))]
    return any(_TOTAL.fullmatch(cells[j]) and not _TOTAL.fullmatch(first_row[j]) for j in places)
