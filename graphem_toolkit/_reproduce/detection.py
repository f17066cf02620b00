"""The bit error rate of a receiver that tracks a MIMO channel with a given transition."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from graphem_core import StateSpaceModel, kalman_filter, simulate
from graphem_core._checks import Array
from graphem_toolkit._models.mimo import QAM_LEVELS, mimo_channel, real_form

_ANTENNAS = 4
_SYMBOLS_PER_STEP = 500
# The steps held in memory at once.
_STRETCH = 200

# Each level carries three bits, in a Gray code: neighbouring levels differ in one.
_GRAY = np.arange(8) ^ (np.arange(8) >> 1)
_WRONG_BITS = np.bitwise_count(_GRAY[:, None] ^ _GRAY)


def bit_error_rates(
    truth: StateSpaceModel, transitions: Sequence[Array], n_steps: int, rng: np.random.Generator
) -> Array:
    """Run the 4 x 4 channel afresh, and track it with a Kalman filter under each transition.

    All receivers meet the same channel, symbols and noise, so their comparison is a paired one.
    """
    variance = float(truth.observation_covariance[0, 0])
    state = (truth.initial_mean, truth.initial_covariance)
    beliefs = [state] * len(transitions)
    wrong, n_bits = np.zeros(len(transitions)), 0
    for first in range(0, n_steps, _STRETCH):
        length = min(_STRETCH, n_steps - first)
        model = truth.replace(observation=mimo_channel(length, _ANTENNAS, seed=rng).observation)
        states, y = simulate(_resume(model, truth.transition, *state), length, rng)
        state = (states[-1], np.zeros_like(truth.initial_covariance))
        sent = rng.integers(8, size=(length, 2 * _ANTENNAS, _SYMBOLS_PER_STEP))
        noise = rng.normal(scale=np.sqrt(variance), size=sent.shape)
        received = _channel_matrices(states) @ QAM_LEVELS[sent] + noise
        n_bits += 3 * sent.size
        for i, transition in enumerate(transitions):
            tracked = kalman_filter(_resume(model, transition, *beliefs[i]), y)
            beliefs[i] = (tracked.means[-1], tracked.covariances[-1])
            wrong[i] += wrong_bits(
                sent, detect(_channel_matrices(tracked.means), received, variance)
            )
    return wrong / n_bits


def detect(channel: Array, received: Array, variance: float) -> NDArray[np.intp]:
    """Decide each level's index by the unbiased linear MMSE detector.

    `channel` is (K, m, n) and `received` (K, m, symbols), both in real form; `variance` is the
    noise's in each of the m rows.
    """
    gram = channel.mT @ channel
    ridge = variance / np.mean(QAM_LEVELS**2) * np.eye(gram.shape[-1])
    weights = np.linalg.solve(gram + ridge, channel.mT)
    # MMSE shrinks toward zero, which would move the outer levels across their thresholds.
    weights /= np.diagonal(weights @ channel, axis1=-2, axis2=-1)[..., None]
    # The levels are the odd numbers, so the thresholds are the even ones.
    return np.asarray(np.clip(weights @ received / 2 + 4, 0, 7), dtype=np.intp)


def wrong_bits(sent: NDArray[np.intp], decided: NDArray[np.intp]) -> int:
    """Count the bits in which the indices of levels differ."""
    return int(_WRONG_BITS.take(8 * sent + decided).sum())


def _resume(
    model: StateSpaceModel, transition: Array, mean: Array, covariance: Array
) -> StateSpaceModel:
    return model.replace(transition=transition, initial_mean=mean, initial_covariance=covariance)


def _channel_matrices(states: Array) -> Array:
    real, imaginary = np.split(states, 2, axis=1)
    return real_form((real + 1j * imaginary).reshape(-1, _ANTENNAS, _ANTENNAS).mT)
