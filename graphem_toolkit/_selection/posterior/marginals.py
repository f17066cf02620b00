"""What one fit says of each pair of series, in a form that can be averaged, and the graph."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import attrs
import numpy as np
from scipy.special import expit, logit

from graphem_core._checks import Array, Mask
from graphem_toolkit._selection.posterior.candidate import Candidate
from graphem_toolkit._selection.posterior.pruning import prune
from graphem_toolkit._selection.posterior.quadratic import Quadratic
from graphem_toolkit._selection.posterior.spike_slab import Posterior
from graphem_toolkit._terms.table import CROSS, Indices

# A link is shown with an arrow if its direction has more than this probability.
ARROW = 0.8
# An edge is an echo if less than this share of its weight shows in the response to a shock.
_ARRIVING = 1 / 3
# The odds that a link stands out from the model's errors are its share over their floor, to this
# power. A link at twice the floor thus keeps 94 % of its probability.
_STEEPNESS = 4


class Pairs(NamedTuple):
    """Probabilities, each (N, N) as ``[target, source]``."""

    joined: Array  # of a lagged edge this way, or a link inside a step either way
    lagged: Array  # of a lagged edge this way
    forward: Array  # of a link inside a step that runs this way

    @property
    def direction(self) -> Array:
        """The probability that a link runs this way, if there is one."""
        return np.asarray((self.forward + 1e-12) / (self.forward + self.forward.T + 2e-12))

    @property
    def probabilities(self) -> Array:
        """That each pair is linked this way.

        An arrow claims its direction, and so counts with the probability of that. A link without
        direction claims none, and counts in full. Its less likely way fades as the other nears an
        arrow, so that no probability jumps from one to zero.
        """
        d = self.direction
        credit = np.where(d > ARROW, d, np.minimum(d / (1 - ARROW) / 2, 1))
        return np.asarray(np.clip(self.lagged + (self.joined - self.lagged) * credit, 0, 1))

    def tilted(self, log_odds: Array) -> "Pairs":
        """Add to the log odds that two series are linked at all. Each way keeps its share."""
        either, factors = np.maximum(self.joined, self.joined.T), np.exp(log_odds)
        return Pairs(*(each * factors / (1 + either * (factors - 1)) for each in self))


@attrs.frozen(eq=False, kw_only=True)
class Marginals:
    """Posterior means. Arrays over the terms cover the series as targets, and no hidden driver.

    Attributes
    ----------
    linked, edges : Pairs
        That a pair is linked at all; and that it is also no echo, and stands out from the errors
        of the model.
    echoes : (N, N)
        The probability that a pair is linked by an echo.
    explained : (N, N)
        The share that a pair explains of its target, times the probability that it is joined.
    terms : (N, p + 1, M)
        The inclusion probabilities. A link inside a step has its own both ways.
    moments : (3, N, p + 1, M)
        The powers 0, 1 and 2 of each term's estimate, in the fits that allow that term.
    sources : (M,)
        The source of each node.
    """

    linked: Pairs
    edges: Pairs
    echoes: Array
    explained: Array
    terms: Array
    moments: Array
    sources: Indices

    @classmethod
    def of(
        cls,
        candidate: Candidate,
        quadratic: Quadratic,
        posterior: Posterior,
        raised_floor: float,
        power: float = 1,
    ) -> Self:
        """Those of one fit. The odds of each link's direction are raised to the `power`."""
        spec, table, N = candidate.spec, candidate.spec.terms, candidate.spec.n_series
        part, squares = np.s_[:N, :, : spec.hidden.start], table.by_pair(quadratic.z**2)
        pruned = prune(quadratic, posterior.best | (posterior.terms > 0.5), raised_floor)
        shares = np.where(pruned.shares > 0, pruned.shares, squares / (squares + quadratic.n_rows))
        shares, terms = shares[:N, :N], posterior.terms[part].copy()
        required = table.by_pair(table.required)[:N, :N]
        pairs, links = np.where(required, 1, posterior.pairs[:N, :N]), terms[:, 0, :N].copy()
        lagged = table.by_pair(posterior.terms[:, 1:].sum(1, keepdims=True))[:N, :N]
        confidence = expit(power * logit(spec.ordering.confidence if spec.ordering else 0.5))

        def scaled(by: Array) -> Pairs:
            forward = by * links * confidence + (by * links * (1 - confidence)).T
            joined = 1 - (1 - by * pairs) * (1 - by * links).T
            return Pairs(joined, by * np.where(required, 1, np.minimum(lagged, pairs)), forward)

        echoes = _echoes(candidate, quadratic, raised_floor)[:N, :N] & ~required
        clear = 1 / (1 + (raised_floor / np.maximum(shares, 1e-12)) ** _STEEPNESS * ~required)
        terms[:, 0, :N] += links.T
        estimates, linked = quadratic.estimates[part], scaled(np.ones((N, N)))
        return cls(
            linked=linked,
            edges=scaled(clear * ~echoes),
            echoes=echoes * pairs,
            explained=linked.joined * np.where(pairs < links.T, shares.T, shares),
            terms=np.where(table.required[part], 1, terms),
            moments=table.allowed[part] * np.stack([estimates**0, estimates, estimates**2]),
            sources=table.sources[: spec.hidden.start],
        )

    @classmethod
    def mean(cls, parts: Sequence[Self], weights: Array) -> Self:
        """The mean of several, which may have different numbers of lags.

        Each has one weight, or an (N, N) matrix with one for each pair.
        """
        N, L = len(parts[0].echoes), max(part.terms.shape[1] for part in parts)
        weights = np.broadcast_to(weights.T, (N, N, len(parts))).T
        weights = weights / weights.sum(0)
        by_term = np.concatenate([weights, np.einsum("kii->ki", weights)[..., None]], 2)
        by_term = by_term[:, :, None, np.minimum(parts[0].sources, N)]

        def of_pairs(name: str) -> Array:
            return np.asarray(
                sum(w * getattr(x, name) for w, x in zip(weights, parts, strict=True))
            )

        def of_terms(name: str) -> Array:
            arrays = (getattr(part, name) for part in parts)
            arrays = (np.insert(x, [x.shape[-2]] * (L - x.shape[-2]), 0, -2) for x in arrays)
            return np.asarray(sum(w * x for w, x in zip(by_term, arrays, strict=True)))

        return cls(
            linked=Pairs(*of_pairs("linked")),
            edges=Pairs(*of_pairs("edges")),
            echoes=of_pairs("echoes"),
            explained=of_pairs("explained"),
            terms=of_terms("terms"),
            moments=of_terms("moments"),
            sources=parts[0].sources,
        )

    @property
    def shares(self) -> Array:
        """What each pair explains of its target, if it is joined."""
        return np.asarray(self.explained / np.maximum(self.linked.joined, 1e-300))

    @property
    def prompt(self) -> Array:
        """(N, N), symmetric. A pair's likeliest linear term up to lag 1, over its likeliest."""
        N = len(self.terms)
        early, best = self.terms[:, :2, :N].max(1), np.zeros((len(self.sources), N))
        np.maximum.at(best, self.sources, self.terms.max(1).T)
        return np.asarray((early + early.T + 1e-12) / (best[:N] + best[:N].T + 1e-12))

    @property
    def spread(self) -> Array:
        """The variance of each term's estimate among the fits."""
        mean, square = self.moments[1:] / np.maximum(self.moments[0], 1e-300)
        return np.asarray(np.maximum(square - mean**2, 0))


def probable(probabilities: Array, optional: Mask, fdr: float | None) -> Mask:
    """The pairs that are more likely linked than not, or the most that keep to the rate.

    The expected rate of a set is the mean of one less its probabilities (Newton and others, 2004).
    """
    if fdr is None:
        return np.asarray(probabilities > 0.5)
    doubts = np.sort(1 - probabilities[optional])
    within = doubts[np.cumsum(doubts) <= fdr * np.arange(1, len(doubts) + 1)]
    # Pairs that tie with the first one left out go with it, whatever the columns' order.
    limit = doubts[len(within)] if len(within) < len(doubts) else 1
    return np.where(optional, 1 - probabilities < limit, probabilities > 0.5)


def _echoes(candidate: Candidate, quadratic: Quadratic, floor: float) -> Mask:
    """The pairs whose weights only cancel an indirect path: a shock to the source does not arrive.

    A pair is no echo if one of its other terms explains the share `floor`. Nor is a link inside a
    step, since what seems to cancel there depends on the order.
    """
    weights, table = candidate.weights, candidate.spec.terms
    responses = [np.linalg.inv(np.eye(len(weights)) - weights[:, 0])]
    for lag in range(1, weights.shape[1]):
        pushes = sum(weights[:, k] @ responses[lag - k] for k in range(1, lag + 1))
        responses.append(responses[0] @ pushes)
    held = candidate.nonzero & (table.kinds == CROSS)
    echo = held & (np.abs(np.stack(responses, 1)) < _ARRIVING * np.abs(weights))
    echo[:, 0] = False
    strong = held & ~echo & (quadratic.z**2 * (1 - floor) >= floor * quadratic.n_rows)
    return np.asarray(table.by_pair(echo) & ~table.by_pair(strong))
