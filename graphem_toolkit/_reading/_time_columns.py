"""Find the columns that hold the time, by their names and by how their values move."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from graphem_core._checks import Array
from graphem_toolkit._common.words import quote, some
from graphem_toolkit._reading._calendar import COUNTED, Integers
from graphem_toolkit._reading._dates import holds_clock, holds_dates, time_of_day
from graphem_toolkit._reading._labels import (
    SLIPS,
    candidates,
    crossed,
    find_keys,
    group,
    repeats,
    size,
)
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
from graphem_toolkit._reading._vocabulary import kind_of, names_time, role_of

# In fewer rows than this, measurements may count up by chance.
_FEWEST_ROWS = 12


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
    nested = _nested_counters(rest, tried, within, log)
    if nested and set(used) <= set(nested):
        return nested
    return used or _crossing_column(frame, tried, runs)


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
    if _one_way(values) or (grid.size > 1 and np.mean(grid == grid.min()) > 0.8):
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


def _finite(column: pd.Series) -> Array:
    """An infinity is refused later, and with its place."""
    values = column.to_numpy(float) if is_numeric(column) else floats(column).to_numpy()
    return np.where(np.isinf(values), np.nan, values)


def _counts(column: pd.Series) -> bool:
    """Whether numbers move by one step nearly always, or are row numbers in any order."""
    values = _finite(column.dropna())
    moves = np.diff(values)[np.diff(values) != 0]
    if moves.size < 2 or np.isnan(values).any():
        return False
    step = np.median(moves)
    if np.mean(np.abs(moves - step) <= 0.02 * abs(step)) >= 0.7:
        return True
    distinct = np.unique(values).size == values.size and not (values % 1).any()
    return bool(distinct and np.ptp(values) < 2 * values.size)


def _one_way(column: pd.Series) -> bool:
    """Whether numbers only rise or only fall, apart from jumps back to where a run starts."""
    values = _finite(column.dropna())
    moves = np.sign(np.diff(values))
    moves = moves[(moves != 0) & (values[1:] != values[:1])]
    return bool(moves.size > 1 and abs(moves.mean()) > 0.9)


def _counter_column(frame: pd.DataFrame, named: list[Hashable], runs: Integers) -> list[Hashable]:
    """A column of numbers whose name and values both say that it is the time."""
    for role in ("date", "time", "step", *PARTS, "prompt"):
        for name in named:
            column = mostly_numbers(frame[name]) if role_of(name) == role else None
            if column is None or not is_numeric(column):
                continue
            # A rising "T" is likelier a temperature.
            may_be_uneven = role not in ("step", "prompt") and name != "T"
            steady = _counts(column) or (may_be_uneven and _one_way(column))
            if steady and not _cycles(column, role, runs):
                return [name]
    return []


def _cycles(column: pd.Series, role: str, runs: Integers) -> bool:
    """Months 1 to 12, over and over, do not say which comes first."""
    if role not in PARTS or role == "year" or column.min() > 1 or column.is_unique:
        return False
    wraps = (column.groupby(runs).diff() < 0).any()
    return bool(wraps and 0 <= PARTS[role][1] - column.max() <= 1)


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


def _nested_counters(
    frame: pd.DataFrame, names: list[Hashable], runs: Integers, log: Log
) -> list[Hashable]:
    """Find a column that counts up and starts again where another changes, like an odometer.

    The other is a day or a year, and so a part of the time, or else it labels the runs.
    """
    found = []
    for inner in names if len(frame) >= _FEWEST_ROWS else []:
        column = frame[inner]
        if not is_numeric(column) or (kind_of(inner) and not names_time(inner)):
            continue
        moves = np.diff(_finite(column))
        step, restarts = np.median(moves), moves <= 0
        if step > 0 and np.mean(moves == step) >= 0.5 and restarts.any() and is_whole(column):
            found.append((inner, restarts))
    for inner, restarts in sorted(found, key=lambda pair: -pair[1].sum()):
        if (np.diff(runs) != 0)[restarts].all():
            return [inner]
        for outer in names:
            changes = np.diff(group(frame, [outer], runs)) != 0
            if changes.mean() <= 0.5 and changes[restarts].mean() > 0.9:
                return _time_of_counters(frame[outer], frame[inner], changes, size(runs) > 1, log)
    return []


def _time_of_counters(
    outer: pd.Series, inner: pd.Series, changes: Integers, has_runs: bool, log: Log
) -> list[Hashable]:
    both = [outer.name, inner.name]
    role, blocks = role_of(outer.name), outer[np.r_[True, changes]]
    counts = is_whole(outer) and not kind_of(outer.name) and np.mean(np.diff(blocks) == 1) >= 0.5
    whole_year = inner.min() == 1 and inner.max() in (4, 12, 52, 53, 365, 366)
    if counts and whole_year and outer.between(1000, 2200).all():
        return both
    is_day = role == "day" or holds_dates(outer) or (counts and not names_time(outer.name))
    if is_day and role_of(inner.name) in (None, "prompt", "counter"):
        in_runs = has_runs or not blocks.is_unique
        if in_runs or role == "day" or role_of(inner.name) == "prompt" or is_hours(inner):
            return both if in_runs or names_time(outer.name) or holds_dates(outer) else both[1:]
    if names_time(outer.name) or holds_dates(outer) or role_of(inner.name) in PARTS:
        return []
    if counts and not role_of(inner.name) and len(blocks) > inner.nunique():
        advice = log.advice(flag="name them with --time and --run", python="rename them")
        log.warnings.append(
            f"{quote(inner.name)} was taken as the time, and {quote(outer.name)} as the run. If "
            f"it is the other way round, {advice}."
        )
    return [inner.name]


def _crossing_column(
    frame: pd.DataFrame, names: list[Hashable], runs: list[Hashable]
) -> list[Hashable]:
    """Find a time in rows of any order: nearly every label has each of its values, once."""
    labels = [name for name in names if kind_of(name) or is_text(frame[name])]
    if not (labels or runs):
        return []
    numbers = [name for name in names if is_numeric(frame[name]) and name not in labels]
    for name in sorted(numbers, key=lambda name: not names_time(name)):
        enough = 3 if names_time(name) else _FEWEST_ROWS / 2
        if frame[name].hasnans or not enough <= frame[name].nunique() <= 0.7 * len(frame):
            continue
        keys = runs + find_keys(frame, labels, group(frame, [*runs, name]))
        once = repeats(group(frame, [*keys, name])) <= SLIPS and crossed(frame, keys, [name])
        if once and not _cycles(frame[name], str(role_of(name)), group(frame, keys)):
            return [name]
    return []


def spare_columns(
    frame: pd.DataFrame, names: Sequence[Hashable], times: pd.Index | None, log: Log
) -> list[Hashable]:
    """Find those of ``names`` that only count the rows, or repeat the time or a part of it."""
    spare, tried = [], set(candidates(frame))
    for name in names:
        role = role_of(name)
        if not role and name not in tried and frame[name].dtype.kind != "M":
            continue
        column = frame[name]
        if not is_numeric(column):
            is_clock = column.dtype.kind != "m" and holds_clock(column)
            spare += [name] * (times is not None and (is_clock or holds_dates(column)))
        elif (role and (_counts(column) or _restates(column, role, times))) or (
            log.from_file and _numbers_records(column, times)
        ):
            spare.append(name)
        elif role in ("date", "time", "year") and len(str(name)) > 1:
            log.warnings.append(f"Column {quote(name)} was kept as a series, in spite of its name.")
    if spare:
        log.notes.append(f"Set aside {some(map(quote, spare))}: a count of rows or of time.")
    return spare


def _restates(column: pd.Series, role: str, times: pd.Index | None) -> bool:
    part = getattr(times, role, None) if role in PARTS else None
    return part is not None and bool((floats(column).to_numpy() == part).all())


def _numbers_records(column: pd.Series, times: pd.Index | None) -> bool:
    """Whether whole numbers of any name go up by one, but for lost records and restarts."""
    moves = np.diff(_finite(column))
    if times is not None and times.name == COUNTED:  # the time of the answer, in seconds
        counts = moves > 0
    else:
        counts = moves == (-1 if times is not None and times[0] > times[-1] else 1)
    return bool(len(column) >= _FEWEST_ROWS and is_whole(column) and counts.mean() >= 0.9)
