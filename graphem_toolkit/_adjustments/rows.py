"""Runs laid end to end, so that many short ones cost no more than one long one.

Throughout this folder a table is (N, T): a row for each series, with time along the last axis.
"""

import functools
from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from graphem_core._checks import Array

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

YEAR = 365.2425
CLOCKS = ("months", "days", "numbers", "positions")


@attrs.frozen(eq=False, slots=False)
class Rows:
    """Where each of T rows lies in its run, and in time.

    `clock` is (T,), and `unit` says what it counts. Dates count days since 1970 by the clock on the
    wall; as "months" all are equally long. "positions" start again with each run.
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
            days = (index.tz_localize(None).to_numpy() - np.datetime64(0, "s")) / np.timedelta64(
                1, "D"
            )
            rows = cls(sizes, days, "days")
            if unit == "months" or (unit != "days" and len(days) > 1 and rows.step >= 28):
                months = 12 * (index.year.to_numpy() - 1970) + index.month.to_numpy() - 1
                rows = cls(sizes, months * YEAR / 12, "months")
        elif index.dtype.kind in "iufm":
            numbers = index.total_seconds() if index.dtype.kind == "m" else index
            rows = cls(sizes, numbers.to_numpy(float), "numbers")
        else:
            return plain
        # The clock on the wall goes back an hour each autumn.
        slack = 1 / 24 if rows.unit == "days" else 0
        ordered = (rows.advances >= -slack).all() and (rows.advances > 0).sum() >= len(
            rows.advances
        ) / 2
        return rows if ordered else plain

    @property
    def dated(self) -> bool:
        """Whether the clock counts days."""
        return self.unit in CLOCKS[:2]

    @functools.cached_property
    def starts(self) -> Indices:
        """The first row of each run."""
        return np.asarray(self.lengths.cumsum() - self.lengths)

    @functools.cached_property
    def first(self) -> Indices:
        """For each row, the first row of its run."""
        return np.repeat(self.starts, self.lengths)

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
        return np.take(x, np.maximum(np.arange(x.shape[-1]) - lag, self.first), axis=-1)

    def window(self, totals: Array, low: int, high: int) -> Array:
        """The sums over rows t + low to t + high of the same run, from `running` totals."""
        now = np.arange(len(self.clock))
        upper, lower = (np.clip(now + k, self.first, self.end) for k in (high + 1, low))
        return np.asarray(np.take(totals, upper, axis=-1) - np.take(totals, lower, axis=-1))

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


def quantile(x: Array, share: float) -> Array:
    """Each series' quantile, as a column, from at most about 10,000 of its values. 0 if none."""
    x = x[:, :: 2 * (x.shape[1] // 20_000) + 1] if not np.isnan(x).mean(1).max() > 0.9 else x
    ordered, place = np.sort(x), share * np.maximum((~np.isnan(x)).sum(1, keepdims=True) - 1, 0)
    ends = (np.take_along_axis(ordered, f(place).astype(int), 1) for f in (np.floor, np.ceil))
    return zeroed(np.asarray(sum(ends)) / 2)


def batches(n: int, size: int) -> list[slice]:
    """Slices of n series with `size` numbers each, small enough to stay in the cache."""
    step = max(1, 100_000 // size)
    return [slice(start, start + step) for start in range(0, n, step)]
