"""Signs in a fit's shocks that it lacks a part, and starts with that part. None costs an E-step."""

import attrs
import numpy as np

from graphem_toolkit._selection.information import lagged
from graphem_toolkit._selection.posterior.draft import DRIVER_PRICE, Draft, Shape
from graphem_toolkit._selection.posterior.order import find_forest

# Evidence at later lags must exceed its price by this much deviance in all.
_MARGIN = 6.0
# An edge that is missing at one lag echoes at the next, so the last of the evidence is left over.
_COVERED = 0.8
# Shocks are also summed over this many steps, where a driver that changes slowly stands out.
_SLOW = 8
# False edges hide much of a driver. With this few series it is cheap to try on any sign.
_FEW = 30


def wanted_lags(draft: Draft, most: int, floor: float, own: bool) -> int:
    """The lags that the data ask for, up to `most`. Without `own`, only those between series count.

    Under the right model the smoothed shocks, times their precision, are uncorrelated with every
    earlier observation. So they are compared with each series' earlier surprises.
    """
    shape = draft.shape
    N, p, K = shape.n_series, shape.lags, shape.task.n_rows
    if most <= p:
        return p
    pulls = np.linalg.solve(draft.Q, draft.shocks(draft.means, most).T).T[:, :N]
    surprises = draft.shocks(draft.seen, most)[:, :N]
    real = np.any(pulls != 0, axis=1)
    pulls, surprises = (
        x / (np.sqrt(np.mean(x[real] ** 2, axis=0)) + 1e-150) for x in (pulls, surprises)
    )

    itself = np.eye(N, dtype=bool)
    allowed = shape.allowed[:N, 1, :N] & (own | ~itself)
    prices = np.log1p(K / 10) + 2 * np.log(np.where(itself, N, N * N))
    prices = np.where(allowed, np.maximum(prices, floor * K), np.inf)
    excess = np.zeros(most + 1)
    for lag in range(p + 1, most + 1):
        squares = (pulls[lag:].T @ surprises[:-lag]) ** 2 / max(np.sum(real[lag:] & real[:-lag]), 1)
        excess[lag] = np.maximum(squares - prices, 0).sum()
    if excess.sum() < _MARGIN:
        return p
    return int(np.argmax(np.cumsum(excess) >= _COVERED * excess.sum()))


def shares_a_factor(draft: Draft) -> bool:
    """Whether the shocks have a principal component beyond chance, that could pay for one."""
    used = np.delete(np.arange(draft.shape.n_series), draft.shape.task.aside)
    shocks, N = draft.shocks(draft.means)[:, used], len(used)
    slow = shocks[: len(shocks) // _SLOW * _SLOW].reshape(-1, _SLOW, N).sum(1)
    views = [(len(shocks), draft.products[np.ix_(used, used)])]
    # Smoothing through measurement noise correlates slow shocks by itself.
    views += [(len(slow), slow.T @ slow)] * (not draft.R.any())
    needed = DRIVER_PRICE * len(shocks) * (N > _FEW)
    for K, products in views:
        if K > 1:
            scale = np.sqrt(np.diagonal(products) + 1e-300)
            top = np.linalg.eigvalsh(products / np.outer(scale, scale))[-1]
            edge = (1 + np.sqrt(N / K)) ** 2  # where chance ends, by the Marchenko-Pastur law
            if top > edge and K * (top - edge - np.log(top / edge)) > needed:
                return True
    return False


def with_driver(draft: Draft) -> Draft:
    """Add a hidden driver along the first principal component of what own pasts leave.

    From zero loadings EM would never find it. The edges go, since they may stand in for it.
    """
    shape, means = draft.shape, draft.means
    N, M = shape.n_series, shape.size[0]
    table = np.concatenate([lagged(x, 0, 1) for x in means])
    now, past, drivers = table[:, :N], table[:, M : M + N], table[:, N:M]
    memory = np.clip(np.sum(now * past, 0) / (np.sum(past**2, 0) + 1), -0.999, 0.999)
    left = now - memory * past
    loadings = np.linalg.lstsq(drivers, left)[0].T
    left -= drivers @ loadings.T
    spread = left.std(0) + 1e-6
    values, vectors = np.linalg.eigh((left / spread).T @ (left / spread) / len(left))
    new = vectors[:, -1] * np.sqrt(max(values[-1] - values[:-1].mean(), 0.1))

    grown = draft.reshaped(n_hidden=shape.n_hidden + 1, permitted=None)
    weights, Q = np.zeros(grown.shape.size), np.diag(np.diagonal(grown.Q))
    weights[range(N), 1, range(N)], weights[N:M, :, :M] = memory, draft.weights[N:]
    weights[:N, 0, N:], weights[M, 1, M] = np.c_[loadings, new * spread], 0.5
    Q[range(N), range(N)] = (
        np.maximum(1 - new**2, 0.2) * np.minimum(spread**2, np.diagonal(Q)[:N] * 2) + 1e-9
    )
    return attrs.evolve(grown, weights=weights, support=grown.shape.held, Q=Q)


def with_forest(plain: Draft, shape: Shape, floor: float) -> Draft | None:
    """A start with no drivers, whose only edges are a forest of links and their first lags."""
    if (found := find_forest(plain, floor)) is None:
        return None
    (ordering, links), N = found, shape.n_series
    start = Draft.first(attrs.evolve(shape, n_hidden=0, from_forest=True, **ordering._asdict()))
    support = start.support.copy()
    support[:N, :2, :N] |= links[:, None]
    return attrs.evolve(start, support=support & start.shape.allowed)
