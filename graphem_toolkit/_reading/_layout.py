"""Find the table among the lines of a file: its names, its first row and its last."""

import re
from collections import Counter

import attrs
import numpy as np

from graphem_core import InputError
from graphem_toolkit._common.words import count, quote
from graphem_toolkit._reading._dates import CLOCK, DATE
from graphem_toolkit._reading._lines import split
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._numbers import is_number

_MAX_PREAMBLE = 1000
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|mean|average|avg|median)\b.*", re.IGNORECASE)
_UNIT = re.compile(r"[(\[].*[)\]]|units?|%|percent|°.*|deg.*|[kmµu]?[gsml](/.+)?|usd|eur", re.I)
_WHOLE = re.compile(r"\d+")


@attrs.frozen
class Layout:
    """The rows of data are ``lines[start:stop]``; ``names`` is None where there is no header."""

    start: int
    stop: int
    width: int
    names: list[str] | None


@attrs.frozen
class Grid:
    """The lines that are neither blank nor comments, and what most of them look like."""

    lines: list[str]
    numbers: list[int]  # of the lines, in the file
    separator: str
    missing: frozenset[str]
    width: int = 0
    value_columns: tuple[int, ...] = ()

    def cells(self, i: int) -> list[str]:
        """The cells of a line."""
        return split(self.lines[i], self.separator)

    def is_value(self, cell: str) -> bool:
        """Whether a cell is a number or a time."""
        return bool(is_number(cell) or DATE.fullmatch(cell) or CLOCK.fullmatch(cell))

    def tally(self, i: int) -> tuple[int, int]:
        """Count the values and the words that a line has where the table has values."""
        cells = self.cells(i)
        found = [cells[j] for j in self.value_columns if j < len(cells)]
        found = [cell for cell in found if cell.lower() not in self.missing]
        n_values = sum(map(self.is_value, found))
        return n_values, len(found) - n_values

    def measured(self, sample: list[list[str]]) -> "Grid":
        """Learn the width and the columns of values from the cells of some lines."""
        rows = [row for row in sample if any(map(self.is_value, row))]
        if not rows:
            raise InputError(
                "found no rows of numbers. If there are some, name what stands between them "
                "with --separator."
            )
        # A tie goes to the lower lines, since the upper ones may be a preamble.
        width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
        columns = []
        for j, cells in enumerate(zip(*(row for row in rows if len(row) == width), strict=True)):
            filled = [cell for cell in cells if cell.lower() not in self.missing]
            if filled and 2 * sum(map(self.is_value, filled)) >= len(filled):
                columns.append(j)
        return attrs.evolve(self, width=width, value_columns=tuple(columns))


def find_layout(grid: Grid, header: bool | None, comment: str | None, log: Log) -> Layout:
    """Find the table. ``comment`` is the comment above the first line, which may hold the names."""
    start = _first_row(grid)
    names, at = None, None
    if header is not False:
        start, at = _find_header(grid, start, header, log)
    if at is not None:
        names = _fit_names(grid, grid.lines[at], start)
    elif header is not False and comment and start == 0:
        names = _fit_names(grid, comment, start)
    if at is not None and names is None:
        _refuse_names(grid, at, log)
        at = None
    if names is None:
        _refuse_sideways(grid, start, log)
    stop = _last_row(grid, start) + 1
    for place, lines in (("above", range(start)), ("below", range(stop, len(grid.lines)))):
        aside = [i for i in lines if i != at and any(grid.cells(i))]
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
    headings = [i for i in range(max(0, top - 4), top) if _is_heading(grid, i)]
    if top - 1 in headings or (headings and top == start):
        return top, _best_heading(grid, headings)
    if top < start and _is_heading(grid, top) and _only_whole_numbers(grid, top):
        return top + 1, top
    if header or _is_numbered(grid, top, log):
        return top + 1, top
    has_title = top > 0 and top == start
    return top, top - 1 if has_title else None


def _could_be_data(grid: Grid, i: int) -> bool:
    n_values, n_words = grid.tally(i)
    if len(grid.cells(i)) != grid.width:
        return False
    return not n_words or 2 * n_values >= n_words


def _is_heading(grid: Grid, i: int) -> bool:
    """Whether a line has words, and a cell for most columns."""
    n_filled = sum(map(bool, grid.cells(i)))
    if grid.separator == " ":
        return bool(grid.tally(i)[1]) and _fit_names(grid, grid.lines[i], i + 1) is not None
    return bool(grid.tally(i)[1]) and 2 * n_filled >= len(grid.value_columns) + (grid.width > 2)


def _best_heading(grid: Grid, headings: list[int]) -> int:
    """Of a row of groups, a row of names and a row of units, pick the names."""

    def merit(i: int) -> tuple[bool, bool, int, int]:
        cells = [cell for cell in grid.cells(i) if cell]
        units = 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells)
        adjacent = grid.numbers[headings[-1]] - grid.numbers[i] == headings[-1] - i
        fits = grid.separator != " " or len(cells) == grid.width or i == headings[-1]
        return adjacent and fits, not units, min(len(set(cells)), grid.width), i

    return max(headings, key=merit)


def _only_whole_numbers(grid: Grid, i: int) -> bool:
    return all(_WHOLE.fullmatch(cell) for cell in grid.cells(i) if grid.is_value(cell))


def _is_numbered(grid: Grid, i: int, log: Log) -> bool:
    """Whether a line of whole numbers above rows of fractions is a header: 0,1,2 from pandas."""
    cells = grid.cells(i)
    labels = cells[1:] if cells[0] == "" else cells
    if cells == ["", "0"]:
        return True
    below = range(i + 1, min(i + 6, len(grid.lines)))
    if len(set(labels)) < max(2, len(labels)) or not all(map(_WHOLE.fullmatch, labels)):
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


def _fit_names(grid: Grid, line: str, start: int) -> list[str] | None:
    """Match the cells of a line to the columns; None if they do not match."""
    names = split(line, grid.separator)
    rows = range(start, min(start + 5, len(grid.lines)))
    if len(names) == grid.width or (len(names) > grid.width and grid.separator != " "):
        return names
    if len(names) > grid.width:
        return _names_by_position(line, [grid.lines[i] for i in rows], grid.width)
    if grid.separator != " " and not any(any(grid.cells(i)[len(names) :]) for i in rows):
        return names + [""] * (grid.width - len(names))
    # R gives no name to its column of row names.
    labels = [grid.cells(i)[0] for i in rows]
    counts = ([str(first + i) for i in range(len(labels))] for first in (0, 1))
    counted = labels in counts and not _maybe_one_column(grid, start)
    if len(names) == grid.width - 1 and (counted or not any(map(is_number, labels))):
        return ["", *names]
    return None


def _maybe_one_column(grid: Grid, i: int) -> bool:
    """Whether a line like "1,5" may be one number with a decimal comma."""
    return grid.separator == "," and bool(re.fullmatch(r"-?\d+,\d+", grid.lines[i].strip()))


def _names_by_position(line: str, rows: list[str], width: int) -> list[str] | None:
    """Read names with spaces in them: they are two spaces apart, or stand above their column."""
    names = re.split(r"\s{2,}|\t", line.strip())
    if len(names) == width:
        return names
    cells = [list(re.finditer(r"-?[^\s-]+|-", row)) for row in rows]
    cells = [row for row in cells if len(row) == width]
    if not cells:
        return None
    centres = np.median([[sum(cell.span()) for cell in row] for row in cells], axis=0)
    words: list[list[str]] = [[] for _ in range(width)]
    for word in re.finditer(r"\S+", line):
        words[np.abs(centres - sum(word.span())).argmin()].append(word[0])
    fits = all(0 < len(name) <= 3 for name in words) and "  " in line.strip()
    return [" ".join(name) for name in words] if fits else None


def _refuse_names(grid: Grid, at: int, log: Log) -> None:
    """Stop at names that do not match the columns, unless they are plainly a title."""
    n_names = sum(map(bool, grid.cells(at)))
    adjacent = grid.numbers[at + 1] == grid.numbers[at] + 1
    if adjacent and (n_names > 1 or _maybe_one_column(grid, at + 1)):
        raise InputError(
            f"{log.unit} {grid.numbers[at]} has {count(n_names, 'name')}, but the rows below have "
            f"{grid.width} cells. Check --separator and --decimal, or pass --no-header if it is "
            "a title."
        )


def _refuse_sideways(grid: Grid, i: int, log: Log) -> None:
    n_dates = sum(bool(DATE.fullmatch(cell)) for cell in grid.cells(i))
    if n_dates > max(2, grid.width / 2):
        raise InputError(
            f"{log.unit} {grid.numbers[i]} is a row of dates; transpose the table, so that time "
            "runs down and each series is a column."
        )


def _last_row(grid: Grid, start: int) -> int:
    """The last line of data, above any totals and footnotes."""
    for i in range(len(grid.lines) - 1, start, -1):
        cells = grid.cells(i)
        filled = [cell for cell in cells if cell]
        n_values, n_words = grid.tally(i)
        if not filled or _is_total(grid, cells, grid.cells(start)):
            continue
        is_text = n_words and not n_values and grid.width > 1
        prose = n_words and not grid.is_value(filled[0]) and len(filled) != grid.width
        if not (is_text or prose):
            return i
    return start


def _is_total(grid: Grid, cells: list[str], first_row: list[str]) -> bool:
    """Whether a row has a word like "Total" at its start or in place of a value."""
    places = [j for j in (0, *grid.value_columns) if j < min(len(cells), len(first_row))]
    return any(_TOTAL.fullmatch(cells[j]) and not _TOTAL.fullmatch(first_row[j]) for j in places)
