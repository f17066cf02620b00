"""The best order of a group of linked series, and the links that cannot be turned round.

Given an order, each series takes the parents before it that best explain its innovations. Three
things make one order better than another: fewer links, shocks that are further from normal (a
mixture of shocks is nearer to it), and sources whose past also leads their targets. A link is
turned round by moving its target, with that target's ancestors, in front of its source, as in the
GRaSP of Lam, Andrews and Ramsey. One that can be turned at almost no loss, alone or after others,
has no direction.
"""

import functools
import heapq

import numpy as np
from scipy.special import chdtri

from graphem_core._checks import Array, Mask

# A direction is given when the data are e^3, about 20, times likelier with it than without.
CLEAR = 3.0
# Rows count until a link at the floor gains this many prices, so small flaws decide no direction.
_FIRMEST = 4.0

Order = tuple[int, ...]


def _negentropy(x: Array) -> float:
    """How far values of variance 1 are from normal, by Hyvarinen's approximation (1998)."""
    tails = np.mean(np.logaddexp(x, -x)) - np.log(2) - 0.37457
    return float(79.047 * tails**2 + 7.4129 * np.mean(x * np.exp(-x * x / 2)) ** 2)


class Judge:
    """Scores the orders of one connected group of series, in units of log-likelihood."""

    def __init__(self, residuals: Array, leads: Array, near: Mask, price: float, floor: float):
        self.residuals, self.leads, self.K = residuals.T.copy(), leads, len(residuals)
        self.products = residuals.T @ residuals / self.K + 1e-12 * np.eye(len(near))
        self.near, self.children = (
            [frozenset(np.flatnonzero(row).tolist()) for row in each] for each in (near, near.T)
        )
        self.rows = min(self.K, _FIRMEST * price / max(floor, 1e-9))
        self.price = max(price, floor * self.rows)
        # Normal shocks would give chi-squared with two degrees of freedom for each series.
        departure = sum(_negentropy(x / x.std()) for x in self.residuals if x.any())
        self.trust = 0.0
        shaped = 2 * self.K * departure > chdtri(2 * len(near), 1e-3)
        self._family = functools.cache(self._best_family)
        self._score = functools.cache(self._family_score)
        self._shape = functools.cache(self._family_shape)
        if shaped:
            # Real shocks are seldom independent. So however long the data are, their shapes
            # count for a typical link as twice what is clear, and no more.
            none: frozenset[int] = frozenset()
            contrasts = [
                self._shape(i, frozenset([j])) - self._shape(i, none)
                - self._shape(j, frozenset([i])) + self._shape(j, none)
                for i, parents in self._graph(tuple(range(len(near)))).items()
                for j in parents
            ]  # fmt: skip
            self.trust = min(1.0, 2 * CLEAR / (np.median(np.abs(contrasts or [0])) + 1e-9))

    def _regress(self, node: int, parents: frozenset[int]) -> tuple[list[int], Array, float]:
        some = sorted(parents)
        slopes = np.linalg.solve(self.products[some][:, some], self.products[node, some])
        return some, slopes, self.products[node, node] - slopes @ self.products[node, some]

    def _best_family(self, node: int, offered: frozenset[int]) -> frozenset[int]:
        """Add or drop one parent at a time, by the residual variance alone."""

        def loss(parents: frozenset[int]) -> float:
            left = self._regress(node, parents)[2]
            return float(self.rows * np.log(left) + len(parents) * self.price)

        parents: frozenset[int] = frozenset()
        while (best := min([parents, *(parents ^ {j} for j in offered)], key=loss)) != parents:
            parents = best
        return parents

    def _family_score(self, node: int, parents: frozenset[int]) -> float:
        some, _, left = self._regress(node, parents)
        deviance = self.rows * np.log(left) + len(some) * self.price - self.leads[node, some].sum()
        return float(-deviance / 2 + (self.trust and self.trust * self._shape(node, parents)))

    def _family_shape(self, node: int, parents: frozenset[int]) -> float:
        some, slopes, left = self._regress(node, parents)
        shock = self.residuals[node] - slopes @ self.residuals[some]
        return self.K * _negentropy(shock / np.sqrt(left))

    def _graph(self, order: Order) -> dict[int, frozenset[int]]:
        graph: dict[int, frozenset[int]] = {}
        for node in order:
            graph[node] = self._family(node, frozenset(j for j in self.near[node] if j in graph))
        return graph

    def _total(self, graph: dict[int, frozenset[int]]) -> float:
        return sum(self._score(node, parents) for node, parents in graph.items())

    def best(self) -> tuple[Order, Mask]:
        """The best order found, and its links that cannot be turned round."""
        order = tuple(range(len(self.near)))
        while True:
            better, turned = self._explore(order)
            if better is None:
                break
            order = better
        directed = np.zeros((len(order),) * 2, bool)
        for node, parents in self._graph(order).items():
            directed[node, [j for j in parents if (node, j) not in turned]] = True
        return order, directed

    def _explore(self, start: Order) -> tuple[Order | None, set[tuple[int, int]]]:
        """Turn links, cheapest first, until the score rises or each further turn clearly loses."""
        top, queue = self._total(self._graph(start)), [(0.0, start, (-1, -1))]
        turned: set[tuple[int, int]] = set()
        while queue:
            loss, order, link = heapq.heappop(queue)
            if loss < -1e-6:
                return order, turned
            if link in turned:
                continue
            turned.add(link)
            graph, places = self._graph(order), {node: k for k, node in enumerate(order)}
            for node in order:
                # A neighbour that comes first but may not be a parent may be a child instead.
                barred = {
                    j for j in self.children[node] - self.near[node] if places[j] < places[node]
                }
                for source in sorted(graph[node] | barred):
                    if {(node, source), (source, node)} & turned:
                        continue
                    other = _turn(order, graph, places[source], places[node])
                    if (loss := top - self._total(self._graph(other))) < CLEAR:
                        heapq.heappush(queue, (loss, other, (node, source)))
        return None, turned


def _turn(order: Order, graph: dict[int, frozenset[int]], source: int, target: int) -> Order:
    """Move the node at place `target` in front of that at `source`, with its ancestors between."""
    between, moving = order[source + 1 : target + 1], {order[target]}
    for node in reversed(between):
        if node in moving:
            moving |= graph[node]
    ahead, behind = (
        [node for node in between if (node in moving) == side] for side in (True, False)
    )
    return (*order[:source], *ahead, order[source], *behind, *order[target + 1 :])
