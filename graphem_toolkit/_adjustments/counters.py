"""Running totals that a restart sets back. The model is one of their increments."""

from typing import ClassVar, Self

import attrs
import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._adjustments.angles import circles
from graphem_toolkit._adjustments.autoregression import FEWEST
from graphem_toolkit._adjustments.interface import NewRun, Recording, Search, Trait
from graphem_toolkit._adjustments.rows import Mask, Rows, as_mask, mean, zeroed
from graphem_toolkit._common.words import count

# A counter rises at least this many times for each fall. Rare events fall as often as they rise.
_RISES = 5


@attrs.frozen(eq=False)
class Counters(Recording):
    """Which series only rise, but for restarts at which they lose most of their value."""

    TRAITS: ClassVar = {
        "counter": Trait(
            "A counter that restarts in {}, and counters that restart together seem to drive "
            "each other",
            "Took {} as counting up between restarts, and modelled the increments",
            "transform",
        )
    }
    SAVED: ClassVar = {"series": "recording.counters"}

    series: Mask = attrs.field(converter=as_mask)

    @classmethod
    def find(cls, search: Search) -> Self:
        y = search.values
        before = search.rows.previous(y)
        falls, n_rises = y < before, (y > before).sum(1)
        found = search.unclaimed & ~(y < 0).any(1)
        found &= n_rises >= np.maximum(FEWEST, _RISES * falls.sum(1))
        # A restart leaves under half of the total or, soon after another, about a step's count.
        step = mean(np.where(y > before, y - before, np.nan))
        found &= ~(falls & (y > np.maximum(before / 2, 2 * step))).any(1)
        # One restart may be a collapse of any growing series, but that too is no ordinary step.
        found &= falls.any(1)
        # A phase that only advances falls at each turn.
        found[found] = circles(y[found], search.rows)[1] == 0
        if found.any():
            # What was counted between the last reading and the restart is unknown.
            y[found] = np.where(falls, np.nan, y + _lost(y, search.rows))[found]
        search.claim(found)
        search.differenced |= found & search.rows.adjacent(y)
        search.recoded |= found
        detail = "it counts up and restarts {}; what each restart took is added back"
        search.describe("counter", found, lambda j: detail.format(count(falls[j].sum(), "time")))
        return cls(found)

    def apply(self, run: NewRun) -> None:
        y = run.values[self.series]
        run.baseline[self.series] -= _lost(y, Rows.of([y.shape[1]], None))

    def floors(self, y: Array) -> Array:
        """For each step of a run, the last reading of each counter before it, or else -inf."""
        last = Rows.of([y.shape[1]], None).previous(y)
        return np.where(self.series[:, None] & ~np.isnan(last), last, -np.inf)

    def between_readings(self, estimates: Array, y: Array) -> Array:
        """Keep a run's (N, K) estimates from falling, unless a restart lies between readings."""
        if not self.series.any():
            return estimates
        low, high = self.floors(y), -self.floors(-y[:, ::-1])[:, ::-1]
        return np.where(low <= high, np.clip(estimates, low, high), estimates)


def _lost(y: Array, rows: Rows) -> Array:
    """What the restarts of its run have taken from each reading."""
    before = rows.previous(y)
    lost = np.cumsum(zeroed(before) * (y < before), axis=1)
    return np.asarray(lost - lost[:, rows.first])
