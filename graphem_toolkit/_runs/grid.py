"""Equal steps for uneven times: the option `step`, and the choice of a grid where it is "auto"."""

import datetime
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_core._checks import Array, Mask
from graphem_toolkit._reading import DAY, EXACT, UNITS, Calendar, Integers

# Readings keep to a schedule if a grid at its step changes their intervals by less than this many
# steps (times at random: 0.41), and if no more than this share of them meet in a cell.
_ON_SCHEDULE, _SLIPS = 0.25, 0.02
# Without a schedule, the step is at most these shares of the mean and the median interval, and no
# more than this share of the readings meet in a cell. On coarser grids, edges slip to lag 0, where
# their direction is lost.
_OF_MEAN, _OF_MEDIAN, _CROWDED = 0.36, 0.75, 0.15
# The work of a fit grows with the rows, so a grid has at most this many for each reading.
_ROWS_A_READING = 10
# A pause is cut to this many usual intervals. By then the series have forgotten where they were.
_LONGEST_PAUSE = 100
# Cells begin at round times, unless another beginning leaves less than this share of the error.
_CLEARLY_LESS = 0.8
# The readings' places within a step are counted in so many bins, and smoothed by a von Mises kernel
# of this concentration. Both only set how finely the opening between the readings is located.
_BINS, _CONCENTRATION = 48, 20
MONTH = 30.436875 * DAY
_SECONDS = [1, 2, 3, 5, 10, 15, 20, 30]
_ROUND_TIMES = [
    *(m * 10**k for k in range(6) for m in (1, 2, 5)),
    *(n * size for size in (10**6, DAY // 1440) for n in _SECONDS),
    *(n * DAY // 24 for n in (1, 2, 3, 4, 6, 8, 12)),
    *(n * DAY for n in (1, 2, 3, 5, 7, 10, 14, 21, 30, 45, 60, 91, 122, 182, 365)),
]
_ROUND_NUMBERS = [float(f"{m}e{k}") for k in range(-12, 18) for m in (1, 1.5, 2, 2.5, 3, 5)]
# The steps whose length varies, by their names and by pandas' codes.
_NAMED_STEPS = {
    r"(?i:months?|mo)|M[SE]": ("month", 1),
    r"(?i:quarters?)|Q[SE]?": ("month", 3),
    r"(?i:years?)|Y[SE]?": ("month", 12),
    r"(?i:weekdays?)|B": ("weekday", 1),
    r"(?i:weeks?)": ("us", 7 * DAY),
}


@attrs.frozen
class Grid:
    """Cell k has the time ``origin + k * step``, in ticks, and begins `lead` steps before that.

    With no `origin`, each run has its own: its first time.
    """

    calendar: Calendar
    origin: float | None
    lead: float

    def cells(self, ticks: Array, first: Any) -> Integers:
        """The cell of each time, given the first of its run."""
        steps = (ticks - (first if self.origin is None else self.origin)) / self.calendar.step
        # Rounding must not put 0.3 before the third step of 0.1.
        return np.floor(steps + self.lead + 1e-9).astype(np.int64)


def cut_pauses(intervals: Array | Integers) -> Any:
    """The intervals between rows, with none longer than `_LONGEST_PAUSE` usual ones."""
    moves = intervals[intervals > 0]
    usual = np.quantile(moves, 0.5, method="higher") if len(moves) else 0
    return np.minimum(intervals, _LONGEST_PAUSE * usual)


def read_step(step: Any) -> Calendar:
    """The option `step`, where it is neither off nor "auto"."""
    text, unit, size = str(plain_step(step)), "us", np.nan
    for name, (named, multiple) in _NAMED_STEPS.items():
        if parts := re.fullmatch(rf"(\d*) ?(?:{name})", text):
            unit, size = named, int(parts[1] or 1) * multiple
    if np.isnan(size):
        try:
            unit, size = "number", float(text)
        except ValueError:
            size = _microseconds(text)
    if not 0 < size < 2**62:
        raise InputError(
            f"step is {step!r}; pass 'auto', None, a duration such as '15min', '2 days' or "
            "'1 month', or a positive number if the times are numbers."
        )
    return Calendar(unit, int(size) if size % 1 == 0 else size)


def plain_step(step: Any) -> Any:
    """The option `step` as a saved model can hold it: pandas' and NumPy's durations become text."""
    if isinstance(step, datetime.timedelta | np.timedelta64):
        return str(pd.Timedelta(step))
    return getattr(step, "freqstr", step)


def _microseconds(text: str) -> float:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pandas deprecates spellings such as "1d"
            return float(
                pd.Timedelta(text if text[:1] in "-.0123456789" else f"1{text}")
                // pd.Timedelta(1, "us")
            )
    except (ValueError, OverflowError):
        return np.nan


class _Trial(NamedTuple):
    grid: Grid
    error: float  # of the intervals between each series' readings, in steps: the root mean square
    crowded: float  # the share of readings that fall in the cell of the one before


class Readings:
    """When each series was read, in runs whose times are all of one kind and in order."""

    def __init__(self, times: Sequence[pd.Index], seen: Sequence[Mask]) -> None:
        self.times, lengths = times[0].append(list(times[1:])), [len(each) for each in times]
        series, self.rows = np.nonzero(np.concatenate(seen).T)
        self.starts = np.repeat(np.cumsum(lengths) - lengths, lengths)[self.rows]
        self.follows = (np.diff(series) == 0) & (np.diff(self.starts) == 0)
        self.unit = "number" if self.times.dtype.kind in "iuf" else "us"
        intervals = np.diff(Calendar(self.unit, 1).ticks(self.times)[self.rows])[self.follows]
        self.intervals = intervals[intervals > 0].astype(float)
        self.is_whole = self.times.dtype.kind != "f"

    def choose(self, calendars: Sequence[Calendar]) -> Grid:
        """The coarsest grid that keeps the readings' intervals. `calendars` are the runs' own."""
        for calendar, _ in Counter(calendars).most_common(3):
            trial = self._try(Grid(calendar, None, 0.5))
            if trial.error <= EXACT and not trial.crowded and self._is_busy(calendar):
                return trial.grid
        for calendar in self._schedules():
            trial = self.align(calendar)
            if trial.error <= _ON_SCHEDULE and trial.crowded <= _SLIPS:
                return trial.grid
        mean = cut_pauses(self.intervals).mean()
        finest = mean / _ROWS_A_READING
        most = min(_OF_MEAN * mean, max(_OF_MEDIAN * np.median(self.intervals), finest))
        first, *finer = self._round_steps(most)
        for step in [first, *(step for step in finer if step >= finest)]:
            if (trial := self.align(self.calendar(step))).crowded <= _CROWDED:
                break
        return trial.grid

    def calendar(self, step: float) -> Calendar:
        """Whole days of dates are days on the wall, which summer time does not move."""
        if self.times.dtype.kind == "M" and step % DAY == 0:
            return Calendar("day", int(step // DAY))
        return Calendar(self.unit, int(step) if step % 1 == 0 else step)

    def align(self, calendar: Calendar) -> _Trial:
        """Cells that begin at round times, between the readings, or with each run."""
        ticks, step = calendar.ticks(self.times)[self.rows], calendar.step
        origin = 0.0
        if self.times.dtype.kind == "M" and calendar.unit != "month":
            origin = float(calendar.ticks(self.times[[self.times.argmin()]].normalize())[0])
        phases = ((ticks - origin) / step) % 1
        # The widest opening between the readings is where their smoothed density is least.
        bins = (np.arange(_BINS) + 0.5) / _BINS
        kernel = np.exp(_CONCENTRATION * np.cos(2 * np.pi * (bins[:, None] - bins)))
        cut = bins[np.argmin(kernel @ np.histogram(phases, _BINS, (0, 1))[0])]
        centre = cut + np.mean((phases - cut) % 1)
        grain = self._round_steps(step / 4)[0] if calendar.unit == self.unit else 1
        label = round(centre * step / grain) * grain / step
        label = label if cut <= label < cut + 1 else centre
        grids = [Grid(calendar, origin, 0.0), Grid(calendar, origin + label * step, label - cut)]
        grids += [Grid(calendar, None, 0.5)] * bool(self.starts.any())
        best, *others = map(self._try, grids)
        for other in others:
            best = other if other.error < _CLEARLY_LESS * best.error else best
        return best

    def _try(self, grid: Grid) -> _Trial:
        ticks = grid.calendar.ticks(self.times)
        moves = np.diff(grid.cells(ticks[self.rows], ticks[self.starts]))[self.follows]
        errors = moves - np.diff(ticks[self.rows])[self.follows] / grid.calendar.step
        n = max(len(moves), 1)
        return _Trial(grid, float(np.sqrt(errors @ errors / n)), np.sum(moves == 0) / n)

    def _is_busy(self, calendar: Calendar) -> bool:
        """Whether a calendar's steps are not far finer than the series are read."""
        steps = np.diff(calendar.ticks(self.times)[self.rows])[self.follows] / calendar.step
        return bool(np.mean(np.rint(steps) == 1) >= 1 / _ROWS_A_READING)

    def _schedules(self) -> Iterator[Calendar]:
        """The steps of which the intervals may be multiples, the round ones first."""
        for usual in np.quantile(self.intervals, [0.5, 0.1], method="lower"):
            near = self.intervals[self.intervals < 4.5 * usual]
            step = float(near.sum() / np.rint(near / usual).sum())
            if self.times.dtype.kind == "M":
                months = UNITS["month"].values()
                yield from (Calendar("month", n) for n in months if abs(step / n / MONTH - 1) < 0.1)
            # Whole days are better than whole seconds, and those than whole ticks.
            sizes = [DAY, 10**6, 1] if self.unit == "us" else [1] * self.is_whole
            steps = [s for s in self._round_steps(1.02 * step)[:1] if s >= 0.98 * step]
            steps += [round(step / size) * size for size in sizes if size <= step]
            steps += [] if sizes else [float(f"{step:.3g}"), step]
            yield from map(self.calendar, dict.fromkeys(steps))

    def _round_steps(self, most: float) -> list[float]:
        """Those up to `most`, the longest first, and none finer than the times are written."""
        steps: list[Any] = _ROUND_TIMES if self.unit == "us" else _ROUND_NUMBERS
        if self.is_whole:
            resolution = int(np.gcd.reduce(self.intervals.astype(np.int64)))
            steps = sorted({max(round(step / resolution), 1) * resolution for step in steps})
        return [step for step in steps if step <= most][::-1] or steps[:1]
