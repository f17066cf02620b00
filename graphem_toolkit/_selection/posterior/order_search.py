"""The best order of a group of linked series, and how sure the direction of each link is.

Given an order, each series takes the parents before it that best explain its innovations. Three
things make one order better than another: fewer links, shocks that are further from normal (a
mixture of shocks is nearer to it), and sources whose past also leads their targets. A link is
turned round by moving its target, with that target's ancestors, in front of its source, as in the
GRaSP of Lam, Andrews and Ramsey (2022). The least that turning it loses, alone or after others, is
the log odds of its direction.
"""

import functools
import heapq
import itertools
from collections.abc import Iterable

import numpy as np
from scipy.special import chdtri, expit

from graphem_core._checks import Array, Mask

# A direction is certain when the data are e^3, about 20, times likelier with it than without.
CLEAR = 3.0
# Rows are capped where a link at the floor gains this many penalties, so that in a long table a
# small error of the model does not decide a direction.
_FIRMEST = 4.0

Order = tuple[int, ...]
Graph = dict[int, frozenset[int]]  # the parents of some nodes


def _negentropy(x: Array) -> float:
    """How far values of variance 1 are from normal, by Hyvarinen's approximation (1998)."""
    tails = np.mean((size := np.abs(x)) + np.log1p(np.exp(-2 * size))) - np.log(2) - 0.37457
    return float(79.047 * tails**2 + 7.4129 * np.mean(x * np.exp(-x * x / 2)) ** 2)


class OrderSearch:
    """Scores the orders of one connected group of series, in units of log-likelihood."""

    def __init__(self, residuals: Array, leads: Array, near: Mask, penalties: Array, floor: float):
        self.residuals, self.leads, self.K = residuals.T.copy(), leads, len(residuals)
        self.products = residuals.T @ residuals / self.K + 1e-12 * np.eye(len(near))
        self.near, self.children = (
            [frozenset(np.flatnonzero(row).tolist()) for row in each] for each in (near, near.T)
        )
        self.rows = min(float(self.K), _FIRMEST * float(np.median(penalties)) / max(floor, 1e-9))
        self.penalties = np.maximum(penalties, floor * self.rows)
        # Normal shocks would give chi-squared with two degrees of freedom for each series.
        departure = sum(_negentropy(x / x.std()) for x in self.residuals if x.any())
        self.shape_weight = 0.0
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
                for i, parents in self._families(range(len(near)), tuple(range(len(near)))).items()
                for j in parents
            ]  # fmt: skip
            self.shape_weight = min(1.0, 2 * CLEAR / (np.median(np.abs(contrasts or [0])) + 1e-9))

    def _regress(self, node: int, parents: frozenset[int]) -> tuple[list[int], Array, float]:
        some = sorted(parents)
        slopes = np.linalg.solve(self.products[some][:, some], self.products[node, some])
        return some, slopes, self.products[node, node] - slopes @ self.products[node, some]

    def _best_family(self, node: int, offered: frozenset[int]) -> frozenset[int]:
        """Add or drop one parent at a time, by Goodnight's reversible sweep of the products."""
        if not offered:
            return offered
        some = [*sorted(offered), node]
        swept, held = self.products[some][:, some], np.zeros(len(offered), bool)
        while True:
            left = swept[-1, -1] - swept[-1, :-1] ** 2 / swept.diagonal()[:-1]
            changes = self.rows * np.log(np.maximum(left / swept[-1, -1], 1e-12))
            changes += np.where(held, -1, 1) * self.penalties[node, some[:-1]]
            if changes[j := changes.argmin()] > -1e-6:
                return frozenset(np.compress(held, some).tolist())
            column, pivot = swept[j].copy(), swept[j, j]
            swept -= column * (column / pivot)[:, None]
            swept[j] = swept[:, j] = column / abs(pivot)
            swept[j, j], held[j] = -1 / pivot, not held[j]

    def _family_score(self, node: int, parents: frozenset[int]) -> float:
        some, _, left = self._regress(node, parents)
        deviance = self.rows * np.log(left) + (self.penalties - self.leads)[node, some].sum()
        return float(
            -deviance / 2 + (self.shape_weight and self.shape_weight * self._shape(node, parents))
        )

    def _family_shape(self, node: int, parents: frozenset[int]) -> float:
        some, slopes, left = self._regress(node, parents)
        shock = self.residuals[node] - slopes @ self.residuals[some]
        return self.K * _negentropy(shock / np.sqrt(left))

    def _families(self, nodes: Iterable[int], order: Order) -> Graph:
        places = dict(zip(order, range(len(order)), strict=True))
        return {
            node: self._family(
                node, frozenset(j for j in self.near[node] if places[j] < places[node])
            )
            for node in nodes
        }

    def best(self) -> tuple[Order, Array]:
        """The best order found, and the probability that each link runs as that has it.

        The log odds are halved, since the evidence for a direction rests on the shocks being
        independent, which real ones seldom are.
        """
        order: Order | None = tuple(range(len(self.near)))
        while order is not None:
            best, graph = order, self._families(order, order)
            order, losses = self._explore(best, graph)
        confidence = np.full((len(best),) * 2, 0.5)
        for node, parents in graph.items():
            for j in parents:
                confidence[node, j] = expit(losses.get(frozenset((node, j)), np.inf) / 2)
        return best, confidence

    def _explore(
        self, start: Order, graph: Graph
    ) -> tuple[Order | None, dict[frozenset[int], float]]:
        """Turn links, cheapest first, until the score rises or each further turn clearly loses.

        Return any better order, and what turning each link loses. After a turn, only the links of
        the families that it changed can have become cheaper.
        """
        queue: list[tuple[float, Order, int, frozenset[int], Graph, Graph]] = []
        losses: dict[frozenset[int], float] = {}
        loss, order, changed, ties = 0.0, start, graph, itertools.count()
        while loss > -1e-6:
            for node in changed:
                # A neighbour that comes first but may not be a parent may be a child instead.
                barred = self.children[node] - self.near[node]
                for source in graph[node] | barred.intersection(order[: order.index(node)]):
                    if (link := frozenset((node, source))) in losses:
                        continue
                    other, moved = _turn(order, graph, order.index(source), order.index(node))
                    new = self._families(moved.union(*(self.children[j] for j in moved)), other)
                    new = {i: parents for i, parents in new.items() if parents != graph[i]}
                    lost = sum(self._score(i, graph[i]) - self._score(i, new[i]) for i in new)
                    if (total := round(loss + lost, 7)) < 2 * CLEAR:
                        heapq.heappush(queue, (total, other, next(ties), link, graph, new))
            while queue and queue[0][3] in losses:
                heapq.heappop(queue)
            if not queue:
                return None, losses
            loss, order, _, link, graph, changed = heapq.heappop(queue)
            losses[link], graph = loss, graph | changed
            changed = {i: graph[i] for j in changed for i in (j, *self.children[j])}
        return order, losses


def _turn(order: Order, graph: Graph, source: int, target: int) -> tuple[Order, set[int]]:
    """Move the node at place `target` in front of that at `source`, with its ancestors between.

    Return the new order, and the nodes that moved.
    """
    between, ancestors = order[source + 1 : target + 1], {order[target]}
    for node in reversed(between):
        if node in ancestors:
            ancestors |= graph[node]
    ahead = [node for node in between if node in ancestors]
    behind = [node for node in between if node not in ancestors]
    return (*order[:source], *ahead, order[source], *behind, *order[target + 1 :]), set(ahead)
