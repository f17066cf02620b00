"""What each column is for: the time, the run, the name of a series, or values."""

import re
from collections.abc import Hashable, Sequence
from itertools import compress

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import quote
from graphem_toolkit._reading._calendar import MAX_REPEATS
from graphem_toolkit._reading._column import (
    NEARLY_ALL,
    PARTS,
    Column,
    Columns,
    columns_of,
    names_of,
    without,
)
from graphem_toolkit._reading._labels import SLIPS, Groups, find_keys, is_identifier, named_runs
from graphem_toolkit._reading._log import Log, quoted
from graphem_toolkit._reading._names import has_columns, look_up
from graphem_toolkit._reading._options import Options
from graphem_toolkit._reading._time_columns import FEWEST_ROWS, counts, find_time, one_way
from graphem_toolkit._reading._times import coded_dates, read_time

# Nobody buries a label among hundreds of series: it is within so many columns of an edge.
_FIRST, _LAST = 12, 4


@attrs.frozen(eq=False)
class Roles:
    """The time of each row, if known, and the names of the columns of each role.

    With ``names`` the table is long: they say to which series the ``values`` of a row belong.
    """

    times: pd.Index | None
    runs: list[Hashable]
    names: list[Hashable]
    values: list[Hashable]
    chosen: bool  # the user named the values
    time_columns: list[Hashable]


def find_roles(
    frame: pd.DataFrame, n_levels: int, series: Sequence[Hashable], options: Options, log: Log
) -> Roles:
    """Give each column its role. The first ``n_levels`` are never series, and ``series`` are."""
    columns, rows = columns_of(frame), Groups.of(frame[[]])
    levels, known = columns[:n_levels], list(compress(columns, frame.columns.isin(series)))
    time, runs, names, chosen = _given(frame, columns, options)
    tried = without(_suspects(columns), known, names, time)
    if options.run is None:
        runs = named_runs(rows, tried)
    if not options.time:
        time = find_time(rows.by(runs), without(tried, runs), levels, chosen, log)
    if time and not options.across:
        log.notes.append(f"The time is in {quoted(time)}.")
    times = read_time(time, options.date_order, log) if time else None

    tried, keys = without(tried, time, runs, chosen), []
    if options.names is None and options.time != "none" and _of_kind(columns, "value"):
        keys = _named_series(tried)
    if time:
        slips = SLIPS if keys or n_levels > 1 else MAX_REPEATS
        keys += _keys(rows.by(runs + names + keys), time, tried, levels, slips)
    groups, tried = rows.by(runs + keys), without(tried, keys)
    ids = [column for column in tried if is_identifier(column, groups, levels)]
    spare = _spare(groups, without(tried, ids, levels), times, log)
    values = without(columns, time, runs, names, keys, levels, spare)
    if options.names is None:
        names = _names_among(keys, groups.only_by(runs), chosen if options.values else values)
    if options.values and not names:
        raise InputError("--values is for a long table; name the column of names with --names.")
    if options.run is None:
        divides = len(groups.by(ids)) > len(groups)  # if not, they may be the codes of series
        runs += without(keys, names) + (ids if divides or not names else [])

    guessed = without(keys, _of_kind(keys, "run", "variable"))
    if guessed and (runs or not options.across):
        _tell_guess(rows.by(runs), guessed[0], guessed[0] in runs, levels, log)
    values = [c for c in without(chosen or values, time, runs, names) if c.name != options.by]
    if not chosen:
        values = _measured(rows.by(runs + names), values, known, names, log)
    return Roles(
        times, names_of(runs), names_of(names), names_of(values), bool(chosen), names_of(time)
    )


def _of_kind(columns: Columns, *kinds: str) -> Columns:
    """The columns whose names suggest one of ``kinds``, in the order of those."""
    return [column for kind in kinds for column in columns if column.kind == kind]


def _given(frame: pd.DataFrame, columns: Columns, options: Options) -> tuple[Columns, ...]:
    """The columns that the options name as the time, the runs, the names and the values."""

    def named(option: str) -> Columns:
        wanted = getattr(options, option)
        found = look_up(wanted, frame, f"--{option}") if wanted and wanted != "none" else []
        return [columns[frame.columns.get_loc(name)] for name in found]

    time, runs, names, values = map(named, ("time", "run", "names", "values"))
    if twice := [column for column in names if column in time + runs]:
        raise InputError(f"{quote(twice[0])} cannot name the series and be the time or a run too.")
    if not values and has_columns(options.columns, frame):
        values = named("columns")
    return time, runs, names, values


def _suspects(columns: Columns) -> Columns:
    """The columns that may be no series, by their type, their name or their place."""
    edges = columns[:_FIRST] + columns[-_LAST:]
    return [
        c for c in columns if c.cells.dtype.kind not in "biuf" or c.kind or c.role or c in edges
    ]


def _named_series(columns: Columns) -> Columns:
    """Beside a "value", a name like "variable" makes a table long, even if it has no time."""
    named = _of_kind(columns, "variable", "item")
    return [c for c in named if c.is_text and 1 < c.cells.nunique() <= len(c.cells) / 2][:1]


def _keys(groups: Groups, time: Columns, tried: Columns, levels: Columns, slips: float) -> Columns:
    """The further labels that tell apart the rows of one time, if more than ``slips`` repeat."""
    steps = groups.by(time)
    keys = find_keys(steps, tried, levels) if steps.repeats > slips else []
    # Labels that are neither in stretches nor there at most times may differ by chance.
    planned = all(key.kind or key in levels for key in keys) or groups.by(keys).in_blocks
    return keys if planned or groups.only_by(keys).crosses(time) else []


def _spare(groups: Groups, columns: Columns, times: pd.Index | None, log: Log) -> Columns:
    """Find the columns that only count the rows, or repeat the time or a part of it."""
    spare = []
    for column in columns:
        if times is not None and _restates(column, times):
            spare.append(column)
        elif not column.is_numeric:
            continue
        elif (column.role and counts(column.numbers)) or (
            log.from_file and _is_record(column, groups, times)
        ):
            spare.append(column)
        elif column.role in ("date", "time", "year") and len(str(column)) > 1:
            log.warnings.append(
                f"Column {quote(column)} was kept as a series, in spite of its name."
            )
    log.set_aside(spare, "a count of rows or of time")
    return spare


def _restates(column: Column, times: pd.Index) -> bool:
    """Whether a column is one more date or clock, or a part of the ``times``."""
    if not column.is_numeric:
        return column.is_dated or (column.cells.dtype.kind != "m" and column.is_clock)
    if (column.role == "date" and one_way(column.numbers)) or coded_dates(column) is not None:
        return True
    if times.dtype.kind == "M" and _spells_clock(column):
        return True
    return column.role in PARTS and np.array_equal(column.cells, getattr(times, column.role, []))


def _spells_clock(column: Column) -> bool:
    """Whether numbers with a name like "sample time" are all times of day: 945, or 9.45."""
    values = column.numbers.dropna()
    named = column.role in ("time", "hour") or re.search("(?i)time|hhmm", str(column))
    if not named or len(values) < FEWEST_ROWS or (column.is_whole and values.max() <= 100):
        return False
    digits = values if column.is_whole else (100 * values).round(6)
    minutes = digits % 100
    return bool(
        digits.between(0, 2400).all()
        and minutes.isin(range(60)).all()
        and (minutes % 50).any()  # an amount in halves, such as hours of sleep, passes by chance
        and np.ptp(digits) > 100
    )


def _is_record(column: Column, runs: Groups, times: pd.Index | None) -> bool:
    """Whether whole numbers go on by one, but for lost records and a single new start."""
    if len(column.cells) < FEWEST_ROWS or not column.is_whole:
        return False
    moves = np.diff(column.numbers) * (-1 if times is not None and times[0] > times[-1] else 1)
    return bool(np.mean(moves == 1) >= NEARLY_ALL and np.sum(moves[~runs.changes] <= 0) <= 1)


def _names_among(keys: Columns, runs: Groups, values: Columns) -> Columns:
    """The keys that name series. With several columns of values, keys are rather runs."""
    keys = [key for key in keys if key.kind != "run" and key.cells.nunique() > 1]
    if not keys:
        return []
    numbers = _numbers(values)
    numbers = without(numbers, _fixed(runs.by(keys), numbers)) or numbers
    is_long = _of_kind(keys, "variable") or (_of_kind(keys, "item") and _of_kind(numbers, "value"))
    if len(numbers) > 1 and not is_long:
        return []
    names = _of_kind(keys, "variable", "item") or without(keys, _of_kind(keys, "place", "unit"))
    # Runs have the same series. Provinces of countries are only more series.
    return names if names and runs.only_by(names).crosses(without(keys, names)) else keys


def _tell_guess(runs: Groups, label: Column, is_run: bool, levels: Columns, log: Log) -> None:
    """A place may label runs or series, and labels that take turns may be times of day."""
    taken, other = ("runs", "series") if is_run else ("series", "runs")
    flag, word = ("names", "variable") if is_run else ("run", "run")
    advice = log.advice(flag=f"pass it to --{flag}", python=f"rename it {word!r}")
    message = f"{quote(label)} was taken to label {taken}."
    message += log.unless_given(flag, f" If it labels {other}, {advice}.")
    if is_run and not (label.kind or label in levels or runs.in_blocks):
        advice = log.advice(flag="list it last in --time", python="make the index of whole times")
        log.warnings.append(f"{message} If it is a part of the time, {advice}.")
    else:
        log.notes.append(message)


def _numbers(columns: Columns) -> Columns:
    return [column for column in columns if column.cells.count() and not column.is_text]


def _fixed(groups: Groups, columns: Columns) -> Columns:
    """The columns that have one value throughout each group, and have it more than twice."""
    return [c for c in columns if c.cells.count() > 2 * len(groups) and groups.fixes(c)]


def _measured(groups: Groups, values: Columns, known: Columns, names: Columns, log: Log) -> Columns:
    """Leave out what only describes a run or a series: an age, a latitude, a unit, a flag."""
    aside = _fixed(groups, without(values, known)) if names or known or len(groups) > 1 else []
    if names:
        numbers = _numbers(values)
        aside += without(values, aside, _of_kind(numbers, "value")[:1] or numbers)
        for unit in _of_kind(values, "unit"):
            if not groups.only_by(names).fixes(unit):
                log.warnings.append(f"{quote(unit)} changes within a series; none was converted.")
    elif not known:  # one run of those that were fitted has the same traits beside its series
        aside = [column for column in aside if not column.is_numeric or column.cells.nunique() > 1]
    if left := without(values, aside):
        log.set_aside(aside, "not the values" if names else "not measured through each run")
    return left or values
