"""What each column is for: the time, the run, the name of a series, or values."""

from collections.abc import Hashable, Iterable

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import quote, some
from graphem_toolkit._reading._calendar import MAX_REPEATS
from graphem_toolkit._reading._columns import has_columns, look_up
from graphem_toolkit._reading._dates import holds_clock, holds_dates
from graphem_toolkit._reading._labels import SLIPS, Groups, find_keys, identifiers, named_runs
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._numbers import is_numeric, is_text, is_whole
from graphem_toolkit._reading._options import Options
from graphem_toolkit._reading._time_columns import FEWEST_ROWS, counts, find_time, one_way
from graphem_toolkit._reading._times import PARTS, coded_dates, read_time
from graphem_toolkit._reading._vocabulary import Columns, kind_of, role_of


@attrs.frozen(eq=False)
class Roles:
    """The time of each row, if known, and the columns of each role.

    With ``names`` the table is long: they say to which series the ``values`` of a row belong.
    """

    times: pd.Index | None
    runs: Columns
    names: Columns
    values: Columns
    chosen: bool  # the user named the values


def find_roles(
    frame: pd.DataFrame, levels: Columns, known: Columns, options: Options, log: Log
) -> Roles:
    """Give each column its role. ``levels`` of an index are never series; ``known`` ones are."""
    time, runs, names, chosen = _given(frame, options)
    tried = _without(_suspects(frame), known, names, time)
    if options.run is None:
        runs = named_runs(frame, tried)
    if not options.time:
        time = find_time(Groups.of(frame, runs), _without(tried, runs), levels, chosen, log)
    if time and not options.across:
        log.notes.append(f"The time is in {some(map(quote, time))}.")
    times = read_time(frame, time, options.date_order, log) if time else None

    tried, keys = _without(tried, time, runs, chosen), []
    if options.names is None and options.time != "none":
        keys = _named_series(frame, tried)
    if times is not None:
        slips = SLIPS if keys or len(levels) > 1 else MAX_REPEATS
        keys += _keys(Groups.of(frame, runs + names + keys), time, tried, levels, slips)
    groups, tried = Groups.of(frame, runs + keys), _without(tried, keys)
    ids = identifiers(groups, tried, levels)
    spare = _spare(groups, _without(tried, ids, levels), times, log)
    values = _without(frame.columns, time, runs, names, keys, levels, spare)
    if options.names is None:
        names = _names_among(frame, keys, runs, chosen if options.values else values)
    if options.values and not names:
        raise InputError("--values is for a long table; name the column of names with --names.")
    if options.run is None:
        divides = len(groups.by(ids)) > len(groups)  # if not, they may be the codes of series
        runs += _without(keys, names) + (ids if divides or not names else [])

    guessed = [name for name in keys if kind_of(name) not in ("run", "variable")]
    if guessed and (runs or not options.across):
        _tell_guess(Groups.of(frame, runs), guessed[0], guessed[0] in runs, levels, log)
    values = _without(chosen or values, time, runs, names)
    if not chosen:
        values = _measured(Groups.of(frame, runs + names), values, known, names, log)
    return Roles(times, runs, names, values, bool(chosen))


def _without(names: Iterable[Hashable], *others: Iterable[Hashable]) -> Columns:
    taken = set().union(*others)
    return [name for name in names if name not in taken]


def _given(frame: pd.DataFrame, options: Options) -> tuple[Columns, ...]:
    """The columns that the options name as the time, the runs, the names and the values."""
    wanted = {flag: getattr(options, flag) for flag in ("time", "run", "names", "values")}
    time, runs, names, values = (
        look_up(given, frame, f"--{flag}") if given and given != "none" else []
        for flag, given in wanted.items()
    )
    if twice := [name for name in names if name in time + runs]:
        raise InputError(f"{quote(twice[0])} cannot name the series and be the time or a run too.")
    if not values and options.columns and has_columns(options.columns, frame):
        values = look_up(options.columns, frame)
    return time, runs, names, values


def _suspects(frame: pd.DataFrame) -> Columns:
    """The columns that may be no series. Nobody buries a label among hundreds of series."""
    edges = {*frame.columns[:12], *frame.columns[-4:]}
    return [
        name
        for name, kind in frame.dtypes.items()
        if kind.kind not in "biuf" or kind_of(name) or role_of(name) or name in edges
    ]


def _named_series(frame: pd.DataFrame, tried: Columns) -> Columns:
    """Names like "variable" and "value" make a table long, even if it has no time."""
    if "value" not in map(kind_of, frame.columns):
        return []
    named = [n for kind in ("variable", "item") for n in tried if kind_of(n) == kind]
    return [n for n in named if is_text(frame[n]) and 1 < frame[n].nunique() <= len(frame) / 2][:1]


def _keys(groups: Groups, time: Columns, tried: Columns, levels: Columns, slips: float) -> Columns:
    """The further labels that tell apart the rows of one time, if more than ``slips`` repeat."""
    steps = groups.by(time)
    keys = find_keys(steps, tried, levels) if steps.repeats > slips else []
    # Labels that are neither in stretches nor there at most times may differ by chance.
    planned = all(kind_of(name) or name in levels for name in keys) or groups.by(keys).in_blocks
    return keys if planned or Groups.of(groups.frame, keys).crosses(time) else []


def _spare(groups: Groups, names: Columns, times: pd.Index | None, log: Log) -> Columns:
    """Find those of ``names`` that only count the rows, or repeat the time or a part of it."""
    spare = []
    for name in names:
        column, role = groups.frame[name], role_of(name)
        if times is not None and _restates(column, times):
            spare.append(name)
        elif not is_numeric(column):
            continue
        elif (role and counts(column)) or (log.from_file and _is_record(column, groups, times)):
            spare.append(name)
        elif role in ("date", "time", "year") and len(str(name)) > 1:
            log.warnings.append(f"Column {quote(name)} was kept as a series, in spite of its name.")
    if spare:
        log.notes.append(f"Set aside {some(map(quote, spare))}: a count of rows or of time.")
    return spare


def _restates(column: pd.Series, times: pd.Index) -> bool:
    """Whether a column is one more date or clock, or a part of the ``times``."""
    role = role_of(column.name)
    if not is_numeric(column):
        return holds_dates(column) or (column.dtype.kind != "m" and holds_clock(column))
    if (role == "date" and one_way(column)) or coded_dates(column) is not None:
        return True
    return role in PARTS and bool(np.all(column.to_numpy() == getattr(times, role, None)))


def _is_record(column: pd.Series, runs: Groups, times: pd.Index | None) -> bool:
    """Whether whole numbers go on by one, but for lost records and a single new start."""
    if len(column) < FEWEST_ROWS or not is_whole(column):
        return False
    moves = np.diff(column.to_numpy(float))
    moves *= -1 if times is not None and times[0] > times[-1] else 1
    return bool(np.mean(moves == 1) >= 0.9 and np.sum(moves[np.diff(runs.codes) == 0] <= 0) <= 1)


def _names_among(frame: pd.DataFrame, keys: Columns, runs: Columns, values: Columns) -> Columns:
    """The keys that name series. With several columns of values, keys are rather runs."""
    keys = [name for name in keys if kind_of(name) != "run" and frame[name].nunique() > 1]
    if not keys:
        return []
    names, items = ([n for n in keys if kind_of(n) == kind] for kind in ("variable", "item"))
    numbers = _numbers(frame, values)
    numbers = _without(numbers, _fixed(Groups.of(frame, runs + keys), numbers)) or numbers
    if not names and len(numbers) > 1 and not (items and "value" in map(kind_of, numbers)):
        return []
    names = names + items or [n for n in keys if kind_of(n) not in ("place", "unit")] or keys
    # Runs have the same series. Provinces of countries are only more series.
    return names if Groups.of(frame, names).crosses(_without(keys, names)) else keys


def _tell_guess(runs: Groups, name: Hashable, is_run: bool, levels: Columns, log: Log) -> None:
    """A place may label runs or series, and labels that take turns may be times of day."""
    taken, other = ("runs", "series") if is_run else ("series", "runs")
    flag, word = ("names", "variable") if is_run else ("run", "run")
    advice = log.advice(flag=f"pass it to --{flag}", python=f"rename it {word!r}")
    message = f"{quote(name)} was taken to label {taken}."
    message += log.unless_given(flag, f" If it labels {other}, {advice}.")
    if is_run and not (kind_of(name) or name in levels or runs.in_blocks):
        advice = log.advice(flag="list it last in --time", python="make the index of whole times")
        log.warnings.append(f"{message} If it is a part of the time, {advice}.")
    else:
        log.notes.append(message)


def _numbers(frame: pd.DataFrame, names: Columns) -> Columns:
    return [name for name in names if frame[name].count() and not is_text(frame[name])]


def _fixed(groups: Groups, names: Columns) -> Columns:
    """Those of ``names`` that have one value throughout each group."""
    table = groups.frame[names].reset_index(drop=True)
    if texts := {name: "string" for name, kind in table.dtypes.items() if kind.kind == "O"}:
        table = table.astype(texts)
    moves = (table.ne(table.groupby(groups.codes).transform("first")) & table.notna()).any()
    return list(table.columns[~moves & (table.count() > 2 * len(groups))])


def _measured(groups: Groups, values: Columns, known: Columns, names: Columns, log: Log) -> Columns:
    """Leave out what only describes a run or a series: an age, a latitude, a unit, a flag."""
    frame, doubtful = groups.frame, _without(values, known)
    aside = _fixed(groups, doubtful) if doubtful and (names or known or len(groups) > 1) else []
    if names:
        numbers = _numbers(frame, values)
        aside += _without(values, [n for n in numbers if kind_of(n) == "value"][:1] or numbers)
        for unit in (name for name in values if kind_of(name) == "unit"):
            if frame[unit].groupby(Groups.of(frame, names).codes).nunique().max() > 1:
                log.warnings.append(f"{quote(unit)} changes within a series; none was converted.")
    elif not known:  # one run of those that were fitted has the same traits beside its series
        aside = [n for n in aside if not is_numeric(frame[n]) or frame[n].nunique() > 1]
    left = _without(values, aside)
    if left and aside:
        what = "not the values" if names else "not measured through each run"
        log.notes.append(f"Set aside {some(map(quote, dict.fromkeys(aside)))}: {what}.")
    return left or values
