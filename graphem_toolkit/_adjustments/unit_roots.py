"""Random walks in a table: a drift beside the dynamics, or a series that is a walk itself."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from graphem_core._checks import Array
from graphem_toolkit._adjustments import autoregression as ar
from graphem_toolkit._adjustments.rows import Mask, Rows, ratio, running

# Frequencies are in radians a step. Below this one a short memory's spectrum is about flat.
_LOW = 0.4
# The same beside a hidden driver with a long memory.
_NARROW = 0.1
# A walk that rises above the rest of the spectrum only below this frequency is a drift beside the
# dynamics. Above it, the walk is the dynamics.
SLOW = 0.2
# A memory is seen to fade, and so rivals a walk, if a run holds this many of its time constants.
_FADINGS = 30
# Many short runs must still rule out a memory of this many steps.
_LONG_MEMORY = 25
# The evidence that some series must have, beyond the logarithm of their number.
_SURE = 3.5
# Once one series wanders, so does each other with more than this.
_PLAUSIBLE = -3
# If no series is sure, so many of the best are once their evidence adds up to twice as much.
_POOLED = 4
# A drift that crosses above this is large. If half of the series have one, all are filtered.
_LARGE = 0.04
# A walk that gains less than this over a flat spectrum crosses it nowhere.
_FLAT = 2
# A long memory in more than this share of the series is slow feedback, and in fewer their history.
_FEEDBACK = 0.25
# A hidden driver shows as swings over this many steps that hold this share of all the series'.
_SWING, _SHARED = 8, 0.2
# A series that crosses above this without that driver is a walk, and has leaked into the others.
_LEAKING = 0.8
# For a walk, K (1 - correlation) has about this mean and this deviation (Dickey and Fuller 1979).
_RETURNS, _RETURNS_SD = 5.4, 4.5
# The grids of the likelihood: crossings, rival memories, and bins of frequencies.
_CROSSINGS, _N_RIVALS, _N_BINS = np.geomspace(0.002, 4, 34), 8, 40


class UnitRoots(NamedTuple):
    """(N,) each: which series drift, which are walks, where a walk crosses, and its variance."""

    drifts: Mask
    walks: Mask
    crossings: Array
    variances: Array


def find_unit_roots(u: Array, rows: Rows) -> UnitRoots:
    """Judge (N, T) residuals with gaps."""
    memory, N = ar.correlation(u, rows), len(u)
    x, least = ar.filled(u, memory, rows), np.log(N) + _SURE
    evidence, crossings, variances = _low_spectrum(x, rows)
    if np.median(crossings) <= SLOW and (rest := _without_driver(x, rows)) is not None:
        # A hidden driver covers the drifts, but the fit will see through it.
        clearer, higher, _ = _low_spectrum(rest, rows)
        if not (higher[clearer > least] > _LEAKING).any():
            crossings = np.where(clearer > evidence, np.minimum(higher, SLOW), crossings)
            evidence = np.maximum(evidence, clearer)
    sure = evidence > least
    if not sure.any():
        # What speaks for a series being a walk itself says nothing of a drift in the others.
        best = np.argsort(-np.where(crossings <= SLOW, evidence, -np.inf))[:_POOLED]
        best = best[crossings[best] <= SLOW]
        sure[best] = evidence[best].sum() > 2 * least
    drifts, walks = sure, np.zeros(N, bool)
    if sure.any() and np.median(crossings[sure]) <= SLOW:
        drifts = (evidence > _PLAUSIBLE) & (crossings > np.pi / rows.lengths.max())
        # Series that are filtered alike keep their links, so the few follow the many.
        drifts = x.any(1) if np.mean(drifts & (crossings > _LARGE)) >= 0.5 else drifts
    elif sure.any():
        returns = rows.lengths.mean() * (1 - memory[:, 0])
        walks = (evidence > _PLAUSIBLE) & (crossings > SLOW / 2)
        drifts = sure & ~walks
        # Together, series tell a root of 0.98 from one of 1.
        if np.median(returns[walks]) > _RETURNS + 3 * _RETURNS_SD / np.sqrt(walks.sum()):
            drifts, walks = sure & (np.mean(crossings > SLOW) < _FEEDBACK), np.zeros(N, bool)
    return UnitRoots(drifts, walks, crossings, variances)


def _without_driver(x: Array, rows: Rows) -> Array | None:
    """The series less the first principal component of their swings, if that is a large one."""
    totals = running(x)
    swings: Array = rows.sums(totals, 0, _SWING - 1) - rows.sums(totals, -_SWING, -1)
    swings = swings[:, :: _SWING // 2]
    sizes = np.linalg.norm(swings, axis=1, keepdims=True)
    swings = ratio(swings, sizes)
    wide = swings.shape[1] >= len(x)
    powers, vectors = np.linalg.eigh(swings @ swings.T if wide else swings.T @ swings)
    if len(x) < 4 or powers[-1] <= 1 + _SHARED * len(x):
        return None
    shared = vectors[:, -1:] if wide else swings @ vectors[:, -1:] / powers[-1] ** 0.5
    return np.asarray(x - sizes * shared * (ratio(shared, sizes).T @ x))


def _low_spectrum(x: Array, rows: Rows) -> Array:
    """Each series' log-likelihood ratio for a walk, its crossing c, and the variance of its steps.

    The spectrum below `_LOW` is fitted as a (1 + c^2 / (w^2 + k^2)) by the likelihood of Whittle
    (1953), on the cosine transform. A walk has k = 0, and must beat every memory 1 / k that fades.
    """
    longest = rows.lengths.max()
    edges = np.geomspace(min(np.pi / (longest + 1), _LOW / 2), _LOW, _N_BINS + 1)
    power, (counts, sums) = np.zeros((len(x), _N_BINS)), np.zeros((2, _N_BINS))
    for where, w in rows.by_length():
        low = np.flatnonzero((w > 0) & (w < _LOW))
        bins = (np.digitize(w[low], edges) - 1)[:, None] == np.arange(_N_BINS)
        power += (fft.dct(x[:, where], norm="ortho")[..., low] ** 2).sum(1) @ bins
        counts, sums = counts + len(where) * bins.sum(0), sums + len(where) * w[low] @ bins
    w = np.where(counts > 0, ratio(sums, counts), _LOW)
    memory = max(longest / _FADINGS, _LONG_MEMORY)
    rates = np.r_[0, np.geomspace(1 / memory, _LOW + SLOW, _N_RIVALS)]
    shapes = 1 + _CROSSINGS[:, None] ** 2 / (w**2 + rates[:, None, None] ** 2)
    found = []
    # A slow hidden driver bends the spectrum too, and only below that bend does a drift show.
    for band in (w <= _LOW, w < _NARROW):
        n = counts[band].sum()
        heights = ratio(np.einsum("nw,kcw->nkc", power * band, 1 / shapes), n) + 1e-30
        fits = -(n * np.log(heights) + np.log(shapes) @ (counts * band)) / 2
        walk, best = fits[:, 0].max(1), fits[:, 0].argmax(1)
        variances = heights[np.arange(len(x)), 0, best] * _CROSSINGS[best] ** 2
        crossings = _CROSSINGS[best] * (walk - fits[:, -1, 0] > _FLAT)
        found.append(np.array([walk - fits[:, 1:].max((1, 2)), crossings, variances]))
    wide, narrow = found
    return np.where((narrow[0] > wide[0]) & (narrow[1] < _NARROW) & (n >= ar.FEWEST), narrow, wide)
