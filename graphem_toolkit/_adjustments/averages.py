"""Values that are means over several steps: rolling means, and quarters among months."""

from typing import ClassVar, Self

import attrs
import numpy as np
import pandas as pd
from scipy import fft
from scipy.linalg import solve_toeplitz, solveh_banded

from graphem_core import InputError
from graphem_core._checks import Array
from graphem_toolkit._adjustments.autoregression import FEWEST, penalty
from graphem_toolkit._adjustments.interface import NewRun, Recording, Search, Trait
from graphem_toolkit._adjustments.rows import Indices, Rows, as_indices, mean, rounding, zeroed

# Windows are sought up to this width, and in runs that hold this many of them.
_WIDEST, _FEWEST_WINDOWS = 60, 10
# At the width of its window, the second differences of a rolling mean have a correlation of -1/2.
_ECHO = -0.3
# The lags on either side have less than this share of it. In a smooth swing they have nearly all.
_BESIDE = 0.6
# A low-pass filter that removes the fastest swings can pass for a window of up to this width.
_LIKE_A_FILTER = 3
_PERIODS = {"M": "month", "Q": "quarter", "Y": "year"}


@attrs.frozen(eq=False)
class RollingMeans(Recording):
    """The width of each series' trailing window, or 0. The model is one of the single steps."""

    TRAITS: ClassVar = {
        "rolling": Trait(
            "Rolling means in {}{example}, which blur the order of events",
            "Undid the rolling mean of {}",
            "transform",
        )
    }
    SAVED: ClassVar = {"widths": "recording.windows"}

    widths: Indices = attrs.field(converter=as_indices)

    def __attrs_post_init__(self) -> None:
        if ((self.widths < 0) | (self.widths > _WIDEST)).any():
            raise InputError(f"the windows of rolling means are not all from 0 to {_WIDEST}")

    @classmethod
    def find(cls, search: Search) -> Self:
        y, rows, widths = search.values, search.rows, np.zeros(len(search.values), np.intp)
        if (widest := min(_WIDEST, int(np.median(rows.lengths)) // _FEWEST_WINDOWS)) >= 2:
            echoes = _autocovariances(bends := rows.changes(rows.changes(y)), widest + 1)
            suspects = echoes[:, 2:-1].min(1) < _ECHO * echoes[:, 0]
            for j in np.flatnonzero(suspects & search.unclaimed):
                width = int(echoes[j, 2:-1].argmin()) + 2
                if echoes[j, [width - 1, width + 1]].mean() < _BESIDE * echoes[j, width]:
                    continue
                x = np.concatenate([_undone(run, width) for run in np.split(y[j], rows.starts[1:])])
                # The Jacobian of the window is 1 / width for each row.
                left = _shocks(x / width, 2 * width, rows) / _shocks(y[j], 2 * width, rows)
                # A few large moves count as few rows. For Gaussian ones this is their number.
                n = 3 * np.nansum(bends[j] ** 2) ** 2 / np.nansum(bends[j] ** 4)
                if -n / 2 * np.log(left) > penalty(int(n), width, widest):
                    y[j], widths[j] = x, width
        search.claim(widths > 0)
        detail = "a mean or a sum of the last {} rows"
        search.describe("rolling", widths > 0, lambda j: detail.format(widths[j]))
        search.warn(
            (widths > 0) & (np.ptp(widths[~np.isnan(y).all(1)]) > 0 if widths.any() else False),
            "The rolling means {} were taken to end in their row. If one is centred, move it down "
            "by half of its window, or its edges may point the wrong way.",
        )
        search.warn(
            (widths > 0) & (widths <= _LIKE_A_FILTER),
            "The series {} were taken for rolling means of a few rows, but a mild low-pass filter "
            "looks the same. If they are no such means, pass transform=None.",
        )
        return cls(widths)

    def apply(self, run: NewRun) -> None:
        run.levels.widths = self.widths


@attrs.frozen(eq=False)
class PeriodMeans(Recording):
    """By how many rows each series' values move, from their date to the middle of their period."""

    TRAITS: ClassVar = {
        "period": Trait(
            "Values that stand for a whole period in {}{example}, which blur the order of events",
            "Took the values of {} as means over their periods",
            "transform",
        )
    }
    SAVED: ClassVar = {"moves": "recording.moves"}

    moves: Indices = attrs.field(converter=as_indices)

    @classmethod
    def find(cls, search: Search) -> Self:
        y, rows, names = search.values, search.rows, {}
        seen, moves = ~np.isnan(y), np.zeros(len(y), np.intp)
        sparse = search.unclaimed & (seen.sum(1) >= FEWEST) & (2 * seen.sum(1) < seen.sum(1).max())
        for unit, name in _PERIODS.items() if rows.dated and sparse.any() else ():
            dates = search.times
            dates = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
            periods = pd.DatetimeIndex(dates).tz_localize(None).to_period(unit).asi8
            firsts = (rows.position == 0) | (periods != rows.lagged(periods, 1))
            if (n := int(np.median(np.bincount(firsts.cumsum())[1:]))) > 2:
                for ends, move in ((firsts, n // 2), (np.roll(firsts, -1), n // 2 + 1 - n)):
                    dated = ~(seen & ~ends).any(1) & (2 * seen.sum(1) > ends.sum())
                    for j in np.flatnonzero(sparse & dated).tolist():
                        moves[j], names[j] = move, name
        found = cls(moves)
        found.move(y, rows)
        detail = "one value for each {}, taken as its mean"
        search.describe("period", moves, lambda j: detail.format(names[j]))
        search.warn(
            moves != 0,
            "The values of {} were taken as means over their periods. If they are readings on "
            "their dates, pass transform=None.",
        )
        return found

    def apply(self, run: NewRun) -> None:
        self.move(run.values, Rows.of([run.values.shape[1]], None))

    def move(self, y: Array, rows: Rows) -> None:
        """Change an (N, T) table in place."""
        for j in np.flatnonzero(self.moves):
            at = np.flatnonzero(~np.isnan(y[j]))
            values, y[j] = y[j, at], np.nan
            y[j, np.clip(at + self.moves[j], rows.first[at], rows.end[at] - 1)] = values


def _autocovariances(x: Array, most: int) -> Array:
    """The sums of products of (N, T) series at lags 0 to `most`."""
    size = fft.next_fast_len(x.shape[1] + most, real=True)
    return np.asarray(
        fft.irfft(np.abs(fft.rfft(zeroed(x - mean(x)), size)) ** 2, size)[:, : most + 1]
    )


def _shocks(y: Array, lags: int, rows: Rows) -> float:
    """The variance that an autoregression of the changes leaves, by the Yule-Walker equations."""
    c = _autocovariances(rows.changes(y)[None], lags)[0]
    return float(c[0] - c[1:] @ solve_toeplitz(c[:-1], c[1:])) if c[0] > 0 else np.inf


def _undone(y: Array, width: int) -> Array:
    """The steps x behind one run's trailing means y = M x + rounding, by Wiener deconvolution.

    That is M' (M M' + r I)^-1 y around the mean, with r the rounding's variance over that of x.
    The pattern that repeats in every window, which no mean shows, comes out as zero.
    """
    if (seen := ~np.isnan(y)).sum() <= width or not np.nanvar(y):
        return y
    bands = np.outer(np.arange(width, 0, -1) / width**2, seen)
    for lag in range(1, width):
        bands[lag, :-lag] *= seen[lag:]
    noise = rounding(y) ** 2 / 12 / (width * np.nanvar(y))
    bands[0] += np.where(seen, max(noise, 1e-10), 1)
    pulls = solveh_banded(bands, zeroed(y - np.nanmean(y)), lower=True)
    x = np.convolve(pulls, np.ones(width) / width)[width - 1 :]
    return np.where(seen, x + np.nanmean(y), np.nan)
