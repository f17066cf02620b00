"""Other libraries' smoothers, set up for our models.

Building the model and compiling are left out of their time, and so is the summing of statistics.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from dynamax.linear_gaussian_ssm import inference
from pykalman import KalmanFilter
from statsmodels.tsa.statespace import kalman_smoother

from graphem_core import StateSpaceModel
from graphem_core._checks import Array

jax.config.update("jax_enable_x64", True)


class Smoothed(NamedTuple):
    """What every peer's smoother gives: (K, N) means and (K, N, N) covariances."""

    log_likelihood: float
    means: Array
    covariances: Array


def _first_row(model: StateSpaceModel) -> tuple[Array, Array]:
    """Their initial moments describe the first row, one step later than ours."""
    A = model.transition
    return A @ model.initial_mean, A @ model.initial_covariance @ A.T + model.transition_covariance


def statsmodels(
    model: StateSpaceModel, y: Array, univariate: bool, bare: bool
) -> Callable[[], Smoothed]:
    """Its smoother, asked only for what an E-step needs.

    `smooth()` also copies everything into result objects. `bare` runs just the two compiled passes.
    """
    N, H = model.n_states, model.observation
    smoother = kalman_smoother.KalmanSmoother(model.n_obs, N, N)
    smoother.bind(np.array(y))
    smoother["design"] = np.moveaxis(H, 0, -1).copy() if H.ndim == 3 else H.copy()
    smoother["obs_cov"] = model.observation_covariance.copy()
    smoother["transition"], smoother["selection"] = model.transition.copy(), np.eye(N)
    smoother["state_cov"] = model.transition_covariance.copy()
    smoother.initialize_known(*_first_row(model))
    smoother.filter_univariate = univariate
    smoother.smoother_output = (
        kalman_smoother.SMOOTHER_STATE
        | kalman_smoother.SMOOTHER_STATE_COV
        | kalman_smoother.SMOOTHER_STATE_AUTOCOV
    )

    def run() -> Smoothed:
        result = smoother.smooth()
        return Smoothed(result.llf, result.smoothed_state.T, result.smoothed_state_cov.T)

    def run_bare() -> Smoothed:
        log_likelihood, result = np.sum(smoother._filter().loglikelihood), smoother._smooth()
        moments = result.smoothed_state, result.smoothed_state_cov
        return Smoothed(log_likelihood, *(np.asarray(each).T for each in moments))

    return run_bare if bare else run


def dynamax(model: StateSpaceModel, y: Array) -> Callable[[], Smoothed]:
    """Its smoother in float64, under jax.jit."""
    A, Q = model.transition, model.transition_covariance
    arrays = [*_first_row(model), A, Q, model.observation, model.observation_covariance]
    parameters = inference.make_lgssm_params(*map(jax.numpy.asarray, arrays))
    smoother, emissions = jax.jit(inference.lgssm_smoother), jax.numpy.asarray(y)

    def run() -> Smoothed:
        result = jax.block_until_ready(smoother(parameters, emissions))
        return Smoothed(result.marginal_loglik, result.smoothed_means, result.smoothed_covariances)

    return run


def pykalman(model: StateSpaceModel) -> KalmanFilter:
    """A filter whose `em` learns the transition alone. Put a masked row for x_0 before the data."""
    return KalmanFilter(
        transition_matrices=model.transition,
        observation_matrices=model.observation,
        transition_covariance=model.transition_covariance,
        observation_covariance=model.observation_covariance,
        initial_state_mean=model.initial_mean,
        initial_state_covariance=model.initial_covariance,
        em_vars=["transition_matrices"],
    )
