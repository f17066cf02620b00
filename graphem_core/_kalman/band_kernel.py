"""The compiled loops of the banded E-step. Importing this loads numba.

The unknowns are numbered in order of time. Row t brings one equation, which ties those of rows
t - p to t: the front. The oldest row's then appear in no later equation, and are eliminated, LANES
at a time. While the gaps and R stay the same and the front has settled, rows share their factors.
"""

import numpy as np

from graphem_core._checks import Array
from graphem_core._kalman.banded import Band
from graphem_core._kalman.blocks import LANES, combine, fma, item, load, product, store
from graphem_core._kalman.jit import entry, helper, settled
from graphem_core._kalman.paths import Integers

# Up to this ratio of a variance to that given all other unknowns, rounding cannot pile up.
_HARMLESS = 1e3


@helper
def _whiten(W: Array, block: Array) -> float:
    """W = the inverse Cholesky factor, by the upper triangle of `block`. Return its log det."""
    c, log_det = len(block), 0.0
    for i in range(c):
        store(W, i, 0, LANES, fma(0.0, 0.0, 0.0))
        store(W, i, LANES, LANES, load(block, i, 0, c))
        W[i, i] = 1.0
    for p in range(c):
        left, right, pivot = load(W, p, 0, LANES), load(W, p, LANES, LANES), item(W, p, LANES + p)
        for i in range(p + 1, c):
            factor = item(W, p, LANES + i) * (-1 / pivot)
            store(W, i, LANES, LANES, fma(factor, right, load(W, i, LANES, LANES)))
            store(W, i, 0, LANES, fma(factor, left, load(W, i, 0, LANES)))
        store(W, p, 0, LANES, fma(1 / np.sqrt(pivot), left, 0.0))
        log_det += np.log(pivot)
    return log_det


@helper
def _eliminate(front: Array, factors: Array, work: Array) -> float:
    """Eliminate one unknown for each row of `factors`, and return the log det of their block.

    A chunk with the rows [C, F] stores [C^-1, -C^-1 F], and takes F' C^-1 F from the rest.
    """
    size, log_det = len(front), 0.0
    for a in range(0, len(factors), LANES):
        b = min(a + LANES, len(factors))
        log_det += _whiten(work, front[a:b, a:b])
        W, V = work[: b - a, : b - a], work[: b - a, b - a : size - a]
        product(V, False, -1.0, W, front[a:b, b:], False)
        product(front[b:, b:], True, -1.0, V.T, V, True)
        product(factors[a:b, a:size], False, 1.0, W.T, work[: b - a, : size - a], False)
    return log_det


@helper
def _restore(front: Array, factors: Array) -> None:
    """Extend the covariance in the top left of `front` by the eliminated, who go before it."""
    size, gone = len(front), len(factors)
    for i in range(size - gone - 1, -1, -1):
        for j in range(0, size - gone, LANES):
            store(front, gone + i, gone + j, size - gone - j, load(front, i, j, size - gone - j))
    for a in range((gone - 1) // LANES * LANES, -1, -LANES):
        b = min(a + LANES, gone)
        E, own, cross, turned = (
            factors[a:b, b:size],
            front[a:b, a:b],
            front[a:b, b:],
            front[b:, a:b],
        )
        product(cross, False, 1.0, E, front[b:, b:], False)
        for i in range(b - a):
            store(own, i, 0, b - a, load(factors, a + i, a, b - a))
            for j in range(size - b):
                turned[j, i] = item(cross, i, j)
        product(own, True, 1.0, E, turned, False)
        for i in range(b - a):  # any asymmetry would grow from row to row of a gap
            for j in range(i):
                own[i, j] = item(own, j, i)


@helper
def _unchanged(front: Array, previous: Array) -> bool:
    """Whether the upper triangle has settled since this was last asked."""
    same, size = settled(front.T, previous.T), len(front)
    combine(previous[:size, :size], front[:0, :0], 1.0, front, True)
    return same


@helper
def _span(band: Band, t: int) -> tuple[int, int, int, int]:
    """The front's first unknown, its size, those from before row t, and those to be eliminated."""
    low, size = band.ends[t - band.p], band.ends[t + 1] - band.ends[t - band.p]
    gone = size if band.ages[t + 1] < 0 else band.ends[t - band.p + 1] - low
    return low, size, band.ends[t] - low, gone


@helper
def _pass_on(line: Array, low: int, factors: Array, slot: int, a: int, b: int, size: int) -> None:
    """Carry the gradients of a chunk on. Those of a lone run fill the vectors along its `line`."""
    for j in range(b, size, LANES):
        total = load(line, 0, low + j, size - j)
        for i in range(a, b):
            total = fma(item(line, 0, low + i), load(factors, slot + i, j, size - j), total)
        store(line, 0, low + j, size - j, total)


@helper
def _take_back(
    line: Array, low: int, factors: Array, slot: int, a: int, b: int, size: int, work: Array
) -> None:
    """Turn the gradients of a chunk into its means, likewise for a lone run."""
    for i in range(a, b):
        total = fma(0.0, 0.0, 0.0)
        for j in range(a, size, LANES):
            total = fma(
                load(factors, slot + i, j, size - j), load(line, 0, low + j, size - j), total
            )
        store(work, i - a, 0, LANES, total)
    for i in range(a, b):
        mean = 0.0
        for lane in range(LANES):
            mean += item(work, i - a, lane)
        line[0, low + i] = mean


@entry
def forward(
    band: Band, start: int, g: Array, square: Array, slots: Integers, factors: Array, scratch: Array
) -> tuple[int, float]:
    """Factor from row `start` until `factors` is full, and carry the gradients g (U, S) along.

    `slots` says where each row's factors begin. Return the row to go on from, with the front that
    is left in `square`, and the log det of these rows.
    """
    previous, ties, work, line = scratch[0], scratch[1], scratch[2], g.reshape(1, g.size)
    used, slot, watched, steady, share, log_det = 0, 0, -2, False, 0.0, 0.0
    for t in range(start, len(slots)):
        if band.ages[t] < 0:
            continue
        low, size, old, gone = _span(band, t)
        if not (steady and band.repeats[t]):
            if used + gone > len(factors):
                return t, log_det
            slot, used, front = used, used + gone, square[:size, :size]
            if t == start or not band.alike[t]:
                index, origin = band.places[low:], (t - band.p) * band.N
                for i in range(size):
                    for j in range(i, size):
                        ties[i, j] = item(band.M, index[i] - origin, index[j] - origin)
            carried, shift = square, low - band.ends[t - band.p - 1]
            if band.ages[t] == 0:
                carried, shift = band.prior, 0
            combine(
                front, carried[shift : shift + old, shift : shift + old], 1.0, ties[:, :size], True
            )
            for i in range(old, size):
                front[i, i] += band.weights[low + i]
            steady = False
            if band.repeats[t]:
                steady, watched = _unchanged(front, previous[:size, :size]) and watched == t - 1, t
            share = _eliminate(front, factors[slot:used, :size], work)
        slots[t] = slot
        log_det += share
        for a in range(0, gone, LANES):
            b = min(a + LANES, gone)
            if g.shape[1] == 1:
                _pass_on(line, low, factors, slot, a, b, size)
                continue
            E, chunk = factors[slot + a : slot + b, b:size], g[low + a : low + b, 0:]
            product(g[low + b : low + size, 0:], True, 1.0, E.T, chunk, False)
    return len(slots), log_det


@helper
def _scatter(band: Band, t: int, packed: Array, sums: Array) -> None:
    """Move what fronts like that of row t have gathered to its unknowns' places."""
    low, size, old, _ = _span(band, t)
    index, origin = band.places[low:], (t - band.p) * band.N
    for kind in range(3):
        source, target = packed[kind], sums[kind]
        for i in range(old if kind else 0, size):
            for j in range(old if kind else i, size):
                target[index[i] - origin, index[j] - origin] += item(source, i, j)
            for j in range(0, size, LANES):
                store(source, i, j, LANES, fma(0.0, 0.0, 0.0))


@entry
def backward(
    band: Band,
    start: int,
    stop: int,
    g: Array,
    square: Array,
    slots: Integers,
    factors: Array,
    scratch: Array,
    means: Array,
    sums: Array,
) -> float:
    """Turn g into the means and `square` into each front's covariance, from row `stop` back.

    The upper triangle of sums[0] gains those covariances. Of the newest row's, sums[1] gains the
    rows of the readings, and sums[2] the pairs of readings. Return about the condition number:
    the largest sum of the variances' inflations over a stretch of rows where they are not harmless.
    """
    previous, read, work, packed = scratch[0], scratch[1], scratch[2], scratch[3:]
    line = g.reshape(1, g.size)
    watched, pending, steady, stretch, condition = -2, 0.0, False, 0.0, 0.0
    for t in range(stop - 1, start - 1, -1):
        if band.ages[t] < 0:
            continue
        (low, size, old, gone), slot = _span(band, t), slots[t]
        for a in range((gone - 1) // LANES * LANES, -1, -LANES):
            b = min(a + LANES, gone)
            if g.shape[1] == 1:
                _take_back(line, low, factors, slot, a, b, size, work)
                continue
            new, rows = means[: b - a, 0:], factors[slot + a : slot + b, a:size]
            product(new, False, 1.0, rows, g[low + a : low + size, 0:], False)
            combine(g[low + a : low + b, 0:], new[:0], 1.0, new, False)
        front, shared = square[:size, :size], t > start and band.repeats[t] and slots[t - 1] == slot
        if not pending:
            _restore(front, factors[slot : slot + gone, :size])
            if shared:
                steady, watched = _unchanged(front, previous[:size, :size]) and watched == t + 1, t
        pending += 1
        if shared and steady:
            continue

        total, worst = packed[0, :size, :size], 0.0
        combine(total, total, pending, front, True)
        for i in range(old, size):
            read[0, i] = band.weights[low + i] > 0
        for i in range(size):
            place = band.places[low + i] - (t - band.p) * band.N
            worst = max(worst, item(front, i, i) * item(band.M, place, place))
            if i >= old and item(read, 0, i):
                for j in range(old, size, LANES):
                    row = fma(pending, load(front, i, j, size - j), 0.0)
                    seen = load(read, 0, j, size - j)
                    store(packed[1], i, j, LANES, fma(1.0, row, load(packed[1], i, j, LANES)))
                    store(packed[2], i, j, LANES, fma(seen, row, load(packed[2], i, j, LANES)))
        stretch = stretch + pending * worst if worst > _HARMLESS else 0.0
        condition, stretch = max(condition, stretch), stretch if band.ages[t] else 0.0
        pending = 0.0
        if t == start or not band.alike[t]:
            _scatter(band, t, packed, sums)
    return condition
