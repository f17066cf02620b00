"""Calm and stormy stretches: the local size of the shocks.

The values are never divided by it, since that would fake dynamics. It weights the rows of a fit.
"""

from collections.abc import Iterator
from typing import Any, Self

import attrs
import numpy as np
from scipy.special import expit

from graphem_core._checks import Array
from graphem_toolkit._adjustments import plain
from graphem_toolkit._adjustments.errors import price, standardised
from graphem_toolkit._adjustments.rows import Mask, Rows, batches, quantile, ratio, running, zeroed

_WIDTHS = (1, 3, 9, 27, 81)
# Sizes are averaged as square roots, which one large shock moves little. For Gaussian shocks the
# root is about a gamma variable of this shape.
_SHAPE = 5.5
# Without a floor, a stretch where a gauge stands still would outweigh all the rest.
_CALMEST = 0.2
# Storms of an ordinary kind leave the median root above this share of the mean.
_TYPICAL = 0.8
# Volatility that is less probable than this is not worth a fit of its own.
_POSSIBLE = 0.05


@attrs.frozen(eq=False)
class Volatility:
    """Over how many steps each series' size is averaged, (N,), or 0 where it is not.

    The size is the product of a part `shared` among series, one that follows the series' level,
    where `by_level`, and its `own`.
    """

    shared: Array
    by_level: Mask
    own: Array

    @classmethod
    def none(cls, n: int) -> Self:
        """For n calm series."""
        return cls(np.zeros(n), np.zeros(n, bool), np.zeros(n))

    @classmethod
    def find(
        cls, shocks: Array, levels: Array, rows: Rows, asked: str | None
    ) -> tuple[Self, Array | None, float]:
        """Also return the (N, T) scale, None if all is calm, and the probability that it is real.

        A scale that is possible but not probable comes with a record of calm series.
        """
        found = cls.none(len(shocks))
        # In short experiments the large early moves are the response itself.
        if asked is None or (asked == "auto" and rows.lengths.max() < 30):
            return found, None, 0.0
        z = standardised(shocks)
        seen = ~np.isnan(z) & (zeroed(z) != 0).any(1, keepdims=True)
        z, levels = zeroed(z), zeroed(rows.lagged(levels, 1))
        margins = _clusters(z, seen, levels, rows)
        if asked == "auto" and expit(margins.max()) < _POSSIBLE:
            return found, None, float(expit(margins.max()))
        stormy = margins > min(0, margins.max() - 1)
        n, roots = seen.sum(1), np.sqrt(np.abs(z))
        roots, scale = _unit(roots, seen), np.ones(z.shape)

        def take(part: Array, parameters: int, forced: bool) -> Mask:
            nonlocal roots, scale
            gain = _gain(roots, seen, part)
            chosen = (gain > np.maximum(price(n, parameters), 0.005 * n)) | forced & (n > 0)
            part = np.where(chosen[:, None], part, 1)
            roots, scale = _unit(roots / part, seen), scale * part
            return np.asarray(chosen)

        if asked == "shared" or (asked == "auto" and stormy[-1] and len(z) > 1):
            # Twice, so that calm series do not water down what the stormy ones share.
            part, width = _smooth(roots.sum(0)[None], seen.sum(0)[None], rows)
            if (members := _gain(roots, seen, part) > 0).sum() > 1:
                part, width = _smooth(roots[members].sum(0)[None], seen[members].sum(0)[None], rows)
            if members.sum() > 1 or asked == "shared":
                found.shared[take(part, 0, asked == "shared")] = width[0]
        if asked != "shared":
            found.by_level[:] = take(_by_level(roots, seen, levels), 3, False)
            parts = [_smooth(roots[some], seen[some], rows) for some in batches(*z.shape)]
            part, width = map(np.concatenate, zip(*parts, strict=True))
            found.own[:] = width * take(part, 3, asked == "own")
        gains = _gain(_unit(np.sqrt(np.abs(z)), seen), seen, scale)
        margin = min(margins.max(), (gains - np.maximum(price(n, 1, len(z)), 0.02 * n)).max())
        probability = float(expit(margin)) if asked == "auto" else 1.0
        if probability < _POSSIBLE or not found.series.any():
            return cls.none(len(z)), None, probability * bool(found.series.any())
        usual = quantile(np.where(seen, scale, np.nan), 0.5)
        usual = np.where((found.own == 0) & ~found.by_level, np.median(scale, axis=1), usual[:, 0])
        # A gauge that stands still most of the time has a median of nearly nothing.
        usual = np.maximum(usual, _TYPICAL * scale.mean(1))
        scale = np.maximum((scale / usual[:, None]) ** 2, _CALMEST)
        return found if probability > 0.5 else cls.none(len(z)), scale, probability

    @property
    def series(self) -> Mask:
        """Which series have a scale."""
        return np.asarray((self.shared > 0) | self.by_level | (self.own > 0))

    def apply(self, z: Array, n_seen: int) -> Array:
        """By what a model's variances are off at each step, (N, T), for one run.

        z holds the model's errors in its own standard deviations. Ahead of the `n_seen` rows of
        data, the factor fades from the present one to that of the whole run.
        """
        seen, squares = ~np.isnan(z), zeroed(z) ** 2
        rows = Rows.of([z.shape[1]], None)
        # Ten rows' worth of trust in the model, for runs too short to tell.
        overall = (squares.sum(1, keepdims=True) + 10) / (seen.sum(1, keepdims=True) + 10)
        factors = np.where(self.series[:, None], overall, 1) * np.ones(z.shape)
        own = np.where(self.by_level & (self.own == 0), _WIDTHS[1], self.own)
        for widths, pooled in ((self.shared, True), (own, False)):
            for width in np.unique(widths[widths > 0]):
                some = widths == width
                sums, counts = squares[some] / factors[some], seen[some] * 1.0
                if pooled:
                    sums, counts = sums.sum(0)[None], counts.sum(0)[None]
                # Ahead there is one side only, so it takes a longer stretch to be as sure.
                reach = int(max(width, 3))
                local = _local(running(sums), running(counts), sums, counts, reach, rows, 0.5)
                fading = np.exp(-np.arange(z.shape[1] - n_seen) / (10 * reach))
                local[:, n_seen:] = 1 + (local[:, n_seen : n_seen + 1] - 1) * fading
                factors[some] *= local
        return np.asarray(factors)

    def describe(self) -> Iterator[tuple[int, str, str]]:
        """The series, kind and detail of each thing done."""
        for j in np.flatnonzero(self.series).tolist():
            ways = {
                "together with other series": self.shared[j],
                "with its level": self.by_level[j],
                "on its own": self.own[j],
            }
            how = ", and ".join(way for way, found in ways.items() if found)
            yield j, "volatility", f"the size of its shocks changes {how}; stormy rows count less"

    def encode(self) -> dict[str, Any]:
        """As plain data."""
        return {
            "shared": self.shared.tolist(),
            "by_level": self.by_level.tolist(),
            "own": self.own.tolist(),
        }

    @classmethod
    def decode(cls, data: Any, n: int) -> Self:
        """From plain data, for n series."""
        shared, by_level, own = (
            np.minimum(plain.numbers(data, key, (n,), 0), 1e6)
            for key in ("shared", "by_level", "own")
        )
        return cls(shared, by_level > 0, own)


def row_weights(shocks: Array, scale: Array) -> Array:
    """One weight for each row, with a mean of 1, from the (N, T) shocks and their scales.

    It is the power of the series' mean scale under which the shocks are likeliest as Gaussians.
    The power is -2 where all series share their storms, and nearer 0 where they do not.
    """
    squares = zeroed(shocks) ** 2
    used = squares.any(1)
    squares, counts, logs = (
        squares[used],
        np.sum(~np.isnan(shocks[used]), 0),
        np.log(scale[used].mean(0)),
    )
    sizes = np.sum(~np.isnan(shocks[used]), 1)
    powers = np.linspace(0, -2, 11)
    losses = [sizes @ np.log(squares @ np.exp(p * logs)) - p * counts @ logs for p in powers]
    weights = np.exp(powers[np.argmin(losses)] * logs)
    return np.asarray(weights / weights.mean())


def _clusters(z: Array, seen: Mask, levels: Array, rows: Rows) -> Array:
    """The evidence, less its penalty, that a size is foretold: for each series, and for their sum.

    The last two rows are left out, because one large shock that spreads is no storm.
    """
    sizes = np.minimum(np.abs(z), 2)
    sizes = (sizes - ratio(sizes.sum(1), seen.sum(1))[:, None]) * seen
    sizes, n = np.vstack([sizes, sizes.sum(0)]), np.r_[seen.sum(1), seen.any(0).sum()]
    totals, found = running(sizes), np.full(len(sizes), -np.inf)
    tried = np.r_[np.full(len(z), 3 * len(z)), 10]
    signs = (rows.window(totals, -6, -3), rows.window(totals, -40, -3), np.clip(levels, -3, 3))
    for sign in signs:
        m = len(sign)
        products = sizes[:m] * sign
        score = ratio(products.sum(1), np.sqrt(np.vecdot(products, products)))
        evidence = ((score > 0) | (m == len(z))) * score**2 / 2
        found[:m] = np.maximum(found[:m], evidence - 1.3 * price(n, 1, 1)[:m] - np.log(tried[:m]))
    return found


def _unit(roots: Array, seen: Mask) -> Array:
    return ratio(roots, ratio(roots.sum(1), seen.sum(1))[:, None])


def _gain(roots: Array, counts: Array | Mask, part: Array) -> Array:
    """The log-likelihood of sums of roots under local means `part`, over that under one mean."""
    n = counts.sum(1)
    left = ratio((roots / part).sum(1), roots.sum(1)) + 1e-300
    return np.asarray(-_SHAPE * (n * np.log(left) + (counts * np.log(part)).sum(1)))


def _local(
    totals: Array,
    tallies: Array,
    sums: Array,
    counts: Array | Mask,
    width: int,
    rows: Rows,
    prior: float,
) -> Array:
    """The mean around each row, without it, over 3 widths. The nearest width counts fourfold."""
    above, below = (
        rows.window(x, -width, width) + rows.window(x, -3 * width, 3 * width) / 3 - 4 / 3 * own
        for x, own in ((totals, sums), (tallies, counts))
    )
    return np.asarray((np.maximum(above, 0) + prior) / (below + prior))


def _smooth(sums: Array, counts: Array | Mask, rows: Rows) -> tuple[Array, Array]:
    """The local means that best predict each row left out, and their widths."""
    totals, tallies = running(sums), running(counts * 1.0)
    parts = np.array([_local(totals, tallies, sums, counts, width, rows, 1) for width in _WIDTHS])
    best = np.argmax([_gain(sums, counts, part) for part in parts], axis=0)
    return parts[best, np.arange(len(sums))], np.array(_WIDTHS, float)[best]


def _by_level(roots: Array, seen: Mask, levels: Array) -> Array:
    """The mean root as the exponential of a line in the last value, by Fisher scoring."""
    x = np.clip(levels, -3, 3)
    x = x - ratio((x * seen).sum(1), seen.sum(1))[:, None]
    part = np.ones(x.shape)
    for _ in range(3):
        slope = ratio(np.vecdot(_unit(roots / part, seen), x), np.vecdot(x * seen, x))
        part = part * np.exp(np.clip(slope, -0.5, 0.5)[:, None] * x)
    return part
