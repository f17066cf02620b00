"""The settings of a read, and the limits of size."""

from collections.abc import Hashable, Sequence
from numbers import Real

import attrs

from graphem_core import InputError

Names = str | Sequence[str] | None

MAX_BYTES = 2_000_000_000
MAX_WORKBOOK_BYTES = 200_000_000
MAX_ROWS = 10_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 100_000_000

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_CHOICES = {
    "decimal": [".", ","],
    "date_order": ["dmy", "mdy", "ymd"],
    "blank_rows": ["gap", "skip"],
}


def check_size(n_rows: int, n_columns: int) -> None:
    """Refuse a table past the limits."""
    if n_rows > MAX_ROWS or n_columns > MAX_COLUMNS or n_rows * n_columns > MAX_CELLS:
        raise InputError(
            f"the table has at least {n_rows:,} rows and {n_columns:,} columns; the limits are "
            f"{MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Use a part of it."
        )


def _separator(value: str | None) -> str | None:
    if value is None:
        return None
    character = _SEPARATOR_NAMES.get(value, value)
    if len(character) != 1 or not character.isascii() or character in '"\r\n':
        raise InputError(f"--separator is {value!r}; pass one character, or 'tab' or 'space'.")
    return character


def _codes(missing: str | float | Sequence[str | float]) -> tuple[str, ...]:
    codes = [missing] if isinstance(missing, str | float | Real) else missing
    return tuple(str(code).strip() for code in codes)


@attrs.frozen(kw_only=True)
class Options:
    """How to read a file. None means "find out".

    ``read_series`` describes the fields that a user sets. A command adds the columns to ``keep``
    as series, the column to compare ``by``, and whether columns of words like ON and OFF are
    ``switches``, which are series, or else text.
    """

    time: Names = None
    run: Names = None
    columns: Names = None
    names: Names = None
    values: Names = None
    across: bool | None = None
    keep: Names = None
    by: Hashable | None = None
    switches: bool = True
    missing: tuple[str, ...] = attrs.field(default=(), converter=_codes)
    encoding: str | None = None
    separator: str | None = attrs.field(default=None, converter=_separator)
    decimal: str | None = None
    date_order: str | None = None
    blank_rows: str | None = None
    header: bool | None = None
    header_rows: int | None = None
    skip: int = 0
    sheet: str | None = None
    variable: str | None = None

    @property
    def given(self) -> frozenset[str]:
        """The names of the options that are set."""
        fields = attrs.fields(Options)
        return frozenset(f.name for f in fields if getattr(self, f.name) != f.default)

    def __attrs_post_init__(self) -> None:
        for option in self.given.intersection(_CHOICES):
            if (value := getattr(self, option)) not in _CHOICES[option]:
                choices = " or ".join(map(repr, _CHOICES[option]))
                raise InputError(f"--{option.replace('_', '-')} is {value!r}; pass {choices}.")
        if self.skip < 0:
            raise InputError(f"--skip is {self.skip}; pass a number of lines, 0 or more.")
        if self.header_rows is not None and (self.header_rows < 1 or self.header is False):
            raise InputError(
                f"--header-rows is {self.header_rows}; pass 1 or more, or else --no-header alone."
            )
        try:
            "".encode(self.encoding or "utf-8")  # codecs.lookup would also pass hex and zip
        except LookupError:
            raise InputError(
                f"--encoding is {self.encoding!r}, which is unknown; "
                "pass a name such as utf-8, cp1250 or shift-jis."
            ) from None
