"""The posterior over each row's sources, under a quadratic log-likelihood.

A beam search keeps the likeliest sets of sources, moving by one addition, removal or exchange.
An entry's probability is its exact probability given the rest of a set, averaged over the beam.
Nothing is drawn, and exchanges pass between collinear sources, where a Gibbs sampler would stick.
All rows are searched together. The moves are those of the shotgun stochastic search of Hans, Dobra
and West (2007), and averaging over the best sets is Madigan and Raftery's Occam's window (1994).
"""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, softmax

from graphem_core._checks import Array, Mask

_BATCH_FLOATS = 2**21
# A row is finished when a move raises the logarithm of its beam's mass by less than this.
_SETTLED = 0.02
# A squared z-score counts as no more than this where its square must fit in single precision.
_SURE = 1e12


class Rows(NamedTuple):
    """R rows of c entries: the log-likelihood ``score @ w - w @ curvature @ w / 2``, and a prior.

    A set's log prior is the sum of its entries' `odds`, and of `opening` once for each group in
    it. Its weights have a density proportional to w^(2 `order`) N(w; 0, 1 / `precision`). For
    the orders 1 and 2 that slab vanishes at zero, as the moment priors of Johnson and Rossell do
    (2010).
    """

    curvature: Array  # (R, c, c)
    score: Array  # (R, c), as is the rest
    precision: Array
    order: Array
    odds: Array  # minus infinity rules an entry out
    opening: Array
    groups: NDArray[np.intp]
    required: Mask  # entries that every set has

    def take(self, rows: NDArray[np.intp]) -> Self:
        """Some of the rows."""
        return type(self)(*(field[rows] for field in self))  # type: ignore[arg-type]

    @property
    def together(self) -> Array:
        """(R, c, c): one where two entries are in one group."""
        return np.asarray(self.groups[:, :, None] == self.groups[:, None, :], float)


class Inclusion(NamedTuple):
    """Each is (R, c)."""

    best: Mask  # the likeliest set
    entries: Array  # the probability that an entry is not zero
    groups: Array  # the probability that its group has such an entry


class _Moves(NamedTuple):
    """For M sets in each row, with up to k entries: what each move adds to the log posterior."""

    log_posteriors: Array  # (R, M)
    flips: Array  # (R, M, c)
    swaps: Array  # (R, M, k, c), the k-th member out and another entry in
    members: NDArray[np.intp]  # (R, M, k), padded with entries that are not members
    counts: Array  # (R, M, c), of the members in an entry's group


def posterior(rows: Rows, start: Mask, width: int) -> Inclusion:
    """Search from the sets `start`, with a beam of `width` sets."""
    (R, c), start = start.shape, (start & (rows.odds > -np.inf)) | rows.required
    size = max(_BATCH_FLOATS // (c * max(c, width * (start.sum(1).max() + 3))), 1)
    found, searched = Inclusion(start.copy(), *np.zeros((2, R, c))), (rows.odds > -np.inf) | start
    places = np.flatnonzero(searched.any(1))
    for batch in (places[k : k + size] for k in range(0, len(places), size)):
        some = rows.take(batch)
        best = start[batch] if width == 1 else _search(some, start[batch], 1).best
        found.best[batch], found.entries[batch], found.groups[batch] = _search(some, best, width)
    return found


def _search(rows: Rows, start: Mask, width: int) -> Inclusion:
    """Grow each row's beam from one set, and improve it for as long as its mass rises."""
    found = Inclusion(start.copy(), *np.zeros((2, *start.shape)))
    active, mass = np.arange(len(start)), np.full(len(start), -np.inf)
    beam, spare = start[:, None], np.zeros((len(start), 1), bool)
    while len(active):
        moves = _moves(rows, beam, spare)
        reached = np.logaddexp.reduce(moves.log_posteriors, axis=1)
        following, spare = _next(beam, moves, width)
        going = reached > mass + _SETTLED
        if following.shape == beam.shape:
            going &= (following != beam).any((1, 2))
        better = reached > mass
        for field, new in zip(found, _average(rows, beam, moves), strict=True):
            field[active[better]] = new[better]
        rows, active, mass = rows.take(np.flatnonzero(going)), active[going], reached[going]
        beam, spare = following[going], spare[going]
    return found


def _moves(rows: Rows, beam: Mask, spare: Mask) -> _Moves:
    R = len(beam)
    k = max(int(beam.sum(2).max()), 1)
    members = np.argsort(~beam, axis=2, kind="stable")[..., :k]
    real, row = np.take_along_axis(beam, members, 2), np.arange(R)[:, None, None]
    shared = rows.curvature[row, members]
    shared[row, np.arange(beam.shape[1])[:, None], np.arange(k), members] += rows.precision[
        row, members
    ]
    shared *= real[..., None]
    inner = np.take_along_axis(shared, members[:, :, None], 3) * real[:, :, None]
    inner += np.eye(k) * ~real[..., None]
    covariance, score = np.linalg.inv(inner), rows.score[row, members] * real
    weights, variances = (
        (covariance @ score[..., None])[..., 0],
        np.einsum("...ii->...i", covariance),
    )
    slopes = covariance @ shared
    left = rows.score[:, None] - (weights[:, :, None] @ shared)[:, :, 0]
    room = (np.einsum("rii->ri", rows.curvature) + rows.precision)[:, None] - np.einsum(
        "rmkc,rmkc->rmc", slopes, shared
    )
    room = np.maximum(room, rows.precision[:, None])

    together, precision = rows.together, rows.precision[row, members]
    counts, order = beam @ together, rows.order[row, members]
    closed = np.where(beam, -np.inf, rows.odds[:, None])
    adds = log_factor(left, room, rows.precision[:, None], rows.order[:, None]) + closed
    adds += rows.opening[:, None] * (counts == 0)

    free = real & ~rows.required[row, members]
    odds, opening = np.where(free, rows.odds[row, members], 0), rows.opening[row, members] * real
    peers = np.maximum(np.take_along_axis(counts, members, 2), 1)
    drops = (
        log_factor(weights / variances, 1 / variances, precision, order)
        + odds
        + opening * (peers == 1)
    )
    drops = np.where(free, -drops, -np.inf)

    leverage = slopes / variances[..., None]
    swaps = log_factor(
        left[:, :, None] + leverage * weights[..., None],
        room[:, :, None] + leverage * slopes,
        rows.precision[:, None, None],
        rows.order[:, None, None],
        np.float32,
    )
    swaps += rows.opening[:, None, None] * (counts[:, :, None] == together[row, members])
    swaps += closed[:, :, None] + drops[..., None]

    slab = np.log(precision) / 2 + order * np.log(variances * precision)
    slab += _tilt(weights**2 / variances, order)
    log_posteriors = np.sum(real * (score * weights / 2 + slab + odds + opening / peers), axis=2)
    log_posteriors -= np.linalg.slogdet(inner)[1] / 2
    np.put_along_axis(adds, members, np.where(real, drops, np.take_along_axis(adds, members, 2)), 2)
    return _Moves(np.where(spare, -np.inf, log_posteriors), adds, swaps, members, counts)


def log_factor(
    score: Array, curvature: Array, precision: Array, order: Array, dtype: Any = np.float64
) -> Array:
    """The log Bayes factor of the slab against zero for one weight. `curvature` has the prior's.

    For a normal slab it is ``(score^2 / curvature + log(precision / curvature)) / 2``. The
    logarithms take most of a search's time, and are thrice as fast if their `dtype` is float32.
    """
    evidence, narrowing = score**2 / curvature, precision / curvature
    tilt = _tilt(evidence, order, dtype)
    return np.asarray(evidence / 2 + (order + 0.5) * np.log(narrowing, dtype=dtype) + tilt)


def _tilt(evidence: Array, order: Array, dtype: Any = np.float64) -> Array:
    """The log mean of w^(2 order) for a normal w with this squared z-score, over that for none."""
    moment = 1 + evidence * (order + order * (order - 1) / 6 * np.minimum(evidence, _SURE))
    return np.asarray(np.log(moment, dtype=dtype))


def _next(beam: Mask, moves: _Moves, width: int) -> tuple[Mask, Mask]:
    """The best distinct sets among the beam and its neighbours, and which places hold no set."""
    (R, M, c), k = beam.shape, moves.members.shape[2]
    # A move flips two entries, of which the c-th stands for none.
    first = np.concatenate([np.broadcast_to(np.arange(c + 1), (R, M, c + 1)), moves.members], 2)
    second = np.concatenate([np.full((R, M, c + 1), c), moves.swaps.argmax(3)], 2)
    gains = np.concatenate([moves.flips, np.zeros((R, M, 1)), moves.swaps.max(3)], 2)
    log_posteriors = (moves.log_posteriors[..., None] + gains).reshape(R, -1)
    # Several moves can reach one set, so more are taken than there are places.
    chosen = np.argsort(-log_posteriors, axis=1, kind="stable")[:, : 4 * width - 3]
    row, entries = np.arange(R)[:, None], np.arange(c)
    sets = beam[row, chosen // (c + 1 + k)]
    for flipped in (first, second):
        sets ^= flipped.reshape(R, -1)[row, chosen][..., None] == entries
    signs = sets * 2.0 - 1
    unusable = np.tril(signs @ signs.mT == c, -1).any(2) | np.isneginf(log_posteriors[row, chosen])
    order = np.argsort(unusable, axis=1, kind="stable")[:, :width]
    spare = unusable[row, order]
    return np.where(spare[..., None], sets[:, :1], sets[row, order]), spare


def _average(rows: Rows, beam: Mask, moves: _Moves) -> Inclusion:
    shares, together = softmax(moves.log_posteriors, axis=1)[..., None], rows.together
    entries = expit(np.where(beam, -moves.flips, moves.flips))

    # Each entry's log odds with its group open and no other member in it, as far as moves tell.
    row, opening = np.arange(len(beam))[:, None, None], rows.opening[:, None]
    alone = np.where(beam, -moves.flips, moves.flips) - opening * (moves.counts == beam)
    member = np.take_along_axis(beam & (moves.counts == 1), moves.members, 2)[..., None]
    leaving = np.minimum(np.take_along_axis(alone, moves.members, 2), 50)[..., None]
    instead = np.where(member & (together[row, moves.members] > 0), moves.swaps + leaving, -np.inf)
    alone = np.where(~beam & (moves.counts == 1), instead.max(2), alone)
    # Any choice among its entries but that of none makes the group.
    choices = np.minimum(np.logaddexp(0, np.minimum(alone, 50)) @ together, 100)
    odds = np.expm1(choices) * np.exp(opening)
    best = beam[row[:, 0, 0], moves.log_posteriors.argmax(1)]
    entries, groups = ((shares * each).sum(1) for each in (entries, odds / (1 + odds)))
    return Inclusion(best, entries, np.maximum(groups, entries))
