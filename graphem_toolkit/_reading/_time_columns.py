"""Find the columns that hold the time: by their names, or else by how they count."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from graphem_core._checks import Array, Mask
from graphem_toolkit._common.words import quote
from graphem_toolkit._reading._calendar import MAX_REPEATS, show
from graphem_toolkit._reading._column import NEARLY_ALL, PARTS, YEARS, Column, Columns, without
from graphem_toolkit._reading._dates import time_of_day
from graphem_toolkit._reading._labels import SLIPS, Groups, find_keys
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._times import DATE_FORMS, HOURS, coded_dates
from graphem_toolkit._reading._vocabulary import names_time

# In fewer rows than this, measurements may count up by chance.
FEWEST_ROWS = 12
# A decimal year is rounded, which makes its steps differ by up to this share.
ROUNDING = 0.02
# With fewer prompts a day than this, a column with the name of a prompt divides no days.
_PROMPTS_A_DAY = 1.3
# Even with many missed, this share of a diary's prompts follow the one before.
_IN_TURN = 0.4
# Lost rows and new runs leave this share of the steps of a counter even, and of those of a clock.
_EVEN_COUNTER, _EVEN_CLOCK = 0.7, 0.8
# A time that several labels share has at most this many distinct values for each row.
_SHARED = 0.7
# pandas.concat puts the runs first, but a level with this many times more labels than the next has
# steps is likelier the time.
_MANY_RUNS = 5


def find_time(
    runs: Groups, columns: Columns, levels: Columns, chosen: Columns, log: Log
) -> Columns:
    """Find the time among ``columns``: in ``levels`` first. ``chosen`` ones need a time's name."""
    indexed = [column for column in levels if column in columns]
    if diary := _day_and_prompt(runs, columns):
        return diary
    used = named_time(runs, indexed, indexed=True) or named_time(runs, columns)
    used = used and _with_time_of_day(runs, used, columns)
    if used and runs.by(used).repeats <= SLIPS:
        return used
    if not used and (len(levels) > 1 or len(runs) > 1):
        used = _time_level(indexed, log)
    tried = without(columns, chosen)
    for time in _odometers(runs, tried):
        keys = find_keys(runs.by(time), tried)
        if without(used, time) or runs.by(time + keys).repeats > SLIPS:
            continue
        if keys and len(time) == 1 and not (used or any(key.kind for key in keys)):
            advice = log.advice(flag="pass --time none", python="pass the values as an array")
            log.warnings.append(
                f"{quote(time[0])} starts again where {quote(keys[0])} changes, so they were taken "
                f"as the time and a label. If they are series, {advice}."
            )
        return time
    return used or _crossing_column(runs, tried)


def named_time(runs: Groups, columns: Columns, *, indexed: bool = False) -> Columns:
    """A column of dates, a year with its parts, a clock, or a counter with a time's name."""
    dates = _dates(columns)
    # A date that is fixed in each run is a birthday, or the day that a clock beside it runs on.
    moving = [form for form in dates if len(runs.by(form)) > len(runs)]
    clocks = [[c] for c in columns if c.is_clock and (indexed or _ticks(c, runs))]
    forms = moving or (dates + clocks if clocks else _counters(runs, columns, indexed) + dates)
    return forms[0] if forms else []


def _dates(columns: Columns) -> list[Columns]:
    """The ways to tell the date, best first: one column, or a year that repeats and its parts."""
    dates = sorted((c for c in columns if c.is_dated), key=lambda c: (c.cells.hasnans, not c.role))
    coded = [c for c in columns if coded_dates(c) is not None]
    dates += [c for c in coded if c.role or c.cells.nunique() >= FEWEST_ROWS]
    parts = _parts(columns)
    forms = [[parts[role] for role in form] for form in DATE_FORMS if set(form) <= set(parts)]
    return [[c] for c in dates] + (forms[:1] if forms and not parts["year"].cells.is_unique else [])


def _parts(columns: Columns) -> dict[str, Column]:
    """The first column that has the name and the range of each part of a date."""
    return {
        c.role: c
        for c in reversed(columns)
        if c.role in PARTS and c.part(c.role).notna().mean() > NEARLY_ALL
    }


def _counters(runs: Groups, columns: Columns, indexed: bool) -> list[Columns]:
    """The columns of numbers whose name and values both say that they are the time, best first."""

    def is_steady(column: Column) -> bool:
        # A rising "T" is likelier a temperature.
        may_be_uneven = column.role not in ("step", "prompt") and column.name != "T"
        if indexed and len(column.cells) < 3:  # too few to move like a time
            return True
        return counts(column.numbers) or (may_be_uneven and one_way(column.numbers))

    roles = ("date", "time", "step", *PARTS, "prompt")
    named = [c for role in roles for c in columns if c.role == role and c.mostly_numbers]
    return [[c] for c in named if is_steady(c) and not _cycles(c, runs)]


def _with_time_of_day(runs: Groups, used: Columns, columns: Columns) -> Columns:
    """Add a clock, or an hour and a minute, where the days repeat."""
    days, first, others = runs.by(used), used[0], without(columns, used)
    is_count = first.role in (*HOURS, "time", "step") and first.is_numeric
    if is_count or not days.repeats or first.is_clock:
        return used
    named = [c for c in others if c.role in ("time", "hour") and (c.is_clock or c.is_hours)]
    # A name is enough only if no label explains the repeats: a runner has a "time" too.
    clocks = [c for c in named if _ticks(c, days) or not find_keys(days, others)]
    clocks += [c for c in others if c.is_clock and _ticks(c, days)]
    parts = _parts(others)
    roles = HOURS if not clocks else () if clocks[0].is_clock else HOURS[1:]
    for column in clocks[:1] + [parts[role] for role in roles if role in parts]:
        if len(finer := days.by([column])) > len(days):
            used, days = [*used, column], finer
    return used


def _day_and_prompt(runs: Groups, columns: Columns) -> Columns:
    """The day and the prompt of a diary. Its clock is not used, since prompts come at random."""
    prompt = next((c for c in columns if c.role == "prompt" and c.is_whole), None)
    if prompt is None or prompt.cells.min() > 1:
        return []
    # A date is better than the number of a day, which may start again with the month or the year.
    dates = _dates(columns)
    for day in dates + [[c] for c in columns if c.role == "day" and c.is_whole]:
        days = runs.by(day)
        if len(runs) < len(days) < len(steps := days.by([prompt])) / _PROMPTS_A_DAY:
            return (
                [*day, prompt] if steps.by(find_keys(steps, columns)).repeats < MAX_REPEATS else []
            )
    # Time stamps tell the day too, but a prompt after midnight then goes to the wrong one.
    stamps = [day for day in dates if ":" in show(day[0].cells.iloc[0])]
    return [*stamps[0], prompt] if stamps and np.mean(prompt.cells.diff() == 1) > _IN_TURN else []


def _time_level(levels: Columns, log: Log) -> Columns:
    """The level of a MultiIndex that counts the steps, where no name and no date says which."""
    levels = [level for level in levels if level.is_numeric and not level.kind]
    levels = [level for level in levels if level.role] or levels
    sizes = [level.cells.nunique() for level in levels]
    if len(levels) > 1 and sizes[-2] > sizes[-1]:
        levels = levels[:-1] if sizes[-2] >= _MANY_RUNS * sizes[-1] else levels
        log.warnings.append(
            f"{quote(levels[-1])} of the index was taken as the time. To be sure, name the level "
            "of the time 'time'."
        )
    return levels[-1:]


def _odometers(runs: Groups, columns: Columns) -> Iterator[Columns]:
    """Columns that count up, and start again with each run or where another column changes.

    The other is a day or a year, and so a part of the time, or else it is a label.
    """
    inners = [c for c in columns if c.is_whole and (c.role or not c.kind)]
    falls = {c: np.diff(c.numbers) <= 0 for c in inners if count_up(c.numbers.to_numpy())}
    for inner, restarts in sorted(falls.items(), key=lambda pair: -pair[1].sum()):
        if not restarts.any():
            return
        if runs.changes[restarts].all():
            yield [inner]
        for outer in columns:
            changes = runs.by([outer]).changes
            if changes.mean() > 0.5 or changes[restarts].mean() <= NEARLY_ALL:
                continue
            if _divides(inner, Column(outer.cells[np.r_[True, changes]]), len(runs) > 1):
                yield [outer, inner]
            elif not (names_time(outer.name) or outer.is_dated):
                # Beside hours or months, a series too may change only where they start again.
                yield from [[inner]] if inner.role not in PARTS or counts(outer.numbers) else []


def _divides(inner: Column, outer: Column, has_runs: bool) -> bool:
    """Whether ``inner`` counts the parts of years or days. ``outer`` has each of those once."""
    steady = outer.is_whole and not outer.kind and np.mean(np.diff(outer.cells) == 1) >= 0.5
    if steady and outer.cells.between(*YEARS).all():
        return inner.cells.min() == 1 and inner.cells.max() in (4, 12, 52, 53, 365, 366)
    is_day = outer.role == "day" or outer.is_dated or (steady and not outer.role)
    # Alone, a number may as well count runs, and a date have a row for each of some shops.
    is_diary = (
        has_runs or not outer.cells.is_unique or outer.role == "day" or inner.role == "prompt"
    )
    may_count = inner.role in (None, "counter", "prompt")
    return is_day and may_count and (is_diary or (outer.is_dated and inner.is_hours))


def _crossing_column(runs: Groups, columns: Columns) -> Columns:
    """Find a time in rows of any order: nearly every label has each of its values, once."""
    labels = [c for c in columns if c.kind or c.is_text]
    numbers = [c for c in without(columns, labels) if c.is_numeric and not c.cells.hasnans]
    for column in sorted(numbers, key=lambda c: not c.role) if labels or len(runs) > 1 else []:
        enough = 3 if column.role else FEWEST_ROWS / 2
        if enough <= column.cells.nunique() <= _SHARED * len(column.cells):
            groups = runs.by(find_keys(runs.by([column]), labels))
            once = groups.by([column]).repeats <= SLIPS and groups.crosses([column])
            if once and not _cycles(column, groups):
                return [column]
    return []


def count_up(values: Array) -> Mask:
    """Which columns rise by one and the same step in at least half of their first rows."""
    if len(values) < FEWEST_ROWS:
        return np.zeros(values.shape[1:], bool)
    with np.errstate(invalid="ignore"):  # an infinity is refused later, and with its place
        moves = np.diff(values[:1000], axis=0)
    step = np.sort(moves, axis=0)[len(moves) // 2]
    return np.asarray((step > 0) & (np.mean(moves == step, axis=0) >= 0.5))


def counts(numbers: pd.Series) -> bool:
    """Whether numbers move by one step nearly always, or are row numbers in any order."""
    values = numbers[np.isfinite(numbers)]
    moves = np.diff(values)[np.diff(values) != 0]
    if moves.size < 2:
        return False
    step = np.median(moves)
    if np.mean(np.abs(moves - step) <= ROUNDING * abs(step)) >= _EVEN_COUNTER:
        return True
    return bool(values.is_unique and not (values % 1).any() and np.ptp(values) < 2 * values.size)


def one_way(numbers: pd.Series) -> bool:
    """Whether numbers only rise or only fall, apart from jumps back to where a run starts."""
    values = numbers[np.isfinite(numbers)].to_numpy()
    moves = np.sign(np.diff(values))
    moves = moves[(moves != 0) & (values[1:] != values[:1])]
    return bool(moves.size > 1 and abs(moves.mean()) > NEARLY_ALL)


def _cycles(column: Column, runs: Groups) -> bool:
    """Months 1 to 12, over and over, do not say which comes first."""
    role, values = column.role, column.numbers
    if role not in PARTS or role == "year" or values.min() > 1 or values.is_unique:
        return False
    wraps = (values.groupby(runs.codes).diff() < 0).any()
    return bool(wraps and 0 <= PARTS[role][1] - values.max() <= 1)


def _ticks(column: Column, days: Groups) -> bool:
    """Whether times of day are a clock, in order or evenly spaced, and not measured durations."""
    values = column.numbers if column.is_numeric else pd.Series(time_of_day(column).total_seconds())
    grid = np.diff(np.unique(values.dropna()))
    if one_way(values) or (grid.size > 1 and np.mean(grid == grid.min()) > _EVEN_CLOCK):
        return True
    moves = np.sign(np.diff(values))[~days.changes]
    return bool(abs(np.nansum(moves)) > NEARLY_ALL * np.count_nonzero(moves))
