"""The regular steps behind a list of times: order, gaps, and the steps that come next."""

from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from graphem_core import InputError
from graphem_toolkit._common.words import count
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._options import MAX_CELLS

Integers = NDArray[np.int64]

# How far from its place on the calendar a time may be, in steps: a Friday holiday moves a weekly
# close by 1/7. Past _EXACT the user is told.
_TOLERANCE = 0.15
_EXACT = 0.03
# Past this many steps for each row, a mistyped date is likelier than so long a gap.
_MAX_STRETCH = 20
# A few repeats are a clock change or a pasted row. More are several runs in one table.
MAX_REPEATS = 0.1
# The name of an index that numbers the prompts of a diary. Its step is 1, however many were missed.
COUNTED = "diary step"
PROMPT = "1 prompt"


@attrs.frozen
class Calendar:
    """A regular calendar that some distinct, ascending times lie on."""

    name: str
    steps: Integers  # from each time to the next
    jitter: float  # the furthest that a time is off, in steps
    advance: Callable[[pd.Index, Integers], pd.Index]  # each time, moved on by so many steps


def find_calendar(times: pd.Index) -> Calendar | None:
    """Find the calendar that leaves the fewest gaps; None if the times are irregular."""
    if len(times) < 2:
        return None
    fits = [calendar for calendar in _calendars(times) if calendar is not None]
    return min(fits, key=lambda fit: (fit.steps.sum(), fit.jitter), default=None)


def _calendars(times: pd.Index) -> Iterator[Calendar | None]:
    if isinstance(times, pd.PeriodIndex):
        unit = {"M": "month", "Q": "quarter", "Y": "year"}.get(times.freqstr[0], "period")
        yield _fit(times.asi8, lambda n: count(n, unit), _add_periods)
    elif isinstance(times, pd.DatetimeIndex):
        wall = times.tz_localize(None)
        if wall.normalize().is_unique:
            yield from _day_calendars(wall)
        yield from _calendars(times - times[0])
    elif isinstance(times, pd.TimedeltaIndex):
        yield _fit(times.as_unit("us").asi8, _duration, _add_microseconds)
    elif times.name == COUNTED:
        yield Calendar(PROMPT, np.diff(times), 0, lambda at, n: at + n)
    else:
        yield _fit(times.to_numpy(), lambda n: f"{n:g}", lambda at, n: at + n)


def _day_calendars(wall: pd.DatetimeIndex) -> Iterator[Calendar | None]:
    months = np.asarray(12 * wall.year + wall.month)
    to_end = np.asarray(wall.days_in_month - wall.day)
    drift = np.ptp(np.asarray(wall.day))
    # Within a week of one day of the month: "the first Friday", "the last trading day".
    if np.diff(months).all() and min(drift, np.ptp(to_end)) < 7 and not _four_weekly(wall):
        add = _add_month_ends if np.ptp(to_end) < drift or not to_end.any() else _add_months
        yield _fit(months, lambda n: count(n, "month"), add)
    days = wall.to_numpy().astype("datetime64[D]")
    yield _fit(days.astype(np.int64), lambda n: count(n, "day"), _add_days)
    if np.is_busday(days).all():
        yield _fit(np.busday_count(days[0], days), lambda n: count(n, "weekday"), _add_weekdays)


def _four_weekly(wall: pd.DatetimeIndex) -> bool:
    return len(wall) > 2 and bool((np.diff(wall) == np.timedelta64(28, "D")).all())


def _fit(
    ticks: NDArray[Any], name: Callable[[Any], str], add: Callable[[pd.Index, Any], pd.Index]
) -> Calendar | None:
    """Fit a step to ascending numbers; ``add`` moves times on by numbers of ticks."""
    intervals = np.diff(ticks)
    single = intervals[intervals < 1.5 * intervals.min()]
    if 4 * single.size < intervals.size or single.size == 0:
        return None
    whole = ticks.dtype.kind in "iu"
    step = int(np.median(single)) if whole else float(f"{single.mean():.12g}")
    steps = np.rint(intervals / step).astype(np.int64)
    jitter = float(np.abs(intervals / step - steps).max())
    if jitter > _TOLERANCE:
        return None
    return Calendar(name(step), steps, jitter, lambda at, n: add(at, n * step))


def _duration(microseconds: int) -> str:
    for unit, size in (("day", 86_400), ("hour", 3_600), ("minute", 60)):
        if microseconds % (size * 10**6) == 0:
            return count(microseconds // (size * 10**6), unit)
    return f"{microseconds / 1e6:g} s"


def _add_periods(times: pd.Index, n: Integers) -> pd.Index:
    return pd.PeriodIndex.from_ordinals(times.asi8 + n, freq=times.freq)


def _add_microseconds(times: pd.Index, n: Integers) -> pd.Index:
    return times + pd.TimedeltaIndex(n.astype("timedelta64[us]"))


def _add_days(times: pd.Index, n: Integers) -> pd.Index:
    """Add days on the wall clock, which a change to summer time does not move."""
    wall = times.tz_localize(None) + pd.TimedeltaIndex(n.astype("timedelta64[D]"))
    return wall.tz_localize(times.tz, ambiguous=np.ones(len(n), bool), nonexistent="shift_forward")


def _days(times: pd.Index) -> NDArray[np.datetime64]:
    return np.asarray(times.tz_localize(None), dtype="datetime64[D]")


def _add_weekdays(times: pd.Index, n: Integers) -> pd.Index:
    days = _days(times)
    return _add_days(times, (np.busday_offset(days, n) - days).astype(np.int64))


def _add_months(times: pd.Index, n: Integers, day: int | None = None) -> pd.Index:
    days = _days(times)
    one_day, one_month = np.timedelta64(1, "D"), np.timedelta64(1, "M")
    months = days.astype("datetime64[M]") + n * one_month
    wanted = months.astype("datetime64[D]") + ((day or np.asarray(times.day)) - 1) * one_day
    last = (months + one_month).astype("datetime64[D]") - one_day
    return _add_days(times, (np.minimum(wanted, last) - days).astype(np.int64))


def _add_month_ends(times: pd.Index, n: Integers) -> pd.Index:
    return _add_months(times, n, day=31)


def place_rows(
    times: pd.Index, seen: NDArray[np.bool_], n_series: int, log: Log
) -> tuple[pd.Index, Integers, str | None]:
    """Put times in order and fill their calendar. ``seen`` says which rows have a value.

    Returns the full index, the position in it of each of ``times``, and the name of the step.
    """
    order = _sort(times, log)
    ordered = times[order]
    is_new = ~ordered.duplicated()
    _report_repeats(ordered, is_new, log)
    calendar = _usable_calendar(ordered[is_new], n_series, log)
    steps = np.ones(len(times), dtype=np.int64)
    if calendar:
        steps[np.flatnonzero(is_new)[1:]] = calendar.steps
    else:
        steps[1:] += _nights(ordered, seen[order], log)
    positions = np.cumsum(steps) - 1
    rows = np.empty_like(positions)
    rows[order] = positions
    if calendar and steps.max() > 1:
        ordered = _fill(ordered, positions, calendar, log)
    elif steps.max() > 1:
        mornings = np.flatnonzero(steps > 1)
        evenings = ordered[mornings - 1]
        ordered = ordered.append(evenings + (ordered[mornings] - evenings) / 2).sort_values()
    return ordered, rows, calendar.name if calendar else None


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


def _report_repeats(times: pd.Index, is_new: NDArray[np.bool_], log: Log) -> None:
    n_repeats = int((~is_new).sum())
    if n_repeats == 0:
        return
    found = f"time is repeated in {count(n_repeats, 'row')}, first at {show(times[~is_new][0])}"
    if n_repeats > max(1, MAX_REPEATS * len(times)):
        advice = log.advice(
            flag="name the column that tells those rows apart: "
            + (
                "as one more label of the runs"
                if "run" in log.given
                else "with --run for runs or subjects"
            )
            + log.unless_given("names", ", with --names for series")
            + (
                ", or as one more part of the time"
                if "time" in log.given
                else ", or with --time, after the day, for an hour or a prompt"
            ),
            python="pass a list with one DataFrame for each run, or name the column that tells "
            "the rows apart 'run', 'variable' or 'prompt'",
        )
        raise InputError(f"the {found}; {advice}.")
    log.warnings.append(f"The {found}. Each row was kept as a step of its own.")


def _nights(times: pd.Index, seen: NDArray[np.bool_], log: Log) -> NDArray[np.bool_]:
    """Which intervals of irregular times are nights, if there are several rows a day, by day."""
    none = np.zeros(len(times) - 1, bool)
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 2:
        return none
    intervals, new_day = np.diff(times.asi8), np.diff(times.normalize().asi8) > 0
    if not 0 < new_day.mean() <= 0.5:
        return none
    usual = np.median(intervals[~new_day])
    # Of random times round the clock, 60 % of the intervals over midnight are as long as this.
    nights = new_day & (intervals > 2 * usual) & seen[1:] & seen[:-1]
    if nights.sum() <= 0.8 * new_day.sum():
        return none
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


def _fill(times: pd.Index, positions: Integers, calendar: Calendar, log: Log) -> pd.Index:
    everywhere = np.arange(positions[-1] + 1)
    before = np.searchsorted(positions, everywhere, side="right") - 1
    beyond = everywhere - positions[before]
    full = times[before].where(beyond == 0, calendar.advance(times[before], beyond))
    n_gaps = len(full) - len(times)
    (log.warnings if n_gaps > len(times) else log.notes).append(
        f"Inserted {count(n_gaps, 'empty row')} for skipped times, the first at "
        f"{show(full[np.argmax(beyond > 0)])} (the step is {calendar.name})."
    )
    return full.rename(times.name)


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
