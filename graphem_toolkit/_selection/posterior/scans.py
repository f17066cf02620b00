"""Score tests on a fit's shocks for a part that it lacks. None costs an E-step.

Each gives the deviance that the part is expected to gain beyond its penalty (Rao, 1948).
"""

from collections.abc import Sequence

import attrs
import numpy as np

from graphem_core._checks import Array
from graphem_toolkit._selection.information import lagged
from graphem_toolkit._selection.posterior.candidate import Candidate
from graphem_toolkit._terms.features import Feature

# An edge that is missing at one lag echoes at the next, so the last of the evidence is left over.
_COVERED = 0.8
# Shocks are also summed over this many steps, where a driver that changes slowly stands out.
_SLOW = 8


def _lag_gains(
    candidate: Candidate, regressors: Array, penalties: Array, lags: range, most: int
) -> Array:
    """For each lag, what the regressors of each source gain beyond `penalties`, over all targets.

    Under the right model the smoothed shocks, times their precision, are uncorrelated with every
    earlier observation. `regressors` is (rows, sources, columns), with `most` zeros after each run.
    """
    N = candidate.spec.n_series
    scores = np.linalg.solve(candidate.Q, candidate.shocks(candidate.means, most).T).T[:, :N]
    real, flat = np.any(scores != 0, axis=1), regressors.reshape(len(regressors), -1)
    scores, flat = (x / (np.sqrt(np.mean(x[real] ** 2, axis=0)) + 1e-150) for x in (scores, flat))
    gains = np.zeros((most + 1, regressors.shape[1]))
    for lag in lags:
        squares = (scores[lag:].T @ flat[:-lag]) ** 2 / max(np.sum(real[lag:] & real[:-lag]), 1)
        squares = squares.reshape(N, *regressors.shape[1:]).sum(2)
        gains[lag] = np.maximum(squares - penalties, 0).sum(0)
    return gains


def _penalties(candidate: Candidate, n_columns: int, floor: float) -> Array:
    """(N, N). What a term of so many weights must gain, as one of many that are tried."""
    N, K = candidate.spec.n_series, candidate.spec.task.n_rows
    penalties = n_columns * np.log1p(K / 10) + 2 * np.log(np.where(np.eye(N), N, N * N))
    allowed = candidate.spec.terms.allowed[:N, :, :N].any(1)
    return np.where(allowed, np.maximum(penalties, floor * K), np.inf)


def scan_lags(candidate: Candidate, most: int, floor: float) -> tuple[int, float]:
    """The lags that the shocks ask for, up to `most`, and the gain."""
    N, p = candidate.spec.n_series, candidate.spec.lags
    if most <= p:
        return p, 0.0
    surprises = candidate.shocks(candidate.observed, most)[:, :N, None]
    penalties = _penalties(candidate, 1, floor)
    gains = _lag_gains(candidate, surprises, penalties, range(p + 1, most + 1), most).sum(1)
    return max(int(np.argmax(np.cumsum(gains) >= _COVERED * gains.sum())), p), float(gains.sum())


def scan_features(
    candidate: Candidate, offered: Sequence[Feature], most: int, floor: float, least: float
) -> tuple[list[Feature], int]:
    """The features that would gain `least` at any lag up to `most`, and the lags that they need.

    The prior odds of a lag fall with its square, so that trying many finds no more by chance.
    """
    spec, found, lags = candidate.spec, list[Feature](), candidate.spec.lags
    runs, most = spec.task.runs, max(most, lags)
    roots = [np.sqrt(w)[:, None] for w in spec.task.row_weights or np.ones((len(runs), 1))]
    for feature in offered:
        parts = (
            (feature.values(y) * root)[spec.lags :] for y, root in zip(runs, roots, strict=True)
        )
        values = np.concatenate([np.pad(part, [(0, most), (0, 0)]) for part in parts])
        penalties = _penalties(candidate, feature.n_columns, floor)[:, [feature.source]]
        gains = _lag_gains(candidate, values[:, None], penalties, range(1, most + 1), most)
        gains = gains[:, 0] - 4 * np.log(np.maximum(np.arange(most + 1), 1))
        if gains.max() > least:
            found, lags = [*found, feature], max(lags, int(gains.argmax()))
    return found, lags


def factor_gain(candidate: Candidate) -> float:
    """What the first principal component of the shocks gains beyond chance.

    With l their largest eigenvalue as correlations, and e = (1 + sqrt(N / K))^2 the largest that
    chance gives (Marchenko and Pastur, 1967), that is ``K (l - e - log(l / e))``.
    """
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

    grown = candidate.respecified(n_hidden=spec.n_hidden + 1, ordering=None)
    weights, Q = np.zeros(grown.spec.terms.shape), np.diag(np.diagonal(grown.Q))
    weights[range(N), 1, range(N)], weights[N:M, :, :M] = memory, candidate.weights[N:]
    weights[:N, 0, N:], weights[M, 1, M] = np.c_[loadings, new * spread], 0.5
    Q[range(N), range(N)] = (
        np.maximum(1 - new**2, 0.2) * np.minimum(spread**2, np.diagonal(Q)[:N] * 2) + 1e-9
    )
    return attrs.evolve(grown, weights=weights, support=grown.spec.terms.required, Q=Q)
