"""The spike-and-slab prior, learned from the data, and the inclusion probabilities under it.

A weight is zero, or is drawn from a slab (Mitchell and Beauchamp, 1988). The rates of inclusion
and the slabs are those that suit the posterior, as in George and Foster's empirical Bayes (2000).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from graphem_core._checks import Array, Mask
from graphem_toolkit._selection.posterior import beam
from graphem_toolkit._selection.posterior.quadratic import Quadratic
from graphem_toolkit._terms.table import CROSS, EXOGENOUS, OWN, TermTable

# The slabs to choose from: the order of the zero at zero, and the weights' root mean square.
_ORDERS, _SIZES = (grid.reshape(-1, 1) for grid in np.mgrid[:3, -10:7])
_SIZES = 0.3 * 1.35**_SIZES
# Their log prior, which decides while there are few edges.
_PREFERENCE = (_ORDERS / 2 - np.log(_SIZES / 0.3) ** 2)[:, 0]
# The slabs are judged on so many of the likeliest terms, and on an ever thinner sample of the rest.
_ALL_JUDGED = 100
# A row's quadratic takes the other rows' graphs as known, so it overstates the evidence a little.
_LEARNING_RATE = 0.85
# The class of the terms of features, beside the kinds of the linear terms.
_NONLINEAR = 3


class Posterior(NamedTuple):
    """The likeliest support, and the inclusion probabilities of the terms and of the pairs."""

    best: Mask
    terms: Array
    pairs: Array


def inclusion(
    quadratic: Quadratic, support: Mask, widths: list[int], temperature: float = 1
) -> Posterior:
    """Learn the prior and find the posterior in turn, once for each width of the beam.

    The log-likelihood is divided by `temperature`, as in a quasi-likelihood.
    """
    terms, at, rate = quadratic.terms, quadratic.among, _LEARNING_RATE / temperature
    possible = quadratic.log_odds > -np.inf
    information = rate / (quadratic.errors**2 + ~terms.allowed)
    score, support = quadratic.estimates * information, support & possible
    classes = np.where(terms.nonlinear, _NONLINEAR, terms.kinds)
    posterior = Posterior(support, 1.0 * support, 1.0 * terms.by_pair(support))
    n_terms = (
        support.sum(1) @ (terms.sources[:, None] == terms.sources)
        if terms.nonlinear.any()
        else support.sum(1)
    )
    for k, width in enumerate(widths):
        odds, opening = _prior_log_odds(terms, classes, possible, posterior)
        odds = odds + rate * quadratic.log_odds
        alone = odds + opening * (n_terms[:, None] == support)
        if k == 0 or width > 1:
            free = np.where(possible & ~terms.required, classes, -1)
            precision, order = _slabs(quadratic, free, score, information, alone)
        rows = beam.Rows(
            rate * quadratic.curvature,
            rate * quadratic.score,
            precision=at(precision),
            order=at(order),
            odds=at(odds),
            opening=at(opening),
            groups=quadratic.sources,
            required=at(terms.required),
        )
        found = beam.posterior(rows, at(posterior.best), width)
        # A term that is too weak to be searched is judged beside the given support.
        weak = expit(beam.log_factor(score, information + precision, precision, order) + alone)
        unsearched = 1 - np.prod(1 - quadratic.placed(0 * found.entries, weak), axis=1)
        searched = np.maximum(
            terms.by_pair(quadratic.placed(found.groups, 0.0), partners=False),
            terms.by_pair(quadratic.placed(found.entries, 0.0) * terms.nonlinear),
        )
        posterior = Posterior(
            best=quadratic.placed(found.best, False),
            terms=quadratic.placed(found.entries, weak),
            pairs=1 - (1 - searched) * (1 - terms.by_pair(unsearched[:, None])),
        )
    return posterior


def _prior_log_odds(
    terms: TermTable, classes: Array, possible: Mask, posterior: Posterior
) -> tuple[Array, Array]:
    """Each term's log odds, and what is added once for its pair, to suit a posterior.

    A pair of series is linked with one probability, unless the user gave its own. It then chooses
    its terms, so a further lag of a linked pair is cheap. The other classes of term have a rate at
    each lag. Every count gains an imagined case, which favours early lags.
    """
    free, lags = possible & ~terms.required, np.arange(terms.shape[1])
    members = np.array([free & (classes == each) for each in (CROSS, OWN, EXOGENOUS, _NONLINEAR)])
    places = members.sum((1, 3))
    counts = (members * posterior.terms).sum((1, 3)) + terms.imagined_counts
    rates = counts / (places + 2)

    pairs, choices = terms.by_pair(free & (terms.kinds == CROSS)), [CROSS, _NONLINEAR]
    linked, found = posterior.pairs[pairs].sum() + 1, (counts * (places > 0))[choices] + 1e-9
    # Some pairs are let have two terms, however few have been seen to.
    wanted = rates[choices] = found * max(1 / (linked + 1), 1.1 / found.sum())
    for _ in range(20):  # a linked pair has at least one term, which makes each look likelier
        some = 1 - np.prod(1 - np.minimum(rates[choices], 0.9))
        rates[choices] = np.minimum(wanted * some, 0.9)
    # A link inside a step joins two series one way only, so it has half as many places.
    n_places = (pairs.sum() + terms.n_series + 1) * (1 - found[0, 0] / found.sum() / 2)
    learned = logit(min(linked / n_places, 0.5))
    opening = np.where(np.isnan(terms.prior_log_odds), learned, terms.prior_log_odds)
    opening = terms.by_term(opening - np.log(1 / np.prod(1 - rates[choices]) - 1))
    optional = terms.by_term(terms.by_pair(terms.optional))
    return logit(rates)[classes, lags[:, None]], np.where(optional, opening, 0.0)


def _slabs(
    quadratic: Quadratic, classes: Array, score: Array, information: Array, odds: Array
) -> tuple[Array, Array]:
    """Each term's precision and order: those that make the estimates of its class likeliest."""
    precision, order, units = quadratic.ridge.copy(), np.zeros(odds.shape), quadratic.terms.units
    precisions = (2 * _ORDERS + 1) / _SIZES**2
    for some in (classes == each for each in range(classes.max() + 1)):
        # Taken in order of evidence, a sample does not depend on the order of the columns.
        ranked = np.argsort(-(score[some] ** 2) / information[some] / 2 - odds[some])
        # The n-th in that order stands for about n / _ALL_JUDGED of those around it.
        n = len(ranked)
        ends = np.geomspace(1, n + 1, round(_ALL_JUDGED * np.log(n + 1)) + 1)
        ends = np.unique(ends.round().astype(int)) - 1
        sample = ranked[(ends[:-1] + ends[1:]) // 2]
        u, s, i, o = (each[some][sample] for each in (units, score, information, odds))
        factors = beam.log_factor(s / u, i / u**2 + precisions, precisions, _ORDERS)
        best = np.argmax(np.logaddexp(0, factors + o) @ np.diff(ends) + _PREFERENCE)
        precision[some], order[some] = precisions[best] * units[some] ** 2, _ORDERS[best]
    return precision, order
