"""From bytes to numbered lines, and from lines to cells."""

import csv
import io
import re
from itertools import islice
from statistics import mode
from typing import BinaryIO

import attrs

from graphem_core import InputError
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._options import MAX_ROWS, check_size
from graphem_toolkit._reading._spelling import DATE, is_number, is_value

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_UNICODE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
# Fixed-width columns leave no room for a minus sign: "0.71-99.90". A date has no point after it.
_TOUCHING = re.compile(r"-(?<=\d-)(?=\d*\.\d)")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t| ])"(?:[^"]|"")*$')


def read_lines(stream: BinaryIO, encoding: str | None, log: Log) -> list[str]:
    """Decode a stream that can seek. Each line ends in at most one newline."""
    known = encoding or _marked_encoding(stream.read(4096))
    for attempt in [known] if known else ["utf-8", "cp1252", "latin-1"]:
        stream.seek(0)
        text = io.TextIOWrapper(stream, encoding=attempt)
        try:
            lines = list(islice(text, MAX_ROWS + 1000))
        except UnicodeError:
            continue
        finally:
            text.detach()
        if attempt not in (known, "utf-8"):
            log.warnings.append(
                f"The file is not UTF-8, and was read as {attempt}. If names look wrong, "
                "pass --encoding, for example cp1250, cp1251 or shift-jis."
            )
        if len(lines) == MAX_ROWS + 1000:
            check_size(len(lines), 1)
        lines[:1] = [line.lstrip("\ufeff") for line in lines[:1]]
        return _join_quoted(lines)
    advice = "try another encoding" if encoding else "name its encoding with --encoding"
    raise InputError(f"the file is not valid {known}; {advice}.")


def _marked_encoding(start: bytes) -> str | None:
    for encoding in _UNICODE:
        if start.startswith("\ufeff".encode(encoding)):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd:
        raise InputError("this is not text, xlsx, Parquet, npy or MATLAB; save it as one of those.")
    return None


def _join_quoted(lines: list[str]) -> list[str]:
    """Join a cell that runs over several lines, leaving "" behind so that the numbers hold."""
    for i, line in enumerate(lines):
        if '"' not in line or not opens_quote(line):
            continue
        for end in range(i + 1, min(i + 50, len(lines))):
            if lines[end].count('"') % 2:
                joined = " ".join(part.rstrip("\n") for part in lines[i : end + 1])
                lines[i : end + 1] = [joined + "\n"] + [""] * (end - i)
                break
    return lines


def opens_quote(line: str) -> bool:
    """Whether a line ends inside a quoted cell."""
    return line.count('"') % 2 == 1 and bool(_OPEN_QUOTE.search(line))


def part_touching(text: str) -> str:
    """Put a space between numbers that touch."""
    return _TOUCHING.sub(" -", text)


def split(line: str, separator: str) -> list[str]:
    """Split a line into trimmed cells. The separator " " stands for any run of spaces and tabs."""
    if separator == " ":
        line = part_touching(line).replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"a line is not part of a table: {error}.") from None
    return [cell.strip() for cell in cells]


def find_separator(sample: list[str]) -> str:
    """The first separator that splits most lines, and does not leave numbers run together."""
    lines = [line[:2000] for line in sample if re.search(r"\d", line)] or sample
    for separator in ";|\t,":
        rows = [split(line, separator) for line in lines]
        if sum(len(row) > 1 and not any(map(_run_together, row)) for row in rows) > len(rows) / 2:
            return separator
    return " "


def _run_together(cell: str) -> bool:
    several = re.search(r"\d[ \t,]", cell) and not cell.strip("+-.eE0123456789 \t,")
    return bool(several) and not (is_number(cell) or DATE.fullmatch(cell))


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

    def tally(self, i: int) -> tuple[int, int]:
        """Count the values and the words that a line has where the table has values."""
        cells = self.cells(i)
        found = [cells[j] for j in self.value_columns if j < len(cells)]
        values = [is_value(cell) for cell in found if cell.lower() not in self.missing]
        return values.count(True), values.count(False)

    def is_stub(self, i: int) -> bool:
        """Whether a line is a few numbers beside a wide table, such as its span of years."""
        is_short = self.separator == " " and 4 * len(self.cells(i)) < self.width
        return is_short and not self.tally(i)[1]

    def measured(self, sample: list[str], log: Log) -> "Grid":
        """Learn the width and the columns of values from some lines."""
        rows = [row for line in sample if any(map(is_value, row := split(line, self.separator)))]
        if not rows:
            advice = " If there are some, name what stands between them with --separator."
            raise InputError("found no rows of numbers." + log.unless_given("separator", advice))
        # A tie goes to the lower lines, since the upper ones may be a preamble.
        width, columns = mode(map(len, reversed(rows))), []
        for j, cells in enumerate(zip(*(row for row in rows if len(row) == width), strict=True)):
            filled = [cell for cell in cells if cell.lower() not in self.missing]
            if filled and 2 * sum(map(is_value, filled)) >= len(filled):
                columns.append(j)
        return attrs.evolve(self, width=width, value_columns=tuple(columns))
