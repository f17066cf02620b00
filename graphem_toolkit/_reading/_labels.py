"""Labels: the columns that part the rows into groups, as runs or as the series of a long table."""

import re
from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from graphem_core._checks import Mask
from graphem_toolkit._reading._column import Column, Columns, columns_of
from graphem_toolkit._reading._steps import Integers
from graphem_toolkit._reading._vocabulary import names_time

# The share of rows that may repeat their time and labels: a clock change, a pasted row.
SLIPS = 0.02
# A label holds for a stretch of so many rows, on average. A count changes sooner.
STRETCH = 3
_IDENTIFIER = re.compile(r"(?i:(site|station)[ _.]?(no|number|code)?|(.*[ _.])?id)|.*[a-z]I[Dd]")


@attrs.frozen(eq=False)
class Groups:
    """The rows of a table in groups. ``codes`` number the groups in order of appearance."""

    codes: Integers

    @classmethod
    def of(cls, labels: pd.DataFrame) -> Self:
        """Group the rows that agree in all columns. With no columns, all rows are one group."""
        return cls(np.zeros(len(labels), np.int64)).by(columns_of(labels))

    def by(self, columns: Columns) -> Self:
        """Part each group by further columns."""
        codes = self.codes
        for column in columns:
            own, values = pd.factorize(column.cells, use_na_sentinel=False)
            codes = pd.factorize(codes * len(values) + own)[0] if codes.any() else own
        return type(self)(codes)

    def only_by(self, columns: Columns) -> Self:
        """Group the same rows by these columns alone."""
        return type(self)(np.zeros_like(self.codes)).by(columns)

    def __len__(self) -> int:
        return int(self.codes.max(initial=-1)) + 1

    @property
    def changes(self) -> Mask:
        """Which steps from a row to the next go to another group."""
        return np.asarray(np.diff(self.codes) != 0)

    @property
    def repeats(self) -> float:
        """The share of rows that are not the first of their group."""
        return 1 - len(self) / len(self.codes)

    @property
    def in_blocks(self) -> bool:
        """Whether the rows of each group stand together."""
        return bool(self.changes.sum() < len(self))

    def fixes(self, column: Column) -> bool:
        """Whether a column has at most one value in each group."""
        cells = column.cells.astype("string") if column.cells.dtype.kind == "O" else column.cells
        return bool(cells.groupby(self.codes).nunique().max() <= 1)

    def crosses(self, columns: Columns) -> bool:
        """Whether at least half of all pairs of a group and these labels occur, as in a design."""
        return len(self) * len(self.only_by(columns)) <= 2 * len(self.by(columns))


def named_runs(rows: Groups, columns: Columns) -> Columns:
    """Find the columns that are named like runs and hold labels, not measurements."""
    found: Columns = []
    for column in columns:
        if column.kind != "run" or (column.is_numeric and not column.is_whole):
            continue
        runs = rows.by([*found, column])
        sizes = np.bincount(runs.codes)
        # Runs that take turns are of about one length, unlike the values of a count.
        in_turns = str(column).lower() == "run" and sizes.max() <= 2 * sizes.min()
        if runs.repeats >= 0.5 and (runs.in_blocks or in_turns or not column.is_numeric):
            found.append(column)
    return found


def is_identifier(column: Column, runs: Groups, levels: Columns) -> bool:
    """Whether it is a level of an index, or named like ``site_no``, and holds for stretches."""
    named = _IDENTIFIER.fullmatch(str(column)) and not names_time(column.name)
    is_id = named and (column.is_whole or str(column).lower() == "id")
    if not (is_id or (column in levels and len(levels) > 1)):
        return False
    finer = runs.by([column])
    return finer.in_blocks and STRETCH * len(finer) <= len(finer.codes)


def find_keys(times: Groups, columns: Columns, levels: Sequence[Column] = ()) -> Columns:
    """Choose the fewest ``columns`` that tell apart the rows of each time; none if none do."""
    depth = np.bincount(times.codes).max()
    tried = [column for column in columns if _may_label(column, depth, column in levels)]
    keys: Columns = []
    while tried and times.repeats > SLIPS:
        best = min(tried, key=lambda column: (-len(times.by([column])), _demerits(column)))
        keys.append(best)
        tried.remove(best)
        times = times.by([best])
    return keys if times.repeats <= SLIPS else []


def _may_label(column: Column, depth: int, is_level: bool) -> bool:
    """Whether a column may tell ``depth`` rows of one time apart by design, and not by chance."""
    if column.kind == "value" or (names_time(column.name) and not column.kind):
        return False
    cells, named = column.cells, bool(is_level or column.kind or _IDENTIFIER.fullmatch(str(column)))
    if not column.is_numeric:
        return (named or column.is_text) and not (column.is_dated or column.is_clock)
    if cells.hasnans or named:
        return not cells.hasnans and column.is_whole
    values = np.unique(cells)
    stretches = STRETCH * np.count_nonzero(np.diff(cells)) < len(cells) and column.is_whole
    # 1, 2, 3 at each time may as well be hours or prompts.
    counts = values[0] <= 1 and (np.diff(values) == 1).all()
    return bool(stretches or (len(values) <= depth and not counts))


def _demerits(column: Column) -> tuple[int, ...]:
    """Of columns that serve equally, a name is better than its unit, its code or its number."""
    cells, kind, code = column.cells, column.kind, str(column).lower().endswith("code")
    return cells.hasnans, cells.nunique(), kind == "unit", column.is_numeric, not kind, code


def plain_label(cell: Any) -> Any:
    """A label as Python has it. A column of whole numbers with a gap holds them as floats."""
    cell = cell.item() if isinstance(cell, np.generic) else cell
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def label_texts(labels: pd.DataFrame, between: str) -> list[str]:
    """Write each row of some columns of labels as one name."""
    rows = (filter(pd.notna, row) for row in labels.to_numpy(object))
    return [between.join(str(plain_label(cell)) for cell in row) for row in rows]
