"""Read files into runs of series."""

import os
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import count, some
from graphem_toolkit._reading._arrange import Arranged, arrange, differing_steps, shared_calendar
from graphem_toolkit._reading._calendar import show
from graphem_toolkit._reading._frames import settle
from graphem_toolkit._reading._log import Log, blaming, quoted, without_spacing
from graphem_toolkit._reading._names import has_columns, listed_in, look_up, named_frame
from graphem_toolkit._reading._options import Names, Options
from graphem_toolkit._reading._sources import Source, name_of, read_cells
from graphem_toolkit._reading._steps import Integers
from graphem_toolkit._reading._values import with_plain_times

_MAX_MESSAGES = 20


@attrs.frozen(eq=False)
class Table:
    """What was read from the files.

    Each of ``runs`` has the same float64 columns, oldest row first, with NaN for gaps. Its index is
    the time, or a RangeIndex. ``notes`` say what was read and set aside, and ``warnings`` what the
    user should check.
    """

    runs: list[pd.DataFrame]
    run_names: list[str]
    notes: list[str]
    warnings: list[str]
    # The rows of each run that a command gives back: every step of a calendar, but no night.
    _rows: list[Integers] = attrs.field(factory=list, repr=False)


def read_series(
    paths: Source | Sequence[Source],
    *,
    time: Names = None,
    run: Names = None,
    columns: Names = None,
    missing: str | float | Sequence[str | float] = (),
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    header: bool | None = None,
    skip: int = 0,
    sheet: str | None = None,
    blank_rows: str | None = None,
    names: Names = None,
    values: Names = None,
    across: bool | None = None,
    header_rows: int | None = None,
    variable: str | None = None,
) -> Table:
    """Read text, xlsx, Parquet, npy or MATLAB files, each one run or more; "-" is standard input.

    Each keyword is the command-line flag of the same name, and is found out if not given.

    Parameters
    ----------
    paths
        One file, or a list of them.
    time, run, columns
        The columns that hold the time, the label of the run, and the series: a list, or names
        with commas between. ``time="none"`` keeps the rows in their order, and ``run="none"``
        keeps them together.
    missing
        Further words or numbers that mark a missing value.
    encoding, separator, decimal
        Of text. The separator is a character, "tab" or "space"; the decimal mark "." or ",".
    date_order
        "dmy", "mdy" or "ymd".
    header, skip, sheet
        Whether the columns have names, the number of lines to ignore first, the name of the sheet.
    blank_rows
        "gap" or "skip": what a row with nothing in it means in a table with no time.
    names, values
        The columns of a long table that name the series, and that hold their values.
        ``names="none"`` says that the table is not long.
    across
        Whether time runs across the columns, with a row for each series.
    header_rows, variable
        The number of lines of the header, and the variable of a MATLAB file.
    """
    return read_files(**locals())


def read_files(
    paths: Source | Sequence[Source],
    *,
    keep: Names = None,
    gridded: bool = False,
    tagged: bool = False,
    **given: Any,
) -> Table:
    """As ``read_series``. The columns to ``keep`` are series, whatever they look like.

    If the rows will be ``gridded``, uneven times stay as they are, and are no cause for a warning.
    `tagged` leaves on each run its name and its labels, for a fit or a prediction to find.
    """
    sources = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    files = [name_of(source) for source in sources]
    if not files or len(set(files)) < len(files):
        raise InputError(f"the files to read are [{some(files)}]; pass one or more, each once.")
    options = Options(**given, keep=keep)
    runs: list[Arranged] = []
    told = Log(from_file=True, given=options.given)
    for source, file in zip(sources, files, strict=True):
        log = told.fresh()
        with blaming(file):
            found = _read_file(source, options, log)
            runs += [_joining(each, runs, file, len(found), len(files)) for each in found]
        told.absorb(log, file if len(files) > 1 else None)
    if uneven := gridded and runs[0].timed and not shared_calendar(runs):
        runs = [run.unspaced() for run in runs]
        told.notes, told.warnings = map(without_spacing, (told.notes, told.warnings))
    table = _table(runs, told, uneven)
    for run in runs if tagged else ():
        run.tags.mark(run.frame, run.rows, run.name if len(runs) > 1 else None)
    return table


def _read_file(source: Source, options: Options, log: Log) -> list[Arranged]:
    cells = read_cells(source, options, log)
    options = attrs.evolve(
        options,
        decimal=cells.decimal,
        blank_rows="gap" if cells.typed else options.blank_rows,
        across=False if cells.turned else options.across,
    )
    frame = with_plain_times(named_frame(cells, options, log), cells.decimal)
    known = look_up(options.keep or (), frame)
    if options.columns and options.keep:
        # In a long table, --columns may name the columns of values or the series.
        kept = known if has_columns(options.columns, frame) else listed_in(options.keep, frame)
        wanted = [*listed_in(options.columns, frame), *map(str, kept)]
        options = attrs.evolve(options, columns=wanted)
    return arrange(frame, cells.n_levels, known, options, log)


def _joining(
    run: Arranged, earlier: list[Arranged], file: str, n_runs: int, n_files: int
) -> Arranged:
    """Give a run its full name, and the order of columns of the first run."""
    name = file if n_runs == 1 else run.name if n_files == 1 else f"{file}:{run.name}"
    wanted = (earlier[0] if earlier else run).frame.columns
    if len(odd := wanted.symmetric_difference(run.frame.columns, sort=False)):
        raise InputError(
            f"its series differ from those of the first file in {quoted(odd)}. Files "
            "are runs of the same series; choose those that all have with --columns."
        )
    return attrs.evolve(run, name=name, frame=run.frame[wanted])


def _table(runs: list[Arranged], log: Log, uneven: bool) -> Table:
    frames = [run.frame for run in runs]
    log.warnings += differing_steps(runs)
    first = frames[0]
    n_rows = sum(map(len, frames))
    span = f"at {count(n_rows, 'uneven time')}" if uneven else f"over {count(n_rows, 'step')}"
    summary = f"Read {first.shape[1]:,} series {span}"
    if len(runs) > 1:
        summary += f" in {len(runs):,} runs"
    elif runs[0].calendar:
        summary += f" of {runs[0].calendar}, from {show(first.index[0])} to {show(first.index[-1])}"
    if not uneven and (n_gaps := sum(int(np.isnan(frame.to_numpy()).sum()) for frame in frames)):
        summary += f"; {count(n_gaps, 'value')} missing"
    for frame in frames:
        settle(frame)
    notes = _shortened([summary + ".", *log.notes], "note")
    rows = [
        np.arange(len(r.frame)) if r.calendar and r.calendar.unit != "prompt" else np.unique(r.rows)
        for r in runs
    ]
    names = [run.name for run in runs]
    return Table(frames, names, notes, _shortened(log.warnings, "warning"), rows)


def _shortened(messages: list[str], noun: str) -> list[str]:
    """Keep a message for each of hundreds of runs from burying the result."""
    messages = list(map(str, messages))
    n_more = len(messages) - _MAX_MESSAGES
    if n_more <= 1:
        return messages
    return [*messages[:_MAX_MESSAGES], f"There are {count(n_more, 'further ' + noun)}."]
