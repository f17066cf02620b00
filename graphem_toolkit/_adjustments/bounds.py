"""Switches, events and shares, whose predictions must stay between two values."""

import warnings
from collections.abc import Hashable, Sequence
from typing import ClassVar, Self

import attrs
import numpy as np

from graphem_core import GraphEMWarning
from graphem_core._checks import Array
from graphem_toolkit._adjustments.autoregression import FEWEST
from graphem_toolkit._adjustments.interface import NewRun, Recording, Search, Trait
from graphem_toolkit._adjustments.rows import Mask, mean, n_seen

# Values that never pass 1 or 100, though it is within this many standard deviations of their mean,
# are held back by it.
_PRESSED = 2


@attrs.frozen(eq=False)
class Bounds(Recording):
    """The `lowest` and `highest` possible values. They are equal for a series that has none.

    A switch keeps its scale, so a weight into it is a change of its probability.
    """

    TRAITS: ClassVar = {
        "switch": Trait("", "Took {} as on or off", "transform"),
        "share": Trait("", "Took {} as lying between 0 and a whole", "transform"),
    }
    SAVED: ClassVar = {key: f"recording.{key}" for key in ("lowest", "highest")}

    lowest: Array
    highest: Array

    @classmethod
    def find(cls, search: Search) -> Self:
        y, free = search.values, search.unclaimed & (n_seen(search.values) >= FEWEST)
        low, high = np.fmin.reduce(y, axis=1), np.fmax.reduce(y, axis=1)
        switches, whole = free & two_valued(y), np.where(high <= 1, 1.0, 100.0)
        shares = free & ~switches & (low >= 0) & (high <= whole)
        x = y[shares]
        reach = mean(x) + _PRESSED * np.sqrt(mean((x - mean(x)) ** 2))
        shares[shares] = reach[:, 0] > whole[shares]
        search.claim(switches)
        search.wholes = whole * shares
        detail = "it is either {:g} or {:g}, so it has no outliers and no volatility"
        search.describe("switch", switches, lambda j: detail.format(low[j], high[j]))
        search.describe("share", shares, lambda j: f"it lies between 0 and {whole[j]:g}")
        return cls(np.where(switches, low, 0), np.where(switches, high, search.wholes))

    def apply(self, run: NewRun) -> None:
        beyond = (self.lowest > run.values.T) | (self.highest < run.values.T)
        for k, j in np.argwhere(beyond & (self.highest > self.lowest))[:1].tolist():
            warnings.warn(
                f"The series {run.names[j]!r} reaches {run.values[j, k]:g}, but its predictions "
                f"stay between {self.lowest[j]:g} and {self.highest[j]:g}, as it did in the fit; "
                "fit again on these data, or with transform=None.",
                GraphEMWarning,
                stacklevel=2,
            )

    def warn_if_pinned(self, lower: Array, names: Sequence[Hashable]) -> None:
        """Warn if a whole (steps, N) interval is cut off, since the bound was only a guess."""
        for j in np.flatnonzero((lower >= self.highest).any(0) & (self.highest > self.lowest))[:1]:
            warnings.warn(
                f"The forecast of {names[j]!r} stops at {self.highest[j]:g}, which the series was "
                "taken never to pass. If it can, fit with transform=None.",
                GraphEMWarning,
                stacklevel=2,
            )

    def restore(self, parts: Array) -> None:
        for j in np.flatnonzero(self.highest > self.lowest):
            parts[:, j] = np.clip(parts[:, j], self.lowest[j], self.highest[j])


def two_valued(y: Array) -> Mask:
    """The series of an (N, T) table that take exactly two values."""
    low, high = (end.reduce(y, axis=1, keepdims=True) for end in (np.fmin, np.fmax))
    return np.asarray((low < high)[:, 0] & ~((y > low) & (y < high)).any(1))
