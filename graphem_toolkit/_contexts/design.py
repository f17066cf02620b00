"""The contexts of the rows, and the units of evidence."""

import functools
import itertools

import attrs
import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._contexts.structural import rows_of
from graphem_toolkit._terms.table import Indices

# Up to this many groups, single ones, pairs and their complements are all the ways to part them.
_FEW_GROUPS = 5


@attrs.frozen(eq=False, slots=False)
class Design:
    """Each of K rows is in one of G groups and one of P periods, which make C = G P contexts.

    With `runs`, each run in each context is a unit, whose weights vary around those of its context.
    Without them the contexts are the units.
    """

    groups: Indices
    periods: Indices
    runs: Indices | None

    @functools.cached_property
    def shape(self) -> tuple[int, int]:
        """G and P."""
        return int(self.groups.max()) + 1, int(self.periods.max()) + 1

    @functools.cached_property
    def contexts(self) -> Indices:
        """(K,). The context of each row."""
        return self.groups * self.shape[1] + self.periods

    @functools.cached_property
    def shares(self) -> Array:
        """(C,). The share of the rows in each context."""
        return np.bincount(self.contexts, minlength=np.prod(self.shape)) / len(self.contexts)

    @functools.cached_property
    def units(self) -> Indices:
        """(K,). The unit of each row."""
        keys = self.contexts + (0 if self.runs is None else self.runs * len(self.shares))
        return np.unique(keys, return_inverse=True)[1]

    @functools.cached_property
    def members(self) -> list[Indices]:
        """The rows of each unit."""
        return rows_of(self.units)

    @functools.cached_property
    def firsts(self) -> Indices:
        """(U,). The first row of each unit."""
        return np.array([rows[0] for rows in self.members])

    @functools.cached_property
    def membership(self) -> Array:
        """(C, U). 1 where a unit belongs to a context."""
        return np.eye(len(self.shares))[:, self.contexts[self.firsts]]

    def context_sums(self, array: Array) -> Array:
        """(U, ...). For each unit, the sum of an array over the units of its context."""
        return np.tensordot(self.membership, array, 1)[self.contexts[self.firsts]]

    def run_sums(self, array: Array) -> Array:
        """(n_runs, ...). The sum of an array over each run's units, which follow each other."""
        assert self.runs is not None
        return np.add.reduceat(array, np.unique(self.runs[self.firsts], return_index=True)[1])

    def run_means(self, array: Array) -> Array:
        """(n_runs, ...). The same as a mean, weighted by the units' rows."""
        sizes = np.bincount(self.units).reshape(-1, *[1] * (array.ndim - 1))
        return self.run_sums(sizes * array) / self.run_sums(1.0 * sizes)

    @property
    def subsets(self) -> Array:
        """(n, C). The sets of contexts in which a term may be on alone, and their complements.

        They are each group, each span of periods, and each group from a change on, as after a
        treatment. While the groups are few, they are also each two of them.
        """
        (G, P), (group, period) = self.shape, np.indices(self.shape).reshape(2, -1)
        sets = [(group == g) & (period >= a) for g in range(G) for a in range(P)]
        if G <= _FEW_GROUPS:
            sets += [np.isin(group, two) for two in itertools.combinations(range(G), 2)]
        sets += [(a <= period) & (period < b) for a, b in itertools.combinations(range(P + 1), 2)]
        sets = [each for each in sets if not each.all()]
        both = np.reshape([*sets, *(~each for each in sets)], (-1, G * P))
        return np.asarray(np.unique(both, axis=0), float)

    @property
    def contrasts(self) -> Array:
        """(G - 1 + P - 1, C). Each later group less the first; then each period less the last."""
        G, P = self.shape
        of_groups, of_periods = self.shares.reshape(G, P).sum(1), self.shares.reshape(G, P).sum(0)
        between = np.kron(np.eye(G)[1:] - np.eye(G)[0], of_periods)
        return np.vstack([between, np.kron(of_groups, np.diff(np.eye(P), axis=0))])
