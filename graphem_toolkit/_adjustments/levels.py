"""Levels that time alone does not give: each run's own, slow drift, and unit roots.

They cannot be extrapolated, so a prediction estimates them again from the data that it is given.
"""

from collections.abc import Iterator
from typing import Any, Self

import attrs
import numpy as np
from scipy import fft
from scipy.special import fdtrc

from graphem_core._checks import Array
from graphem_toolkit._adjustments import plain
from graphem_toolkit._adjustments.errors import bridge, correlation, price, solve
from graphem_toolkit._adjustments.rows import Indices, Mask, Rows, ratio, running, zeroed

# Frequencies are in radians a step. Below this one a short memory's spectrum is about flat.
_LOW = 0.4
# A walk that rises above the rest of the spectrum only below this frequency is a drift beside the
# dynamics. Above it, the walk is the dynamics.
_SLOW = 0.2
# Swings that the series share can cover a drift if they hold this much beyond one series' part.
_SHARED = 0.2
_CROSSINGS = np.geomspace(0.002, 4, 34)


@attrs.frozen(eq=False)
class Levels:
    """For each series, (N,): what a prediction needs to know of its level.

    Attributes
    ----------
    between_runs : the variance of the runs' levels, or 0 if they share one.
    drift : the variance of a step of its drift, or 0.
    differenced : whether the model is one of its changes.
    """

    between_runs: Array
    drift: Array
    differenced: Mask

    def apply(self, x: Array, rows: Rows) -> Array:
        """Take the changes of the differenced series. The first row of a run becomes a gap."""
        before = rows.lagged(x[self.differenced], 1)
        before[:, rows.starts] = np.nan
        x = x.copy()
        x[self.differenced] -= before
        return x

    def describe(self) -> Iterator[tuple[int, str, str]]:
        """The series, kind and detail of each thing done."""
        for j in np.flatnonzero(self.between_runs).tolist():
            spread = self.between_runs[j] ** 0.5
            yield j, "runs", f"each run's own level, with a standard deviation of {spread:.3g}"
        for j in np.flatnonzero(self.drift).tolist():
            step = self.drift[j] ** 0.5
            yield j, "drift", f"its level wanders, by random steps of about {step:.2g} up or down"
        for j in np.flatnonzero(self.differenced).tolist():
            yield (
                j,
                "difference",
                "it wanders with no level to return to, so its changes are modelled",
            )

    def encode(self) -> dict[str, Any]:
        """As plain data."""
        return {
            "between_runs": self.between_runs.tolist(),
            "drift": self.drift.tolist(),
            "differenced": self.differenced.tolist(),
        }

    @classmethod
    def decode(cls, data: Any, n: int) -> Self:
        """From plain data, for n series."""
        between, drift, differenced = (
            plain.numbers(data, key, (n,), 0) for key in ("between_runs", "drift", "differenced")
        )
        return cls(between, drift, differenced > 0)


def _blocks(rows: Rows, n_blocks: int) -> tuple[Rows, Indices]:
    """Each run cut into blocks, and the run of each block."""
    lengths = np.diff(rows.lengths[:, None] * np.arange(n_blocks + 1) // n_blocks)
    return Rows(lengths[lengths > 0], rows.clock, rows.unit), np.nonzero(lengths)[0]


def differing_runs(u: Array, rows: Rows) -> Mask:
    """The series whose runs differ more than the parts of a run do, given their memory.

    A response that rises and falls within a run, as in experiments on genes, is thus no level.
    """
    R, K = len(rows.lengths), int(np.median(rows.lengths))
    if R < 2 or K < 4:
        return np.zeros(len(u), bool)
    B = int(np.clip(1 + 30 // R, 2, max(K // 10, 2)))
    blocks, run = _blocks(rows, B)
    x, seen = zeroed(u), ~np.isnan(u)
    n_run, n_block = (
        np.add.reduceat(seen, part.starts, axis=1, dtype=float) for part in (rows, blocks)
    )
    means = rows.means(x, seen)
    between = np.vecdot(n_run, (means - ratio(x.sum(1), seen.sum(1))[:, None]) ** 2)
    within = np.vecdot(n_block, (blocks.means(x, seen) - means[:, run]) ** 2)
    above = np.maximum((n_run > 0).sum(1) - 1, 1)
    below = np.maximum((n_block > 0).sum(1) - above - 1, 1)
    # What an AR(1) would give. Its memory is doubled, as noise and centring hide some.
    rho = np.sqrt(np.minimum(correlation(u - rows.spread(means), rows)[:, 0], 0.998))
    whole, part = (
        (1 + rho) / (1 - rho) - 2 * rho * (1 - rho**n) / n / (1 - rho) ** 2 for n in (K, K / B)
    )
    expected = whole * (B - 1) / (B * part - whole)
    chance = fdtrc(above, below, ratio(between / above, expected * (within / below + 1e-12)))
    if chance.min() > 0.005 / len(u):
        return np.zeros(len(u), bool)
    return np.asarray(fdtrc(above, below, ratio(between / above, within / below + 1e-12)) < 0.05)


def centring_noise(u: Array, rows: Rows) -> Array:
    """What centring took from each run by chance, or rather something with its covariance, (N, T).

    Centring K steps biases the weights by about 1 / K, which many runs make significant. The
    contrast of a run's halves varies as its mean does, so adding it undoes that: a jackknife.
    """
    x, seen = zeroed(u), ~np.isnan(u)
    early = 2 * rows.position < rows.end - rows.first
    share = rows.means(early * np.ones(u.shape), seen)
    contrast = rows.means(x, seen & early) - rows.means(x, seen & ~early)
    return rows.spread(contrast * np.sqrt(share * (1 - share)))


def _by_length(rows: Rows) -> Iterator[tuple[Indices, Array]]:
    """The (R, K) rows of all runs of each length, and the frequencies of their cosines."""
    for K in np.unique(rows.lengths):
        yield rows.starts[rows.lengths == K, None] + np.arange(K), np.pi * np.arange(K) / K


def wandering(u: Array, rows: Rows) -> tuple[Array, Array, Array]:
    """Each series' evidence for a random walk, where that crosses the rest, and its variance.

    A hidden driver covers the drifts, but the fit sees through it. So they are also sought in what
    is left without the swings that the series share.
    """
    x = bridge(zeroed(u)[:, None], ~np.isnan(u), correlation(u, rows), rows)[0][:, 0]
    evidence, crossings, variances = _low_spectrum(x, rows)
    if len(x) < 4 or np.median(crossings) > _SLOW:
        return evidence, crossings, variances
    totals = running(x)
    swings: Array = (rows.window(totals, 0, 7) - rows.window(totals, -8, -1))[:, ::4]
    sizes = np.linalg.norm(swings, axis=1, keepdims=True)
    swings = ratio(swings, sizes)
    wide = swings.shape[1] >= len(x)
    powers, vectors = np.linalg.eigh(swings @ swings.T if wide else swings.T @ swings)
    if powers[-1] <= 1 + _SHARED * len(x):
        return evidence, crossings, variances
    shared = vectors[:, -1:] if wide else swings @ vectors[:, -1:] / powers[-1] ** 0.5
    clearer, higher, _ = _low_spectrum(x - sizes * shared * (ratio(shared, sizes).T @ x), rows)
    sure = clearer > _enough(len(x))
    # A series that is a walk itself leaks into all others.
    if (sure & (higher > 4 * _SLOW)).any():
        return evidence, crossings, variances
    # Under a strong driver, a series that only drifts can pass for a walk.
    passing = (sure & (higher > _SLOW / 2)).any() & (crossings > _SLOW)
    better = (clearer > evidence) & (higher <= 2 * _SLOW) | passing
    higher = np.minimum(higher, _SLOW)
    return np.where(better, clearer, evidence), np.where(better, higher, crossings), variances


def _enough(n_series: int) -> float:
    """The evidence for a walk that one of so many series seldom has by chance."""
    return float(np.log(n_series) + 3.5)


def _low_spectrum(x: Array, rows: Rows) -> tuple[Array, Array, Array]:
    """`wandering`, for series without gaps, one by one.

    The low spectrum is fitted as a (1 + c^2 / (w^2 + k^2)). A walk has k = 0, and must beat every
    memory 1 / k that the runs are long enough to see fade. So must a smooth curve, such as a bent
    trend or a swing or two of a cycle, whose spectrum is a (1 + c^4 / w^4).
    """
    edges = np.geomspace(np.pi / max(rows.lengths.max(), 8) * 0.99, _LOW, 41)
    power: Array = np.zeros((len(x), 40))
    counts: Array = np.zeros(40)
    sums = np.zeros_like(counts)
    for where, w in _by_length(rows):
        low = np.flatnonzero((w > 0) & (w < _LOW))
        bins = (np.digitize(w[low], edges) - 1)[:, None] == np.arange(40)
        power += (fft.dct(x[:, where], norm="ortho")[..., low] ** 2).sum(1) @ bins
        counts, sums = counts + len(where) * bins.sum(0), sums + len(where) * w[low] @ bins
    if counts.sum() < 8:
        return np.full(len(x), -np.inf), np.full(len(x), _SLOW / 2), power.sum(1) / 1e3 + 1e-6
    w, power, counts = (
        sums[counts > 0] / counts[counts > 0],
        power[:, counts > 0],
        counts[counts > 0],
    )
    rates = np.r_[0, np.geomspace(np.clip(30 / rows.lengths.max(), 0.005, 0.04), 0.6, 8)]
    shapes = 1 + _CROSSINGS[:, None] ** 2 / (w**2 + rates[:, None, None] ** 2)
    shapes = np.concatenate([1 + (_CROSSINGS[None, :, None] / w) ** 4, shapes])

    def fitted(band: Mask) -> tuple[Array, Array, Array]:
        n = counts[band].sum()
        heights = np.einsum("nw,kcw->nkc", power * band, 1 / shapes) / n + 1e-30
        fits = -(n * np.log(heights) + np.log(shapes) @ (counts * band)) / 2
        (curve, walk), (bend, best) = fits[:, :2].max(2).T, fits[:, :2].argmax(2).T
        variances = heights[np.arange(len(x)), 1, best] * _CROSSINGS[best] ** 2
        # A series that is smooth at every speed, such as a river, is no slow curve.
        curved = (curve > walk + 1) & (_CROSSINGS[bend] <= _SLOW)
        top, crossings = np.where(curved, curve - 1, walk), _CROSSINGS[np.where(curved, bend, best)]
        # A walk that does no better than a flat spectrum crosses it nowhere.
        return top - fits[:, 2:].max((1, 2)), crossings * (top - fits[:, -1, 0] > 2), variances

    wide = fitted(w < _LOW)
    if counts[w < _LOW / 4].sum() < 16:
        return wide
    # A slow hidden driver bends the spectrum too, and only below that bend does a drift show.
    narrow = fitted(w < _LOW / 4)
    evidence, crossings, variances = np.where(
        (narrow[0] > wide[0]) & (narrow[1] < _LOW / 4), narrow, wide
    )
    return evidence, crossings, variances


def choose_walks(
    u: Array, evidence: Array, crossings: Array, rows: Rows
) -> tuple[Mask, Mask, Mask]:
    """The series that drift, those to difference, and those that wander but are best left so."""
    nothing = np.zeros(len(u), bool)
    least = _enough(len(u))
    sure = evidence > least
    if not sure.any():
        # Four series that drift need half the evidence each.
        best = np.argsort(-evidence)[:4]
        sure[best] = (evidence[best].sum() > 2 * least) & (crossings[best] <= _SLOW)
    if not sure.any():
        return nothing, nothing, nothing
    if np.median(crossings[sure]) <= _SLOW:
        drifts = (evidence > -3) & (crossings > np.pi / rows.lengths.max())
        # Series that are filtered alike keep their links, so the few follow the many.
        many = np.mean(drifts & (crossings > _SLOW / 5)) >= 0.5
        return np.isfinite(evidence) if many else drifts, nothing, nothing
    # For a walk K (1 - correlation) is 5.4 +- 4.5. Together, series tell 0.98 from 1.
    memory = correlation(u, rows)[:, 0]
    returns = rows.lengths.mean() * (1 - memory)
    walks = (evidence > -1) & (crossings > _SLOW / 2) | (returns < 25) & (memory > 0.95)
    if np.median(returns[walks]) > 6 + 12 / np.sqrt(walks.sum()):
        # In many series that is slow feedback. In a few it is their own history.
        alone = np.mean(crossings > _SLOW) < 0.2
        return sure & alone, nothing, nothing
    drifts = sure & ~walks
    return (drifts, nothing, walks) if _levels_matter(u, walks, rows) else (drifts, walks, nothing)


def _levels_matter(u: Array, walks: Mask, rows: Rows) -> bool:
    """Whether the walks' levels predict any series, beyond their changes and its own past.

    Then they are tied together or drive others, and differencing would cut those links.
    """
    seen = ~np.isnan(u)
    x = bridge(zeroed(u)[:, None], seen, np.where(walks[:, None], 1 - 1e-8, 0), rows)[0][:, 0]
    before = [rows.lagged(x, lag) for lag in (1, 2, 3)]
    w, usable = int(walks.sum()), rows.position > 0
    if usable.sum() < 10 * w:
        return False
    changes = (before[0] - before[1])[walks], (before[1] - before[2])[walks]
    rest = before[0][~walks] if usable.sum() > 10 * len(u) else before[0][:0]
    X = np.vstack([before[0][walks], *changes, rest, np.ones(len(usable))]) * usable
    targets = (x - before[0] * walks[:, None]) * usable * seen
    inverse = solve(X @ X.T, np.eye(len(X)))
    weights = targets @ X.T @ inverse
    left = targets - weights @ X
    explained = weights[:, :w] @ solve(inverse[:w, :w], weights[:, :w].T)
    noise = left @ left.T / max(usable.sum() - len(X), 1)
    single = ratio(np.diagonal(explained), np.diagonal(noise)).max() / 2
    # Johansen's test, as a tie can show in a difference of series and hardly in any one of them.
    joint = (
        np.linalg.eigvals(solve(noise[walks][:, walks], explained[walks][:, walks])).real.max() / 2
    )
    # By chance, regressions on w walks gain up to about 2 w, and their best combination 4 w.
    return bool(max(single - 2 * w, joint - 4 * w) > price(int(usable.sum()), 2, len(u)))


def slow_part(u: Array, weights: Array, crossing: float, rows: Rows) -> tuple[Array, int]:
    """The cosines up to a little above the crossing, fitted around gaps, and their number."""
    x, pull = zeroed(u), np.minimum(weights, 1) * ~np.isnan(u)
    slow, n = bridge(x[:, None], ~np.isnan(u), correlation(u, rows), rows)[0][:, 0], 0
    for where, w in _by_length(rows):
        low, part = w <= 1.5 * crossing, slow[:, where]
        for _ in range(1 if (pull == 1).all() else 8):
            part = part + pull[:, where] * (x[:, where] - part)
            part = fft.idct(fft.dct(part) * low)
        slow[:, where], n = part, n + int(low.sum()) * len(where)
    return slow, n
