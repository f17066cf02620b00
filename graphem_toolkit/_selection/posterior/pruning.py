"""What each pair explains of its target, and how much it must explain to be an edge."""

from typing import NamedTuple

import numpy as np

from graphem_core._checks import Array, Mask
from graphem_toolkit._selection.posterior.quadratic import Quadratic

# A link of this share has a z-score of 3 in 900 rows, so short tables lose nothing to the floor.
FLOOR = 0.01
# Where the model's errors swamp chance, a link must explain this much of the share that the
# strongest source of most series explains.
_OF_STRONGEST = 2 / 3
# A larger squared z-score is that of a link below the floor, and says nothing about the rest.
_LARGEST_SQUARE = 9
# Where a graph links more than this share of the pairs, those outside are likely weak links too.
_DENSE = 2 / 3


class Pruned(NamedTuple):
    """What is left of a support, and the weights there."""

    support: Mask
    weights: Array
    shares: Array  # (M, M): of each pair that is left, and of each other when it was dropped


def prune(quadratic: Quadratic, support: Mask, floor: float) -> Pruned:
    """Drop each target's weakest pair until all explain the share `floor` of it.

    A share is the partial R squared ``W / (K + W)``, for the pair's Wald statistic W and K rows.
    """
    terms, at, K = quadratic.terms, quadratic.among, quadratic.n_rows
    kept, optional = at(support & (quadratic.log_odds > -np.inf)), at(terms.optional)
    identity, sources = np.eye(kept.shape[1]), quadratic.sources
    hessian = quadratic.curvature + at(quadratic.ridge)[:, None] * identity
    together = sources[:, :, None] == sources[:, None]
    shares, weights, rows = np.zeros(kept.shape), np.zeros(kept.shape), np.flatnonzero(kept.any(1))
    while len(rows):
        both = kept[rows, :, None] & kept[rows, None]
        covariance = np.linalg.inv(np.where(both, hessian[rows], identity))
        w = covariance @ (quadratic.score * kept)[rows, :, None]
        wald = (together[rows] @ (w * np.linalg.solve(covariance * together[rows], w)))[..., 0]
        weights[rows] = w[..., 0]
        shares[rows] = np.where(kept[rows], wald / (K + wald), shares[rows])
        offered = np.where((kept & optional)[rows], shares[rows], np.inf)
        rows, weakest = (each[offered.min(1) < floor] for each in (rows, offered.argmin(1)))
        kept[rows] &= ~together[rows, weakest]
    placed = quadratic.placed
    start = placed(weights, 0.0)[..., terms.leaders] * quadratic.mixture
    return Pruned(placed(kept, False), start, terms.by_pair(placed(shares, 0.0)))


def overdispersion(quadratic: Quadratic, support: Mask, n_errors: float = 2) -> float:
    """The variance of the z-scores of the terms outside a graph, less so many standard errors.

    Under a model that is right it is 1. More says that what the model lacks passes for evidence,
    as in Efron's empirical null (2004). Lags count as in the prior, so the first ones count most.
    """
    terms = quadratic.terms
    weights = (terms.optional & ~terms.nonlinear & ~support) * terms.imagined_counts[:, None]
    linked, possible = (terms.by_pair(terms.optional & x).sum() for x in (support, True))
    if not (total := weights.sum()) or linked > _DENSE * possible:
        return 1.0
    variance = np.vdot(weights, np.minimum(quadratic.z**2, _LARGEST_SQUARE)) / total
    return float(max(variance - n_errors * np.sqrt(2 * np.vdot(weights, weights)) / total, 1))


def misfit(quadratic: Quadratic, support: Mask, n_errors: float = 2) -> float:
    """``1 - 1 / overdispersion``, the part of the z-scores' variance that is not chance."""
    return 1 - 1 / overdispersion(quadratic, support, n_errors)


def raised_floor(quadratic: Quadratic, pruned: Pruned) -> float:
    """The share at which a link stands out from the model's errors, which grow with true links.

    It is the `misfit` times two thirds of the lower quartile of the series' largest shares.
    """
    linked = quadratic.terms.by_pair(pruned.support & quadratic.terms.optional)
    strongest = (pruned.shares * linked).max(1)
    typical = np.quantile(strongest[strongest > 0], 1 / 4) if strongest.any() else 0.0
    return float(misfit(quadratic, pruned.support, n_errors=3) * _OF_STRONGEST * typical)
