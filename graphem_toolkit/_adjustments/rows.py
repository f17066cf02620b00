"""Runs laid end to end, so that many short ones cost no more than one long one.

Throughout this folder a table is (N, T): a row for each series, with time along the last axis.
"""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from graphem_core._checks import Array
from graphem_toolkit._reading import Calendar

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

YEAR = 365.2425
UNITS = ("months", "weekdays", "days", "numbers", "positions")
# Steps that differ by more than this share are uneven.
UNEVEN = 0.1
# An input that repeats itself exactly in this share of the rows is a schedule, such as a stimulus.
REPEATED = 0.9
# The days of the shortest month, the first year of the clock, and an hour in days.
_FEBRUARY, _EPOCH, _HOUR = 28, 1970, 1 / 24
# Limits on the work: the values behind a quantile, and the numbers in a batch of series.
_SAMPLE, _BATCH = 20_000, 250_000
# So many different values do not all end in a zero by chance.
_LARGEST = 10


@attrs.frozen(eq=False, slots=False)
class Rows:
    """Where each of T rows lies in its run, and in time.

    `clock` is (T,), and `unit` says what it counts. Dates count days since 1970 by the clock on the
    wall; as "months" all are equally long, and five "weekdays" fill a week.
    "positions" start again with each run.
    """

    lengths: Indices
    clock: Array
    unit: str

    @classmethod
    def of(
        cls, lengths: Sequence[int], times: Sequence[Any] | None, unit: str | None = None
    ) -> Self:
        """Read the runs' indexes. Dates are counted in `unit`, if that is one for dates."""
        sizes = np.array(lengths, np.intp)
        positions = np.arange(sizes.sum(), dtype=float) - np.repeat(sizes.cumsum() - sizes, sizes)
        plain = cls(sizes, positions, "positions")
        if times is None or any(index is None for index in times):
            return plain
        index = times[0].append(list(times[1:]))
        index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        if isinstance(index, pd.MultiIndex) or index.hasnans:
            return plain
        if isinstance(index, pd.DatetimeIndex):
            since = index.tz_localize(None).to_numpy() - np.datetime64(0, "s")
            days = since / np.timedelta64(1, "D")
            rows = cls(sizes, days, "days")
            if unit == "weekdays" or (unit is None and _skips_weekends(rows, index)):
                rows = cls(sizes, Calendar("weekday", 1).ticks(index) * 7 / 5, "weekdays")
            elif unit == "months" or (unit != "days" and len(days) > 1 and rows.step >= _FEBRUARY):
                months = 12 * (index.year.to_numpy() - _EPOCH) + index.month.to_numpy() - 1
                rows = cls(sizes, months * YEAR / 12, "months")
        elif index.dtype.kind in "iufm":
            numbers = index.total_seconds() if index.dtype.kind == "m" else index
            rows = cls(sizes, numbers.to_numpy(float), "numbers")
        else:
            return plain
        # The clock on the wall goes back an hour each autumn.
        steps, slack = rows.advances, _HOUR * (rows.unit == "days")
        ordered = (steps >= -slack).all() and (steps > 0).sum() >= len(steps) / 2
        return rows if ordered else plain

    @property
    def dated(self) -> bool:
        """Whether the clock counts days."""
        return self.unit in UNITS[:3]

    @functools.cached_property
    def starts(self) -> Indices:
        """The first row of each run."""
        return np.asarray(self.lengths.cumsum() - self.lengths)

    @functools.cached_property
    def run(self) -> Indices:
        """For each row, its run."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @functools.cached_property
    def first(self) -> Indices:
        """For each row, the first row of its run."""
        return self.starts[self.run]

    @functools.cached_property
    def end(self) -> Indices:
        """For each row, the row after the last of its run."""
        return np.repeat(self.lengths.cumsum(), self.lengths)

    @functools.cached_property
    def position(self) -> Indices:
        """For each row, how many come before it in its run."""
        return np.arange(len(self.clock)) - self.first

    @functools.cached_property
    def advances(self) -> Array:
        """The time from each row to the next of its run."""
        return np.asarray(np.diff(self.clock)[self.position[1:] > 0])

    @functools.cached_property
    def step(self) -> float:
        """The usual time between rows."""
        if not len(advances := self.advances[self.advances > 0]):
            return 1.0
        # The mean, because one difference of two dates is rounded too much to be multiplied.
        usual = np.quantile(advances, 0.5, method="lower")
        return float(advances[np.abs(advances / usual - 1) < 1e-3].mean())

    def lagged(self, x: NDArray[Any], lag: int) -> NDArray[Any]:
        """x so many rows earlier. A run's first value stands in for what came before it."""
        return self._shifted(x, -lag, last=False)

    def _shifted(self, x: NDArray[Any], shift: int, *, last: bool) -> NDArray[Any]:
        """For each row t, x at t + shift, or at the nearer end of the run if that is outside it.

        With `last`, x has one more entry than there are rows.
        """
        if (shift, last) not in self._places:
            moved = np.arange(len(self.clock)) + shift
            self._places[shift, last] = np.clip(moved, self.first, self.end - (not last))
        return x.take(self._places[shift, last], -1)

    @functools.cached_property
    def _places(self) -> dict[tuple[int, bool], Indices]:
        return {}

    def changes(self, x: Array) -> Array:
        """x less the row before. The first row of a run becomes a gap."""
        changes: Array = np.subtract(x, self.lagged(x, 1), dtype=float)
        changes[..., self.starts] = np.nan
        return changes

    def adjacent(self, x: Array) -> Mask:
        """The series of which most values follow another, so that differencing would keep them."""
        return np.asarray(2 * n_seen(self.changes(x)) >= n_seen(x))

    def previous(self, x: Array) -> Array:
        """The last value before each row in its run, across any gaps; or NaN."""
        now = np.arange(x.shape[-1])
        last = self.lagged(np.maximum.accumulate(np.where(np.isnan(x), -1, now), axis=-1), 1)
        return np.where(
            (last >= self.first) & (last < now), np.take_along_axis(x, last, -1), np.nan
        )

    def after(self, elapsed: float) -> int:
        """The earliest row that is at least so long after the start of the clock."""
        clock = self.clock - self.clock.min()
        return int(np.where(clock >= elapsed, clock, np.inf).argmin())

    def repeating(self, u: Array, periods: Iterable[float]) -> Mask:
        """The inputs that nearly always have their value of up to four such periods before."""
        found = np.zeros(len(u), bool)
        for lag in {round(k * period / self.step) for period in periods for k in (1, 2, 3, 4)}:
            if (later := self.position >= lag).mean() > 1 / 3:
                found |= np.isclose(u, self.lagged(u, lag), 1e-9, 0)[:, later].mean(1) >= REPEATED
        return found

    def by_length(self) -> Iterator[tuple[Indices, Array]]:
        """The (R, K) rows of all runs of each length, and the frequencies of their cosines."""
        for K in np.unique(self.lengths):
            yield self.starts[self.lengths == K, None] + np.arange(K), np.pi * np.arange(K) / K

    def sums(self, totals: Array, low: int, high: int) -> Array:
        """The sums over rows t + low to t + high of the same run, from `running` totals."""
        sums = self._shifted(totals, high + 1, last=True)
        sums -= self._shifted(totals, low, last=True)
        return sums

    def means(self, x: Array, weights: Array | Mask) -> Array:
        """Each run's weighted mean, (..., R). It is zero where there is no weight."""
        sums = np.add.reduceat(x * weights, self.starts, axis=-1)
        return ratio(sums, np.add.reduceat(weights, self.starts, axis=-1, dtype=float))

    def spread(self, per_run: Array) -> Array:
        """Give each row the value of its run."""
        return np.repeat(per_run, self.lengths, axis=-1)

    def split(self, table: Array) -> list[Array]:
        """Back to a list of (K, N) runs."""
        return np.split(np.ascontiguousarray(table.T), self.starts[1:])


def _skips_weekends(rows: Rows, index: pd.DatetimeIndex) -> bool:
    """Whether rows that are a day apart go from Friday to Monday."""
    daily = abs(rows.step - 1) < UNEVEN
    return bool(daily and index.day_of_week.max() < 5 and rows.advances.max(initial=0) > 2)


def running(x: Array) -> Array:
    """Cumulative sums along time, after a first zero."""
    totals = np.zeros((*x.shape[:-1], x.shape[-1] + 1))
    np.cumsum(x, axis=-1, out=totals[..., 1:])
    return totals


def ratio(above: Any, below: Any) -> Array:
    """above / below, and zero where below is not positive."""
    return np.asarray(above / np.where(below > 0, below, np.inf))


def zeroed(x: Array) -> Array:
    """x with zeros in its gaps."""
    return np.where(np.isnan(x), 0, x)


def as_mask(x: Array | Mask) -> Mask:
    """Where x is not zero."""
    return np.asarray(x, bool)


def as_indices(x: Array | Indices) -> Indices:
    """x as whole numbers."""
    return np.asarray(x).astype(np.intp)


def rounding(y: Array) -> float:
    """The last decimal place of a series' largest values, or at least that of single precision."""
    top = np.unique(np.abs(y[~np.isnan(y)]))[-_LARGEST:]
    if not top.any():
        return 0.0
    units = 10.0 ** (np.floor(np.log10(top[-1])) - np.arange(7))
    misses = np.abs(top / units[:, None] - np.round(top / units[:, None])).max(1)
    return float(units[misses < 1e-6].max(initial=top[-1] * np.finfo(np.float32).eps))


def seeded_noise(*shape: int) -> Array:
    """Always the same Gaussian draws, from a seed that no user's own simulation will share."""
    return np.random.default_rng(list(b"GraphEM")).standard_normal(shape)


def n_seen(x: Array) -> Indices:
    """The number of each series' values."""
    return np.asarray((~np.isnan(x)).sum(1))


def mean(x: Array) -> Array:
    """Each series' mean, as a column. 0 if it has no values."""
    return ratio(zeroed(x).sum(1), n_seen(x))[:, None]


def sum_of_squares(x: Array) -> Array:
    """That of each series' values."""
    return np.asarray(np.vecdot(x := zeroed(x), x))


def quantile(x: Array, share: float) -> Array:
    """Each series' quantile, as a column, from a sample if all are long. 0 if it has no values."""
    if x.shape[1] >= _SAMPLE:
        x = x[:, :: 2 * (n_seen(x).min(initial=x.shape[1]) // _SAMPLE) + 1]
    ordered, place = np.sort(x), share * np.maximum(n_seen(x) - 1, 0)
    low, high = (ordered[np.arange(len(x)), f(place).astype(int)] for f in (np.floor, np.ceil))
    return zeroed((low + high) / 2)[:, None]


def batches(n: int, size: int) -> list[slice]:
    """Slices of n series with `size` numbers each, small enough to stay in the cache."""
    step = max(1, _BATCH // size)
    return [slice(start, start + step) for start in range(0, n, step)]
