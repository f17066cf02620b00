"""What each column is for: the time, the run, the name of a series, or values."""

from collections.abc import Hashable

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import quote, some
from graphem_toolkit._reading import _labels as labels
from graphem_toolkit._reading._calendar import MAX_REPEATS
from graphem_toolkit._reading._columns import has_columns, look_up
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._numbers import is_numeric, is_text
from graphem_toolkit._reading._options import Names, Options
from graphem_toolkit._reading._time_columns import find_time, spare_columns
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
    names = _given(options.names, frame, "--names")
    chosen = _given(options.values, frame, "--values")
    if not chosen and options.columns and has_columns(options.columns, frame):
        chosen = look_up(options.columns, frame, "--columns")
    time = _given(options.time, frame, "--time")
    free = frame.loc[:, [name not in known and name not in names for name in frame.columns]]
    runs = _given(options.run, frame, "--run")
    if twice := [name for name in names if name in time + runs]:
        raise InputError(f"{quote(twice[0])} cannot name the series and be the time or a run too.")
    if options.run is None:
        runs = labels.named_runs(free.drop(columns=time) if time else free)
    if not options.time:
        time = find_time(free, [name for name in levels if name not in names], runs, chosen, log)
    if time and not options.across:
        log.notes.append(f"The time is in {some(map(quote, time))}.")
    times = read_time(frame, time, options.date_order, log) if time else None

    taken = {*time, *runs, *names}
    others = [name for name in free.columns if name not in taken and name not in chosen]
    tried = [name for name in labels.candidates(free) if name in set(others)]
    keys = _keys(frame, tried, levels, runs + names, time, times, options)
    taken |= {*keys, *levels}
    ids = labels.identifiers(
        frame, [n for n in tried if n not in keys], labels.group(frame, runs + keys)
    )
    taken |= set(
        spare_columns(free, [n for n in others if n not in taken and n not in ids], times, log)
    )
    values = [name for name in frame.columns if name not in taken]
    if options.names is None and options.time != "none":
        names = _names_among(frame, keys, runs, chosen if options.values else values)
    if options.run is None:
        runs += [name for name in keys if name not in names]
        runs += [] if names else ids
    values = [name for name in chosen or values if name not in {*time, *runs, *names}]
    _note_guesses(
        [name for name in keys if kind_of(name) not in ("run", "variable")], runs, options, log
    )
    if not chosen:
        values = _measured(frame, values, known, runs, names, log)
    if options.values and not names:
        raise InputError("--values is for a long table; name the column of names with --names.")
    return Roles(times, runs, names, values, bool(chosen))


def _note_guesses(keys: list[Hashable], runs: list[Hashable], options: Options, log: Log) -> None:
    """A place may label runs or series, and only the user knows which is meant."""
    for name in [] if options.across and not runs else keys[:1]:
        taken, other, flag, word = (
            ("runs", "series", "names", "variable")
            if name in runs
            else ("series", "runs", "run", "run")
        )
        advice = log.advice(flag=f"pass it to --{flag}", python=f"rename it {word!r}")
        log.notes.append(
            f"{quote(name)} was taken to label {taken}."
            + log.unless_given(flag, f" If it labels {other}, {advice}.")
        )


def _given(names: Names, frame: pd.DataFrame, flag: str) -> list[Hashable]:
    return look_up(names, frame, flag) if names and names != "none" else []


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
        # These two names make a table long even if its series share no time, or it has none.
        named = [n for n in tried if kind_of(n) == "variable" and is_text(frame[n])]
        keys = [name for name in named if frame[name].nunique() > 1][:1]
    if times is None:
        return keys + [n for n in levels[:-1] if n in tried and frame[n].duplicated().any()]
    steps = labels.group(frame, known + keys, pd.factorize(times)[0])
    if labels.repeats(steps) > (labels.SLIPS if keys or len(levels) > 1 else MAX_REPEATS):
        found = labels.find_keys(frame, tried, steps)
        # Labels that are neither in stretches nor there at most times may differ by chance.
        planned = all(kind_of(name) or name in levels for name in found)
        in_blocks = labels.in_blocks(labels.group(frame, known + keys + found))
        keys += found if planned or in_blocks or labels.crossed(frame, found, time) else []
    rest = [n for n in levels if n in tried and n not in keys] if len(levels) > 1 else []
    groups = labels.group(frame, known + keys)
    return keys + [
        n for n in rest if 3 * labels.size(labels.group(frame, [n], groups)) <= len(frame)
    ]


def _names_among(
    frame: pd.DataFrame, keys: list[Hashable], runs: list[Hashable], values: list[Hashable]
) -> list[Hashable]:
    """The keys that name series. With several columns of values, keys are rather runs."""
    keys = [name for name in keys if kind_of(name) != "run" and frame[name].nunique() > 1]
    if not keys:
        return []
    names = [name for name in keys if kind_of(name) == "variable"]
    numbers = [name for name in values if not is_text(frame[name]) and frame[name].count()]
    fixed = _fixed(frame, numbers, runs + keys)
    numbers = [name for name in numbers if name not in fixed] or numbers
    items = [name for name in keys if kind_of(name) == "item"]
    if not names and len(numbers) > 1 and not (items and "value" in map(kind_of, numbers)):
        return []
    names = names + items or [n for n in keys if kind_of(n) not in ("place", "unit")] or keys
    # Runs have the same series. Provinces of countries are only more series.
    return names if labels.crossed(frame, names, [n for n in keys if n not in names]) else keys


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
    if not names and labels.size(labels.group(frame, runs)) < 2:
        return values
    tried = [name for name in values if name not in known]
    aside = _fixed(frame, tried, runs + names)
    if names:
        best = [name for name in values if kind_of(name) == "value" and not is_text(frame[name])]
        aside += [
            n
            for n in values
            if is_text(frame[n]) or not frame[n].count() or (best and n != best[0])
        ]
        units = [name for name in values if kind_of(name) == "unit"]
        if units and frame[units[0]].groupby(labels.group(frame, names)).nunique().max() > 1:
            log.warnings.append(
                f"{quote(units[0])} changes within a series; nothing was converted."
            )
    else:
        aside = [n for n in aside if not is_numeric(frame[n]) or frame[n].nunique() > 1]
    left = [name for name in values if name not in aside]
    if left and aside:
        what = "not the values" if names else "not measured through each run"
        log.notes.append(f"Set aside {some(map(quote, dict.fromkeys(aside)))}: {what}.")
    return left or values
