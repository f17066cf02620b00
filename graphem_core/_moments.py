"""The moments from which H, the input matrices and the offsets are learned."""

from collections.abc import Sequence

import attrs
import numpy as np

from graphem_core._checks import Array, is_diagonal
from graphem_core._linalg import gram, symmetric
from graphem_core._model import StateSpaceModel
from graphem_core._sequences import batch
from graphem_core._statistics import Statistics, noise_slope


def with_moments(
    stats: Statistics,
    model: StateSpaceModel,
    sequences: Sequence[Array],
    inputs: Sequence[Array] | None,
    measuring: bool,
) -> Statistics:
    """Add `dynamics`, and `measurement` if asked. What involves a known w_k needs only means."""
    assert stats.means is not None
    assert stats.initial_means is not None
    (N, n), m, p = model.transition.shape, model.n_obs, model.n_lags
    c = model.n_inputs + 1
    dynamics, measurement = np.zeros((N + n + (p + 1) * c,) * 2), np.zeros((m + N + c,) * 2)
    by_length: dict[int, list[int]] = {}
    for place, y in enumerate(sequences):
        by_length.setdefault(len(y), []).append(place)
    for K, places in by_length.items():
        x, S = batch(stats.means, places), len(places)
        u = batch(inputs, places) if inputs else np.zeros((S, K, 0))
        w = np.concatenate([u, np.ones((S, K, 1))], axis=2)
        before = batch(stats.initial_means, places).reshape(S, p, N)[:, ::-1]
        moved = x - model.transition_offset.reshape(-1, N)[:K] - u @ model.transition_input.T
        v = np.concatenate([moved, *_lags(before, x), w, *_lags(np.zeros((S, p, c)), w)], axis=2)
        dynamics += gram(v, v)
        if measuring:
            v = np.concatenate([_noise(model, batch(sequences, places), x, u), x, w], axis=2)
            measurement += gram(v, v)
    spread = stats.psi - dynamics[:N, :N]  # the sum of Cov(x_k)
    dynamics[: N + n, : N + n] = np.block([[stats.psi, stats.delta], [stats.delta.T, stats.phi]])
    if not measuring:
        return attrs.evolve(stats, dynamics=dynamics)
    assert stats.noise_state is not None
    measurement[:m, :m] = stats.omega
    measurement[:m, m : m + N] += 2 * stats.noise_state
    measurement[m : m + N, m : m + N] += spread
    return attrs.evolve(stats, dynamics=dynamics, measurement=symmetric(measurement))


def _lags(before: Array, rows: Array) -> list[Array]:
    """The rows (S, K, .) delayed by 1 to p steps, given the p rows before them."""
    whole, p, K = np.concatenate([before, rows], axis=1), before.shape[1], rows.shape[1]
    return [whole[:, p - lag : p - lag + K] for lag in range(1, p + 1)]


def _noise(model: StateSpaceModel, y: Array, x: Array, u: Array) -> Array:
    """E[r_k]. In a gap, it is what the rest of the row says through R."""
    H, R, K = model.observation, model.observation_covariance, y.shape[1]
    signal = x @ H.T if H.ndim == 2 else (H[:K] @ x[..., None])[..., 0]
    offsets = model.observation_offset.reshape(-1, model.n_obs)[:K] + u @ model.observation_input.T
    noise, seen = y - offsets - signal, ~np.isnan(y)
    noise[~seen] = 0
    if not is_diagonal(R):
        for pattern in np.unique(seen[~seen.all(2)], axis=0):
            rows = (seen == pattern).all(2)
            noise[rows] = noise[rows][:, pattern] @ noise_slope(R, pattern).T
    return np.asarray(noise)
