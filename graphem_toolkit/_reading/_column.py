"""What can be told of one column by itself: from its name, its type and its cells."""

import re
from collections.abc import Hashable, Iterable
from functools import cached_property
from itertools import islice

import numpy as np
import pandas as pd

from graphem_toolkit._reading._spelling import (
    DATE,
    DOTTED,
    ELAPSED,
    MONTHS,
    SEASONS,
    is_number,
    most,
)
from graphem_toolkit._reading._vocabulary import kind_of, role_of

# A rule about "every" row holds for this share of them, since real tables have slips.
NEARLY_ALL = 0.9
# Numbers in this range may be years.
YEARS = 1000, 2200
# The range of each part of a date, from the largest part to the smallest.
PARTS = {"year": (0, 9999), "quarter": (1, 4), "month": (1, 12), "week": (1, 53)}
PARTS |= {"day_of_year": (1, 366), "day": (1, 31)}
PARTS |= {"hour": (0, 24), "minute": (0, 59), "second": (0, 59)}
_MONTH_NUMBERS = {name: i % 12 + 1 for i, name in enumerate(MONTHS + SEASONS)}
# So many cells show what a column holds, however long it is.
SAMPLE = 50


class Column:
    """The cells of a column, and the facts by which it gets its role. Each is found once.

    ``role`` and ``kind`` are what its name suggests, as ``role_of`` and ``kind_of`` give them.
    """

    def __init__(self, cells: pd.Series) -> None:
        self.cells, self.name = cells, cells.name
        self.role, self.kind = role_of(self.name), kind_of(self.name)
        self.is_numeric = cells.dtype.kind in "iuf"
        self.is_period = isinstance(cells.dtype, pd.PeriodDtype)
        # The cells that are there, if they may be text.
        self._objects = cells.dropna() if cells.dtype.kind in "OU" else []

    def __str__(self) -> str:
        return str(self.name)

    @cached_property
    def numbers(self) -> pd.Series:
        """The cells as floats, with NaN for what is not a number."""
        readable = self.cells.dtype.kind in "biufOU" and not self.is_period
        cells = self.cells if readable else self.cells.astype(str)
        return pd.to_numeric(cells, errors="coerce").astype(float)

    @cached_property
    def mostly_numbers(self) -> bool:
        """Whether it is numbers but for a few cells, which can then be reported."""
        return self.is_numeric or (len(self._objects) > 0 and self.numbers.notna().mean() > 0.5)

    @cached_property
    def is_whole(self) -> bool:
        """Whether it has some numbers, and all are whole."""
        return self.is_numeric and (self.numbers % 1 == 0).sum() == self.cells.count() > 0

    @cached_property
    def is_text(self) -> bool:
        """Whether most cells are words, to judge by some from all over the column."""
        cells = np.asarray(self._objects)[:: len(self._objects) // SAMPLE + 1]
        return most(
            isinstance(cell, str) and not is_number(re.sub(r"^[<>]| \D\S*$", "", cell))
            for cell in cells
        )

    @cached_property
    def is_dated(self) -> bool:
        """Whether it has dates, as such or as text."""
        typed = self.cells.dtype.kind == "M" or self.is_period
        return typed or (most(map(DATE.fullmatch, self._first)) and not self._is_dotted)

    @cached_property
    def is_clock(self) -> bool:
        """Whether it has times of day, or durations."""
        typed = self.cells.dtype.kind == "m"
        return typed or most(map(ELAPSED.fullmatch, self._first)) or self._is_dotted

    @cached_property
    def _first(self) -> list[str]:
        return [str(cell).strip() for cell in islice(self._objects, SAMPLE)]

    @cached_property
    def _is_dotted(self) -> bool:
        """Whether cells like 18.00.00 are a clock: as dates, over a tenth would have no month."""
        minutes = [int(match[2]) for match in map(DOTTED.fullmatch, self._first) if match]
        no_month = sum(not 1 <= minute <= 12 for minute in minutes)
        return len(minutes) > NEARLY_ALL * len(self._first) and 10 * no_month > len(self._first)

    @cached_property
    def is_hours(self) -> bool:
        """Whether numbers beside a day are its clock: all its hours, or 930 and 1430, or 9.30."""
        if not self.is_numeric or self.role == "prompt" or self.cells.min() < 0:
            return False
        values, latest = self.numbers.dropna(), self.numbers.max()
        if latest <= 24:
            return bool(latest >= 23 or (values % 1).any())
        is_round = self.role or not (values % 5).any()
        return bool(is_round and 100 < latest <= 2400 and (values % 100 < 60).all())

    def part(self, role: str) -> pd.Series:
        """Read it as one part of a date: whole numbers, with NaN for what is not one."""
        values = self.numbers
        if role in ("month", "quarter", "week") and not self.is_numeric:
            text = self.cells.astype(str).str.lower()
            values = values.fillna(Column(text.str.lstrip("qmw")).numbers)
            values = values.fillna(text.str[:3].map(_MONTH_NUMBERS)) if role == "month" else values
        return values.where(values.between(*PARTS[role]) & (values % 1 == 0))


Columns = list[Column]


def columns_of(frame: pd.DataFrame) -> Columns:
    """The columns of a table, in order."""
    return [Column(cells) for _, cells in frame.items()]


def names_of(columns: Iterable[Column]) -> list[Hashable]:
    """Their names, by which a table gives them."""
    return [column.name for column in columns]


def without(columns: Iterable[Column], *others: Iterable[Column]) -> Columns:
    """The columns that are in none of the ``others``."""
    taken = set().union(*others)
    return [column for column in columns if column not in taken]
