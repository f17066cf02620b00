"""Find the columns that hold the time: by their names, or else by how they count."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from graphem_core._checks import Array
from graphem_toolkit._common.words import quote
from graphem_toolkit._reading._calendar import show
from graphem_toolkit._reading._dates import holds_clock, holds_dates, time_of_day
from graphem_toolkit._reading._labels import SLIPS, Groups, find_keys
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._numbers import floats, is_numeric, is_text, is_whole, mostly_numbers
from graphem_toolkit._reading._times import (
    DATE_FORMS,
    HOURS,
    PARTS,
    coded_dates,
    is_hours,
    read_part,
)
from graphem_toolkit._reading._vocabulary import Columns, kind_of, names_time, role_of

# In fewer rows than this, measurements may count up by chance.
FEWEST_ROWS = 12


def find_time(runs: Groups, names: Columns, levels: Columns, chosen: Columns, log: Log) -> Columns:
    """Find the time among ``names``: in ``levels`` first. ``chosen`` ones need a time's name."""
    indexed = [name for name in levels if name in names]
    if diary := _day_and_prompt(runs, names):
        return diary
    used = named_time(runs, indexed, indexed=True) or named_time(runs, names)
    used = used and _with_time_of_day(runs, used, names)
    if used and runs.by(used).repeats <= SLIPS:
        return used
    if not used and (len(levels) > 1 or len(runs) > 1):
        used = _time_level(runs.frame[indexed], log)
    tried = [name for name in names if name not in chosen]
    for time in (time for time in _odometers(runs, tried) if set(used) <= set(time)):
        keys = find_keys(runs.by(time), tried)
        if runs.by(time + keys).repeats > SLIPS:
            continue
        if keys and len(time) == 1 and not (used or any(map(kind_of, keys))):
            advice = log.advice(flag="pass --time none", python="pass the values as an array")
            log.warnings.append(
                f"{quote(time[0])} starts again where {quote(keys[0])} changes, so they were taken "
                f"as the time and a label. If they are series, {advice}."
            )
        return time
    return used or _crossing_column(runs, tried)


def named_time(runs: Groups, names: Columns, *, indexed: bool = False) -> Columns:
    """A column of dates, a year with its parts, a clock, or a counter with a time's name."""
    frame, dates = runs.frame, _dates(runs.frame, names)
    # A date that is fixed in each run is a birthday, or the day that a clock beside it runs on.
    if moving := next((form for form in dates if len(runs.by(form)) > len(runs)), None):
        return moving
    clocks = [[n] for n in names if holds_clock(frame[n]) and (indexed or _ticks(frame[n], runs))]
    forms = dates + clocks if clocks else _counters(runs, names) + dates
    return forms[0] if forms else []


def _dates(frame: pd.DataFrame, names: Columns) -> list[Columns]:
    """The ways to tell the date, best first: one column, or a year that repeats and its parts."""
    dates = [name for name in names if holds_dates(frame[name])]
    dates.sort(key=lambda name: (frame[name].hasnans, role_of(name) is None))
    coded = [name for name in names if coded_dates(frame[name]) is not None]
    dates += [name for name in coded if role_of(name) or frame[name].nunique() >= FEWEST_ROWS]
    parts = _parts(frame, names)
    forms = [("year", *form) for form in DATE_FORMS if {"year", *form} <= set(parts)]
    divided = forms[:1] if forms and not frame[parts["year"]].is_unique else []
    return [[name] for name in dates] + [[parts[role] for role in form] for form in divided]


def _parts(frame: pd.DataFrame, names: Columns) -> dict[str, Hashable]:
    """The first column that has the name and the range of each part of a date."""
    named = ((str(role_of(name)), name) for name in reversed(names) if role_of(name) in PARTS)
    return {role: name for role, name in named if read_part(frame[name], role).notna().mean() > 0.9}


def _counters(runs: Groups, names: Columns) -> list[Columns]:
    """The columns of numbers whose name and values both say that they are the time, best first."""
    found = []
    for role in ("date", "time", "step", *PARTS, "prompt"):
        for name in (name for name in names if role_of(name) == role):
            column = mostly_numbers(runs.frame[name])
            # A rising "T" is likelier a temperature.
            may_be_uneven = role not in ("step", "prompt") and name != "T"
            steady = is_numeric(column) and (counts(column) or (may_be_uneven and one_way(column)))
            found += [[name]] if steady and not _cycles(column, runs) else []
    return found


def _with_time_of_day(runs: Groups, used: Columns, names: Columns) -> Columns:
    """Add a clock, or an hour and a minute, where the days repeat."""
    frame, days, first = runs.frame, runs.by(used), runs.frame[used[0]]
    is_count = role_of(used[0]) in (*HOURS, "time", "step") and is_numeric(first)
    if is_count or not days.repeats or holds_clock(first):
        return used
    others = [name for name in names if name not in used]
    named = [name for name in others if role_of(name) in ("time", "hour")]
    # A name is enough only if no label explains the repeats: a runner has a "time" too.
    clocks = [
        name
        for name in dict.fromkeys(named + others)
        if holds_clock(frame[name]) or (name in named and is_hours(frame[name]))
        if _ticks(frame[name], days) or (name in named and not find_keys(days, others))
    ]
    parts = _parts(frame, others)
    roles = HOURS if not clocks else () if holds_clock(frame[clocks[0]]) else HOURS[1:]
    for name in clocks[:1] + [parts[role] for role in roles if role in parts]:
        if len(finer := days.by([name])) > len(days):
            used, days = [*used, name], finer
    return used


def _day_and_prompt(runs: Groups, names: Columns) -> Columns:
    """The day and the prompt of a diary. Its clock is not used, since prompts come at random."""
    frame = runs.frame
    prompt = next((n for n in names if role_of(n) == "prompt" and is_whole(frame[n])), None)
    if prompt is None or frame[prompt].min() > 1:
        return []
    # A date is better than the number of a day, which may start again with the month or the year.
    numbers = [[name] for name in names if role_of(name) == "day" and is_whole(frame[name])]
    dates = _dates(frame, names)
    for day in dates + numbers:
        days = runs.by(day)
        if len(runs) < len(days) < len(steps := days.by([prompt])) / 1.3:
            return [*day, prompt] if steps.by(find_keys(steps, names)).repeats < 0.1 else []
    # Time stamps tell the day too, but a prompt after midnight then goes to the wrong one.
    stamps = [day for day in dates if ":" in show(frame[day[0]].iloc[0])]
    return [*stamps[0], prompt] if stamps and np.mean(frame[prompt].diff() == 1) > 0.4 else []


def _time_level(levels: pd.DataFrame, log: Log) -> Columns:
    """The level of a MultiIndex that counts the steps, where no name and no date says which."""
    names = [name for name in levels if is_numeric(levels[name]) and not kind_of(name)]
    names = [name for name in names if role_of(name)] or names
    sizes = [levels[name].nunique() for name in names]
    if len(names) > 1 and sizes[-2] > sizes[-1]:
        # pandas.concat puts the runs first, but runs so short are likelier the other level.
        names = names[:-1] if sizes[-2] >= 5 * sizes[-1] else names
        log.warnings.append(
            f"{quote(names[-1])} of the index was taken as the time. To be sure, name the level "
            "of the time 'time'."
        )
    return names[-1:]


def _odometers(runs: Groups, names: Columns) -> Iterator[Columns]:
    """Columns that count up, and start again with each run or where another column changes.

    The other is a day or a year, and so a part of the time, or else it is a label.
    """
    frame = runs.frame
    inners = [n for n in names if is_whole(frame[n]) and (role_of(n) or not kind_of(n))]
    values = {name: frame[name].to_numpy(float) for name in inners}
    falls = {name: np.diff(each) <= 0 for name, each in values.items() if count_up(each)}
    for inner, restarts in sorted(falls.items(), key=lambda pair: -np.count_nonzero(pair[1])):
        if not restarts.any():
            return
        if np.diff(runs.codes)[restarts].all():
            yield [inner]
        for outer in names:
            changes = np.diff(runs.by([outer]).codes) != 0
            if changes.mean() > 0.5 or changes[restarts].mean() <= 0.9:
                continue
            if _divides(frame[inner], frame[outer][np.r_[True, changes]], len(runs) > 1):
                yield [outer, inner]
            elif not (names_time(outer) or holds_dates(frame[outer])):
                # Beside hours or months, a series too may change only where they start again.
                yield from [[inner]] if role_of(inner) not in PARTS or counts(frame[outer]) else []


def _divides(inner: pd.Series, outer: pd.Series, has_runs: bool) -> bool:
    """Whether ``inner`` counts the parts of years or days. ``outer`` has each of those once."""
    role = role_of(outer.name)
    steady = is_whole(outer) and not kind_of(outer.name) and np.mean(np.diff(outer) == 1) >= 0.5
    if steady and outer.between(1000, 2200).all():
        return inner.min() == 1 and inner.max() in (4, 12, 52, 53, 365, 366)
    dated, is_prompt = holds_dates(outer), role_of(inner.name) == "prompt"
    is_day = role == "day" or dated or (steady and not role)
    # Alone, a number may as well count runs, and a date have a row for each of some shops.
    is_diary = has_runs or not outer.is_unique or role == "day" or is_prompt
    may_count = is_prompt or role_of(inner.name) in (None, "counter")
    return is_day and may_count and (is_diary or (dated and is_hours(inner)))


def _crossing_column(runs: Groups, names: Columns) -> Columns:
    """Find a time in rows of any order: nearly every label has each of its values, once."""
    frame = runs.frame
    labels = [name for name in names if kind_of(name) or is_text(frame[name])]
    numbers = [name for name in names if is_numeric(frame[name]) and name not in labels]
    for name in sorted(numbers, key=lambda n: not role_of(n)) if labels or len(runs) > 1 else []:
        enough = 3 if role_of(name) else FEWEST_ROWS / 2
        if not frame[name].hasnans and enough <= frame[name].nunique() <= 0.7 * len(frame):
            groups = runs.by(find_keys(runs.by([name]), labels))
            once = groups.by([name]).repeats <= SLIPS and groups.crosses([name])
            if once and not _cycles(frame[name], groups):
                return [name]
    return []


def count_up(values: Array) -> NDArray[np.bool_]:
    """Which columns rise by one and the same step in at least half of their first rows."""
    if len(values) < FEWEST_ROWS:
        return np.zeros(values.shape[1:], bool)
    with np.errstate(invalid="ignore"):  # an infinity is refused later, and with its place
        moves = np.diff(values[:1000], axis=0)
    step = np.sort(moves, axis=0)[len(moves) // 2]
    return np.asarray((step > 0) & (np.mean(moves == step, axis=0) >= 0.5))


def _finite(column: pd.Series) -> Array:
    values = floats(column).to_numpy()
    return np.asarray(values[np.isfinite(values)])


def counts(column: pd.Series) -> bool:
    """Whether numbers move by one step nearly always, or are row numbers in any order."""
    values = _finite(column)
    moves = np.diff(values)[np.diff(values) != 0]
    if moves.size < 2:
        return False
    step = np.median(moves)
    if np.mean(np.abs(moves - step) <= 0.02 * abs(step)) >= 0.7:
        return True
    distinct = np.unique(values).size == values.size and not (values % 1).any()
    return bool(distinct and np.ptp(values) < 2 * values.size)


def one_way(column: pd.Series) -> bool:
    """Whether numbers only rise or only fall, apart from jumps back to where a run starts."""
    values = _finite(column)
    moves = np.sign(np.diff(values))
    moves = moves[(moves != 0) & (values[1:] != values[:1])]
    return bool(moves.size > 1 and abs(moves.mean()) > 0.9)


def _cycles(column: pd.Series, runs: Groups) -> bool:
    """Months 1 to 12, over and over, do not say which comes first."""
    role = role_of(column.name)
    if role not in PARTS or role == "year" or column.min() > 1 or column.is_unique:
        return False
    wraps = (column.groupby(runs.codes).diff() < 0).any()
    return bool(wraps and 0 <= PARTS[role][1] - column.max() <= 1)


def _ticks(column: pd.Series, days: Groups) -> bool:
    """Whether times of day are a clock, in order or evenly spaced, and not measured durations."""
    values = column if is_numeric(column) else pd.Series(time_of_day(column).total_seconds())
    grid = np.diff(np.unique(values.dropna()))
    if one_way(values) or (grid.size > 1 and np.mean(grid == grid.min()) > 0.8):
        return True
    moves = np.sign(np.diff(values))[np.diff(days.codes) == 0]
    return bool(abs(np.nansum(moves)) > 0.9 * np.count_nonzero(moves))
