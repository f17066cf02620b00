"""The times at which the graph changes: a score test in each stretch, and binary segmentation.

Each term's score, summed up to a time, gives a Bayes factor for a change of that term there. Mixing
each with the chance that the term does not change, and multiplying, gives Xie and Siegmund's (2013)
mixture statistic, which finds a change in a few terms among many.
"""

import itertools
from typing import Self

import attrs
import numpy as np
from scipy.special import expit, logsumexp, softmax

from graphem_core._checks import Array, Mask
from graphem_toolkit._contexts.scores import DOUBT, SLAB, Scores, Sums, log_factor, sparse_evidence
from graphem_toolkit._contexts.study import FEWEST_ROWS
from graphem_toolkit._terms.table import Indices

# So many terms are expected to take part in a change.
_CHANGED_TERMS = 3
# Times are tried at the ends of at most so many blocks, each of at least so many rows.
_MOST_BLOCKS, _BLOCK_ROWS = 48, 10
# Dispersion is measured between stretches of so many blocks, and no period is shorter than that.
_STRETCH = 3
# The sums of all blocks hold at most so many numbers, which only hundreds of series reach.
_MOST_SUMS = 10**7
# A graph that changes more often than this rather drifts, and each further period costs much.
_MOST_CHANGES = 6
# The interval of a change holds its time with this probability.
_LEVEL = 0.9


@attrs.frozen(eq=False)
class Scan:
    """The sums of the scores over blocks of time, and the position at which each block starts."""

    starts: Indices
    sums: Sums
    dispersion: Array

    @classmethod
    def of(cls, scores: Scores, positions: Indices, given: list[int]) -> Self:
        """Blocks have about equal numbers of rows, and one starts at each given position."""
        affordable = max(_MOST_SUMS // max(int(scores.between.sum()), 1), 4 * _STRETCH)
        n = max(min(_MOST_BLOCKS, len(positions) // _BLOCK_ROWS, affordable), 1)
        even = np.sort(positions)[np.arange(n) * len(positions) // n]
        starts = np.union1d(even, np.array(given, np.intp))
        sums = scores.sums(starts.searchsorted(positions, "right") - 1)
        firsts = np.arange(0, len(starts), _STRETCH)
        U, V = (np.add.reduceat(each, firsts) for each in sums)
        return cls(starts, sums, scores.dispersion(Sums(U[1:], V[1:]), Sums(U[:-1], V[:-1])))

    def search(self, most: int) -> list[int]:
        """Split the period with the strongest evidence, and then drop what later splits explain."""
        ends = [0, len(self.starts)]
        while len(ends) < min(most, _MOST_CHANGES) + 2:
            evidence, block = max(map(self._best, ends, ends[1:]))
            if evidence <= DOUBT:
                break
            ends = sorted([*ends, block])
        k = 1
        while k < len(ends) - 1:
            evidence, block = self._best(ends[k - 1], ends[k + 1])
            ends[k : k + 1] = [block] * (evidence > DOUBT)
            k += evidence > DOUBT
        return [int(self.starts[block]) for block in ends[1:-1]]

    def probabilities(self, positions: list[int], *, given: bool) -> Array:
        """That of each change, between its neighbours. A given time has even odds beforehand."""
        ends = [0, *self.starts.searchsorted(positions).tolist(), len(self.starts)]
        odds = [
            self._evidence(a, b, np.array([at]))[0] if given else self._best(a, b)[0] - DOUBT
            for a, at, b in zip(ends, ends[1:], ends[2:], strict=False)
        ]
        return np.asarray(expit(np.array(odds, float)))

    def _best(self, first: int, last: int) -> tuple[float, int]:
        """The log Bayes factor for a change among these blocks, and its likeliest place.

        A change that is later undone hardly shows in the whole, so two parts are searched as well.
        """
        third, found = (last - first) // 3, [(-np.inf, first)]
        for a, b in ((first, last), (first, last - third), (first + third, last)):
            if len(splits := np.arange(a + _STRETCH, b - _STRETCH + 1)):
                evidence = self._evidence(a, b, splits)
                mean = logsumexp(evidence) - np.log(3 * len(splits))
                found.append((float(mean), int(splits[evidence.argmax()])))
        return float(logsumexp([each for each, _ in found])), max(found)[1]

    def _evidence(self, first: int, last: int, splits: Indices) -> Array:
        U, V = (np.cumsum(each[first:last], 0) for each in self.sums)
        share = V[splits - first - 1] / V[-1]
        score, information = U[splits - first - 1] - share * U[-1], V[-1] * share * (1 - share)
        factors = log_factor(score / self.dispersion, information / self.dispersion, SLAB**2)
        return sparse_evidence(factors, _CHANGED_TERMS / (U.shape[1] + 3 * _CHANGED_TERMS))


def locate(
    cuts: list[int], scores: Scores, positions: Indices, departures: Array, dispersion: float
) -> Indices:
    """(n, 3). The posterior median of each change's position, and the ends of its interval.

    `departures` are the (N, J) weights of each period, less the pooled ones. With d such a
    departure times a row's sources, and r its shock over its variance, the row's log-likelihood is
    ``r d - var(r) d^2 / 2``.
    """
    # Each change stays on its side of the middles between them, so that none passes another.
    ends = [0, *((a + b) // 2 for a, b in itertools.pairwise(cuts)), positions.max() + 1]
    levels, dates = [0.5, (1 - _LEVEL) / 2, (1 + _LEVEL) / 2], []
    for k, (first, last) in enumerate(itertools.pairwise(ends)):
        rows = (first <= positions) & (positions < last)
        r, d = scores.shocks[rows], scores.sources[rows] @ departures[k : k + 2].mT
        before, after = np.sum(r * d - r.var(0) * d**2 / 2, -1)
        gains = np.cumsum(np.bincount(positions[rows] - first, before - after))[:-1]
        dates.append(first + 1 + np.cumsum(softmax(gains / dispersion)).searchsorted(levels))
    return np.array(dates)


def apart(cuts: Indices, n_positions: int) -> Mask:
    """The changes that leave no period too short to have weights. Few waves may each be one."""
    least = min(FEWEST_ROWS, n_positions // FEWEST_ROWS)
    return (np.diff(cuts, prepend=0) >= least) & (cuts <= n_positions - least)
