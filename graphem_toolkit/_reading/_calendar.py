"""The regular steps behind a list of times: order, gaps, and the steps that come next."""

import operator
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import Any

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from graphem_core import InputError
from graphem_core._checks import Mask
from graphem_toolkit._common.words import count
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._options import MAX_CELLS

Integers = NDArray[np.int64]
_Advance = Callable[[pd.Index, NDArray[Any]], pd.Index]

# How far from its place on the calendar a time may be, in steps: a Friday holiday moves a weekly
# close by 1/7. Past _EXACT the user is told.
_TOLERANCE = 0.15
_EXACT = 0.03
# Past this many steps for each row, a mistyped date is likelier than so long a gap.
_MAX_STRETCH = 20
# A few repeats are a clock change or a pasted row. More are several runs in one table.
MAX_REPEATS = 0.1
# A record by day has a long interval over this share of its midnights. Random times round the
# clock have one over 60 % of theirs.
_NIGHTLY = 0.8
# Intervals are single steps up to halfway to two.
SINGLE_STEP = 1.5
# The name of an index that numbers the prompts of a diary. Its step is 1, however many were missed.
COUNTED = "diary step"
PROMPT = "1 prompt"


@attrs.frozen
class Calendar:
    """A regular calendar that some distinct, ascending times lie on."""

    name: str
    steps: Integers  # from each time to the next
    jitter: float  # the furthest that a time is off, in steps
    advance: _Advance  # each time, moved on by so many steps


def find_calendar(times: pd.Index) -> Calendar | None:
    """Find the calendar that leaves the fewest gaps; None if the times are irregular."""
    fits = []
    for calendar in filter(None, _calendars(times) if len(times) > 1 else []):
        fits.append(calendar)
        if calendar.steps.max() == 1 and not calendar.jitter:
            break
    return min(fits, key=lambda fit: (fit.steps.sum(), fit.jitter), default=None)


def _calendars(times: pd.Index) -> Iterator[Calendar | None]:
    if isinstance(times, pd.PeriodIndex):
        unit = {"M": "month", "Q": "quarter", "Y": "year"}.get(times.freqstr[0], "period")
        yield _fit(times.asi8, unit, _add_periods)
    elif isinstance(times, pd.DatetimeIndex):
        wall = times.tz_localize(None)
        if wall.normalize().is_unique:
            yield from _day_calendars(wall)
        yield from _calendars(times - times[0])
    elif isinstance(times, pd.TimedeltaIndex):
        yield _fit(times.as_unit("us").asi8, "us", lambda at, n: at + n.astype("m8[us]"))
    elif times.name == COUNTED:
        yield Calendar(PROMPT, np.diff(times), 0, operator.add)
    else:
        yield _fit(times.to_numpy(), "", operator.add)


def _day_calendars(wall: pd.DatetimeIndex) -> Iterator[Calendar | None]:
    months, day = np.asarray(12 * wall.year + wall.month), np.asarray(wall.day)
    to_end = np.asarray(wall.days_in_month) - day
    days = wall.to_numpy().astype("datetime64[D]")
    four_weekly = len(days) > 2 and (np.diff(days.astype(np.int64)) == 28).all()
    # Within a week of one day of the month: "the first Friday", "the last trading day".
    if np.diff(months).all() and min(np.ptp(day), np.ptp(to_end)) < 7 and not four_weekly:
        end = {"day": 31} if np.ptp(to_end) < np.ptp(day) or not to_end.any() else {}
        yield _fit(months, "month", _on_wall_clock(lambda n: pd.DateOffset(months=n, **end)))
    yield _fit(days.astype(np.int64), "day", _on_wall_clock(lambda n: timedelta(days=n)))
    if np.is_busday(days).all():
        yield _fit(np.busday_count(days[0], days), "weekday", _on_wall_clock(pd.offsets.BDay))


def _fit(ticks: NDArray[Any], unit: str, add: _Advance) -> Calendar | None:
    """Fit a step to ascending numbers; ``add`` moves times on by numbers of ticks."""
    intervals = np.diff(ticks)
    single = intervals[intervals < SINGLE_STEP * intervals.min()]
    if 4 * single.size < intervals.size or single.size == 0:
        return None
    whole = ticks.dtype.kind in "iu"
    step = int(np.median(single)) if whole else float(f"{single.mean():.12g}")
    steps = np.rint(intervals / step).astype(np.int64)
    jitter = float(np.abs(intervals / step - steps).max())
    if jitter > _TOLERANCE:
        return None
    return Calendar(_spell(step, unit), steps, jitter, lambda at, n: add(at, n * step))


def _spell(step: Any, unit: str) -> str:
    if unit != "us":
        return count(step, unit) if unit else f"{step:g}"
    for name, size in (("day", 86_400), ("hour", 3_600), ("minute", 60)):
        if step % (size * 10**6) == 0:
            return count(step // (size * 10**6), name)
    return f"{step / 1e6:g} s"


def _add_periods(times: pd.Index, n: Integers) -> pd.Index:
    return pd.PeriodIndex.from_ordinals(times.asi8 + n, freq=times.freq)


def _on_wall_clock(offset: Callable[[int], Any]) -> _Advance:
    """Add days or months on the wall clock, which a change to summer time does not move."""

    def add(times: pd.Index, n: Integers) -> pd.Index:
        pairs = zip(times.tz_localize(None), n.tolist(), strict=True)
        wall = pd.DatetimeIndex([time + offset(k) for time, k in pairs]).as_unit(times.unit)
        first = np.ones(len(n), bool)
        return wall.tz_localize(times.tz, ambiguous=first, nonexistent="shift_forward")

    return add


def place_rows(
    series: pd.DataFrame, times: pd.Index, log: Log
) -> tuple[pd.DataFrame, Integers, str | None]:
    """Index float series by their times, in order and with a row of NaN for each skipped step.

    Also returns where each row went, and the name of the step.
    """
    order = _sort(times, log)
    index = times[order]
    is_new = ~index.duplicated()
    _report_repeats(index[~is_new], len(index), log)
    calendar = _usable_calendar(index[is_new], series.shape[1], log)
    steps = np.ones(len(times), dtype=np.int64)
    if calendar:
        steps[np.flatnonzero(is_new)[1:]] = calendar.steps
    else:
        steps[1:] += _nights(index, series.notna().to_numpy().any(axis=1)[order], log)
    rows = (np.cumsum(steps) - 1)[np.argsort(order)]
    if steps.max() > 1:
        index = _fill(index, steps, calendar, log)
    placed = series.set_axis(rows).reindex(range(len(index))).set_axis(index)
    return placed, rows, calendar.name if calendar else None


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
    log.warnings.append(f"The {found}. Each row was kept as a step of its own.")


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
    log.notes.append(f"Inserted an empty row for each of {count(int(nights.sum()), 'night')}.")
    return np.asarray(nights)


def _usable_calendar(times: pd.Index, n_series: int, log: Log) -> Calendar | None:
    if len(times) < 2:
        return None
    calendar = find_calendar(times)
    if calendar and calendar.steps.sum() <= min(_MAX_STRETCH * len(times), MAX_CELLS / n_series):
        if calendar.jitter > _EXACT:
            log.warnings.append(
                f"The times are slightly irregular: up to {calendar.jitter:.0%} off the step of "
                f"{calendar.name}. Each row was put on the nearest step."
            )
        return calendar
    intervals = np.diff(times.asi8 if hasattr(times, "asi8") else times.to_numpy())
    short, long = (
        f"{show(times[i])} to {show(times[i + 1])}"
        for i in (intervals.argmin(), intervals.argmax())
    )
    log.warnings.append(
        f"The times are irregular: the shortest step is {short}, the longest {long}. The rows were "
        "taken as equal steps; resample to a regular calendar if that is too rough."
    )
    return None


def _fill(times: pd.Index, steps: Integers, calendar: Calendar | None, log: Log) -> pd.Index:
    """Add the times that ``steps`` skip. With no calendar they are nights, and lie halfway."""
    after = np.repeat(np.arange(len(times)), steps - 1)
    if calendar is None:
        gaps = times[after - 1] + (times[after] - times[after - 1]) / 2
    else:
        beyond = np.arange(len(after)) - np.searchsorted(after, after) + 1
        gaps = calendar.advance(times[after - 1], beyond)
        skipped = f"skipped times, the first at {show(gaps[0])} (the step is {calendar.name})"
        (log.warnings if len(gaps) > len(times) else log.notes).append(
            f"Inserted {count(len(gaps), 'empty row')} for "
            f"{'nights and missed prompts' if calendar.name == PROMPT else skipped}."
        )
    return times.append(gaps).sort_values().rename(times.name)


def show(time: object) -> str:
    """Write a time, without the midnight of a plain date."""
    return str(time).removesuffix(" 00:00:00")


def future_index(index: pd.Index, n_steps: int) -> pd.Index:
    """Label the ``n_steps`` steps that follow ``index``.

    Regular dates and numbers continue on their calendar. Anything else gives the positions
    ``len(index)``, ``len(index) + 1``, and so on.
    """
    ahead = np.arange(1, n_steps + 1)
    is_time = index.dtype.kind in "iufmM" or isinstance(index, pd.PeriodIndex)
    if is_time and len(index) and index.is_monotonic_increasing and not index.hasnans:
        last = index[np.full(n_steps, -1)]
        if calendar := find_calendar(index.unique()):
            return calendar.advance(last, ahead).rename(index.name)
        if isinstance(index, pd.PeriodIndex):
            return _add_periods(last, ahead).rename(index.name)
    return pd.RangeIndex(len(index), len(index) + n_steps)
