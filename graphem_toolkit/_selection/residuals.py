"""The pattern that is left in a model's one-step errors, and what it does to the probabilities."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from graphem_core import StateSpaceModel, smooth
from graphem_core._checks import Array
from graphem_toolkit._common.words import UNTRUSTED, listed
from graphem_toolkit._selection.information import with_history
from graphem_toolkit._task.task import MANY_PASSES, Task

# Errors hold a clear pattern if this many of their own lags explain this share of them. Long tables
# show smaller ones in any real series, and no edge above the usual floor comes of those.
_LAGS, _CLEAR = 12, 0.1
# So many rows measure such a share well.
ENOUGH_ROWS = 5_000
# A row costs a filter the cube of its size. This much takes about a second.
_WORK = 10**10


def patterns(task: Task, model: StateSpaceModel) -> Array:
    """For each series, the sum of its errors' squared autocorrelations, or 0 if chance allows it.

    Chance allows it if the test of Box and Pierce (1970) does, at the level 0.0001.
    """
    products, counts = np.zeros((2, _LAGS + 1, len(task.names)))
    for errors in _errors(task, model) if task.known is None else ():
        seen, errors = ~np.isnan(errors), np.clip(np.nan_to_num(errors), -3, 3)
        for lag in range(min(_LAGS + 1, len(errors))):
            products[lag] += np.sum(errors[lag:] * errors[: len(errors) - lag], 0)
            counts[lag] += np.sum(seen[lag:] & seen[: len(errors) - lag], 0)
    means = products / np.maximum(counts, 1)
    squares = (means[1:] / np.maximum(means[0], 1e-12)) ** 2
    return np.asarray(squares.sum(0) * (np.sum(counts[1:] * squares, 0) > chdtri(_LAGS, 1e-4)))


def warning(patterns: Array, task: Task) -> Iterator[str]:
    """Condemn a graph if a third of its series show a clear pattern."""
    failed = [task.names[j] for j in np.flatnonzero(patterns > _CLEAR).tolist()]
    if _condemning_share(patterns, task):
        yield (
            f"{UNTRUSTED} a clear pattern is left in the prediction errors of {listed(failed)}. "
            "Edges may stand in for what the model lacks, such as more lags, a cycle that changes, "
            "or a nonlinear law."
        )


def _condemning_share(patterns: Array, task: Task) -> float:
    """The share of the series that show a clear pattern, or zero if that is under a third."""
    n_failed, n_used = int(np.sum(patterns > _CLEAR)), len(task.names) - len(task.aside)
    return n_failed / n_used if 3 * n_failed >= n_used else 0.0


def misfit_odds(patterns: Array, task: Task) -> Array:
    """(N, 1). The odds that no candidate is right for a target: the pattern in its errors.

    In a graph that is condemned they are at least the share of the series that failed, so that
    none of its edges is sure.
    """
    return np.asarray(np.maximum(patterns, _condemning_share(patterns, task))[:, None])


def under_misfit(probabilities: Array, odds: Array | float) -> Array:
    """Mix the probabilities with a toss-up, at these odds that the model is wrong.

    A pair that was more likely than not stays so.
    """
    return np.asarray((probabilities + odds * np.minimum(probabilities, 0.5)) / (1 + odds))


def _errors(task: Task, model: StateSpaceModel) -> Iterator[Array]:
    """The one-step errors of the first rows, of about one size. A huge filter gives none."""
    exact = model.n_states == model.n_obs and not model.observation_covariance.any()
    left = ENOUGH_ROWS if exact else min(ENOUGH_ROWS, _WORK // model.transition.shape[1] ** 3)
    # A small table is done before the compiled filter has loaded, let alone compiled.
    estep, given = "auto" if task.n_rows <= 1000 else MANY_PASSES, task.regressors
    for i, run in enumerate(task.runs):
        if left <= _LAGS:
            return
        y, u = run[:left], with_history(given[i][:left], model.n_lags) if given else None
        if exact:
            errors = _plain_errors(model, y, u)
        else:
            errors = smooth(model, y, inputs=u, estep=estep, covariances=False).residuals
        yield errors * np.sqrt(task.row_weights[i][:left, None]) if task.row_weights else errors
        left -= len(run)


def _plain_errors(model: StateSpaceModel, y: Array, u: Array | None) -> Array:
    """Those of series that are seen exactly. There is none where a source has a gap."""
    past, gaps = (
        with_history(x, model.n_lags)[:, y.shape[1] :]
        for x in (np.nan_to_num(y), np.isnan(y) * 1.0)
    )
    errors = y - past @ model.transition.T - (0 if u is None else u @ model.transition_input.T)
    errors[gaps @ np.abs(model.transition.T) > 0] = errors[: model.n_lags] = np.nan
    return np.asarray(errors / np.sqrt(np.diagonal(model.transition_covariance)))
