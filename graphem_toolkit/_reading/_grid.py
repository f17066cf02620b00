"""Lines as rows of cells, and what most of them look like."""

from collections import Counter

import attrs

from graphem_core import InputError
from graphem_toolkit._reading._dates import CLOCK, DATE
from graphem_toolkit._reading._lines import split
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._numbers import is_number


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

    def measured(self, sample: list[list[str]], log: Log) -> "Grid":
        """Learn the width and the columns of values from the cells of some lines."""
        rows = [row for row in sample if any(map(self.is_value, row))]
        if not rows:
            raise InputError(
                "found no rows of numbers."
                + log.unless_given(
                    "separator",
                    " If there are some, name what stands between them with --separator.",
                )
            )
        # A tie goes to the lower lines, since the upper ones may be a preamble.
        width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
        columns = []
        for j, cells in enumerate(zip(*(row for row in rows if len(row) == width), strict=True)):
            filled = [cell for cell in cells if cell.lower() not in self.missing]
            if filled and 2 * sum(map(self.is_value, filled)) >= len(filled):
                columns.append(j)
        return attrs.evolve(self, width=width, value_columns=tuple(columns))
