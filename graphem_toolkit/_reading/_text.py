"""Read the table in some lines of text."""

import io
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import count
from graphem_toolkit._reading._layout import Layout, find_layout
from graphem_toolkit._reading._lines import Grid, find_separator, opens_quote, part_touching, split
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._names import Cells
from graphem_toolkit._reading._options import Options, check_size
from graphem_toolkit._reading._spelling import MISSING, find_decimal

# Comments, code fences and rules. A spreadsheet's errors, like #N/A, are cells.
_COMMENT = re.compile(
    r"\s*(#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?|NULL!)|//|%[ %]|```|[-=+|: ]*(---|===)[-=+|: ]*$)"
)
_BARE = re.compile(r'[,;|"\s]*')
_CHUNK_CELLS = 1_000_000
_SAMPLE_CHARACTERS = 200_000
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def read_text(lines: list[str], options: Options, log: Log) -> Cells:
    """Find the table in the lines of a file, and parse it."""
    numbers, comment, separator = _content(lines, options, log)
    content = [lines[number - 1] for number in numbers]
    sample = _without_prose(_sample(content))
    separator = separator or find_separator(sample)
    words = [word for word in options.missing if not re.fullmatch(r"[-+\d.,e]*\d", word)]
    grid = Grid(content, numbers, separator, MISSING | {word.lower() for word in words})
    grid = grid.measured(sample, log)
    check_size(len(content) - 1, grid.width)
    layout = find_layout(grid, options, comment, log)
    body = (split(line, separator) for line in _sample(content[layout.start : layout.stop]))
    decimal = options.decimal or find_decimal((cell for row in body for cell in row), separator)
    if decimal == ",":
        log.notes.append("Numbers have a decimal comma.")
    frame = pd.concat(_parse(grid, layout, decimal, log))
    frame = _with_blank_lines(frame, lines, separator, options, log)
    return Cells(frame, layout.names, decimal)


def _content(
    lines: list[str], options: Options, log: Log
) -> tuple[list[int], str | None, str | None]:
    """The numbers of the lines that count, the comment above the first, and the separator."""
    numbers: list[int] = []
    comment, separator, n_comments = None, options.separator, 0
    for number, line in enumerate(lines[options.skip :], options.skip + 1):
        if not line or line.isspace():
            continue
        if not numbers and (declared := re.match(r'"?sep=(.)"?\s*$', line)):
            separator = separator or declared[1]
        elif mark := _COMMENT.match(line):
            n_comments += 1
            comment = comment if numbers else line[mark.end() :]
        else:
            numbers.append(number)
    # A spreadsheet may leave rows of bare separators at the end, and not all of one kind.
    while numbers and _BARE.fullmatch(lines[numbers[-1] - 1]):
        numbers.pop()
    if not numbers:
        raise InputError("there is no data in it" + (" after --skip." if options.skip else "."))
    if n_comments:
        log.notes.append(f"Set aside {count(n_comments, 'comment line')}.")
    return numbers, comment, separator


def _sample(lines: list[str]) -> list[str]:
    """Lines spread over the whole file."""
    size = np.clip(_SAMPLE_CHARACTERS // len(lines[len(lines) // 2]), 12, 200) if lines else 0
    return [lines[i] for i in np.unique(np.linspace(0, len(lines) - 1, size).astype(int))]


def _without_prose(lines: list[str]) -> list[str]:
    """Drop the lines that are mostly letters, unless nearly all are: a preamble can be long."""
    numeric = [line for line in lines if sum(map(str.isdigit, line)) > sum(map(str.isalpha, line))]
    return numeric if 5 * len(numeric) > len(lines) else lines


def _parse(grid: Grid, layout: Layout, decimal: str, log: Log) -> Iterator[pd.DataFrame]:
    """Parse in chunks, so that the text is never in memory twice."""
    if layout.start >= len(grid.lines):
        raise InputError("there are names in it, but no rows of data.")
    size = max(1, _CHUNK_CELLS // layout.width)
    # "Na" is left for later, since it may be sodium.
    spellings = {form for word in grid.missing for form in (word, word.upper(), word.title())}
    short = []
    for start in range(layout.start, layout.stop, size):
        rows = range(start, min(start + size, layout.stop))
        text, widths = _chunk(grid, rows, layout.width, log)
        short += [rows[i] for i in np.flatnonzero(np.array(widths) < grid.width)]
        if short and grid.separator == " ":
            raise InputError(_ragged(grid, short[0], log) + " Write NA for each missing value.")
        # The quick parser of older pandas counts leading zeros among its 17 digits.
        exact = _EXACT if f"{decimal}000" in text else {}
        chunk = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if grid.separator == " " else grid.separator,
            names=range(max(layout.width, *widths)),
            decimal=decimal,
            na_values=[*spellings - {"Na"}, "NaN"],
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **exact,
        )
        yield chunk.iloc[:, : layout.width].set_axis(grid.numbers[rows.start : rows.stop])
    if short:
        log.warnings.append(
            f"{_ragged(grid, short[0], log).capitalize()} The last cells of "
            f"{count(len(short), 'such row')} were taken as missing."
        )


def _chunk(grid: Grid, rows: range, width: int, log: Log) -> tuple[str, list[int]]:
    """The text of some rows and the width of each, after refusing any that is too wide."""
    lines = grid.lines[rows.start : rows.stop]
    if grid.separator == " ":
        lines = [part_touching(line) for line in lines]
    widths = []
    for i, line in zip(rows, lines, strict=True):
        n = len(line.split()) if grid.separator == " " else line.count(grid.separator) + 1
        if n != grid.width or '"' in line:
            cells = grid.cells(i)
            n = len(cells)
            if any(cells[width:]):
                advice = log.unless_given("separator", ", or check --separator")
                advice += ". A cell with the separator in it needs quotes."
                raise InputError(f"{_ragged(grid, i, log)} Correct it{advice}")
            if opens_quote(line):
                raise InputError(f"{log.unit} {grid.numbers[i]} opens a quote and never closes it.")
        if "\0" in line:
            raise InputError(f"{log.unit} {grid.numbers[i]} has a zero byte; the file is damaged.")
        widths.append(n)
    return "".join(lines), widths


def _ragged(grid: Grid, i: int, log: Log) -> str:
    found = count(len(grid.cells(i)), "cell")
    return f"{log.unit} {grid.numbers[i]} has {found}, but most have {grid.width}."


def _with_blank_lines(
    frame: pd.DataFrame, lines: list[str], separator: str, options: Options, log: Log
) -> pd.DataFrame:
    """Bring back the lines that look empty but may be gaps: in one column, or between tabs."""
    between = np.setdiff1d(np.arange(frame.index[0], frame.index[-1]), frame.index, True)
    blank = [number for number in between if lines[number - 1].isspace()]
    all_gaps = options.blank_rows == "gap" or frame.shape[1] == 1
    gaps = [n for n in blank if all_gaps or (separator == "\t" and "\t" in lines[n - 1])]
    if len(blank) > len(gaps):
        log.notes.append(f"Skipped {count(len(blank) - len(gaps), 'empty line')}.")
    return frame.reindex(frame.index.union(gaps)) if gaps else frame
