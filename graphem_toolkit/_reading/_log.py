"""What a read has to tell, in words that suit the command line or Python."""

import re
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import quote, some


def quoted(names: Iterable[object], limit: int = 6) -> str:
    """List the first few names or cells, each in quotes."""
    return some(map(quote, names), limit)


@contextmanager
def blaming(name: str | None) -> Iterator[None]:
    """Put a name, if there is one, in front of the message of any bad input."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}" if name else str(error)) from error.__cause__
    except OSError as error:
        raise InputError(f"{name}: cannot read it ({error.strerror or error}).") from error


class OnSpacing(str):
    """A remark on how far apart the rows were put, which does not hold on a grid."""

    __slots__ = ()


def without_spacing(remarks: list[str]) -> list[str]:
    """The remarks that still hold for rows that are put on a grid."""
    return [remark for remark in remarks if not isinstance(remark, OnSpacing)]


@attrs.define
class Log:
    """Notes and warnings, gathered as a table is read.

    ``given`` are the options that the user set. ``unit`` is what the labels of the rows count.
    ``guessed_encoding`` is the one that a file was read in for want of UTF-8, and ``stray_line``
    the place and text of the first line that was set aside above or below the data.
    """

    from_file: bool
    given: frozenset[str] = frozenset()
    unit: str = "row"
    notes: list[str] = attrs.Factory(list)
    warnings: list[str] = attrs.Factory(list)
    guessed_encoding: str | None = None
    stray_line: str | None = None
    _heard: dict[str, tuple[int, str]] = attrs.field(factory=dict, init=False)

    def place(self, row: Hashable, column: Hashable) -> str:
        """Name a cell."""
        return f"{self.unit} {row}, column {quote(column)}"

    def refuse(self, faulty: pd.DataFrame, fault: str) -> None:
        """Refuse the first cell that is ``faulty``, if any is. ``fault`` follows its place."""
        for row, column in np.argwhere(faulty):
            raise InputError(self.place(faulty.index[row], faulty.columns[column]) + fault)

    def set_aside(self, columns: Sequence[object], reason: str) -> None:
        """Note the columns that are not used, if there are any."""
        if columns:
            self.notes.append(f"Set aside {quoted(columns)}: {reason}.")

    def tell_choice(self, read: str, others: list[str], option: str, *, doubtful: bool) -> None:
        """Say which part of a file was read, and which option chooses among the ``others``."""
        advice = self.unless_given(option, f"; --{option} chooses another")
        rest = f", and not {quoted(others)}{advice}" if others else ""
        (self.warnings if doubtful else self.notes).append(f"Read {read}{rest}.")

    def advice(self, *, flag: str, python: str) -> str:
        """Choose the remedy that the reader of the message can act on."""
        return flag if self.from_file else python

    def unless_given(self, option: str, advice: str) -> str:
        """Advise an option only if the user has not tried it."""
        return "" if option in self.given else advice

    def fresh(self) -> "Log":
        """An empty log for a part of the work."""
        return Log(self.from_file, self.given, self.unit)

    def absorb(self, own: "Log", name: str | None, *, alike: bool = False) -> None:
        """Add messages under a name, each once; or once for all that differ only in numbers."""
        for messages, told in ((own.notes, self.notes), (own.warnings, self.warnings)):
            for message in messages:
                gist = re.sub(r"\d[\d,]*|s\b", "", message) if alike else message
                key = f"{told is self.notes} {gist}"
                if key in self._heard:
                    at, merged = self._heard[key]
                    told[at] = merged
                    continue
                others = "(and others likewise)" if alike else "and others"
                kind = type(message)  # which may be `OnSpacing`
                merged = kind(f"{name} {others}: {message}") if name else message
                self._heard[key] = len(told), merged
                told.append(kind(f"{name}: {message}") if name else message)
