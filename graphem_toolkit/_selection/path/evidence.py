"""An estimate and a standard error for every possible edge, from one sparse fit."""

from typing import NamedTuple

import numpy as np

from graphem_core import FitResult, StateSpaceModel
from graphem_core._checks import Array, is_diagonal
from graphem_toolkit._selection.information import autocovariances
from graphem_toolkit._task.task import Task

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
    return autocovariances(model, task.means(model))
