"""Forward selection of components: quick scans propose them, and the likelihood decides."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from graphem_core._checks import Array
from graphem_toolkit._adjustments import autoregression as ar
from graphem_toolkit._adjustments.components import (
    CALENDAR,
    CYCLES,
    SHORTEST,
    Component,
    design,
    owners,
)
from graphem_toolkit._adjustments.regression import Fit, Regression
from graphem_toolkit._adjustments.rows import Rows, n_seen, ratio, running, sum_of_squares, zeroed

# Limits on the work: on the search, and on the series whose likelihood judges a proposal.
MOST_SHIFTS, _MOST_CYCLES, _JUDGES = 15, 6, 4
# With less than this share of the variance of values and of shocks, a component fakes no edge.
_LEAST_SHARE = 0.1
# A series needs this many values for each regressor, or BIC's approximation fails.
_VALUES_PER_REGRESSOR = 5
# By chance a trend and a shift gain this much more than BIC allows for, and both this over n.
_TREND_PENALTY, _SHIFT_PENALTY, _SHORT_PENALTY = 3, 1, 200
# Where neighbours correlate by more than this nothing fades, as in a flood. A lasting jump is then
# just a shock, and so is a cycle that comes round only a few times.
_NO_FADING, _FEW_SWINGS = 0.97, 6
# Series that shift together are believed once their gains add up to this many penalties.
_POOLED = 2.5
# While one shift is left in, the series seems to wander, which hides another. So try this many.
_SHIFTS_AT_ONCE = 3
# A level that lasts for fewer rows is a burst of outliers.
_SHORTEST_LEVEL = 4
# Fewer swings than this are left to the drift.
_FEWEST_SWINGS = 1.9
# Where runs have their own levels, a cycle that is longer than this many runs is part of them.
_RUNS_PER_CYCLE = 3
# A spectral line is compared with the frequencies between these distances from it.
_NEAR, _FAR = 4, 30
# Neighbours count for at most this many times their mean, since they may be other harmonics.
_CLIP = 3
# Noise raises a known frequency this far above log(series) in about one table of fifty.
_SHARP = 4
# A line is this many times as high as its own slopes, or this share of its height over the floor.
_LINE, _LINE_SHARE = 40, 2 / 3
# A period is taken for a whole number of steps if that slips by less than this share of a cycle.
_SLIP = 0.03

_Judge = Callable[[tuple[Component, ...], tuple[int, ...]], Fit]


class _Proposal(NamedTuple):
    """Components, how much each series seems to need them, and of how many they were the best."""

    components: list[Component]
    promise: Array
    n_tried: float = 1


def add_components(regression: Regression) -> None:
    """Add components, one proposal at a time, for as long as one gains more than its penalty."""
    while regression.options.sought:
        weights = regression.robust_weights
        judge = _judge(regression, weights)
        gaining = (one for one in _proposals(regression) if _gains(one, regression, judge))
        if (proposal := next(gaining, None)) is None:
            return
        regression.components = regression.components + proposal.components
        regression.fit = regression.estimate(regression.components, weights=weights)


def _judge(regression: Regression, weights: Array) -> _Judge:
    """Fits of some components to some series. Most proposals must beat the same one."""
    return functools.cache(
        lambda have, series: regression.estimate([*have], series=np.array(series), weights=weights)
    )


def _proposals(regression: Regression) -> Iterator[_Proposal]:
    u, grid = regression.fit.residuals, regression.grid
    # Not the shocks themselves: an autoregression can cancel a cycle altogether.
    z = zeroed(u - regression.fit.errors.memory * zeroed(grid.rows.lagged(u, 1)))
    # Weights let a weak line show through volatility, but they smear a strong one.
    for w in [np.ones(z.shape), regression.weights][: 1 + (regression.weights != 1).any()]:
        yield from _cycles(grid.sums(z * w * ar.huber_weights(z * np.sqrt(w))), regression)
    if grid.size >= SHORTEST:
        yield from _slow_components(u, regression)


def _gains(proposal: _Proposal, regression: Regression, judge: _Judge) -> bool:
    """The likelihood-ratio test of a proposal, in the series that seem to need it most."""
    (kind, time, _), have = proposal.components[0], regression.components
    grid, kinds = regression.grid, {c.kind for c in have}
    if kind in regression.options.forced - kinds:
        return True
    # An input that repeats with a cycle, such as a stimulus, is taken for its cause.
    varied = regression.inputs[np.ptp(regression.inputs, axis=1) > 0]
    if kind == "cycle" and grid.rows.repeating(varied, [time]).any():
        return False
    if kind == "shift" and "trend" not in kinds:
        have = [*have, grid.trend]  # or a trend would be cut into steps
    best = tuple(sorted(np.argsort(-proposal.promise)[:_JUDGES].tolist()))
    fits = [judge(tuple(each), best) for each in (have, have + proposal.components)]
    n, width = n_seen(fits[0].residuals), len(owners(proposal.components)) - 1
    gains = fits[1].errors.log_likelihood - fits[0].errors.log_likelihood
    left = ratio(*(sum_of_squares(fit.residuals) for fit in reversed(fits)))
    least = ar.penalty(n, width, len(regression.y) * proposal.n_tried)
    if kind in CYCLES:
        gains *= (left < 1 - _LEAST_SHARE) | (2 * gains > _LEAST_SHARE * n)
    else:
        # In a series that wanders they can fit the changes, and yet lead away from the values.
        gains *= left < 1 - _LEAST_SHARE / 2
        least = (
            least
            + (_TREND_PENALTY if kind == "trend" else _SHIFT_PENALTY)
            + ratio(_SHORT_PENALTY, n)
        )
    if kind == "shift" or (kind == "cycle" and time * _FEW_SWINGS > grid.trend.time):
        gains *= fits[1].errors.memory[:, 0] < _NO_FADING
    gains *= n > _VALUES_PER_REGRESSOR * fits[1].coefficients.shape[1]
    return bool((gains > least).any() or (kind == "shift" and gains.sum() > _POOLED * least.max()))


def _cycles(z: Array, regression: Regression) -> Iterator[_Proposal]:
    """The calendar's cycles, more harmonics, and the sharpest peak of roughly whitened series.

    A cycle is a line in the periodogram, whereas feedback that swings makes a broad hill. Without a
    line, an ordinate over the mean of its neighbours is about exponential with mean 1.
    """
    grid, sought = regression.grid, regression.options.sought
    have, n = (
        [c for c in regression.components if c.kind in CYCLES],
        2 * fft.next_fast_len(grid.size),
    )
    power = np.abs(fft.rfft(z, n)) ** 2
    bins = Rows.of([power.shape[1]], None)

    def around(x: Array) -> Array:
        sums, counts = (running(each) for each in (x, np.ones(x.shape[1])))
        return ratio(
            *(bins.sums(t, -_FAR, _FAR) - bins.sums(t, -_NEAR, _NEAR) for t in (sums, counts))
        )

    floor = around(np.minimum(power, _CLIP * around(power))) / -np.expm1(-_CLIP)
    sharp = ratio(power, floor + 1e-11 * power.mean(1, keepdims=True))
    longest = grid.size * grid.step / _FEWEST_SWINGS
    if regression.centred.any():
        longest = min(
            longest, float(np.median(grid.rows.lengths)) * grid.rows.step * _RUNS_PER_CYCLE
        )

    def place(component: Component) -> int:
        return int(min(round(n * grid.step * component.harmonic / component.time), n // 2))

    def lines(kind: str, period: float) -> list[Component]:
        new = [c for c in grid.harmonics(kind, period) if place(c) not in map(place, have)]
        return [c for c in new if sharp[:, place(c)].max() > np.log(len(z)) + _SHARP]

    known = [(k, CALENDAR[k]) for k in reversed(CALENDAR) if k in sought and grid.rows.dated]
    for kind, period in dict.fromkeys(known + [c[:2] for c in have]):
        if period <= longest and (found := lines(kind, period)):
            yield _Proposal(found, sharp[:, [place(c) for c in found]].sum(1))
    enough = len({c.time for c in have if c.kind == "cycle"}) >= _MOST_CYCLES
    if "cycle" not in sought or grid.size < SHORTEST or enough:
        return
    sharp[:, : int(n * grid.step / longest)] = 0
    excess = np.maximum(sharp - ar.chance_maximum(sharp.size), 0)
    if not excess[:, peak := int(excess.sum(0).argmax())].any():
        return
    # Feedback that barely fades makes a narrow hill, whose top is less far above its own slopes.
    best, near = sharp[:, peak].argmax(), np.abs(np.arange(power.shape[1]) - peak)
    slopes = np.median(power[best, (near >= _NEAR) & (near <= 3 * _NEAR)]) / np.log(2)
    if power[best, peak] < min(_LINE, _LINE_SHARE * sharp[best, peak]) * slopes:
        return
    frequency = _refined(z[sharp[:, peak] > _SHARP], peak / n, 1 / n)
    # The peak may be a harmonic of a slower line.
    frequency /= next((k for k in (4, 3, 2) if excess[:, round(frequency * n / k)].any()), 1)
    whole = round(steps := 1 / frequency)
    steps = whole if abs(frequency - 1 / whole) * grid.size < _SLIP else steps
    if steps * grid.step <= longest and (found := lines("cycle", max(steps, 2) * grid.step)):
        yield _Proposal(found, sharp[:, peak], grid.size)


def _refined(x: Array, frequency: float, width: float) -> float:
    """The top of the series' summed periodogram, by parabolas through ever closer points."""
    x, time = ratio(x, np.sqrt(np.vecdot(x, x))[:, None]), np.arange(x.shape[1])
    for reach in width / 3.0 ** np.arange(3):
        waves = np.exp(2j * np.pi * np.outer(time, frequency + reach * np.arange(-1, 2)))
        low, middle, high = ((x @ waves.real) ** 2 + (x @ waves.imag) ** 2).sum(0)
        frequency += reach * float(np.clip(ratio(high - low, 2 * (2 * middle - low - high)), -1, 1))
    return frequency


def _slow_components(u: Array, regression: Regression) -> Iterator[_Proposal]:
    """The shifts, and then the trend, that explain most of the residuals u by least squares.

    A regressor x explains (x'r)^2 / x'Mx, where M removes the earlier regressors and r = Mu. For
    a step, x'r is a cumulative sum, so that one pass tries every time.
    """
    grid, sought = regression.grid, regression.options.sought
    sums, counts = grid.sums(zeroed(u)), grid.sums(~np.isnan(u)).mean(0)
    times, total = np.arange(grid.size) * grid.step, sum_of_squares(u)
    have = [c for c in regression.components if c.kind == "shift"]
    found, promise = list[Component](), np.zeros(len(u))
    for _ in range(_SHIFTS_AT_ONCE * ("shift" in sought and len(have) < MOST_SHIFTS)):
        X = design([grid.trend, *have, *found], times)
        inverse, before = ar.solve(X * counts @ X.T, np.eye(len(X))), running(X * counts)
        size = before[0] - np.sum(before * (inverse @ before), 0)
        scores = running(sums - sums @ X.T @ inverse @ X * counts)
        shares = ratio(scores**2, np.outer(total, size * (size > _SHORTEST_LEVEL)))
        # A trend can take three quarters of what a step explains.
        if shares[:, at := shares.sum(0).argmax()].max() < _LEAST_SHARE / 4:
            break
        found.append(Component("shift", float(grid.clock[grid.places >= at].min()) - grid.step / 2))
        promise = promise + shares[:, at]
        yield _Proposal(found.copy(), promise, grid.size ** len(found))
    if "trend" in sought and grid.trend not in regression.components:
        time = times - ratio(counts @ times, counts.sum())
        shares = ratio((sums @ time) ** 2, total * (counts @ time**2))
        if shares.max() > _LEAST_SHARE / 4:
            yield _Proposal([grid.trend], shares)
