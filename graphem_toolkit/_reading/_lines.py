"""From bytes to numbered lines, and from a line to its cells."""

import codecs
import csv
import io
import re
from itertools import islice
from typing import BinaryIO

from graphem_core import InputError
from graphem_toolkit._reading._dates import DATE
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._numbers import is_number
from graphem_toolkit._reading._options import MAX_ROWS, check_size

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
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
    raise InputError(
        f"the file is not valid {known}"
        + ("; try another encoding." if encoding else "; name its encoding with --encoding.")
    )


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd:
        raise InputError(
            "this is not text, xlsx, Parquet, npy or MATLAB; save the table as one of those."
        )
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
