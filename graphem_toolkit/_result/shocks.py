"""What counts as the shock of one series, where several move together inside a step.

The equations' own shocks q have the covariance Q. The surprise in a series is g'q for some g, and
a surprise of one standard deviation comes with the shocks ``Q g / sqrt(g'Q g)``. If the series is
tied to others, by shared shocks or by links without direction, g depends on which move before it.
Every such order fits the data equally well.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, shortest_path

from graphem_core._checks import Array, is_diagonal
from graphem_toolkit._result.system import Errors, System, errors
from graphem_toolkit._selection.whittle import SHOCK, WEIGHT, Indices


class Push(NamedTuple):
    """What is added to the equations of B paths, (M, B), and what each error of the fit adds."""

    size: Array
    error: Array | None = None


class Causes(NamedTuple):
    """Shocks of variance 1. Cause b belongs to the node ``owners[b]``, and is ``surprises[b] @ q``.

    The first M are the nodes' own, which are independent. Any others are those of another order.
    """

    owners: Indices
    surprises: Array
    pushes: Array

    def bounds(self, parts: Array) -> dict[str | None, Array]:
        """From (..., B) to (..., M): each node's own part, and its least and greatest one."""
        own = parts[..., : len(self.pushes)]
        lower, upper = own.copy(), own.copy()
        np.minimum.at(lower.T, self.owners, parts.T)
        np.maximum.at(upper.T, self.owners, parts.T)
        return {None: own, "lower": lower, "upper": upper}


class Shocks:
    """The shocks of a system under each order, with their errors."""

    def __init__(self, system: System, known_errors: Errors | None = None) -> None:
        self.system, self._known_errors = system, known_errors
        self.open = through(system.weights[:, 0] * system.undirected)

    def orders(self, nodes: Sequence[int], *, shared: bool) -> list[list[int]]:
        """The sets of series that may move before these nodes; none, if there is no doubt.

        They are no series, all that are tied to a node, and each neighbour alone. Shocks that are
        `shared` tie series too.
        """
        groups, neighbours = self._groups[shared], self.system.undirected[list(nodes)].any(0)
        tied = [np.flatnonzero(groups == groups[node]) for node in nodes]
        sets: list[Any] = [(), np.concatenate(tied), *tied, *np.argwhere(neighbours)]
        distinct = dict.fromkeys(tuple(np.setdiff1d(each, nodes).tolist()) for each in sets)
        return [list(each) for each in distinct] * (len(distinct) > 1)

    @functools.cached_property
    def _groups(self) -> list[Indices]:
        links = self.system.undirected
        return [connected_components(ties)[1] for ties in (links, links | (self.system.Q != 0))]

    def surprise(self, node: int, before: Sequence[int] = ()) -> Array:
        """The g of what is new in a node, given the series `before` it. Its variance is 1."""
        Q, g, earlier = self.system.Q, self.open[node], self.open[list(before)]
        if len(earlier):
            g = g - np.linalg.solve(earlier @ Q @ earlier.T, earlier @ Q @ g) @ earlier
        return np.asarray(g / np.sqrt(g @ Q @ g))

    def causes(self, *, ranges: bool = True) -> Causes:
        """Links keep the direction of the fit, and shared shocks the order of the columns."""
        Q = self.system.Q
        nodes = range(len(Q) * ranges)
        others = [(j, before) for j in nodes for before in self.orders([j], shared=True)]
        own = np.linalg.inv(np.linalg.cholesky(Q))
        surprises = np.vstack([own, *(self.surprise(*other) for other in others)])
        pushes = Q @ surprises.T
        pushes[:, : len(Q)] = np.linalg.cholesky(Q)  # the same, with exact zeros
        return Causes(np.array([*range(len(Q)), *(j for j, _ in others)]), surprises, pushes)

    @functools.cached_property
    def errors(self) -> Errors:
        """Those of the system's parameters."""
        return self._known_errors or errors(self.system)

    @functools.cached_property
    def _ends(self) -> dict[str, Any]:
        identity, free = sparse.eye_array(len(self.open), format="csc"), self.errors.parameters
        return {"row": identity[:, free.row], "column": identity[:, free.column]}

    def moved(self, values: Array, end: str = "row") -> Array:
        """(M, errors). What each error does, if a parameter moves its row's node by its value."""
        moved = self._ends[end].multiply(values).tocsr() @ self.errors.root
        return np.asarray(moved.toarray() if sparse.issparse(moved) else moved)

    def alone(self, node: int) -> Push:
        """A push to one equation, which has no error."""
        M = len(self.open)
        return Push(np.eye(M, 1, -node), np.zeros((M, self.errors.root.shape[1])))

    def holding(self, nodes: Sequence[int]) -> list[list[Push]]:
        """The pushes that move these nodes: with the links as fitted, and then under each order."""
        orders = self.orders(nodes, shared=False)
        return [
            [self.alone(node) for node in nodes],
            *([self.typical(node, before) for node in nodes] for before in orders),
        ]

    def typical(self, node: int, before: Sequence[int] = ()) -> Push:
        """The shocks that come with a surprise of one standard deviation, and their errors."""
        system, free, g = self.system, self.errors.parameters, self.surprise(node, before)
        Q, shock = system.Q, system.Q @ g
        # Rows taken alone miss what the shocks share, but know what measurement noise hides.
        apart = system.n_learned and not (self.errors.joint or is_diagonal(Q))
        noise = (free.kind == SHOCK) * (system.R.any() or not apart)
        by_noise = self.moved(noise * g[free.column])
        by_noise += self.moved(noise * g[free.row] * (free.row != free.column), "column")
        error = by_noise - np.outer(shock, g @ by_noise) / 2
        links = (free.kind == WEIGHT) & (free.lag == 0) & system.undirected[free.row, free.column]
        if links.any():
            by_links = Q @ self.open.T @ self.moved(links * g[free.row], "column")
            error += by_links - np.outer(shock, g @ by_links)
        if len(earlier := self.open[list(before)]):  # whatever the parameters, these do not move
            slip = earlier @ (error + self.moved(links * (self.open @ shock)[free.column]))
            error -= Q @ earlier.T @ np.linalg.solve(earlier @ Q @ earlier.T, slip)
        if apart:
            # By Wishart's law the covariance is (Q - shock shock' / 2) / K.
            root = np.linalg.cholesky(Q)
            root -= (1 - 0.5**0.5) * np.outer(shock, g @ root)
            error = np.hstack([error, root / np.sqrt(system.n_rows)])
        return Push(shock[:, None], error)

    def by_tails(self, node: int, before: Sequence[int] = ()) -> float:
        """What the tails add to the squared relative error of a `typical` shock's size.

        A variance from K rows has the squared relative error (2 + excess kurtosis) / K, and its
        root a quarter of that. The `errors` hold the 2.
        """
        system = self.system
        shares = self.surprise(node, before) ** 2 * np.diagonal(system.Q)
        return float(shares**2 @ system.kurtosis / (4 * system.n_rows))


def through(links: Array) -> Array:
    """``(I - links)^-1`` for links without a cycle, and exactly zero where there is no path."""
    if not links.any():
        return np.eye(len(links))
    paths = np.isfinite(shortest_path(sparse.csr_array(links != 0), "D"))
    return np.asarray(paths * np.linalg.inv(np.eye(len(links)) - links))
