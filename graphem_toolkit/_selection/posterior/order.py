"""The order in which the series act inside a step, and the links whose direction is known."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components, laplacian, minimum_spanning_tree
from scipy.special import chdtri

from graphem_core._checks import Array, Mask
from graphem_toolkit._selection.information import lagged
from graphem_toolkit._selection.posterior.draft import Draft
from graphem_toolkit._selection.posterior.judge import CLEAR, Judge

# A series whose past says e times more about the other than the reverse leads by these log odds.
_LEAD = 4.0
# Links are looked for once some pair's correlation beats their price by this deviance.
_MARGIN = 4.0
_MOST_NEIGHBOURS, _MOST_ROWS = 10, 20_000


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
        judge = Judge(*_innovations(draft, members), (near & possible)[block], price, floor)
        order, directed[block] = judge.best()
        ranks[members[list(order)]] = np.sort(ranks[members])
    return Ordering((ranks < ranks[:, None]) & possible, directed | (possible & ~possible.T))


def find_forest(draft: Draft, floor: float) -> tuple[Ordering, Mask] | None:
    """The closest links that join the series without a loop, and an order that permits them.

    Measurement noise makes a chain look like a clique to `find_order`, whose partial correlations
    it blurs. Plain correlations only shrink, so Chow and Liu's forest survives it.
    """
    (sizes, near, _), possible = _shared_shocks(draft, floor, 0.0), _possible(draft)
    if not near.any():
        return None
    residuals, leads = _innovations(draft, np.arange(len(near)))
    closeness = _squared_correlations(residuals.T @ residuals + 1e-12 * np.eye(len(near)))
    forest = minimum_spanning_tree(np.triu(near) * (2 - closeness)).toarray() > 0
    forest |= forest.T
    imposed = possible & ~possible.T
    steps = np.where(imposed, CLEAR, np.where(imposed.T, -CLEAR, leads))
    steps += 1e-3 * np.sign(sizes - sizes[:, None])
    # Each link leads down a step. With no loop, there are depths that agree with all of them.
    depths = np.linalg.lstsq(laplacian(1.0 * forest), np.sum(steps * forest, axis=1))[0]
    ranks = np.argsort(np.lexsort((-sizes, depths.round(9))))
    permitted = (ranks < ranks[:, None]) & possible
    return Ordering(permitted, (leads > CLEAR) | imposed), forest & permitted


def _squared_correlations(products: Array) -> Array:
    """With zeros on the diagonal."""
    variances = np.diagonal(products)
    return np.asarray(products**2 / np.outer(variances, variances) - np.eye(len(products)))


def _neighbours(products: Array, share: float) -> Mask:
    """The pairs whose squared correlation exceeds `share`: for each series, the closest."""
    marginal, partial = map(_squared_correlations, (products, np.linalg.inv(products)))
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
