"""The E-step for complete data with H = I and R = 0. The states are the data, all but z_0."""

from collections.abc import Sequence

import numpy as np

from graphem_core._checks import Array, is_diagonal, times
from graphem_core._kalman import digest
from graphem_core._kalman.base import Batch
from graphem_core._kalman.paths import Paths, sees_states
from graphem_core._linalg import LOG_2PI, gram, inverse_upper, once_each, precision_of, square_root
from graphem_core._model import StateSpaceModel
from graphem_core._statistics import Statistics

# Beyond this ratio of what the first rows and the prior know about z_0, squaring it costs digits.
_VAGUE = 1e4


def applies(model: StateSpaceModel) -> bool:
    """Whether complete data are the states themselves."""
    exact = model.n_obs == model.n_states and not model.observation_covariance.any()
    return exact and sees_states(model)


def _root(covariance: Array) -> Array:
    return np.sqrt(covariance) if is_diagonal(covariance) else square_root(covariance)


_root_of_start = once_each(_root)


def statistics(model: StateSpaceModel, batches: Sequence[Batch], keep_means: bool) -> Statistics:
    """Sum over one batch, through its digest where that is shorter, or over several.

    Several must each have at least p rows, so that z_0 has one posterior covariance in all runs.
    """
    (S, K, N), p = (batch := batches[0]).y.shape, model.n_lags
    if len(batches) > 1 or not (4 * p < K and N * p < S * K and digest.possible(model, batch)):
        return _in_full(model, batches)
    precision, log_det = precision_of(model.transition_covariance)
    if (brief := digest.digest(batch, p, precision.diagonal())) is None:
        return _in_full(model, batches)
    ends, C, rest = _in_full(model, [brief.ends]), brief.products, S * (K - 2 * p)
    lags = np.concatenate([*C[:0:-1].mT, *C], axis=1)  # the sums of y_k y_{k-lag}' from lag -p on
    phi = np.concatenate([lags[:, (p - i) * N : (2 * p - i) * N] for i in range(p)])
    psi, delta, A = C[0], lags[:, (p + 1) * N :], model.transition
    squares = np.vdot(precision, psi)
    squares += np.vdot(times(precision, A), times(A, phi) - 2 * delta)
    return ends._with(
        psi=ends.psi + psi,
        delta=ends.delta + delta,
        phi=ends.phi + phi,
        n_observed=ends.n_observed + rest,
        n_steps=S * K,
        log_likelihood=ends.log_likelihood - float(rest * (N * LOG_2PI + log_det) + squares) / 2,
        means=tuple(batch.y.copy()) if keep_means else None,
    )


def _in_full(model: StateSpaceModel, batches: Sequence[Batch]) -> Statistics:
    """Regress z_0 on the shocks of the first p rows, and sum the products of the data."""
    A, (N, n), paths = model.transition, model.transition.shape, Paths(model, batches)
    S, K, head = len(paths.starts), paths.n_steps, min(batches[0].y.shape[1], model.n_lags)
    noise, prior = _root(model.transition_covariance), _root_of_start(model.initial_covariance)
    whiten = np.diag(1 / noise.diagonal()) if is_diagonal(noise) else inverse_upper(noise.T)
    white, first = times(paths.shocks(), whiten), paths.starts[:, None] + np.arange(head)

    # With z_0 = m_0 + prior u, the first rows' white shocks are W u plus standard noise.
    blocks, effects = np.zeros((head, N, n)), times(whiten.T, A)
    for k in range(head):
        blocks[k, :, : n - k * N] = effects[:, k * N :]
    W = times(blocks.reshape(-1, n), prior)
    curvature = times(W.T, W) + np.eye(n)
    if curvature.max() < _VAGUE:
        upper = np.linalg.cholesky(curvature).T
        root = inverse_upper(upper)
        u = white[first].reshape(S, -1) @ W @ root @ root.T
    else:
        basis, upper = np.linalg.qr(np.concatenate([W, np.eye(n)]))
        root = basis[-n:]
        u = white[first].reshape(S, -1) @ basis[:-n] @ root.T
    white[first] -= (u @ W.T).reshape(S, head, N)
    paths.x[paths.before] += (u @ prior.T).reshape(S, -1, N)

    psi, delta, phi = paths.sums()
    root = times(prior, root).T
    spread = S * gram(root, root)
    for k in range(0, head * N, N):
        phi[k:, k:] += spread[: n - k, : n - k]
    log_det = K * np.log(noise.diagonal()).sum() + S * np.log(np.abs(upper.diagonal())).sum()
    squares = np.vdot(white, white) + np.vdot(u, u)
    return Statistics(
        psi=psi,
        delta=delta,
        phi=phi,
        omega=np.zeros((N, N)),
        n_observed=np.full(N, float(K)),
        n_steps=K,
        log_likelihood=-0.5 * (K * N * LOG_2PI + squares) - log_det,
        noise_state=np.zeros((N, N)),
        **paths.means(),
    )
