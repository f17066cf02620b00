"""A step of time, and the search for the one that some times keep to."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from graphem_toolkit._common.words import count

Integers = NDArray[np.int64]

# How far from its place on the calendar a time may be, in steps: a Friday holiday moves a weekly
# close by 1/7. Up to EXACT it counts as being in its place.
TOLERANCE = 0.15
EXACT = 0.03
# Intervals are single steps up to halfway to two.
SINGLE_STEP = 1.5
# The name of an index that numbers the prompts of a diary. Its step is 1, however many were missed.
COUNTED = "diary step"
DAY = 86_400 * 10**6  # microseconds
# The units that a calendar counts in, each with the names of its multiples, the largest first.
UNITS: dict[str, dict[str, int]] = {
    "month": {"year": 12, "quarter": 3, "month": 1},
    "day": {"day": 1},
    "weekday": {"weekday": 1},
    "us": {"day": DAY, "hour": DAY // 24, "minute": DAY // 1440},
    "prompt": {"prompt": 1},
    "number": {},
}
_EPOCH = np.datetime64("1970-01-01")


@attrs.frozen
class Calendar:
    """Equal steps of so many `UNITS`. Days and months go by the clock on the wall."""

    unit: str
    step: float

    def __str__(self) -> str:
        return self.span(1)

    def span(self, n_steps: int) -> str:
        """So many steps in words, such as "30 minutes"."""
        ticks = n_steps * self.step
        for name, size in UNITS[self.unit].items():
            if ticks % size == 0:
                return count(int(ticks // size), name)
        return f"{ticks / 1e6:g} s" if self.unit == "us" else f"{ticks:g}"

    def matches(self, other: "Calendar | None") -> bool:
        """Whether the steps are the same, but for the error of estimating them."""
        return bool(other and other.unit == self.unit and abs(other.step / self.step - 1) <= EXACT)

    def ticks(self, times: pd.Index) -> NDArray[Any]:
        """The times in units, from 1970 for dates. A weekend lies between two weekdays."""
        if self.unit == "month":
            return np.asarray(12 * (times.year - 1970) + times.month - 1, np.int64)
        times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
        if self.unit not in ("day", "weekday"):
            return np.asarray(times.as_unit("us").asi8 if self.unit == "us" else times)
        days = times.tz_localize(None).to_numpy().astype("M8[D]")
        if self.unit == "day":
            return np.asarray(days, np.int64)
        weekdays = np.busday_count(_EPOCH, np.busday_offset(days, 0, "backward"))
        return np.asarray(weekdays + np.maximum(times.day_of_week - 4, 0) / 3)

    def times(self, ticks: NDArray[Any], like: pd.Index) -> pd.Index:
        """Undo `ticks`, in the type and the zone of `like`. Days and months are at their start."""
        whole = np.rint(ticks).astype(np.int64)
        if self.unit in ("number", "prompt"):
            digits = 9 - int(np.log10(self.step))  # so that 3 steps of 0.1 are 0.3
            is_whole = like.dtype.kind in "iu" and np.array_equal(whole, ticks)
            return pd.Index(whole if is_whole else ticks.round(digits), name=like.name)
        if like.dtype.kind == "m":
            return pd.Index(whole.astype("m8[us]"), name=like.name)
        if self.unit == "weekday":
            whole = np.busday_offset(_EPOCH, whole)
        code = {"us": "us", "month": "M"}.get(self.unit, "D")
        index = pd.Index(whole.astype(f"M8[{code}]").astype("M8[us]"), name=like.name)
        if self.unit == "us" and like.tz:
            return index.tz_localize("UTC").tz_convert(like.tz)
        return to_zone(index, like.tz)

    def advance(self, times: pd.Index, rows: Integers, n_steps: Integers) -> pd.Index:
        """Move each of `times[rows]` by its number of steps. It keeps its time of day."""
        if isinstance(times, pd.PeriodIndex):
            if self.unit != "month":
                return self.advance(times.to_timestamp(), rows, n_steps).to_period(times.freq)
            months = times.asfreq("M")[rows] + n_steps * int(self.step)
            return months.asfreq(times.freq)
        if self.unit in ("number", "prompt"):
            return times[rows] + n_steps * self.step
        if self.unit == "us":
            return times[rows] + (n_steps * self.step).astype("m8[us]")
        wall = times.tz_localize(None)
        moved = self.times(self.ticks(wall[rows]) + n_steps * self.step, wall)
        if self.unit == "month":
            day, to_end = _days_of_month(wall)
            at_end = np.ptp(to_end) < np.ptp(day) or not to_end.any()
            moved += pd.to_timedelta(
                np.minimum(31 if at_end else day[rows], moved.days_in_month) - 1, "D"
            )
        moved += (wall - wall.normalize())[rows]
        return to_zone(moved.as_unit(times.unit), times.tz).rename(times.name)


def to_zone(times: pd.Index, zone: Any) -> pd.Index:
    """Dates in a zone. Where either has none, the clock on the wall stays as it is."""
    if not isinstance(times, pd.DatetimeIndex) or times.tz == zone:
        return times
    if times.tz and zone:
        return times.tz_convert(zone)
    # An hour that comes twice is in summer time at first.
    return times.tz_localize(zone, ambiguous=~times.duplicated(), nonexistent="shift_forward")


def _days_of_month(wall: pd.DatetimeIndex) -> tuple[Integers, Integers]:
    return np.asarray(wall.day), np.asarray(wall.days_in_month - wall.day)


class Spacing(NamedTuple):
    """How some distinct, ascending times lie on a calendar."""

    calendar: Calendar
    steps: Integers  # from each time to the next
    jitter: float  # the furthest that a time is off, in steps


def find_spacing(times: pd.Index) -> Spacing | None:
    """Find the calendar that leaves the fewest gaps; None if the times are irregular."""
    if times.name == COUNTED and len(times) > 1:
        return Spacing(Calendar("prompt", 1), np.diff(times), 0)
    fits = []
    for unit in _units(times) if len(times) > 1 else []:
        if spacing := _fit(times, unit):
            fits.append(spacing)
            if spacing.steps.max() == 1 and not spacing.jitter:
                break
    return min(fits, key=lambda fit: (fit.steps.sum(), fit.jitter), default=None)


def _units(times: pd.Index) -> Iterator[str]:
    """The units that the times may be counted in, the longest first."""
    if isinstance(times, pd.PeriodIndex):
        monthly = isinstance(times.freq, pd.offsets.MonthEnd) or times.freqstr[0] in "QY"
        yield from ["month"] if monthly else _units(times.to_timestamp())
        return
    if times.dtype.kind == "M" and (days := times.tz_localize(None).normalize()).is_unique:
        four_weekly = len(days) > 2 and (np.diff(Calendar("day", 1).ticks(days)) == 28).all()
        # Within a week of one day of the month: "the first Friday", "the last trading day".
        if min(map(np.ptp, _days_of_month(days))) < 7 and not four_weekly:
            yield "month"
        yield "day"
        yield from ["weekday"] * bool(days.day_of_week.max() < 5)
    yield "us" if times.dtype.kind in "mM" else "number"


def _fit(times: pd.Index, unit: str) -> Spacing | None:
    intervals = np.diff(Calendar(unit, 1).ticks(times))
    single = intervals[intervals < SINGLE_STEP * intervals.min()]
    if 4 * single.size < intervals.size or single.size == 0:
        return None
    whole = intervals.dtype.kind in "iu" or unit == "weekday"
    step = int(np.median(single)) if whole else float(f"{single.mean():.12g}")
    steps = np.rint(intervals / step).astype(np.int64)
    jitter = float(np.abs(intervals / step - steps).max())
    return Spacing(Calendar(unit, step), steps, jitter) if jitter <= TOLERANCE else None


def future_index(index: pd.Index, n_steps: int, calendar: Calendar | None = None) -> pd.Index:
    """Label the ``n_steps`` steps that follow ``index``, on a calendar or else on its own.

    Anything but regular dates and numbers gives the positions ``len(index)``, ``len(index) + 1``,
    and so on.
    """
    ahead, is_period = np.arange(1, n_steps + 1), isinstance(index, pd.PeriodIndex)
    is_time = index.dtype.kind in "iufmM" or is_period
    if is_time and len(index) and index.is_monotonic_increasing and not index.hasnans:
        if calendar is None and (spacing := find_spacing(index.unique())):
            calendar = spacing.calendar
        if calendar:
            return calendar.advance(index, np.full(n_steps, -1), ahead)
        if is_period:
            return index[np.full(n_steps, -1)] + ahead
    return pd.RangeIndex(len(index), len(index) + n_steps)
