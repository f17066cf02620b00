"""Score tests on a fit's shocks for a part that it lacks. None costs an E-step.

Each gives the deviance that the part is expected to gain beyond its penalty (Rao, 1948).
"""

import attrs
import numpy as np

from graphem_core._checks import remembered
from graphem_toolkit._selection.information import lagged
from graphem_toolkit._selection.posterior.candidate import Candidate

# An edge that is missing at one lag echoes at the next, so the last of the evidence is left over.
_COVERED = 0.8
# Shocks are also summed over this many steps, where a driver that changes slowly stands out.
_SLOW = 8


def scan_lags(candidate: Candidate, most: int, floor: float) -> tuple[int, float]:
    """The lags that the shocks ask for, up to `most`, and the gain.

    Under the right model the smoothed shocks, times their precision, are uncorrelated with every
    earlier observation. Each term pays for its weight, and for being one of many that are tried.
    """
    N, p, K = candidate.spec.n_series, candidate.spec.lags, candidate.spec.task.n_rows
    if most <= p:
        return p, 0.0
    penalties = np.log1p(K / 10) + 2 * np.log(np.where(np.eye(N), N, N * N))
    allowed = candidate.spec.terms.allowed[:N, :, :N].any(1)
    penalties = np.where(allowed, np.maximum(penalties, floor * K), np.inf)
    scores = np.linalg.solve(candidate.Q, candidate.shocks(candidate.means, most).T).T[:, :N]
    real, past = np.any(scores != 0, axis=1), candidate.shocks(candidate.observed, most)[:, :N]
    scores, past = (x / (np.sqrt(np.mean(x[real] ** 2, axis=0)) + 1e-150) for x in (scores, past))
    gains = np.zeros(most + 1)
    for lag in range(p + 1, most + 1):
        squares = (scores[lag:].T @ past[:-lag]) ** 2 / max(np.sum(real[lag:] & real[:-lag]), 1)
        gains[lag] = np.maximum(squares - penalties, 0).sum()
    return max(int(np.argmax(np.cumsum(gains) >= _COVERED * gains.sum())), p), float(gains.sum())


def factor_gain(candidate: Candidate) -> float:
    """What the first principal component of the shocks gains beyond chance.

    With l their largest eigenvalue as correlations, and e = (1 + sqrt(N / K))^2 the largest that
    chance gives (Marchenko and Pastur, 1967), that is ``K (l - e - log(l / e))``.
    """
    return remembered(candidate.memo, "factor", lambda: _factor_gain(candidate))


def _factor_gain(candidate: Candidate) -> float:
    spec, gain = candidate.spec, 0.0
    used = np.delete(np.arange(spec.n_series), spec.task.aside)
    shocks, N = candidate.shocks(candidate.means)[:, used], len(used)
    slow = shocks[: len(shocks) // _SLOW * _SLOW].reshape(-1, _SLOW, N).sum(1)
    views = [(len(shocks), candidate.shock_products[np.ix_(used, used)])]
    # Smoothing through measurement noise correlates slow shocks by itself.
    views += [(len(slow), slow.T @ slow)] * (not candidate.R.any())
    for K, products in views:
        if K > 1:
            scale, edge = np.sqrt(np.diagonal(products) + 1e-300), (1 + np.sqrt(N / K)) ** 2
            top = max(np.linalg.eigvalsh(products / np.outer(scale, scale))[-1], edge)
            gain = max(gain, K * (top - edge - np.log(top / edge)))
    return float(gain)


def with_driver(candidate: Candidate) -> Candidate:
    """Add a hidden driver along the first principal component of what own pasts leave.

    From zero loadings EM would never find it. The edges go, since they may stand in for it.
    """
    spec, means = candidate.spec, candidate.means
    N, M = spec.n_series, spec.n_nodes
    table = np.concatenate([lagged(x, 0, 1) for x in means])
    now, past, drivers = table[:, :N], table[:, M : M + N], table[:, N:M]
    memory = np.clip(np.sum(now * past, 0) / (np.sum(past**2, 0) + 1), -0.999, 0.999)
    left = now - memory * past
    loadings = np.linalg.lstsq(drivers, left)[0].T
    left -= drivers @ loadings.T
    spread = left.std(0) + 1e-6
    values, vectors = np.linalg.eigh((left / spread).T @ (left / spread) / len(left))
    new = vectors[:, -1] * np.sqrt(max(values[-1] - values[:-1].mean(), 0.1))

    grown = attrs.evolve(candidate, fit=None).respecified(n_hidden=spec.n_hidden + 1, ordering=None)
    weights, Q = np.zeros(grown.spec.terms.shape), np.diag(np.diagonal(grown.Q))
    weights[range(N), 1, range(N)], weights[N:M, :, :M] = memory, candidate.weights[N:]
    weights[:N, 0, N:], weights[M, 1, M] = np.c_[loadings, new * spread], 0.5
    Q[range(N), range(N)] = (
        np.maximum(1 - new**2, 0.2) * np.minimum(spread**2, np.diagonal(Q)[:N] * 2) + 1e-9
    )
    return attrs.evolve(grown, weights=weights, support=grown.spec.terms.required, Q=Q)
