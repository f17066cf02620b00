"""Which terms are in the graph of which contexts: a spike-and-slab prior over patterns.

A term's weights in the C contexts are Gaussian, with the covariance of one pattern: it is absent,
or constant, or on in a subset of the contexts alone, or unequal. Given the patterns of a target's
other terms, the evidence for each pattern of one term has a closed form, as in Tipping and Faul
(2003). The best single change is made until none is left, and the rate of each kind is learned.
"""

from typing import NamedTuple, Self

import attrs
import numpy as np
from scipy.special import expit, softmax

from graphem_core._checks import Array, Mask
from graphem_toolkit._contexts.design import Design
from graphem_toolkit._contexts.quadratics import Quadratics
from graphem_toolkit._contexts.scores import SLAB
from graphem_toolkit._terms.table import Indices

ABSENT, CONSTANT, PARTIAL, UNEQUAL = range(4)
# The terms of each kind that a learned rate counts beside the real ones.
_IMAGINED = np.array([2, 2, 0.5, 0.25])
_MOST_STEPS = 50
# Once chosen, a weight is estimated under a slab this much wider, so that a large one stays large.
_WIDER = 3


@attrs.frozen(eq=False, kw_only=True)
class Beliefs:
    """What is known of the slots, (N, c), before their patterns are chosen.

    Attributes
    ----------
    kinds : (N, c, 4)
        The kinds of pattern that each may have.
    between, held : Mask
        The terms that join two series, and those of the pooled graph.
    units : Array
        The weight at which a typical shock of the source moves the target by one of its own.
    chances : Array
        The user's probability that the pair is linked, or NaN.
    floors, common_floors : Array
        The least size of a difference, and of a new weight that all contexts have.
    """

    kinds: Mask
    between: Mask
    held: Mask
    units: Array
    chances: Array
    floors: Array
    common_floors: Array

    @property
    def scales(self) -> Array:
        """The standard deviation of each slab. A series' own lags and its noise have wider ones."""
        return np.where(self.between, SLAB, 1.0) * self.units


class Patterns(NamedTuple):
    """The n patterns of a design. The first two are the absent and the constant one."""

    kinds: Indices
    roots: list[Array]  # (n - 1, C, 2), and (1, C, C) for the pattern in which all contexts differ

    @classmethod
    def of(cls, design: Design) -> Self:
        """The covariance of a pattern is its root times the transpose."""
        subsets, ones = design.subsets, np.ones(C := len(design.shares))
        halves = subsets[subsets[:, 0] == 0] - 0.5
        pairs = [(0 * ones, 0 * ones), (ones, 0 * ones), *((each, 0 * ones) for each in subsets)]
        pairs += [(ones, each) for each in halves]
        roots = [np.array(pairs).mT, np.linalg.cholesky(1 + np.eye(C) / 2)[None]][: 1 + (C > 2)]
        counts = [1, 1, len(subsets), len(halves) + (C > 2)]
        return cls(np.repeat([ABSENT, CONSTANT, PARTIAL, UNEQUAL], counts), roots)

    @property
    def covariances(self) -> Array:
        """(n, C, C), for a slab of variance 1."""
        return np.concatenate([root @ root.mT for root in self.roots])

    def log_factors(self, score: Array, information: Array) -> Array:
        """(..., n). Each pattern's evidence against the absent one, for a slab of variance 1.

        The slab is Johnson and Rossell's (2010) moment prior, a Gaussian times the mean square of
        its weights. It gives no credit for a weight that is all but zero.
        """
        parts = []
        for root in self.roots:
            inner = root.mT @ information[..., None, :, :] @ root + np.eye(root.shape[2])
            covariance, b = np.linalg.inv(inner), np.vecmat(score[..., None, :], root)
            mean, real = np.matvec(covariance, b), np.asarray(root.any(1))
            squares = np.vecdot(mean**2 + covariance.diagonal(0, -2, -1), real)
            squares = np.where(real.any(1), squares / real.sum(1).clip(1), 1)
            parts.append((np.vecdot(b, mean) - np.linalg.slogdet(inner)[1]) / 2 + np.log(squares))
        return np.concatenate(parts, -1)


@attrs.frozen(eq=False, kw_only=True)
class Posterior:
    """That of each slot's pattern and of its weights in the contexts, given those of the others.

    Attributes
    ----------
    patterns : Patterns
    chosen, chances : (N, c), (N, c, n)
    score, information : (N, c, C), (N, c, C, C)
        The quadratic in each slot's weights, with the other slots integrated out.
    variances : (N, c, 1, 1)
        Those of the slabs.
    """

    patterns: Patterns
    chosen: Indices
    chances: Array
    score: Array
    information: Array
    variances: Array

    @property
    def kinds(self) -> Indices:
        """(N, c). The kind of each chosen pattern."""
        return self.patterns.kinds[self.chosen]

    def moments(self, chosen: Indices | int | None = None) -> tuple[Array, Array]:
        """The means (N, c, C) and the covariances of the weights, under the chosen patterns."""
        prior = (
            self.variances * self.patterns.covariances[self.chosen if chosen is None else chosen]
        )
        covariance = np.linalg.solve(np.eye(prior.shape[-1]) + prior @ self.information, prior)
        return np.matvec(covariance, self.score), covariance

    def combined(self, combinations: Array) -> tuple[Array, Array, Array]:
        """For (m, C) sums of the contexts' weights, (m, N, c): value, error, and P(not zero).

        The error allows for the patterns that were not chosen. That many contexts differ does not
        show that a given two do, so under the last pattern a contrast starts from even odds, and
        has Savage and Dickey's Bayes factor: its prior density at zero over its posterior one.
        """
        values, squares = self.moments()[0] @ combinations.T, np.zeros(1)
        for k in range(len(self.patterns.kinds)):
            mean, covariance = self.moments(k)
            mean, spread = mean @ combinations.T, np.vecdot(combinations @ covariance, combinations)
            squares = squares + self.chances[..., k, None] * (spread + (mean - values) ** 2)
        priors = np.vecdot(combinations @ self.patterns.covariances, combinations)
        possible = priors > 1e-12
        chances = self.chances @ possible
        if len(self.patterns.roots) > 1:
            spread, prior = spread + 1e-100, self.variances[..., 0] * priors[-1] + 1e-100
            alike = expit(np.log(prior / spread) / 2 - mean**2 / spread / 2)
            chances -= self.chances[..., -1:] * alike * (possible[-1] & ~possible[CONSTANT])
        parts = values * possible[self.chosen], np.sqrt(squares), chances
        value, error, chance = (np.moveaxis(part, -1, 0) for part in parts)
        return value, np.maximum(error, 1e-12), np.minimum(chance, 1)


def select(
    contexts: Quadratics, patterns: Patterns, beliefs: Beliefs, start: Indices | None = None
) -> Posterior:
    """Search on the contexts' quadratics, from these patterns or from the pooled graph."""
    (C, N, c), targets = contexts.score.shape, np.arange(len(beliefs.held))
    chosen = (beliefs.held | ~beliefs.kinds[..., ABSENT]).astype(np.intp)
    chosen = chosen if start is None else start.copy()
    information = np.einsum("gnab,gh->nagbh", contexts.information, np.eye(C)).reshape(N, c * C, -1)
    both = np.concatenate([information, np.moveaxis(contexts.score, 0, -1).reshape(N, -1, 1)], 2)
    variances, covariances = beliefs.scales[..., None, None] ** 2, patterns.covariances
    chances, active = np.eye(len(patterns.kinds))[chosen], targets
    score: Array = np.zeros((N, c, C))
    own: Array = np.zeros((N, c, C, C))
    evidence = np.zeros(chances.shape)
    for _ in range(_MOST_STEPS):
        prior = (variances * covariances[chosen])[active]
        score[active], own[active] = _cavities(both[active], prior)
        scaled = (score * beliefs.scales[..., None])[active], (own * variances)[active]
        evidence[active] = patterns.log_factors(*scaled)
        allowed = _allowed(score, own, patterns, beliefs)
        for _ in range(3):
            odds = evidence + _log_prior(chances, patterns, beliefs, allowed)
            chances = softmax(odds, -1)
        gains = odds.max(-1) - np.take_along_axis(odds, chosen[..., None], -1)[..., 0]
        if not len(active := targets[gains.max(1) > 1e-6]):
            break
        slot = gains.argmax(1)[active]
        chosen[active, slot] = odds[active, slot].argmax(-1)
    variances = variances * np.where(beliefs.between, _WIDER**2, 1)[..., None, None]
    score, own = _cavities(both, variances * covariances[chosen])
    return Posterior(
        patterns=patterns,
        chosen=chosen,
        chances=chances,
        score=score,
        information=own,
        variances=variances,
    )


def _cavities(both: Array, prior: Array) -> tuple[Array, Array]:
    """Each slot's quadratic. `both` is [information, score], and `prior` is (N, c, C, C)."""
    N, c, C, _ = prior.shape
    spread = (both[..., :-1].reshape(N, c * C, c, C).swapaxes(1, 2) @ prior).swapaxes(1, 2)
    given_all = np.linalg.solve(np.eye(c * C) + spread.reshape(N, c * C, -1), both)
    own = np.einsum("nagah->nagh", given_all[..., :-1].reshape(N, c, C, c, C))
    parts = np.concatenate([own, given_all[..., -1].reshape(N, c, C, 1)], -1)
    parts = np.linalg.solve(np.eye(C) - own @ prior, parts)
    return parts[..., -1], (parts[..., :-1] + parts[..., :-1].mT) / 2


def _allowed(score: Array, information: Array, patterns: Patterns, beliefs: Beliefs) -> Mask:
    """(N, c, n). A difference must reach the floor."""
    ridge = np.eye(score.shape[-1]) / SLAB**2
    free = np.linalg.solve(information + ridge, score[..., None])[..., 0]
    kinds = beliefs.kinds.copy()
    kinds[..., PARTIAL:] &= (np.ptp(free, axis=-1) >= beliefs.floors)[..., None]
    return kinds[..., patterns.kinds]


def _log_prior(chances: Array, patterns: Patterns, beliefs: Beliefs, allowed: Mask) -> Array:
    """Terms between series have one set of rates, and a series' own lags have another."""
    of_kind = np.eye(4)[patterns.kinds]
    own = beliefs.held & ~beliefs.between
    counts = [(chances[each] @ of_kind).sum(0) + _IMAGINED for each in (beliefs.between, own)]
    rates = np.where(beliefs.between[..., None], *counts)
    believed = np.clip(beliefs.chances, 1e-9, 1 - 1e-9)
    absent = rates[..., CONSTANT:].sum(-1) * (1 - believed) / believed
    rates[..., ABSENT] = np.where(np.isnan(believed), rates[..., ABSENT], absent)
    each = rates[..., patterns.kinds] / of_kind.sum(0)[patterns.kinds]
    return np.where(allowed, np.log(each), -np.inf)
