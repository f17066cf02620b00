"""The time that a baseline is a function of, for runs that a `Timeline` has placed."""

from typing import Any, Self

import attrs
import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._adjustments.rows import UNEVEN, UNITS, Rows, zeroed
from graphem_toolkit._common.node import Node
from graphem_toolkit._reading import future_index


@attrs.frozen(eq=False)
class Clock:
    """The `unit` of the fit's time, its first time, its step and its length.

    Rows without times can be counted off if the steps were `regular`. The `opening` holds the first
    three rows, with 0 in gaps, and shows whether undated data start as the fit did.
    """

    unit: str
    origin: float
    step: float
    span: float
    regular: bool
    opening: Array

    @classmethod
    def of(cls, rows: Rows, values: Array) -> Self:
        """The clock of a (T, N) table."""
        regular = bool(np.allclose(rows.advances, rows.step, rtol=UNEVEN, atol=0))
        origin, span = float(rows.clock.min()), float(np.ptp(rows.clock))
        return cls(rows.unit, origin, rows.step, span, regular, zeroed(values[:3]))

    def place(self, run: Array, index: Any, n_ahead: int) -> tuple[Array, bool, bool]:
        """The times of the rows and of the steps ahead, from the origin.

        Also say whether they come from the index, and whether the run's place is known at all.
        """
        steps = np.arange(len(run) + n_ahead) * self.step
        rows, n = Rows.of([len(run)], [index], self.unit), min(len(run), len(self.opening))
        same_start = bool(np.allclose(zeroed(run[:n]), self.opening[:n], rtol=1e-6, atol=0))
        if rows.unit != self.unit or rows.unit == "positions":
            return steps, False, same_start
        if index.name is None and index.dtype.kind in "iu":
            # Row numbers say no more than an array of where a table begins. They only show gaps.
            times, placed = rows.clock - rows.clock[0], same_start
            indexed = not self.regular
        else:  # a time from zero is what any recording has, whenever it begins
            times = rows.clock - self.origin
            indexed = placed = bool(rows.dated or rows.clock[0] != 0 or same_start)
        if not indexed:
            return steps, False, same_start
        later = times[-1] + self.step + steps[:n_ahead]
        if rows.unit == "days" and n_ahead:  # summer time moves the clock on the wall
            ahead = Rows.of([n_ahead], [future_index(index, n_ahead)], self.unit)
            later = ahead.clock - self.origin if ahead.dated else later
        return np.r_[times, later], True, placed

    def encode(self) -> dict[str, Any]:
        """Plain data for a saved model, by place."""
        keys = ("unit", "origin", "step", "span", "regular")
        return {"clock": {k: getattr(self, k) for k in keys}, "opening": self.opening.tolist()}

    @classmethod
    def decode(cls, node: Node, n: int) -> Self:
        """Read it back, for n series."""
        clock, opening = node["clock"], node["opening"]
        return cls(
            unit=clock["unit"].word(UNITS),
            origin=clock["origin"].finite(),
            step=clock["step"].finite(lowest=1e-100),
            span=clock["span"].finite(lowest=0),
            regular=clock["regular"].of(bool),
            opening=opening.array((len(opening.entries()), n)),
        )
