"""Columns that count: the tests of how numbers move, and the times that only these reveal."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from graphem_core._checks import Array
from graphem_toolkit._common.words import quote, some
from graphem_toolkit._reading._calendar import COUNTED, Integers
from graphem_toolkit._reading._dates import holds_clock, holds_dates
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
from graphem_toolkit._reading._numbers import floats, is_numeric, is_text, is_whole
from graphem_toolkit._reading._times import (
    PARTS,
    is_hours,
)
from graphem_toolkit._reading._vocabulary import kind_of, names_time, role_of

# In fewer rows than this, measurements may count up by chance.
_FEWEST_ROWS = 12


def _finite(column: pd.Series) -> Array:
    """An infinity is refused later, and with its place."""
    values = column.to_numpy(float) if is_numeric(column) else floats(column).to_numpy()
    return np.where(np.isinf(values), np.nan, values)


def counts(column: pd.Series) -> bool:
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


def one_way(column: pd.Series) -> bool:
    """Whether numbers only rise or only fall, apart from jumps back to where a run starts."""
    values = _finite(column.dropna())
    moves = np.sign(np.diff(values))
    moves = moves[(moves != 0) & (values[1:] != values[:1])]
    return bool(moves.size > 1 and abs(moves.mean()) > 0.9)


def cycles(column: pd.Series, role: str, runs: Integers) -> bool:
    """Months 1 to 12, over and over, do not say which comes first."""
    if role not in PARTS or role == "year" or column.min() > 1 or column.is_unique:
        return False
    wraps = (column.groupby(runs).diff() < 0).any()
    return bool(wraps and 0 <= PARTS[role][1] - column.max() <= 1)


def nested_counters(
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
    steady = is_whole(outer) and not kind_of(outer.name) and np.mean(np.diff(blocks) == 1) >= 0.5
    whole_year = inner.min() == 1 and inner.max() in (4, 12, 52, 53, 365, 366)
    if steady and whole_year and outer.between(1000, 2200).all():
        return both
    is_day = role == "day" or holds_dates(outer) or (steady and not names_time(outer.name))
    if is_day and role_of(inner.name) in (None, "prompt", "counter"):
        in_runs = has_runs or not blocks.is_unique
        if in_runs or role == "day" or role_of(inner.name) == "prompt" or is_hours(inner):
            return both if in_runs or names_time(outer.name) or holds_dates(outer) else both[1:]
    if names_time(outer.name) or holds_dates(outer) or role_of(inner.name) in PARTS:
        return []
    if steady and not role_of(inner.name) and len(blocks) > inner.nunique():
        advice = log.advice(flag="name them with --time and --run", python="rename them")
        log.warnings.append(
            f"{quote(inner.name)} was taken as the time, and {quote(outer.name)} as the run. If "
            f"it is the other way round, {advice}."
        )
    return [inner.name]


def crossing_column(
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
        if once and not cycles(frame[name], str(role_of(name)), group(frame, keys)):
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
        elif (role and (counts(column) or _restates(column, role, times))) or (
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
        rises = moves > 0
    else:
        rises = moves == (-1 if times is not None and times[0] > times[-1] else 1)
    return bool(len(column) >= _FEWEST_ROWS and is_whole(column) and rises.mean() >= 0.9)
