"""The reference for E-steps: condition the joint Gaussian of all states and observations.

It shares no code with the Kalman recursions. Every variable is an affine function of one vector u
of independent standard normals, held as a row [constant, coefficients of u]. Observing y fixes u
within a subspace. No covariance is formed or subtracted, so a vague or singular one does no harm.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from graphem_core._checks import Array
from graphem_core._model import StateSpaceModel
from graphem_core._statistics import StateEstimates, Statistics


class Posterior(NamedTuple):
    """Variables given y. Along the last axis: the mean, then a root of the covariance."""

    past: Array  # z_{k-1}, (K, N * p, .)
    states: Array  # x_k, (K, N, .)
    driven: Array  # x_k - b_k
    noise: Array  # r_k, (K, n_obs, .)
    log_likelihood: float


def _root(covariance: Array) -> Array:
    """A pivoted Cholesky factor. Eigenvectors would mix a vague state into all the others."""
    scale = np.sqrt(np.diag(covariance))[:, None]
    safe = np.where(scale > 0, scale, 1.0)
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(covariance / safe / safe.T, 1e-14, lower=1)
    root = np.zeros_like(covariance)
    root[order - 1, :rank] = np.tril(factor)[:, :rank]
    return np.asarray(scale * root)


def _at(array: Array, k: int, ndim: int) -> Array:
    return np.asarray(array[k] if array.ndim > ndim else array)


def _unroll(model: StateSpaceModel, K: int, axes: Array) -> list[Array]:
    """The fields of `Posterior` and then the observations, before anything is observed.

    The coefficients are those of u along the orthonormal columns of `axes`.
    """
    (N, n), m = model.transition.shape, model.n_obs
    basis = scipy.linalg.block_diag(1.0, axes)
    one, initial, shocks = basis[0], basis[1 : 1 + n], basis[1 + n :].reshape(K, N + m, -1)
    z = np.outer(model.initial_mean, one) + _root(model.initial_covariance) @ initial
    shock_root, rows = _root(model.transition_covariance), []
    for k in range(K):
        driven = model.transition @ z + shock_root @ shocks[k, :N]
        x = driven + np.outer(_at(model.transition_offset, k, 1), one)
        r = _root(_at(model.observation_covariance, k, 2)) @ shocks[k, N:]
        d = np.outer(_at(model.observation_offset, k, 1), one)
        rows.append((z, x, driven, r, _at(model.observation, k, 2) @ x + d + r))
        z = np.vstack([x, z[:-N]])
    return [np.array(variable) for variable in zip(*rows, strict=True)]


def _condition(seen: Array, values: Array) -> tuple[Array, Array, float]:
    """Axes of which the values fix the first few, u along those, and the log-likelihood."""
    count, errors, loadings = len(seen), values - seen[:, 0], seen[:, 1:]
    axes = np.eye(loadings.shape[1])
    if not count:
        return axes, np.zeros(0), 0.0
    # With its rows sorted and its columns pivoted, QR is accurate in every row's own size.
    rows = np.argsort(-np.abs(loadings).max(0), kind="stable")
    axes[rows], triangle, order = scipy.linalg.qr(loadings.T[rows], pivoting=True)
    white = scipy.linalg.solve_triangular(triangle[:count], errors[order], trans="T")
    log_det = 2 * np.log(np.abs(np.diag(triangle))).sum()
    return axes, white, float(-(count * np.log(2 * np.pi) + log_det + white @ white) / 2)


def posterior(model: StateSpaceModel, y: Array) -> Posterior:
    """Condition on the observed entries of one sequence, (K, n_obs)."""
    seen = ~np.isnan(y)
    axes: Array = np.eye(model.transition.shape[1] + len(y) * (model.n_states + model.n_obs))
    # A vague start gives every row huge coefficients, whose rounding makes it seem to see states
    # that it cannot. So the first pass only finds axes along which the huge parts stand apart.
    for _ in range(2):
        *variables, observations = _unroll(model, len(y), axes)
        axes, white, log_likelihood = _condition(observations[seen], y[seen])
    fixed, free = np.hsplit(axes, [len(white)])
    given = scipy.linalg.block_diag(1.0, free)
    given[1:, 0] = fixed @ white
    past, states, driven, noise = (variable @ given for variable in variables)
    return Posterior(past, states, driven, noise, log_likelihood)


def states(model: StateSpaceModel, y: Array) -> StateEstimates:
    """The smoothed states of one sequence."""
    given = posterior(model, y)
    means, roots = given.states[..., 0], given.states[..., 1:]
    return StateEstimates(means, roots @ roots.mT, given.log_likelihood)


def statistics(model: StateSpaceModel, y: Array) -> Statistics:
    """The statistics of one sequence, from their definitions."""
    past, states, driven, noise, log_likelihood = posterior(model, y)
    return Statistics(
        psi=(driven @ driven.mT).sum(0),
        delta=(driven @ past.mT).sum(0),
        phi=(past @ past.mT).sum(0),
        omega=(noise @ noise.mT).sum(0),
        n_observed=np.sum(~np.isnan(y), axis=0, dtype=float),
        n_steps=len(y),
        log_likelihood=log_likelihood,
        means=(states[..., 0],),
        initial_means=(past[0, :, 0],),
        noise_state=(noise[..., 1:] @ states[..., 1:].mT).sum(0),
    )
