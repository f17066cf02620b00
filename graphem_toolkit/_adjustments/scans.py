"""Quick looks over all series that propose terms. The likelihood then decides on them."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from graphem_core._checks import Array
from graphem_toolkit._adjustments.rows import Indices, Rows, ratio, running
from graphem_toolkit._adjustments.terms import CALENDAR, CYCLES, Term

_HARMONICS = 12
# Fewer steps, as in experiments on genes, hold a response and no trend.
_SHORTEST = 50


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
    z: Array, grid: Grid, have: Sequence[Term], kinds: Collection[str]
) -> Iterator[Proposal]:
    """From the periodogram of the shocks: the calendar's cycles, more harmonics, the sharpest peak."""
    sums, n = grid.sums(z), fft.next_fast_len(2 * grid.size, real=True)
    spectrum = fft.rfft(sums.astype(np.float32), n)
    power = ratio(spectrum.real**2 + spectrum.imag**2, np.vecdot(z, z)[:, None])

    def place(term: Term) -> int:
        return min(round(n * grid.step * term.harmonic / term.time), n // 2)

    def strong(kind: str, period: float) -> Proposal:
        taken = [place(term) for term in have if term.kind in CYCLES]
        terms = [term for term in grid.harmonics(kind, period) if place(term) not in taken]
        terms = [term for term in terms if power[:, place(term)].max() > np.log(len(z)) + 3]
        return Proposal(terms, power[:, [place(term) for term in terms]].sum(1))

    known = [
        (kind, CALENDAR[kind]) for kind in reversed(CALENDAR) if kind in kinds and grid.rows.dated
    ]
    for kind, period in dict.fromkeys(known + [term[:2] for term in have if term.kind in CYCLES]):
        if grid.size * grid.step >= 1.9 * period and (proposal := strong(kind, period)).terms:
            yield proposal
    if "cycle" not in kinds or grid.size < _SHORTEST:
        return
    # A cycle is a line, far above its neighbours. Feedback that swings makes a broad hill.
    bins, totals = Rows.of([power.shape[1]], None), running(power)
    counts = running(np.ones(power.shape[1]))
    around = [bins.window(x, -30, 30) - bins.window(x, -4, 4) for x in (totals, counts)]
    sharp = np.minimum(ratio(power * around[1], around[0]), 3 * power)
    sharp[:, : 4 * n // grid.size] = 0
    peak = int(np.maximum(sharp - 6, 0).sum(0).argmax())
    if sharp[:, peak].max() < np.log(sharp.size) + 2:
        return
    frequency = _refined(sums[np.argsort(-sharp[:, peak])[:20]], peak / n, 1 / n)
    for k in (4, 3, 2):
        if sharp[:, round(frequency * n / k)].max() > np.log(len(z)) + 7:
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
    if grid.size >= _SHORTEST:
        time = grid.clock - ratio(weights @ grid.clock, weights.sum(1))[:, None]
        share = ratio(
            np.vecdot(u * weights, time) ** 2,
            np.vecdot(u * weights, u) * np.vecdot(time * weights, time),
        )
        if share.max() > 0.005:
            yield Proposal([Term("trend", float(grid.clock.max()))], share)


def shifts(u: Array, weights: Array, grid: Grid) -> Iterator[Proposal]:
    """The times at which the mean of the next steps differs most from that of the last."""
    if grid.size < _SHORTEST:
        return
    line, sums, counts = Rows.of([grid.size], None), grid.sums(u * weights), grid.sums(weights)
    totals, tallies = running(sums), running(counts)
    for width in sorted({min(15, grid.size // 8), grid.size // 8}):
        (before, n), (after, m) = (
            (line.window(totals, *ends), line.window(tallies, *ends))
            for ends in ((-width, -1), (0, width - 1))
        )
        z = ratio(after * n - before * m, np.sqrt(np.maximum(n * m * (n + m), 0)))
        z = ratio(z, 1.25 * ratio(np.abs(z).sum(1), (z != 0).sum(1))[:, None])
        z[:, :5] = z[:, -5:] = 0
        time = int(np.maximum(z**2 - 4, 0).sum(0).argmax())
        if np.abs(z[:, time]).max() < 2.5:
            continue
        # The exact time: the best split of the one series in which the movers all point one way.
        near = slice(max(time - width, 0), time + width)
        pull = z[:, time] * (np.abs(z[:, time]) > 2)
        pull = ratio(pull, np.sqrt(ratio(np.vecdot(u * weights, u), weights.sum(1))))
        x, w = running(pull @ sums[:, near]), running(np.abs(pull) @ counts[:, near])
        split = ratio((x * w[-1] - x[-1] * w) ** 2, w * (w[-1] - w))
        time = int(np.clip(near.start + split.argmax(), 5, grid.size - 5))
        start = float(grid.clock[grid.places >= time].min())
        yield Proposal([Term("shift", start - grid.step / 2)], z[:, time] ** 2, grid.size)
