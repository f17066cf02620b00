"""Which terms are in the graph of which contexts: a spike-and-slab prior over patterns.

A term's weights in the C contexts are Gaussian, with the covariance of one pattern: it is absent,
or constant, or on in a subset of the contexts alone, or unequal. Given the patterns of a target's
other terms, the evidence for each pattern of one term has a closed form, as in Tipping and Faul
(2003). The best single change is made until none is left, and the rate of each kind is learned.
"""

import functools
from typing import Any, NamedTuple, Self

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
# No target changes more of its patterns than this, and less probable patterns add to no error.
_MOST_STEPS, _NEGLIGIBLE = 50, 1e-9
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
    def as_pooled(self) -> Self:
        """The same with one kind for each slot: constant if it is held or required, else absent."""
        present = self.held | ~self.kinds[..., ABSENT]
        return attrs.evolve(self, kinds=np.eye(4, dtype=bool)[present.astype(int)])

    @property
    def scales(self) -> Array:
        """The standard deviation of each slab. A series' own lags and its noise have wider ones."""
        return np.where(self.between, SLAB, 1.0) * self.units


class Patterns(NamedTuple):
    """The n patterns of a design. The first two are the absent and the constant one.

    The covariance of each is its root times the transpose, for a slab of variance 1. A root has at
    most two columns that are not zero, but for the last of more than two contexts, in which all of
    them differ.
    """

    kinds: Indices
    roots: Array  # (n, C, C)

    @classmethod
    def of(cls, design: Design) -> Self:
        """A term is on in a subset alone, or has one weight there and another elsewhere."""
        subsets, C = design.subsets, len(design.shares)
        halves = subsets[subsets[:, 0] == 0] - 0.5
        counts = [1, 1, len(subsets), len(halves) + (C > 2)]
        kinds = np.repeat([ABSENT, CONSTANT, PARTIAL, UNEQUAL], counts)
        roots = np.zeros((len(kinds), C, C))
        roots[1:, :, 0], roots[kinds == PARTIAL, :, 0] = 1, subsets
        roots[2 + len(subsets) :][: len(halves), :, 1:2] = halves[..., None]
        if C > 2:
            roots[-1] = np.linalg.cholesky(1 + np.eye(C) / 2)
        return cls(kinds, roots)

    @property
    def covariances(self) -> Array:
        """(n, C, C)."""
        return self.roots @ self.roots.mT

    def log_factors(self, score: Array, information: Array) -> Array:
        """(..., n). Each pattern's evidence against the absent one, for a slab of variance 1."""
        roots = self.roots
        parts = [roots[:-1, :, :2], roots[-1:]] if roots.shape[1] > 2 else [roots]
        return np.concatenate([_log_factors(part, score, information) for part in parts]).T


def _log_factors(roots: Array, score: Array, information: Array) -> Array:
    """The slab is Johnson and Rossell's (2010) moment prior, which gives no credit near zero.

    It is a Gaussian times the mean square of its weights. The matrices are tiny and many, so they
    are inverted all at once, by the sweep operator.
    """
    r, real = roots.shape[2], np.asarray(roots.any(1)).T[..., None, None]
    inner = np.tensordot(np.einsum("ngi,nhj->ijngh", roots, roots), information.T, 2)
    inner[range(r), range(r)] += 1
    b, log_determinant = np.tensordot(np.moveaxis(roots, 2, 0), score.T, 1), 0
    for k in range(r):
        pivot = inner[k, k].copy()
        row, log_determinant = inner[k] / pivot, log_determinant + np.log(pivot)
        inner -= inner[:, k, None] * row
        inner[k], inner[:, k], inner[k, k] = row, row, -1 / pivot
    mean = -np.sum(inner * b, 1)
    squares = np.sum((mean**2 - inner[range(r), range(r)]) * real, 0) / real.sum(0).clip(1)
    return np.asarray((np.sum(b * mean, 0) - log_determinant) / 2 + np.log(squares + ~real.any(0)))


@attrs.frozen(eq=False, slots=False)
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

    @functools.cached_property
    def means(self) -> Array:
        """(N, c, C). Those of the weights, under the chosen patterns."""
        return self._moments(..., self.chosen)[0]

    def _moments(self, slots: Any, patterns: Indices | int) -> tuple[Array, Array]:
        prior = self.variances[slots] * self.patterns.covariances[patterns]
        spread = np.eye(prior.shape[-1]) + prior @ self.information[slots]
        covariance = np.linalg.solve(spread, prior)
        return np.matvec(covariance, self.score[slots]), covariance

    def combined(self, combinations: Array) -> tuple[Array, Array, Array]:
        """For (m, C) sums of the contexts' weights, (m, N, c): value, error, and P(not zero).

        The error allows for the patterns that were not chosen. That many contexts differ does not
        show that a given two do, so under the last pattern a contrast starts from even odds, and
        has Savage and Dickey's Bayes factor: its prior density at zero over its posterior one.
        """

        def moments(slots: Any, patterns: Indices | int) -> tuple[Array, Array]:
            mean, covariance = self._moments(slots, patterns)
            spread = np.vecdot(combinations @ covariance, combinations)
            # Rounding can make it negative, where a series hardly moves.
            return mean @ combinations.T, np.maximum(spread, 0)

        values = self.means @ combinations.T
        target, slot, pattern = at = np.nonzero(self.chances > _NEGLIGIBLE)
        (mean, spread), squares = moments((target, slot), pattern), np.zeros(values.shape)
        spread += (mean - values[target, slot]) ** 2
        np.add.at(squares, (target, slot), self.chances[at][:, None] * spread)
        priors = np.vecdot(combinations @ self.patterns.covariances, combinations)
        possible = priors > 1e-12
        chances = self.chances @ possible
        if self.score.shape[-1] > 2:
            mean, spread = moments(..., -1)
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
    score, information = (np.moveaxis(part, 0, 1) for part in contexts)
    (N, C, _), scales = score.shape, beliefs.scales[..., None, None]
    chosen = beliefs.as_pooled.kinds.argmax(-1) if start is None else start.copy()
    of_kind, active = np.eye(4)[patterns.kinds], np.arange(N)
    # The patterns of one kind share its prior probability equally.
    shares, evidence = of_kind / of_kind.sum(0).clip(1), np.zeros((*chosen.shape, len(of_kind)))
    of_kinds = of_kind[chosen]
    for _ in range(_MOST_STEPS):
        size = scales[active]
        b, F = _cavities(score[active], information[active], size * patterns.roots[chosen[active]])
        # A difference must reach the floor.
        free = np.linalg.solve(F + np.eye(C) / SLAB**2, b[..., None])[..., 0]
        kinds = beliefs.kinds[active]
        kinds[..., PARTIAL:] &= (np.ptp(free, axis=-1) >= beliefs.floors[active])[..., None]
        factors = patterns.log_factors(b * size[..., 0], F * size**2)
        factors = np.where(kinds[..., patterns.kinds], factors, -np.inf)
        evidence[active] = factors - factors.max(-1, keepdims=True)
        likelihoods = np.exp(evidence) @ shares
        for _ in range(3):
            joint = likelihoods * (rates := _rates(of_kinds, beliefs))
            of_kinds = joint / joint.sum(-1, keepdims=True)
        odds = evidence + np.log(rates @ shares.T)
        gains = odds.max(-1) - np.take_along_axis(odds, chosen[..., None], -1)[..., 0]
        if not len(active := np.flatnonzero(gains.max(1) > 1e-6)):
            break
        slot = gains.argmax(1)[active]
        chosen[active, slot] = odds[active, slot].argmax(-1)
    scales = scales * np.where(beliefs.between, _WIDER, 1)[..., None, None]
    cavities = _cavities(score, information, scales * patterns.roots[chosen])
    return Posterior(patterns, chosen, softmax(odds, -1), *cavities, scales**2)


def _cavities(score: Array, information: Array, roots: Array) -> tuple[Array, Array]:
    """Each slot's quadratic, from the contexts', (N, C, c), and the priors' roots, (N, c, C, C).

    Few columns of the roots L are not zero, so all slots are integrated out by Woodbury's identity,
    ``F - F L (I + L' F L)^-1 L' F``. Each slot's own prior is then taken out again.
    """
    (N, C, c), target = score.shape, np.arange(len(score))[:, None]
    real = roots.any(2).reshape(N, -1)
    slot, column = np.divmod(np.argsort(~real, kind="stable")[:, : real.sum(1).max()], C)
    L = roots[target, slot, :, column]  # (N, m, C)
    LF = L[..., None] * information[target, :, slot]  # (N, m, C, c)
    inner = np.vecdot(LF[target, :, :, slot], L[:, :, None]) + np.eye(L.shape[1])
    whitening = np.linalg.inv(np.linalg.cholesky(inner))
    W = (whitening @ LF.reshape(N, -1, C * c)).reshape(LF.shape).transpose(0, 3, 2, 1)
    b = score.mT - np.matvec(W, np.matvec(whitening, np.vecdot(L, score[target, :, slot]))[:, None])
    F = information.diagonal(0, 2, 3).mT[..., None] * np.eye(C) - W @ W.mT
    both = np.concatenate([F, b[..., None]], -1)
    both = np.linalg.solve(np.eye(C) - F @ roots @ roots.mT, both)
    return both[..., -1], (both[..., :-1] + both[..., :-1].mT) / 2


def _rates(chances: Array, beliefs: Beliefs) -> Array:
    """(N, c, 4). The prior odds of each kind of pattern, from the slots' chances of being of it.

    Terms between series have one set of rates, and a series' own lags have another.
    """
    own = beliefs.held & ~beliefs.between
    counts = [each.ravel() @ chances.reshape(-1, 4) + _IMAGINED for each in (beliefs.between, own)]
    rates: Array = np.where(beliefs.between[..., None], *counts)
    if (given := ~np.isnan(beliefs.chances)).any():
        believed = beliefs.chances[given].clip(1e-9, 1 - 1e-9)
        rates[given, ABSENT] = rates[given, CONSTANT:].sum(-1) * (1 - believed) / believed
    return rates
