"""The order in which the series act inside a step, and the links whose direction is known.

Given an order, each series takes the parents before it that best explain its innovations. Three
things make one order better than another: fewer links, shocks that are further from normal (a
mixture of shocks is nearer to it), and sources whose past also leads their targets. A link is
turned round by moving its target, with that target's ancestors, in front of its source, as in the
GRaSP of Lam, Andrews and Ramsey. One that can be turned at almost no loss, alone or after others,
has no direction.
"""

import functools
import heapq
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtri

from graphem_core._checks import Array, Mask
from graphem_toolkit._selection.information import lagged
from graphem_toolkit._selection.posterior.draft import Draft

# A direction is given when the data are e^3, about 20, times likelier with it than without.
_CLEAR = 3.0
# A series whose past says e times more about the other than the reverse leads by these log odds.
_LEAD = 4.0
# Links are looked for once some pair's correlation beats their price by this deviance.
_MARGIN = 4.0
# Rows count until a link at the floor gains this many prices, so small flaws decide no direction.
_FIRMEST = 4.0
_MOST_NEIGHBOURS, _MOST_ROWS = 10, 20_000

Order = tuple[int, ...]


class Ordering(NamedTuple):
    """Both are (N, N), ``[target, source]``."""

    permitted: Mask  # the source comes first
    directed: Mask  # and the data say so


def _shared_shocks(draft: Draft, floor: float, margin: float) -> tuple[Array, Mask, float]:
    """The shocks' sizes with the links undone, the pairs that could pay for one, and its price."""
    N, K = draft.shape.n_series, draft.shape.task.n_rows
    spread = np.linalg.inv(np.eye(N) - draft.weights[:N, 0, :N])
    products, price = spread @ draft.products @ spread.T, np.log(K) + 2 * np.log(N)
    near = _neighbours(products * (1 + np.eye(N) / K), max((price + margin) / K, floor))
    return np.diagonal(products), near & (_possible(draft) | _possible(draft).T), price


def _possible(draft: Draft) -> Mask:
    """A link cannot run as a forbidden edge does, or against a required one."""
    task, N = draft.shape.task, draft.shape.n_series
    return np.asarray(task.allowed[:, :N] & ~np.eye(N, dtype=bool) & (task.wanted | ~task.wanted.T))


def shares_shocks(draft: Draft, floor: float) -> bool:
    """Whether it is worth looking for links inside a step."""
    return bool(_shared_shocks(draft, floor, _MARGIN)[1].any())


def find_order(draft: Draft, floor: float) -> Ordering | None:
    """Order the series, or return None if no two that may be linked share their shocks."""
    (sizes, near, price), possible = _shared_shocks(draft, floor, 0.0), _possible(draft)
    if not near.any():
        return None
    N = len(near)

    # Whatever the data leave open is settled by the shocks' sizes, not by the columns' order.
    first = np.argsort(-sizes, kind="stable")
    ranks, directed = np.argsort(first).astype(float), np.zeros((N, N), bool)
    labels = connected_components(near)[1]
    for label in np.unique(labels[near.any(0)]):
        members = first[labels[first] == label]
        block = np.ix_(members, members)
        judge = _Judge(*_innovations(draft, members), (near & possible)[block], price, floor)
        order, directed[block] = judge.best()
        ranks[members[list(order)]] = np.sort(ranks[members])
    return Ordering((ranks < ranks[:, None]) & possible, directed | (possible & ~possible.T))


def _neighbours(products: Array, share: float) -> Mask:
    """The pairs whose squared correlation exceeds `share`: for each series, the closest."""
    marginal, partial = (
        each**2 / np.outer(np.diagonal(each), np.diagonal(each)) - np.eye(len(each))
        for each in (products, np.linalg.inv(products))
    )
    closeness = np.where(np.maximum(marginal, partial) > share, np.abs(partial), -1)
    near = closeness >= np.maximum(np.sort(closeness)[:, -_MOST_NEIGHBOURS:][:, :1], 0)
    return np.asarray((near | near.T) & ~np.eye(len(near), dtype=bool))


def _innovations(draft: Draft, members: NDArray[np.intp]) -> tuple[Array, Array]:
    """Regress the members' values on all that drives any of them.

    Return the residuals, and the log odds that each member leads each other: ``[target, source]``.
    """
    shape = draft.shape
    N, task = shape.n_series, shape.task
    used = np.tile(draft.support[members, 1:].any((0, 1)), (shape.lags + 1, 1))
    used[0], used[:, N:] = False, True
    columns = np.r_[members, np.flatnonzero(used)]
    parts = [lagged(seen, 0, shape.lags)[:, columns] for seen in draft.seen]
    if task.row_weights:
        parts = [
            x * np.sqrt(w[shape.lags :, None]) for x, w in zip(parts, task.row_weights, strict=True)
        ]
    now, past = np.split(np.concatenate(parts)[:_MOST_ROWS], [len(members)], axis=1)
    covariance = np.linalg.inv(past.T @ past + 1e-6 * np.eye(past.shape[1]))
    slopes = now.T @ past @ covariance
    residuals = now - past @ slopes.T
    sources, gains = np.nonzero(used)[1], np.zeros((len(members),) * 2)
    for k, member in enumerate(members):
        own = sources == member
        explained = slopes[:, own] * np.linalg.solve(covariance[own][:, own], slopes[:, own].T).T
        gains[:, k] = explained.sum(1) / (residuals.var(0) + 1e-12)
    chance = chdtri(shape.lags, 0.02)
    lead = _LEAD * np.log(np.maximum(gains, chance))
    return residuals - residuals.mean(0), lead - lead.T


def _negentropy(x: Array) -> float:
    """How far values of variance 1 are from normal, by Hyvarinen's approximation (1998)."""
    tails = np.mean(np.logaddexp(x, -x)) - np.log(2) - 0.37457
    return float(79.047 * tails**2 + 7.4129 * np.mean(x * np.exp(-x * x / 2)) ** 2)


class _Judge:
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
            self.trust = min(1.0, 2 * _CLEAR / (np.median(np.abs(contrasts or [0])) + 1e-9))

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
                    if (loss := top - self._total(self._graph(other))) < _CLEAR:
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
