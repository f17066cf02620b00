"""The time of a fit, and the placing of any data on it: its own, new data and future inputs."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_core._checks import Array
from graphem_toolkit._common.words import count
from graphem_toolkit._reading import (
    DAY,
    GRID_ADVICE,
    MAX_CELLS,
    TOLERANCE,
    Arranged,
    Calendar,
    Integers,
    shared_calendar,
    show,
    to_zone,
)
from graphem_toolkit._runs.grid import MONTH, Grid, Readings, cut_pauses, read_step
from graphem_toolkit._runs.panel import Panel, Run

# The kinds of time, and the units that each can be counted in.
KINDS = {
    "dates": ("us", "day", "weekday", "month"),
    "durations": ("us",),
    "numbers": ("number", "prompt"),
}
# A table's own calendar serves if some series has this share of its readings one step apart.
_SUCCESSIVE = 0.1


def kind_of_time(run: Arranged | None) -> str | None:
    """One of `KINDS`, or None for rows that are only numbered or named."""
    if run is None or not run.timed:
        return None
    kind = run.frame.index.dtype.kind
    return "numbers" if kind in "iuf" else "durations" if kind == "m" else "dates"


@attrs.frozen(eq=False)
class Timeline:
    """The `kind` of a fit's times, their `zone`, and the `calendar` of its steps, if it has them.

    With a `grid`, readings at any time go to its cells. `n_averaged` then counts, for each column
    of the fit, the readings that shared a cell. Without one, readings must keep to the calendar.
    """

    kind: str | None = None
    zone: Any = None
    calendar: Calendar | None = None
    grid: Grid | None = None
    n_averaged: Sequence[int] = ()

    @classmethod
    def find(cls, panel: Panel, step: Any) -> Self:
        """That of the data to fit. `step` is None, "auto" or the length of a step."""
        automatic = step is True or (isinstance(step, str) and step == "auto")
        asked = None if step is None or automatic else read_step(step)
        kind, *others = {kind_of_time(run.arranged) for run in panel.runs}
        if asked and (others or kind is None or asked.unit not in KINDS[kind]):
            raise InputError(f"step is {step!r}, but {_WANTED[None if others else kind]}")
        if others or kind is None:
            return cls()
        runs = [run.arranged for run in panel.runs if run.arranged]
        found = cls(kind, getattr(runs[0].frame.index, "tz", None), shared_calendar(runs))
        if not (asked or automatic):
            return found._refusing_own_clocks(panel)
        if found.calendar and not asked and _is_dense(panel):
            return found
        times = [found._in_own_terms(run.frame.index, gridded=True) for run in runs]
        readings = Readings(times, [~np.isnan(y) for y in panel.values])
        if not len(readings.intervals):
            return found
        if asked is None:
            grid = readings.choose([run.calendar for run in runs if run.calendar])
        else:
            asked = readings.calendar(asked.step) if asked.unit == readings.unit else asked
            if asked == found.calendar:
                return found
            grid = readings.align(asked).grid
        return attrs.evolve(found, calendar=grid.calendar, grid=grid)

    def _refusing_own_clocks(self, panel: Panel) -> Self:
        apart = all((np.sum(~np.isnan(y), axis=1) < 2).all() for y in panel.values)
        if apart and self.calendar is None and len(panel.names) > 1:
            raise InputError(f"The series never share a time; {GRID_ADVICE}")
        return self

    def place(self, panel: Panel) -> Panel:
        """Give each run a row for each of the fit's steps. Times of another kind are left."""
        return attrs.evolve(panel, runs=[self._placed(run, panel.names) for run in panel.runs])

    def _placed(self, run: Run, names: Sequence[Hashable]) -> Run:
        if (read := run.arranged) is None or self.kind is None or kind_of_time(read) != self.kind:
            return run
        times = self._in_own_terms(read.frame.index, gridded=bool(self.grid))
        if self.calendar is None or (not self.grid and self.calendar.matches(read.calendar)):
            if times is read.frame.index:
                return run
            return attrs.evolve(run, arranged=attrs.evolve(read, frame=read.frame.set_axis(times)))
        own = attrs.evolve(read, frame=pd.DataFrame(run.values, read.frame.index, names)).unspaced()
        index = own.frame.index if own.source is None else run.index
        times = self._in_own_terms(own.frame.index, gridded=bool(self.grid))
        rows, labels = self._rows(times, own.frame.to_numpy())
        means = own.frame.groupby(rows).mean().reindex(range(len(labels))).set_axis(labels)
        return attrs.evolve(
            run,
            values=np.array(means, order="C"),
            arranged=attrs.evolve(own, frame=means, rows=rows[own.rows], calendar=self.calendar),
            index=index,
            readings=own.frame.iloc[own.rows],
            grid=self.grid,
        )

    def _in_own_terms(self, times: pd.Index, *, gridded: bool) -> pd.Index:
        """In the fit's zone. Times without one are those on its wall."""
        if isinstance(times, pd.PeriodIndex):
            if not (gridded or self._divides(times[:1])):
                return times
            times = times.to_timestamp()
        both_zoned = self.zone and getattr(times, "tz", None)
        return to_zone(times, self.zone) if both_zoned or gridded else times

    def _divides(self, period: pd.PeriodIndex) -> bool:
        """Whether a period is longer than a step, so that it cannot label one."""
        if self.calendar is None:
            return False
        ticks = self.calendar.ticks
        return bool(ticks(period + 1)[0] - ticks(period)[0] > self.calendar.step)

    def _rows(self, times: pd.Index, values: Array) -> tuple[Integers, pd.Index]:
        """The row that each time goes to, and the time of each row."""
        assert self.calendar
        ticks, step = self.calendar.ticks(times), self.calendar.step
        if self.grid:
            cells = self.grid.cells(ticks, ticks[0])
        else:
            cells = self._counted(times, ticks, ~np.isnan(values).all(1))
        occupied, of_time = np.unique(cells, return_inverse=True)
        lengths = np.r_[cut_pauses(np.diff(occupied)), 1]
        if lengths.sum() * values.shape[1] > MAX_CELLS:
            raise InputError(
                f"In steps of {self.calendar} the data would have {lengths.sum():,} rows, which is "
                "too many; fit with a longer step, or pass a shorter stretch of time."
            )
        firsts = lengths.cumsum() - lengths
        steps = np.repeat(occupied - firsts, lengths) + np.arange(lengths.sum())
        if self.grid and self.grid.origin is not None:
            return firsts[of_time], self.calendar.times(self.grid.origin + steps * step, times)
        anchor = 0 if self.grid else -1
        labels = self.calendar.advance(times, np.full(len(steps), anchor), steps - cells[anchor])
        return firsts[of_time], labels

    def _counted(self, times: pd.Index, ticks: Array, seen: Any) -> Integers:
        """The number of each time's step on the calendar. Rows that are off it are refused."""
        assert self.calendar
        length = {"day": DAY, "month": MONTH}.get(self.calendar.unit)
        if length and not np.diff(ticks).all():
            # Rows a step apart can share a date, as an evening's and that after midnight do.
            ticks = Calendar("us", 1).ticks(times) / length
        intervals = np.diff(ticks) / self.calendar.step
        cells = np.r_[0, np.rint(intervals).cumsum()].astype(np.int64)
        off = np.r_[False, np.abs(intervals - np.rint(intervals)) > TOLERANCE]
        # A few late readings go to the nearest step, but rows with another step are no such slip.
        off &= 2 * off.sum() > len(intervals)
        if self.calendar.unit == "weekday":
            off |= ticks % 1 > 0
        off[np.flatnonzero(seen)[1:]] |= np.diff(cells[seen]) == 0
        if (off := off & seen).any():
            raise InputError(
                f"The model was fitted in steps of {self.calendar}, and the row at "
                f"{show(times[int(off.argmax())])} is not on a step of its own. Pass rows at "
                "the fit's steps, or resample the data to them."
            )
        return np.asarray(cells)

    def doubts(self, placed: Panel) -> Iterator[str]:
        """Yield a warning if new data are far sparser than the fit's, or have no such times."""
        moved = [run.arranged for run in placed.runs if run.arranged and run.readings is not None]
        if self.grid and not moved:
            yield (
                f"The model was fitted on a grid, but the data have no {self.kind} as their time, "
                f"so their rows were taken as steps of {self.calendar}."
            )
        elif not self.grid and len(moved) == len(placed.runs):
            steps = np.concatenate([np.diff(np.unique(run.rows)) for run in moved])
            if len(steps) > 1 and steps.min() > 1:
                yield (
                    f"The model was fitted in steps of {self.calendar}, but the rows of the data "
                    f"are {steps.min():,} or more steps apart. The steps between them are gaps."
                )

    def counting(self, placed: Panel) -> Self:
        """Record how many of the fit's own readings were averaged."""
        total = np.zeros(len(placed.names), int)
        for run in placed.runs:
            if run.arranged and run.readings is not None:
                sizes = run.readings[placed.names].groupby(run.arranged.rows).count().to_numpy()
                total += (sizes * (sizes > 1)).sum(0)
        return attrs.evolve(self, n_averaged=total.tolist() if self.grid else ())

    def notes(self, placed: Panel) -> Iterator[str]:
        """Yield what the grid did to the fit's own data."""
        if not (self.grid and self.calendar):
            return
        n_rows, n = sum(map(len, placed.values)), sum(self.n_averaged)
        yield (
            f"The times were put on one grid of {count(n_rows, 'step')}, each of {self.span(1)}, "
            "so that is what one lag means; pass step for another. Steps with no reading are gaps."
            + f" Readings of a series in the same step were averaged: {n:,} in all."
            * bool(n)
        )
        ticks = (self.calendar.ticks(times) for times in placed.times or ())
        if n := sum(int(np.sum(np.diff(each) > 1.5 * self.calendar.step)) for each in ticks):
            yield f"To save time, the grid leaves out the rest of {count(n, 'very long pause')}."

    def details(self, names: Sequence[Hashable]) -> list[tuple[Hashable, str, str]]:
        """The rows of `adjustments_`."""
        return [
            (name, "grid", f"steps of {self.calendar}" + f", {n:,} readings averaged" * bool(n))
            for name, n in zip(names, self.n_averaged, strict=False)
        ]

    def span(self, n_steps: int) -> str:
        """So many steps of the calendar in real time, such as "30 minutes"."""
        assert self.calendar
        return self.calendar.span(n_steps) + " units of time" * (self.calendar.unit == "number")

    def lag(self, n_steps: int) -> str:
        """A lag as a table shows it: with its real time if the steps are those of a grid."""
        return f"{n_steps} ({self.span(n_steps)})" if self.grid and n_steps else str(n_steps)


def at_steps_ahead(plan: pd.DataFrame, run: Run, n_steps: int | None) -> pd.DataFrame:
    """The rows of a table at the steps after a run, by time: `n_steps`, or up to its last row.

    Its times are in order, and of the run's kind. A step that it has no row for is a gap.
    """
    assert run.arranged
    past, calendar = run.arranged.frame.index, run.arranged.calendar
    # Times with no zone are on the same wall as those of the data.
    times = plan.index if getattr(plan.index, "tz", None) else to_zone(plan.index, run.zone)
    plan = plan.set_axis(to_zone(times, getattr(past, "tz", None))).dropna(how="all")
    if calendar is None:  # each row is a step, as in the fit
        clock = Calendar("number" if past.dtype.kind in "iuf" else "us", 1)
        steps = np.cumsum(clock.ticks(plan.index) > clock.ticks(past)[-1], dtype=float)
    else:
        steps = (calendar.ticks(plan.index) - calendar.ticks(past[-1:])) / calendar.step
    cells = np.floor(steps + (run.grid.lead if run.grid else 0.5) + 1e-9).astype(np.int64)
    ahead = run.ahead(max(cells.max(initial=0), 1) if n_steps is None else n_steps)
    if not run.grid:
        # Of several rows in a step, only the one at its very time is meant.
        labels = to_zone(ahead, getattr(past, "tz", None))
        alone = ~pd.Index(cells).duplicated(keep=False) & (np.abs(steps - cells) <= TOLERANCE)
        cells = np.where(alone | plan.index.isin(labels), cells, 0)
    return plan.groupby(cells).mean().reindex(range(1, len(ahead) + 1)).set_axis(ahead)


_WANTED = {
    None: "not every run has times of one kind; give the data a column or an index named 'time'.",
    "dates": "the times are dates; pass a duration, such as '15min'.",
    "durations": "the times are durations; pass one of a fixed length, such as '15min'.",
    "numbers": "the times are plain numbers; pass a number in their units.",
}


def _is_dense(panel: Panel) -> bool:
    """Whether some series is often read at two steps running."""
    seen = [~np.isnan(y) for y in panel.values]
    pairs = np.sum([(each[1:] & each[:-1]).sum(0) for each in seen], axis=0)
    return bool((pairs > _SUCCESSIVE * np.sum([each.sum(0) for each in seen], axis=0)).any())
