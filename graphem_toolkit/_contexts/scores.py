"""Each row's score under the pooled fit: its target's shock times its source, for every term."""

from typing import NamedTuple, Self

import attrs
import numpy as np

from graphem_core._checks import Array, Mask
from graphem_toolkit._contexts.structural import Structural, rows_of
from graphem_toolkit._selection import Choice
from graphem_toolkit._terms.fitted import SHOWN
from graphem_toolkit._terms.table import Indices

# The standard deviation of a weight between standardised series, and of a difference in one.
SLAB = 0.3
# The log prior odds against a change at an unknown time, or against runs that differ.
DOUBT = 4.0
# Shocks and sources count for at most so many standard deviations, so that no row decides alone.
_CLIP = 4.0


class Sums(NamedTuple):
    """For each set of rows and each term between two series, (n_sets, n_terms)."""

    scores: Array
    variances: Array  # the sums of the squared scores, which hold under any volatility


@attrs.frozen(eq=False, kw_only=True)
class Scores:
    """The terms that may differ, and their scores.

    Attributes
    ----------
    columns : (J,)
        The columns of the structural weights, ``lag * S + source``, in which any term may differ.
    held, free : (N, J)
        The terms of the pooled graph, and those with the ones that may join them.
    between : (N, J)
        The free terms that join two different series. Only they can show a change of the graph,
        since a change of level or of noise passes for one in a series' own memory. Links inside
        a step that form a triangle are left out too: they may stand for a shock that the three
        share, and then they follow its volatility.
    shocks, sources : (K, N), (K, J)
        Smoothed, weighted and centred in each run. The shocks are divided by their variance.
    """

    columns: Indices
    held: Mask
    free: Mask
    between: Mask
    shocks: Array
    sources: Array

    @classmethod
    def of(cls, system: Structural, choice: Choice, further: Mask | None = None) -> Self:
        """A term may join the graph at lag 1, or at any of the lags that were asked for.

        So may the `further` terms, (N, p + 1, N), at other lags.
        """
        task, (S, width), N = system.task, system.pooled.weights.shape, choice.terms.n_series
        edges = choice.terms.edges
        edges = edges[(edges["status"] == SHOWN) & (edges["lag"] <= choice.model.n_lags)]
        held, free = np.zeros((2, N, width // S, S), bool)
        held[edges["target"], edges["lag"], edges["source"]] = True
        free[:, 1 : task.start.n_lags + 1, :N] = task.allowed.reshape(N, -1, N)
        if further is not None:
            free[..., :N] |= further
        links, shared = held[:, 0, :N] | held[:, 0, :N].T, np.zeros_like(held)
        shared[:, 0, :N] = links & (links @ links)
        held = held.reshape(N, -1)
        free = held | (free.reshape(N, -1) & (system.pooled.weights[:N] == 0))
        columns = np.flatnonzero(free.any(0))
        return cls(
            columns=columns,
            held=held[:, columns],
            free=free[:, columns],
            between=(free & ~shared.reshape(N, -1))[:, columns]
            & (columns % S != np.arange(N)[:, None]),
            shocks=prepared(system, system.smoothed.shock_scores),
            sources=prepared(system, system.smoothed.states[:, columns]),
        )

    def sums(self, labels: Indices) -> Sums:
        """Those of the terms between series, over the rows of each label."""
        return summed(self.shocks, self.sources, labels, self.between)

    def dispersion(self, first: Sums, second: Sums) -> Array:
        """By how much more than chance the scores of neighbouring sets of rows differ.

        That is 1 under a model that is right, and more where the weights wander or the errors hold
        a pattern. It is estimated for the terms of the graph and for the others, as Wedderburn's
        (1974) quasi-likelihood does, less one standard error.
        """
        squares = (first.scores - second.scores) ** 2 / (first.variances + second.variances)
        held, factors = self.held[self.between], np.ones(squares.shape[1])
        for kind in (held, ~held):
            if n := squares[:, kind].size:
                factors[kind] = max(squares[:, kind].mean() - np.sqrt(2 / n), 1)
        return factors


def prepared(system: Structural, x: Array) -> Array:
    """Shocks or sources, (K, n), centred in each run, weighted and clipped."""
    sizes = np.bincount(system.runs)[:, None]
    x = x - (np.add.reduceat(x, np.cumsum(sizes) - sizes[:, 0]) / sizes)[system.runs]
    x *= np.sqrt(system.row_weights)[:, None]
    limits = _CLIP * x.std(0)
    return np.asarray(np.clip(x, -limits, limits))


def summed(shocks: Array, sources: Array, labels: Indices, terms: Mask) -> Sums:
    """Those over the rows of each label, less their share of the sum over all rows."""
    scores, variances = np.empty((2, labels.max() + 1, terms.sum()))
    for k, rows in enumerate(rows_of(labels)):
        r, z = shocks[rows], sources[rows]
        scores[k], variances[k] = (r.T @ z)[terms], (r.T**2 @ z**2)[terms]
    shares = np.bincount(labels)[:, None] / len(labels)
    return Sums(scores - shares * scores.sum(0), variances + 1e-12)


def log_factor(score: Array, information: Array, variance: Array | float) -> Array:
    """The log Bayes factor of a weight that is N(0, variance), against one that is zero."""
    ratio = information * variance
    return np.asarray((score**2 * variance / (1 + ratio) - np.log1p(ratio)) / 2)


def sparse_evidence(log_factors: Array, rate: float) -> Array:
    """The log Bayes factor that each entry along the last axis differs with this probability."""
    return np.asarray(np.logaddexp(np.log1p(-rate), np.log(rate) + log_factors).sum(-1))
