"""The components of a baseline, which are functions of time: cycles, a trend and level shifts."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._adjustments.rows import YEAR, Indices, Mask, Rows

CALENDAR = {"yearly": YEAR, "weekly": 7.0, "daily": 1.0}
CYCLES = (*CALENDAR, "cycle")
# Fewer steps, as in experiments on genes, hold a response and no trend, shift or unknown cycle.
SHORTEST = 50
# Enough for a sharp peak, such as a rush hour.
_HARMONICS = 12
# Long pauses make the grid coarser, so that it has at most this many places for each row.
_PLACES_PER_ROW = 8
# The regressors of this many components are kept.
_REMEMBERED = 64


class Component(NamedTuple):
    """A harmonic of a cycle of period `time`, a trend of 1 in `time`, or a shift at `time`."""

    kind: str
    time: float
    harmonic: int = 0

    def regressors(self, clock: Array) -> list[Array]:
        """A cosine and a sine, a line, or a step."""
        if self.kind in CYCLES:
            angle = 2 * np.pi * (clock * self.harmonic / self.time % 1)
            # In single precision's digits the sine at two steps a period is zero, and not noise.
            return [wave(angle).round(np.finfo("f4").precision + 1) for wave in (np.cos, np.sin)]
        return [clock / self.time if self.kind == "trend" else (clock >= self.time) * 1.0]


def design(components: Sequence[Component], clock: Array) -> Array:
    """The (m, T) regressors of the components, after a row of ones."""
    return np.array([np.ones(len(clock)), *(x for c in components for x in c.regressors(clock))])


def owners(components: Sequence[Component]) -> Indices:
    """The component of each regressor, -1 for the ones."""
    widths = [1, *(1 + (c.kind in CYCLES) for c in components)]
    return np.repeat(np.arange(-1, len(components)), widths)


class Grid:
    """Equal steps of time from the first row, on which the runs are laid over each other."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.clock = rows, rows.clock - rows.clock.min()
        self.step = max(rows.step, self.clock.max() / (_PLACES_PER_ROW * len(self.clock)))
        self.places: Indices = np.rint(self.clock / self.step).astype(np.intp)
        self.size = int(self.places.max()) + 1
        self.trend = Component("trend", max(float(self.clock.max()), self.step))
        self._regressors = functools.lru_cache(_REMEMBERED)(
            functools.partial(Component.regressors, clock=self.clock)
        )

    def design(self, components: Sequence[Component]) -> Array:
        """`design` at the rows. The search asks for the same components many times."""
        return np.vstack([np.ones(len(self.clock)), *map(self._regressors, components)])

    def sums(self, x: Array | Mask) -> Array:
        """Each series' sum at each time."""
        return np.array([np.bincount(self.places, row, self.size) for row in x])

    def harmonics(self, kind: str, period: float) -> list[Component]:
        """Those that the steps can show."""
        highest = min(_HARMONICS, int(round(period / self.step / 2, 2)))
        return [Component(kind, period, k) for k in range(1, highest + 1)]
