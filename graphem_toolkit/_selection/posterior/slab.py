"""The spike-and-slab prior, learned from the data, and the posterior under it."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from graphem_core import Entrywise
from graphem_core._checks import Array, Mask
from graphem_toolkit._selection.posterior import beam
from graphem_toolkit._selection.posterior.draft import CROSS, DRIVER, OWN, Draft, Shape
from graphem_toolkit._selection.posterior.expansion import Expansion

# The slabs to choose from: the order of the zero at zero, and the weights' root mean square.
_ORDERS, _SIZES = (grid.reshape(-1, 1) for grid in np.mgrid[:3, -10:7])
_SIZES = 0.3 * 1.35**_SIZES
# Their log prior, which decides while there are few edges.
_PREFERENCE = (_ORDERS / 2 - np.log(_SIZES / 0.3) ** 2)[:, 0]
_MOST_JUDGED = 20_000
# A row's quadratic takes the other rows' graphs as known, so it overstates the evidence a little.
_TRUST = 0.85


class Beliefs(NamedTuple):
    """The posterior, in arrays over the possible weights."""

    best: Mask  # the likeliest graph
    entries: Array  # the probability that a weight exists
    pairs: Array  # (M, M), that a pair has one at any lag


def believe(draft: Draft, expansion: Expansion, widths: list[int], flaws: float = 1) -> Beliefs:
    """Learn the prior and find the posterior in turn, once for each width of the beam.

    The evidence is divided by `flaws`, as in a quasi-likelihood.
    """
    trust = _TRUST / flaws
    shape, support, at = draft.shape, draft.support, expansion.among
    information = trust / (shape.whole(expansion.errors) ** 2 + ~shape.allowed)
    pull, allowed = shape.whole(expansion.weights) * information, _allowed(shape, expansion)
    beliefs = Beliefs(support, 1.0 * support, np.max(1.0 * support, axis=1))
    for k, width in enumerate(widths):
        odds, opening = _odds(shape, beliefs)
        odds = np.where(allowed, odds, -np.inf)
        alone = odds + opening * (support.sum(1, keepdims=True) == support)
        if k == 0 or width > 1:
            precision, order = _slabs(shape, pull, information, alone)
        rows = beam.Rows(
            trust * expansion.curvature,
            trust * expansion.pull,
            precision=at(precision),
            order=at(order),
            odds=at(odds),
            opening=at(opening),
            groups=expansion.columns % shape.size[0],
            held=at(shape.held),
        )
        found = beam.posterior(rows, at(beliefs.best), width)
        # An entry that is too weak to be searched is judged beside the draft's.
        weak = expit(beam.log_factor(pull, information + precision, precision, order) + alone)
        unlinked = np.prod(1 - expansion.placed(0 * found.entries, weak), axis=1)
        beliefs = Beliefs(
            best=expansion.placed(found.best, False),
            entries=expansion.placed(found.entries, weak),
            pairs=1 - (1 - expansion.placed(found.groups, 0.0).max(1)) * unlinked,
        )
    return beliefs


def _odds(shape: Shape, beliefs: Beliefs) -> tuple[Array, Array]:
    """Each weight's log prior odds, and what is added once for its pair, to suit a posterior.

    A pair of series is linked with one probability, and then chooses its lags, so a further lag of
    a linked pair is cheap. A series' own past and its drivers have odds of their own at each lag.
    Every count gains an imagined case, which favours early lags.
    """
    free, lags = shape.allowed & ~shape.held, np.arange(shape.lags + 1)
    kinds = np.array([free & (shape.kinds == kind) for kind in (CROSS, OWN, DRIVER)])
    places = kinds.sum((1, 3))
    counts = (kinds * beliefs.entries).sum((1, 3)) + 1 / np.maximum(lags, 1) ** 2
    shares = counts / (places + 2)

    possible = kinds[CROSS].any(1)
    linked, found = beliefs.pairs[possible].sum() + 1, counts[CROSS] * (places[CROSS] > 0) + 1e-9
    # Some pairs are let have two lags, however few have been seen to.
    rates = shares[CROSS] = found * max(1 / (linked + 1), 1.1 / found.sum())
    for _ in range(20):  # a linked pair has at least one lag, which makes each look likelier
        shares[CROSS] = np.minimum(rates * (1 - np.prod(1 - np.minimum(shares[CROSS], 0.9))), 0.9)
    share = min(linked / (possible.sum() + shape.n_series + 1), 0.5)
    opening = logit(share) - np.log(1 / np.prod(1 - shares[CROSS]) - 1)
    opens = (shape.kinds == CROSS) & ~shape.held.any(1, keepdims=True)
    return logit(shares)[shape.kinds, lags[:, None]], opening * opens


def _slabs(shape: Shape, pull: Array, information: Array, odds: Array) -> tuple[Array, Array]:
    """Each weight's precision and order: those under which its kind's estimates are likeliest."""
    precision, order = shape.ridge.copy(), np.zeros(shape.size)
    precisions = (2 * _ORDERS + 1) / _SIZES**2
    for kind in (CROSS, OWN, DRIVER):
        some = (shape.kinds == kind) & shape.allowed & ~shape.held
        # Taken in order of evidence, a sample does not depend on the order of the columns.
        sample: Any = np.argsort(-(pull[some] ** 2) / information[some])
        sample = sample[:: len(sample) // _MOST_JUDGED + 1]
        units, p, i, o = (each[some][sample] for each in (shape.units, pull, information, odds))
        factors = beam.log_factor(p / units, i / units**2 + precisions, precisions, _ORDERS)
        best = np.argmax(np.logaddexp(0, factors + o).sum(1) + _PREFERENCE)
        precision[some], order[some] = precisions[best] * shape.units[some] ** 2, _ORDERS[best]
    return precision, order


def _allowed(shape: Shape, expansion: Expansion) -> Mask:
    """Less the weights that the data pull to a side of zero which the user's priors rule out."""
    allowed, N = shape.allowed.copy(), shape.n_series
    if (box := Entrywise.merge(shape.task.priors)[0]) is not None:
        pulled = shape.whole(expansion.weights)[:N, 1:, :N].reshape(N, -1)
        blocked = np.where(pulled > 0, box.upper <= 0, box.lower >= 0)
        allowed[:N, 1:, :N] &= ~blocked.reshape(N, -1, N)
    return allowed
