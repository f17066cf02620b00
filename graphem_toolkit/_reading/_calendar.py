"""The rows of a run on their calendar: in order, each once, and with its gaps."""

import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_core._checks import Mask
from graphem_toolkit._common.words import count
from graphem_toolkit._reading._log import Log, OnSpacing
from graphem_toolkit._reading._options import MAX_CELLS
from graphem_toolkit._reading._steps import EXACT, Calendar, Integers, Spacing, find_spacing

# Past this many steps for each row, a mistyped date is likelier than so long a gap.
_MAX_STRETCH = 20
# A few repeats are a clock change or a pasted row. More are several runs in one table.
MAX_REPEATS = 0.1
# A record by day has a long interval over this share of its midnights. Random times round the
# clock have one over 60 % of theirs.
_NIGHTLY = 0.8
GRID_ADVICE = "the option step puts them on one grid, as AutoGraphEM and graphem discover do."


def place_rows(
    series: pd.DataFrame, times: pd.Index, log: Log
) -> tuple[pd.DataFrame, Integers, Calendar | None]:
    """Index float series by their times, in order and with a row of NaN for each skipped step.

    Also returns where each row went, and the calendar.
    """
    originals, of_row = find_copies(series, times, log)
    series, times = series.iloc[originals], times[originals]
    order = _sort(times, log)
    index = times[order]
    is_new = ~index.duplicated()
    _report_repeats(index[~is_new], len(index), log)
    spacing = _usable_spacing(index[is_new], series.shape[1], log)
    calendar, steps = spacing.calendar if spacing else None, np.ones(len(times), dtype=np.int64)
    if spacing:
        steps[np.flatnonzero(is_new)[1:]] = spacing.steps
    else:
        steps[1:] += _nights(index, series.notna().to_numpy().any(axis=1)[order], log)
    rows = (np.cumsum(steps) - 1)[np.argsort(order)]
    if steps.max() > 1:
        index = _fill(index, steps, calendar, log)
    placed = series.set_axis(rows).reindex(range(len(index))).set_axis(index)
    return placed, rows[of_row], calendar


def find_copies(
    values: pd.DataFrame, keys: pd.Index, log: Log
) -> tuple[Integers | slice, Integers | slice]:
    """The rows that repeat no earlier one in key and values, and which of them each row is."""
    if keys.is_unique:
        return slice(None), slice(None)
    hashes = pd.util.hash_pandas_object(values.set_axis(keys.factorize()[0]))
    if (copies := hashes.duplicated().to_numpy()).any():
        log.notes.append(
            f"Dropped {count(int(copies.sum()), 'row')} with the same time and the same values as "
            "an earlier one."
        )
    return np.flatnonzero(~copies), hashes.factorize()[0]


def _sort(times: pd.Index, log: Log) -> Integers:
    if times.is_monotonic_increasing:
        return np.arange(len(times))
    if times.is_monotonic_decreasing:
        log.notes.append("The rows were newest first, and were put in order.")
        return np.arange(len(times))[::-1]
    i = int(np.argmax(times[1:] < times[:-1]))
    log.warnings.append(
        f"The rows were not in time order ({show(times[i + 1])} follows {show(times[i])}), "
        "and were sorted."
    )
    return np.asarray(times.argsort(kind="stable"))


def _report_repeats(repeats: pd.Index, n_rows: int, log: Log) -> None:
    if repeats.empty:
        return
    found = f"time is repeated in {count(len(repeats), 'row')}, first at {show(repeats[0])}"
    if len(repeats) > max(1, MAX_REPEATS * n_rows):
        run = "as one more label" if "run" in log.given else "with --run"
        time = "as one more part of the time" if "time" in log.given else "last in --time"
        names = log.unless_given("names", ", with --names for series")
        advice = log.advice(
            flag=f"name the column that tells those rows apart: {run} for subjects{names}, or "
            f"{time} for an hour, a prompt or a season",
            python="pass a list with one DataFrame for each run, or name the column that tells "
            "the rows apart 'run', 'variable' or 'prompt'",
        )
        raise InputError(f"the {found}; {advice}.")
    log.warnings.append(OnSpacing(f"The {found}. Each row was kept as a step of its own."))


def _nights(times: pd.Index, seen: Mask, log: Log) -> Mask | bool:
    """Which intervals of irregular times are nights, if there are several rows a day, by day."""
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 2:
        return False
    intervals, new_day = np.diff(times.asi8), np.diff(times.normalize().asi8) > 0
    if not 0 < new_day.mean() <= 0.5:
        return False
    usual = np.median(intervals[~new_day])
    nights = new_day & (intervals > 2 * usual) & seen[1:] & seen[:-1]
    if nights.sum() <= _NIGHTLY * new_day.sum():
        return False
    log.notes.append(
        OnSpacing(f"Inserted an empty row for each of {count(int(nights.sum()), 'night')}.")
    )
    return np.asarray(nights)


def _usable_spacing(times: pd.Index, n_series: int, log: Log) -> Spacing | None:
    if len(times) < 2:
        return None
    spacing = find_spacing(times)
    if spacing and spacing.steps.sum() <= min(_MAX_STRETCH * len(times), MAX_CELLS / n_series):
        if spacing.jitter > EXACT:
            log.warnings.append(
                OnSpacing(
                    f"The times are slightly irregular: up to {spacing.jitter:.0%} off the step of "
                    f"{spacing.calendar}. Each row was put on the nearest step."
                )
            )
        return spacing
    intervals = np.diff(times.asi8 if hasattr(times, "asi8") else times.to_numpy())
    short, long = (
        f"{show(times[i])} to {show(times[i + 1])}"
        for i in (intervals.argmin(), intervals.argmax())
    )
    log.warnings.append(
        OnSpacing(
            f"The times are irregular: the shortest step is {short}, the longest {long}. The rows "
            f"were taken as equal steps; {GRID_ADVICE}"
        )
    )
    return None


def _fill(times: pd.Index, steps: Integers, calendar: Calendar | None, log: Log) -> pd.Index:
    """Add the times that ``steps`` skip. With no calendar they are nights, and lie halfway."""
    after = np.repeat(np.arange(len(times)), steps - 1)
    if calendar is None:
        gaps = times[after - 1] + (times[after] - times[after - 1]) / 2
    else:
        beyond = np.arange(len(after)) - np.searchsorted(after, after) + 1
        gaps = calendar.advance(times, after - 1, beyond)
        skipped = f"skipped times, the first at {show(gaps[0])} (the step is {calendar})"
        (log.warnings if len(gaps) > len(times) else log.notes).append(
            OnSpacing(
                f"Inserted {count(len(gaps), 'empty row')} for "
                f"{'nights and missed prompts' if calendar.unit == 'prompt' else skipped}."
            )
        )
    return times.append(gaps).sort_values().rename(times.name)


def show(time: object) -> str:
    """Write a time, without the midnight of a plain date."""
    return str(time).removesuffix(" 00:00:00")
