"""From bytes to numbered lines, and from lines to cells."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from statistics import mode
from typing import BinaryIO

from graphem_core import InputError
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._options import MAX_ROWS, Options, check_size
from graphem_toolkit._reading._spelling import DATE, MISSING, is_number, is_value, most

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_UNICODE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
# Fixed-width columns leave no room for a minus sign: "0.71-99.90". A date has no point after it.
_TOUCHING = re.compile(r"-(?<=\d-)(?=\d*\.\d)")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t| ])"(?:[^"]|"")*$')
_FEW_ROWS = 5
# A quote that is not closed within so many lines is a stray one.
_MAX_CELL_LINES = 50
# Titles, comments and blank lines may come on top of the rows.
_MAX_LINES = MAX_ROWS + 1000


def read_lines(stream: BinaryIO, encoding: str | None, log: Log) -> list[str]:
    """Decode a stream that can seek. Each line ends in at most one newline."""
    known = encoding or _marked_encoding(stream.read(4096))
    for attempt in [known] if known else ["utf-8", "cp1252", "latin-1"]:
        stream.seek(0)
        text = io.TextIOWrapper(stream, encoding=attempt)
        try:
            lines = list(islice(text, _MAX_LINES))
        except UnicodeError:
            continue
        finally:
            text.detach()
        if attempt not in (known, "utf-8"):
            log.guessed_encoding = attempt
            log.warnings.append(
                f"The file is not UTF-8, and was read as {attempt}. If names look wrong, "
                "pass --encoding, for example cp1250, cp1251 or shift-jis."
            )
        if len(lines) == _MAX_LINES:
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
        for end in range(i + 1, min(i + _MAX_CELL_LINES, len(lines))):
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


def _find_separator(sample: list[str]) -> str:
    """The first separator that splits most lines, and does not leave numbers run together."""
    lines = [line[:2000] for line in sample if re.search(r"\d", line)] or sample
    for separator in ";|\t,":
        rows = (split(line, separator) for line in lines)
        if most(len(row) > 1 and not any(map(_run_together, row)) for row in rows):
            return separator
    return " "


def _run_together(cell: str) -> bool:
    several = re.search(r"\d[ \t,]", cell) and not cell.strip("+-.eE0123456789 \t,")
    return bool(several) and not (is_number(cell) or DATE.fullmatch(cell))


class Grid:
    """The lines that are neither blank nor comments, and what a ``sample`` of them looks like.

    ``numbers`` are those of the lines in the file. ``width`` is the usual number of cells, and
    ``value_columns`` are the positions that mostly hold numbers or times.
    """

    def __init__(
        self, texts: list[str], numbers: list[int], sample: list[str], options: Options, log: Log
    ) -> None:
        self.texts, self.numbers, self.unit = texts, numbers, log.unit
        self.separator = options.separator or _find_separator(sample)
        self.is_spaced = self.separator == " "
        words = (word for word in options.missing if not re.fullmatch(r"[-+\d.,e]*\d", word))
        self.missing = MISSING.union(map(str.lower, words))
        self._seen: dict[int, Line] = {}
        rows = [row for text in sample if any(map(is_value, row := split(text, self.separator)))]
        if not rows:
            advice = " If there are some, name what stands between them with --separator."
            raise InputError("found no rows of numbers." + log.unless_given("separator", advice))
        # A tie goes to the lower lines, since the upper ones may be a preamble.
        self.width = mode(map(len, reversed(rows)))
        columns = zip(*(row for row in rows if len(row) == self.width), strict=True)
        tallies = enumerate(map(self.tally, columns))
        self.value_columns = [
            j for j, (n_values, n_words) in tallies if n_values >= max(n_words, 1)
        ]

    def tally(self, cells: Iterable[str]) -> tuple[int, int]:
        """Count the values and the words among some cells."""
        values = [is_value(cell) for cell in cells if cell.lower() not in self.missing]
        return values.count(True), values.count(False)

    def __len__(self) -> int:
        return len(self.texts)

    def __getitem__(self, i: int) -> "Line":
        """A line, which is split only when it is first asked for."""
        if i not in self._seen:
            self._seen[i] = Line(self, i)
        return self._seen[i]

    def __iter__(self) -> Iterator["Line"]:
        return (self[i] for i in range(len(self)))

    def lines(self, start: int, stop: int) -> list["Line"]:
        """Those of a range of lines that exist."""
        return [self[i] for i in range(max(start, 0), min(stop, len(self)))]

    def rows_from(self, start: int) -> list["Line"]:
        """A few lines, to which a possible header is compared."""
        return self.lines(start, start + _FEW_ROWS)


class Line:
    """Line ``at`` of a grid. It counts its values and its words where the table has values.

    Lines with no blank line or comment between them have the same ``block``.
    """

    def __init__(self, grid: Grid, at: int) -> None:
        self.at, self.text, self.block = at, grid.texts[at], grid.numbers[at] - at
        self.place = f"{grid.unit} {grid.numbers[at]}"
        self.cells = cells = split(self.text, grid.separator)
        self.filled = [cell for cell in cells if cell]
        self.n_values, self.n_words = grid.tally(
            cells[j] for j in grid.value_columns if j < len(cells)
        )
        # A few numbers beside a wide table, such as its span of years.
        self.is_stub = grid.is_spaced and 4 * len(cells) < grid.width and not self.n_words
