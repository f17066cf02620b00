"""Read files into runs of series."""

import os
from collections.abc import Hashable, Sequence

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import count, quote, some
from graphem_toolkit._reading._arrange import SETTLED, on_calendar, warn_of_oddities
from graphem_toolkit._reading._calendar import Integers, show
from graphem_toolkit._reading._columns import look_up, named_frame, to_series
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._options import Options
from graphem_toolkit._reading._runs import find_run_columns, split_at_restarts, split_by_columns
from graphem_toolkit._reading._sources import Source, blaming, name_of, read_cells
from graphem_toolkit._reading._time import Time, find_time, read_time, spare_columns

Names = str | Sequence[str] | None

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


@attrs.frozen
class _Run:
    name: str
    frame: pd.DataFrame
    step: str | None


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
) -> Table:
    """Read text, xlsx, Parquet or npy files; "-" is standard input. Each file is one run or more.

    Each keyword is the command-line flag of the same name, and is found out if not given.

    Parameters
    ----------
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
    """
    sources = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    names = [name_of(source) for source in sources]
    if not names or len(set(names)) < len(names):
        raise InputError(f"the files to read are [{some(names)}]; pass one or more, each once.")
    codes = [missing] if isinstance(missing, str | float | int) else missing
    options = Options(
        missing=tuple(str(code).strip() for code in codes),
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        date_order=date_order,
        header=header,
        skip=skip,
        sheet=sheet,
        blank_rows=blank_rows,
    )
    runs: list[_Run] = []
    told = Log(from_file=True)
    for source, name in zip(sources, names, strict=True):
        log = Log(from_file=True)
        with blaming(name):
            found = _read_file(source, options, (time, run, columns), log)
            runs += [_joining(each, runs, name, len(found), len(names)) for each in found]
        _pass_on(log, told, name if len(names) > 1 else None)
    return _table(runs, told)


def _read_file(
    source: Source, options: Options, choices: tuple[Names, Names, Names], log: Log
) -> list[_Run]:
    time, run, columns = choices
    cells = read_cells(source, options, log)
    whole = named_frame(cells, options.missing, log)
    blank = whole.isna().all(axis=1).to_numpy()
    if blank.all():
        raise InputError("every cell in it is missing.")
    frame = whole[~blank] if blank.any() else whole
    chosen = look_up(columns, frame, "--columns") if columns else None
    labels = _run_columns(frame, run)
    clock = _time(frame.drop(columns=labels), time, chosen, options, log)
    if clock.index is None and not labels and blank.any():
        frame = whole if cells.typed else _with_blank_rows(whole, blank, options, log)
    names = [name for name in chosen or frame.columns if name not in labels + clock.columns]
    series = to_series(frame[names], cells.decimal, options.missing, log, chosen=bool(chosen))
    warn_of_oddities(series, log)
    groups = _groups(frame, labels, None if run == "none" else clock.index, log)
    return _arrange_runs(series, clock.index, groups, log)


def _run_columns(frame: pd.DataFrame, run: Names) -> list[Hashable]:
    if run is None:
        return find_run_columns(frame)
    return [] if run == "none" else look_up(run, frame, "--run")


def _time(
    frame: pd.DataFrame, time: Names, chosen: list[Hashable] | None, options: Options, log: Log
) -> Time:
    if not time:
        return find_time(frame, options.date_order, log)
    used = [] if time == "none" else look_up(time, frame, "--time")
    index = read_time(frame, used, options.date_order, log) if used else None
    return Time(index, used if chosen else used + spare_columns(frame, used, index, log))


def _with_blank_rows(
    whole: pd.DataFrame,
    blank: np.ndarray[tuple[int], np.dtype[np.bool_]],
    options: Options,
    log: Log,
) -> pd.DataFrame:
    """With no time to go by, a row of empty cells may be a step at which nothing was measured."""
    if options.blank_rows == "skip":
        return whole[~blank]
    if options.blank_rows is None:
        log.warnings.append(
            f"Found {count(int(blank.sum()), 'row')} with no values, the first at {log.unit} "
            f"{whole.index[blank][0]}. Each was kept as a gap in time; if they are only spacing, "
            "pass --blank-rows skip."
        )
    return whole


def _groups(
    frame: pd.DataFrame, labels: list[Hashable], times: pd.Index | None, log: Log
) -> dict[str, Integers]:
    if labels:
        log.notes.append(f"The runs are told apart by {some(map(quote, labels))}.")
        return split_by_columns(frame, labels, log)
    groups = {"1": np.arange(len(frame))} if times is None else split_at_restarts(times)
    if len(groups) > 1:
        log.warnings.append(
            f"The time starts again {count(len(groups) - 1, 'time')}, so the rows were read as "
            f"{len(groups)} separate runs of the same series."
        )
    return groups


def _arrange_runs(
    series: pd.DataFrame, times: pd.Index | None, groups: dict[str, Integers], log: Log
) -> list[_Run]:
    runs = []
    for name, rows in groups.items():
        part = series.iloc[rows] if len(groups) > 1 else series
        if times is None:
            runs.append(_Run(name, part.reset_index(drop=True), None))
            continue
        own = Log(from_file=True)
        frame, _, step = on_calendar(part, times[rows], own)
        runs.append(_Run(name, frame, step))
        _pass_on(own, log, f"Run {name}" if len(groups) > 1 else None)
    return runs


def _pass_on(own: Log, log: Log, name: str | None) -> None:
    """Add messages under a name. What an earlier file or run has said is not said again."""
    for messages, told in ((own.notes, log.notes), (own.warnings, log.warnings)):
        for message in messages:
            same = next((i for i, old in enumerate(told) if old.endswith(f": {message}")), None)
            if same is None:
                told.append(f"{name}: {message}" if name else message)
            elif not told[same].endswith(f" and others: {message}"):
                told[same] = f"{told[same].removesuffix(f': {message}')} and others: {message}"


def _joining(run: _Run, earlier: list[_Run], file: str, n_runs: int, n_files: int) -> _Run:
    """Give a run its full name, and the order of columns of the first run."""
    name = file if n_runs == 1 else run.name if n_files == 1 else f"{file}:{run.name}"
    wanted = (earlier[0] if earlier else run).frame.columns
    if len(odd := wanted.symmetric_difference(run.frame.columns, sort=False)):
        raise InputError(
            f"its series differ from those of the first file in {some(map(quote, odd))}. Files "
            "are runs of the same series; choose those that all have with --columns."
        )
    return _Run(name, run.frame[wanted], run.step)


def _table(runs: list[_Run], log: Log) -> Table:
    frames = [run.frame for run in runs]
    steps = list(dict.fromkeys(run.step for run in runs if run.step))
    if len(steps) > 1:
        log.warnings.append(f"The runs have different steps ({some(steps)}), but share one model.")
    first = frames[0]
    summary = f"Read {first.shape[1]:,} series over {count(sum(map(len, frames)), 'step')}"
    if len(runs) > 1:
        summary += f" in {len(runs):,} runs"
    elif steps:
        summary += f" of {steps[0]}, from {show(first.index[0])} to {show(first.index[-1])}"
    if n_gaps := sum(int(np.isnan(frame.to_numpy()).sum()) for frame in frames):
        summary += f"; {count(n_gaps, 'value')} missing"
    for frame in frames:
        frame.attrs = {SETTLED: True}
    notes = _shortened([summary + ".", *log.notes], "note")
    return Table(frames, [run.name for run in runs], notes, _shortened(log.warnings, "warning"))


def _shortened(messages: list[str], noun: str) -> list[str]:
    """Keep a message for each of hundreds of runs from burying the result."""
    n_more = len(messages) - _MAX_MESSAGES
    if n_more <= 1:
        return messages
    return [*messages[:_MAX_MESSAGES], f"There are {count(n_more, 'further ' + noun)}."]
