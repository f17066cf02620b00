"""Read the table in some lines of text."""

import io
import re
from collections.abc import Iterator

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import count
from graphem_toolkit._reading._layout import find_layout
from graphem_toolkit._reading._lines import Grid, opens_quote, part_touching, split
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._names import Cells
from graphem_toolkit._reading._options import Options, check_size
from graphem_toolkit._reading._spelling import find_decimal

# Comments, code fences and rules. A spreadsheet's errors, like #N/A, are cells.
_COMMENT = re.compile(
    r"\s*(#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?|NULL!)|//|%[ %]|```|[-=+|: ]*(---|===)[-=+|: ]*$)"
)
_BARE = re.compile(r'[,;|"\s]*')
_CHUNK_CELLS = 1_000_000
# A sample of lines is quick to split, and yet has enough of them to outvote a header.
_SAMPLE_CHARACTERS, _SAMPLE_LINES = 200_000, (12, 200)
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def read_text(lines: list[str], options: Options, log: Log) -> Cells:
    """Find the table in the lines of a file, and parse it."""
    numbers, comment, separator = _content(lines, options, log)
    texts = [lines[number - 1] for number in numbers]
    sample = _without_prose(_sample(texts))
    grid = Grid(texts, numbers, sample, attrs.evolve(options, separator=separator), log)
    check_size(len(grid) - 1, grid.width)
    rows, names = find_layout(grid, options, comment, log)
    body = _sample(texts[rows.start : rows.stop])
    cells = (cell for line in body for cell in split(line, grid.separator))
    decimal = options.decimal or find_decimal(cells, grid.separator)
    if decimal == ",":
        log.notes.append("Numbers have a decimal comma.")
    frame = pd.concat(_parse(grid, rows, max(grid.width, len(names or ())), decimal, log))
    return Cells(_with_blank_lines(frame, lines, grid.separator, options, log), names, decimal)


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
    size = np.clip(_SAMPLE_CHARACTERS // len(lines[len(lines) // 2]), *_SAMPLE_LINES)
    return [lines[i] for i in np.unique(np.linspace(0, len(lines) - 1, size).astype(int))]


def _without_prose(lines: list[str]) -> list[str]:
    """Drop the lines that are mostly letters, unless nearly all are: a preamble can be long."""
    numeric = [line for line in lines if sum(map(str.isdigit, line)) > sum(map(str.isalpha, line))]
    return numeric if 5 * len(numeric) > len(lines) else lines


def _parse(grid: Grid, rows: range, width: int, decimal: str, log: Log) -> Iterator[pd.DataFrame]:
    """Parse in chunks, so that the text is never in memory twice."""
    size = max(1, _CHUNK_CELLS // width)
    # "Na" is left for later, since it may be sodium.
    spellings = {form for word in grid.missing for form in (word, word.upper(), word.title())}
    short: list[int] = []
    for start in rows[::size]:
        part = slice(start, min(start + size, rows.stop))
        lines = list(map(part_touching, grid.texts[part])) if grid.is_spaced else grid.texts[part]
        widths = [_checked_width(grid, i, line, width, log) for i, line in enumerate(lines, start)]
        short += [i for i, n in enumerate(widths, start) if n < grid.width]
        if short and grid.is_spaced:
            raise InputError(_ragged(grid, short[0]) + " Write NA for each missing value.")
        text = "".join(lines)
        # The quick parser of older pandas counts leading zeros among its 17 digits.
        exact = _EXACT if f"{decimal}000" in text else {}
        chunk = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if grid.is_spaced else grid.separator,
            names=range(max(width, *widths)),
            decimal=decimal,
            na_values=[*spellings - {"Na"}, "NaN"],
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **exact,
        )
        yield chunk.iloc[:, :width].set_axis(grid.numbers[part])
    if short:
        log.warnings.append(
            f"{_ragged(grid, short[0]).capitalize()} The last cells of "
            f"{count(len(short), 'such row')} were taken as missing."
        )


def _checked_width(grid: Grid, i: int, line: str, width: int, log: Log) -> int:
    """The number of cells in a row, after refusing one that is too wide or damaged."""
    n = len(line.split()) if grid.is_spaced else line.count(grid.separator) + 1
    if n != grid.width or '"' in line:
        n = len(cells := split(line, grid.separator))
        if any(cells[width:]):
            advice = log.unless_given("separator", ", or check --separator")
            raise InputError(
                f"{_ragged(grid, i)} Correct it{advice}. A cell with the separator in it needs "
                "quotes."
            )
        if opens_quote(line):
            raise InputError(f"{grid[i].place} opens a quote and never closes it.")
    if "\0" in line:
        raise InputError(f"{grid[i].place} has a zero byte; the file is damaged.")
    return n


def _ragged(grid: Grid, i: int) -> str:
    return f"{grid[i].place} has {count(len(grid[i].cells), 'cell')}, but most have {grid.width}."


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
