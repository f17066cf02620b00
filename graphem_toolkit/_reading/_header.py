"""The names of the columns, from a header of one line or of several."""

import re
from itertools import takewhile

import numpy as np

from graphem_core import InputError
from graphem_toolkit._common.words import count
from graphem_toolkit._reading._lines import Grid, split
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._spelling import is_number
from graphem_toolkit._reading._vocabulary import kind_of, names_time, role_of

# Units, and the codes of type and width that a gauge writes in their place: 15s, 20d, 14n.
_UNIT = re.compile(
    r"[(\[].*[)\]]|units?|%|percent|°.*|deg.*|[kmµu]?[gsmlw](/.+)?|usd|eur|\d+[sdn]", re.IGNORECASE
)


def best_heading(grid: Grid, headings: list[int]) -> int:
    """Of a row of groups, a row of names and a row of units, pick the names."""

    def merit(i: int) -> tuple[int, ...]:
        cells = [cell for cell in grid.cells(i) if cell]
        units = 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells)
        adjacent = grid.numbers[headings[-1]] - grid.numbers[i] == headings[-1] - i
        fits = grid.separator != " " or len(cells) == grid.width or i == headings[-1]
        # Of the rows that name the time, the lower ones give its format.
        timed = any(role_of(cell) in ("date", "time") and len(cell) > 2 for cell in cells)
        rank = len(grid.lines) * 2 - i if timed and len(cells) == grid.width else i
        return adjacent and fits, not units, min(len(set(cells)), grid.width), rank

    return max(headings, key=merit)


def join_names(
    grid: Grid, names: list[str], at: int, lines: list[int]
) -> tuple[list[str], list[int]]:
    """Complete the ``names`` of line ``at`` from other ``lines``. Return those that were used too.

    Lines are joined only where names repeat: "Close" above "AAA" gives "Close AAA".
    """
    n = len(names)
    rows = {i: grid.cells(i) for i in lines}
    if grid.separator != " ":
        rows = {i: row + [""] * (n - len(row)) for i, row in rows.items()}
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
    return joined, used


def _joined(rows: list[list[str]]) -> list[str]:
    """Join rows of names. An empty cell above a name is merged with the cell to its left."""
    names, above = [], [""] * len(rows)
    for j, cells in enumerate(zip(*rows, strict=True)):
        top = next((i for i, cell in enumerate(cells) if cell), 0) if j > 1 else 0
        above = [*above[:top], *cells[top:]]
        names.append(" ".join(dict.fromkeys(filter(None, above))))
    return names


def fit_names(grid: Grid, line: str, start: int) -> list[str] | None:
    """Match the cells of a line to the columns; None if they do not match."""
    names = split(line, grid.separator)
    rows = range(start, min(start + 5, len(grid.lines)))
    if len(names) == grid.width or (len(names) > grid.width and grid.separator != " "):
        return names
    if len(names) > grid.width:
        return _names_by_position(line, [grid.lines[i] for i in rows], grid.width)
    if grid.separator != " " and not any(any(grid.cells(i)[len(names) :]) for i in rows):
        return names + [""] * (grid.width - len(names))
    # R gives no name to its column of row names, and tables of months none to their years.
    labels = [grid.cells(i)[0] for i in rows]
    counted = all(map(str.isdecimal, labels)) and (np.diff([*map(int, labels)]) == 1).all()
    counted = counted and (len(labels) > 2 or labels[:1] in (["0"], ["1"]))
    labelled = (counted and not _maybe_one_column(grid, start)) or not any(map(is_number, labels))
    if len(names) == grid.width - 1 and labelled:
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


def refuse_names(grid: Grid, at: int, log: Log) -> None:
    """Stop at names that do not match the columns, unless they are plainly a title."""
    n_names = sum(map(bool, grid.cells(at)))
    adjacent = grid.numbers[at + 1] == grid.numbers[at] + 1 and not grid.is_stub(at)
    if adjacent and (n_names > 1 or _maybe_one_column(grid, at + 1)):
        raise InputError(
            f"{log.unit} {grid.numbers[at]} has {count(n_names, 'name')}, but the rows below have "
            f"{grid.width} cells. Correct it"
            + log.unless_given("separator", ", or check --separator and --decimal")
            + log.unless_given("header", ", or pass --no-header if it is a title")
            + "."
        )
