"""Labels: the columns that part the rows into groups, as runs or as the series of a long table."""

import re
from collections.abc import Container, Hashable, Iterable
from typing import Self

import attrs
import numpy as np
import pandas as pd

from graphem_toolkit._reading._calendar import Integers
from graphem_toolkit._reading._dates import holds_clock, holds_dates
from graphem_toolkit._reading._numbers import is_numeric, is_text, is_whole
from graphem_toolkit._reading._vocabulary import Columns, kind_of, names_time

# The share of rows that may repeat their time and labels: a clock change, a pasted row.
SLIPS = 0.02
_IDENTIFIER = re.compile(r"(?i:(site|station)[ _.]?(no|number|code)?|(.*[ _.])?id)|.*[a-z]I[Dd]")


@attrs.frozen(eq=False)
class Groups:
    """The rows of a frame in groups. ``codes`` number the groups in order of appearance."""

    frame: pd.DataFrame
    codes: Integers

    @classmethod
    def of(cls, frame: pd.DataFrame, names: Iterable[Hashable] = ()) -> Self:
        """Group the rows that agree in some columns."""
        return cls(frame, np.zeros(len(frame), np.int64)).by(names)

    def by(self, names: Iterable[Hashable]) -> Self:
        """Part each group by further columns."""
        codes = self.codes
        for name in names:
            own, values = pd.factorize(self.frame[name], use_na_sentinel=False)
            codes = pd.factorize(codes * len(values) + own)[0] if codes.any() else own
        return type(self)(self.frame, codes)

    def __len__(self) -> int:
        return int(self.codes.max(initial=-1)) + 1

    @property
    def repeats(self) -> float:
        """The share of rows that are not the first of their group."""
        return 1 - len(self) / len(self.codes)

    @property
    def in_blocks(self) -> bool:
        """Whether the rows of each group stand together."""
        return bool(np.count_nonzero(np.diff(self.codes)) < len(self))

    def crosses(self, names: Columns) -> bool:
        """Whether at least half of all pairs of a group and these labels occur, as in a design."""
        return len(self) * len(Groups.of(self.frame, names)) <= 2 * len(self.by(names))


def named_runs(frame: pd.DataFrame, names: Columns) -> Columns:
    """Find the columns that are named like runs and hold labels, not measurements."""
    found: Columns = []
    for name in names:
        if kind_of(name) != "run" or (is_numeric(frame[name]) and not is_whole(frame[name])):
            continue
        runs = Groups.of(frame, [*found, name])
        sizes = np.bincount(runs.codes)
        # Runs that take turns are of about one length, unlike the values of a count.
        in_turns = str(name).lower() == "run" and sizes.max() <= 2 * sizes.min()
        if runs.repeats >= 0.5 and (runs.in_blocks or in_turns or not is_numeric(frame[name])):
            found.append(name)
    return found


def identifiers(runs: Groups, names: Columns, levels: Columns) -> Columns:
    """Find levels of an index, and columns like ``site_no``, that hold for stretches of rows."""
    found = []
    for name in names:
        named = _IDENTIFIER.fullmatch(str(name)) and not names_time(name)
        is_id = named and (is_whole(runs.frame[name]) or str(name).lower() == "id")
        if is_id or (name in levels and len(levels) > 1):
            finer = runs.by([name])
            found += [name] if finer.in_blocks and 3 * len(finer) <= len(finer.codes) else []
    return found


def find_keys(times: Groups, names: Columns, levels: Container[Hashable] = ()) -> Columns:
    """Choose the fewest of ``names`` that tell apart the rows of each time; none if none do."""
    depth = int(np.bincount(times.codes).max())
    tried = [name for name in names if _may_label(times.frame[name], depth, name in levels)]
    keys: Columns = []
    while tried and times.repeats > SLIPS:
        best = min(tried, key=lambda name: (-len(times.by([name])), *_demerits(times.frame[name])))
        keys.append(best)
        tried.remove(best)
        times = times.by([best])
    return keys if times.repeats <= SLIPS else []


def _may_label(column: pd.Series, depth: int, is_level: bool) -> bool:
    """Whether a column may tell ``depth`` rows of one time apart by design, and not by chance."""
    kind = kind_of(column.name)
    if kind == "value" or (names_time(column.name) and not kind):
        return False
    named = bool(is_level or kind or _IDENTIFIER.fullmatch(str(column.name)))
    if not is_numeric(column):
        return (named or is_text(column)) and not (holds_dates(column) or holds_clock(column))
    if column.hasnans or named:
        return not column.hasnans and is_whole(column)
    values = np.unique(column)
    stretches = 3 * np.count_nonzero(np.diff(column)) < len(column) and is_whole(column)
    # 1, 2, 3 at each time may as well be hours or prompts.
    counts = values[0] <= 1 and (np.diff(values) == 1).all()
    return bool(stretches or (len(values) <= depth and not counts))


def _demerits(column: pd.Series) -> tuple[int, ...]:
    """Of columns that serve equally, a name is better than its unit, its code or its number."""
    kind, code = kind_of(column.name), str(column.name).lower().endswith("code")
    return column.hasnans, column.nunique(), kind == "unit", is_numeric(column), not kind, code


def label_texts(labels: pd.DataFrame, between: str) -> list[str]:
    """Write each row of some columns of labels as one name."""

    def text(cell: object) -> str:
        return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)

    return [between.join(map(text, filter(pd.notna, row))) for row in labels.to_numpy(object)]
