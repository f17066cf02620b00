"""Where values and ticks lie along an axis of the page."""

from typing import Any, Self

import attrs
import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._report._picture import LINEAR_TO, Axis, log_ticks

# Round spans of time, from the shortest: a unit of numpy's, its multiples, and what a label shows.
_CALENDAR = [
    ("ms", (1, 10, 100), slice(14, None)),
    ("s", (1, 5, 15, 30), slice(11, None)),
    ("m", (1, 5, 15, 30), slice(11, None)),
    ("h", (1, 3, 6, 12), slice(5, None)),
    ("D", (1, 2, 7, 14), slice(None)),
    ("M", (1, 2, 3, 6), slice(None)),
    ("Y", (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 10_000), slice(None)),
]


@attrs.frozen
class Scale:
    """An axis that is `length` points long, and the values at its two ends."""

    axis: Axis
    length: float
    ends: tuple[float, float]

    @classmethod
    def of(cls, axis: Axis, length: float, parts: list[Any], margin: float) -> Self:
        """Without limits of its own, the axis holds the parts and this share more on each side."""
        if axis.limits:
            return cls(axis, length, axis.limits)
        values = np.concatenate([_numbers(part) for part in parts])
        seen = values[~np.isnan(values)]
        low, high = (float(seen.min()), float(seen.max())) if len(seen) else (0.0, 0.0)
        # A range that is only rounding has no ticks that differ.
        room = max(margin * (high - low), 1e-8 * abs(high) * (axis.scale != "dates")) or 1
        return cls(axis, length, (low - room, high + room))

    def __call__(self, values: Any) -> Array:
        """The distances from the first end."""
        start, end = self._evened(np.array(self.ends, float))
        return np.asarray((self._evened(_numbers(values)) - start) / (end - start) * self.length)

    def _evened(self, values: Array) -> Array:
        if self.axis.scale == "symlog":
            shares = values / LINEAR_TO
            return np.asarray(np.minimum(shares, 1) + np.log10(np.maximum(shares, 1)))
        return np.log(values) if self.axis.scale == "log" else values

    def ticks(self, most: int) -> list[tuple[float, str]]:
        """The distances and labels of round values, about this many at most."""
        (low, high), scale = sorted(self.ends), self.axis.scale
        if self.axis.names:
            return list(zip(self(range(len(self.axis.names))), self.axis.names, strict=True))
        if scale == "dates":
            dates, texts = _dates(low, high, most)
            return list(zip(self(dates), texts, strict=True))
        if scale == "log":
            values = np.outer(10.0 ** np.arange(-20, 20), log_ticks(low, high))
        elif scale == "symlog":
            values = np.r_[0, LINEAR_TO * 10.0 ** np.arange(19)]
        else:
            least = max((high - low) / most, scale == "whole")
            steps = 10 ** np.floor(np.log10(least)) * np.array([1, 2, 5, 10])
            step = steps[steps >= least][0]
            values = step * (np.floor(low / step) + np.arange(most + 2))
        values = values[(low <= values) & (values <= high)]
        return [(at, f"{value:z.10g}") for at, value in zip(self(values), values, strict=True)]


def _numbers(values: Any) -> Array:
    """Dates count microseconds."""
    values = np.atleast_1d(values)
    return np.asarray(values.astype("M8[us]") if values.dtype.kind == "M" else values, float)


def _dates(low: float, high: float, most: int) -> tuple[Any, list[str]]:
    for unit, multiples, shown in _CALENDAR:
        first, last = np.array([low, high]).astype("M8[us]").astype(f"M8[{unit}]").astype(int)
        origin = 1970 * (unit == "Y")
        for step in multiples:
            # The longer the labels, the fewer fit.
            if last - first <= step * (most + {"Y": 1, "D": -3, "h": -3}.get(unit, -2)):
                counts = np.arange((first + origin) // step + 1, (last + origin) // step + 1)
                dates = (counts * step - origin).astype(f"M8[{unit}]")
                texts = [str(date)[shown].replace("T", " ") for date in dates]
                return dates, [text + ":00" * (unit == "h") for text in texts]
    return [], []
