"""Each run's own level in a panel of few waves, where centring would bias every weight.

The model is y_t = m + x_t + r_t with x_t = A x_{t-1} + q_t and a random intercept m for each run
(Hamaker, Kuiper and Grasman 2015). EM fits it to the covariance of the runs, each as one vector.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from graphem_core._checks import Array
from graphem_toolkit._adjustments.autoregression import penalty, solve
from graphem_toolkit._adjustments.rows import Mask, Rows, mean, seeded_noise, zeroed

# Longer runs can be centred, and the work grows with the cube of the values in a run.
_MOST_WAVES, _MOST_VALUES = 15, 200
# It takes four waves to tell levels from noise, and this many runs a series to fit dense matrices.
_FEWEST_WAVES, _RUNS_PER_SERIES = 4, 8
# EM stops after this many steps, or once a step gains less log-likelihood than this.
_STEPS, _SETTLED = 500, 2e-3
# Gaps are filled anew this many times on the way.
_ROUNDS = 20


class _Fit(NamedTuple):
    """The log-likelihood, and the covariances of a run's values and of its intercepts."""

    log_likelihood: float
    values: Array
    intercepts: Array


def is_short_panel(n_series: int, rows: Rows) -> bool:
    """Whether the runs are short and many enough for this model."""
    K = int(rows.lengths.max())
    many = len(rows.lengths) >= _RUNS_PER_SERIES * n_series
    return many and _FEWEST_WAVES <= K <= min(_MOST_WAVES, _MOST_VALUES / n_series)


def intercepts(u: Array, rows: Rows, *, forced: bool) -> tuple[Array, Array, Array] | None:
    """The (N, R) posterior means of the levels, a seeded draw around them, and their variances.

    Series less a draw from the posterior have the law of x, which those less its mean do not.
    It is None if measurement noise explains the runs about as well, by BIC.
    """
    N, K, R = len(u), int(rows.lengths.max()), len(rows.lengths)
    table = np.full((R, K, N), np.nan)
    table[rows.run, rows.position] = (u - mean(u)).T
    y, seen = zeroed(table).reshape(R, -1), ~np.isnan(table).reshape(R, -1)
    fit, both = (_em(y, seen, N, levels=True, noise=noise) for noise in (False, True))
    noisy = _em(y, seen, N, levels=False, noise=True)
    if not forced and both.log_likelihood - noisy.log_likelihood < penalty(R, N):
        return None
    fit = both if both.log_likelihood - fit.log_likelihood > penalty(R, N) else fit
    means, draws = np.zeros((R, N)), seeded_noise(R, N)
    shared = np.tile(fit.intercepts, K)
    for runs, precision, _ in _precisions(fit.values, seen):
        values, vectors = np.linalg.eigh(fit.intercepts - shared @ precision @ shared.T)
        means[runs] = y[runs] @ precision @ shared.T
        draws[runs] = draws[runs] @ (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return means.T, draws.T, np.diagonal(fit.intercepts)


def _precisions(V: Array, seen: Mask) -> Iterator[tuple[Mask, Array, float]]:
    """For each pattern of gaps: its runs, V's inverse with zeros in the gaps, and log det V."""
    patterns, which = np.unique(seen, axis=0, return_inverse=True)
    for k, pattern in enumerate(patterns):
        both, identity = np.outer(pattern, pattern), np.eye(len(V))
        own = np.where(both, V, identity)
        yield which.ravel() == k, solve(own, identity) * both, np.linalg.slogdet(own)[1]


def _completed(y: Array, seen: Mask, V: Array) -> tuple[Array, float]:
    """The expected covariance of the runs with their gaps filled, and their log-likelihood."""
    W, total = np.zeros(V.shape), 0.0
    for runs, precision, log_det in _precisions(V, seen):
        pulls = y[runs] @ precision
        W += pulls.T @ pulls - len(pulls) * precision
        total -= (len(pulls) * log_det + np.vdot(pulls, y[runs])) / 2
    return V + V @ W @ V / len(y), total


def _em(y: Array, seen: Mask, N: int, *, levels: bool, noise: bool) -> _Fit:
    """Fit the model, with or without m and r, to (runs, K N) values with zeros in their gaps."""
    S: Array = y.T @ y / len(y)
    K = y.shape[1] // N
    ones, total = np.tile(np.eye(N), (K, 1)), _mean_block(S, N)
    A: Array = np.eye(N) / 3
    first, Q = total / 2, total / 2
    M, R = total / 2 * levels, np.diagonal(total) / 5 * noise
    for _ in range(n_rounds := 1 if seen.all() else _ROUNDS):
        last = -np.inf
        for _ in range(_STEPS // n_rounds):
            spread = np.linalg.inv(np.eye(K * N) - np.kron(np.eye(K, k=-1), A))
            X = spread @ block_diag(first, np.kron(np.eye(K - 1), Q)) @ spread.T
            V, between = X + np.tile(M, (K, K)) + np.diag(np.tile(R, K)), M
            inverse = solve(V, np.eye(K * N))
            value = -len(y) / 2 * (np.linalg.slogdet(V)[1] + np.vdot(inverse, S))
            if value - last < _SETTLED:
                break
            # The second moment of a part with covariance C is C + C W C.
            W, last = inverse @ S @ inverse - inverse, value
            X, M = X + X @ W @ X, M + M @ ones.T @ W @ ones @ M
            R = R + R**2 * np.diagonal(W).reshape(K, N).mean(0)
            across = _mean_block(X[N:, :-N], N)
            A, first = solve(_mean_block(X[:-N, :-N], N), across.T).T, X[:N, :N]
            Q = _mean_block(X[N:, N:], N) - A @ across.T
        S, log_likelihood = _completed(y, seen, V)
    return _Fit(log_likelihood, V, between)


def _mean_block(matrix: Array, N: int) -> Array:
    """The mean of the (N, N) blocks on the diagonal."""
    K = len(matrix) // N
    return np.asarray(np.einsum("kikj->ij", matrix.reshape(K, N, K, N)) / K)
