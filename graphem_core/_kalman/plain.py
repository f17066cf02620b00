"""The Kalman filter and the Rauch-Tung-Striebel smoother, step by step.

A covariance P is carried as a root L with P = L L'. So it cannot lose symmetry or positivity, and
a very vague start costs half as many digits.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf, dtrtrs

from graphem_core._checks import Array
from graphem_core._kalman.base import Batch, KalmanEStep, Request
from graphem_core._linalg import LOG_2PI, square_root
from graphem_core._model import StateSpaceModel
from graphem_core._resources import require_memory
from graphem_core._stacked import at, stack
from graphem_core._statistics import Statistics, total


class Belief(NamedTuple):
    """The Gaussian N(mean, root root') over the stacked state."""

    mean: Array
    root: Array


class Filtered(NamedTuple):
    """What one row of y teaches the filter."""

    belief: Belief
    log_likelihood: float
    residual: Array  # the errors of prediction over their standard deviations; NaN in the gaps


def initial_belief(model: StateSpaceModel) -> Belief:
    """The prior of z_0."""
    return Belief(model.initial_mean, square_root(model.initial_covariance))


def filter_rows(
    model: StateSpaceModel, y: Array, first: int = 0, start: Belief | None = None
) -> Iterator[Filtered]:
    """Yield the belief about z_k given y_1 to y_k, for each k after `first`, which is `start`."""
    T, Q, Hs, Rs, b, d = stack(model)
    Q_root, R_roots = square_root(Q), square_root(Rs)
    mean, root = start or initial_belief(model)
    for k, row in enumerate(y[first:], first):
        # Predict: m = T m + b and P = T P T' + Q.
        mean, root = T @ mean + at(b, k), add_roots(T @ root, Q_root)

        # Update on the observed entries: S = H P H' + R, G = P H' S^-1, m += G e, P -= G S G'.
        seen = ~np.isnan(row)
        residual, log_likelihood = row.copy(), 0.0
        if seen.any():
            H = at(Hs, k)[seen]
            error = (row - at(d, k))[seen] - H @ mean
            S_root, shared, root = _joint(root, H, at(R_roots, k)[seen])
            white = dtrtrs(S_root, error, lower=1)[0]
            mean = mean + shared @ white
            log_det = 2 * np.log(np.abs(np.diagonal(S_root))).sum()
            log_likelihood = -0.5 * (len(white) * LOG_2PI + log_det + white @ white)
            residual[seen] = error / np.linalg.norm(S_root, axis=1)
        yield Filtered(Belief(mean, root), log_likelihood, residual)


def smooth_back(
    model: StateSpaceModel, filtered: Sequence[Belief], last: Belief, first: int = 0
) -> tuple[Array, Array, Array]:
    """Smooth z_0 to z_K from the filtered beliefs about z_0 to z_{K-1} and the smoothed z_K.

    Return the means (K + 1, n), covariances (K + 1, n, n) and Cov(z_k, z_{k-1}), (K, n, n).
    The beliefs and the results may begin at a later z_first.
    """
    T, Q, _, _, b, _ = stack(model)
    Q_root, K, n = square_root(Q), len(filtered), len(T)
    means, covariances, cross = np.empty((K + 1, n)), np.empty((K + 1, n, n)), np.empty((K, n, n))
    noise = np.tile(np.sqrt(np.diagonal(model.transition_covariance)), model.n_lags)
    mean, root = last
    means[K], covariances[K] = mean, root @ root.T
    for k in reversed(range(K)):
        # G = P T' (T P T' + Q)^-1, m += G (m_next - T m - b), P += G (P_next - T P T' - Q) G'.
        now = filtered[k]
        predicted_root, shared, rest = _joint(now.root, T, Q_root)
        gain = _divide(shared, predicted_root, noise)
        mean = now.mean + gain @ (mean - T @ now.mean - at(b, first + k))
        root = add_roots(rest, shared - gain @ predicted_root, gain @ root)
        means[k], covariances[k], cross[k] = mean, root @ root.T, covariances[k + 1] @ gain.T
    return means, covariances, cross


def add_roots(*roots: Array) -> Array:
    """A lower triangular root of the sum of the covariances that have these roots."""
    wide = np.concatenate(roots, axis=1)
    # With its default workspace, LAPACK cannot work in blocks.
    factors = dgeqrf(wide.T, lwork=64 * len(wide), overwrite_a=1)[0]
    return np.asarray(np.triu(factors[: len(wide)]).T)


def _joint(root: Array, H: Array, noise_root: Array) -> tuple[Array, Array, Array]:
    """The blocks of [[U, 0], [V, W]], the root of the covariance of (H z + noise, z)."""
    m = len(H)
    noise = np.concatenate([noise_root, np.zeros((len(root), noise_root.shape[1]))])
    joint = add_roots(np.concatenate([H @ root, root]), noise)
    return joint[:m, :m], joint[m:, :m], joint[m:, m:]


def _divide(matrix: Array, root: Array, noise: Array) -> Array:
    """matrix root^-1. With several lags, a state that is known exactly makes the root singular.

    Such a state's row is all rounding, which only shows beside the size of its state `noise`.
    """
    scale = np.linalg.norm(root, axis=1) + 1e4 * noise
    if (np.abs(np.diagonal(root)) > 1e-9 * scale).all():
        return np.asarray(dtrtrs(root, matrix.T, lower=1, trans=1)[0].T)
    left, values, right = np.linalg.svd(root / scale[:, None])
    kept = values > 1e-13
    return np.asarray(matrix @ right[kept].T / values[kept] @ left[:, kept].T / scale)


def require_room(model: StateSpaceModel, n_steps: int) -> None:
    """Refuse a sequence whose covariances do not fit in memory."""
    n = model.transition.shape[1]
    require_memory(
        4 * n_steps * n * n,
        f"Keeping {n_steps:,} covariances of {n} states",
        "e_step and fit with estep='auto' keep none",
    )


def statistics(
    model: StateSpaceModel, y: Array, rows: Sequence[Filtered], last: Belief
) -> tuple[Statistics, Array, Array]:
    """Smooth back from `last` over the filtered rows. Also return the means and covariances."""
    beliefs = [initial_belief(model), *(row.belief for row in rows[:-1])]
    means, covariances, cross = smooth_back(model, beliefs, last)
    sums = Statistics.from_moments(
        model,
        y,
        means=means,
        covariances=covariances,
        cross_covariances=cross,
        log_likelihood=sum(row.log_likelihood for row in rows),
    )
    return sums, means, covariances


class PlainEStep(KalmanEStep):
    """The textbook filter and smoother in square-root form: the most accurate, and the slowest."""

    def batch(self, model: StateSpaceModel, batch: Batch, request: Request) -> Statistics:
        require_room(model, batch.y.shape[1])
        return total(self._one(*each) for each in batch.one_by_one(model))

    def _one(self, model: StateSpaceModel, y: Array) -> Statistics:
        rows = list(filter_rows(model, y))
        return statistics(model, y, rows, rows[-1].belief)[0]
