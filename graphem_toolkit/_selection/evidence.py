"""An estimate and a standard error for every possible edge, from one sparse fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from graphem_core import FitResult, StateSpaceModel
from graphem_core._checks import Array, is_diagonal
from graphem_toolkit._task.task import Task

_WINDOW = 8
# With more edges than this the rows are taken one by one, as the cost grows with its square.
_MOST_TIED = 1500


class Evidence(NamedTuple):
    """Each is (N, N * p), in the transition's units."""

    weights: Array  # what an edge would weigh beside the edges of the fit
    errors: Array  # the standard errors of those weights


def sharpness(task: Task, fit: FitResult) -> Array:
    """The inverse standard error of each entry, were all the others known."""
    past, pulls = _autocovariances(task, fit.model)
    return np.sqrt(_curvatures(task, past, pulls))


def weigh(task: Task, fit: FitResult) -> Evidence:
    """Take one Newton step for the fit's edges, and one more for each other edge beside them."""
    model, stats, support = fit.model, fit.statistics, task.support(fit.model)
    A, Q, ridge = model.transition, model.transition_covariance, task.units**2
    past, pulls = _autocovariances(task, model)
    curvatures = _curvatures(task, past, pulls)
    gradient = np.linalg.solve(Q, stats.delta - A @ stats.phi) - ridge * A

    # Shared noise ties the rows together: an edge may only pay once other rows adjust to it.
    R = model.observation_covariance
    tied = not (is_diagonal(Q) and R.ndim == 2 and is_diagonal(R)) and support.sum() <= _MOST_TIED
    weights, variances = np.empty((2, *A.shape))
    for block in np.arange(len(A)).reshape((1, -1) if tied else (-1, 1)):
        places, columns = np.nonzero(support[block])
        rows = block[places]
        kept = sum(
            r[rows][:, rows] * z[columns][:, columns] for r, z in zip(pulls, past, strict=True)
        )
        covariance = np.linalg.inv(kept + np.diag(ridge[rows, columns]))
        step, sources = covariance @ gradient[rows, columns], past[:, columns]
        for i in block:
            shared = np.einsum("ts,tsj->sj", pulls[:, i, rows], sources)
            left = curvatures[i] - (covariance @ shared * shared).sum(0)
            variances[i] = 1 / np.maximum(left, ridge[i])
            weights[i] = (gradient[i] - step @ shared) * variances[i]
        weights[rows, columns] = A[rows, columns] + step
        variances[rows, columns] = np.diagonal(covariance)
    return Evidence(weights, np.sqrt(variances))


def _curvatures(task: Task, past: Array, pulls: Array) -> Array:
    return np.asarray(np.einsum("tii,tjj->ij", pulls, past) + task.units**2)


def _autocovariances(task: Task, model: StateSpaceModel) -> tuple[Array, Array]:
    """The two factors of the Fisher information, at each shift in time.

    The score of entry (i, j) sums r_i z_j over time, with z the smoothed past and r = Q^-1 times
    the smoothed state noise. By Bartlett's formula its variance sums, over the shifts, the products
    of their autocovariances. Unlike phi, these allow for measurement noise and gaps.
    """
    precision = np.linalg.inv(model.transition_covariance)
    (N, n), p = model.transition.shape, model.n_lags
    past, pulls, count = np.zeros((_WINDOW, n, n)), np.zeros((_WINDOW, N, N)), 0
    for x in _batches(task.means(model)):
        K = x.shape[1]
        if p >= K:
            continue
        z = np.concatenate([x[:, p - lag : K - lag] for lag in range(1, p + 1)], axis=2)
        driven = x - model.transition_offset.reshape(-1, N)[:K]
        r = (driven[:, p:] - z @ model.transition.T) @ precision
        count += r[..., 0].size
        for shift in range(min(_WINDOW, K - p)):
            past[shift] += _products(z[:, shift:], z[:, : K - p - shift])
            pulls[shift] += _products(r[:, shift:], r[:, : K - p - shift])
    # A triangular window keeps the information positive.
    window = np.r_[1, 2 * (1 - np.arange(1, _WINDOW) / _WINDOW)]
    return (past + past.mT) / 2, (pulls + pulls.mT) / 2 * window[:, None, None] / max(count, 1)


def _batches(runs: Sequence[Array]) -> list[Array]:
    """The runs of each length as one (S, K, N) array, so that many short ones are quick."""
    by_length: dict[int, list[Array]] = {}
    for run in runs:
        by_length.setdefault(len(run), []).append(run)
    return [np.stack(same) for same in by_length.values()]


def _products(later: Array, earlier: Array) -> Array:
    """The sum of the outer products, over runs and steps."""
    return later.reshape(-1, later.shape[-1]).T @ earlier.reshape(-1, earlier.shape[-1])
