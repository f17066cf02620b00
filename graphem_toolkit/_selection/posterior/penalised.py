"""How the user's penalties and constraints reach the posterior."""

from collections.abc import Callable

import attrs
import numpy as np

from graphem_core import Entrywise, feasible
from graphem_core._checks import Array
from graphem_toolkit._selection.posterior.candidate import Candidate
from graphem_toolkit._selection.posterior.order_search import CLEAR
from graphem_toolkit._selection.posterior.ordering import possible_links
from graphem_toolkit._selection.posterior.quadratic import Quadratic, expand

# A term with a smaller z-score is improbable with or without a penalty.
_PLAUSIBLE_Z = 2.0


def penalised_quadratic(candidate: Candidate, refit: Callable[[Candidate], Candidate]) -> Quadratic:
    """The quadratic of the log-likelihood less the user's priors, with each feature as one term.

    A prior g multiplies the density of the weights by exp(-g), so it lowers the odds of a term by
    what it takes from that term's evidence. All plausible terms are fitted under g, and g is
    replaced by its tangent s at those weights w, which is exact for a lasso. For another prior a
    term's log odds gain the difference, ``s w - g(w) + g(0)``. A term that g sets to zero is out.
    """
    quadratic, terms = expand(candidate), candidate.spec.terms
    if not candidate.spec.task.priors:
        return quadratic.by_features()
    plausible = np.abs(quadratic.by_features().z) > _PLAUSIBLE_Z
    trial = refit(candidate.holding(candidate.support | plausible))
    crushed = trial.support & ~trial.nonzero & ~terms.required
    crushed |= ~terms.beside(~crushed)
    # The others' estimates are wanted beside the terms that are left.
    quadratic = expand(attrs.evolve(trial, support=trial.support & ~crushed), at_mode=True)
    outside = np.where(quadratic.estimates > 0, terms.penalty.upper <= 0, terms.penalty.lower >= 0)
    log_odds = quadratic.log_odds - _paid(trial)
    log_odds[(crushed | outside) & ~terms.required] = -np.inf
    return attrs.evolve(quadratic, log_odds=log_odds).by_features()


def _paid(candidate: Candidate) -> Array:
    """By how much the user's priors would fall if each weight alone were zero."""
    terms, weights = candidate.spec.terms, candidate.weights
    paid = np.abs(weights) * (terms.penalty.l1 + terms.penalty.l2 * np.abs(weights) / 2)
    paid, A = terms.flat(paid).copy(), terms.flat(weights).copy()
    for prior in Entrywise.merge(candidate.spec.user_priors)[1]:
        if prior.is_constraint:
            continue
        whole = prior.value(A)
        for place in zip(*np.nonzero(terms.flat(candidate.nonzero & ~terms.required)), strict=True):
            weight, A[place] = A[place], 0.0
            paid[place] += np.nan_to_num(whole - prior.value(A), neginf=0.0)
            A[place] = weight
    return np.asarray(terms.whole(paid))


def permitted_reverse(fit: Candidate, reverse: Array) -> Array:
    """What the user's priors leave of the weights that links would have the other way round.

    Each must keep to the constraints on its own. A prior that is not convex may also object to a
    link having both ways, as one against cycles does: the second then costs more than the first.
    """
    spec, reverse = fit.spec, reverse * possible_links(fit.spec)
    flat, priors = spec.terms.flat, spec.user_priors
    for target, source in np.argwhere(reverse) if priors else ():
        place, fitted = (target, 0, source), (source, 0, target)
        alone, neither, both = np.zeros(spec.terms.shape), fit.weights.copy(), fit.weights.copy()
        alone[place], neither[fitted], both[place] = reverse[target, source], 0, both[fitted]
        costs = [
            sum(prior.value(flat(weights)) for prior in priors if not prior.convex)
            for weights in (neither, fit.weights, both)
        ]
        objects = costs[2] - costs[1] > costs[1] - costs[0] + CLEAR
        reverse[target, source] = 0 if objects else feasible(flat(alone), priors)[target, source]
    return np.asarray(reverse)
