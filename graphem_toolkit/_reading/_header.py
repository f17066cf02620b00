"""The names of the columns, from a header of one line or of several."""

import re
from itertools import takewhile

import numpy as np

from graphem_core import InputError
from graphem_toolkit._common.words import count
from graphem_toolkit._reading._lines import Grid, Line, split
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._spelling import is_number, most
from graphem_toolkit._reading._vocabulary import kind_of, names_time, role_of

# Units, and the codes of type and width that a gauge writes in their place: 15s, 20d, 14n.
_UNIT = re.compile(
    r"[(\[].*[)\]]|units?|%|percent|°.*|deg.*|[kmµu]?[gsmlw](/.+)?|usd|eur|\d+[sdn]", re.IGNORECASE
)


def best_heading(grid: Grid, headings: list[Line]) -> Line:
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


def join_names(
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


def fit_names(grid: Grid, line: str, start: int) -> list[str] | None:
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
    counted = counts_by_one(labels) and (len(labels) > 2 or labels[:1] in (["0"], ["1"]))
    labelled = (counted and not _maybe_one_column(grid, start)) or not any(map(is_number, labels))
    return ["", *names] if len(names) == grid.width - 1 and labelled else None


def counts_by_one(cells: list[str]) -> bool:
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


def refuse_names(grid: Grid, heading: Line, log: Log) -> None:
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
