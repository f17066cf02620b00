"""The order in which the series act inside a step."""

import numpy as np
from scipy.sparse.csgraph import connected_components, laplacian, minimum_spanning_tree
from scipy.special import chdtri, expit

from graphem_core._checks import Array, Mask
from graphem_toolkit._selection.information import lagged
from graphem_toolkit._selection.posterior.candidate import Candidate
from graphem_toolkit._selection.posterior.order_search import CLEAR, OrderSearch
from graphem_toolkit._selection.posterior.specification import Ordering, Specification
from graphem_toolkit._terms.table import Indices

# A series whose past says e times more about the other than the reverse leads by these log odds.
_LEAD = 4.0
_MOST_NEIGHBOURS, _MOST_ROWS = 10, 20_000


def possible_links(spec: Specification) -> Mask:
    """A link cannot run as a forbidden edge does, or against a required one."""
    N, wanted = spec.n_series, spec.task.wanted
    return np.asarray(spec.terms.allowed[:N, 1, :N] & ~np.eye(N, dtype=bool) & (wanted | ~wanted.T))


def _favoured_links(spec: Specification, products: Array, near: Mask) -> Mask:
    """The possible links, but for those that the user's priors clearly prefer the other way."""
    possible, sizes = possible_links(spec), np.sqrt(np.diagonal(products))
    costs = np.where(possible, spec.link_costs(near * products / np.outer(sizes, sizes)), np.inf)
    return np.asarray(possible & (costs <= costs.T + CLEAR))


def _penalties(spec: Specification) -> Array:
    """The deviance that each link must gain: BIC's, less twice its log prior odds."""
    N = spec.n_series
    odds = np.nan_to_num(spec.terms.prior_log_odds[:N, :N], nan=-np.log(N), posinf=0, neginf=0)
    return np.asarray(np.maximum(np.log(spec.task.n_rows) - 2 * odds, 1))


def shared_shocks(candidate: Candidate, floor: float) -> tuple[Array, Mask]:
    """The products of the shocks with any links undone, and the pairs that could pay for a link."""
    spec, N, K = candidate.spec, candidate.spec.n_series, candidate.spec.task.n_rows
    spread = np.linalg.inv(np.eye(N) - candidate.weights[:N, 0, :N])
    products = spread @ candidate.shock_products @ spread.T * (1 + np.eye(N) / K)
    possible = possible_links(spec)
    near = _neighbours(products, np.maximum(_penalties(spec) / K, floor))
    return products, near & (possible | possible.T)


def link_gain(candidate: Candidate, floor: float) -> float:
    """What links may lower the criterion by: each gains ``-K log(1 - r^2)`` less its penalty."""
    spec, (products, near) = candidate.spec, shared_shocks(candidate, floor)
    gains = -spec.task.n_rows * np.log1p(-np.minimum(squared_correlations(products), 1 - 1e-12))
    return float(np.maximum(gains - _penalties(spec), 0)[near].sum() / 2)


def find_order(candidate: Candidate, floor: float) -> Ordering | None:
    """Order the series, or return None if no two that may be linked share their shocks."""
    products, near = shared_shocks(candidate, floor)
    if not near.any():
        return None
    possible = _favoured_links(candidate.spec, products, near)
    penalties = _penalties(candidate.spec)

    # Whatever the data leave open is settled by the shocks' sizes, not by the columns' order.
    first = np.argsort(-np.diagonal(products), kind="stable")
    ranks, confidence = np.argsort(first).astype(float), np.full(near.shape, 0.5)
    labels = connected_components(near)[1]
    for label in np.unique(labels[near.any(0)]):
        members = first[labels[first] == label]
        block = np.ix_(members, members)
        residuals, leads = _innovations(candidate, members)
        search = OrderSearch(residuals, leads, (near & possible)[block], penalties[block], floor)
        order, confidence[block] = search.best()
        ranks[members[list(order)]] = np.sort(ranks[members])
    return Ordering((ranks < ranks[:, None]) & possible, np.where(possible.T, confidence, 1))


def find_forest(candidate: Candidate, floor: float) -> tuple[Ordering, Mask] | None:
    """The closest links that join the series without a loop, and an order that permits them.

    Measurement noise makes a chain look like a clique to `find_order`, whose partial correlations
    it blurs. Plain correlations only shrink, so Chow and Liu's forest (1968) survives it.
    """
    products, near = shared_shocks(candidate, floor)
    if not near.any():
        return None
    possible = _favoured_links(candidate.spec, products, near)
    sizes, (residuals, leads) = np.diagonal(products), _innovations(candidate, np.arange(len(near)))
    closeness = squared_correlations(residuals.T @ residuals + 1e-12 * np.eye(len(near)))
    forest = minimum_spanning_tree(np.triu(near) * (2 - closeness)).toarray() > 0
    forest |= forest.T
    imposed = possible & ~possible.T
    steps = np.where(imposed, CLEAR, np.where(imposed.T, -CLEAR, leads))
    steps += 1e-3 * np.sign(sizes - sizes[:, None])
    # Each link leads down a step. With no loop, there are depths that agree with all of them.
    depths = np.linalg.lstsq(laplacian(1.0 * forest), np.sum(steps * forest, axis=1))[0]
    ranks = np.argsort(np.lexsort((-sizes, depths.round(9))))
    permitted = (ranks < ranks[:, None]) & possible
    confidence = np.where(imposed, 1, expit(np.maximum(leads, 0) / 2))
    return Ordering(permitted, confidence, from_forest=True), forest & permitted


def order_holding(spec: Specification, strengths: Array) -> Mask:
    """The links that an order permits if it holds these, the strongest first where they clash."""
    N = spec.n_series
    follows = np.eye(N, dtype=bool)
    for place in np.argsort(-strengths, axis=None)[: np.count_nonzero(strengths)]:
        target, source = divmod(int(place), N)
        if not follows[source, target]:
            follows[follows[:, target]] |= follows[source]
    ranks = np.argsort(np.lexsort((-spec.terms.variances[:N], follows.sum(1))))
    return np.asarray((ranks < ranks[:, None]) & possible_links(spec))


def squared_correlations(products: Array) -> Array:
    """With zeros on the diagonal."""
    variances = np.diagonal(products)
    return np.asarray(products**2 / np.outer(variances, variances) - np.eye(len(products)))


def _neighbours(products: Array, share: Array) -> Mask:
    """The pairs whose squared correlation exceeds `share`: for each series, the closest."""
    marginal, partial = map(squared_correlations, (products, np.linalg.inv(products)))
    closeness = np.where(np.maximum(marginal, partial) > share, np.abs(partial), -1)
    near = closeness >= np.maximum(np.sort(closeness)[:, -_MOST_NEIGHBOURS:][:, :1], 0)
    return np.asarray((near | near.T) & ~np.eye(len(near), dtype=bool))


def _innovations(candidate: Candidate, members: Indices) -> tuple[Array, Array]:
    """Regress the members' values on all that drives any of them.

    Return the residuals, and the log odds that each member leads each other: ``[target, source]``.
    """
    spec = candidate.spec
    N, task = spec.n_series, spec.task
    used = np.tile(candidate.support[members, 1:].any((0, 1)), (spec.lags + 1, 1))
    used[0], used[:, N:] = False, True
    columns = np.r_[members, np.flatnonzero(used)]
    parts = [lagged(x, 0, spec.lags)[:, columns] for x in candidate.observed]
    if task.row_weights:
        parts = [
            x * np.sqrt(w[spec.lags :, None]) for x, w in zip(parts, task.row_weights, strict=True)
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
    chance = chdtri(spec.lags, 0.02)
    lead = _LEAD * np.log(np.maximum(gains, chance))
    return residuals - residuals.mean(0), lead - lead.T
