"""From the posterior to a graph."""

from typing import NamedTuple

import numpy as np

from graphem_core._checks import Array, Mask
from graphem_toolkit._selection.posterior.draft import CROSS, Draft
from graphem_toolkit._selection.posterior.expansion import Expansion
from graphem_toolkit._selection.posterior.slab import Beliefs

# A link of this share has a z-score of 3 in 900 rows, so short tables lose nothing to the floor.
FLOOR = 0.01
# As the z-scores outside a graph near this variance, a link must explain up to a quarter of what a
# typical series owes to its strongest source.
_FLAWED, _OF_STRONGEST = 1.4, 1 / 4
# An edge is an echo if less than this share of its weight shows in the response to a shock.
_ARRIVING = 1 / 3


def probable(expansion: Expansion, beliefs: Beliefs, fdr: float | None) -> Mask:
    """The weights of the pairs that are more likely linked than not, or that meet the rate."""
    shape = expansion.shape
    free = (shape.kinds == CROSS)[:, 0] & shape.allowed.any(1) & ~shape.held.any(1)
    linked = beliefs.pairs > 0.5
    if fdr is not None and free.any():
        doubts = np.sort(1 - beliefs.pairs[free])
        within = doubts[np.cumsum(doubts) <= fdr * np.arange(1, len(doubts) + 1)]
        # Pairs that tie with the first one left out go with it, whatever the columns' order.
        limit = doubts[len(within)] if len(within) < len(doubts) else 1
        linked = 1 - beliefs.pairs < limit
    chances = beliefs.entries * shape.allowed
    # A pair keeps its likeliest lag, and others that are likely by their own evidence too.
    clear = shape.whole(np.abs(expansion.weights) > 2 * expansion.errors)
    lags = chances == chances.max(1, keepdims=True)
    lags |= clear & (chances > beliefs.pairs[:, None] / 2)
    kept = np.where(free[:, None], linked[:, None] & lags, chances > 0.5)
    return np.asarray((kept & shape.allowed) | shape.held)


class Pruned(NamedTuple):
    """What is left of a support, and the weights there."""

    support: Mask
    weights: Array
    shares: Array  # (M, M): of each pair that is left, and of each other when it was dropped


def prune(expansion: Expansion, support: Mask, floor: float) -> Pruned:
    """Drop each row's weakest pair until all explain the share `floor` of their target.

    A share is a partial R squared: of the variance that all the other sources leave unexplained.
    """
    shape, at = expansion.shape, expansion.among
    M, K, kept = shape.size[0], shape.task.n_rows, at(support)
    free = at((shape.kinds == CROSS) & ~shape.held.any(1, keepdims=True))
    identity = np.eye(kept.shape[1])
    hessian = expansion.curvature + at(shape.ridge)[:, None] * identity
    together = expansion.columns[:, :, None] % M == expansion.columns[:, None] % M
    shares, weights, rows = np.zeros(kept.shape), np.zeros(kept.shape), np.arange(M)
    while len(rows):
        both = kept[rows, :, None] & kept[rows, None]
        covariance = np.linalg.inv(np.where(both, hessian[rows], identity))
        w = covariance @ (expansion.pull * kept)[rows, :, None]
        losses = (together[rows] @ (w * np.linalg.solve(covariance * together[rows], w)))[..., 0]
        weights[rows] = w[..., 0]
        shares[rows] = np.where(kept[rows], losses / (K + losses), shares[rows])
        offered = np.where((kept & free)[rows], shares[rows], np.inf)
        rows, weakest = (each[offered.min(1) < floor] for each in (rows, offered.argmin(1)))
        kept[rows] &= ~together[rows, weakest]
    placed = expansion.placed
    return Pruned(placed(kept, False), placed(weights, 0.0), placed(shares, 0.0).max(1))


def dispersion(expansion: Expansion, support: Mask, errors: float = 2) -> float:
    """The variance of the z-scores of the pairs outside a graph, less so many standard errors.

    Under a model that is right it is 1. More says that the model's flaws pass for evidence.
    """
    shape, linked = expansion.shape, support.any(1)
    outside = (shape.kinds[:, 1] == CROSS) & shape.allowed[:, 1] & ~(linked | linked.T)
    squares = shape.whole(expansion.weights / expansion.errors)[:, 1][outside] ** 2
    if not len(squares):
        return 1.0
    # A few large scores are links below the floor, and say nothing about the rest.
    return float(max(np.minimum(squares, 9).mean() - errors * np.sqrt(2 / len(squares)), 1))


def raised_floor(expansion: Expansion, pruned: Pruned) -> float:
    """The share that a link must explain to stand out from flaws, which grow with true links."""
    flawed = min((dispersion(expansion, pruned.support, errors=3) - 1) / (_FLAWED - 1), 1)
    cross, linked = expansion.shape.kinds[:, 1] == CROSS, pruned.support.any(1)
    strongest = (pruned.shares * (linked & cross)).max(1)
    typical = np.median(strongest[strongest > 0]) if strongest.any() else 0.0
    return float(max(FLOOR, flawed * _OF_STRONGEST * typical))


def echoes(draft: Draft) -> Mask:
    """The weights that only cancel an indirect path: a shock to their source does not arrive."""
    weights, M = draft.weights, draft.shape.size[0]
    responses = [np.linalg.inv(np.eye(M) - weights[:, 0])]
    for lag in range(1, weights.shape[1]):
        pushes = sum(weights[:, k] @ responses[lag - k] for k in range(1, lag + 1))
        responses.append(responses[0] @ pushes)
    free = (draft.shape.kinds == CROSS) & ~draft.shape.held
    return np.asarray(free & (np.abs(np.stack(responses, 1)) < _ARRIVING * np.abs(weights)))
