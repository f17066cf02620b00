"""Calm and volatile stretches: the local size of the shocks.

The values are never divided by it, since that would fake dynamics. It weights the rows of a fit.
Sizes are averaged as roots r = sqrt|z|, which one large shock moves little, and a local mean m is
scored by the gamma quasi-likelihood -sum(r / m + log m) / dispersion (Wedderburn 1974).
"""

import functools
from collections.abc import Iterable, Iterator
from typing import ClassVar

import attrs
import numpy as np
from scipy.special import expit

from graphem_core._checks import Array
from graphem_toolkit._adjustments import autoregression as ar
from graphem_toolkit._adjustments.bounds import two_valued
from graphem_toolkit._adjustments.interface import Adjustment, Search, Trait
from graphem_toolkit._adjustments.rows import (
    Mask,
    Rows,
    as_mask,
    batches,
    quantile,
    ratio,
    running,
    zeroed,
)

# The grids of the likelihood: the widths of a local mean, and the powers of a row weight.
_WIDTHS, _POWERS = 3 ** np.arange(5), np.linspace(0, -2, 41)
# Var(r) / E(r)^2 for Gaussian shocks: sqrt(pi) / Gamma(3 / 4)^2 - 1.
_DISPERSION = 0.18
# In shorter runs the large early moves are the response to an experiment.
_SHORTEST_RUN = 30
# The test leaves out this many rows on each side, since one large shock that spreads is no cluster.
_GAP = 2
# What each row must gain, for in a long table the least change of size is significant.
_LEAST_GAIN = 0.02
# Volatility that is less probable than this is not worth a fit of its own.
_POSSIBLE = 0.05
# Without a floor on the scale, a stretch where a gauge stands still would outweigh all the rest.
_CALMEST = 0.2
# The usual root is the median, but at least this share of the mean, as it may mostly stand still.
_TYPICAL = 0.8
# For predictions. The model's variance counts for so many rows, over a run and among its last rows.
_TRUST, _RECENT_TRUST = 10, 2
# Ahead of the data the present size fades over this many widths.
_FADING = 10


@attrs.frozen(eq=False)
class Volatility(Adjustment):
    """Over how many steps each series' size is averaged, (N,), or 0 where it is not.

    The size is the product of a part `shared` among series, one that follows the series' level,
    where `by_level`, and its `own`.
    """

    TRAITS: ClassVar = {
        "volatility": Trait(
            "Changing volatility in {}, so that a few stormy rows decide the edges",
            "Gave less weight to the stormy stretches of {}",
            "volatility",
        )
    }
    SAVED: ClassVar = {key: f"volatility.{key}" for key in ("shared", "by_level", "own")}

    shared: Array
    by_level: Mask = attrs.field(converter=as_mask)
    own: Array

    @classmethod
    def revise(cls, search: Search) -> None:
        asked, (shocks, levels) = search.options.volatility, _shocks_and_levels(search)
        _, scale, search.volatility_probability = _estimate(shocks, levels, search.rows, asked, 0.5)
        search.regression.update(weights=1 / scale**2)

    @classmethod
    def find(cls, search: Search) -> "Volatility":
        asked = search.options.volatility
        if search.volatility_probability < _POSSIBLE and asked == "auto":
            return cls(*np.zeros((3, len(search.names))))
        shocks, levels = _shocks_and_levels(search)
        found, scale, probability = _estimate(shocks, levels, search.rows, asked, _POSSIBLE)
        if found.series.any():
            search.row_weights = _row_weights(shocks, scale)
        search.volatility_probability = probability
        found = found if probability > 0.5 else cls(*np.zeros((3, len(shocks))))
        ways = np.array(["together with other series", "with its level", "on its own"])
        parts = np.array(attrs.astuple(found)).T > 0
        detail = "the size of its shocks changes {}; stormy rows count less"
        search.describe(
            "volatility", found.series, lambda j: detail.format(", and ".join(ways[parts[j]]))
        )
        return found

    @property
    def series(self) -> Mask:
        """Which series have a scale."""
        return np.asarray((self.shared > 0) | self.by_level | (self.own > 0))

    def factors(self, z: Array, n_rows: int | None = None) -> Array:
        """By what a model's variances are off at each step of a run, given its (N, T) errors z.

        Without `n_rows` only earlier rows have a say, as a score needs. Otherwise those on both
        sides do, and after `n_rows` the factor fades from the present one to that of the whole run.
        """
        seen, squares, rows = ~np.isnan(z), zeroed(z) ** 2, Rows.of([z.shape[1]], None)
        factors = np.ones(z.shape)
        if n_rows is not None:
            factors[self.series] = ((squares.sum(1) + _TRUST) / (seen.sum(1) + _TRUST))[
                self.series, None
            ]
        own = np.maximum(self.own, self.by_level)
        for widths, pooled in ((self.shared, True), (own, False)):
            for width in np.unique(widths[widths > 0]):
                some, width = widths == width, int(min(width, _WIDTHS[-1]))
                parts = np.array([squares[some] / factors[some], seen[some]])
                totals = running(parts.sum(1, keepdims=True) if pooled else parts)
                # With one side only, or at the end of the data, it takes a longer stretch.
                if n_rows is None:
                    reach = width if pooled else max(width, _WIDTHS[2])
                    factors[some] *= next(_local(totals, [reach], rows, _RECENT_TRUST, ahead=False))
                    continue
                (local,) = _local(totals, [reach := max(width, _WIDTHS[1])], rows, 0.5)
                fading = np.exp(-np.arange(z.shape[1] - n_rows) / (_FADING * reach))
                local[:, n_rows:] = 1 + (local[:, n_rows : n_rows + 1] - 1) * fading
                factors[some] *= local
        return factors


def _shocks_and_levels(search: Search) -> tuple[Array, Array]:
    """A switch has no say: its large shocks are its events, which must not count less."""
    y, shocks = search.regression.observed, search.regression.fit.errors.shocks
    return np.where(two_valued(y)[:, None], np.nan, shocks), ar.standard(y)[0]


def local_scale(shocks: Array, levels: Array, rows: Rows, asked: str | None) -> Array:
    """The (N, T) size of the shocks, typically 1, and always 1 unless volatility is probable."""
    return _estimate(shocks, levels, rows, asked, 0.5)[1]


def _estimate(
    shocks: Array, levels: Array, rows: Rows, asked: str | None, least: float
) -> tuple[Volatility, Array, float]:
    """The parts, the scale and the probability. Below the `least` probability all is calm."""
    found, scale = Volatility(*np.zeros((3, len(shocks)))), np.ones(shocks.shape)
    if asked is None or (asked == "auto" and rows.lengths.max() < _SHORTEST_RUN):
        return found, scale, 0.0
    z = ar.standardised(shocks)
    seen = ~np.isnan(z) & zeroed(z).any(1, keepdims=True)
    sizes, levels, n = np.abs(zeroed(z)), zeroed(rows.lagged(levels, 1)), seen.sum(1)
    probability = _probability(sizes, seen, levels, rows) if asked == "auto" else 1.0
    if probability <= least:
        return found, scale, probability
    roots = _unit(np.sqrt(sizes), seen)

    def take(part: Array, chosen: Mask) -> Mask:
        nonlocal roots, scale
        part = np.where(chosen[:, None], part, 1)
        roots, scale = _unit(roots / part, seen), scale * part
        return chosen

    def needed(part: Array, n_parameters: int) -> Mask:
        return _gain(roots, seen, part) / _DISPERSION > ar.penalty(n, n_parameters)

    if asked != "own":
        # Twice, so that calm series do not water down what the others share.
        members = n > 0
        for _ in range(2):
            part, width = _smooth(roots[members].sum(0)[None], seen[members].sum(0)[None], rows)
            members = members if asked == "shared" else needed(part, 0)
        found.shared[take(part, members & (asked == "shared" or members.sum() > 1))] = width[0]
    if asked != "shared":
        found.by_level[:] = take(part := _by_level(roots, seen, levels), needed(part, 3))
        parts = [
            _smooth(roots[k], seen[k], rows) for k in batches(len(z), len(_WIDTHS) * z.shape[1])
        ]
        part, width = map(np.concatenate, zip(*parts, strict=True))
        found.own[:] = width * take(part, n > 0 if asked == "own" else needed(part, 3))
    usual = np.maximum(quantile(scale, 0.5), _TYPICAL * scale.mean(1, keepdims=True))
    return found, np.maximum((scale / usual) ** 2, _CALMEST), probability * bool(found.series.any())


def _probability(sizes: Array, seen: Mask, levels: Array, rows: Rows) -> float:
    """The logistic function of the best evidence for volatility, less its penalty.

    The evidence is what the rows around a size gain in predicting it, for each series and for
    their mean, or what the series' last level gains.
    """
    roots = _unit(np.sqrt(np.minimum(sizes, ar.HUBER)), seen)
    by_level = _gain(roots, seen, _by_level(roots, seen, levels)) / _DISPERSION
    roots, seen = (
        np.vstack([roots, ratio(roots.sum(0), seen.sum(0))]),
        np.vstack([seen, seen.any(0)]),
    )
    evidence, n = np.r_[by_level, -np.inf], seen.sum(1)
    for k in batches(len(roots), 2 * roots.shape[1]):
        totals = running(np.array([roots[k], seen[k]]))
        for part in _local(totals, _WIDTHS[1::2].tolist(), rows, 1, gap=_GAP):
            dispersion = ratio(np.vecdot((_unit(roots[k] / part, seen[k]) - 1) ** 2, seen[k]), n[k])
            evidence[k] = np.maximum(evidence[k], ratio(_gain(roots[k], seen[k], part), dispersion))
    return float(expit((evidence - np.maximum(ar.penalty(n, 2, len(n)), _LEAST_GAIN * n)).max()))


def _row_weights(shocks: Array, scale: Array) -> Array:
    """One weight for each row, with a mean of 1, from the (N, T) shocks and their scales.

    It is the power of the series' mean scale under which the shocks are likeliest as Gaussians.
    The power is -2 where all series share their volatility, and nearer 0 where they do not.
    """
    used = zeroed(shocks).any(1)
    squares, seen, logs = (
        zeroed(shocks[used]) ** 2,
        ~np.isnan(shocks[used]),
        np.log(scale[used].mean(0)),
    )
    weights = np.exp(np.outer(_POWERS, logs))
    losses = np.log(weights @ squares.T) @ seen.sum(1) - np.log(weights) @ seen.sum(0)
    best = weights[losses.argmin()]
    return np.asarray(best / best.mean())


def _unit(roots: Array, seen: Mask) -> Array:
    return ratio(roots, ratio(roots.sum(1), seen.sum(1))[:, None])


def _gain(roots: Array, counts: Array | Mask, part: Array) -> Array:
    """The quasi-likelihood of sums of roots under local means `part`, over that under one mean."""
    left = ((roots / part).sum(1) + 1e-300) / (roots.sum(1) + 1e-300)
    return np.asarray(-(counts.sum(1) * np.log(left) + np.vecdot(counts, np.log(part))))


def _local(
    totals: Array,
    widths: Iterable[int],
    rows: Rows,
    prior: float,
    *,
    gap: int = 0,
    ahead: bool = True,
) -> Iterator[Array]:
    """The means of the rows beyond a `gap` around each row, from the totals of sums and of counts.

    Each reaches over three widths, of which the nearest counts fourfold. The value 1 counts
    `prior` times.
    """
    own = rows.sums(totals, -gap, gap * ahead)

    @functools.lru_cache(1)  # the far reach of one width may be the near reach of the next
    def within(k: int) -> Array:
        return rows.sums(totals, -k, k * ahead) - own

    for width in widths:
        sums, counts = np.maximum(within(gap + width) + within(gap + 3 * width) / 3, 0) + prior
        yield sums / counts


def _smooth(sums: Array, counts: Array | Mask, rows: Rows) -> tuple[Array, Array]:
    """The local means that best predict each row left out, and their widths."""
    parts = [*_local(running(np.array([sums, counts])), _WIDTHS.tolist(), rows, 1)]
    best = np.argmax([_gain(sums, counts, part) for part in parts], axis=0)
    return np.array([parts[k][j] for j, k in enumerate(best)]), _WIDTHS[best] * 1.0


def _by_level(roots: Array, seen: Mask, levels: Array) -> Array:
    """The mean root as the exponential of a line in the last value, by Fisher scoring."""
    x = np.clip(levels, -ar.HUBER, ar.HUBER)
    x, part = x - ratio(np.vecdot(x, seen), seen.sum(1))[:, None], np.ones(x.shape)
    for _ in range(3):
        slope = ratio(np.vecdot(_unit(roots / part, seen), x), np.vecdot(x * seen, x))
        part = part * np.exp(np.clip(slope, -0.5, 0.5)[:, None] * x)
    return part
