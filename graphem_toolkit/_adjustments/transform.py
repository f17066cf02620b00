"""A logarithm or a square root, for skewed positive series and counts."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Self

import attrs
import numpy as np

from graphem_core import InputError
from graphem_core._checks import Array
from graphem_toolkit._adjustments import plain
from graphem_toolkit._adjustments.errors import fit_errors, price, size, tamed
from graphem_toolkit._adjustments.rows import Rows, quantile

POWERS = {"none": 1.0, "sqrt": 0.5, "log": 0.0}
# What a row must gain for the first transform, so that mild skew leaves the units alone.
_WORTH = 0.03


@attrs.frozen(eq=False)
class Transform:
    """Each series' power, 0 for the logarithm, and what is added before it. Both are (N,)."""

    powers: Array
    offsets: Array

    @classmethod
    def find(cls, y: Array, rows: Rows, asked: Sequence[str], names: Sequence[Hashable]) -> Self:
        """Choose, for each series that is "auto", the scale on which its past predicts it best."""
        powers, offsets = np.array([POWERS.get(kind, 1.0) for kind in asked]), np.zeros(len(y))
        lowest = np.fmin.reduce(y, axis=1)
        if (zeros := lowest == 0).any():
            # Zeros need an offset. A low decile is in the series' units, and suits counts.
            offsets[zeros] = quantile(np.where(y[zeros] > 0, y[zeros], np.nan), 0.1)[:, 0]
            offsets[zeros & (offsets == 0)] = 1
        free = np.flatnonzero((np.array(asked) == "auto") & (lowest >= 0))
        # On two values, as of a switch, every power is a straight line.
        highest = np.fmax.reduce(y[free], axis=1, keepdims=True)
        free = free[((y[free] > lowest[free, None]) & (y[free] < highest)).any(1)]
        if len(free):
            # Where high and low values are close, every power is nearly a straight line.
            free = free[(quantile(y[free], 0.98) > 1.5 * quantile(y[free], 0.02))[:, 0]]
        if len(free):
            # Small counts may reach zero later, though they have not yet.
            spacing = np.diff(np.sort(y[free]))
            small = free[lowest[free] <= 3.5 * np.where(spacing > 0, spacing, np.inf).min(1)]
            offsets[small] = np.where(offsets[small] > 0, offsets[small], lowest[small])
            powers[free] = cls._best_powers(y[free], offsets[free], rows)
        found = cls(powers, offsets * (powers == 0))
        found.check(y, names)
        return found

    @classmethod
    def _best_powers(cls, y: Array, offsets: Array, rows: Rows) -> Array:
        options, n = np.array(list(POWERS.values())), (~np.isnan(y)).sum(1)
        rivals = (cls(np.full(len(y), power), offsets) for power in options)
        fits = np.array([rival._fit(y, rows) for rival in rivals])
        # Noise that merely grows with the level is left to the weights, unless it is extreme.
        centred = y - np.nanmean(y, axis=1, keepdims=True)
        centred /= np.nanmax(np.abs(centred), axis=1, keepdims=True)
        skewed = np.nanmean(centred**3, axis=1) > np.nanmean(centred**2, axis=1) ** 1.5
        gains = fits.max(0) - fits[0]
        gains *= skewed | (skewed.mean() > 0.5) | (gains > 4 * _WORTH * n)
        worth = (gains > np.maximum(price(n, 1, len(y)), _WORTH * n)).any()
        return np.where(worth & (gains > price(n, 1)), options[fits.argmax(0)], 1)

    def _fit(self, y: Array, rows: Rows) -> Array:
        """The log-likelihood of y. Student's errors keep outliers from asking for a logarithm."""
        x = self.apply(y)
        x = x - np.nanmean(x, axis=1, keepdims=True)
        unit = np.nanstd(x, axis=1, keepdims=True)
        errors = fit_errors(x / unit, np.ones(x.shape), rows)
        weights = tamed(errors.shocks)
        shocks = fit_errors(x / unit, weights * rows.lagged(weights, 1), rows).shocks
        # Ties, as among counts, would let the size shrink to nothing.
        width = np.maximum(size(shocks), 0.5 * np.nanmean(np.abs(shocks), 1, keepdims=True)) + 1e-9
        power, offsets = self.powers[:, None], self.offsets[:, None]
        # A zero stands for a stretch of small values, over which the root's slope is finite.
        at = np.where(power == 0, y + offsets, np.where(y == 0, offsets / 8, y))
        slopes = np.log(np.where(power > 0, power, 1)) + (power - 1) * np.log(at)
        return np.asarray(
            np.nansum(slopes - np.log(unit * width) - 4.5 * np.log1p((shocks / width) ** 2 / 6), 1)
        )

    def check(self, y: Array, names: Sequence[Hashable]) -> None:
        """Refuse values that have no root or logarithm."""
        lowest = np.fmin.reduce(y, axis=1) + self.offsets
        for j in np.flatnonzero(
            (self.powers < 1) & (lowest < 0) | (self.powers == 0) & (lowest == 0)
        ).tolist():
            raise InputError(
                f"The series {names[j]!r} reaches {np.nanmin(y[j]):g}, where {self.scales()[j]} "
                "does not exist; mark such values as missing, or fit with another transform."
            )

    def apply(self, y: Array) -> Array:
        """The series on the scale of the weights."""
        x, logs, roots = y.copy(), self.powers == 0, self.powers == 0.5
        x[logs], x[roots] = np.log(y[logs] + self.offsets[logs, None]), np.sqrt(y[roots])
        return x

    @property
    def floors(self) -> Array:
        """As a column: where a zero lies after log(x + c), and -inf for the other series."""
        with np.errstate(divide="ignore"):
            return np.log(self.offsets)[:, None]

    def undo(self, x: Array, variances: Array | None = None) -> Array:
        """Back to the user's units. With the `variances` of a Gaussian x, the mean there."""
        y, logs, roots = x.copy(), self.powers == 0, self.powers == 0.5
        extra = np.zeros((len(x), 1)) if variances is None else variances
        y[logs] = np.maximum(np.exp(x[logs] + extra[logs] / 2) - self.offsets[logs, None], 0)
        y[roots] = np.maximum(x[roots], 0) ** 2 + extra[roots]
        return y

    def scales(self) -> list[str]:
        """Each series' scale, as a formula in x."""
        return [
            {1.0: "x", 0.5: "sqrt(x)"}.get(power, f"log(x + {offset:.3g})" if offset else "log(x)")
            for power, offset in zip(self.powers.tolist(), self.offsets, strict=True)
        ]

    def describe(self) -> Iterator[tuple[int, str, str]]:
        """The series, kind and detail of each thing done."""
        return ((j, "transform", scale) for j, scale in enumerate(self.scales()) if scale != "x")

    def encode(self) -> dict[str, Any]:
        """As plain data."""
        return {"powers": self.powers.tolist(), "offsets": self.offsets.tolist()}

    @classmethod
    def decode(cls, data: Any, n: int) -> Self:
        """From plain data, for n series."""
        powers = plain.numbers(data, "powers", (n,))
        if not np.isin(powers, list(POWERS.values())).all():
            raise InputError("the adjustments' powers are not all 1, 0.5 or 0")
        return cls(powers, plain.numbers(data, "offsets", (n,), 0))
