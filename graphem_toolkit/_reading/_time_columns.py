"""Find the columns that hold the time, by their names and by how their values move."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from graphem_toolkit._common.words import quote
from graphem_toolkit._reading._calendar import Integers
from graphem_toolkit._reading._counters import (
    counts,
    crossing_column,
    cycles,
    nested_counters,
    one_way,
)
from graphem_toolkit._reading._dates import holds_clock, holds_dates, time_of_day
from graphem_toolkit._reading._labels import (
    SLIPS,
    candidates,
    find_keys,
    group,
    repeats,
    size,
)
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._numbers import is_numeric, is_whole, mostly_numbers
from graphem_toolkit._reading._times import (
    DATE_FORMS,
    HOURS,
    PARTS,
    coded_dates,
    is_hours,
    read_part,
)
from graphem_toolkit._reading._vocabulary import kind_of, names_time, role_of


def find_time(
    frame: pd.DataFrame,
    levels: list[Hashable],
    runs: list[Hashable],
    chosen: list[Hashable],
    log: Log,
) -> list[Hashable]:
    """Find the time: in the ``levels`` of an index first. ``chosen`` columns need a time's name."""
    within = group(frame, runs)
    rest = frame.drop(columns=runs) if runs else frame
    levels = [name for name in levels if name not in runs]
    used = _day_and_prompt(rest, within)
    if levels and not used:
        used = named_time(rest[levels], within, indexed=True)
    used = used or named_time(rest, within)
    used = _with_time_of_day(rest, used, within)
    if used and repeats(group(frame, used, within)) <= SLIPS:
        return used
    tried = [name for name in candidates(rest) if name not in chosen]
    if not used and len(levels + runs) > 1 and (level := _time_level(rest[levels], log)):
        return level
    nested = nested_counters(rest, tried, within, log)
    if nested and set(used) <= set(nested):
        return nested
    return used or crossing_column(frame, tried, runs)


def named_time(frame: pd.DataFrame, runs: Integers, *, indexed: bool = False) -> list[Hashable]:
    """A column of dates, a year with its parts, a clock, or a counter with a time's name."""
    others = [name for name, kind in frame.dtypes.items() if kind.kind not in "biuf"]
    dates = [name for name in others if holds_dates(frame[name])]
    dates.sort(key=lambda name: (frame[name].isna().any(), role_of(name) is None))
    named = [name for name in frame.columns if role_of(name) and name not in dates]
    forms = [[name] for name in dates]
    forms += [[name] for name in named if coded_dates(frame[name]) is not None]
    parts = _parts(frame, named)
    if "year" in parts:
        forms += [[parts[r] for r in ("year", *f)] for f in DATE_FORMS if set(f) <= set(parts)][:1]
    # A date that is fixed in each run is a birthday, or the day that a clock beside it runs on.
    moving = [form for form in forms if size(group(frame, form, runs)) > size(runs)]
    if moving:
        return moving[0]
    clocks = [name for name in others if holds_clock(frame[name])]
    clocks = [name for name in clocks if indexed or _ticks(frame[name], runs)]
    if forms and clocks:
        return forms[0]
    return clocks[:1] or _counter_column(frame, named, runs) or (forms[0] if forms else [])


def _parts(frame: pd.DataFrame, names: Iterable[Hashable]) -> dict[str, Hashable]:
    parts: dict[str, Hashable] = {}
    for name in names:
        role = role_of(name)
        if role in PARTS and read_part(frame[name], role).notna().mean() > 0.9:
            parts.setdefault(role, name)
    return parts


def _ticks(column: pd.Series, days: Integers) -> bool:
    """Whether times of day are a clock, in order or evenly spaced, and not measured durations."""
    values = column if is_numeric(column) else pd.Series(time_of_day(column).total_seconds())
    grid = np.diff(np.unique(values.dropna()))
    if one_way(values) or (grid.size > 1 and np.mean(grid == grid.min()) > 0.8):
        return True
    moves = np.sign(np.diff(values))[np.diff(days) == 0]
    return bool(abs(np.nansum(moves)) > 0.9 * np.count_nonzero(moves))


def _with_time_of_day(frame: pd.DataFrame, used: list[Hashable], runs: Integers) -> list[Hashable]:
    """Add a clock, or an hour and a minute, where the days repeat."""
    if not used or (role_of(used[0]) in (*HOURS, "time", "step") and is_numeric(frame[used[0]])):
        return used
    days = group(frame, used, runs)
    if holds_clock(frame[used[0]]) or not repeats(days):
        return used
    others = [name for name in candidates(frame) if name not in used]
    named = [name for name in others if role_of(name) in ("time", "hour")]
    clocks = [n for n in others if holds_clock(frame[n]) or (n in named and is_hours(frame[n]))]
    # A name is enough only if no label explains the repeats: a runner has a "time" too.
    clocks = [
        name
        for name in sorted(clocks, key=lambda name: name not in named)
        if _ticks(frame[name], days) or (name in named and not find_keys(frame, others, days))
    ]
    parts = _parts(frame, others)
    roles = HOURS if not clocks else () if holds_clock(frame[clocks[0]]) else HOURS[1:]
    for name in clocks[:1] + [parts[role] for role in roles if role in parts]:
        if size(finer := group(frame, [name], days)) > size(days):
            used, days = [*used, name], finer
    return used


def _day_and_prompt(frame: pd.DataFrame, runs: Integers) -> list[Hashable]:
    """The day and the prompt of a diary. Its clock is not used, since prompts come at random."""
    prompts = [n for n in frame.columns if role_of(n) == "prompt" and is_whole(frame[n])]
    if not prompts:
        return []
    # A number of the day may start again at New Year, and a date with a clock may pass midnight.
    dates = [name for name in candidates(frame) if holds_dates(frame[name])]
    plain = [name for name in dates if repeats(group(frame, [name], runs)) > 0.3]
    numbers = [n for n in frame.columns if role_of(n) == "day" and is_whole(frame[n])]
    if {"year", "month"} & set(_parts(frame, frame.columns)):
        numbers = []
    for day in [*plain, *numbers, *dates]:
        days = group(frame, [day], runs)
        divides = size(group(frame, prompts[:1], days)) > 1.3 * size(days)
        is_stamp = days.max() > 0.7 * len(days) and np.mean(frame[prompts[0]].diff() == 1) > 0.4
        if size(days) > size(runs) and not frame[day].hasnans and (divides or is_stamp):
            return [day, prompts[0]]
    return []


def _counter_column(frame: pd.DataFrame, named: list[Hashable], runs: Integers) -> list[Hashable]:
    """A column of numbers whose name and values both say that it is the time."""
    for role in ("date", "time", "step", *PARTS, "prompt"):
        for name in named:
            column = mostly_numbers(frame[name]) if role_of(name) == role else None
            if column is None or not is_numeric(column):
                continue
            # A rising "T" is likelier a temperature.
            may_be_uneven = role not in ("step", "prompt") and name != "T"
            steady = counts(column) or (may_be_uneven and one_way(column))
            if steady and not cycles(column, role, runs):
                return [name]
    return []


def _time_level(levels: pd.DataFrame, log: Log) -> list[Hashable]:
    """The level of a MultiIndex that counts the steps, where no name and no date says which."""
    names = [name for name in levels if is_numeric(levels[name]) and not kind_of(name)]
    names = [name for name in names if names_time(name)] or names
    sizes = [levels[name].nunique() for name in names]
    if len(names) > 1 and sizes[-2] > sizes[-1]:
        # pandas.concat puts the runs first, but runs so short are likelier the other level.
        names = names[:-1] if sizes[-2] >= 5 * sizes[-1] else names
        log.warnings.append(
            f"{quote(names[-1])} of the index was taken as the time. To be sure, name the level "
            "of the time 'time'."
        )
    return names[-1:]
