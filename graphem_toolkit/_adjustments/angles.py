"""Directions and phases, for which the two ends of the scale are the same point."""

from typing import ClassVar, Self

import attrs
import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._adjustments.autoregression import FEWEST
from graphem_toolkit._adjustments.interface import NewRun, Recording, Search, Trait
from graphem_toolkit._adjustments.rows import Mask, Rows, as_mask, ratio, zeroed

# The lowest value and the length of each usual scale. The slack allows for a rounded pi.
_SCALES, _SLACK = ((0, 360), (-180, 360), (0, 2 * np.pi), (-np.pi, 2 * np.pi)), 1e-3
# A step across the cut spans this share of the scale. On a line, steps of half of it are commoner.
_ACROSS = 0.8
# It takes this many such steps, and this many for each step of a middling length.
_FEWEST_CROSSINGS = 3
# The short way round, the usual crossing is at most this many times this quantile of other steps.
_LONGER, _LONG_STEP = 2, 0.9
# With a mean resultant length below this there is no prevailing direction to centre the scale on.
_PREVAILING = 0.3


@attrs.frozen(eq=False)
class Angles(Recording):
    """Each series' scale runs from `lowest` over a `period`, which is 0 if it is no angle.

    The cut is moved opposite the circular mean, `centre` (Mardia and Jupp 2000). An angle that is
    `turning`, and has no such mean, is followed through its turns.
    """

    TRAITS: ClassVar = {
        "angle": Trait(
            "An angle in {}, whose jumps from one end of the scale to the other hide its edges",
            "Took {} as going round a circle",
            "transform",
        )
    }
    SAVED: ClassVar = {k: f"recording.angle_{k}" for k in ("lowest", "period", "centre", "turning")}

    lowest: Array
    period: Array
    centre: Array
    turning: Mask = attrs.field(converter=as_mask)

    @classmethod
    def find(cls, search: Search) -> Self:
        y, rows, found = search.values, search.rows, cls(*np.zeros((4, len(search.values))))
        found.lowest[:], found.period[:] = circles(y, rows) * search.unclaimed
        for j in np.flatnonzero(angles := found.period > 0):
            mean = np.nanmean(np.exp(2j * np.pi * y[j] / found.period[j]))
            found.centre[j] = np.angle(mean) / (2 * np.pi) * found.period[j]
            found.turning[j] = abs(mean) < _PREVAILING
        found._open(y, rows)
        search.claim(angles)
        search.recoded |= angles

        def detail(j: int) -> str:
            around = (found.centre[j] - found.lowest[j]) % found.period[j] + found.lowest[j]
            how = "followed through its turns" if found.turning[j] else f"taken around {around:.3g}"
            return f"a full circle is {found.period[j]:.3g}; it is {how}"

        search.describe("angle", angles, detail)
        search.warn(
            found.turning,
            "The angles {} have no prevailing direction, so the graph shows only what their "
            "turning does. For the effect of the direction itself, pass its sine and its cosine.",
        )
        return found

    def apply(self, run: NewRun) -> None:
        self._open(run.values, Rows.of([run.values.shape[1]], None))
        # New data do not say how many turns have gone before.
        run.levels.unknown |= self.turning

    def _open(self, y: Array, rows: Rows) -> None:
        if self.period.any():
            y[:] = self.nearest(y, self.centre[:, None])
        for j in np.flatnonzero(self.turning):
            turns = np.round(zeroed(y[j] - rows.previous(y[j])) / self.period[j]).cumsum()
            y[j] -= self.period[j] * (turns - turns[rows.first])

    def nearest(self, y: Array, to: Array) -> Array:
        """The (N, T) values, with each angle turned to within half a circle of `to`."""
        period = self.period[:, None]
        return np.asarray(y - period * np.round(ratio(y - to, period)))

    def restore(self, parts: Array) -> None:
        for j in np.flatnonzero(self.period):
            lowest, period = self.lowest[j], self.period[j]
            whole = parts[2, j] - parts[1, j] >= period
            parts[:, j] = (parts[:, j] - lowest) % period + lowest
            parts[1, j, whole], parts[2, j, whole] = lowest, lowest + period


def circles(y: Array, rows: Rows) -> Array:
    """The (2, N) lowest values and periods of the series that go round a circle, or zeros."""
    found = np.zeros((2, len(y)))
    low, high = np.fmin.reduce(y, axis=1), np.fmax.reduce(y, axis=1)
    for lowest, period in _SCALES:
        fits = (low >= lowest - _SLACK) & (high <= lowest + period + _SLACK)
        for j in np.flatnonzero(fits & (high - low > _ACROSS * period)):
            if _wraps(y[j], period, rows):
                found[:, j] = lowest, period
    return found


def _wraps(y: Array, period: float, rows: Rows) -> bool:
    steps = np.abs(y - rows.previous(y)) / period
    across, middling = steps > _ACROSS, np.abs(steps - 0.5) < (1 - _ACROSS) / 2
    # A machine that stops jumps across its range too, but always to or from the same value.
    ends = np.sort([y[across], rows.previous(y)[across]], axis=0)
    # If its two levels are noisy, its jumps are still far longer than its other steps.
    others = steps[(steps > 0) & ~across]
    return bool(
        len(others) >= FEWEST
        and across.sum() >= _FEWEST_CROSSINGS * max(middling.sum(), 1)
        and min(len(np.unique(end)) for end in ends) > 1
        and np.median(1 - steps[across]) <= _LONGER * np.quantile(others, _LONG_STEP)
    )
