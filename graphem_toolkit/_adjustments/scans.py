"""Quick looks over all series that propose terms. The likelihood then decides on them."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from graphem_core._checks import Array
from graphem_toolkit._adjustments.rows import Indices, Rows, ratio, running
from graphem_toolkit._adjustments.terms import CALENDAR, CYCLES, Term

_HARMONICS = 12
# Fewer swings of unknown period are left to the drift.
_FEWEST_CYCLES = 1.9
# Fewer steps, as in experiments on genes, hold a response and no trend.
SHORTEST = 50


class Proposal(NamedTuple):
    """Terms, how much each series seems to need them, and of how many they were the best."""

    terms: list[Term]
    promise: Array
    n_tried: float = 1


class Grid:
    """Equal steps of time, on which the runs are laid over each other."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.clock = rows, rows.clock - rows.clock.min()
        self.step = max(rows.step, self.clock.max() / (8 * len(self.clock)))
        self.places: Indices = np.rint(self.clock / self.step).astype(np.intp)
        self.size = int(self.places.max()) + 1

    def sums(self, x: Array) -> Array:
        """Each series' sum at each time."""
        if self.size == len(self.places) and (np.diff(self.places) == 1).all():
            return x
        return np.array([np.bincount(self.places, row, self.size) for row in x])

    def harmonics(self, kind: str, period: float) -> list[Term]:
        """Those that the steps can show."""
        highest = min(_HARMONICS, int(period / self.step / 2 + 0.01))
        return [Term(kind, period, k) for k in range(1, highest + 1)]


def cycles(
    z: Array, grid: Grid, have: Sequence[Term], kinds: Collection[str], longest: float
) -> Iterator[Proposal]:
    """The calendar's cycles, more harmonics, and the sharpest peak of roughly whitened series."""
    sums, n = grid.sums(z), fft.next_fast_len(2 * grid.size, real=True)
    power = np.abs(fft.rfft(sums.astype(np.float32), n)).astype(float) ** 2
    # A cycle is a line, far above its neighbours. Feedback that swings makes a broad hill.
    bins = Rows.of([power.shape[1]], None)
    usual = power.mean(1, keepdims=True)

    def around(x: Array) -> Array:
        totals = running(x)
        return bins.window(totals, -30, 30) - bins.window(totals, -4, 4)

    n_around = np.maximum(around(np.ones(power.shape[1])), 1)
    # The harmonics of a slow cycle are each other's neighbours, so high ones are cut down first.
    floor = around(np.minimum(power, 3 * around(power) / n_around)) / n_around / 0.95
    # A line with under a thousandth of the variance is never worth its price.
    sharp = ratio(power, floor + 2e-11 * usual) * (power > 5e-4 * grid.size * usual)

    def place(term: Term) -> int:
        return int(min(round(n * grid.step * term.harmonic / term.time), n // 2))

    def strong(kind: str, period: float) -> Proposal:
        taken = [place(term) for term in have if term.kind in CYCLES]
        terms = [term for term in grid.harmonics(kind, period) if place(term) not in taken]
        terms = [term for term in terms if sharp[:, place(term)].max() > np.log(len(z)) + 4]
        return Proposal(terms, sharp[:, [place(term) for term in terms]].sum(1))

    known = [
        (kind, CALENDAR[kind]) for kind in reversed(CALENDAR) if kind in kinds and grid.rows.dated
    ]
    for kind, period in dict.fromkeys(known + [term[:2] for term in have if term.kind in CYCLES]):
        if (
            period <= min(grid.size * grid.step / 1.9, longest)
            and (proposal := strong(kind, period)).terms
        ):
            yield proposal
    if "cycle" not in kinds or grid.size < SHORTEST:
        return
    sharp[:, : int(n * max(_FEWEST_CYCLES / grid.size, grid.step / longest))] = 0
    peak = int(np.maximum(sharp - 6, 0).sum(0).argmax())
    if sharp[:, peak].max() < np.log(sharp.size) + 2:
        return
    beside = [
        k for k in range(peak - 12, peak + 13) if abs(k - peak) > 3 and 0 < k < power.shape[1]
    ]
    best = sharp[:, peak].argmax()
    # Feedback that barely fades makes a narrow hill, whose top is less far above its own slopes.
    if power[best, peak] < min(40, sharp[best, peak] / 1.5) * 1.44 * np.median(power[best, beside]):
        return
    frequency = _refined(sums[np.argsort(-sharp[:, peak])[:20]], peak / n, 1 / n)
    for k in (4, 3, 2):
        if sharp[:, round(frequency * n / k)].max() > np.log(len(z)) + 9:
            frequency /= k
            break
    # A whole number of steps is likelier than its neighbour, and stays in phase for ever.
    steps = 1 / frequency
    steps = round(steps) if abs(frequency - 1 / round(steps)) * grid.size < 0.03 else steps
    if terms := strong("cycle", max(steps, 2) * grid.step).terms:
        yield Proposal(terms, sharp[:, peak], grid.size)


def _refined(x: Array, frequency: float, width: float) -> float:
    """The top of the series' summed periodogram, by parabolas through ever closer points."""
    x, time = ratio(x, np.sqrt(np.vecdot(x, x))[:, None]), np.arange(x.shape[1])
    for reach in (width, width / 3, width / 10):
        waves = np.exp(2j * np.pi * np.outer(time, frequency + reach * np.arange(-1, 2)))
        low, middle, high = ((x @ waves.real) ** 2 + (x @ waves.imag) ** 2).sum(0)
        frequency += reach * float(np.clip(ratio(high - low, 2 * (2 * middle - low - high)), -1, 1))
    return frequency


def trend(u: Array, weights: Array, grid: Grid) -> Iterator[Proposal]:
    """A straight line, unless it explains next to nothing in any series."""
    if grid.size >= SHORTEST:
        time = grid.clock - ratio(weights @ grid.clock, weights.sum(1))[:, None]
        share = ratio(
            np.vecdot(u * weights, time) ** 2,
            np.vecdot(u * weights, u) * np.vecdot(time * weights, time),
        )
        if share.max() > 0.005:
            yield Proposal([Term("trend", float(grid.clock.max()))], share)


def shifts(u: Array, weights: Array, grid: Grid, have: Sequence[Term]) -> Iterator[Proposal]:
    """The times at which the mean of the next steps differs most from that of the last."""
    if grid.size < SHORTEST:
        return
    sums, counts = grid.sums(u * weights), grid.sums(weights)
    spread = np.sqrt(ratio(np.vecdot(u * weights, u), weights.sum(1)))
    # Long series are first looked at in blocks.
    block = grid.size // 5000 + 1
    edges = np.arange(0, grid.size, block)
    line = Rows.of([len(edges)], None)
    totals, tallies = (running(np.add.reduceat(x, edges, axis=1)) for x in (sums, counts))
    for width in sorted({min(15, len(edges) // 8), len(edges) // 8}):
        (before, n), (after, m) = (
            (line.window(totals, *ends), line.window(tallies, *ends))
            for ends in ((-width, -1), (0, width - 1))
        )
        z = ratio(after * n - before * m, np.sqrt(np.maximum(n * m * (n + m), 0)))
        z = ratio(z, 1.25 * ratio(np.abs(z).sum(1), (z != 0).sum(1))[:, None])
        z[:, :5] = z[:, -5:] = 0
        jumps = np.abs(ratio(after, m) - ratio(before, n)) > 0.4 * spread[:, None]
        found: list[Term] = []
        promise: Array = np.zeros(len(u))
        # The second and third peaks are tried only if they stand out, as most tables have none.
        for least in (2.5, 3.5, 3.5):
            at = int(np.maximum(z**2 - 4, 0).sum(0).argmax())
            if not ((np.abs(z[:, at]) > least) & jumps[:, at]).any():
                break
            # The exact time: the best split of one series in which the movers all point one way.
            near = slice(max(at - width, 0) * block, (at + width) * block)
            pull = ratio(z[:, at] * (np.abs(z[:, at]) > 2), spread)
            x, w = running(pull @ sums[:, near]), running(np.abs(pull) @ counts[:, near])
            split = ratio((x * w[-1] - x[-1] * w) ** 2, w * (w[-1] - w))
            time = int(np.clip(near.start + split.argmax(), 5, grid.size - 5))
            start = float(grid.clock[grid.places >= time].min())
            term = Term("shift", start - grid.step / 2)
            if term not in [*have, *found]:
                yield Proposal([term], z[:, at] ** 2, grid.size)
                found, promise = [*found, term], promise + z[:, at] ** 2
                if len(found) > 1:
                    # While one shift is left in, the series seems to wander, which hides another.
                    yield Proposal(found, promise, grid.size ** len(found))
            z[:, max(at - width, 0) : at + width] = 0
