"""Labels: the columns that tell apart the rows of one time, as runs or as series."""

import re
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from graphem_toolkit._reading._calendar import Integers
from graphem_toolkit._reading._dates import holds_clock, holds_dates
from graphem_toolkit._reading._numbers import is_numeric, is_text, is_whole
from graphem_toolkit._reading._vocabulary import kind_of, names_time

# The share of rows that may repeat their time and labels: a clock change, a pasted row.
SLIPS = 0.02
_IDENTIFIER = re.compile(r"(?i:(site|station)[ _.]?(no|number|code)?|(.*[ _.])?id)|.*[a-z]I[Dd]")


def group(
    frame: pd.DataFrame, names: Iterable[Hashable], within: Integers | None = None
) -> Integers:
    """Number the distinct rows of some columns, in order of appearance, ``within`` other groups."""
    codes = np.zeros(len(frame), np.int64) if within is None else within
    for name in names:
        own, values = pd.factorize(frame[name], use_na_sentinel=False)
        codes = pd.factorize(codes * len(values) + own)[0]
    return codes


def size(codes: Integers) -> int:
    """The number of groups."""
    return int(codes.max(initial=-1)) + 1


def repeats(codes: Integers) -> float:
    """The share of rows that are not the first of their group."""
    return 1 - size(codes) / len(codes)


def in_blocks(codes: Integers) -> bool:
    """Whether the rows of each group stand together."""
    return bool(np.count_nonzero(np.diff(codes)) < size(codes))


def crossed(frame: pd.DataFrame, these: Sequence[Hashable], those: Sequence[Hashable]) -> bool:
    """Whether at least half of all pairs of these labels and those occur, as in a design."""
    first = group(frame, these)
    return size(first) * size(group(frame, those)) <= 2 * size(group(frame, those, first))


def candidates(frame: pd.DataFrame) -> list[Hashable]:
    """The columns worth trying as labels. Nobody buries one among hundreds of series."""
    n = frame.shape[1]
    return [
        name
        for j, (name, kind) in enumerate(frame.dtypes.items())
        if j < 12 or j >= n - 4 or kind.kind == "O" or kind_of(name) or names_time(name)
    ]


def named_runs(frame: pd.DataFrame) -> list[Hashable]:
    """Find the columns that are named like runs and hold labels, not measurements."""
    found: list[Hashable] = []
    for name in frame.columns:
        if kind_of(name) != "run" or (is_numeric(frame[name]) and not is_whole(frame[name])):
            continue
        codes = group(frame, [*found, name])
        is_label = in_blocks(codes) or not is_numeric(frame[name]) or str(name).lower() == "run"
        if is_label and 2 * size(codes) <= len(frame):
            found.append(name)
    return found


def identifiers(frame: pd.DataFrame, names: Iterable[Hashable], runs: Integers) -> list[Hashable]:
    """Find the columns like ``id`` and ``site_no`` that keep one value for a stretch of rows."""
    return [
        name
        for name in names
        if _IDENTIFIER.fullmatch(str(name))
        and not names_time(name)
        and (is_whole(frame[name]) or (str(name).lower() == "id" and is_text(frame[name])))
        and in_blocks(codes := group(frame, [name], runs))
        and 3 * size(codes) <= len(frame)
    ]


def find_keys(frame: pd.DataFrame, names: Iterable[Hashable], times: Integers) -> list[Hashable]:
    """Choose the fewest of ``names`` that tell apart the rows of each time; none if none do."""
    depth = int(np.bincount(times).max())
    tried = [name for name in names if _may_label(frame[name], depth)]
    keys: list[Hashable] = []
    while tried and repeats(times) > SLIPS:
        finer = {name: group(frame, [name], times) for name in tried}
        best = min(tried, key=lambda name: (-size(finer[name]), *_demerits(frame[name])))
        if size(finer[best]) == size(times):
            break
        keys.append(best)
        times = finer[best]
    return keys if repeats(times) <= SLIPS else []


def _may_label(column: pd.Series, depth: int) -> bool:
    """Whether a column may tell ``depth`` rows of one time apart by design, and not by chance."""
    kind = kind_of(column.name)
    if kind == "value" or (names_time(column.name) and not kind):
        return False
    named = bool(kind or _IDENTIFIER.fullmatch(str(column.name)))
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
    return [
        between.join(
            str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
            for cell in row
            if pd.notna(cell)
        )
        for row in labels.to_numpy(dtype=object)
    ]
