"""The marginals for H = [I 0] and R = 0, with any gaps, by a filter over the unknowns alone.

The unknowns of z_k are its gaps, its hidden states and what is left of z_0. Oldest first, they are
their mean plus an upper triangular root times standard noise e_k. Each row is a regression for
e_{k-1} and its own unknowns, so u of them cost N u^2, and the oldest drop out for free.
"""

import numpy as np

from graphem_core._checks import Array, times
from graphem_core._kalman import plain
from graphem_core._kalman.compiled import Marginals
from graphem_core._kalman.paths import sees_states
from graphem_core._linalg import LOG_2PI, inverse_upper, square_root
from graphem_core._model import StateSpaceModel
from graphem_core._resources import require_memory

# With fewer stacked states, the kernel's whole row takes less time than the Python of one here.
_LARGE = 100


def marginals(model: StateSpaceModel, y: Array) -> Marginals | None:
    """None for any other model, or if the unknowns would take more memory than the kernel."""
    A, Q, (K, m) = model.transition, model.transition_covariance, y.shape
    N, n = A.shape
    if n < _LARGE or model.observation_covariance.any() or not sees_states(model):
        return None
    means = np.pad(y - model.observation_offset, ((0, 0), (0, N - m)), constant_values=np.nan)
    unknown = np.isnan(means)
    counts = np.r_[np.full(n // N, N), unknown.sum(1)]
    n_floats = np.sum(np.convolve(counts, np.ones(n // N + 1), "valid") ** 2)
    if n_floats > 6 * np.sqrt(K) * n**2:
        return None
    require_memory(n_floats, f"Smoothing {K:,} steps of {n} states")

    noise, b = np.linalg.cholesky(Q), np.broadcast_to(model.transition_offset, (K, N))
    whiten = inverse_upper(noise.T).T
    effects, residuals, steps = times(whiten, A), np.empty((K, N)), []
    z, places = model.initial_mean.copy(), np.arange(n)[::-1]
    root = plain.add_roots(square_root(model.initial_covariance))[::-1, ::-1]
    deviance = 2 * K * np.log(noise.diagonal()).sum() + np.count_nonzero(~unknown) * LOG_2PI
    for k, x in enumerate(means):
        new, u, predicted = np.flatnonzero(unknown[k]), len(places), A @ z + b[k]
        error, w = x - predicted, u + len(new)
        residuals[k] = error / np.sqrt(Q.diagonal() + np.sum((A[:, places] @ root) ** 2, axis=1))
        x[new], error[new] = predicted[new], 0
        rows = np.column_stack([-effects[:, places] @ root, whiten[:, new], -whiten @ error])
        # The column of zeros keeps the root square where nothing is observed.
        upper = plain.add_roots(rows.T, np.eye(w + 1, u), np.zeros((w + 1, 1))).T
        spread = inverse_upper(upper[:w, :w]) if w else upper[:0, :0]
        move = spread @ upper[:w, w]
        deviance += upper[w, w] ** 2 + 2 * np.log(np.abs(upper.diagonal()[:w])).sum()
        old = np.count_nonzero(places >= n - N)
        steps.append((new, u, old, move, spread))
        z[places] += root @ move[:u]
        z = np.concatenate([x, z[:-N]])
        z[new] += move[u:]
        root = np.concatenate([root[old:] @ spread[:u, old:], spread[u:, old:]])
        places = np.concatenate([places[old:] + N, new])
    last = plain.Belief(z, np.zeros((n, len(places))))
    last.root[places] = root

    # The later rows turn the standard e_k into one with this mean and root.
    mean: Array = np.zeros(len(places))
    root, variances = np.eye(len(places)), np.zeros((K, N))
    for k in reversed(range(K)):
        new, u, old, move, spread = steps.pop()
        mean = move + spread[:, old:] @ mean
        root = np.concatenate([spread[:, :old], spread[:, old:] @ root], axis=1)
        means[k, new] += mean[u:]
        variances[k, new] = np.sum(root[u:] ** 2, axis=1)
        mean, root = mean[:u], plain.add_roots(root[:u]) if u and k else root[:0, :0]
    return Marginals(means, variances, residuals[:, :m], last, -float(deviance) / 2)
