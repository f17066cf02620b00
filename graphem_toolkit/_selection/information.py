"""The Fisher information of the weights, from the smoothed states."""

from collections.abc import Sequence

import numpy as np

from graphem_core import StateSpaceModel
from graphem_core._checks import Array

_WINDOW = 10


def lagged(x: Array, first: int, last: int) -> Array:
    """[x_{k-first}; ...; x_{k-last}] for the rows of x, (K, M), that have them all."""
    K = max(len(x), last)
    return np.hstack([x[last - lag : K - lag] for lag in range(first, last + 1)])


def regression(
    model: StateSpaceModel,
    means: Sequence[Array],
    first: int = 1,
    weights: Sequence[Array] | None = None,
    gap: int = 0,
) -> tuple[Array, Array]:
    """The smoothed sources and shocks of each row, times the root of its weight.

    The transition starts at lag `first`. The runs follow each other, `gap` rows of zeros apart.
    """
    M, last = model.n_states, model.n_lags + first - 1
    offsets, parts = model.transition_offset.reshape(-1, M), []
    for k, x in enumerate(means):
        part = np.hstack([lagged(x, first, last), (x - offsets[: len(x)])[last:]])
        parts += [part if weights is None else part * np.sqrt(weights[k][last:, None])]
        parts += [np.zeros((gap, part.shape[1]))]
    table = np.concatenate(parts)
    return table[:, :-M], table[:, -M:] - table[:, :-M] @ model.transition.T


def autocovariances(
    model: StateSpaceModel,
    means: Sequence[Array],
    first: int = 1,
    weights: Sequence[Array] | None = None,
) -> tuple[Array, Array]:
    """The two factors of the Fisher information, at each shift in time.

    The score of entry (i, j) sums r_i z_j over time, with z the smoothed past and r = Q^-1 times
    the smoothed state noise. By Bartlett's formula its variance sums, over the shifts, the products
    of their autocovariances. Unlike phi, these allow for measurement noise and gaps.
    """
    z, shocks = regression(model, means, first, weights, _WINDOW)
    r, K = shocks @ np.linalg.inv(model.transition_covariance), len(z)
    past, pulls = (np.array([x[s:].T @ x[: K - s] for s in range(_WINDOW)]) for x in (z, r))
    # Bohman's window keeps the information positive, and takes little from the first shifts.
    x = np.arange(_WINDOW) / _WINDOW
    window = ((1 - x) * np.cos(np.pi * x) + np.sin(np.pi * x) / np.pi) * np.where(x, 2, 1)
    # Each weight and variance that was fitted has used up a row.
    spent = np.count_nonzero(model.transition) / model.n_states + 2
    rows = max(K - _WINDOW * len(means), 1)
    window /= max(rows - spent, rows / 2)
    return (past + past.mT) / 2, (pulls + pulls.mT) / 2 * window[:, None, None]
