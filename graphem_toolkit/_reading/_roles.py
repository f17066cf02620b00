"""What each column is for: the time, the run, the name of a series, or values."""

from collections.abc import Hashable, Iterable

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import quote, some
from graphem_toolkit._reading import _labels as labels
from graphem_toolkit._reading._calendar import MAX_REPEATS
from graphem_toolkit._reading._columns import has_columns, look_up
from graphem_toolkit._reading._counters import spare_columns
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._numbers import is_numeric, is_text
from graphem_toolkit._reading._options import Options
from graphem_toolkit._reading._time_columns import find_time
from graphem_toolkit._reading._times import read_time
from graphem_toolkit._reading._vocabulary import kind_of


@attrs.frozen(eq=False)
class Roles:
    """The time of each row, if known, and the columns of each role.

    With ``names`` the table is long: they say to which series the ``values`` of a row belong.
    """

    times: pd.Index | None
    runs: list[Hashable]
    names: list[Hashable]
    values: list[Hashable]
    chosen: bool = False  # the user named the values


def find_roles(
    frame: pd.DataFrame, levels: list[Hashable], known: set[Hashable], options: Options, log: Log
) -> Roles:
    """Give each column its role. ``levels`` of an index are never series; ``known`` ones are."""
    time, runs, names, chosen = _given(frame, options)
    free = frame.loc[:, [name not in known and name not in names for name in frame.columns]]
    if options.run is None:
        runs = labels.named_runs(free.drop(columns=time) if time else free)
    if not options.time:
        time = find_time(free, _without(levels, names), runs, chosen, log)
    if time and not options.across:
        log.notes.append(f"The time is in {some(map(quote, time))}.")
    times = read_time(frame, time, options.date_order, log) if time else None

    tried = _without(labels.candidates(free), time, runs, chosen)
    keys = _keys(frame, tried, levels, runs + names, time, times, options)
    ids = labels.identifiers(frame, _without(tried, keys), labels.group(frame, runs + keys))
    values = _without(frame.columns, time, runs, names, keys, levels)
    values = _without(values, spare_columns(free, _without(values, known, chosen, ids), times, log))
    if options.names is None:
        names = _names_among(frame, keys, runs, chosen if options.values else values)
    if options.values and not names:
        raise InputError("--values is for a long table; name the column of names with --names.")
    if options.run is None:
        runs += _without(keys, names) + ([] if names else ids)

    guessed = [name for name in keys if kind_of(name) not in ("run", "variable")]
    if guessed and (runs or not options.across):
        _note_guess(guessed[0], log, is_run=guessed[0] in runs)
    values = _without(chosen or values, time, runs, names)
    if not chosen:
        values = _measured(frame, values, known, runs, names, log)
    return Roles(times, runs, names, values, bool(chosen))


def _without(names: Iterable[Hashable], *others: Iterable[Hashable]) -> list[Hashable]:
    taken = set().union(*others)
    return [name for name in names if name not in taken]


def _note_guess(name: Hashable, log: Log, *, is_run: bool) -> None:
    """A place may label runs or series, and only the user knows which is meant."""
    taken, other = ("runs", "series") if is_run else ("series", "runs")
    flag, word = ("names", "variable") if is_run else ("run", "run")
    advice = log.advice(flag=f"pass it to --{flag}", python=f"rename it {word!r}")
    log.notes.append(
        f"{quote(name)} was taken to label {taken}."
        + log.unless_given(flag, f" If it labels {other}, {advice}.")
    )


def _given(frame: pd.DataFrame, options: Options) -> tuple[list[Hashable], ...]:
    """The columns that the options name as the time, the runs, the names and the values."""
    wanted = {flag: getattr(options, flag) for flag in ("time", "run", "names", "values")}
    time, runs, names, values = (
        look_up(given, frame, f"--{flag}") if given and given != "none" else []
        for flag, given in wanted.items()
    )
    if twice := [name for name in names if name in time + runs]:
        raise InputError(f"{quote(twice[0])} cannot name the series and be the time or a run too.")
    if not values and options.columns and has_columns(options.columns, frame):
        values = look_up(options.columns, frame, "--columns")
    return time, runs, names, values


def _keys(
    frame: pd.DataFrame,
    tried: list[Hashable],
    levels: list[Hashable],
    known: list[Hashable],
    time: list[Hashable],
    times: pd.Index | None,
    options: Options,
) -> list[Hashable]:
    """The further labels that tell apart the rows of one time."""
    if options.time == "none":
        return []
    keys = []
    if options.names is None and any(kind_of(name) == "value" for name in frame.columns):
        # Such names make a table long even if its series share no time, or it has none.
        named = [n for n in tried if kind_of(n) in ("variable", "item") and is_text(frame[n])]
        named.sort(key=lambda name: kind_of(name) == "item")
        keys = [name for name in named if 1 < frame[name].nunique() <= len(frame) / 2][:1]
    if times is None:
        return keys + [n for n in levels[:-1] if n in tried and frame[n].duplicated().any()]
    steps = labels.group(frame, known + keys, pd.factorize(times)[0])
    if labels.repeats(steps) > (labels.SLIPS if keys or len(levels) > 1 else MAX_REPEATS):
        found = labels.find_keys(frame, tried, steps)
        # Labels that are neither in stretches nor there at most times may differ by chance.
        planned = all(kind_of(name) or name in levels for name in found)
        in_blocks = labels.in_blocks(labels.group(frame, known + keys + found))
        keys += found if planned or in_blocks or labels.crossed(frame, found, time) else []
    # Subjects need not share a time. A level of an index that comes in stretches labels them.
    for name in _without(levels, keys, time, known) if len(levels) > 1 else []:
        groups = labels.group(frame, [*known, *keys, name])
        keys += [name] * (labels.in_blocks(groups) and 3 * labels.size(groups) <= len(frame))
    return keys


def _names_among(
    frame: pd.DataFrame, keys: list[Hashable], runs: list[Hashable], values: list[Hashable]
) -> list[Hashable]:
    """The keys that name series. With several columns of values, keys are rather runs."""
    keys = [name for name in keys if kind_of(name) != "run" and frame[name].nunique() > 1]
    if not keys:
        return []
    names = [name for name in keys if kind_of(name) == "variable"]
    numbers = _numbers(frame, values)
    numbers = _without(numbers, _fixed(frame, numbers, runs + keys)) or numbers
    items = [name for name in keys if kind_of(name) == "item"]
    if not names and len(numbers) > 1 and not (items and "value" in map(kind_of, numbers)):
        return []
    names = names + items or [n for n in keys if kind_of(n) not in ("place", "unit")] or keys
    # Runs have the same series. Provinces of countries are only more series.
    return names if labels.crossed(frame, names, _without(keys, names)) else keys


def _numbers(frame: pd.DataFrame, names: list[Hashable]) -> list[Hashable]:
    return [name for name in names if frame[name].count() and not is_text(frame[name])]


def _fixed(frame: pd.DataFrame, names: list[Hashable], by: list[Hashable]) -> list[Hashable]:
    """Those of ``names`` that have one value throughout each group."""
    codes = labels.group(frame, by)
    table = frame[names].copy(deep=False)
    for j, kind in enumerate(table.dtypes):
        if kind.kind not in "biuf":
            cells = table.iloc[:, j]
            table.isetitem(j, np.where(cells.isna(), np.nan, pd.factorize(cells.astype(str))[0]))
    groups = pd.DataFrame(table.to_numpy(float)).groupby(codes)
    moves = (groups.max() > groups.min()).any()
    fixed = ~moves & (groups.count().sum() > 2 * labels.size(codes))
    return [name for name, is_fixed in zip(names, fixed, strict=True) if is_fixed]


def _measured(
    frame: pd.DataFrame,
    values: list[Hashable],
    known: set[Hashable],
    runs: list[Hashable],
    names: list[Hashable],
    log: Log,
) -> list[Hashable]:
    """Leave out what only describes a run or a series: an age, a latitude, a unit, a flag."""
    if not (names or known) and labels.size(labels.group(frame, runs)) < 2:
        return values
    aside = _fixed(frame, _without(values, known), runs + names)
    if names:
        numbers = _numbers(frame, values)
        aside += _without(values, [n for n in numbers if kind_of(n) == "value"][:1] or numbers)
        for unit in (name for name in values if kind_of(name) == "unit"):
            if frame[unit].groupby(labels.group(frame, names)).nunique().max() > 1:
                log.warnings.append(f"{quote(unit)} changes within a series; none was converted.")
    elif not known:  # one run of those that were fitted has the same traits beside its series
        aside = [n for n in aside if not is_numeric(frame[n]) or frame[n].nunique() > 1]
    left = _without(values, aside)
    if left and aside:
        what = "not the values" if names else "not measured through each run"
        log.notes.append(f"Set aside {some(map(quote, dict.fromkeys(aside)))}: {what}.")
    return left or values
